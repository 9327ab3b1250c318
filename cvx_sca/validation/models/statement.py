"""A user's `cp.Problem`, checked and put into one form: minimise f(z) subject to g(z) ≤ 0 and h(z) = 0.

z holds the real coordinates of all Variables. Values are computed in NumPy, from Parameters' values that are
passed in, so the user's objects are never assigned to.
"""

import keyword
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from cvx_sca.arrays import Array
from cvx_sca.convex.conic import Cones
from cvx_sca.convex.parametric import Parametric
from cvx_sca.convex.problem import ConvexProblem, Evaluation
from cvx_sca.convex.program import Program
from cvx_sca.errors import InputError
from cvx_sca.expressions.coordinates import Coordinates
from cvx_sca.expressions.internals import Node
from cvx_sca.expressions.splitting import curves
from cvx_sca.expressions.squares import root_of_squares
from cvx_sca.expressions.tape import Leaves, Tape, mapped
from cvx_sca.expressions.terms import require_finite_constants, summands, text
from cvx_sca.programs.constraints import INEQUALITY, Comparison, read_constraint
from cvx_sca.programs.residuals import ConstraintRows, restated, row_count

Values = Mapping[str, Array]
"""The Parameters' values, by name."""


class OwnValues(dict[str, Array]):
    """Values that a user chose. Their solver gets them as they were `given`, such as integers."""

    def __init__(self) -> None:
        self.given: dict[str, Any] = {}


class Unsolvable(Exception):
    """A case has no known optimum. The argument says what it is instead, such as "infeasible"."""


class Statement:
    """The problem as written, at one `size`. A maximum is negated, and constant terms are left out."""

    centre = None
    """No point of the set is known before a case is solved."""

    def __init__(self, problem: cp.Problem, size: int) -> None:
        self.size, self.variables = size, problem.variables()
        _require_convex(problem)
        self.coordinates = Coordinates(self.variables)
        self.names = _names("Variable", self.variables) if len(self.variables) > 1 else []
        """The keys of an answer; none if there is one Variable."""
        constraints = [*problem.constraints, *(c for v in self.variables for c in v.domain)]
        if {cp.MatrixFrac, cp.xexp} & set(problem.atoms()):  # These have a value outside their domain too.
            constraints += problem.objective.expr.domain
            constraints += [c for own in problem.constraints for arg in own.args for c in arg.domain]
        listed = {p.id: p for node in (problem, *constraints) for p in node.parameters()}.values()
        self.parameters = dict(zip(_names("Parameter", list(listed)), listed, strict=True))
        read = (read_constraint(f"the model's constraint {self.text(c)}", c) for c in constraints)
        self.limits = [_unsquared(limit) for limit in read if row_count(limit)]
        self.texts = [self.text(limit.constraint) for limit in self.limits]
        sign = -1 if isinstance(problem.objective, cp.Maximize) else 1
        terms = [cp.sum(sign * term) for term in summands(problem.objective.expr) if term.variables()]
        self.cost: cp.Expression = sum(terms[1:], terms[0]) if terms else cp.Constant(0.0)
        require_finite_constants("the model", self.cost)
        self.rows = ConstraintRows(
            [_changed(limit, lambda side: mapped(side, _plain)) for limit in self.limits]
        )
        self.terms = Tape([mapped(term, _plain) for term in terms or [self.cost]])
        self.slopes = Tape([mapped(self.cost, _plain)], self.coordinates.ids)
        self.z = cp.Variable(self.coordinates.size)
        self.expressions = {block.variable.id: block.expression(self.z) for block in self.coordinates.blocks}
        self.compiled = self.compile()

    def text(self, constraint: cp.Constraint) -> str:
        """The constraint in a few words, with x for a single Variable that has no name."""
        printed = re.sub(r"Promote\((\w+|[-\d.e]+), \([\d, ]*\)\)", r"\1", text(constraint))
        printed = re.sub(r"\b(\d+)\.0\b", r"\1", printed.replace("Sum(", "sum("))
        printed = re.sub(r" (- |\+ -)(0|\[\[[0. \[\]]*\]\]) >> 0", " >> 0", printed)
        printed = printed if self.names else re.sub(rf"\bvar{self.variables[0].id}\b", "x", printed)
        return printed if len(printed) <= 60 else f"{printed[:36]} ... {printed[-19:]}"

    def compile(self, around: Leaves | None = None) -> tuple[Program, Parametric]:
        """The program, which shares no leaf with the user's. Its last row keeps z in any model."""
        model = Parametric([self.cost], self, around)
        limits = [restated(_changed(limit, model.rewrite)) for limit in self.limits]
        return Program(
            self.z, model.cost, [*limits, *model.constraints, np.zeros(self.z.size) @ self.z <= 1]
        ), model


class Instance(ConvexProblem):
    """The statement for one value of its Parameters."""

    rho, tau = 1.0, 0.0

    def __init__(self, statement: Statement, values: Values) -> None:
        self.statement, self.slope, self.origin = statement, *np.zeros((2, statement.z.size))
        self.least = min((np.abs(v[v != 0]).min() for v in values.values() if v.any()), default=1.0)
        self._values = {statement.parameters[name].id: value[None] for name, value in values.items()}

    @property
    def equations(self) -> Array:
        return self.statement.rows.equations

    def _leaves(self, points: Array) -> Leaves:
        return self._values | self.statement.coordinates.leaves(points)

    def evaluate(self, points: Array) -> Evaluation:
        leaves, count = self._leaves(points), len(points)
        terms = np.array([np.broadcast_to(term.real, count) for term in self.statement.terms.values(leaves)])
        return Evaluation(
            terms.sum(axis=0), np.abs(terms).sum(axis=0), *self.statement.rows.evaluate(leaves, count)
        )

    def kept(self, z: Array) -> tuple[float, Array]:
        value, gradients = self.statement.slopes.gradient(self._leaves(z))
        return value, self.statement.coordinates.gather(gradients)

    def cones(self, with_cost: bool = True) -> Cones:
        program, model = self.statement.compiled
        values = model.values(self._values)
        if not all(np.isfinite(value).all() for value in values.values()):
            raise Unsolvable("undefined")
        cones = program.load(values, 1.0)
        return cones.zoomed(float(np.median(cones.guess())))

    def balanced(self, z: Array) -> Cones | None:
        needed = self.statement.compiled[1].needs_balance
        return self.statement.compile(self._leaves(z))[0].load({}, 1.0) if needed else None


def _require_convex(problem: cp.Problem) -> None:
    if not problem.variables():
        raise InputError("the model has no Variable, so there is nothing to solve for")
    if problem.is_mixed_integer() or any(type(c).__name__ == "FiniteSet" for c in problem.constraints):
        raise InputError("the model has a boolean or integer Variable, so it is not convex; relax it")
    if derived := [p.name() for p in problem.parameters() if isinstance(p, cp.CallbackParam)]:
        raise InputError(f"{derived[0]} is a CallbackParam; write it as an expression of ordinary Parameters")
    parts = [("objective", problem.objective), *(("constraint", c) for c in problem.constraints)]
    for role, part in parts:
        if not part.is_dcp():
            culprit = _culprit(part)
            unsigned = [p.name() for p in culprit.parameters() if not (p.is_nonneg() or p.is_nonpos())]
            hint = f", or declare the sign of {' or '.join(unsigned)}, as in cp.Parameter(nonneg=True)"
            raise InputError(
                f"the model's {role} {text(part)} is not convex by CVXPY's rules (DCP), because of "
                f"{text(culprit)}. Write it with atoms of known curvature{hint if unsigned else ''}"
            )


def _culprit(part: Node) -> Node:
    """The innermost part that breaks the rules, or the term of an objective that curves the wrong way."""
    sign = -1 if isinstance(part, cp.Maximize) else 1
    while unknown := [arg for arg in part.args if not arg.is_dcp()]:
        part = unknown[0]
    terms = summands(part.expr if isinstance(part, cp.Minimize | cp.Maximize) else part)
    return next((term for term in terms if len(terms) > 1 and not curves(term, sign)), terms[0])


def _names(role: str, leaves: list[cp.Variable] | list[cp.Parameter]) -> list[str]:
    """Values travel by name, so each leaf needs one of its own."""
    names = [leaf.name() for leaf in leaves]
    for leaf, name in zip(leaves, names, strict=True):
        if name in (f"var{leaf.id}", f"param{leaf.id}"):
            shape = f"{leaf.shape}, " if leaf.shape else ""
            raise InputError(
                f"the model's {role} of shape {leaf.shape} has no name, and values are passed by name. "
                f'Write cp.{role}({shape}name="a")'
            )
        if names.count(name) > 1:
            raise InputError(f"the model has two {role}s named {name!r}; rename one")
        if role == "Parameter" and (not name.isidentifier() or keyword.iskeyword(name)):
            raise InputError(f"the Parameter {name!r} cannot be an argument of a Python function; rename it")
    return names


def _changed(limit: Comparison, change: Callable[[cp.Expression], cp.Expression]) -> Comparison:
    return replace(limit, low=change(limit.low), high=change(limit.high))


def _unsquared(limit: Comparison) -> Comparison:
    """‖e‖² ≤ c as ‖e‖ ≤ √c, whose cone is free of units and has a multiplier even for c = 0."""
    low, high = limit.low, limit.high
    plain = not low.parameters() or (isinstance(low, cp.quad_over_lin) and not low.args[1].parameters())
    root = root_of_squares(low) if limit.form == INEQUALITY and plain and low.variables() else None
    fixed = high.is_nonneg() and not high.variables()
    return replace(limit, low=root, high=cp.sqrt(high)) if root is not None and fixed else limit


def _plain(node: Node) -> Node:
    """Huber's function spelt out, since its threshold may be a Parameter that is none of its arguments."""
    if not isinstance(node, cp.huber):
        return node
    size = cp.abs(node.args[0])
    inner = cp.minimum(size, node.M)
    return cp.multiply(inner, 2 * size - inner)
