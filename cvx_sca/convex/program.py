"""A model that CVXPY compiles once, and that is then solved for many values of its Parameters."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from threading import RLock

import cvxpy as cp
import numpy as np

from cvx_sca.arrays import Array
from cvx_sca.convex.conic import Attempt, Cones, Layout
from cvx_sca.errors import InputError
from cvx_sca.expressions.internals import assign, cone_tensors
from cvx_sca.expressions.squares import real_squares
from cvx_sca.expressions.tape import mapped
from cvx_sca.oracle.models import quiet_solve

LOCK = RLock()  # CVXPY keeps a model's data in shared Parameters


class Program:
    """minimise weight·cost(z) + linear@z + curvature·‖z‖² subject to constraints, for a real vector z."""

    def __init__(self, z: cp.Variable, cost: cp.Expression, constraints: list[cp.Constraint]) -> None:
        cost, *constraints = (mapped(part, real_squares) for part in (cost, *constraints))
        self.z, self.problem = z, cp.Problem(cp.Minimize(cost), constraints)
        self.dpp: bool = self.problem.is_dpp(quad_form_dpp="qp")  # the rules that CVXPY applies for SCS
        self._layout: Layout | None = None
        self._fixed: dict[float, Cones] = {}

    @classmethod
    def of_set(cls, z: cp.Variable, constraints: list[cp.Constraint]) -> "Program":
        """The program with no cost. The solvers need a row, so the whole space gets 0 ≤ 1."""
        nothing = cp.Constant(np.zeros(z.size)) @ z
        return cls(z, nothing, constraints or [nothing <= 1])

    def around(self, z: Array, units: Array) -> Cones:
        """The cone program of a model without Parameters, for a step from z of about `units`."""
        layout = self._layout = self._layout or self._compile({})
        anchor = np.zeros(layout.shape[1])
        anchor[layout.where] = z
        return Cones(layout, layout.vector({}), units, anchor)

    def load(self, values: Mapping[cp.Parameter, Array], unit: float) -> Cones:
        """The cone program for these values of the Parameters, where z has entries up to about `unit`."""
        if unit in self._fixed:
            return self._fixed[unit]
        layout = self._layout = (self.dpp and self._layout) or self._compile(values)
        cones = Cones(layout, layout.vector(values), unit)
        if not values:
            self._fixed[unit] = cones
        return cones

    def _compile(self, values: Mapping[cp.Parameter, Array]) -> Layout:
        with LOCK:
            assign(values)
            try:
                return Layout(cone_tensors(self.problem, self.dpp), self.z)
            except (cp.SolverError, cp.DCPError, NotImplementedError) as error:
                raise InputError(f"CVXPY cannot turn the model into a cone program: {error}") from error

    @cached_property
    def whole(self) -> cp.Problem:
        """The program with weight 1 as one CVXPY problem, whose other terms are Parameters."""
        linear, curvature = cp.Parameter(self.z.size, "_linear"), cp.Parameter(name="_curvature", nonneg=True)
        cost = self.problem.objective.expr + linear @ self.z + curvature * cp.sum_squares(self.z)
        return cp.Problem(cp.Minimize(cost), self.problem.constraints)

    def through_cvxpy(
        self,
        values: Mapping[cp.Parameter, Array],
        linear: Array,
        curvature: float,
        options: Mapping[str, object],
    ) -> Iterator[Attempt]:
        """The answer of any CVXPY solver to `whole`, if it gives one."""
        with LOCK:
            named = self.whole.param_dict
            assign({**values, named["_linear"]: linear, named["_curvature"]: np.asarray(curvature)})
            if not quiet_solve(self.whole, ignore_dpp=not self.dpp, **options):
                return
            status = "solved" if self.whole.status == cp.OPTIMAL else "inexact"
            attempt = Attempt(np.array(self.z.value), status)
        yield attempt
