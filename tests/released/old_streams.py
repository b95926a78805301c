"""The streams whose states ``saved/v1/resumed-*.npz`` hold, as release 0.1.0 made them."""

import numpy as np
import optax
from released.test_programs_0_1_0 import ImportanceSampler

import snpf_dynamax as sd

COUNTS = np.random.default_rng(0).poisson(0.2, (30, 3))
SAVED_BINS = 21


def _coupled():
    rates = sd.LogLinear([[1.0, 0.0], [0.0, 1.0], [-1.0, 0.0]], 2.5)
    model = sd.PointProcessSSM(sd.OrnsteinUhlenbeck(), sd.SpikeHistory(rates, -np.eye(3)), 0.01)
    return model, *model.initialize()


def _walled(nodes):
    maps = sd.RateMaps(np.random.default_rng(1).uniform(5, 30, (3, nodes)), [0], [1])
    model = sd.PointProcessSSM(sd.Reflected(sd.BrownianMotion(), sd.Box([0], [1])), maps, 0.01)
    return model, *model.initialize()


def new_stream(name):
    model, params, props = _walled(30) if name in ("walled", "many") else _coupled()
    if name == "localised":
        return model.stream(params, backend=sd.BPF(8, localize=True))
    if name == "own":
        return model.stream(params, backend=ImportanceSampler())
    if name == "walled":
        return model.stream(params, backend=sd.BPF(8))
    options = {
        "adam": {"optimizer": optax.adam(0.01)},
        "many": {"truncation": 4},
    }[name]
    return model.learning_stream(params, props, backend=sd.BPF(8), **options)


NAMES = ["localised", "own", "walled", "adam", "many"]
