"""The product of the users' regions, as the `FeasibleSet` that Algorithm 1 works on."""

from collections.abc import Callable, Sequence
from copy import copy
from typing import TypeVar

import numpy as np

from cvx_sca.arrays import Array
from cvx_sca.convex.region import Region

T = TypeVar("T")

RESOLUTION = (1e-8, 1e-12)
"""A cone solver resolves an entry to these shares of the user's largest entry, and of its own range."""


class ProductSet:
    """A point is the users' coordinates end to end."""

    def __init__(self, regions: Sequence[Region]) -> None:
        self.regions = regions
        self.sizes = [region.coordinates.size for region in regions]
        self.slices = [
            slice(end - size, end) for size, end in zip(self.sizes, np.cumsum(self.sizes), strict=True)
        ]

    def through_cvxpy(self) -> "ProductSet":
        """The same set without closed forms, whose centre and random points stored checkpoints may know."""
        twin = copy(self)
        twin.regions = [region.through_cvxpy() for region in self.regions]
        return twin

    def split(self, x: Array) -> list[Array]:
        """Each user's coordinates."""
        return [x[where] for where in self.slices]

    def join(self, parts: Sequence[Array]) -> Array:
        """The inverse of `split`."""
        return np.concatenate(parts)

    def expand(self, values: Array) -> Array:
        return np.repeat(values, self.sizes)

    def _each(self, method: Callable[..., T], *points: Array) -> list[T]:
        return [method(*row) for row in zip(self.regions, *map(self.split, points), strict=True)]

    def project(self, v: Array) -> Array:
        return self.join(self._each(Region.project, v))

    def maximise_linear(self, g: Array) -> Array:
        return self.join(self._each(Region.maximise_linear, g))

    def gap(self, x: Array, g: Array) -> Array:
        return np.array(self._each(Region.gap, x, g))

    def sizes_at(self, x: Array) -> Array:
        """Each entry's magnitude; or the width of its user's set, if that is less."""
        return np.minimum(abs(x), self.expand(np.array([region.width for region in self.regions])))

    def resolution(self, x: Array) -> Array:
        """The change in each entry that cannot be told from a solver's error. It is never zero."""
        parts = []
        for region, z in zip(self.regions, self.split(x), strict=True):
            extent = np.abs([*region.corners, region.centre]).max(axis=0)
            extent = np.where(extent > RESOLUTION[1] * region.radius, extent, region.radius)
            parts.append(RESOLUTION[0] * np.minimum(abs(z).max(), extent) + RESOLUTION[1] * extent)
        return self.join(parts)

    def violations(self, x: Array) -> dict[str, Array]:
        """By each constraint's place in its user's list; a variable's attributes come last."""
        rows = self._each(Region.violations, x)
        return {
            f"#{k}": np.array([row[k] if k < len(row) else 0.0 for row in rows])
            for k in range(max(map(len, rows)))
        }

    def violation(self, x: Array) -> Array:
        return np.max(list(self.violations(x).values()), axis=0)

    def inner(self, a: Array, b: Array) -> Array:
        return np.array(self._each(lambda region, one, other: one @ other, a, b))

    def uniform(self) -> Array:
        return self.join([region.centre for region in self.regions])

    def random(self, rng: np.random.Generator) -> Array:
        return self.join([region.random(rng) for region in self.regions])
