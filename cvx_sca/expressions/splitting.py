"""Splitting an expression into the convex summands that can be kept, and the rest."""

from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from cvx_sca.expressions.internals import AddExpression, AffAtom, DivExpression, MulExpression, class_names
from cvx_sca.expressions.squares import flat
from cvx_sca.expressions.terms import kink, squares_its_argument

Choice = Callable[[cp.Expression], bool]
Halves = tuple[cp.Expression | None, cp.Expression | None]
"""Two expressions that add up to a given one. None stands for zero."""

BILINEAR = {"QuadForm", "kron", "conv", "convolve"}


def curves(node: cp.Expression, sign: int) -> bool:
    """Whether sign·node is convex by CVXPY's rules."""
    return bool(node.is_convex() if sign > 0 else node.is_concave())


def _direction(node: cp.Expression, k: int) -> int:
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
    ways = [_direction(node, k) if arg.variables() else 1 for k, arg in enumerate(node.args)]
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


class Peak(NamedTuple):
    """A variable u that stands for a maximum: each entry of each piece is at most an entry of u."""

    variable: cp.Variable
    pieces: list[cp.Expression]
    """Vectors."""
    under: list[np.ndarray]
    """For each piece, the entry of u, in C order, that each of its entries is under."""


def lifted(node: cp.Expression, peaks: list[Peak], sign: int = 1, squared: bool = False) -> cp.Expression:
    """The node with a new variable for each convex kink that sign·node rises with. They go into `peaks`.

    Minimising then presses each variable onto its largest piece, so the problem stays the same, and no
    linearisation has to choose a piece. That makes log(1 + |x|) a weighted ℓ1 norm, too.
    """
    if not node.args or not node.variables() or not kink(node, squared):
        return node
    if found := _pieces(node, sign, squared):
        pieces = [flat(piece if _can_be_kept(piece) else lifted(piece, peaks)) for piece, _ in found]
        u = cp.Variable(node.shape, f"u{len(peaks)}")
        peaks.append(Peak(u, pieces, [under.ravel(order="F") for _, under in found]))
        return u if sign > 0 else -u
    args = [
        lifted(arg, peaks, sign * way, squares_its_argument(node, k, squared))
        if arg.variables() and (way := _direction(node, k))
        else arg
        for k, arg in enumerate(node.args)
    ]
    return node.copy(args)


def _signed(node: cp.Expression, sign: int) -> cp.Expression:
    return node if sign > 0 else -node


def _can_be_kept(node: cp.Expression) -> bool:
    return bool(node.is_convex()) and not node.parameters()


def _pieces(node: cp.Expression, sign: int, squared: bool) -> list[tuple[cp.Expression, np.ndarray]]:
    """Expressions whose largest entries are sign·node, each with the entry that it competes for."""
    names, first = set(class_names(node)), node.args[0]
    entries = np.arange(node.size).reshape(node.shape)
    if ("max" if sign > 0 else "min") in names:
        if node.axis is not None and not node.keepdims:
            entries = np.expand_dims(entries, node.axis)
        return [(_signed(first, sign), np.broadcast_to(entries, first.shape))]
    if ("maximum" if sign > 0 else "minimum") in names and kink(node, squared) in names:
        return [
            (_signed(arg if arg.shape == node.shape else arg + np.zeros(node.shape), sign), entries)
            for arg in node.args
        ]
    if kink(node, squared) not in names:
        return []
    if _can_be_kept(_signed(node, sign)):
        return [(_signed(node, sign), entries)]
    if sign > 0 and "abs" in names and not first.is_complex():
        return [(first, entries), (-first, entries)]
    return []


def as_sums_of_kinks(node: cp.Expression) -> cp.Expression:
    """The ℓ1 and ℓ∞ norms as a sum and a maximum of magnitudes, which `lifted` can take apart."""
    for name, reduction in (("norm1", cp.sum), ("norm_inf", cp.max)):
        if name in class_names(node) and (node.parameters() or not node.is_convex()):
            return reduction(cp.abs(node.args[0]), axis=node.axis, keepdims=node.keepdims)
    return node


def maxima(node: cp.Expression, sign: int = 1) -> list[cp.Expression]:
    """The maxima of several functions that sign·node rises with, negated minima among them."""
    names = set(class_names(node))
    if names & ({"max", "maximum"} if sign > 0 else {"min", "minimum"}):
        several = sum(arg.size > node.size or bool(arg.variables()) for arg in node.args) > 1
        if node.variables() and (several or node.args[0].size > node.size):
            return [_signed(node, sign)]
    ways = [(arg, _direction(node, k)) for k, arg in enumerate(node.args) if arg.variables()]
    return [found for arg, way in ways if way for found in maxima(arg, sign * way)]
