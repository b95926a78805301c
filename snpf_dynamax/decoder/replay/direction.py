"""Forward or reverse: whether a sweep runs the way that its cells prefer (Davidson et al. 2009)."""

import numpy as np

from snpf_dynamax.decoder.place_maps import PlaceMaps
from snpf_dynamax.decoder.replay.event_decoder import DecodedEvent
from snpf_dynamax.decoder.state_space import Points


def forward_log_odds(maps: PlaceMaps, event: DecodedEvent, velocities: Points) -> float:
    """``log P(along) / P(against) + Σ_spikes log p(unit | along) / p(unit | against)``.

    ``along`` is the running direction in which the path moves at a spike, of the ``velocities``
    there. The prior is how often the animal ran each way, which decides on a one-way track.
    """
    headed, spikes = maps.headed, event.spikes
    mass = event.mass[event.bins]
    observed = spikes.is_observed * maps.tempering
    totals = observed @ headed.rates / (observed @ maps.rates + 1e-30) + 1e-30
    rows, columns = np.nonzero(spikes.shares)
    units = spikes.fired[columns]
    weights = spikes.shares[rows, columns] * spikes.burst_weights[rows] * maps.tempering[units]
    by_the_others = mass[rows] / maps.rates[units]  # the mass, less what the spike itself said

    def log_probability(headings: np.ndarray) -> float:
        probs = headed.rates[headings[rows], units] / totals[headings[rows]]
        likelihood = weights @ np.log(np.vecdot(by_the_others, probs))
        return float(likelihood + np.log(np.vecdot(mass, headed.shares[headings])).mean())

    return log_probability(headed.nearest(velocities)) - log_probability(
        headed.nearest(-velocities)
    )
