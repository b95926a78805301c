"""Whether the structure that was fitted is really there."""

import numpy as np

from snpf_dynamax.decoder.discovery.discrete import for_scoring
from snpf_dynamax.decoder.discovery.held_out import Gain
from snpf_dynamax.decoder.discovery.shape_search import ShapeSearch, Trial
from snpf_dynamax.decoder.discovery.shapes import SHAPES

FREE = "free states"
_AS_WELL = 0.97  # of a plane's score
_CUTS, _CROSSING_SECONDS = 24, 0.5
_FEW_CROSSINGS = 0.05  # of the usual number; a filter that jumps makes a few


def doubt_of(gain: Gain) -> str:
    if gain.is_real:
        return ""
    return (
        f"it explains held-out spikes no better than constant rates do ({gain.bits_per_spike:.3f} "
        f"± {gain.standard_error:.3f} bits a spike)"
    )


def doubt_of_shape(search: ShapeSearch, trial: Trial, tried: dict[str, float]) -> str:
    """Why not to believe it, if there is a reason. ``tried`` gets its rivals' scores."""
    shape, bits = trial.shape, trial.gain.bits_per_spike
    free = for_scoring(search.starts.free_chains[0], search.split.dt, 0.5)
    tried |= {shape.name: bits, FREE: search.split.score(free).bits_per_spike}
    if not trial.gain.is_real:
        return doubt_of(trial.gain)
    if bits < shape.least_share * tried[FREE]:
        return f"it explains only {bits / tried[FREE]:.0%} of what states with no shape do"
    if shape.name == "ring" and not _is_closed(search, trial):
        return "the path never passes one part of it, so it is a line"
    for name in ("ring", "line") if shape.name == "plane" else ():
        tried[name] = search.best(SHAPES[name]).gain.bits_per_spike
        if tried[name] > _AS_WELL * bits:
            return f"a {name} explains the spikes as well"
    return ""


def _is_closed(search: ShapeSearch, trial: Trial) -> bool:
    turns = search.posteriors(trial) @ np.exp(1j * trial.shape.positions[:, 0])
    stride = max(round(_CROSSING_SECONDS / search.split.dt), 1)
    laps = np.unwrap(np.angle(turns[turns != 0][::stride])) / (2 * np.pi)
    crossings = np.abs(np.diff(np.floor(laps[:, None] - np.arange(_CUTS) / _CUTS), axis=0)).sum(0)
    return crossings.min() > _FEW_CROSSINGS * np.median(crossings)
