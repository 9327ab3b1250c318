"""A model as a cone program. It is compiled once if it is DPP, and otherwise again for each case.

The right side of every constraint gets a Parameter u, which is always 0. By weak duality the optimum falls by
at most μᵀu as u grows, and that gives each constraint's price μ from the multipliers of the cones.
"""

from collections.abc import Callable

import cvxpy as cp
import numpy as np
from scipy import sparse

from cvx_sca.arrays import Array, adjoint, hermitian_part
from cvx_sca.convex.conic import Cones
from cvx_sca.convex.program import Program
from cvx_sca.expressions.internals import DivExpression, Power, QuadForm, like
from cvx_sca.expressions.squares import flat
from cvx_sca.expressions.tape import Tape
from cvx_sca.validation.models.statement import EQUATION, SEMIDEFINITE, Statement, Values

Fixed = Callable[[cp.Expression, Callable[[Array], Array]], cp.Expression]
"""What stands for a function of the value of a part that has no Variable."""

UNEVEN = (cp.log, cp.log_det, cp.entr, cp.exp, Power)


class Undefined(Exception):
    """The model has no value for these Parameters, as when it divides by one that is zero."""


class Compiled:
    """The cone program of a `Statement`. It shares no Variable and no Parameter with the user's problem."""

    def __init__(self, statement: Statement, size: int) -> None:
        self.size = size
        self.statement, self._z = statement, cp.Variable(statement.coordinates.size)
        self._relief = cp.Parameter(len(statement.owners) + 1)
        self._slots: list[tuple[list[cp.Parameter], Tape, Callable[[Array], Array]]] = []
        self.uneven = False
        """Whether it has an atom whose cone compares the argument with 1."""
        self._program = self._build(self._slot)

    def load(self, values: Values, around: Array | None = None) -> tuple[Cones, sparse.csr_array]:
        """The cone program for these values, and the matrix that turns its multipliers into prices.

        Given a point `around`, it is compiled anew, with its cones balanced for that point.
        """
        leaves, program = self.statement.leaves(values), self._program
        numbers = {self._relief: np.zeros(self._relief.size)}

        def compute(tape: Tape, change: Callable[[Array], Array]) -> Array:
            with np.errstate(all="ignore"):
                if not np.isfinite(value := change(tape.values(leaves)[0][0])).all():
                    raise Undefined
            return value

        def constant(node: cp.Expression, change: Callable[[Array], Array]) -> cp.Expression:
            return _signed(node, cp.Constant(compute(Tape([node]), change)), change)

        if around is not None:
            point = leaves | self.statement.coordinates.leaves(around)
            program = self._build(constant, lambda node: Tape([node]).values(point)[0][0])
        elif program.dpp and program.problem.is_dcp():
            for parts, tape, change in self._slots:
                value = compute(tape, change)
                numbers |= dict(zip(parts, (np.asarray(value.real), np.asarray(value.imag)), strict=False))
        else:
            program = self._build(constant)
        cones = program.load(numbers, 1.0)
        labels = cones.layout.vector({self._relief: np.arange(self._relief.size) + 2.0})
        return cones, cones.layout.b[:, np.flatnonzero(labels > 1)[:-1]].T

    def _slot(self, node: cp.Expression, change: Callable[[Array], Array]) -> cp.Expression:
        signs = {"nonneg": node.is_nonneg(), "nonpos": node.is_nonpos() and not node.is_nonneg()}
        parts = [cp.Parameter(node.shape, **({} if change is _root else signs))]
        parts += [cp.Parameter(node.shape)] if node.is_complex() else []
        self._slots.append((parts, Tape([node]), change))
        value = parts[0] + 1j * parts[1] if node.is_complex() else parts[0]
        return value if any(signs.values()) else _signed(node, value, change)

    def _build(self, fixed: Fixed, usual: Callable[[cp.Expression], Array] | None = None) -> Program:
        """The program, with each largest part that has Parameters and no Variable replaced by `fixed`."""
        seen = {
            id(b.variable): (b.variable, b.expression(self._z)) for b in self.statement.coordinates.blocks
        }

        def rewrite(node: cp.Expression) -> cp.Expression:
            if id(node) not in seen:
                seen[id(node)] = node, rewritten(node)  # Keeping the node keeps its id in use.
            return seen[id(node)][1]

        def rewritten(node: cp.Expression) -> cp.Expression:
            if not node.variables():
                return fixed(node, np.asarray) if node.parameters() else node
            first, last = node.args[0], node.args[-1]
            if isinstance(node, UNEVEN):
                self.uneven = True
                if usual and (even := _balanced(node, rewrite(first), usual)) is not None:
                    return even
            if isinstance(node, cp.quad_over_lin) and first.is_complex() and node.axis is None:
                parts = [flat(part(rewrite(first))) for part in (cp.real, cp.imag)]
                return node.copy([cp.hstack(parts), rewrite(last)])
            if isinstance(node, cp.huber):
                return cp.huber(rewrite(first), rewrite(node.M))
            if isinstance(node, DivExpression) and last.parameters():
                return cp.multiply(fixed(last, np.reciprocal), rewrite(first))
            if isinstance(node, QuadForm) and last.parameters() and not last.variables():
                sign = 1 if last.is_psd() else -1
                return sign * cp.sum_squares(fixed(sign * last, _root) @ flat(rewrite(first)))
            return node.copy([rewrite(arg) for arg in node.args])

        # The first constraint always holds. It keeps z, u and one row in a program that would lack them.
        constraints, start = [np.zeros(self._z.size) @ self._z <= 1 + self._relief[-1]], 0
        for limit in self.statement.limits:
            low, high, relief = (
                rewrite(limit.low),
                rewrite(limit.high),
                self._relief[start : start + limit.size],
            )
            if limit.form == SEMIDEFINITE:
                constraints.append(high + relief[0] * np.eye(high.shape[-1]) >> 0)
            else:
                excess = cp.vec(low - high, order="C")
                constraints.append(excess == relief if limit.form == EQUATION else excess <= relief)
            start += limit.size
        return Program(self._z, rewrite(self.statement.cost), constraints)


def _signed(node: cp.Expression, value: cp.Expression, change: Callable[[Array], Array]) -> cp.Expression:
    return like(node, value) if change is np.asarray else value


def _balanced(
    node: cp.Expression, argument: cp.Expression, usual: Callable[[cp.Expression], Array]
) -> cp.Expression | None:
    """The same function of u/u₀, for the `usual` value u₀, such as log(u/u₀) + log u₀.

    Solvers resolve these cones only near 1, and not at an SNR of 80 dB or a noise power of 1e-13.
    """
    value, shift = usual(node.args[0]), float(isinstance(node, cp.log1p))
    if not np.isfinite(value).all():
        return None
    if isinstance(node, cp.exp):
        return cp.multiply(np.exp(value.clip(-99, 99)), cp.exp(argument - value.clip(-99, 99)))
    if isinstance(node, cp.log_det):
        levels, vectors = np.linalg.eigh(hermitian_part(value))
        levels = np.maximum(np.abs(levels), 1e-14 * np.abs(levels).max() or 1.0)
        whiten = adjoint(vectors) / np.sqrt(levels)[:, None]
        return cp.log_det(whiten @ argument @ adjoint(whiten)) + np.log(levels).sum()
    size = np.abs(value + shift)
    size = np.maximum(size, 1e-9 * size.max() or 1.0)
    share = cp.multiply(1 / size, argument + shift if shift else argument)
    if isinstance(node, cp.log):
        return cp.log(share) + np.log(size)
    if isinstance(node, cp.entr):
        return (
            cp.multiply(size, cp.entr(share) - cp.multiply(np.log(size), share))
            if share.is_affine()
            else None
        )
    power = float(node.p.value)
    return None if power == 2 else cp.multiply(size**power, node.copy([share]))


def _root(matrix: Array) -> Array:
    """An L with LᴴL = matrix. Eigenvalues that are rounding become 0, lest they bound an unbounded model."""
    levels, vectors = np.linalg.eigh(hermitian_part(matrix))
    return np.sqrt(np.where(levels > 1e-14 * np.abs(levels).max(), levels, 0.0))[:, None] * adjoint(vectors)
