"""Decoding a recording with a fitted average."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from snpf_dynamax.core import spans
from snpf_dynamax.core.progress import progress_bar
from snpf_dynamax.decoder.adaptation.filter import AdaptingFilter
from snpf_dynamax.decoder.adaptation.hedge import hedged, spike_weights
from snpf_dynamax.decoder.adaptation.learner import Learner
from snpf_dynamax.decoder.adaptation.reporting import unit_changes, warn_of_changes
from snpf_dynamax.decoder.binned import BinnedData, observed_stretches
from snpf_dynamax.decoder.column_matching import tracked_as_fitted
from snpf_dynamax.decoder.filters.average import AverageFilter
from snpf_dynamax.decoder.filters.base import Posteriors, Request
from snpf_dynamax.decoder.fit import Fit
from snpf_dynamax.decoder.lost_units import LostSpans, warn_of_lost_units, without_spans
from snpf_dynamax.decoder.misfit import warn_of_new_ground
from snpf_dynamax.decoder.models.average import ModelAverage
from snpf_dynamax.decoder.places import NoWholePosteriorError, Places
from snpf_dynamax.decoder.readout import ColumnWeights, Readout
from snpf_dynamax.decoder.result import Decoded
from snpf_dynamax.decoder.review import Review
from snpf_dynamax.recordings.recording import Recording

MAX_MASS_BYTES = 2**30  # working copies take about three times as much
# Past this, a result keeps only the position and velocity of a state with many lags.
_MAX_COVARIANCE_BYTES = 2**27
_MOST_SPREAD = 0.95  # of a whole posterior, so that it keeps a mode however poorly the spikes fit


class Options(NamedTuple):
    smooth: bool
    keep_posterior: bool
    adapt: bool
    seed: int
    progress: bool
    places: Places | None = None
    """For whole posteriors, in place of the decoder's own."""
    is_checked: bool = True
    """Whether to warn of misfits."""


class _Pass(NamedTuple):
    """One average's estimates, the units that it lost, and the times that it did not fit."""

    result: Decoded
    lost: list[LostSpans]
    misfits: spans.Spans


def predict(fit: Fit, recording: Recording, options: Options) -> Decoded:
    """An estimate for each observed bin. The filter steps through the gaps between them."""
    learner = fit.learner_for(recording) if options.adapt else None
    average = fit.average if learner is None else learner.rule.anchor.average
    space, width = average.space, average.bin_width
    tracked = tracked_as_fitted(space, recording, width)
    is_observed = recording._exposure(width).of_any_unit() > 0
    stretches = observed_stretches(is_observed, width)
    bins = sum(stretch.stop - stretch.start for stretch in stretches)
    request = request_for(average, bins, options.smooth, options.keep_posterior, options.places)
    marks = average.mark_reader(follows_drift=options.adapt)
    data = BinnedData.from_recording(recording, width, average.unit_names, marks)

    trained = fit.hedged_by(learner)
    with progress_bar(None, "Decoding", options.progress) as bar:
        request = request._replace(report=bar.update)

        def decode(average: ModelAverage, learner: Learner | None) -> _Pass:
            by_stretch, lost, misfits = [], [], []
            for stretch in stretches:
                if learner is None:
                    online = AverageFilter(average, options.seed)
                else:
                    learner.skip_to(stretch.start)
                    online = AdaptingFilter(learner)
                bar.total = bins * len(online.filters) * (1 if trained is None else 2)
                kinds = online.decode(data.select(stretch), request)
                rows = np.flatnonzero(is_observed[stretch])
                by_stretch.append([kind.select(rows) for kind in kinds])
                lost += online.graphs.lost
                misfits.append(online.check.misfits(data.exposure.starts[stretch.start]))
            weights, places = online.column_weights, request.places
            result = as_decoded(average, data.time, is_observed, by_stretch, weights, places)
            return _Pass(result, lost, np.concatenate(misfits))

        result, lost, misfits = decode(average, learner)
        if trained is not None:
            spikes = (data.counts @ spike_weights(trained))[is_observed]
            beside = decode(trained, None).result
            result = hedged(average, fit.changed_share, beside, result, spikes)
    working = without_spans(data, lost)
    warn_of_lost_units(data.observed, working.observed, recording._unrecorded, average.unit_names)
    if tracked is not None and options.is_checked:
        warn_of_new_ground(average, tracked[is_observed])
    changes = None
    if learner is None and options.is_checked:
        Review().warn(average.monitor, working, average.unit_names, misfits)
    elif learner is not None:
        adaptation = learner.finish()
        warn_of_changes(learner.rule.anchor, adaptation, recording.epochs)
        changes = unit_changes(learner.rule.anchor, adaptation)

    tracked = None if tracked is None else tracked[is_observed]
    return replace(result, tracked=tracked, unrecorded=recording._unrecorded, unit_changes=changes)


def as_decoded(
    average: ModelAverage,
    time: NDArray,
    is_observed: NDArray,
    by_stretch: list[list[Posteriors]],
    weights: ColumnWeights,
    places: Places | None,
) -> Decoded:
    """From each stretch's causal and any smoothed posteriors, for its observed bins."""
    space, width = average.space, average.bin_width
    causal, *later = (Posteriors.in_turn(parts) for parts in zip(*by_stretch, strict=True))
    calibration = average.calibration
    readout = Readout(weights, calibration.causal, space, causal.state_dim)
    result = replace(
        average.decoded(time[is_observed], readout(causal)),
        epochs=time[spans.runs(is_observed) - [0, 1]] - [width, 0],
        filtered_mass=_widened_mass(causal),
    )
    for smoothed in later:
        readout = Readout(weights, calibration.smoothed, space, causal.state_dim)
        means, covariances, probabilities = readout(smoothed)
        result = replace(
            result,
            smoothed_means=means,
            smoothed_covariances=covariances,
            smoothed_probs=probabilities,
            smoothed_mass=_widened_mass(smoothed),
        )
    if places is None:
        return result
    shares = [calibration.causal.shares, calibration.smoothed.shares]
    return replace(
        result,
        nodes=places.space.restore(places.points),
        node_size=places.size,
        region_shares=None if shares[0] is None else np.array(shares),
    )


def _widened_mass(posteriors: Posteriors) -> NDArray | None:
    """Spread the share of guessing evenly over the places. The mode stays where it was."""
    mass, widening = posteriors.mass, posteriors.widening
    if mass is not None and widening is not None:
        shares = (_MOST_SPREAD * widening[:, :1]).astype(np.float32)
        mass *= 1 - shares
        mass += shares / mass.shape[1]
    return mass


def check_mass_fits(places: Places, bins: int, smooth: bool) -> None:
    size = 4 * bins * len(places.points) * (1 + smooth)
    if size > MAX_MASS_BYTES:
        raise NoWholePosteriorError(
            f"the whole posterior of {bins:,} bins takes {size / 2**30:.1f} GiB, past the limit of "
            f"{MAX_MASS_BYTES / 2**30:g} GiB; decode a part at a time, with recording.between"
        )


def request_for(
    average: ModelAverage,
    bins: int,
    smooth: bool,
    keep_posterior: bool,
    places: Places | None = None,
) -> Request:
    places = (places or average.places) if keep_posterior else None
    if places is not None:
        check_mass_fits(places, bins, smooth)
    dim = average.space.dim
    whole_state = dim * (3 + (average.models[0].settings.lag or 0))
    is_large = len(average.models) > 1 or 8 * bins * whole_state**2 > _MAX_COVARIANCE_BYTES
    return Request(smooth, places, state_dim=2 * dim if is_large else None)
