"""A user's `cp.Problem`, checked and put into one form: minimise f(z) subject to g(z) ≤ 0 and h(z) = 0.

z holds the real coordinates of all Variables. Values are computed in NumPy, from Parameters' values that are
passed in, so the user's objects are never assigned to.
"""

import keyword
import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.constraints import PSD, SOC, Equality, ExpCone, Inequality, NonNeg, PowCone3D, Zero

from cvx_sca.arrays import Array, hermitian_part
from cvx_sca.errors import InputError
from cvx_sca.expressions.coordinates import Coordinates
from cvx_sca.expressions.internals import Node
from cvx_sca.expressions.rules import dense
from cvx_sca.expressions.squares import flat, rooted
from cvx_sca.expressions.tape import Tape, mapped
from cvx_sca.expressions.terms import require_finite_constants, summands, text

Values = Mapping[str, Array]
"""The Parameters' values, by name."""

INEQUALITY, EQUATION, SEMIDEFINITE = "inequality", "equation", "semidefinite"


class Limit(NamedTuple):
    """low ≤ high or low = high, entry by entry; or high ⪰ 0, which is the one inequality −λmin(high) ≤ 0."""

    text: str
    form: str
    low: cp.Expression
    high: cp.Expression

    @property
    def size(self) -> int:
        """The number of its rows."""
        return 1 if self.form == SEMIDEFINITE else (self.low - self.high).size


class Evaluation(NamedTuple):
    """The model at several points, along the first axis."""

    cost: Array
    cost_terms: Array
    """The sum of the magnitudes of the cost's terms, to which its rounding is proportional."""
    excess: Array
    """g and h, with a column for each row of each limit."""
    excess_terms: Array


class Statement:
    """The problem as written. A maximum is negated, and terms without a Variable are left out."""

    def __init__(self, problem: cp.Problem) -> None:
        self.variables: list[cp.Variable] = problem.variables()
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
        self.limits = [limit for c in constraints for limit in _limits(self._text(c), c) if limit.size]
        sign, terms = (
            -1 if isinstance(problem.objective, cp.Maximize) else 1,
            summands(problem.objective.expr),
        )
        terms = [cp.sum(sign * term) for term in terms if term.variables()] or [cp.Constant(0.0)]
        self.cost: cp.Expression = sum(terms[1:], terms[0])
        sides = [side for limit in self.limits for side in (limit.low, limit.high)]
        for part in (self.cost, *sides):
            require_finite_constants("the model", part)
        self.linear = all(part.is_affine() for part in (self.cost, *sides))
        sizes = [limit.size for limit in self.limits]
        self.owners = np.repeat(np.arange(len(sizes)), sizes)
        """The limit that each row belongs to."""
        self.equations = np.array([self.limits[k].form == EQUATION for k in self.owners], bool)
        self._terms = len(terms)
        self._tape = Tape([mapped(part, _plain) for part in (*terms, *sides)])
        self._slopes = Tape([mapped(self.cost, _plain)], self.coordinates.ids)

    def _text(self, constraint: cp.Constraint) -> str:
        """The constraint in a few words, with x for a single Variable that has no name."""
        printed = re.sub(r"Promote\((\w+|[-\d.e]+), \([\d, ]*\)\)", r"\1", text(constraint))
        printed = re.sub(r"\b(\d+)\.0\b", r"\1", printed.replace("Sum(", "sum("))
        printed = re.sub(r" (- |\+ -)(0|\[\[[0. \[\]]*\]\]) >> 0", " >> 0", printed)
        printed = printed if self.names else re.sub(rf"\bvar{self.variables[0].id}\b", "x", printed)
        return printed if len(printed) <= 60 else f"{printed[:36]} ... {printed[-19:]}"

    def leaves(self, values: Values) -> dict[int, Array]:
        """The values as a `Tape` takes them."""
        return {self.parameters[name].id: value[None] for name, value in values.items()}

    def evaluate(self, values: Values, points: Array) -> Evaluation:
        """The model at each row of `points`. Outside an atom's domain a number is not finite."""
        count, found = len(points), self._tape.values(self.leaves(values) | self.coordinates.leaves(points))
        terms = np.array([np.broadcast_to(term.real, count) for term in found[: self._terms]])
        excess, sizes, sides = [np.zeros((count, 0))], [np.zeros((count, 0))], iter(found[self._terms :])
        for limit, low, high in zip(self.limits, sides, sides, strict=True):
            if limit.form == SEMIDEFINITE:
                spectrum = np.linalg.eigvalsh(hermitian_part(np.nan_to_num(high))).reshape(len(high), -1)
                low, high, size = np.zeros(1), spectrum.min(axis=1), np.abs(spectrum).sum(axis=1)
            else:
                low, high = (np.moveaxis(side.real, 0, -1) for side in (low, high))
                low, high = (np.moveaxis(side, -1, 0) for side in np.broadcast_arrays(low, high))
                size = np.abs(low) + np.abs(high)
            for parts, part in ((excess, low - high), (sizes, size)):
                parts.append(np.broadcast_to(part.reshape(len(part), -1), (count, part[0].size)))
        return Evaluation(terms.sum(axis=0), np.abs(terms).sum(axis=0), np.hstack(excess), np.hstack(sizes))

    def gradient(self, values: Values, z: Array) -> Array:
        """A subgradient of the cost; zero outside its domain."""
        leaves = self.leaves(values) | self.coordinates.leaves(z)
        return self.coordinates.gather(self._slopes.gradient(leaves)[1])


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
            unsigned = [p.name() for p in part.parameters() if not (p.is_nonneg() or p.is_nonpos())]
            hint = f", or declare the sign of {' or '.join(unsigned)}, as in cp.Parameter(nonneg=True)"
            raise InputError(
                f"the model's {role} {text(part)} is not convex by CVXPY's rules (DCP). Write it with atoms "
                f"of known curvature{hint if unsigned else ''}"
            )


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


def _limits(words: str, constraint: cp.Constraint) -> Iterator[Limit]:
    """A constraint as real comparisons."""
    args, zero = constraint.args, cp.Constant(0.0)
    if isinstance(constraint, Inequality | NonNeg):
        low, high = args if len(args) == 2 else (zero, args[0])
        yield Limit(words, INEQUALITY, *_unsquared(*_finite(low, high)))
    elif isinstance(constraint, Equality | Zero):
        sides = args if len(args) == 2 else (args[0], zero)
        yield Limit(words, EQUATION, *(cp.real(side) if side.is_complex() else side for side in sides))
        if any(side.is_complex() for side in sides):
            yield Limit(words, EQUATION, *(cp.imag(side) if side.is_complex() else zero for side in sides))
    elif isinstance(constraint, PSD):
        yield Limit(words, SEMIDEFINITE, zero, args[0])
    elif isinstance(constraint, SOC):
        norms = cp.norm(args[1], 2, axis=constraint.axis) if args[1].ndim == 2 else cp.norm(args[1])
        yield Limit(words, INEQUALITY, norms, args[0])
    elif isinstance(constraint, ExpCone):
        yield Limit(words, INEQUALITY, cp.rel_entr(args[1], args[2]), -args[0])
    elif isinstance(constraint, PowCone3D) and not constraint.alpha.parameters():
        x, y, z = map(flat, args)
        for k, alpha in enumerate(np.ravel(constraint.alpha.value)):
            yield Limit(
                words, INEQUALITY, cp.abs(z[k]), cp.geo_mean(cp.hstack([x[k], y[k]]), [alpha, 1 - alpha])
            )
    else:
        raise InputError(
            f"CVXPY's {type(constraint).__name__} is not supported; write it with ordinary atoms"
        )


def _finite(low: cp.Expression, high: cp.Expression) -> tuple[cp.Expression, cp.Expression]:
    """An inequality in which the infinite bounds, which bound nothing, are replaced by 0 ≤ 1."""
    for sign, bound, other in ((-1, low, high), (1, high, low)):
        if (
            not (bound.variables() or bound.parameters())
            and (free := dense(bound.value) == sign * np.inf).any()
        ):
            return (cp.multiply(1.0 - free, other), cp.Constant(np.where(free, sign, bound.value)))[::sign]
    return low, high


def _unsquared(low: cp.Expression, high: cp.Expression) -> tuple[cp.Expression, cp.Expression]:
    """‖e‖² ≤ c as ‖e‖ ≤ √c, whose cone is free of units and has a multiplier even for c = 0."""
    plain = isinstance(low, cp.quad_over_lin) and not low.args[1].parameters()
    if high.variables() or not high.is_nonneg() or (low.parameters() and not plain):
        return low, high
    root = rooted(low <= 1).args[0]
    return (low, high) if root is low else (root, cp.sqrt(high))


def _plain(node: Node) -> Node:
    """Huber's function spelt out, since its threshold may be a Parameter that is none of its arguments."""
    if not isinstance(node, cp.huber):
        return node
    size = cp.abs(node.args[0])
    inner = cp.minimum(size, node.M)
    return cp.multiply(inner, 2 * size - inner)
