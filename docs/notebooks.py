"""MkDocs hooks that show the tutorials as pages, with the outputs that they were saved with."""

import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from nbconvert import MarkdownExporter

NOTEBOOKS = sorted(
    Path(__file__).parents[1].glob("tutorials/*.ipynb"), key=lambda x: int(x.name.split("_")[0])
)


def on_config(config: MkDocsConfig) -> None:
    section = next(entry for entry in config.nav if entry == {"Tutorials": []})
    section["Tutorials"] = [f"tutorials/{path.stem}.md" for path in NOTEBOOKS]


def on_files(files: Files, config: MkDocsConfig) -> None:
    for path in NOTEBOOKS:
        text, extras = MarkdownExporter().from_filename(str(path), {"unique_key": path.stem})
        for name, content in {f"{path.stem}.md": text, **extras["outputs"]}.items():
            files.append(File.generated(config, f"tutorials/{name}", content=content))


def on_page_markdown(markdown: str, **_: object) -> str:
    """In the repository the pages link to the notebooks themselves."""
    return re.sub(r"\.\./tutorials/(\w+)\.ipynb", r"tutorials/\1.md", markdown)
