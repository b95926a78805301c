"""Binning, tracking and files."""

import datetime
import pickle

import numpy as np
import pynapple as nap
import pynwb
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import foraging, shared

import snpf_dynamax as sd

ARRAYS = foraging(10)


def assert_same(first, second):
    np.testing.assert_array_equal(first.counts(0.1).toarray(), second.counts(0.1).toarray())
    np.testing.assert_allclose(first.behaviour(0.1), second.behaviour(0.1), atol=1e-5)


@pytest.mark.parametrize("clock", [36_000, 1.7e9])
def test_a_late_clock_changes_nothing(clock):
    times, units, time, position = ARRAYS
    assert_same(sd.Recording(times + clock, units, time + clock, position), sd.Recording(*ARRAYS))


def test_bins_are_half_open_and_forgive_rounding():
    spikes = sd.Recording(np.array([61528, 61529]) / 30_000, [0, 0], [0, 3], [0, 1])
    assert spikes.counts(1 / 30_000).nonzero()[0].tolist() == [61528, 61529]
    assert sd.Recording([0.5], [0], [0, 0.99999999999], [0, 1]).counts(0.02).shape == (50, 1)


@given(st.lists(st.integers(0, 29_999), min_size=1, max_size=40), st.sampled_from([1, 30, 600]))
def test_every_spike_on_a_sample_lands_in_its_own_bin_once(samples, per_bin):
    recording = sd.Recording(np.array(samples) / 30_000, np.zeros(len(samples)), [0, 1], [0, 1])
    expected = np.bincount(np.array(samples) // per_bin, minlength=30_000 // per_bin)
    np.testing.assert_array_equal(recording.counts(per_bin / 30_000).toarray()[:, 0], expected)


def test_unsorted_named_and_outlying_spikes_are_accepted():
    recording = sd.Recording([1.5, -3.0, 0.2, 9.0], ["TT3_c2", "a", "a", "a"], [0, 2], [0, 1])
    assert recording.unit_names.tolist() == ["TT3_c2", "a"]
    assert recording.counts(1.0).toarray().tolist() == [[0, 1], [1, 0]]
    assert sd.Recording([1, 2, 3], [40, 7, 40]).unit_names.tolist() == ["7", "40"]


@pytest.mark.parametrize("gap", ["nan", "left out"])
def test_gaps_repeats_and_jumps_invent_no_path(gap):
    time = np.r_[np.arange(600) / 30, 1.0]
    position, lost = time.copy(), (time > 5) & (time < 10)
    position[450], position[lost] = 500, np.nan
    kept = ~lost if gap == "left out" else slice(None)
    recording = sd.Recording([1.0], [0], time[kept], position[kept])
    ends, found = recording.bin_times(0.1), recording.behaviour(0.1)[:, 0]
    np.testing.assert_allclose(found, np.where((ends > 5.01) & (ends < 9.99), np.nan, ends))


@pytest.mark.parametrize("factor", [1000, 30_000])
def test_spikes_in_other_units_name_the_two_spans(factor):
    with pytest.raises(ValueError, match=r"spans do not match.*milliseconds"):
        sd.Recording(ARRAYS[0] * factor, *ARRAYS[1:])


def test_a_stray_time_stamp_is_refused_before_allocating():
    times, units, time, position = ARRAYS
    with pytest.raises(ValueError, match="stray time stamp"):
        sd.Recording(times, units, np.r_[time[:-1], 1e11], position).counts(0.1)


def test_angles_in_either_range_agree_and_degrees_are_named():
    time = np.arange(100) / 10
    paths = [sd.Recording([1.0], [0], time, (time + low) % (2 * np.pi) - low) for low in (0, np.pi)]
    np.testing.assert_allclose(*(path.behaviour(0.25, 2 * np.pi) for path in paths))
    with pytest.raises(ValueError, match="degrees"):
        sd.Recording([1.0], [0], time, 30 * time).behaviour(0.25, 2 * np.pi)


SPIKES, PATH = "time,unit\n0.25,TT1\n0.75,b\n", "time,x,y\n0,1.5,2\n0.4,,\n0.5,2.5,3\n1,3.5,4\n"
SAVINGS = {
    "clean": lambda text: text.encode(),
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ",").encode(),
    "tabs": lambda text: text.replace(",", "\t").encode(),
    "title and blanks": lambda text: (
        "Rat 3, day 2\n\n" + text.replace("\n", "\n\n") + ",,\n"
    ).encode(),
    "case": lambda text: text.replace("time", "Time (s)").replace("unit", " UNIT").encode(),
}


@pytest.mark.parametrize("saving", SAVINGS)
def test_tables_read_as_people_save_them(saving, tmp_path):
    for name, text in {"spikes.csv": SPIKES, "path.csv": PATH}.items():
        (tmp_path / name).write_bytes(SAVINGS[saving](text))
    found = sd.load_recording(tmp_path / "spikes.csv", tmp_path / "path.csv")
    assert found.spike_units.tolist() == ["TT1", "b"]
    assert found.spike_times.tolist() == [0.25, 0.75]
    np.testing.assert_array_equal(found.position, [[1.5, 2], [np.nan] * 2, [2.5, 3], [3.5, 4]])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("time,unit\n0.5,1\n0.7", "cut off"),
        ("time,unit\nsoon,1\n", "line 2"),
        ("0.5,1\n", "no header"),
        ("time,unit\n#VALUE!,1\n", "line 2"),
        ("time,unit\n0,5,1\n", "semicolons"),
    ],
)
def test_broken_tables_say_where(text, cause, tmp_path):
    (tmp_path / "spikes.csv").write_text(text)
    with pytest.raises(ValueError, match=cause):
        sd.load_recording(tmp_path / "spikes.csv")


def test_pynapple_and_nwb_give_the_same_recording(tmp_path):
    times, units, time, position = ARRAYS
    trains = {unit: times[units == unit] for unit in np.unique(units).tolist()}
    group = nap.TsGroup(
        {unit: nap.Ts(train) for unit, train in trains.items()}, time_support=nap.IntervalSet(0, 10)
    )
    assert_same(
        sd.Recording.from_pynapple(group, nap.TsdFrame(time, position)), sd.Recording(*ARRAYS)
    )
    content = pynwb.NWBFile("test", "test", datetime.datetime(2020, 1, 1, tzinfo=datetime.UTC))
    for unit, train in trains.items():
        content.add_unit(id=unit, spike_times=train)
    for name, values in zip("xy", position.T, strict=True):
        content.add_acquisition(
            pynwb.TimeSeries(name=name, data=values * 100, unit="m", conversion=0.01, rate=30.0)
        )
    path = tmp_path / "session.nwb"
    with pynwb.NWBHDF5IO(path, "w") as file:
        file.write(content)
    assert_same(sd.load_recording(path, series=["x", "y"]), sd.Recording(*ARRAYS))
    with pytest.raises(ValueError, match="from: x, y"):
        sd.load_recording(path)
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(ValueError, match="cut off"):
        sd.load_recording(path)


def test_kilosort_labels_are_used_and_params_are_never_run(tmp_path):
    np.save(tmp_path / "spike_times.npy", np.array([[100], [200], [400]], np.uint64))
    np.save(tmp_path / "spike_clusters.npy", [3, 5, 9])
    (tmp_path / "cluster_group.tsv").write_text("cluster_id\tgroup\n3\tgood\n5\tnoise\n9\tmua\n")
    (tmp_path / "params.py").write_text("dat_path = 'C:\\Users\\x.bin'\nsample_rate = 1000.\n")
    assert sd.load_recording(tmp_path).spike_times.tolist() == [0.1, 0.4]
    assert sd.load_recording(tmp_path, labels="good").unit_names.tolist() == ["3"]
    (tmp_path / "params.py").write_text(f"sample_rate = open({str(tmp_path / 'ran')!r}, 'w')")
    with pytest.raises(ValueError, match="holds code"):
        sd.load_recording(tmp_path)
    assert not (tmp_path / "ran").exists()


def test_pickles_and_cut_off_archives_are_refused(tmp_path):
    path = tmp_path / "recording.npz"
    np.savez(path, spike_times=np.array([{}]), spike_units=[0])
    with pytest.raises(ValueError, match="pickled"):
        sd.load_recording(path)
    for content in (path.read_bytes()[:-30], pickle.dumps({})):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="cut off"):
            sd.load_recording(path)


def test_real_nwb_and_kilosort_files():
    from_npz = sd.load_recording(shared("recordings/head_direction.npz"))
    from_nwb = sd.load_recording(shared("recordings/A2929-200711.nwb"), series="ry")
    assert_same(from_nwb, from_npz)
    assert len(sd.load_recording(shared("recordings/kilosort")).unit_names) == 15
