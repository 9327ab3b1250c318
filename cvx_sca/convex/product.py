"""The product of the users' regions, as the `FeasibleSet` that Algorithm 1 works on."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TypeVar

import numpy as np

from cvx_sca.arrays import Array
from cvx_sca.convex.region import Region
from cvx_sca.expressions.coordinates import Coordinates
from cvx_sca.programs.constraints import Comparison, read_constraint

T = TypeVar("T")

SETTLED = 1e-9
"""A smaller violation is left alone: a projection by a cone solver would be less accurate."""


class ProductSet:
    """A point is the users' coordinates end to end."""

    def __init__(self, regions: Sequence[Region]) -> None:
        self.regions = regions
        self.sizes = [region.coordinates.size for region in regions]
        self.slices = [
            slice(end - size, end) for size, end in zip(self.sizes, np.cumsum(self.sizes), strict=True)
        ]

    def split(self, x: Array) -> list[Array]:
        """Each user's coordinates."""
        return [x[where] for where in self.slices]

    def join(self, parts: Sequence[Array]) -> Array:
        """The inverse of `split`."""
        return np.concatenate(parts)

    def inward(self, x: Array) -> Array:
        """All the coordinates of a point."""
        return np.concatenate(self.split(x))

    def outward(self, z: Array) -> Array:
        """The inverse of `inward`."""
        return self.join([z[where] for where in self.slices])

    @cached_property
    def coordinates(self) -> Coordinates:
        """The coordinates of all the users' variables."""
        return Coordinates([block.variable for region in self.regions for block in region.coordinates.blocks])

    def comparisons(self) -> list[Comparison]:
        """All the users' constraints."""
        return [read_constraint(f"{r.owner}'s set", c) for r in self.regions for c in r.constraints]

    def settle(self, x: Array) -> Array:
        """A solver's answer, moved into the set."""

        def inside(region: Region, z: Array) -> Array:
            if not region.constraints or not region.violation(z) > 0:
                return z
            z = region.settle(z)
            return region.coordinates.signed(z if region.violation(z) < SETTLED else region.project(z))

        return self.join(self._each(inside, x))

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
