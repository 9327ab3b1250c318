"""A cost and constraints as smooth rows in cones: each convex nondifferentiable atom gets an epigraph
variable.

Where the objective or a constraint rises with max(a, b), a new variable u with a ≤ u and b ≤ u takes its
place. Minimising presses u onto the larger piece, so the problem is the same. Norms and largest eigenvalues
go the same way, into second-order and semidefinite cones. This holds under any rising function, so
log(1 + |x|) is covered too.
"""

from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.constraints import PSD, Inequality

from cvx_sca.arrays import Array, adjoint
from cvx_sca.expressions.internals import Power, class_names, own_domain
from cvx_sca.expressions.rules import dense
from cvx_sca.expressions.splitting import direction
from cvx_sca.expressions.squares import root_of_squares
from cvx_sca.expressions.tape import mapped
from cvx_sca.expressions.terms import kink, squares_its_argument, summands
from cvx_sca.nonlinear.cones import (
    HERMITIAN,
    NONNEGATIVE,
    SECOND_ORDER,
    SYMMETRIC,
    ZERO,
    Family,
    matrix_basis,
)
from cvx_sca.programs.constraints import EQUATION, SEMIDEFINITE, Comparison

LONGEST_CONE = 256
"""A longer norm is left as it is, and is smooth except at zero. Its cone would need a dense square block."""


class Term(NamedTuple):
    """rows += coefficients · the expression's entries, which are counted in C order."""

    expression: cp.Expression
    rows: Array
    entries: Array
    coefficients: Array


class Bound(NamedTuple):
    """An upper bound for each entry of some expression: `sign` times these `entries` of this one."""

    expression: cp.Expression
    entries: Array
    sign: int = 1


class Epigraph(NamedTuple):
    """A new variable. At its best it is `value` of the value of `source`, which has none of the new ones."""

    variable: cp.Variable
    source: cp.Expression
    value: Callable[[Array], Array]


def _places(node: cp.Expression) -> Array:
    return np.arange(node.size).reshape(node.shape)


class Rows:
    """The rows of a program, as they are collected. Row 0 is the cost. Unless `sampled`, random atoms
    stay."""

    def __init__(self, cost: cp.Expression, sampled: bool) -> None:
        self._sampled = sampled
        self.size, self.terms, self.families = 1, list[Term](), list[Family]()
        self.epigraphs, self._random = list[Epigraph](), False
        self.per_sample = [False]
        """For each row, whether it defines an epigraph variable that has a value for each sample."""
        self.owned: list[tuple[Array, Array]] = []
        """For each constraint: its rows, and the entry of the constraint to whose multiplier each one
        adds."""
        self._notes: list[tuple[Array, ...]] = []
        self._lifted: dict[tuple[int, int, bool], tuple[cp.Expression, cp.Expression]] = {}
        self._add(self.lifted(cost, 1), np.zeros(1, int), 0, 1.0)

    def _new(self, kind: str, count: int, dimension: int = 1) -> Array:
        rows = self.size + np.arange(count * dimension).reshape(count, dimension)
        self.size += rows.size
        self.per_sample += [self._random] * rows.size
        self.families.append(Family(kind, rows))
        return rows

    def _add(
        self, expression: cp.Expression, rows: Array, entries: Array | int, weights: Array | float
    ) -> None:
        """rows += Re(weights · entries)"""
        rows, entries, weights = (part.ravel() for part in np.broadcast_arrays(rows, entries, weights))
        if not expression.is_complex():
            parts = summands(expression)
            apart = (
                len(rows)
                and rows[0]
                and not expression.is_affine()
                and all(p.shape == expression.shape for p in parts)
            )
            self.terms += [
                Term(part, rows, entries, weights.real) for part in (parts if apart else [expression])
            ]
            return
        self.terms.append(Term(cp.real(expression), rows, entries, weights.real))
        self.terms.append(Term(cp.imag(expression), rows, entries, -weights.imag))

    def _under(self, bound: Bound, rows: Array, entries: Array, weights: Array | float = 1.0) -> None:
        self._add(bound.expression, rows, entries, bound.sign * weights)
        self._notes.append(tuple(part.ravel() for part in np.broadcast_arrays(rows, entries)))

    def constrain(self, comparison: Comparison) -> None:
        """Add the rows of a constraint."""
        low, high, self._notes = comparison.low, comparison.high, [(np.zeros(0, int),) * 2]
        if comparison.form == SEMIDEFINITE:
            self._semidefinite([(high, 1)])
        elif not low.size:
            pass
        elif comparison.form == EQUATION:
            rows = self._new(ZERO, low.size)[:, 0]
            self._add(low, rows, np.arange(low.size), -1.0)
            self._under(Bound(high, rows), rows, np.arange(low.size))
        elif not low.parameters() and kink(low):
            self.at_most(low, 1, Bound(self.lifted(high, -1), _places(low)))
        elif not high.parameters():
            self.at_most(high, -1, Bound(self.lifted(low, 1), _places(low), -1))
        else:
            self.at_most(self.lifted(low, 1), 1, Bound(self.lifted(high, -1), _places(low)))
        rows, entries = map(np.concatenate, zip(*self._notes, strict=True))
        self.owned.append((rows, entries))

    def lifted(self, node: cp.Expression, sign: int, squared: bool = False) -> cp.Expression:
        """The node with a new variable for each convex nondifferentiable atom that sign·node rises with."""
        if not kink(node, squared):
            return node
        if (key := (id(node), sign, squared)) not in self._lifted:
            outer, self._notes, self._random = (self._notes, self._random), [], bool(node.parameters())
            self._lifted[key] = node, self._lift(node, sign, squared)
            self._notes, self._random = outer
        return self._lifted[key][1]

    def _lift(self, node: cp.Expression, sign: int, squared: bool) -> cp.Expression:
        names, first = set(class_names(node)), node.args[0]
        rooted = isinstance(node, Power) and node.p.value == 0.5 and not node.parameters()
        if rooted and (root := root_of_squares(first)) is not None:
            return self.lifted(root, sign)
        if self._random and not self._sampled:
            return node.copy([self._argument(node, k, sign, squared) for k in range(len(node.args))])
        if "norm1" in names and sign > 0 and kink(node, squared) in names:
            return cp.sum(self.lifted(cp.abs(first), 1), axis=node.axis, keepdims=node.keepdims)
        if sign > 0 and (found := self._sum_of_largest(node, names)) is not None:
            return found
        if kink(node, squared) in names and _has_epigraph(node, sign):
            u = self._variable(node.shape, node, lambda value: value.real)
            self.at_most(node, sign, Bound(u, _places(node), sign))
            return u
        return node.copy([self._argument(node, k, sign, squared) for k in range(len(node.args))])

    def _argument(self, node: cp.Expression, k: int, sign: int, squared: bool = False) -> cp.Expression:
        if not node.args[k].variables() or not (way := direction(node, k)):
            return node.args[k]
        return self.lifted(node.args[k], sign * way, squares_its_argument(node, k, squared))

    def _variable(
        self,
        shape: tuple[int, ...],
        source: cp.Expression,
        value: Callable[[Array], Array],
        **structure: bool,
    ) -> cp.Variable:
        self.epigraphs.append(Epigraph(cp.Variable(shape, **structure), source, value))
        return self.epigraphs[-1].variable

    def at_most(self, node: cp.Expression, sign: int, bound: Bound) -> None:
        """Add the rows for sign·node ≤ bound."""
        names = set(class_names(node))
        if "reshape" in names and kink(node):
            inner = bound.entries.reshape(node.args[0].shape, order=node.order)
            self.at_most(node.args[0], sign, bound._replace(entries=inner))
        elif not _has_epigraph(node, sign):
            self._smooth(self.lifted(node, sign), sign, bound)
        elif names & {"maximum", "minimum"}:
            for arg in node.args:
                self._piece(arg, sign, bound)
        elif names & {"max", "min", "norm_inf"}:
            entries = (
                bound.entries
                if node.axis is None or node.keepdims
                else np.expand_dims(bound.entries, node.axis)
            )
            piece = cp.abs(node.args[0]) if "norm_inf" in names else node.args[0]
            self._piece(piece, sign, bound._replace(entries=np.broadcast_to(entries, piece.shape)))
        elif "abs" in names and not node.args[0].is_complex():
            for side in (1, -1):
                self._smooth(self._argument(node, 0, 1), side, bound)
        elif names & {"abs", "Pnorm"}:
            self._norm(node, bound)
        else:
            matrix = node.args[0] if "lambda_max" in names else _dilation(node.args[0])
            rows = self._semidefinite([(matrix, -1)], noted=False)
            self._under(bound, rows[: matrix.shape[0]], bound.entries.ravel()[:1])

    def _smooth(self, node: cp.Expression, sign: int, bound: Bound) -> None:
        rows = self._new(NONNEGATIVE, bound.entries.size).reshape(bound.entries.shape)
        self._add(node, rows, _places(node), -sign)
        self._under(bound, rows, bound.entries)

    def _piece(self, node: cp.Expression, sign: int, bound: Bound) -> None:
        whole = node.shape == bound.entries.shape
        self.at_most(node if whole else self.lifted(node, sign), sign, bound)

    def _norm(self, node: cp.Expression, bound: Bound) -> None:
        arg, limits = self._argument(node, 0, 1), bound.entries.ravel()
        axis = getattr(node, "axis", None)
        entries = (_places(arg) if axis is None else np.moveaxis(_places(arg), axis, -1)).reshape(
            len(limits), -1
        )
        if not bound.expression.variables() and not bound.expression.parameters():
            radii = bound.sign * dense(bound.expression.value).ravel()[limits, None]
            if (radii > 0).all():  # (r² − ‖e‖²)/2r ≥ 0 is smooth, and has the same multiplier.
                rows = self._new(NONNEGATIVE, len(limits))
                self._add(cp.square(cp.abs(arg) if arg.is_complex() else arg), rows, entries, -0.5 / radii)
                self._under(bound, rows[:, 0], limits, 0.5)
                return
        if entries.shape[1] > LONGEST_CONE:
            rows = self._new(NONNEGATIVE, len(limits))
            self._add(node, rows[:, 0], np.arange(len(limits)), -1.0)
        else:
            phases = np.repeat([1.0, -1j] if arg.is_complex() else [1.0], entries.shape[1])
            rows = self._new(SECOND_ORDER, len(limits), 1 + len(phases))
            self._add(arg, rows[:, 1:], np.tile(entries, 1 + arg.is_complex()), phases)
        self._under(bound, rows[:, 0], limits)

    def _semidefinite(self, matrices: list[tuple[cp.Expression, int]], noted: bool = True) -> Array:
        """The rows for Σ sign·matrix ⪰ 0, of which the Hermitian part counts."""
        order = matrices[0][0].shape[-1]
        kind = HERMITIAN if any(matrix.is_complex() for matrix, _ in matrices) else SYMMETRIC
        i, j, phases = matrix_basis(order, kind)
        rows = self._new(kind, matrices[0][0].size // order**2, len(i))
        for matrix, sign in matrices:
            places = _places(matrix).reshape(-1, order, order)
            entries = np.stack([places[:, i, j], places[:, j, i]])
            self._add(matrix, rows, entries, sign * np.stack([phases.conj(), phases])[:, None])
        if noted:
            self._notes.append((rows.ravel(), np.arange(rows.size)))
        return rows[0]

    def _sum_of_largest(self, node: cp.Expression, names: set[str]) -> cp.Expression | None:
        """The sum of the k largest λ is the least k·q + Σ max(λ − q, 0). For a nuclear norm, q is 0."""
        if "sum_largest" in names and getattr(node, "axis", None) is None:
            rank = min(int(np.ceil(node.k)), node.args[0].size)

            def level(a: Array) -> Array:
                return np.sort(a.reshape(len(a), -1))[:, -rank]

            def excess(a: Array) -> Array:
                return (a.T - level(a)).T.clip(min=0.0)

            q, over = (
                self._variable((), node.args[0], level),
                self._variable(node.args[0].shape, node.args[0], excess),
            )
            for piece in (self._argument(node, 0, 1) - q, cp.Constant(0.0)):
                self.at_most(piece, 1, Bound(over, _places(over)))
            return min(node.k, node.args[0].size) * q + cp.sum(over)
        if not names & {"normNuc", "lambda_sum_largest"}:
            return None
        matrix, k = (_dilation(node.args[0]), 0) if "normNuc" in names else (node.args[0], node.k)

        def threshold(a: Array) -> Array:
            return np.linalg.eigvalsh(a)[:, -int(np.ceil(k))] * (k > 0)

        def above(a: Array) -> Array:
            values, u = np.linalg.eigh(a)
            return u * (values - threshold(a)[:, None]).clip(min=0.0)[:, None] @ adjoint(u)

        q = self._variable((), matrix, threshold) if k else cp.Constant(0.0)
        over = self._variable(
            matrix.shape, matrix, above, **{"hermitian" if matrix.is_complex() else "symmetric": True}
        )
        self._semidefinite([(over, 1)])
        self._semidefinite([(over, 1), (matrix, -1), (q * np.eye(matrix.shape[0]), 1)])
        return k * q + (cp.real(cp.trace(over)) if matrix.is_complex() else cp.trace(over))


def _has_epigraph(node: cp.Expression, sign: int) -> bool:
    """Whether sign·node is a maximum, a magnitude, a Euclidean norm or a largest eigenvalue."""
    if not node.variables():
        return False
    names = set(class_names(node)) - ({"lambda_max"} if "lambda_sum_largest" in class_names(node) else set())
    if sign < 0:
        return bool(names & {"min", "minimum"})
    euclidean = "Pnorm" in names and node.p == 2
    return euclidean or bool(names & {"max", "maximum", "abs", "norm_inf", "lambda_max", "sigma_max"})


def _dilation(matrix: cp.Expression) -> cp.Expression:
    """A Hermitian matrix whose eigenvalues are ± the singular values, and zeros."""
    rows, columns = matrix.shape
    return cp.bmat([[np.zeros((rows, rows)), matrix], [matrix.H, np.zeros((columns, columns))]])


def domain_of(expressions: list[cp.Expression], attained: bool = False) -> list[cp.Constraint]:
    """The affine conditions, among those for the expressions to have a value, that no sign implies. If
    `attained`, only those on whose boundary there still is a value, as for a root and not for a log."""
    found, seen = [], dict[int, cp.Expression]()

    def note(node: cp.Expression) -> cp.Expression:
        pole = isinstance(node, cp.log) or (isinstance(node, Power) and node.p.value < 0)
        for condition in () if attained and pole else own_domain(node):
            if not condition.variables() or condition.parameters() or not condition.expr.is_affine():
                continue
            plain = isinstance(condition, Inequality) and not condition.expr.is_nonpos()
            if plain or (isinstance(condition, PSD) and not attained):
                found.append(condition)
        return node

    for expression in expressions:
        mapped(expression, note, seen)
    return found
