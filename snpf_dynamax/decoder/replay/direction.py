"""Forward or reverse: whether a sweep runs the way that its cells prefer (Davidson et al. 2009)."""

import numpy as np

from snpf_dynamax.decoder.place_maps import PlaceMaps
from snpf_dynamax.decoder.replay.event_decoder import DecodedEvent
from snpf_dynamax.decoder.replay.sweep import Sweep
from snpf_dynamax.decoder.state_space import Points

# Even single spikes overstate their evidence, as a map for one direction is noisy. On real runs
# that were squeezed into events, the best factor was 0.5 to 1.1 where directions were hard to tell.
_TEMPERING = 0.75


def forward_log_odds(
    maps: PlaceMaps, event: DecodedEvent, sweep: Sweep, velocities: Points
) -> float:
    """Return the log odds that a sweep's cells fire as they do when the animal runs its way.

    They are ``log P(along) / P(against) + Σ log p(unit | along) / p(unit | against)``, over the
    sweep's spikes. ``along`` is the running direction nearest to the sweep's velocity at a spike.
    The sum is tempered, because the maps have errors that all of a unit's spikes share.
    The prior is how often the animal ran each way, which decides on a one-way track.
    """
    headed, spikes = maps.headed, event.spikes
    mass, is_inside = event.mass[event.bins], sweep.holds(event.bins)
    observed = spikes.is_observed * maps.tempering
    totals = observed @ headed.rates / (observed @ maps.rates + 1e-30) + 1e-30
    rows, columns = np.nonzero(spikes.shares * is_inside[:, None])
    units = spikes.fired[columns]
    weights = spikes.shares[rows, columns] * spikes.burst_weights[rows] * maps.tempering[units]
    weights *= _TEMPERING / spikes.design_effect(maps.tempering, is_inside)
    by_the_others = mass[rows] / maps.rates[units]  # the mass, less what the spike itself said

    def log_probability(headings: np.ndarray) -> float:
        probs = headed.rates[headings[rows], units] / totals[headings[rows]]
        likelihood = weights @ np.log(np.vecdot(by_the_others, probs))
        prior = np.log(np.vecdot(mass, headed.shares[headings]))[is_inside].mean()
        return float(likelihood + prior)

    return log_probability(headed.nearest(velocities)) - log_probability(
        headed.nearest(-velocities)
    )
