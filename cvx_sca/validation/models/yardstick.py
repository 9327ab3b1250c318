"""What a loss and a violation are compared with, for a set that need not be bounded.

Everything is measured around the optimum z, with the Lagrangian L = f + μᵀg. The scale is the least that L
rises when one entry moves by its own size. It is a difference, so no constant enters it. It is a minimum, so
no huge entry or slope can raise it. And L has no slope along a constraint that binds, and nothing of one that
does not.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from cvx_sca.arrays import EPSILON, Array
from cvx_sca.convex.duality import Lagrangian
from cvx_sca.validation.models.statement import Evaluation, Statement, Values

BORROWED = 1e-2
"""An entry that is zero, or nearly so, has this share of the size of its data."""
NO_DATA = 1e-6
"""If the optimum is 0 and no datum gives it a size, it has this share of the smallest Parameter."""
STEPS = np.array([0.5, 0.005])
"""The shares of an entry's size by which L is probed. The short step sees past a steep wall nearby."""
FINE = 1e-7
"""A step of this share of an entry feels a kink, and next to no curvature."""
NEWTON = 100
"""Up to this many entries, the Hessian of L is taken from differences."""
POLYAK = 30
"""The subgradient steps that look for an optimum at a kink."""


def data_lengths(origin: Lagrangian, where: slice, v: Array | None = None) -> Array:
    """For each entry, the least size at which it is as large as a constant beside it; infinite if none is.

    `origin` is the cone program at 0. An inequality that is slack at v does not count.
    """
    a, b, dims = sparse.coo_array(origin.a[:, where]), np.abs(origin.b), origin.dims
    if v is not None:
        rows = slice(dims.zero, dims.zero + dims.nonneg)
        b[rows] *= (origin.b - origin.a @ v)[rows] <= 1e-6 * b[rows]
    with np.errstate(all="ignore"):
        lengths, ratios = np.abs(origin.gradient / origin.curvature)[where], b[a.row] / np.abs(a.data)
    lengths[~(lengths > 0)] = np.inf
    np.minimum.at(lengths, a.col[ratios > 0], ratios[ratios > 0])
    return lengths


def entry_sizes(z: Array, data: Array, values: Values) -> Array:
    """Each entry's own size. One that is next to zero borrows a size, and a huge neighbour lends no more."""
    size, known = np.abs(z), np.isfinite(data)
    lent = BORROWED * np.minimum(data, size.max() or np.inf)
    if known.any():
        lent[~known] = np.maximum(size, lent)[known].min()
    else:
        least = min(
            (np.abs(value[value != 0]).min() for value in values.values() if value.any()), default=1.0
        )
        lent[:] = BORROWED * min(size.max(), least) if size.any() else NO_DATA * least
    return np.maximum(size, lent)


class Yardstick:
    """The measures around the point z, whose entries have these `lengths`, for these `prices` μ."""

    def __init__(self, statement: Statement, values: Values, z: Array, lengths: Array, prices: Array) -> None:
        self.statement, self.values = statement, values
        self.z, self.lengths, self.prices = z, lengths, prices
        self._around = self._probe(np.diag(lengths))
        self.here = Evaluation(*(part[0] for part in self._around))
        changes = np.abs(self._around.excess[1:] - self.here.excess).reshape(2, 2, len(z), -1)
        self._changes = np.nan_to_num(changes[:, 0], posinf=0.0).max(axis=0) / STEPS[0]
        self.sizes: Array = self._changes.sum(axis=0)
        """How much each constraint changes if the entries move by their own sizes."""
        self.worth: Array = np.abs(prices) * np.minimum(self.sizes, self.here.excess_terms)
        """What each constraint's budget is worth at its price, such as μP."""

    def _probe(self, steps: Array) -> Evaluation:
        moves = (STEPS[:, None, None] * steps).reshape(-1, len(self.z))
        return self.statement.evaluate(self.values, self.z + np.vstack([0 * self.z, moves, -moves]))

    def _lagrangian(self, at: Evaluation) -> Array:
        return at.cost + at.excess[:, self.prices != 0] @ self.prices[self.prices != 0]

    def _at(self, points: Array) -> Array:
        return self._lagrangian(self.statement.evaluate(self.values, points))

    @cached_property
    def grain(self) -> float:
        """How much L changes with the last digit of z. Where the cost is 0, this is all its rounding."""
        steps = np.diag(FINE * self.z)
        values = self._at(self.z + np.vstack([0 * self.z, steps, -steps]))
        kinks = np.abs((values[1:] - values[0]).reshape(2, -1).sum(axis=0))
        return float(kinks[np.isfinite(kinks)].sum()) * EPSILON / FINE

    def nearest_optimum(self, point: Array, allowed: float) -> Array:
        """Where a descent from the point lands, if L is within `allowed` of its least there; or else z.

        If there are many optima, the way from z to an answer says nothing of what its error costs.
        """
        least = self._lagrangian(self._around)[0]
        if len(point) <= NEWTON and self._at((landed := self._newton(point))[None])[0] - least <= allowed:
            return landed
        for _ in range(POLYAK):
            if (excess := self._at(point[None])[0] - least) <= allowed:
                return point
            slope = self.statement.gradient(self.values, point) * self.lengths
            point = point - np.nan_to_num(excess / (slope @ slope)) * slope * self.lengths
        return self.z

    def _newton(self, point: Array) -> Array:
        steps, n = np.diag(STEPS[1] * self.lengths), len(point)
        values = self._at(point + np.vstack([0 * point, steps, -steps, *(steps[:, None] + steps)]))
        if not np.isfinite(values).all():
            return point
        up, down, both = np.split(values[1:] - values[0], [n, 2 * n])
        hessian = both.reshape(n, n) - up - up[:, None]
        return point - np.linalg.lstsq(hessian, (up - down) / 2, rcond=1e-9)[0] @ steps

    def _rises(self, around: Evaluation) -> Array:
        """How much L rises along each whole step, by second differences; 0 if rounding hides that."""
        priced, values = self.prices != 0, self._lagrangian(around)
        terms = around.cost_terms + around.excess_terms[:, priced] @ np.abs(self.prices[priced])
        noise = 64 * EPSILON * (terms + np.abs(self.prices) @ self.sizes)
        rises, noise = (np.where(np.isfinite(values), part, 0.0)[1:] for part in (values - values[0], noise))
        rise, noise = (part.reshape(2, 2, -1).sum(axis=0) for part in (rises, noise))
        least = np.where(rise > noise, rise / (2 * STEPS[:, None] ** 2), np.inf).min(axis=0)
        return np.where(np.isfinite(least), least, 0.0)

    def _bend(self, step: Array) -> float:
        """The cost's rise from the change of its gradient, which the size of other entries cannot hide."""
        up, down = (self.statement.gradient(self.values, self.z + way * step / 2) * step for way in (1, -1))
        bend = float((up - down).sum())
        return bend / 2 if bend > 64 * EPSILON * np.abs([up, down]).sum() else 0.0

    @cached_property
    def _bounds(self) -> Array:
        """For each entry, what its own bounds charge for a step of its size."""
        alone = ((self._changes > 0).sum(axis=0) == 1) & ~self.statement.equations
        return self._changes @ (np.abs(self.prices) * alone)

    @cached_property
    def scale(self) -> float:
        """The least cost of moving one entry by its size; 0 if no entry is seen to matter."""
        rises = self._rises(self._around)
        for k in np.flatnonzero(rises == 0) if not self.statement.linear else ():
            rises[k] = self._bend(self.lengths * (np.arange(len(rises)) == k))
        costs = rises + self._bounds
        if not costs.any() and self.statement.linear:
            costs = self.worth[~self.statement.equations]
        if not costs.any() and self.statement.linear:  # The cost is constant on the equations.
            costs = np.abs(self.statement.gradient(self.values, self.z)) * self.lengths
        return float(costs[costs > 0].min()) if costs.any() else 0.0

    def along(self, direction: Array) -> float:
        """The cost of moving this way until some entry has moved by its size.

        A stiff term that couples the entries makes each of them dear to move alone, but not this way.
        """
        if self.statement.linear or not direction.any():
            return np.inf
        shares = direction / self.lengths
        shares /= np.abs(shares).max()
        return float(self._rises(self._probe(shares * self.lengths))[0] + np.abs(shares) @ self._bounds)

    def breaches(self, at: Evaluation) -> Array:
        """Each row's excess at one point beyond its rounding, as a share of its size; at most 1."""
        excess = np.where(self.statement.equations, np.abs(at.excess), at.excess)
        excess = np.where(np.isfinite(excess), excess - 8 * EPSILON * at.excess_terms, np.inf)
        return np.where(excess > 0, np.fmin(excess / self.sizes, 1.0), 0.0)

    @cached_property
    def binding(self) -> Array:
        """Which rows hold with equality at z."""
        return self.here.excess >= -1e-6 * self.sizes
