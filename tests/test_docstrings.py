"""Every public name explains itself in one form, and prints as what it is."""

import dataclasses
import doctest
import importlib
import inspect
import pkgutil
import re

import numpy as np
import pytest
from released.surface import NOT_BUILT, public_names, resolve
from support import ROOT, three_fields

import snpf_dynamax as sd

NAMES = list(public_names())
MODULES = [found.name for found in pkgutil.walk_packages(sd.__path__, "snpf_dynamax.")]
# Only the driver calls these methods, or each would need a fit, so their classes have the examples.
HOOKS = (
    *("Backend.", "System.", "Decoder.", "Decoded.", "DecoderStream.", "Replay.", "UnitChanges."),
    *("ThetaSweeps.", "Likelihood.", "Batch.", "ReplayEvent", "MeanSweep"),
)


def section(docstring, title):
    found = re.search(rf"^{title}:\n((?:    .*\n?|\n)+)", docstring, re.MULTILINE)
    return found[1] if found else ""


def faults(name):
    found = resolve(name)
    if not callable(found) or name.startswith("exceptions."):
        return
    docstring = inspect.getdoc(found)
    is_record = hasattr(found, "_fields") or dataclasses.is_dataclass(found)
    listed = section(docstring, "Args") + (section(docstring, "Attributes") if is_record else "")
    described = re.findall(r"\w+", " ".join(re.findall(r"^    ([\w*, ]+):", listed, re.MULTILINE)))
    signature = inspect.signature(found)
    if name not in NOT_BUILT:
        yield from (x for x in signature.parameters if x not in ("self", *described))
    returns = not inspect.isclass(found) and signature.return_annotation not in (None, "None")
    if returns and not section(docstring, "Returns"):
        yield "Returns"
    if not name.startswith(HOOKS) and ">>>" not in section(docstring, "Example"):
        yield "Example"


def test_every_public_name_has_args_returns_and_an_example():
    assert len(NAMES) > 200
    assert {name: missing for name in NAMES if (missing := list(faults(name)))} == {}


def test_every_signature_fits_the_screen():
    lengths = {
        name: len(str(inspect.signature(found)))
        for name in NAMES
        if callable(found := resolve(name)) and not name.startswith("exceptions.")
    }
    del lengths["Posterior"]  # a result, with a field for all that can be kept
    assert {name: length for name, length in lengths.items() if length > 800} == {}


@pytest.mark.slow
@pytest.mark.parametrize("layer", sorted({name.split(".")[1] for name in MODULES} - {"__main__"}))
def test_examples_give_what_they_show(layer):
    for name in MODULES:
        if name.split(".")[1] == layer:
            # With no globals, an example must import all that it uses, as a reader would.
            assert doctest.testmod(importlib.import_module(name), globs={}).failed == 0, name


def test_a_model_prints_as_the_call_that_builds_it():
    assert repr(sd.scenarios.foraging_box()) == (
        "PointProcessSSM(dynamics=Reflected(dynamics=IntegratedBrownianMotion(friction=0.5, "
        "sigma=1.414, pull=2, dim=2), arena=Box(low=[-1, -1], high=[1, 1])), "
        "intensity=GaussianTuning(centers=<array 25x2>, widths=0.2, peak_rates=80), dt=0.001, "
        "initial=UniformInitial(mean=[0, 0], scale=1), "
        "backend=CalibratedNPF(num_particles=1000, localize=False, reshape=True))"
    )


def test_results_print_briefly_and_nothing_prints_as_an_address():
    model, params, _ = three_fields()
    stream, folder = model.stream(params, backend=sd.ADF()), ROOT / "tests" / "saved" / "v1"
    decoder = sd.Decoder.load(folder / "decoder.npz")
    objects = [
        model.filter(params, np.zeros((100, 3)), backend=sd.ADF()),
        *(params, stream, sd.SNPF(gain=np.ones((9, 9))), sd.GridFilter(), sd.peers.CuthbertPF()),
        sd.SpikeHistory(sd.CustomIntensity(lambda p, x, u: x, 1, gain=2.0), [[1.0]]),
        *(sd.Decoder(), decoder, decoder.stream(), sd.Decoded.load(folder / "result.npz")),
        sd.load_recording(folder / "recording.npz"),
    ]
    for thing in objects:
        text = repr(thing)
        assert text.startswith(f"{type(thing).__name__}(") and " at 0x" not in text
        assert len(text) < 400, text
