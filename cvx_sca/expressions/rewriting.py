"""Convex functions that CVXPY's rules (DCP) do not recognise as written, in forms that they do."""

import cvxpy as cp
import numpy as np

from cvx_sca.errors import InputError
from cvx_sca.expressions.coordinates import Coordinates
from cvx_sca.expressions.internals import AddExpression, MulExpression, Node, Power, Sum, own_domain
from cvx_sca.expressions.squares import flat, root_of_squares
from cvx_sca.expressions.stack import Stack
from cvx_sca.expressions.tape import Tape, mapped
from cvx_sca.expressions.terms import summands, text

REWRITES = (
    "x @ P @ x as cp.quad_form(x, P), x * x as cp.square(x), x * cp.log(x) as -cp.entr(x), "
    "cp.square(x) / y as cp.quad_over_lin(x, y), 1 / x as cp.inv_pos(x), cp.log(1 + cp.exp(x)) as "
    "cp.logistic(x), and cp.sqrt(1 + cp.square(x)) as cp.norm(cp.hstack([1, x]))"
)


def provably_convex(subject: str, term: cp.Expression) -> cp.Expression:
    """The same function in a form that is convex by CVXPY's rules; or an error with the rewrite."""
    if term.is_convex():
        return term
    term = _with_quadratic_form(mapped(term, _known_form))
    if term.is_convex():
        return term
    culprit = term
    while unknown := [arg for arg in culprit.args if not arg.is_dcp()]:
        culprit = unknown[0]
    if culprit.is_dcp() or isinstance(culprit, AddExpression):
        concave = next(part for part in summands(culprit) if not part.is_convex())
        raise InputError(
            f"{subject}: {text(concave)} is concave in that user's variables. Leave the cost out of `keep`, "
            "or name only its convex summands there"
        )
    raise InputError(
        f"{subject}: by CVXPY's rules (DCP), {text(culprit)} is not convex in that user's variables, so no "
        f"solver takes it. Leave it out of `keep`, or rewrite it with CVXPY's atoms: for example {REWRITES}"
    )


def with_whole_powers(node: Node) -> Node:
    """x³, x⁵, x⁶ and so on for negative x too. CVXPY's convex atoms ask for x ≥ 0."""

    def whole(part: Node) -> Node:
        if (
            not isinstance(part, Power)
            or not part.variables()
            or part.p.parameters()
            or part.args[0].is_nonneg()
        ):
            return part
        p, base = float(part.p.value), part.args[0]
        if p < 3 or p % 1 or not own_domain(part):
            return part
        return (
            cp.power(cp.pos(base), p) - cp.power(cp.neg(base), p)
            if p % 2
            else cp.power(cp.square(base), p / 2)
        )

    return mapped(node, whole)


def _known_form(node: cp.Expression) -> cp.Expression:
    if not node.variables() or node.is_dcp():
        return node
    first = node.args[0]
    if isinstance(node, cp.log):
        terms = [*summands(first), *[cp.Constant(1.0)] * isinstance(node, cp.log1p)]
        if isinstance(first, Sum) and isinstance(first.args[0], cp.exp) and len(terms) == 1:
            return cp.log_sum_exp(first.args[0].args[0], axis=first.axis, keepdims=first.keepdims)
        powers, fixed = [t for t in terms if isinstance(t, cp.exp)], [t for t in terms if _is_positive(t)]
        if len(powers) == len(fixed) == 1 and len(terms) == 2:
            shift = np.log(fixed[0].value)
            return cp.logistic(powers[0].args[0] - shift) + shift
    if (
        isinstance(node, Power)
        and node.p.value == 0.5
        and not node.parameters()
        and (root := root_of_squares(first, True)) is not None
    ):
        return root
    if isinstance(node, MulExpression):
        for factor, other in (node.args, node.args[::-1]):
            if (
                type(other) is cp.log
                and other.args[0] is factor
                and factor.ndim <= 1 + isinstance(node, cp.multiply)
            ):
                return -cp.entr(factor) if node.shape == factor.shape else -cp.sum(cp.entr(factor))
    return node


def _is_positive(node: cp.Expression) -> bool:
    return not node.variables() and not node.parameters() and bool(np.all(node.value > 0))


def _degree(node: cp.Expression) -> float:
    """The degree of a polynomial; infinite for anything else."""
    if node.is_affine():
        return float(bool(node.variables()))
    degrees = [_degree(arg) for arg in node.args]
    if isinstance(node, MulExpression):
        return sum(degrees)
    if node.is_quadratic() and max(degrees) <= 1:
        return 2.0
    return max(degrees) if node.is_atom_convex() and node.is_atom_concave() else np.inf


def _with_quadratic_form(term: cp.Expression) -> cp.Expression:
    """The term with its fixed, real summands of degree two as one sum of squares, if that is convex."""
    chosen = [part for part in summands(term) if not part.parameters() and _degree(part) == 2]
    if term.is_convex() or not chosen:
        return term
    whole = flat(sum(chosen[1:], chosen[0]))
    coordinates = Coordinates(whole.variables())
    if any(
        block.basis.shape[1] != block.variable.size or block.variable.is_complex()
        for block in coordinates.blocks
    ):
        return term
    size = coordinates.size
    slopes = Stack([whole], coordinates).slopes(
        np.eye(size + 1, size)[:, None], np.ones((1, 1, 1)), {}, True
    )[:, 0]
    values, vectors = np.linalg.eigh(slopes[:-1] - slopes[-1])
    if values[0] < -1e-12 * np.abs(values).max():
        return term
    x = cp.hstack([cp.vec(variable, order="C") for variable in whole.variables()])
    constant = Tape([whole]).values(coordinates.leaves(np.zeros(size)))[0].item()
    square = cp.sum_squares((vectors * np.sqrt(values.clip(min=0.0) / 2)).T @ x) + slopes[-1] @ x + constant
    return sum((part for part in summands(term) if not any(part is c for c in chosen)), square)
