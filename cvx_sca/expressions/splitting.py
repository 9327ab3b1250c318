"""Splitting an expression into the convex summands that can be kept, and the rest."""

from collections.abc import Callable

import cvxpy as cp
import numpy as np

from cvx_sca.expressions.internals import AddExpression, AffAtom, DivExpression, MulExpression, class_names

Choice = Callable[[cp.Expression], bool]
Halves = tuple[cp.Expression | None, cp.Expression | None]
"""Two expressions that add up to a given one. None stands for zero."""

BILINEAR = {"QuadForm", "kron", "conv", "convolve"}


def curves(node: cp.Expression, sign: int) -> bool:
    """Whether sign·node is convex by CVXPY's rules."""
    return bool(node.is_convex() if sign > 0 else node.is_concave())


def direction(node: cp.Expression, k: int) -> int:
    """1 if the atom rises with its k-th argument, −1 if it falls, and 0 if that is not known."""
    if node.args[k].is_complex():
        return 0
    return 1 if node.is_incr(k) else -1 if node.is_decr(k) else 0


def _is_linear(node: cp.Expression) -> bool:
    """Whether the atom is linear in those of its arguments that have variables."""
    varying = [bool(arg.variables()) for arg in node.args]
    if isinstance(node, DivExpression):
        return not varying[1]
    if isinstance(node, MulExpression):
        return not all(varying)
    return isinstance(node, AffAtom) and BILINEAR.isdisjoint(class_names(node))


def split(node: cp.Expression | None, wanted: Choice, sign: int = 1) -> Halves:
    """(kept, rest): the `wanted` summands that make sign·kept convex and not affine, and all the others.

    A sum is opened wherever it stands under linear atoms, as in w @ (f − g) or cp.sum(f − g)[0].
    """
    if node is None or node.is_affine():
        return None, node
    whole = curves(node, sign) and wanted(node)
    ways = [direction(node, k) if arg.variables() else 1 for k, arg in enumerate(node.args)]
    if not _is_linear(node) or not all(ways):
        return (node, None) if whole else (None, node)
    kept, rest = zip(*(split(a, wanted, sign * w) for a, w in zip(node.args, ways, strict=True)), strict=True)
    if all(part is None for part in kept):
        return None, node
    return _rebuilt(node, kept), _rebuilt(node, rest)


def _rebuilt(node: cp.Expression, parts: tuple[cp.Expression | None, ...]) -> cp.Expression | None:
    """The linear atom of these parts of its arguments. A constant factor stays whole."""
    pairs = list(zip(node.args, parts, strict=True))
    if isinstance(node, MulExpression | DivExpression):
        args = [part if arg.variables() else arg for arg, part in pairs]
        return None if any(arg is None for arg in args) else node.copy(args)
    if not (present := [part for part in parts if part is not None]):
        return None
    if isinstance(node, AddExpression) and (total := sum(present[1:], present[0])).shape == node.shape:
        return total
    return node.copy([cp.Constant(np.zeros(arg.shape)) if part is None else part for arg, part in pairs])


def maxima(node: cp.Expression, sign: int = 1) -> list[cp.Expression]:
    """The maxima of several functions that sign·node rises with, negated minima among them."""
    names = set(class_names(node))
    if names & ({"max", "maximum"} if sign > 0 else {"min", "minimum"}):
        several = sum(arg.size > node.size or bool(arg.variables()) for arg in node.args) > 1
        if node.variables() and (several or node.args[0].size > node.size):
            return [node if sign > 0 else -node]
    ways = [(arg, direction(node, k)) for k, arg in enumerate(node.args) if arg.variables()]
    return [found for arg, way in ways if way for found in maxima(arg, sign * way)]
