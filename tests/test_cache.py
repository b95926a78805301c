"""The command's cache of compiled programs."""

import os
import sys

import jax
import pytest

from snpf_dynamax.cli import cache, main

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it moves the cache by XDG's rule")
COMPARE = ["compare", "place_cells_1d", "--backends", "adf", "--bins", "50"]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return tmp_path


def programs(folder):
    return sorted(folder.rglob("*-cache"))


def compile_one():
    with cache.compiled_programs_kept():
        jax.jit(lambda x: 3 * x + 1)(2.0)


@pytest.mark.slow
def test_programs_are_kept_reused_and_replaced_if_damaged(folder, capsys):
    def run(*flags):
        jax.clear_caches()
        assert main([*COMPARE, *flags]) == 0
        printed = capsys.readouterr()
        assert "cache" not in printed.err
        return printed.out.splitlines()[1].split()[:4]

    scores = run("--no-cache")
    assert not programs(folder)
    assert run() == scores
    kept = programs(folder)
    assert run() == scores and programs(folder) == kept
    largest = max(kept, key=lambda path: path.stat().st_size)
    largest.write_bytes(largest.read_bytes()[:100])
    assert run() == scores
    assert all(path.stat().st_size > 100 for path in programs(folder))


def test_the_oldest_programs_make_room_and_no_setting_stays_changed(folder):
    compile_one()
    (kept,) = programs(folder)
    assert jax.config.jax_compilation_cache_dir is None
    old = kept.with_name("old-cache")
    with old.open("wb") as file:
        file.truncate(2**28)
    os.utime(old, (0, 0))
    compile_one()
    assert programs(folder) == [kept]


def test_a_folder_that_others_can_write_or_that_cannot_be_made_is_not_used(folder, monkeypatch):
    compile_one()
    (kept,) = programs(folder)
    kept.unlink()
    kept.parent.chmod(0o777)
    compile_one()
    (folder / "file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(folder / "file"))
    compile_one()
    assert not programs(folder)
