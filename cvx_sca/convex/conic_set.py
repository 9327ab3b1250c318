"""A convex set that has no closed forms. Conic solvers find its extent, or that it is empty."""

from contextlib import suppress

import numpy as np

from cvx_sca.arrays import Array
from cvx_sca.convex.conic import SOLVED
from cvx_sca.convex.extent import POINT, Extent, directions
from cvx_sca.convex.program import Program
from cvx_sca.programs.residuals import Residuals
from cvx_sca.subproblems.sets import FEASIBILITY_TOLERANCE

AGREEMENT = 0.05
"""Where no solver vouches for its answer, answers within this fraction of each other mark a corner."""
FAR = 1e3
"""To a solver, a bound that is this many units away is no bound."""

Probes = dict[tuple[object, ...], tuple[Array, float]]
"""The answers to scaled programs, each with its unit. Users whose sets differ only in size share them."""


class Unmeasured(Exception):
    """The solvers found no extent. The argument is "empty", "unbounded" or "inexact"."""


class ConicSet:
    """The feasible set of a `program` without a cost, whose constraints NumPy evaluates as `residuals`."""

    def __init__(self, program: Program, residuals: Residuals, shared: Probes) -> None:
        self.program, self.residuals, self._shared = program, residuals, shared
        self._directions = directions(program.z.size)

    def extent(self) -> Extent:
        """The extent of a set that has an interior, relative to its equations; or else of a thin one."""
        typical, furthest = self.distances()
        try:
            found = self._with_interior(typical, furthest)
            if found.violations(found.centre).max() <= FEASIBILITY_TOLERANCE or found.radius < found.unit:
                return found
        except Unmeasured as failure:
            if failure.args == ("empty",):
                raise
        with suppress(Unmeasured):
            return self.measured(typical, bounded=True, thin=True)
        return self.measured(typical, bounded=False, thin=True)

    def _with_interior(self, typical: float, furthest: float) -> Extent:
        """An unbounded convex set holds a ray, along which almost every linear function is unbounded."""
        for unit in (typical, furthest) if furthest >= FAR * typical else (typical,):
            try:
                return self.measured(unit, bounded=True)
            except Unmeasured as error:
                failure = error
        unit = 10 * FAR * max(typical, furthest)
        if failure.args != ("unbounded",) and np.abs(self._corners(unit, False, False)).max() < unit / 100:
            raise failure
        return self.measured(typical, bounded=False)

    def distances(self) -> tuple[float, float]:
        """The median distance from the origin at which a row becomes active, and the greatest."""
        cones = self.program.load({}, 1.0)
        own, every = (abs(a).max(axis=1).toarray().ravel() for a in (cones.a[:, cones.layout.where], cones.a))
        near, far = (np.abs(cones.b[s * cones.b != 0] / s[s * cones.b != 0]) for s in (own, every))
        return float(np.exp(np.median(np.log(near)))) if len(near) else 1.0, float(far.max(initial=0.0))

    def measured(self, unit: float, bounded: bool, thin: bool = False) -> Extent:
        """The extent, with the unit corrected until it is within a factor of 10 from the largest entry."""
        for _ in range(4):
            corners = self._corners(unit, bounded, thin)
            largest = float(np.abs(corners).max())
            if (
                not bounded
                or largest <= (np.sqrt(SOLVED) * 10 if thin else POINT) * unit
                or 0.1 < largest / unit < 10
            ):
                break
            unit = largest
        inside = middle = corners.mean(axis=0)
        if bounded and not thin:
            inside = self._probe(0 * middle, unit, bounded, thin)
        elif not thin:  # An interior-point solver finds a point inside, but perhaps far out.
            attempts = self.program.load({}, unit).attempts(0.0, 0 * middle, 0.0, rough=True)
            step = next((z for z, status, *_ in attempts if status == "solved"), middle) - middle
            inside = middle + step * unit / max(np.abs(step).max(), unit)
        found = Extent(self.residuals, corners, inside, unit, bounded, thin)
        if not found.excess(found.centre).max() <= (SOLVED if thin else FEASIBILITY_TOLERANCE):
            raise Unmeasured("inexact")
        return found

    def _corners(self, unit: float, bounded: bool, thin: bool) -> Array:
        return np.array([self._probe(-g, unit, bounded, thin) for g in self._directions])

    def _probe(self, linear: Array, unit: float, bounded: bool, thin: bool) -> Array:
        """A minimiser of linear@z; without bounds, the feasible point nearest to −unit·linear."""
        cones = self.program.load({}, unit)
        numbers = (cones.a.data.round(12), cones.a.indices, cones.a.indptr, cones.b.round(12), linear)
        key = (
            bounded,
            thin,
            str(cones.layout.dims),
            cones.layout.where.start,
            *(a.tobytes() for a in numbers),
        )
        if key not in self._shared:
            self._shared[key] = self._solved(linear, unit, bounded, thin), unit
        z, known = self._shared[key]
        return z * (unit / known)

    def _solved(self, linear: Array, unit: float, bounded: bool, thin: bool) -> Array:
        """A thin set may have no multipliers, so there the answer is the one that violates least."""
        answers = []
        for z, status, *_ in self.program.load({}, unit).attempts(
            0.0, linear, 0.0 if bounded else 0.5 / unit, True
        ):
            if status == "solved" and not thin:
                return z
            if status in ("empty", "unbounded"):
                raise Unmeasured(status)
            answers += [z] * bool(np.isfinite(z).all())
        if thin and answers:
            return min(answers, key=lambda z: np.concatenate(self.residuals.at(z)).max())
        if len(answers) > 1 and np.ptp(answers, axis=0).max() < AGREEMENT * np.abs(answers).max():
            return np.median(answers, axis=0)
        raise Unmeasured("inexact")
