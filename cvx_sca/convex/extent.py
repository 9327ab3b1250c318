"""Where a convex set lies and how large it is, and with that what counts as violating its constraints."""

import numpy as np

from cvx_sca.arrays import Array
from cvx_sca.programs.residuals import Residuals
from cvx_sca.subproblems.sets import FEASIBILITY_TOLERANCE

DIRECTIONS = 4
"""The extent comes from the extreme points along this many random directions, both ways."""
POINT = 1e-9
"""A conic solver cannot tell a set from a point if its radius is below this fraction of the unit."""
SMALLEST = 0.01
"""A zero has no magnitude of its own, so it borrows at most this fraction of the largest free entry."""
NOISE = 1e-10
"""Below this fraction of a solver's largest entry, an entry cannot be told from zero."""
ZERO = 1e-13
"""Nor can it below this fraction of its magnitude on the set."""


def directions(size: int) -> Array:
    """The directions of `Extent.corners`, as rows: g, −g, h, −h and so on."""
    drawn = np.random.default_rng(0).standard_normal((DIRECTIONS, size))
    return np.stack([drawn, -drawn], axis=1).reshape(-1, size)


class Extent:
    """From the `corners` of a set, and a point `inside`. If it is not `bounded`, they are those of its part
    within about `unit` of zero. A `thin` set is too narrow to give its entries a magnitude other than `unit`.
    """

    def __init__(
        self,
        residuals: Residuals,
        corners: Array,
        inside: Array,
        unit: float,
        bounded: bool,
        thin: bool = False,
    ) -> None:
        self._residuals, self.corners, self.unit, self.bounded, self.thin = (
            residuals,
            corners,
            unit,
            bounded,
            thin,
        )
        rng, size = np.random.default_rng(0), len(inside)
        self._directions = rng.standard_normal((DIRECTIONS, size))
        self.centre: Array = (inside + rng.dirichlet(np.ones(len(corners))) @ corners) / 2
        """A point well inside, and off any centre of symmetry, where a nonconvex cost tends to be flat."""
        radius = float(np.linalg.norm(corners - corners.mean(axis=0), axis=1).max())
        self.radius = radius if radius > POINT * unit and not thin else unit
        self.magnitudes: Array = np.abs([*corners, self.centre]).max(axis=0, initial=unit * thin)
        self._ends = np.array([corners.min(axis=0), corners.max(axis=0)])
        self.movable = np.ptp(corners, axis=0) > FEASIBILITY_TOLERANCE * self.magnitudes
        around = np.vstack([corners, self.centre + self.radius * self._directions / np.sqrt(size)])
        sizes = zip(*(residuals.at(z, sizes=True) for z in around), strict=True)
        largest = [np.nan_to_num(np.array(rows), posinf=0.0).max(axis=0) for rows in sizes]
        self._sizes = np.concatenate([np.where(rows > 0, rows, 1.0) for rows in largest])
        self._starts = np.cumsum([0] + [len(rows) for rows in largest[:-1]])
        self._strict = self.excess(self.centre) < -FEASIBILITY_TOLERANCE

    def excess(self, z: Array) -> Array:
        """Each row's left side less its right, relative to the largest that either is on the set."""
        return np.concatenate(self._residuals.at(z)) / self._sizes

    def slack(self, z: Array) -> float:
        """The least slack of z in the inequalities that hold strictly at the centre."""
        return -float(self.excess(z)[self._strict].max(initial=-1.0))

    def noise(self, z: Array) -> Array:
        """For each entry of a solver's answer, the magnitude below which it may be zero."""
        fixed = 1e-15 * self.magnitudes[~self.movable].max(initial=0.0)
        return ZERO * self.magnitudes + NOISE * np.abs(z[self.movable]).max(initial=0.0) + fixed

    def free(self, z: Array) -> Array:
        """Which entries are neither zero nor at an end of their range."""
        size, noise = np.abs(z), self.noise(z)
        return (np.abs(z - self._ends).min(axis=0) > FEASIBILITY_TOLERANCE * size + noise) & (size > noise)

    def violations(self, z: Array) -> Array:
        """Each constraint's violation, relative to the numbers that it compares around z, so that a far
        bound does not hide it."""
        excess, sizes = np.concatenate(self._residuals.at(z)), self._sizes
        if (excess > 0).any() and not self.thin:
            free = np.abs(z[self.free(z) & (z > self._ends[0])])
            least = ZERO / FEASIBILITY_TOLERANCE * self.magnitudes
            if len(free):
                borrowed = np.clip(free.min(), FEASIBILITY_TOLERANCE * free.max(), SMALLEST * free.max())
                least = np.minimum(borrowed, self.magnitudes)
            around = (z + np.maximum(np.abs(z), least) * g for g in (0, *self._directions[:2]))
            compared = [np.concatenate(self._residuals.at(point, sizes=True)) for point in around]
            sizes = np.nan_to_num(compared, posinf=0.0).max(axis=0).clip(ZERO * sizes, sizes)
        return np.maximum.reduceat(np.maximum(excess, 0.0) / sizes, self._starts)
