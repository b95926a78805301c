"""How long ``check_params`` takes, and how often it is right.

    python benchmarks/checking.py states|grid|adf|calibration

It uses only calls of release 0.1.0, so that it can time that too.
"""

import sys
import time

import jax
import jax.random as jr
import numpy as np

import snpf_dynamax as sd

SHIFT = 5.0  # posterior standard deviations


def box_of_fields() -> sd.PointProcessSSM:
    """50 fields in a metre's box, in centimetres and bins of 20 ms."""
    rng = np.random.default_rng(0)
    shapes = rng.uniform(5, 95, (50, 2)), rng.uniform(8, 20, 50), rng.uniform(5, 25, 50)
    motion = sd.Reflected(sd.IntegratedBrownianMotion(1.0, 25.0), sd.Box([0, 0], [100, 100]))
    return sd.PointProcessSSM(motion, sd.GaussianTuning(*shapes), 0.02)


def check(
    model: sd.PointProcessSSM,
    bins: int,
    names: list[str],
    backend: sd.Backend | None,
    seed: int = 0,
) -> "sd.bayes.ParameterCheck":
    """Of the true values. With no backend, the states are given."""
    params, props = model.initialize()
    for name, leaf in (props.dynamics._asdict() | props.emissions._asdict()).items():
        leaf.trainable = name in names
    states, counts = jax.device_get(model.sample(params, jr.key(seed), bins))
    route = {"states": states} if backend is None else {"backend": backend}
    start = time.perf_counter()
    found = sd.bayes.check_params(model, params, props, counts, progress=False, **route)
    outside = sum(row.verdict == "disagrees" for row in found.rows)
    seconds = time.perf_counter() - start
    print(
        f"{seconds:.0f} s: {found.verdict}, with {outside} of {len(found.rows)} outside", flush=True
    )
    return found


def with_states(seed: int = 0) -> "sd.bayes.ParameterCheck":
    return check(box_of_fields(), 30_000, ["centers", "widths", "peak_rates"], None, seed)


def without_states(backend: sd.Backend) -> None:
    fields = sd.GaussianTuning(np.linspace(-2, 2, 6)[:, None], 0.4, 20.0)
    model = sd.PointProcessSSM(sd.OrnsteinUhlenbeck(1.0, 2**0.5), fields, 0.01)
    print(check(model, 6000, ["centers"], backend))


def calibration() -> None:
    rows = [row for seed in range(5) for row in with_states(seed).rows]
    moved = [row.estimate + sign * SHIFT * row.sd for row in rows for sign in (-1, 1)]
    intervals = np.repeat([(row.low, row.high) for row in rows], 2, axis=0)
    flagged = np.mean([row.verdict == "disagrees" for row in rows])
    caught = np.mean((moved < intervals[:, 0]) | (moved > intervals[:, 1]))
    print(f"Of {len(rows)} numbers, flagged if true: {flagged:.1%}; if moved: {caught:.1%}")


if __name__ == "__main__":
    cases = {
        "states": with_states,
        "grid": lambda: without_states(sd.GridFilter()),
        "adf": lambda: without_states(sd.ADF()),
        "calibration": calibration,
    }
    cases[sys.argv[1]]()
