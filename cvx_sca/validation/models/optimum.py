"""The optimum of one case. Solvers propose a point and multipliers, and NumPy checks what they prove.

Nothing is assumed of how far away a better point may lie. So along a variable in which the cone program has
no curvature, the multipliers must cancel the slope to rounding, or they prove nothing.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from cvx_sca.arrays import EPSILON, Array
from cvx_sca.convex.conic import Attempt
from cvx_sca.convex.duality import Lagrangian, cone_of_rows, into_dual_cone
from cvx_sca.validation.models.compiled import Compiled, Undefined
from cvx_sca.validation.models.statement import Values
from cvx_sca.validation.models.yardstick import Yardstick, data_lengths, entry_sizes

FEASIBLE = 1e-9
"""A solver's point counts as feasible up to this violation. What it may gain by that is allowed for."""
NOISE = 1e-7
"""An entry below this share of the largest, or of its data, is tried as an exact zero."""
USEFUL = 1e-8
ZOOMS = (1.0, 1e-3, 1.0)
"""The retries measure the variables from the best answer, in these multiples of their sizes."""
UNSOLVED = "beyond the solvers"
REFUSALS = {"empty": "infeasible", "unbounded": "unbounded"}


class Unsolvable(Exception):
    """A case has no known optimum. The argument says what it is instead, such as "infeasible"."""


@dataclass(frozen=True, eq=False)
class Optimum:
    """A feasible point, `measures.z`, with what is known of it."""

    measures: Yardstick
    gap: float
    """No feasible point costs this much less. It is infinite if no multipliers passed the check."""
    rounding: float
    gain: float
    """What the point may have gained by its slight violation."""

    @property
    def rank(self) -> tuple[bool, float, float]:
        """Lower is better. A point whose noise passes for the size of an entry has too small a scale."""
        error = self.gap + self.rounding
        return not error < USEFUL * self.measures.scale, error, float(self.measures.here.cost) + self.gain

    def settles(self, share: float) -> bool:
        """Whether the gap is below this share of the scale, or no more than rounding."""
        return self.gap <= max(share * self.measures.scale, 10 * self.rounding)


class Search:
    """Ever better optima of one case: `best` is the best so far, and `improve` looks further."""

    def __init__(self, compiled: Compiled, values: Values) -> None:
        self.compiled, self.statement, self.values = compiled, compiled.statement, values
        self._nothing = np.zeros(self.statement.coordinates.size)
        self._load(None)
        self._found: Optimum | None = None
        self._vouched = False
        self._attempts = self._proposals()
        self.improve(lambda best: True)
        if self._found is not None and not self._vouched:
            self.improve(lambda best: self._vouched or best.gap < np.inf)
        if self._found is None or not (self._vouched or self._found.gap < np.inf):
            raise Unsolvable(UNSOLVED)

    @property
    def best(self) -> Optimum:
        """The best optimum so far."""
        assert self._found is not None
        return self._found

    @np.errstate(all="ignore")
    def improve(self, enough: Callable[[Optimum], bool]) -> Optimum | None:
        """Go on until the best optimum is `enough`, or nothing is left to try."""
        while (self._found is None or not enough(self._found)) and (attempt := next(self._attempts, None)):
            self._vouched |= attempt.status == "solved"
            if attempt.v is not None and attempt.y is not None:
                self._consider(attempt.v, attempt.y)
        return self._found

    def _load(self, around: Array | None) -> None:
        try:
            self._cones, self._pricing = self.compiled.load(self.values, around)
        except Undefined:
            raise Unsolvable("undefined") from None
        self._where, self._origin = (
            self._cones.layout.where,
            self._lagrangian(np.zeros(self._cones.layout.shape[1])),
        )
        self._anchor: Array | None = None
        """The best value of all the variables of this cone program."""

    def _solve(
        self, unit: float | Array, anchor: Array | None = None, rough: bool = False
    ) -> Iterator[Attempt]:
        """Clarabel's answer and SCS's two polishes, for a solution within about `unit` of the anchor."""
        for attempt in islice(self._cones.zoomed(unit, anchor).attempts(1.0, self._nothing, 0.0, rough), 3):
            self._anchor = attempt.v if self._anchor is None else self._anchor
            yield attempt

    def _proposals(self) -> Iterator[Attempt]:
        """Answers at the data's size; then with the cones balanced for the best answer; then closer to it."""
        data = data_lengths(self._origin, self._where)
        typical = float(np.median(data[np.isfinite(data)])) if np.isfinite(data).any() else 1.0
        refusals = []
        for unit in (typical, 1e4 * typical, 1e-4 * typical):
            attempts = self._solve(unit, rough=True)
            if (first := next(attempts)).status in REFUSALS:
                refusals.append(REFUSALS[first.status])
                continue
            yield from attempts
            yield first
            if self._found is not None:
                break
        if self._found is None and len(refusals) > 1:
            raise Unsolvable(refusals[0])
        for zoom in ZOOMS:
            if self._anchor is None:
                return
            z, sizes = self._anchor[self._where], self._sizes(self._anchor)
            even = np.maximum(sizes, 1e-2 * sizes.max())
            if zoom == 1 and self.compiled.uneven:
                self._load(z)
            yield from self._solve(zoom * even, self._anchor if zoom < 1 else None)
            yield from self._solve(zoom * sizes, self._anchor)

    def _lagrangian(self, v: Array) -> Lagrangian:
        return replace(
            self._cones.lagrangian(v, 1.0, self._nothing[None], 0.0), reach=np.full(len(v), np.inf)
        )

    def _sizes(self, v: Array) -> Array:
        z = v[self._where]
        return entry_sizes(z, data_lengths(self._origin, self._where, v if z.any() else None), self.values)

    def _consider(self, v: Array, y: Array) -> None:
        """Try the point with its noise set to zero, which is exact at a kink; and as it is."""
        data = data_lengths(self._origin, self._where, v)
        size = max(np.abs(v[self._where]).max(), data.min() if np.isfinite(data).any() else 0.0)
        tidy = np.where(np.abs(v) < NOISE * size, 0.0, v)
        points = [tidy, v] if (tidy != v).any() else [v]
        points = points if np.isfinite(data).any() else [0 * v, *points]
        for point in points:
            found = self._checked(point, y)
            if found is not None and (self._found is None or found.rank < self._found.rank):
                self._found, self._anchor = found, point
                if found.gap + found.rounding < USEFUL * found.measures.scale / 100:
                    break

    def _checked(self, v: Array, y: Array) -> Optimum | None:
        """What the multipliers prove of v; None if v is not feasible."""
        lagrangian, z = self._lagrangian(v), v[self._where]
        multipliers, (gap, rounding) = _best_multipliers(lagrangian, y)
        measures = Yardstick(self.statement, self.values, z, self._sizes(v), self._pricing @ multipliers)
        here = measures.here
        if not np.isfinite(here.cost) or measures.breaches(here).max(initial=0.0) > FEASIBLE:
            return None
        # The auxiliary variables need not be feasible, so the cones' cost is compared with the true one.
        cost, terms = self._cones.cost(v)
        rounding += 2 * EPSILON * (terms + float(here.cost_terms)) + measures.grain
        # Multipliers of 0 may prove the least gap and yet be far off, so the solver's own count as well.
        charges = np.array([measures.prices, self._pricing @ y]) * here.excess
        gain = 2 * float(charges.max(axis=0, initial=0.0).sum())
        gain += 2 * max(cost - float(here.cost), 0.0)  # Just outside its domain, an atom can take any value.
        return Optimum(measures, gap + abs(cost - float(here.cost)), rounding, gain)


def _best_multipliers(lagrangian: Lagrangian, y: Array) -> tuple[Array, tuple[float, float]]:
    """Of the solver's multipliers, their repairs and none at all, those that prove the least gap."""
    y, cone = into_dual_cone(y, lagrangian.dims), cone_of_rows(lagrangian.dims)
    pulls = np.abs(y) * abs(lagrangian.a).sum(axis=1)
    tidy = np.where(np.bincount(cone, pulls)[cone] < 1e-9 * pulls.max(), 0.0, y)
    options = [into_dual_cone(lagrangian.repaired(tidy), lagrangian.dims), 0 * y]
    gaps = [lagrangian.gap(option) for option in options]
    if not any(gap <= 10 * rounding for gap, rounding in gaps):
        options += [y, into_dual_cone(lagrangian.repaired(y), lagrangian.dims)]
        gaps += [lagrangian.gap(option) for option in options[2:]]
    totals = np.nan_to_num([sum(gap) for gap in gaps], nan=np.inf, posinf=np.inf)
    best = int(np.argmin(totals))
    return (options[best], gaps[best]) if totals[best] < np.inf else (y, (np.inf, gaps[-2][1]))
