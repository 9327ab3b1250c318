"""Runs of a user's update on a problem: their starts, what is measured at each iterate, and how they end."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import numpy as np

from cvx_sca.algorithm.solve import solve
from cvx_sca.arrays import Array
from cvx_sca.convex.product import ProductSet
from cvx_sca.errors import InputError, silenced
from cvx_sca.nonlinear.interior_point import RESTORATIONS, restored
from cvx_sca.nonlinear.model import positive, row_maxima
from cvx_sca.optimality.kkt import inside, violations
from cvx_sca.optimality.stationarity import judged
from cvx_sca.problems.base import Problem
from cvx_sca.validation.isolation import Reply

GROUPS, DRAWS = 10, 200
"""A random objective is estimated on this many groups of so many draws, the same at every iterate."""
WINDOW = 10
"""The last steps that tell whether a run has come to rest."""


class Iterate(NamedTuple):
    """A point, the objective (to be maximised) on each group of samples, and the worst relative violation."""

    x: Array
    values: Array
    violation: float

    @property
    def value(self) -> float:
        """The objective; NaN outside its domain."""
        return float(self.values.mean())

    def drop(self, later: "Iterate") -> float:
        """By how much a later iterate is worse, less five standard errors."""
        drops = self.values - later.values
        return float(drops.mean() - 5 * drops.std() / np.sqrt(GROUPS - 1))


class Meter:
    """Measures the points of a problem."""

    def __init__(self, problem: Problem, seed: int) -> None:
        self.problem, self.seed, self.exact = problem, seed, problem.source.table is not None
        self._groups = [list(problem.held_out(DRAWS, seed + k)) for k in range(1 if self.exact else GROUPS)]

    @np.errstate(all="ignore")
    def at(self, x: Array) -> Iterate:
        """A point just outside the users' sets is valued at its projection, where logarithms are defined."""
        problem, space = self.problem, self.problem.feasible_set
        violation = float(space.violation(x).max())
        try:
            near = space.project(x) if violation > 0 else x
            values = np.array([problem.mean_value(near, group) for group in self._groups])
            if problem.restricted:
                model, z = self._model(near)
                violation = violations(model, inside(model, z)).max(initial=violation)
        except InputError:
            return Iterate(x, np.full(len(self._groups), np.nan), np.inf)
        return Iterate(x, values, violation)

    def _model(self, x: Array) -> tuple[Any, Array]:
        """The normal form on the first group of samples, and the point's coordinates."""
        space = cast(ProductSet, self.problem.feasible_set)
        return self.problem.normal_form.on(self._groups[0][0]), space.inward(x)

    def refined(self, x: Array) -> Iterate:
        """The point at which the package's own local method ends, from x."""
        with silenced():
            found = solve(self.problem, x0=self.problem.export(x), iterations=0, refine=True, seed=self.seed)
        return self.at(self.problem.read("x", found.x))

    def stationary(self, point: Iterate) -> bool:
        """Whether the point is certified to be."""
        return bool(
            judged(self.problem, self.problem.export(point.x), seed=self.seed, climb=False).stationary
        )

    def restored(self, x: Array, tol: float) -> Iterate:
        """A feasible point near x, if one is found by minimising the violation."""
        space = cast(ProductSet, self.problem.feasible_set)
        for _ in range(RESTORATIONS):
            if (point := self.at(x)).violation <= tol / 1000 or not 0 < point.violation < np.inf:
                break
            model, z = self._model(x)
            if not (here := inside(model, z)).finite:
                break
            units = positive(model.cones.over_each(row_maxima(here.slopes[1], model.extents(here.v))))
            x = space.settle(space.outward(restored(model, here, units)[: len(z)]))
        return point


@dataclass
class Run:
    """The iterates from one start, and the reply that ended them if there was a faulty one."""

    iterates: list[Iterate]
    fault: Reply | None = None

    def step(self, meter: Meter, call: Callable[[object], Reply]) -> None:
        """Add an iterate, or a fault."""
        reply = call(meter.problem.export(self.iterates[-1].x.copy()))
        try:
            if reply.fault:
                self.fault = reply
            else:
                self.iterates.append(meter.at(meter.problem.read("x", reply.answer)))
        except (InputError, TypeError) as error:
            self.fault = Reply(
                None, "nan" if " contains " in str(error) else "shape", f"gave no point: {error}"
            )

    def at_rest(self, negligible: float) -> bool:
        """Whether the run is back at a recent point; or else gains nothing, and no entry moves steadily.

        An entry that moves steadily may be a power that grows from 1e-30, or lie along a flat valley.
        """
        if len(recent := self.iterates[-WINDOW - 1 :]) <= WINDOW:
            return False
        points = np.array([point.x.ravel() for point in recent])
        steps = np.diff(points, axis=0)
        if np.abs(points[:-1] - points[-1]).max(axis=1).min() <= 1e-9 * np.abs(steps[-1]).max():
            return True
        steady = ((steps * steps[0].conj()).real > 0.9 * np.abs(steps[0]) ** 2).all(axis=0)
        return np.ptp([point.value for point in recent]) <= negligible and not steady.any()

    def outlook(self) -> float:
        """What the run would still gain, if its gains kept shrinking as over its last two quarters."""
        best, quarter = (
            np.maximum.accumulate([point.value for point in self.iterates]),
            len(self.iterates) // 4,
        )
        before, last = np.diff(best[[-1 - 2 * quarter, -1 - quarter, -1]])
        return float(last**2 / (before - last)) if before > last else np.inf if last else 0.0
