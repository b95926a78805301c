"""Files that each release saved still open. Never write those in ``saved/`` again."""

import numpy as np
import pytest
from support import BACKENDS, ROOT, approx, exact_three_fields, only, three_fields

import snpf_dynamax as sd

FOLDER = ROOT / "tests" / "saved" / "v1"
COUNTS = np.zeros((21, 3))
COUNTS[[3, 8, 15, 18], 2] = 1  # the saved streams have seen all but the last bin
STREAMS = [*BACKENDS, "learning", "truncated"]


def new_stream(name):
    model, params, props = three_fields()
    if name in BACKENDS:
        return model.stream(params, backend=BACKENDS[name])
    truncation = {"learning": None, "truncated": 8}[name]
    only(props, "emissions.peak_rates")
    return model.learning_stream(params, props, backend=sd.ADF(), truncation=truncation)


@pytest.mark.parametrize("name", STREAMS)
@pytest.mark.slow
def test_a_saved_stream_goes_on(name):
    stream = new_stream(name).load(FOLDER / f"stream-{name}.npz")
    mean = stream.update(COUNTS[-1]).filtered_means[0, 0]
    assert stream.num_bins == len(COUNTS)
    assert mean == approx(exact_three_fields(COUNTS)[0][-1], abs=0.25)
    assert name in BACKENDS or stream.params.emissions.peak_rates != 10


def test_a_saved_decoder_and_its_result():
    recording, saved = (
        sd.load_recording(FOLDER / "recording.npz"),
        sd.Decoded.load(FOLDER / "result.npz"),
    )
    decoder = sd.Decoder.load(FOLDER / "decoder.npz")
    assert decoder.score(recording).rmse == approx(saved.score().rmse, rel=0.2)
    assert decoder.stream().load(FOLDER / "stream.npz").update(np.zeros(6)).time == approx([1.1])
