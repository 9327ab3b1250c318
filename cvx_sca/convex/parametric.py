"""Convex terms, rewritten so that CVXPY compiles them once (DPP) and that cone solvers resolve them.

- A part that does not depend on the variables becomes one Parameter, whose value NumPy computes.
- An affine part that is still not DPP, such as H X Hᴴ, becomes A z + b, with Parameters A and b.
- A Parameter times a convex or concave function of Parameters multiplies that function's epigraph variable.
- quad_form(x, P) becomes ‖Lx‖² with P = LᴴL.
- The cones of log, exp and powers compare the argument u with 1, and fail at 80 dB or at 1e-13 watts. So such
  an atom is balanced: it is written in u/u₀ for a typical value u₀, as in log(u/u₀) + log u₀.

Whatever remains outside DPP is compiled again for each solve.
"""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import cvxpy as cp
import numpy as np

from cvx_sca.arrays import Array, Shape, adjoint, hermitian_part
from cvx_sca.expressions.coordinates import Coordinates
from cvx_sca.expressions.internals import AddExpression, DivExpression, MulExpression, Power, QuadForm, like
from cvx_sca.expressions.squares import flat
from cvx_sca.expressions.tape import Leaves, Tape, substitute

DENSE_ENTRIES = 50_000
"""An affine part becomes a dense map of z up to this many coefficients."""
FAR = 2.0**200
"""A is read off at this multiple of each unit vector, where b's rounding is nothing. It divides exactly."""
RANK_TOLERANCE = 1e-14
"""An eigenvalue below this fraction of the largest is rounding."""
SPREAD = 1e-9
"""No entry of u₀ is below this fraction of the largest, since a solver cannot tell it from zero."""
LARGEST_EXPONENT = 99.0
"""exp(u₀) stays this far from overflow."""


class Space(Protocol):
    """The real vector z, the variables as functions of it by id, and a point to balance logarithms at."""

    coordinates: Coordinates

    @property
    def z(self) -> cp.Variable: ...

    @property
    def expressions(self) -> dict[int, cp.Expression]: ...

    @property
    def centre(self) -> Array | None: ...


class Parametric:
    """The sum of `terms` as a function of the space's z. All other leaves are Parameters.

    Given the values of all leaves `around` an optimum, it has constants in place of Parameters, and every
    atom is balanced for those values.
    """

    def __init__(self, terms: Sequence[cp.Expression], space: Space, around: Leaves | None = None) -> None:
        self._space, self._around = space, around
        self._seen: dict[int, tuple[cp.Expression, cp.Expression]] = {}
        self._slots: list[tuple[list[cp.Parameter], Callable[[Leaves], Array]]] = []
        self.constraints: list[cp.Constraint] = []
        self.needs_balance = False
        self.cost = sum((self.rewrite(term) for term in terms), cp.Constant(0.0))

    @np.errstate(all="ignore")
    def values(self, leaves: Leaves) -> dict[cp.Parameter, Array]:
        """The value of each new Parameter, for one sample and one iterate."""
        values: dict[cp.Parameter, Array] = {}
        for parameters, compute in self._slots:
            value = np.asarray(compute(leaves)).reshape(parameters[0].shape)
            values |= dict(zip(parameters, (value.real, value.imag), strict=False))
        return values

    def _slot(
        self, shape: Shape, compute: Callable[[Leaves], Array], imaginary: bool, **sign: bool
    ) -> list[Any]:
        """What stands for the real part of what `compute` gives and, if asked, for the imaginary part."""
        if self._around is not None:
            value = np.reshape(compute(self._around), shape)
            return [cp.Constant(part) for part in (value.real, value.imag)[: 1 + imaginary]]
        self._slots.append(([cp.Parameter(shape, **sign) for _ in range(1 + imaginary)], compute))
        return self._slots[-1][0]

    def _fixed(self, node: cp.Expression, change: Callable[[Array], Array] = np.asarray) -> cp.Expression:
        """One Parameter for change(node), which must keep the node's shape and sign."""
        tape, sign = Tape([node]), {"nonneg": node.is_nonneg(), "nonpos": node.is_nonpos()}
        low, high = 0.0 if sign["nonneg"] else None, 0.0 if sign["nonpos"] else None

        def compute(leaves: Leaves) -> Array:
            value = change(tape.values(leaves)[0][0])
            return np.clip(value.real, low, high) if any(sign.values()) else value

        return _joined(self._slot(node.shape, compute, node.is_complex(), **sign))

    def _affine(self, node: cp.Expression, balanced: bool = False) -> cp.Expression:
        """A z + b for an affine node; or if `balanced` for its log_det, taken of a multiple W·node·Wᴴ."""
        space, tape, size = self._space, Tape([node]), self._space.coordinates.size
        probes = space.coordinates.leaves(FAR * np.eye(size + 1, size))

        def compute(leaves: Leaves) -> Array:
            """[A b], from the node's values along each coordinate and at zero; and what balancing took."""
            values, offset = tape.values({**leaves, **probes})[0], np.zeros(size + 1)
            values = np.concatenate([(values[:-1] - values[-1]) / FAR, values[-1:]])
            if balanced:
                usual = (
                    tape.values(leaves)[0][0]
                    if self._around
                    else values[-1] + (values[:-1].T @ space.centre).T
                )
                values, offset[-1] = _whitened(values, usual)
            return np.vstack([values.reshape(size + 1, -1).T, offset])

        maps = self._slot((node.size + 1, size + 1), compute, node.is_complex())
        value = _joined([cp.reshape(m[:-1, :-1] @ space.z + m[:-1, -1], node.shape, order="C") for m in maps])
        return cp.log_det(value) + maps[0][-1, -1] if balanced else value

    def _balanced(self, node: cp.Expression) -> cp.Expression | None:
        """The same function, written in u/u₀; None if no u₀ is known."""
        u, space = 1 + node.args[0] if isinstance(node, cp.log1p) else node.args[0], self._space
        if self._around:
            value = Tape([u]).values(self._around)[0][0]
            if not np.isfinite(value).all():
                return None
            usual = cp.Constant(_floored(value, SPREAD))
        elif isinstance(node, cp.log | cp.log_det) and u.is_affine() and space.centre is not None:
            centre = {b.variable.id: cp.Constant(b.unpack(space.centre)) for b in space.coordinates.blocks}
            usual = cp.maximum(cp.abs(substitute(u, centre)), np.finfo(float).tiny)
        else:
            return None
        if isinstance(node, cp.log_det):
            return self._affine(u, balanced=True) if u.size * space.z.size <= DENSE_ENTRIES else None
        if isinstance(node, cp.exp):
            shift = value.clip(-LARGEST_EXPONENT, LARGEST_EXPONENT)
            return cp.multiply(np.exp(shift), cp.exp(self.rewrite(u) - shift))
        ratio = self.rewrite(_times(cp.inv_pos(usual) if usual.args else 1 / usual, u))
        if isinstance(node, cp.log):
            return cp.log(ratio) + self.rewrite(cp.log(usual))
        if isinstance(node, cp.entr):
            return (
                cp.multiply(usual, cp.entr(ratio) - cp.multiply(cp.log(usual), ratio))
                if u.is_affine()
                else None
            )
        return cp.multiply(usual.value ** float(node.p.value), node.copy([ratio]))

    def _squares(self, vector: cp.Expression, matrix: cp.Expression) -> cp.Expression:
        """quad_form(vector, matrix) as ±‖L·vector‖²."""
        sign, vector = 1 if matrix.is_psd() else -1, flat(self.rewrite(vector))
        tape = Tape([sign * matrix])

        def compute(leaves: Leaves) -> Array:
            """Eigenvalues that are rounding become 0, lest they bound an unbounded model."""
            values, vectors = np.linalg.eigh(hermitian_part(tape.values(leaves)[0][0]))
            values[values < RANK_TOLERANCE * np.abs(values).max()] = 0.0
            return np.sqrt(values)[:, None] * adjoint(vectors)

        if not matrix.parameters():
            return sign * cp.sum_squares(compute({}) @ vector)
        root = _joined(self._slot(matrix.shape, compute, matrix.is_complex()))
        return sign * cp.sum_squares(root @ self._bound(vector))

    def _bound(self, expression: cp.Expression) -> cp.Expression:
        """A variable that stands for an expression with Parameters: its value, epigraph or hypograph."""
        if not expression.parameters():
            return expression
        t = cp.Variable(expression.shape, complex=expression.is_complex())
        if expression.is_affine():
            self.constraints.append(t == expression)
        else:
            self.constraints.append(expression <= t if expression.is_convex() else t <= expression)
        return like(expression, t)

    def rewrite(self, node: cp.Expression) -> cp.Expression:
        """Any expression of the same leaves, as a function of z."""
        if id(node) not in self._seen:
            self._seen[id(node)] = node, self._rewritten(node)  # keeping the node keeps its id in use
        return self._seen[id(node)][1]

    def _rewritten(self, node: cp.Expression) -> cp.Expression:
        if not node.variables():
            return like(node, self._fixed(node)) if node.parameters() else node
        if isinstance(node, cp.Variable):
            return self._space.expressions[node.id]
        if isinstance(node, cp.log | cp.log_det | cp.entr | cp.exp) or (
            isinstance(node, Power) and node.p.value != 2
        ):
            self.needs_balance = True
            if (balanced := self._balanced(node)) is not None:
                return like(node, balanced)
        if isinstance(node, cp.huber):  # Its threshold is none of its arguments.
            return cp.huber(self.rewrite(node.args[0]), self.rewrite(node.M))
        small = node.size * self._space.z.size <= DENSE_ENTRIES
        if small and node.is_affine() and not _linear_in_parameters(node):
            return like(node, self._affine(node))
        if isinstance(node, QuadForm) and node.parameters():
            return self._squares(*node.args)
        if isinstance(node, DivExpression) and node.args[1].parameters():
            top = self._bound(self.rewrite(node.args[0]))
            return cp.multiply(self._fixed(node.args[1], np.reciprocal), top)
        args = [self.rewrite(arg) for arg in node.args]
        if isinstance(node, MulExpression) and all(arg.parameters() for arg in args):
            args = [self._bound(arg) if arg.variables() else arg for arg in args]
        return node.copy(args)


def _linear_in_parameters(node: cp.Expression) -> bool:
    """Whether an affine node is DPP once its constant parts are single Parameters."""
    if not node.variables() or not node.parameters():
        return True
    varying = [arg for arg in node.args if arg.parameters()]
    if isinstance(node, MulExpression | DivExpression):
        simple = len(varying) == 1 and not (isinstance(node, DivExpression) and node.args[1].parameters())
    else:
        simple = type(node).__name__ not in ("kron", "conv", "convolve", "QuadForm")
    return simple and all(map(_linear_in_parameters, varying))


def _times(factor: cp.Expression, node: cp.Expression) -> cp.Expression:
    """factor∘node, with the factor moved onto the node's constants where that is easy."""
    if node.variables() and isinstance(node, AddExpression):
        return sum(_times(factor, arg) for arg in node.args)
    if node.variables() and isinstance(node, cp.multiply):
        varying, fixed = sorted(node.args, key=lambda arg: not arg.variables())
        return cp.multiply(cp.multiply(factor, fixed), varying)
    return cp.multiply(factor, node)


def _floored(values: Array, fraction: float) -> Array:
    """The magnitudes, raised to a fraction of the largest; or 1 if all are zero."""
    return np.maximum(np.abs(values), fraction * np.abs(values).max() or 1.0)


def _whitened(matrices: Array, usual: Array) -> tuple[Array, float]:
    """W·matrices·Wᴴ for the W that turns `usual` into the identity, and the log det that this removes."""
    values, vectors = np.linalg.eigh(hermitian_part(usual))
    values = _floored(values, RANK_TOLERANCE)
    whiten = adjoint(vectors) / np.sqrt(values)[:, None]
    return hermitian_part(whiten @ matrices @ adjoint(whiten)), float(np.log(values).sum())


def _joined(parts: list[cp.Expression]) -> cp.Expression:
    return parts[0] + 1j * parts[1] if len(parts) == 2 else parts[0]
