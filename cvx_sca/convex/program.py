"""A model that CVXPY compiles once, and that is then solved for many values of its Parameters."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from threading import RLock

import cvxpy as cp
import numpy as np

from cvx_sca.arrays import Array
from cvx_sca.convex.conic import Attempt, Cones, Layout
from cvx_sca.errors import InputError
from cvx_sca.expressions.internals import Node, assign, cone_tensors
from cvx_sca.expressions.squares import flat
from cvx_sca.expressions.tape import mapped, with_constants
from cvx_sca.oracle.models import quiet_solve
from cvx_sca.programs.constraints import read_constraint
from cvx_sca.programs.residuals import restated, row_count

LOCK = RLock()  # CVXPY keeps a model's data in shared Parameters


class Program:
    """minimise weight·cost(z) + linear@z + curvature·‖z‖² subject to constraints, for a real vector z.

    The rows g(z) ≤ 0 are compiled as g(z) ≤ u, with a Parameter u = 0. By weak duality the optimum falls by
    at most yᵀ(∂b/∂u)u as u grows, so the cones' multipliers y give those of the rows: μ = (∂b/∂u)ᵀy.
    """

    def __init__(self, z: cp.Variable, cost: cp.Expression, constraints: list[cp.Constraint]) -> None:
        cost, *constraints = (mapped(part, _in_real_numbers) for part in (cost, *constraints))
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
        """A program that is not DPP gets its Parameters' values as constants."""
        constants = {} if self.dpp else {parameter.id: value for parameter, value in values.items()}
        objective, *constraints = (
            with_constants(part, constants)
            for part in (self.problem.objective.expr, *self.problem.constraints)
        )
        rows = [read_constraint("a constraint", constraint) for constraint in constraints]
        ends = np.cumsum([0, *map(row_count, rows)])
        u = cp.Parameter(ends[-1])
        relaxed = [restated(row, u[a:b]) for row, a, b in zip(rows, ends, ends[1:], strict=False) if a < b]
        with LOCK:
            assign({**values, u: np.zeros(u.size)})
            try:
                return Layout(cone_tensors(cp.Problem(cp.Minimize(objective), relaxed)), self.z, u)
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


def _in_real_numbers(node: Node) -> Node:
    """The atoms that CVXPY gets wrong or cannot compile for a complex argument.

    ‖e‖² is ‖(Re e, Im e)‖². The real matrix [Re X, −Im X; Im X, Re X] has each eigenvalue of X twice.
    """
    if not node.args or not node.args[0].is_complex():
        return node
    if isinstance(node, cp.quad_over_lin) and node.axis is None:
        return node.copy([cp.hstack([flat(part(node.args[0])) for part in (cp.real, cp.imag)]), node.args[1]])
    if isinstance(node, cp.tr_inv | cp.von_neumann_entr):
        real, imaginary = cp.real(node.args[0]), cp.imag(node.args[0])
        return node.copy([cp.bmat([[real, -imaginary], [imaginary, real]])]) / 2
    return node
