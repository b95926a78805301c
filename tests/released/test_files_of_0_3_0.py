"""The files of release 0.3.0 open whole. Never write those in ``saved/v3`` again."""

import numpy as np
import pytest
from pandas.testing import assert_series_equal
from released import files_of_0_3_0 as old

import snpf_dynamax as sd


def decoder(name):
    return sd.Decoder.load(old.FOLDER / f"decoder-{name}.npz")


def continuation(name):
    return np.load(old.FOLDER / "continuations.npz")[name]


@pytest.mark.parametrize(
    "name", [*old.NAMES[:4], *(pytest.param(x, marks=pytest.mark.slow) for x in old.NAMES[4:])]
)
def test_a_decoder_gives_the_result_that_it_gave(name, tmp_path):
    decoder(name).save(tmp_path / "again.npz")
    found = old.decode(sd.Decoder.load(tmp_path / "again.npz"), name).to_pandas()
    saved = sd.Decoded.load(old.FOLDER / f"result-{name}.npz").to_pandas()
    for column in saved.columns[~saved.columns.str.contains("mode")]:  # which can tie
        assert_series_equal(found[column], saved[column], rtol=1e-3, atol=0.02)


@pytest.mark.slow
def test_what_was_learned_or_discovered_is_kept():
    assert decoder("adapted").unit_changes.status.tolist() == ["stable"] * 11 + ["new"]
    assert decoder("line").discovery.is_found and len(decoder("line").discovery.useful_units) == 12
    part = old.recording("switching").between(0, 60)
    rates = decoder("switching").predict_rates(part)
    assert sd.metrics.co_smoothing(part.counts(0.1), rates, 0.1) > 0.05
    assert any("modes" in key for key in np.load(old.FOLDER / "decoder-switching.npz"))


@pytest.mark.parametrize("name", ["adapted", "clusterless"])
def test_an_adapting_stream_goes_on_with_its_waiting_spikes(name):
    stream = decoder(name).stream(adapt=True).load(old.FOLDER / f"decoder-stream-{name}.npz")
    found = old.push(stream, name, old.PUSHED_UNTIL, 90).filtered_means[::20]
    np.testing.assert_allclose(found, continuation(name), atol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("name", old.MODEL_STREAMS)
def test_a_models_stream_goes_on(name):
    stream = old.model_stream(name).load(old.FOLDER / f"stream-{name}.npz")
    found = stream.update(old.COUNTS[old.SAVED_BINS :]).filtered_means
    np.testing.assert_allclose(found, continuation(name), atol=1e-3)


def test_a_folder_of_what_was_heard():
    heard = sd.load_recording(old.FOLDER / "heard")
    assert heard.spike_times.tolist() == [0.5, 0.75, 3.5]
    assert heard.spike_units.tolist() == ["E1/1", "E1/2", "E1/1"]
    assert heard.epochs.tolist() == [[0, 2], [3, 4]]
    assert heard.named_epochs["ttl1"].tolist() == [[1, 3.25]]
