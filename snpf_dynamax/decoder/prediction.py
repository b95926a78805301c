"""Decoding a recording with a fitted model."""

import warnings
from dataclasses import replace
from typing import cast

import jax
import numpy as np
from numpy.typing import NDArray

from snpf_dynamax.core import spans
from snpf_dynamax.core.exposure import ObservedCounts
from snpf_dynamax.core.posterior import Posterior
from snpf_dynamax.core.types import Key
from snpf_dynamax.decoder.binned import Binned
from snpf_dynamax.decoder.fitted import Fitted
from snpf_dynamax.decoder.result import Decoded
from snpf_dynamax.decoder.two_filters import smooth_both_ways
from snpf_dynamax.recordings.recording import Recording


def predict(fit: Fitted, recording: Recording, smooth: bool, key: Key, progress: bool) -> Decoded:
    """An estimate for each observed bin. The filter steps through the gaps between them."""
    tracked = _tracked(fit, recording)
    binned = Binned.of(recording, fit.bin_width)
    is_observed, stretches = binned.is_observed, binned.stretches()
    binned = binned.for_units(recording.unit_names, fit.unit_names)
    if fit.mean_rates is not None:
        binned = binned.without_lost_units(fit.mean_rates, fit.unit_names)

    def of_observed_bins(stretch: slice) -> Posterior:
        found = _run(fit, binned.select(stretch).counts, smooth, key, progress)
        by_bin = found._replace(marginal_loglik=None, smoothed_cross_covariances=None)  # type: ignore[arg-type]
        return jax.tree.map(lambda values: np.asarray(values)[is_observed[stretch]], by_bin)

    posterior = jax.tree.map(
        lambda *parts: np.concatenate(parts), *map(of_observed_bins, stretches)
    )
    decoded = fit.decoded(binned.time[is_observed], posterior)
    first_and_last = spans.runs(is_observed) - [0, 1]
    epochs = binned.time[first_and_last] - [fit.bin_width, 0]
    return replace(
        decoded, epochs=epochs, tracked=None if tracked is None else tracked[is_observed]
    )


def _run(fit: Fitted, counts: ObservedCounts, smooth: bool, key: Key, progress: bool) -> Posterior:
    model = fit.standard_model
    if smooth and fit.settings.encoder == "rate_maps" and fit.settings.backend != "grid":
        return smooth_both_ways(model, counts, len(fit.behaviour.mean), key, progress)
    run = model.smoother if smooth else model.filter
    return cast(Posterior, run(model.initialize()[0], counts, key=key, progress=progress))


def _tracked(fit: Fitted, recording: Recording) -> NDArray | None:
    """The recording's behaviour in the columns that were fitted."""
    if recording.position is None:
        return None
    behaviour, width = fit.behaviour, recording.position.shape[1]
    # A column that is constant here need not have been in training.
    constants = {} if width == len(behaviour.mean) else recording._constant_columns
    if width + len(constants) != len(behaviour.mean):
        raise ValueError(
            f"position has {width} columns and the decoder was fitted to {len(behaviour.mean)}; "
            "load the same series"
        )
    if behaviour.units is not None and not constants:
        for fitted, given in zip(behaviour.units, recording.position_units, strict=True):
            if fitted and given and fitted != given:
                warnings.warn(
                    f"the decoder was fitted in {fitted} and this behaviour is in {given}, "
                    "so its scores mean nothing unless they are the same",
                    stacklevel=4,
                )
    tracked = recording.behaviour(fit.bin_width, behaviour.period)
    for place, value in sorted(constants.items()):
        tracked = np.insert(tracked, place, value, axis=1)
    return behaviour.wrap(tracked)
