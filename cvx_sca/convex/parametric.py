"""A user's kept terms, rewritten so that CVXPY compiles them once (DPP).

- A part that does not depend on the user's variables becomes one Parameter, whose value NumPy computes.
- An affine part that is still not DPP, such as H X Hᴴ, becomes A z + b, with Parameters A and b.
- A Parameter times a convex or concave function of Parameters multiplies that function's epigraph variable.
- quad_form(x, P) becomes ‖Lx‖² with P = LᴴL.

Whatever remains outside DPP is compiled again for each solve. Cones resolve a logarithm only near 1, so the
argument of a log or log_det is also divided by its value at the centre of the user's set.
"""

from collections.abc import Callable, Sequence

import cvxpy as cp
import numpy as np

from cvx_sca.arrays import Array, Shape, adjoint, hermitian_part, matrix_root
from cvx_sca.convex.region import Region
from cvx_sca.expressions.internals import AddExpression, DivExpression, MulExpression, QuadForm, like
from cvx_sca.expressions.squares import flat
from cvx_sca.expressions.tape import Leaves, Tape, substitute

DENSE_ENTRIES = 50_000
"""Balancing a log_det makes its argument a dense map of z, which is done up to this many coefficients."""
TINY = 1e-300


class Parametric:
    """The sum of `terms`, in which only the region's variables are not Parameters, as a function of its z."""

    def __init__(self, terms: Sequence[cp.Expression], region: Region) -> None:
        self._region, self._seen = region, dict[int, tuple[cp.Expression, cp.Expression]]()
        self._slots: list[tuple[list[cp.Parameter], Callable[[Leaves], Array]]] = []
        self.constraints: list[cp.Constraint] = []
        self.cost = sum((self._rewrite(term) for term in terms), cp.Constant(0.0))

    def values(self, leaves: Leaves) -> dict[cp.Parameter, Array]:
        """The value of each new Parameter, for one sample and one iterate."""
        values: dict[cp.Parameter, Array] = {}
        for parameters, compute in self._slots:
            value = compute(leaves).reshape(parameters[0].shape)
            values |= dict(zip(parameters, (value.real, value.imag), strict=False))
        return values

    def _slot(
        self, shape: Shape, compute: Callable[[Leaves], Array], imaginary: bool, **sign: bool
    ) -> list[cp.Parameter]:
        """New real Parameters for the real part of what `compute` gives and, if asked, the imaginary part."""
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
        region, tape, size = self._region, Tape([node]), self._region.coordinates.size
        probes = region.coordinates.leaves(region.unit * np.eye(size + 1, size))

        def compute(leaves: Leaves) -> Array:
            """[A b], from the node's values along each coordinate and at zero; and what balancing took."""
            values, offset = tape.values({**leaves, **probes})[0], np.zeros(size + 1)
            values = np.concatenate([(values[:-1] - values[-1]) / region.unit, values[-1:]])
            if balanced:
                values, offset[-1] = _balance(values, np.tensordot(np.append(region.centre, 1), values, 1))
            return np.vstack([values.reshape(size + 1, -1).T, offset])

        maps = self._slot((node.size + 1, size + 1), compute, node.is_complex())
        value = _joined(
            [cp.reshape(m[:-1, :-1] @ region.z + m[:-1, -1], node.shape, order="C") for m in maps]
        )
        return cp.log_det(value) + maps[0][-1, -1] if balanced else value

    def _log(self, argument: cp.Expression) -> cp.Expression:
        """log(u) as log(u/u₀) + log(u₀)."""
        coordinates = self._region.coordinates
        centre = {b.variable.id: cp.Constant(b.unpack(self._region.centre)) for b in coordinates.blocks}
        usual = cp.maximum(cp.abs(substitute(argument, centre)), TINY)
        return cp.log(self._rewrite(_times(cp.inv_pos(usual), argument))) + self._rewrite(cp.log(usual))

    def _squares(self, vector: cp.Expression, matrix: cp.Expression) -> cp.Expression:
        """quad_form(vector, matrix) as ±‖L·vector‖²."""
        sign, vector = 1 if matrix.is_psd() else -1, flat(self._rewrite(vector))
        tape = Tape([sign * matrix])

        def compute(leaves: Leaves) -> Array:
            return matrix_root(tape.values(leaves)[0][0])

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

    def _rewrite(self, node: cp.Expression) -> cp.Expression:
        if id(node) not in self._seen:
            self._seen[id(node)] = node, self._rewritten(node)  # keeping the node keeps its id in use
        return self._seen[id(node)][1]

    def _rewritten(self, node: cp.Expression) -> cp.Expression:
        if not node.variables():
            return like(node, self._fixed(node)) if node.parameters() else node
        if isinstance(node, cp.Variable):
            return self._region.expressions[node.id]
        if isinstance(node, cp.log) and node.args[0].is_affine():
            return self._log(1 + node.args[0] if isinstance(node, cp.log1p) else node.args[0])
        if isinstance(node, cp.log_det) and node.args[0].size * self._region.z.size <= DENSE_ENTRIES:
            return self._affine(node.args[0], balanced=True)
        if node.is_affine() and not _linear_in_parameters(node):
            return like(node, self._affine(node))
        if isinstance(node, QuadForm) and node.parameters():
            return self._squares(*node.args)
        if isinstance(node, DivExpression) and node.args[1].parameters():
            top = self._bound(self._rewrite(node.args[0]))
            return cp.multiply(self._fixed(node.args[1], np.reciprocal), top)
        args = [self._rewrite(arg) for arg in node.args]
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


def _balance(matrices: Array, usual: Array) -> tuple[Array, float]:
    """W·matrices·Wᴴ for the W that turns `usual` into the identity, and the log det that this removes."""
    values, vectors = np.linalg.eigh(hermitian_part(usual))
    values = np.maximum(np.abs(values), 1e-14 * np.abs(values).max() or 1.0)
    whiten = adjoint(vectors) / np.sqrt(values)[:, None]
    return hermitian_part(whiten @ matrices @ adjoint(whiten)), float(np.log(values).sum())


def _joined(parts: list[cp.Expression]) -> cp.Expression:
    return parts[0] + 1j * parts[1] if len(parts) == 2 else parts[0]
