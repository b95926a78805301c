"""The manual, the tutorials and the reproductions run."""

import json
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import ROOT, foraging

import snpf_dynamax as sd
from snpf_dynamax.cli import main
from snpf_dynamax.evaluation.reproduction import EXPERIMENTS
from snpf_dynamax.evaluation.reproduction.dimensionality import fewest_that_suffice

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = {page.name: re.findall(r"```python\n(.*?)```", page.read_text(), re.S) for page in PAGES}


def test_the_api_reference_has_every_name():
    listed = re.findall(r"^::: snpf_dynamax\.(\w+)$", (ROOT / "docs" / "api.md").read_text(), re.M)
    assert sorted(listed) == sorted(sd.__all__)


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([\w./-]+)[#)]", page.read_text()):
            assert (page.parent / target).exists(), (page, target)


@pytest.mark.slow
@pytest.mark.parametrize("page", [name for name, blocks in EXAMPLES.items() if blocks])
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = "spike_times", "spike_units", "time", "position"
    np.savez("session.npz", **dict(zip(names, foraging(40), strict=True)))
    scope = {}
    exec("\n".join(EXAMPLES[page]), scope)
    assert scope["sd"] is sd


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted((ROOT / "tutorials").glob("*.ipynb")), ids=lambda p: p.stem)
def test_tutorials_run_and_draw(path, tmp_path):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    notebook = nbclient.execute(nbformat.read(path, 4), cwd=tmp_path, timeout=900)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.slow
@pytest.mark.parametrize("name", EXPERIMENTS)
def test_quick_reproductions(name, tmp_path):
    assert main(["reproduce", name, "--quick", "--out", str(tmp_path)]) == 0
    assert json.loads((tmp_path / f"{name}.json").read_text())["quick"]
    assert (tmp_path / f"{name}.png").stat().st_size > 10_000


@given(st.integers(0, 5), st.integers(0, 5))
def test_the_search_for_the_fewest_particles_ends_alike_from_any_start(start, answer):
    grid = 4, 8, 16, 32, 64
    assert fewest_that_suffice(lambda count: count >= 4 * 2**answer, grid, start) == answer


@pytest.mark.slow
def test_the_compare_command(tmp_path, capsys):
    options = ["--backends", "adf", "dynamax", "--bins", "300", "--plot", str(tmp_path / "c.png")]
    assert main(["compare", "place_cells_1d", *options]) == 0
    assert "dynamax" in capsys.readouterr().out
