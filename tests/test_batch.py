"""Many recordings: in threads, in processes, and on a cluster at 127.0.0.1."""

import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import snpf_dynamax as sd
from snpf_dynamax.cli import main
from snpf_dynamax.jobs.workers import LocalProcesses

QUICK = {"motion": "learned", "tempering": 0.5, "num_states": 60}
FLAGS = [f"--set={name}={value}" for name, value in QUICK.items()]


def write(path, seed=0, seconds=60):
    track, path = sd.scenarios.track_recording(seconds, seed=seed), Path(path)
    path.parent.mkdir(exist_ok=True)
    names = "spike_times", "spike_units", "time", "position"
    np.savez(path, **{name: getattr(track, name) for name in names})
    return str(path)


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_second_run_does_only_what_failed_or_changed():
    files = [write("a/day.npz", 1), write("b/day.npz", 2), "=bad.npz"]
    Path("=bad.npz").write_text("not an archive")
    with ThreadPoolExecutor(2) as threads:
        first = sd.decode_many(files, "out", threads, **QUICK)
    table = pd.read_csv("out/summary.csv")
    assert table.recording.tolist() == [*files[:2], "'=bad.npz"]
    assert table.error.isna().tolist() == table.rmse.notna().tolist() == [True, True, False]
    assert "save it again" in first.errors[0][1]
    for file, row in zip(files[:2], table.itertuples(), strict=False):
        train, test = sd.load_recording(file).split()
        alone = sd.Decoder(**QUICK).fit(train).score(test).rmse
        assert row.rmse == pytest.approx(alone) == sd.Decoded.load(f"out/{row.result}").score().rmse

    def reused(**options):
        return sd.decode_many(files, "out", **QUICK | options).num_reused

    write("=bad.npz", 3)
    write("a/day.npz", 1)  # the same spikes, at a later date
    assert [reused(), reused()] == [2, 3]
    write("a/day.npz", 4)
    Path("out", table.result[1]).unlink()
    assert [reused(), reused(tempering=0.4), reused(tempering=0.4, smooth=True)] == [1, 0, 0]


def test_a_table_gives_each_file_its_behaviour_and_settings(capsys):
    track = sd.scenarios.track_recording(60)
    Path("lab").mkdir()
    np.savez("lab/spikes.npz", spike_times=track.spike_times, spike_units=track.spike_units)
    pd.DataFrame({"time": track.time, "x": track.position[:, 0]}).to_csv("lab/x.csv", index=False)
    Path("lab/jobs.csv").write_text(
        "Recording;Behavior;bin-width;smooth;tempering\n"
        "absent;;;;\nspikes.npz;x.csv;0.1;TRUE;0.3\nspikes.npz;x.csv;;;\n"
    )
    flags = ["--table", "lab/jobs.csv", "--out", "out", "--format", "csv", "--save-decoder"]
    assert main(["batch", *flags, "--shuffles", "19", *FLAGS]) == 1
    assert "1 of 3 failed" in capsys.readouterr().err
    table = pd.read_csv("out/summary.csv")[1:]
    assert table.bins.tolist() == [240, 720] and table.p_value.tolist() == [0.05, 0.05]
    assert table.smoothed_rmse.notna().tolist() == [True, False]
    decoders = [sd.Decoder.load(f"out/{name[:-4]}.decoder.npz") for name in table.result]
    assert [decoder.settings.tempering for decoder in decoders] == [0.3, 0.5]


@pytest.mark.parametrize(
    "text, flags, message",
    [
        ("recording,behavour\na,b", [], "behavour"),
        ("recording,folds\na,many", [], "in the row of a"),
        ("recording,smooth\na,perhaps", [], "true or false"),
        ("recording\na", ["--folds", "5", "--train", "0:9"], "whole recording"),
        ("recording\na", ["--jobs", "0"], "give 1 to"),
        ("recording\na", ["--jobs", "2", "--scheduler", "tcp://127.0.0.1:1"], "not both"),
    ],
)
def test_a_mistake_is_refused_before_any_work(text, flags, message, capsys):
    Path("jobs.csv").write_text(text)
    assert main(["batch", "--table", "jobs.csv", "--out", "out", *flags]) == 1
    assert message in capsys.readouterr().err and not Path("out").exists()


def test_a_process_that_dies_costs_only_its_own_task():
    with LocalProcesses(2) as workers:
        futures = [workers.submit(os._exit, 1), *(workers.submit(abs, -n) for n in range(3))]
        assert [future.result() for future in futures[1:]] == [0, 1, 2]
        with pytest.raises(ChildProcessError, match="died twice"):
            futures[0].result()


@pytest.mark.slow
def test_a_cluster_finishes_although_a_worker_is_killed():
    from distributed import Client, LocalCluster

    files = [write(f"day{n}.npz", n, 120) for n in range(6)]
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **local) as cluster, Client(cluster) as client:
        pids = client.run(os.getpid)
        arguments = ["batch", *files, "--out", "out", "--scheduler", cluster.scheduler_address]
        with ThreadPoolExecutor(1) as thread:
            status = thread.submit(main, arguments)
            while not (Path("out/summary.csv").exists() or status.done()):
                time.sleep(0.05)
            busy = next(worker for worker, tasks in client.processing().items() if tasks)
            os.kill(pids[busy], signal.SIGKILL)
            assert len(pd.read_csv("out/summary.csv")) < 6
            assert status.result() == 0
    table = pd.read_csv("out/summary.csv")
    assert table.recording.tolist() == files and (table.rmse < 10).all()


def test_a_table_reads_as_a_spreadsheet_saves_it(capsys):
    write("day.npz")
    Path("jobs.csv").write_text(
        "recording;train fraction;seed;lag;remarks\nday.npz;0,5;3.0;NA;ok\n"
    )
    assert main(["batch", "--table", "jobs.csv", "--out", "out", *FLAGS]) == 0
    assert "['remarks'] are no flags" in capsys.readouterr().err
    assert pd.read_csv("out/summary.csv").bins.tolist() == [900]
