"""Saying so when a decoder does not work: after fitting, and while decoding."""

import warnings

import numpy as np
from jaxtyping import Float

from snpf_dynamax.core import spans
from snpf_dynamax.decoder.result import Score

PerBin = Float[np.ndarray, " bins"]

_LITTLE_BETTER = 0.8  # of the error of guessing; choosing among models gains up to 10% by chance
_WINDOW = 120.0  # observed seconds; several laps, so that one long stop does not decide
_FEWEST_SPIKES = 50.0  # tempered, in a window; fewer say too little
_LOST_SHARE = 0.25  # of the held-out information


def warn_if_useless(held_out: Score) -> None:
    if held_out.rmse > _LITTLE_BETTER * held_out.baseline_rmse:
        warnings.warn(
            f"on held-out blocks the RMSE is {held_out.rmse:.3g}, little better than the "
            f"{held_out.baseline_rmse:.3g} of always guessing the mean; check that the clocks "
            "agree and that these units code this behaviour, or train on more",
            stacklevel=3,
        )


def warn_of_misfit(
    time: PerBin, width: float, information: PerBin, spikes: PerBin, usual: float
) -> None:
    """Name the times at which the model explains far less of the spikes than it ``usual``ly does.

    ``information`` is the log evidence above that of rates which ignore the state.
    """
    count = max(round(len(time) * width / _WINDOW), 1)
    starts = np.linspace(0, len(time), count, endpoint=False).astype(int)
    gained, fired = (np.add.reduceat(x.astype(float), starts) for x in (information, spikes))
    is_poor = (fired >= _FEWEST_SPIKES) & (gained < _LOST_SHARE * usual * fired)
    if not is_poor.any() or len(time) * width < _WINDOW / 2:
        return
    edges = np.r_[starts, len(time)][spans.runs(is_poor)]
    when = ", ".join(f"{time[first] - width:.0f} to {time[end - 1]:.0f} s" for first, end in edges)
    warnings.warn(
        f"the spikes do not fit the model from {when}, so the estimates there may be wrong however "
        "sure they look. The cells may have remapped, or the animal may be asleep or elsewhere; "
        "fit on data like those",
        stacklevel=4,
    )
