"""Arenas that are not convex: polygons with holes, and masks learned from occupancy.

The nearest point of such an arena may lie beyond a wall, so a point that moves is stopped at the
first wall on its way.
"""

from typing import Any, Self

import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int
from numpy.typing import ArrayLike
from scipy import ndimage

from snpf_dynamax._optional import require
from snpf_dynamax._types import Key, Particles, Scalar, State
from snpf_dynamax.models.arenas import Arena, Box, cancel_normal
from snpf_dynamax.models.component import as_floats


def _cross(left: Array, right: Array) -> Array:
    return left[0] * right[1] - left[1] * right[0]


class Polygon(Arena):
    """A polygon with holes. Building one needs shapely.

    Args:
        shell: A shapely polygon, or the outline's corners as ``(corners, 2)``.
        holes: The corners of each obstacle.
    """

    dim = 2

    def __init__(self, shell: Any, holes: Any = None) -> None:
        shapely = require("shapely")
        shape = shell if isinstance(shell, shapely.Polygon) else shapely.Polygon(shell, holes)
        if not shape.is_valid or shape.area == 0:
            raise ValueError(
                f"the polygon is empty or invalid ({shapely.is_valid_reason(shape)}); "
                "list its corners in order around the outline"
            )
        # Walls stand a hair inside the outline, so that rounding never puts a point outside it.
        self.gap = np.asarray(1e-5 * np.abs(shape.bounds).max())
        self.outline = _edges(shapely, shape)
        self.walls = _edges(shapely, shape.buffer(-float(self.gap), join_style="mitre"))
        pieces = shapely.constrained_delaunay_triangles(shape).geoms
        self.triangles = np.array([piece.exterior.coords[:3] for piece in pieces])
        self.areas = np.array([piece.area for piece in pieces])

    def contains(self, points: Particles) -> Bool[Array, " particles"]:
        start, end = self.outline[..., None]
        straddles = (start[1] > points[1]) != (end[1] > points[1])
        is_left = _cross(end - start, points[:, None] - start) > 0
        return jnp.sum(straddles & (is_left == (end[1] > start[1])), axis=0) % 2 == 1

    def project(
        self, points: Particles, velocities: Particles, previous: Particles | None = None
    ) -> tuple[Particles, Particles]:
        if previous is None:
            nearest, normals = self._nearest_wall(points)
            hit = ~self.contains(points)
            return jnp.where(hit, nearest, points), cancel_normal(velocities, normals, hit)
        stop, normals, hit = self._first_wall(previous, points)
        # Sliding along that wall gives the nearest point, unless a second wall intervenes.
        slid, _, _ = self._first_wall(stop, stop + cancel_normal(points - stop, normals, hit))
        projected = jnp.where(hit, slid, points)
        projected = jnp.where(self.contains(projected), projected, previous)
        return projected, cancel_normal(velocities, normals, hit)

    def _normals(self, wall: Int[Array, " particles"]) -> Particles:
        along = jnp.asarray(self.walls[1] - self.walls[0])[:, wall]
        return jnp.stack([-along[1], along[0]]) / jnp.linalg.norm(along, axis=0)

    def _nearest_wall(self, points: Particles) -> tuple[Particles, Particles]:
        start, end = self.walls[..., None]
        along = end - start
        share = ((points[:, None] - start) * along).sum(0) / (along**2).sum(0)
        feet = start + jnp.clip(share, 0, 1) * along
        wall = jnp.argmin(((feet - points[:, None]) ** 2).sum(0), axis=0)
        return feet[:, wall, jnp.arange(len(wall))], self._normals(wall)

    def _first_wall(
        self, origin: Particles, target: Particles
    ) -> tuple[Particles, Particles, Bool[Array, " particles"]]:
        start, end = self.outline[..., None]
        along, path = end - start, target - origin
        length = jnp.linalg.norm(along, axis=0)
        depth_before = _cross(along, origin[:, None] - start) / length
        depth_after = _cross(along, target[:, None] - start) / length
        # The path leaves through a wall whose two ends lie on either side of it.
        sides = _cross(path, start - origin[:, None]) * _cross(path, end - origin[:, None])
        crosses = (depth_before >= -self.gap / 2) & (depth_after < 0) & (sides <= 0)
        crosses &= depth_after < depth_before
        drop = jnp.where(crosses, depth_before - depth_after, 1)
        wall = jnp.argmin(jnp.where(crosses, depth_before / drop, jnp.inf), axis=0)
        chosen = wall, jnp.arange(len(wall))
        hit = crosses[chosen]
        share = jnp.clip((depth_before[chosen] - self.gap) / drop[chosen], 0, 1)
        normals = (jnp.stack([-along[1], along[0]]) / length)[:, wall, 0]
        return jnp.where(hit, origin + share * path, target), normals, hit

    def sample(self, key: Key, num_points: int) -> Particles:
        piece_key, point_key = jr.split(key)
        piece = jr.choice(piece_key, len(self.areas), (num_points,), p=self.areas / self.volume())
        cuts = jnp.sort(jr.uniform(point_key, (num_points, 2)))
        shares = jnp.diff(cuts, prepend=0.0, append=1.0)
        return jnp.einsum("pc,pcd->dp", shares, jnp.asarray(self.triangles)[piece])

    def bounds(self) -> tuple[State, State]:
        return jnp.min(self.outline[0], axis=1), jnp.max(self.outline[0], axis=1)

    def volume(self) -> Scalar:
        return jnp.sum(self.areas)


def _edges(shapely: Any, shape: Any) -> np.ndarray:
    """Starts and ends as ``(2, 2, edges)``, with the inside on the left of each edge."""
    parts = shapely.get_parts(shapely.orient_polygons(shapely.remove_repeated_points(shape)))
    rings = [np.array(ring.coords)[:, :2] for ring in shapely.get_rings(parts)]
    starts = np.concatenate([ring[:-1] for ring in rings])
    ends = np.concatenate([ring[1:] for ring in rings])
    return np.stack([starts.T, ends.T])


class Mask(Arena):
    """The union of the open cells of a grid that spans the box from ``low`` to ``high``.

    Args:
        cells: Booleans with one axis for each coordinate; true where the state may be.
        low: The lower corner of the first cell.
        high: The upper corner of the last cell.
    """

    def __init__(self, cells: ArrayLike, low: ArrayLike, high: ArrayLike) -> None:
        cells, box = np.asarray(cells, bool), Box(low, high)
        if cells.ndim != box.dim or not cells.any():
            raise ValueError(
                f"cells has {cells.ndim} axes and {cells.sum()} open cells; "
                f"give it {box.dim} axes, as low has, and at least one open cell"
            )
        self.dim = box.dim
        self.cell_size = (box.high - box.low) / cells.shape
        self.origin = box.low - self.cell_size
        padded = np.pad(cells, 1)  # a closed rim, so that the box's sides are walls too
        self.shape = padded.shape
        self.open_cells = padded.ravel()
        clearance = ndimage.distance_transform_edt(padded)
        depth, nearest = ndimage.distance_transform_edt(~padded, return_indices=True)
        self.nearest_open = nearest.reshape(self.dim, -1).astype(float)
        self.safe_stride = (np.maximum(clearance - np.sqrt(self.dim), 0.5) * padded).ravel()
        slopes = np.reshape(
            np.gradient(ndimage.gaussian_filter(clearance - depth, 1.0)), (self.dim, -1)
        )
        slopes /= self.cell_size[:, None]
        self.normals = slopes / np.maximum(np.linalg.norm(slopes, axis=0), 1e-30)

    @classmethod
    def from_occupancy(cls, positions: ArrayLike, num_cells: int = 48, margin: int = 1) -> Self:
        """The cells that a path visited, widened by ``margin`` cells. Rows of NaN are ignored.

        Args:
            positions: ``(samples, dim)``.
            num_cells: Cells along the longest side.
            margin: Cells added around the visited ones, which also closes small gaps.
        """
        points = np.asarray(positions, float).reshape(len(np.asarray(positions)), -1)
        points = as_floats("positions", points[np.isfinite(points).all(axis=1)])
        if len(points) == 0 or np.ptp(points, axis=0).max() == 0:
            raise ValueError("positions never change; a mask needs a path that moves")
        extent = np.ptp(points, axis=0)
        size = extent.max() / (num_cells - 1)
        low = points.min(axis=0) - (margin + 0.5) * size
        shape = np.round(extent / size).astype(int) + 1 + 2 * margin
        visited = np.zeros(shape, bool)
        visited[tuple(np.minimum((points - low) // size, shape - 1).astype(int).T)] = True
        cells = ndimage.maximum_filter(visited, 2 * margin + 1)
        return cls(cells, low, low + shape * size)

    def _to_grid(self, points: Particles) -> Particles:
        return (points - self.origin[:, None]) / self.cell_size[:, None]

    def _from_grid(self, coordinates: Particles) -> Particles:
        return self.origin[:, None] + coordinates * self.cell_size[:, None]

    def _cell(self, coordinates: Particles) -> Int[Array, " particles"]:
        return jnp.ravel_multi_index(tuple(coordinates.astype(jnp.int32)), self.shape, mode="clip")

    def contains(self, points: Particles) -> Bool[Array, " particles"]:
        return jnp.asarray(self.open_cells)[self._cell(self._to_grid(points))]

    def project(
        self, points: Particles, velocities: Particles, previous: Particles | None = None
    ) -> tuple[Particles, Particles]:
        if previous is None:
            coordinates = self._to_grid(points)
            cell = self._cell(coordinates)
            hit, corner = (
                ~jnp.asarray(self.open_cells)[cell],
                jnp.asarray(self.nearest_open)[:, cell],
            )
            stops = self._from_grid(jnp.clip(coordinates, corner + 0.01, corner + 0.99))
        else:
            share, cell, hit = self._march(*lax.stop_gradient((previous, points)))
            stops = previous + share * (points - previous)
        normals = jnp.stack([row[cell] for row in jnp.asarray(self.normals)])
        return jnp.where(hit, stops, points), cancel_normal(velocities, normals, hit)

    def _march(self, previous: Particles, points: Particles) -> tuple[Array, Array, Array]:
        """The share of each path that is clear, in strides too short to skip a closed cell."""
        path = points - previous
        length = jnp.sqrt(sum(row**2 for row in path / self.cell_size[:, None]) + 1e-12)

        def unfinished(walk: tuple[Array, Array, Array]) -> Array:
            return jnp.any((walk[0] < 1) & (walk[2] > 0) & jnp.isfinite(length))

        def advance(walk: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            share, _, stride = walk
            ahead = jnp.minimum(share + stride / length, 1).astype(share.dtype)
            cell = self._cell(self._to_grid(previous + ahead * path))
            stride = jnp.where(stride > 0, jnp.asarray(self.safe_stride, share.dtype)[cell], 0)
            return jnp.where(stride > 0, ahead, share), cell, stride

        zeros = jnp.zeros_like(length)
        start = zeros, zeros.astype(jnp.int32), zeros + 0.5
        share, cell, stride = lax.while_loop(unfinished, advance, start)
        return share, cell, stride == 0

    def sample(self, key: Key, num_points: int) -> Particles:
        cell_key, point_key = jr.split(key)
        chances = self.open_cells / jnp.sum(self.open_cells)
        cell = jr.choice(cell_key, len(chances), (num_points,), p=chances)
        within = jr.uniform(point_key, (self.dim, num_points), minval=0.01, maxval=0.99)
        return self._from_grid(jnp.asarray(self.nearest_open)[:, cell] + within)

    def bounds(self) -> tuple[State, State]:
        low = jnp.asarray(self.origin + self.cell_size)
        return low, low + self.cell_size * (jnp.array(self.shape) - 2)

    def volume(self) -> Scalar:
        return jnp.sum(self.open_cells) * jnp.prod(self.cell_size)
