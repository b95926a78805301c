"""Decoding a recording with a fitted model."""

import warnings
from dataclasses import replace

import jax
import numpy as np
from numpy.typing import NDArray

from snpf_dynamax.core import spans
from snpf_dynamax.core.error_bars import variances_of
from snpf_dynamax.core.posterior import Posterior
from snpf_dynamax.core.types import Key
from snpf_dynamax.decoder import verdict
from snpf_dynamax.decoder.binned import Binned
from snpf_dynamax.decoder.fitted import Fitted, Member
from snpf_dynamax.decoder.passes import Wanted, run
from snpf_dynamax.decoder.places import Belief, Mass, NoWholePosteriorError
from snpf_dynamax.decoder.result import Decoded
from snpf_dynamax.decoder.team import shares
from snpf_dynamax.recordings.recording import Recording

MAX_MASS_BYTES = 2**30  # working copies take about three times as much


def predict(fit: Fitted, recording: Recording, wanted: Wanted, key: Key) -> Decoded:
    """An estimate for each observed bin. The filter steps through the gaps between them."""
    tracked = _tracked(fit, recording)
    recorded = Binned.of(recording, fit.bin_width)
    is_observed, stretches = recorded.is_observed, recorded.stretches()
    if wanted.mass:
        _check_mass_size(fit, sum(part.stop - part.start for part in stretches), wanted.smooth)
    binned = Binned.in_units(recording, fit.bin_width, fit.unit_names, fit.cells)
    if fit.mean_rates is not None:
        binned = binned.without_lost_units(fit.mean_rates, fit.unit_names)

    def of_observed_bins(member: Member, stretch: slice) -> Posterior:
        found = run(member, binned.select(stretch).counts, wanted, key)
        by_bin = found._replace(marginal_loglik=None, smoothed_cross_covariances=None)  # type: ignore[arg-type]
        return jax.tree.map(lambda values: np.asarray(values)[is_observed[stretch]], by_bin)

    posteriors = []
    totals: list[Mass] = [np.zeros((1, 1), np.float32)] * 2
    for member, share in zip(fit.members, shares(len(fit.members)).tolist(), strict=True):
        parts = [of_observed_bins(member, stretch) for stretch in stretches]
        posterior = jax.tree.map(lambda *pieces: np.concatenate(pieces), *parts)
        if wanted.mass:
            for kind, mass in enumerate(_on_places(fit, member, posterior)):
                totals[kind] = totals[kind] + share * mass
        posteriors.append(posterior._replace(filtered_mass=None, smoothed_mass=None))
    verdict.warn_of_misfit(fit, binned, np.asarray(posteriors[0].log_evidences))

    decoded = fit.decoded(binned.time[is_observed], posteriors)
    if wanted.mass:
        decoded = fit.with_mass(decoded, totals[0], totals[1] if wanted.smooth else None)
    first_and_last = spans.runs(is_observed) - [0, 1]
    epochs = binned.time[first_and_last] - [fit.bin_width, 0]
    return replace(
        decoded, epochs=epochs, tracked=None if tracked is None else tracked[is_observed]
    )


def _check_mass_size(fit: Fitted, bins: int, smooth: bool) -> None:
    states = [len(member.states) for member in fit.members if member.states is not None]
    size = 4 * bins * max([len(fit.places.points), *states]) * (1 + smooth)
    if size > MAX_MASS_BYTES:
        raise NoWholePosteriorError(
            f"the whole posterior of {bins:,} bins takes {size / 2**30:.1f} GiB, past the limit of "
            f"{MAX_MASS_BYTES / 2**30:g} GiB; decode a part at a time, with recording.between"
        )


def _on_places(fit: Fitted, member: Member, posterior: Posterior) -> list[Mass]:
    """The causal mass, and any smoothed mass."""
    kinds = [
        (posterior.filtered_means, posterior.filtered_covariances, posterior.filtered_mass),
        (posterior.smoothed_means, posterior.smoothed_covariances, posterior.smoothed_mass),
    ]
    dim, found = len(fit.behaviour.mean), []
    for means, covariances, mass in kinds:
        if means is not None:
            variances = variances_of(np.asarray(covariances))[:, :dim]
            belief = Belief(np.asarray(means)[:, :dim], variances, member.states, mass)  # type: ignore[arg-type]
            found.append(fit.places.mass(belief))
    return found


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
