"""A problem with two real unknowns, evaluated on a grid."""

from typing import Any

import cvxpy as cp
import numpy as np

from cvx_sca.arrays import Array
from cvx_sca.convex.product import ProductSet
from cvx_sca.errors import InputError
from cvx_sca.expressions.squares import flat
from cvx_sca.expressions.stack import Stack
from cvx_sca.modelled.accepting import as_problem
from cvx_sca.modelled.problem import ModelledProblem
from cvx_sca.networks.siso_ic import SisoIC

SAMPLES = 50
"""What is random is drawn as its mean over so many samples."""


class Plane:
    """The objective, with the sign that it was written with, and the constraints. A grid is (2, row,
    column)."""

    def __init__(self, given: Any) -> None:
        self.problem = problem = as_problem(given)
        start, self._samples = problem.start(), next(iter(problem.held_out(SAMPLES, 0)))
        if start.size != 2 or np.iscomplexobj(start):
            raise InputError(f"a path is drawn for two real unknowns, but the problem has {start.size}")
        self._sign = (
            1.0 if isinstance(getattr(given, "objective", None), cp.Maximize) else problem.report(1.0)
        )
        self.names = [f"power {list(index)}" for index in np.ndindex(start.shape)]
        if isinstance(problem, ModelledProblem):
            variables = [block.variable for block in problem.feasible_set.coordinates.blocks]
            parts = ["Re {}", "Im {}"] if variables[0].is_complex() else ["{}[0]", "{}[1]"]
            self.names = (
                [v.name() for v in variables]
                if variables[1:]
                else [p.format(variables[0].name()) for p in parts]
            )

    def _each(self, function: Any, grid: Array) -> Array:
        shape = self.problem.start().shape
        return np.array([function(x.reshape(shape)) for x in grid.reshape(2, -1).T])

    @np.errstate(all="ignore")
    def objective(self, grid: Array) -> Array:
        """NaN where it has no value."""

        def value(x: Array) -> float:
            try:
                return self._sign * self.problem.value(x, self._samples)
            except InputError:
                return np.nan

        powers = self.problem.measure == "rate"
        return np.where(
            powers & (grid.min(axis=0) < 0), np.nan, self._each(value, grid).reshape(grid.shape[1:])
        )

    @np.errstate(all="ignore")
    def constraints(self, grid: Array) -> tuple[Array, list[Array]]:
        """The largest excess of an inequality, and each equation's residual."""
        problem, points, rows = self.problem, grid.reshape(2, -1).T, [np.full(grid[0].size, -np.inf)]
        equations: list[Array] = []
        if isinstance(problem, SisoIC):
            x = points.reshape(-1, *problem.start().shape)
            rows += [*-points.T, *(x.sum(axis=-1) - problem.power).T, *(points - problem.mask.ravel()).T]
            if problem.minimum_rates is not None:
                rates = self._each(lambda p: problem.linearise(p.clip(min=0), self._samples).user_rates, grid)
                rows += list((problem.minimum_rates - rates).T)
        if isinstance(problem.feasible_set, ProductSet):
            form = problem.normal_form
            listed = [
                c for c in form.constraints if c.high.size and (c.low.variables() or c.high.variables())
            ]
            for comparison in listed:
                excess = flat(comparison.excess())
                stack = Stack([excess], problem.feasible_set.coordinates)
                values = stack.values(points[:, None], form.leaves(self._samples)).mean(axis=1).T
                (equations if comparison.equation else rows).extend(values)
        excess = np.nan_to_num(np.max(rows, axis=0), nan=1.0, neginf=-1.0).reshape(grid.shape[1:])
        return excess, [residual.reshape(grid.shape[1:]) for residual in equations]
