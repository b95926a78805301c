site_name: snpf-dynamax
strict: true
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
exclude_docs: "*.py"
hooks: [docs/notebooks.py]
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
markdown_extensions: [tables, pymdownx.highlight, pymdownx.superfences, toc: {permalink: true}]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/docstrings.py]
            # A docstring may describe several arguments in one entry.
            docstring_options: {warnings: false}
            docstring_section_style: list
            filters: ["!^_", "!^(bind|without_values|with_default_dim|replace|wall_thickness|chosen)$"]
            heading_level: 3
            merge_init_into_class: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
nav:
  - index.md
  - ideas.md
  - Tutorials: []
  - Decoding a recording:
      - files.md
      - decoder.md
      - analysis.md
      - adapting.md
      - live.md
      - unsorted.md
      - replay.md
      - theta-and-sleep.md
      - command.md
      - troubleshooting.md
      - switching-over.md
  - Your own model: [models.md, backends.md, learning.md]
  - Methods and measurements: [calibrated.md, accuracy.md, speed.md, paper.md, references.md]
  - api.md
