"""non_local_detector on unsorted spikes: ``python clusterless.py RECORDING.npz ESTIMATES.npz``.

It is fitted once, on the first 60%, with no search for its settings. Marks are
clipped to their middle 99.8%.
"""

import sys

import non_local_detector as nld
import numpy as np
from non_local_detector import core
from non_local_detector.continuous_state_transitions import RandomWalk

BIN_WIDTH, CELLS, KERNEL, MARK_KERNEL = 1 / 30, 40, 0.03, 0.3


def main(recording: str, out: str) -> None:
    file = dict(np.load(recording))
    time, position = file["time"], file["position"]
    split = time[0] + 0.6 * np.ptp(time)
    fitted = (time < split) & np.isfinite(position).all(axis=1)
    shanks = [file["spike_units"] == name for name in np.unique(file["spike_units"])]
    trains = [file["spike_times"][own] for own in shanks]
    marks = [
        np.clip(x, *np.quantile(x, [0.001, 0.999], axis=0))
        for x in (file["marks"][own] for own in shanks)
    ]
    extent = np.ptp(position[fitted], axis=0).max()
    decoder = nld.ClusterlessDecoder(
        environments=nld.Environment(place_bin_size=extent / CELLS),
        continuous_transition_types=[[RandomWalk(movement_var=(extent / CELLS / 2) ** 2)]],
        sampling_frequency=1 / np.median(np.diff(time)),
        clusterless_algorithm_params={
            "position_std": KERNEL * extent,
            "waveform_std": MARK_KERNEL * float(np.sqrt(np.mean([x.var(axis=0) for x in marks]))),
            "block_size": 2000,
            "disable_progress_bar": True,
        },
    )
    decoder.fit(time[fitted], position[fitted], trains, marks)
    edges, inside = np.arange(split, time[-1], BIN_WIDTH), decoder.is_track_interior_state_bins_
    likelihood = decoder.compute_log_likelihood(edges, None, None, trains, marks)[:-1]
    moves = decoder.continuous_state_transitions_[np.ix_(inside, inside)]
    causal = core.filter(decoder.initial_conditions_[inside], moves, likelihood)[1][0]
    means = np.asarray(causal) @ decoder.environments[0].place_bin_centers_[inside]
    np.savez(out, time=edges[1:], means=means)


if __name__ == "__main__":
    main(*sys.argv[1:])
