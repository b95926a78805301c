"""States, and the moves among them, learned from a tracked path."""

import numpy as np
from jaxtyping import Float
from scipy import sparse, spatial

from snpf_dynamax.core.graph import MOVES_PER_NODE
from snpf_dynamax.decoder.clustering import cluster, group_means
from snpf_dynamax.decoder.motion import paths
from snpf_dynamax.decoder.motion.paths import Ground, Paths, Style
from snpf_dynamax.decoder.track import Points
from snpf_dynamax.decoder.training import Training

_TOP_SPEED = 1.5  # times the usual one; rare sprints would otherwise take many of the states
_SAMPLES_PER_STATE = 20  # for clustering; more hardly move the centres
_STAY = 1e-3  # of a sample, so that a state with no move has somewhere to go


class LearnedStates:
    """Clusters of made-up paths, in position and velocity.

    Attributes:
        nodes: Each state's mean position and velocity.
        scales: What counts as one unit of distance along each of those.
        place, motion: The centres' positions, with an angle as a point on a circle, and their
            velocities in units of the usual speed.
        step: The seconds that a move takes.
        of_bin: The state nearest to each training bin.
        coarseness: The root of the mean squared distance from a bin to that state.
    """

    def __init__(
        self, training: Training, style: Style, ground: Ground, count: int, rng: np.random.Generator
    ) -> None:
        tracked = paths.tracked_path(training, style)
        self._style, self._circular = style, training.circular
        self._speed = paths.usual_speed(tracked)
        made_up = paths.made_up_paths(training, tracked, style, ground, count, rng)
        points = self._embed(made_up)
        centres = cluster(points, count, rng, _SAMPLES_PER_STATE)
        used, self._visits = np.unique(
            spatial.KDTree(centres).query(points)[1], return_inverse=True
        )
        self._goes_on, self._fold, centres = made_up.goes_on, made_up.fold, centres[used]

        width = 2 if training.circular else training.dim
        self.count, self.step = len(centres), paths.step_bins(training.dt) * training.dt
        self.place, self.motion = centres[:, :width], centres[:, width:] / style.speed_weight
        gaps, self.of_bin = spatial.KDTree(centres).query(self._embed(tracked))
        position = group_means(points[:, :width], self._visits, self.count)
        if training.circular:
            position = np.arctan2(position[:, 1:], position[:, :1]) % (2 * np.pi)
        velocity = group_means(made_up.velocity, self._visits, self.count)
        self.nodes = np.hstack([ground.confine(position), velocity])
        extent = 2.0 if training.circular else 1.0
        self.coarseness = extent * float(np.sqrt(np.mean(gaps[training.known] ** 2)))
        self.scales = np.repeat([extent, self._speed / style.speed_weight], training.dim)

    def _embed(self, path: Paths) -> Points:
        """Coordinates in which plain distance says how unlike two states are."""
        columns = [path.position]
        if self._circular:
            columns = [np.cos(path.position) / 2, np.sin(path.position) / 2]
        for velocity in [path.velocity, path.later_velocity][: 2 if self._style.lead else 1]:
            relative = velocity / self._speed
            squash = np.sqrt(1 + np.sum(relative**2, axis=1, keepdims=True) / _TOP_SPEED**2)
            columns.append(self._style.speed_weight * relative / squash)
        return np.hstack(columns)

    def moves(self, fold: int | None) -> tuple[sparse.csr_array, Float[np.ndarray, " nodes"]]:
        """The chance of each move, and the share of time in each state, without ``fold``."""
        rows = np.flatnonzero(self._goes_on & (self._fold != fold))
        pairs = self._visits[rows], self._visits[rows + 1]
        counts = sparse.csr_array((np.ones(len(rows)), pairs), (self.count, self.count))
        counts = sparse.csr_array(_strongest(_strongest(counts).T.tocsr()).T)
        counts = counts + _STAY * sparse.eye_array(self.count)
        totals = counts.sum(axis=1)
        return sparse.csr_array(sparse.diags_array(1 / totals) @ counts), totals / totals.sum()


def _strongest(counts: sparse.csr_array) -> sparse.csr_array:
    """Each row's largest entries: as many as leave room for staying, in one padded row."""
    entries = counts.tocoo()
    order = np.lexsort((-entries.data, entries.row))
    kept = order[np.arange(len(order)) - counts.indptr[entries.row[order]] < MOVES_PER_NODE - 1]
    return sparse.csr_array(
        (entries.data[kept], (entries.row[kept], entries.col[kept])), counts.shape
    )
