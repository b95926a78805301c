"""A polygon with holes.

Its nearest point may lie beyond a wall, so a point that moves is stopped at the first wall on its
way.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpy.typing import ArrayLike

from snpf_dynamax.core.optional import require
from snpf_dynamax.core.types import Key, Particles, Scalar, State
from snpf_dynamax.models.arenas.base import Arena, cancel_normal

if TYPE_CHECKING:
    import shapely

# Walls stand this share of the largest coordinate inside the outline. That is a hundred times
# float32's rounding, which therefore never puts a point outside.
_WALL_INSET = 1e-5


def _cross(left: Array, right: Array) -> Array:
    return left[0] * right[1] - left[1] * right[0]


class Polygon(Arena):
    """A polygon with holes. Building one needs shapely.

    Args:
        shell: A shapely polygon, or the outline's corners as ``(corners, 2)``.
        holes: The corners of each obstacle.

    Example:
        >>> import snpf_dynamax as sd
        >>> sd.Polygon([(0, 0), (4, 0), (4, 4), (0, 4)], holes=[[(1, 1), (2, 1), (2, 2), (1, 2)]])
        Polygon(edges=8, area=15)
    """

    dim = 2

    def __init__(
        self, shell: "shapely.Polygon | ArrayLike", holes: Sequence[ArrayLike] | None = None
    ) -> None:
        shapely = require("shapely")
        shape = shell if isinstance(shell, shapely.Polygon) else shapely.Polygon(shell, holes)
        if not shape.is_valid or shape.area == 0:
            raise ValueError(
                f"the polygon is empty or invalid ({shapely.is_valid_reason(shape)}); "
                "list its corners in order around the outline"
            )
        self.gap = np.asarray(_WALL_INSET * np.abs(shape.bounds).max())
        self.outline = _edges(shape)
        self.walls = _edges(shape.buffer(-float(self.gap), join_style="mitre"))
        pieces = shapely.constrained_delaunay_triangles(shape).geoms
        self.triangles = np.array([piece.exterior.coords[:3] for piece in pieces])
        self.areas = np.array([piece.area for piece in pieces])

    def _shown(self) -> dict[str, object]:
        return {"edges": self.outline.shape[-1], "area": self.areas.sum()}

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
        along_wall = cancel_normal(points - stop, normals, hit)
        slid, _, _ = self._first_wall(stop, stop + along_wall)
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


def _edges(shape: "shapely.Polygon") -> Float[np.ndarray, "2 2 edges"]:
    """Starts and ends as ``(2, 2, edges)``, with the inside on the left of each edge."""
    shapely = require("shapely")
    parts = shapely.get_parts(shapely.orient_polygons(shapely.remove_repeated_points(shape)))
    rings = [np.array(ring.coords)[:, :2] for ring in shapely.get_rings(parts)]
    starts = np.concatenate([ring[:-1] for ring in rings])
    ends = np.concatenate([ring[1:] for ring in rings])
    return np.stack([starts.T, ends.T])
