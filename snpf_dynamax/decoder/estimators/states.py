"""States, and the moves among them, learned from a tracked path."""

import numpy as np
from jaxtyping import Float
from scipy import sparse, spatial

from snpf_dynamax.decoder.binned import BinnedData, Groups
from snpf_dynamax.decoder.clustering import cluster, group_means
from snpf_dynamax.decoder.estimators.trajectories import Augmentation, Territory, Trajectories
from snpf_dynamax.decoder.search.folds import bins_per_move
from snpf_dynamax.decoder.state_space import Points, StateSpace

_CLUSTERED_PER_STATE = 20  # samples; more hardly move the centres
_STAY = 1e-3  # of a sample, so that a state with no move has somewhere to go
_MOST_MOVES = 23  # to and from a state. With staying, they fill one padded row of a GraphWalk


class LearnedStates:
    """k-means clusters of augmented trajectories, in position and velocity.

    Attributes:
        nodes: Each state's mean position and velocity.
        scales: What counts as one unit of distance along each of those.
        place, motion: The centres' embedded positions, and their velocities over the usual speed.
        step: The seconds that a move takes.
        of_bin: The state nearest to each training bin.
        coarseness: The root of the mean squared distance from a bin to that state.
    """

    def __init__(
        self,
        data: BinnedData,
        space: StateSpace,
        fold_of_bin: Groups,
        augmentation: Augmentation,
        territory: Territory,
        count: int,
        rng: np.random.Generator,
    ) -> None:
        tracked = augmentation.tracked(data, fold_of_bin)
        speed = tracked.usual_speed
        stride = bins_per_move(data.dt)
        self.step = stride * data.dt
        copies = augmentation.augment(
            tracked.rows(np.s_[::stride]), self.step, territory, count, rng
        )

        def embed(samples: Trajectories) -> Points:
            """Coordinates in which plain distance says how unlike two states are."""
            return np.hstack([space.embed(samples.position), augmentation.motion(samples, speed)])

        points = embed(copies)
        centres = cluster(points, count, rng, _CLUSTERED_PER_STATE)
        nearest = spatial.KDTree(centres).query(points)[1]
        used, self._visits = np.unique(nearest, return_inverse=True)
        self._goes_on = copies.goes_on
        self._fold = copies.fold
        self.count = len(used)

        width = space.embed(tracked.position[:1]).shape[1]
        self.place = centres[used, :width]
        self.motion = centres[used, width:] / augmentation.speed_weight
        position = space.unembed(group_means(points[:, :width], self._visits, self.count))
        velocity = group_means(copies.velocity, self._visits, self.count)
        self.nodes = np.hstack([territory.confine(position), velocity])
        self.scales = np.repeat([space.extent, speed / augmentation.speed_weight], space.dim)
        gaps, self.of_bin = spatial.KDTree(centres[used]).query(embed(tracked))
        self.coarseness = space.extent * float(np.sqrt(np.mean(gaps[data.is_labelled] ** 2)))

    def transitions(
        self, fold: int | None
    ) -> tuple[sparse.coo_array, Float[np.ndarray, " states"]]:
        """The transition matrix, and the share of time in each state, without ``fold``."""
        rows = np.flatnonzero(self._goes_on & (self._fold != fold))
        pairs = self._visits[rows], self._visits[rows + 1]
        counts = sparse.csr_array((np.ones(len(rows)), pairs), (self.count, self.count))
        counts = sparse.csr_array(_strongest(_strongest(counts).T.tocsr()).T)
        counts = counts + _STAY * sparse.eye_array(self.count)
        totals = counts.sum(axis=1)
        return (sparse.diags_array(1 / totals) @ counts).tocoo(), totals / totals.sum()


def _strongest(counts: sparse.csr_array) -> sparse.csr_array:
    """Each row's largest entries."""
    entries = counts.tocoo()
    order = np.lexsort((-entries.data, entries.row))
    kept = order[np.arange(len(order)) - counts.indptr[entries.row[order]] < _MOST_MOVES]
    return sparse.csr_array(
        (entries.data[kept], (entries.row[kept], entries.col[kept])), counts.shape
    )
