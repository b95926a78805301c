"""Promises about the package as a whole."""

import ast
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import snpf_dynamax as sd
from snpf_dynamax._files import atomic_path, read_archive, write_archive

SOURCE = Path(sd.__file__).parent
MAY_IMPORT = {
    "recordings": set(),
    "inference": set(),
    "learning": {"inference"},
    "models": {"inference", "learning"},
    "decoding": {"recordings", "models", "inference", "metrics"},
}


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_imports_point_one_way(layer):
    for path in (SOURCE / layer).glob("*.py"):
        imports = [
            x.module for x in ast.parse(path.read_text()).body if isinstance(x, ast.ImportFrom)
        ]
        used = {name.split(".")[1] for name in imports if name.startswith("snpf_dynamax.")}
        assert {name for name in used if name[0] != "_"} <= MAY_IMPORT[layer] | {layer}, path


def python(code, **options):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **options)


def test_importing_and_reading_recordings_touch_no_jax():
    done = python("import sys, snpf_dynamax as sd; sd.load_recording; print('jax' in sys.modules)")
    assert done.stdout.strip() == "False", done.stderr


def test_a_broken_tensorflow_probability_gets_the_remedy(tmp_path):
    (tmp_path / "tensorflow_probability.py").write_text("raise AttributeError")
    done = python("import snpf_dynamax as sd; sd.PointProcessSSM", cwd=tmp_path)
    assert "pip install tfp-nightly" in done.stderr


def test_a_missing_extra_gets_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "shapely", None)
    with pytest.raises(ImportError, match="pip install shapely"):
        sd.Polygon([(0, 0), (1, 0), (0, 1)])


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (tmp_path / "file").write_text("old")
    with pytest.raises(RuntimeError), atomic_path(tmp_path / "file") as scratch:
        scratch.write_text("half")
        raise RuntimeError
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_a_newer_format_asks_for_an_upgrade(tmp_path):
    write_archive(tmp_path / "file", "result", 2, {"time": np.zeros(1)})
    with pytest.raises(ValueError, match="upgrade"):
        read_archive(tmp_path / "file", "result", 1)


def test_a_users_text_stays_text_in_figures(tmp_path):
    figure = sd.plotting.plot_raster(sd.Recording([0.0, 1.0], [r"$\nosuchcommand$", "b"]))
    sd.plotting.save(figure, tmp_path / "raster.png")
    assert (tmp_path / "raster.png").read_bytes().startswith(b"\x89PNG")
