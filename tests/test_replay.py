"""Replay, on bursts whose content is known."""

import csv
from functools import cache
from itertools import permutations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import foraging, shared, spikes_from

import snpf_dynamax as sd
from snpf_dynamax.cli import main
from snpf_dynamax.decoder.replay.shuffles import OrderTest
from snpf_dynamax.recordings.readers.events import read_events

QUICK = {"motion": "rehearsed", "num_states": 300, "progress": False}
REST = sd.scenarios.track_rest(160)
BURSTS = np.arange(1, 161)[:, None] + np.array([0, 0.15])


@cache
def decoder():
    return sd.Decoder(**QUICK).fit(sd.scenarios.track_recording())


@cache
def replay():
    return decoder().replay(REST, BURSTS, num_shuffles=199)


def test_each_kind_of_burst_gets_its_name():
    up, down, still, anywhere = replay().kind.reshape(-1, 4).T
    assert np.mean(np.r_[up, down] == "continuous") > 0.9
    assert np.mean(still == "stationary") > 0.85
    assert np.mean(anywhere == "fragmented") > 0.7
    assert np.mean(np.r_[still, anywhere] == "continuous") < 0.06


def test_sweeps_have_their_direction_and_speed_and_the_rest_have_no_order():
    found = replay()
    travel, speeds, p_values = (
        x.reshape(-1, 4).T for x in (found.destination - found.origin, found.speed, found.p_value)
    )
    assert (travel[0] > 0).all() and (travel[1] < 0).all()
    assert np.median(speeds[:2]) == pytest.approx(130 / 0.15, rel=0.15)
    assert np.mean(p_values[:2] <= 0.05) > 0.9
    assert np.mean(p_values[2:] <= 0.05) < 0.12 and 0.4 < p_values[2:].mean() < 0.62
    assert (found.q_value >= found.p_value).all() and np.isnan(found.distance).all()


def test_bursts_are_found_unasked():
    found = decoder().replay(REST, num_shuffles=19)
    assert 150 <= len(found) <= 162
    assert (
        np.median(
            np.abs(
                np.column_stack([found.start, found.end])
                - BURSTS[found.start.round().astype(int) - 1]
            )
        )
        < 0.03
    )


def test_bursts_while_running_are_not_replay_and_distance_is_from_the_animal():
    time = np.arange(0, 161, 1 / 30)
    position = np.where(time < 80, 0, 100 - 100 * np.cos(time - 80))
    found = decoder().replay(
        sd.Recording(REST.spike_times, REST.spike_units, time, position), num_shuffles=19
    )
    assert np.sum(found.start < 80) > 70 and np.sum(found.start > 80) < 15
    is_still = (found.kind == "stationary") & (found.start < 80)
    np.testing.assert_allclose(found.distance[is_still], found.origin[is_still, 0], atol=6)


def test_the_p_value_is_the_share_of_all_orders():
    events = replay()._decoder
    logs, offsets = (
        events.spikes_in(1, 1.15).logs[::3][:5],
        np.array([0.0, 0.011, 0.035, 0.036, 0.09]),
    )
    test = OrderTest(events.places, 4.0, 20_000)

    def evidence(order):
        mass = np.exp(logs[order[0]])
        for spike, gap in zip(order[1:], [1, 2, 0, 6], strict=True):
            mass = (mass @ test.walks[gap - 1] if gap else mass) * np.exp(logs[spike])
        return np.log(mass.sum())

    scores = np.array([evidence(order) for order in permutations(range(5))])
    exact = np.mean(scores >= scores[0] - 1e-6)
    found = [test.p_value(logs, offsets, np.random.default_rng(seed)) for seed in range(60)]
    assert np.median(found) == pytest.approx(exact, rel=0.15)


@pytest.mark.slow
def test_the_modes_are_those_of_switching_dynamics():
    events, event = replay()._decoder, replay().event(0)
    places, count = events.places, len(events.places.points)
    nodes = sd.Nodes(places.points)
    moves = {
        "still": np.eye(count),
        "moving": events.modes.walk,
        "jumping": np.ones((count, count)),
    }
    motion = sd.Switching(
        {x: sd.GraphWalk(nodes, moves[x], 0.004) for x in moves}, events.modes.transitions
    )
    rates = places.rates * places.tempering[:, None]
    # With a tiny total rate, silence says nothing.
    model = sd.PointProcessSSM(
        motion,
        sd.NodeRates(nodes, 1e-4 * rates / rates.sum(axis=0)),
        0.004,
        tempering=places.tempering,
    )
    counts = np.zeros((len(event.time), 20))
    np.add.at(
        counts, (((event.spike_times - 1) / 0.004).astype(int), event.spike_units.astype(int)), 1
    )
    exact = model.smoother(model.initialize()[0], counts, backend=sd.GraphFilter(), keep_mass=True)
    np.testing.assert_allclose(
        event.mode_probabilities, exact.smoothed_mode_probabilities, atol=1e-3
    )
    np.testing.assert_allclose(
        event.mass, exact.smoothed_mass.reshape(-1, 3, count).sum(1), atol=1e-3
    )


@given(st.lists(st.integers(0, 159), min_size=1, max_size=4))
def test_an_event_does_not_depend_on_the_others_or_their_order(rows):
    found = decoder().replay(REST, BURSTS[rows], num_shuffles=199)
    np.testing.assert_array_equal(found.p_value, replay().p_value[rows])
    np.testing.assert_array_equal(found.origin, replay().origin[rows])


def test_events_with_nothing_in_them_keep_their_rows():
    lone = REST.spike_times[0] + np.array([-1e-5, 1e-5])
    with pytest.warns(UserWarning, match="1 of the 4 events lie outside"):
        found = decoder().replay(REST, [[900, 900.1], [0.5, 0.5], lone, BURSTS[0]])
    assert found.kind.tolist() == ["unclear"] * 3 + ["continuous"]
    assert found.p_value[:3].tolist() == [1, 1, 1] and found.num_spikes[:3].tolist() == [0, 0, 1]
    assert len(sd.plotting.plot_replay(found, 1).axes) == 3
    assert len(decoder().replay(REST, []).to_pandas()) == 0
    for message, events in {
        "in seconds": 1000 * BURSTS,
        "spikes' clock": 1e6 + BURSTS,
        "start < end": [[2, 1]],
    }.items():
        with pytest.raises(ValueError, match=message):
            decoder().replay(REST, events)


def test_unsorted_spikes_replay_too():
    fitted = sd.Decoder(**QUICK).fit(sd.scenarios.track_recording(num_tetrodes=4))
    found = fitted.replay(sd.scenarios.track_rest(80, num_tetrodes=4), BURSTS[:80], num_shuffles=99)
    up, down, still, _ = found.kind.reshape(-1, 4).T
    assert np.mean(np.r_[up, down] == "continuous") > 0.75 and np.mean(still == "continuous") < 0.15


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{}, {"encoder": "rate_maps", "tempering": 1.0}], ids=str)
def test_a_curved_sweep_in_a_plane(settings):
    fitted = sd.Decoder(progress=False, **settings).fit(sd.Recording(*foraging(240)))
    angles = np.linspace(0, np.pi, 150)
    path = 0.5 + 0.3 * np.column_stack([np.cos(angles), np.sin(angles)])
    centres = np.reshape(np.meshgrid(*[np.linspace(0.1, 0.9, 4)] * 2), (2, -1)).T
    rates, rng = (
        np.exp(-(((path[:, None] - centres) / 0.15) ** 2).sum(-1) / 2),
        np.random.default_rng(0),
    )
    times, units = spikes_from(rng.poisson(60 * rates / rates.sum()), 1e-3, rng)
    trains = {unit: times[units == unit] for unit in range(16)}
    found = fitted.replay(sd.Recording.from_trains(trains, epochs=[[0, 1]]), [[0, 0.148]])
    assert found.kind[0] == "continuous"
    assert np.linalg.norm(found.event(0).path - path[2::4], axis=1).mean() < 0.13
    assert len(sd.plotting.plot_replay(found, 0).axes) == 5


@pytest.mark.slow
def test_a_sweep_crosses_the_end_of_a_belt():
    rng, time = np.random.default_rng(0), np.arange(3600) / 30

    def rates(places):
        return 20 * np.exp(8 * np.cos(2 * np.pi * (places[:, None] / 200 - np.arange(24) / 24)) - 8)

    position = (25 * time + 10 * np.sin(time)) % 200
    run = sd.Recording(*spikes_from(rng.poisson(rates(position) / 30), 1 / 30, rng), time, position)
    expected = rates(np.linspace(150, 250, 150))
    times, units = spikes_from(rng.poisson(50 * expected / expected.sum()), 1e-3, rng)
    rest = sd.Recording.from_trains({x: times[units == x] for x in range(24)}, epochs=[[0, 1]])
    found = sd.Decoder(period=200, progress=False).fit(run).replay(rest, [[0, 0.15]])
    assert found.kind[0] == "continuous" and found.speed[0] == pytest.approx(667, rel=0.3)
    assert [found.origin[0, 0], found.destination[0, 0]] == pytest.approx([155, 45], abs=15)


def test_the_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    run, rest = sd.scenarios.track_recording(), sd.scenarios.track_rest()
    times, units = (
        np.r_[run.spike_times, 120 + rest.spike_times],
        np.r_[run.spike_units, rest.spike_units],
    )
    np.savez("day.npz", spike_times=times, spike_units=units, time=run.time, position=run.position)
    (tmp_path / "events.csv").write_text("start,end\n122,122.15\n121,121.15\n")
    options = ["--set", "motion=rehearsed", "--save-decoder", "d.npz", "--plot", "event.png"]
    assert main(["replay", "day.npz", "--events", "events.csv", "--out", "out.csv", *options]) == 0
    down, up = csv.DictReader((tmp_path / "out.csv").read_text().splitlines())
    assert down["start"] == "122.0" and down["kind"] == up["kind"] == "continuous"
    assert float(down["from_0"]) > float(down["to_0"]) and float(up["from_0"]) < float(up["to_0"])
    assert main(["replay", "day.npz", "--decoder", "d.npz", "--decode", "120.5:"]) == 0
    assert "12 events: 3 stationary, 6 continuous" in capsys.readouterr().out
    assert main(["replay", "day.npz", "--events", "events.csv", "--out", "events.csv"]) == 1


@pytest.mark.parametrize(
    "text",
    [
        "\ufeffStart;End\r\n1,5;2\r\n\r\n0,25;0,5\r\n",
        "ripples\nid,end (ms),start (ms)\n1,2000,1500\n2,500,250\n",
        "start_time\tstop_time\n1.5\t2\n.25\t5e-1",
    ],
)
def test_events_as_people_save_them(tmp_path, text):
    (tmp_path / "events.csv").write_bytes(text.encode())
    assert read_events(tmp_path / "events.csv").tolist() == [[1.5, 2], [0.25, 0.5]]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:units .* were active")
def test_real_bursts_are_continuous_more_often_than_with_shuffled_maps():
    recording = sd.load_recording(shared("recordings/reward_track.npz"))
    bursts = read_events(shared("recordings/reward_track_bursts.csv"))
    fitted, columns = (
        sd.Decoder(progress=False).fit(recording),
        np.unique(recording.spike_units, return_inverse=True)[1],
    )
    swapped = sd.Recording(
        recording.spike_times, np.random.default_rng(0).permutation(recording.unit_names)[columns]
    )
    real, control = (
        np.mean(fitted.replay(x, bursts).kind == "continuous") for x in (recording, swapped)
    )
    assert real > max(0.2, 2 * control)
