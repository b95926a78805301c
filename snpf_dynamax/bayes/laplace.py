"""A block's mode and the curvature there, and a check of the gradient that they rest on."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import optimize

from snpf_dynamax.bayes.blocks import Block, Vector

_FIRST_MOVE = 0.1  # natural steps; a longer first move could reach another mode
_FIRST_DEVIATION = 0.02  # natural steps: about what a few hundred spikes leave
_SETTLED = 0.01  # nats in a step of the search; Newton's steps do the rest
_MOST_STEPS, _MOST_ROUNDS = 300, 5
_LARGEST_GROWTH = 20.0  # of a deviation in a round; a smaller curvature is lost in rounding
_MOST_NUMBERS = 400  # each round of curvature takes two gradients for each
_PROBES = (0.03, 0.003)  # natural steps; the first rises above rounding, the second stays linear


class Laplace(NamedTuple):
    """A Gaussian of this mode, and of covariance ``root rootᵀ``."""

    mode: Vector
    root: Float[np.ndarray, "size size"] | Vector
    """Only a rough diagonal, if the block is too large for more."""


def check_gradient(block: Block) -> None:
    """Compare it with a finite difference along each leaf, off the mode, where it is not zero."""
    rng, names = np.random.default_rng(0), np.array(block.names)
    point = block.start + _PROBES[0] * block.steps * rng.choice([-1, 1], len(names))
    value, gradient = block.with_gradient(point)
    if not np.isfinite(value):
        raise FloatingPointError(
            "the log probability is not finite near params; check that the states and counts are "
            "possible under them, and under the priors"
        )
    noise = 0.02 + 1e-6 * abs(value)  # nats, from rounding and a filter's stopping rules
    for name in np.unique(names):
        # Uphill in every number, so that the slopes add up and none hides another.
        direction = block.steps * (names == name) * np.where(gradient < 0, -1, 1)
        slope = gradient @ direction
        for size in _PROBES:
            ahead, behind = (block.with_gradient(point + x * direction)[0] for x in (size, -size))
            difference = (ahead - behind) / (2 * size)
            if abs(slope - difference) <= 0.2 * abs(difference) + noise / size:
                break
        else:
            raise FloatingPointError(
                f"the gradient in {name} is {slope:.3g}, and a finite difference gives "
                f"{difference:.3g}, so sampling would be wrong. Look for a step, a square root at "
                "zero or a stop_gradient in your own components, or use backend=BPF(n), which "
                "needs no gradient. If there is none, the compiler is at fault; please report it"
            )


def approximate(block: Block, report: Callable[[], object]) -> Laplace:
    """Around the mode that the start leads to. ``report`` is called after each gradient."""

    def evaluate(point: Vector) -> tuple[float, Vector]:
        value, gradient = block.with_gradient(point)
        report()
        is_sound = np.isfinite(value) and np.isfinite(gradient).all()
        return (value, gradient) if is_sound else (-1e30, np.zeros_like(point))

    def loss(moves: Vector) -> tuple[float, Vector]:
        value, gradient = evaluate(start + unit * moves)
        return -value, -unit * gradient

    start, unit = block.start, _FIRST_MOVE * block.steps
    tolerance = _SETTLED / max(abs(evaluate(start)[0]), 1)
    options = {"ftol": tolerance, "maxiter": _MOST_STEPS, "maxls": 10}
    moves = optimize.minimize(loss, 0 * start, jac=True, method="L-BFGS-B", options=options).x
    mode, deviations = start + unit * moves, _FIRST_DEVIATION * block.steps
    if len(mode) > _MOST_NUMBERS:
        return Laplace(mode, deviations)

    root = np.diag(deviations)
    for _ in range(_MOST_ROUNDS):
        # Differences across a deviation rise above rounding, and see the posterior's whole bulk.
        changes = [evaluate(mode - axis)[1] - evaluate(mode + axis)[1] for axis in root.T]
        curvature = np.array(changes) @ root / 2
        values, axes = np.linalg.eigh((curvature + curvature.T) / 2)
        values = np.maximum(np.abs(values), _LARGEST_GROWTH**-2)
        root, (value, gradient) = root @ axes / np.sqrt(values), evaluate(mode)
        step = gradient @ root
        for share in (1, 0.3, 0.1):
            if evaluate(mode + share * root @ step)[0] > value:
                mode = mode + share * root @ step
                break
        if np.abs(step).max() < 0.5 and 0.25 < values.min() <= values.max() < 4:
            break
    return Laplace(mode, root)
