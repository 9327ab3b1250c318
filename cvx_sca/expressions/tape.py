"""Values and derivatives of CVXPY expressions, with the leaves' values passed in from outside.

Gradients come from a reverse pass, and products with the Hessian from a forward pass over that one (Griewank
and Walther, "Evaluating Derivatives").
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from cvx_sca.arrays import Array, Shape
from cvx_sca.errors import InputError
from cvx_sca.expressions.internals import Atom, MulExpression, Node, Power, QuadForm, class_names, like
from cvx_sca.expressions.linear_rules import sparse_product
from cvx_sca.expressions.rule import Rule, dense, differenced, summed_to
from cvx_sca.expressions.rules import SQUARED_MODULUS, rule_for

Leaves = Mapping[int, Array]
"""Values of Variables and Parameters by id. Each has a leading axis: of samples, or of length 1."""
Places = dict[int, Array]
"""Arrays by their places on a tape."""


class Step(NamedTuple):
    """One atom. Its arguments, and its `result`, are places in the list of values."""

    rule: Rule
    args: list[int]
    views: list[Shape]
    """The shapes in which the rule takes its arguments."""
    result: int
    shape: Shape
    active: list[int]
    """Which arguments depend on an active variable."""

    def take(self, values: Sequence[Array]) -> list[Array]:
        """The arguments."""
        return [values[arg].reshape(view) for arg, view in zip(self.args, self.views, strict=True)]


class Tape:
    """Expressions as a list of NumPy steps. Derivatives are taken in the variables with ids in `active`."""

    def __init__(self, roots: Sequence[cp.Expression], active: Collection[int] = ()) -> None:
        self._given = list(roots), set(active)
        self.steps: list[Step] = []
        self._start: list[Any] = []
        self.leaves: dict[int, int] = {}
        """The id of the Variable or Parameter at each of their places."""
        self.moving: set[int] = set()
        """The places that depend on an active variable."""
        self.entries = 1
        """The numbers that one sample takes up."""
        seen: dict[int, tuple[int, cp.Expression]] = {}
        self.roots = [self._record(root, seen) for root in roots]

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return Tape, self._given

    def _record(self, node: cp.Expression, seen: dict[int, tuple[int, cp.Expression]]) -> int:
        if id(node) not in seen:  # Keeping the node keeps its id in use.
            cheaper = _cheaper(node) if node.args else node
            seen[id(node)] = self._add(node, seen) if cheaper is node else self._record(cheaper, seen), node
        return seen[id(node)][0]

    def _add(self, node: cp.Expression, seen: dict[int, tuple[int, cp.Expression]]) -> int:
        if isinstance(node, cp.Variable | cp.Parameter):
            self.leaves[len(self._start)] = node.id
            self.moving |= {len(self._start)} if node.id in self._given[1] else set()
            self._start.append(None)
        elif isinstance(node, cp.Constant):
            self._start.append(dense(node.value).reshape(1, *node.shape))
        elif not node.size:
            self._start.append(np.zeros((1, *node.shape)))
        else:
            rule, operands = _rule_and_operands(node)
            args = [self._record(arg, seen) for arg in operands]
            # CVXPY gives some scalars the shape (1,), and calls their sum with a scalar a scalar.
            ndim = max(node.ndim, *(arg.ndim for arg in operands))
            views = [(-1, *(1,) * (ndim - arg.ndim) * rule.broadcasts, *arg.shape) for arg in operands]
            views = [view if 0 not in view else (1, *view[1:]) for view in views]
            active = [k for k, arg in enumerate(args) if arg in self.moving]
            step = Step(rule, args, views, len(self._start), (-1, *node.shape), active)
            fixed = all(self._start[arg] is not None for arg in args)
            self._start.append(_apply(step, self._start) if fixed else None)
            if not fixed:
                self.steps.append(step)
                self.moving |= {step.result} if active else set()
                self.entries += node.size + sum(
                    arg.size for arg in operands if arg.args or not arg.constants()
                )
        return len(self._start) - 1

    @np.errstate(all="ignore")
    def forward(self, leaves: Leaves) -> list[Array]:
        """The value at every place."""
        values = self._start.copy()
        for place, leaf in self.leaves.items():
            values[place] = leaves[leaf]
        for step in self.steps:
            values[step.result] = _apply(step, values)
        return values

    def values(self, leaves: Leaves) -> list[Array]:
        """Each expression's value, with a leading axis."""
        values = self.forward(leaves)
        return [values[root] for root in self.roots]

    def gradient(self, leaves: Leaves) -> tuple[float, dict[int, Array]]:
        """The mean of the one, scalar expression, and its gradients by id; none if it is not finite."""
        values, (root,) = self.forward(leaves), self.roots
        with np.errstate(all="ignore"):
            value = float(values[root].real.sum()) / len(values[root])
        if not np.isfinite(value):
            return value, {}
        seed = np.full(values[root].shape, 1 / len(values[root]))
        return value, self.by_leaf(self.backward(values, [seed], summed=True))

    def pullback(self, leaves: Leaves, weights: Sequence[Array]) -> dict[int, Array]:
        """The gradients by id of Σ ⟨weights[k], expression k⟩, for each row of the leading axis."""
        return self.by_leaf(self.backward(self.forward(leaves), weights))

    def by_leaf(self, found: Places) -> dict[int, Array]:
        """The arrays at the places of the leaves, by id."""
        leaves: dict[int, Array] = {}
        for place, leaf in self.leaves.items():
            if place in found:
                _add_to(leaves, leaf, found[place])
        return leaves

    def _seeded(self, weights: Sequence[Array]) -> Places:
        pulled: Places = {}
        for root, weight in zip(self.roots, weights, strict=True):
            if root in self.moving:
                _add_to(pulled, root, weight)
        return pulled

    @np.errstate(all="ignore")
    def backward(self, values: list[Array], weights: Sequence[Array], summed: bool = False) -> Places:
        """The gradient of Σ ⟨weights[k], expression k⟩ at every place. Each row of the leading axis keeps
        its own, unless they are `summed` at the places that all rows share."""
        pulled = self._seeded(weights)
        for step in reversed(self.steps):
            args = step.take(values) if step.active else []
            for k in step.active:
                part = step.rule.backward(k, pulled[step.result], values[step.result], *args)
                _add_to(pulled, step.args[k], _fitted(part, args[k], values[step.args[k]], summed))
        return pulled

    @np.errstate(all="ignore")
    def tangents(self, values: list[Array], directions: Leaves) -> Places:
        """The change at every place if the active leaves change by `directions`."""
        moved = {place: directions[leaf] for place, leaf in self.leaves.items() if place in self.moving}
        for step in self.steps:
            if step.active:
                change = _tangent(step, step.take(values), values[step.result], _changes(step, moved))
                moved[step.result] = change.reshape(step.shape)
        return moved

    @np.errstate(all="ignore")
    def second(self, values: list[Array], pulled: Places, moved: Places, summed: bool) -> Places:
        """The change in the gradients `pulled` along the tangents `moved`: a product with the Hessian."""
        turned: Places = {}
        for step in reversed(self.steps):
            dg, curved = turned.pop(step.result, None), step.rule.degree is None or len(step.active) > 1
            if not step.active or (dg is None and (step.rule.degree == 1 or not curved)):
                continue
            args, y = step.take(values), values[step.result]
            for k in step.active:
                parts = [] if dg is None else [step.rule.backward(k, dg, y, *args)]
                if curved and step.rule.degree != 1:
                    parts.append(_second(step, k, pulled[step.result], y, args, moved))
                for part in parts:
                    if part is not None:
                        _add_to(turned, step.args[k], _fitted(part, args[k], values[step.args[k]], summed))
        return turned

    @np.errstate(all="ignore")
    def magnitudes(self, values: list[Array], weights: Sequence[Array], summed: bool) -> Places:
        """`backward` as if nothing cancelled: the sum of the magnitudes of the terms of each gradient."""
        pulled = self._seeded([np.abs(weight) for weight in weights])
        for step in reversed(self.steps):
            args, y = step.take(values) if step.active else [], values[step.result]
            sizes = [np.abs(arg) for arg in args] if step.rule.degree else args
            for k in step.active:
                part = np.abs(step.rule.backward(k, pulled[step.result], y, *sizes))
                if step.rule.opaque:  # Its terms are hidden, but they are at least its change with x.
                    signs = np.random.default_rng(0).choice([-1, 1], values[step.args[k]].shape[1:])
                    moved = {step.args[k]: values[step.args[k]] * signs}
                    part = part + np.nan_to_num(np.abs(_second(step, k, pulled[step.result], y, args, moved)))
                _add_to(pulled, step.args[k], _fitted(part, args[k], values[step.args[k]], summed))
        return pulled

    @np.errstate(all="ignore")
    def at_kink(self, values: list[Array], weights: Sequence[Array]) -> bool:
        """Whether an atom that the weighted expressions depend on is not differentiable here."""
        if not (steps := [step for step in self.steps if step.active and step.rule.kinks]):
            return False
        pulled = self.backward(values, weights)
        return any(
            np.any(step.rule.kinks(pulled[step.result], values[step.result], *step.take(values)))
            for step in steps
            if step.rule.kinks
        )


def _apply(step: Step, values: Sequence[Array]) -> Array:
    return step.rule.forward(*step.take(values)).reshape(step.shape)


def _add_to(found: Places, place: int, part: Array) -> None:
    found[place] = found[place] + part if place in found else part


def _fitted(part: Array, arg: Array, value: Array, summed: bool) -> Array:
    """A gradient in the shape and the field of the `value` that the rule took as `arg`."""
    part = summed_to(part, (len(arg) if summed else len(part), *arg.shape[1:]))
    return (part if arg.dtype.kind == "c" else part.real).reshape(len(part), *value.shape[1:])


def _changes(step: Step, moved: Places) -> list[Array | None]:
    pairs = zip(step.args, step.views, strict=True)
    return [moved[arg].reshape(view) if arg in moved else None for arg, view in pairs]


def _tangent(step: Step, args: list[Array], y: Array, ds: list[Any]) -> Array:
    rule = step.rule
    if rule.degree == 1:
        return rule.forward(
            *(np.zeros_like(x[:1]) if d is None else d for x, d in zip(args, ds, strict=True))
        )
    if rule.degree == 2:
        parts = [rule.forward(*args[:k], ds[k], *args[k + 1 :]) for k in step.active]
    elif rule.tangent:
        parts = [rule.tangent(k, ds[k], y, *args) for k in step.active]
    else:
        return differenced(rule.forward, args, ds)
    return sum(parts[1:], parts[0])


def _second(step: Step, k: int, g: Array, y: Array, args: list[Array], moved: Places) -> Any:
    """The change in the step's `backward` at a fixed g; None for none."""
    rule, ds = step.rule, _changes(step, moved)
    if rule.degree == 2:
        return rule.backward(k, g, y, *(args[0], ds[1]) if k == 0 else (ds[0], args[1]))
    if rule.second:
        return rule.second(k, g, y, moved[step.result], args, ds)

    def backward(*near: Array) -> Array:
        return rule.backward(k, g, y if rule.opaque else rule.forward(*near).reshape(step.shape), *near)

    return differenced(backward, args, ds)


def _cheaper(node: cp.Expression) -> cp.Expression:
    """The same function, without a large diagonal matrix, and with the sparsity of its Hessian in view."""
    first, last = node.args[0], node.args[-1]
    if isinstance(node, QuadForm) and first.ndim == 1:
        last = last.args[0] if "Wrap" in class_names(last) else last
        products = cp.multiply(cp.conj(first) if first.is_complex() else first, last @ first)
        return cp.sum(cp.real(products) if products.is_complex() else products)
    if (
        type(node) is MulExpression
        and first.ndim == last.ndim == 1
        and first.variables()
        and last.variables()
    ):
        return cp.sum(cp.multiply(first, last))
    for k, side in enumerate(
        node.args if type(node) is MulExpression and first.ndim == last.ndim == 2 else ()
    ):
        if "diag_vec" in class_names(side) and not side.k:
            scales = cp.reshape(side.args[0], (1, -1) if k else (-1, 1), order="C")
            return cp.multiply(node.args[1 - k], scales)
    return node


def _rule_and_operands(node: cp.Expression) -> tuple[Rule, list[cp.Expression]]:
    _require_plain(node)
    if isinstance(node, Power) and node.p.value == 2 and isinstance(node.args[0], cp.abs):
        return SQUARED_MODULUS, node.args[0].args
    for k, side in enumerate(node.args if type(node) is MulExpression else ()):
        operand = node.args[1 - k]
        if type(side) is cp.Constant and sparse.issparse(side.value) and side.ndim == 2 >= operand.ndim > 0:
            return sparse_product(sparse.coo_array(side.value), bool(k), operand), [operand]
    return rule_for(node), node.args


def _require_plain(node: cp.Expression) -> None:
    """Refuse an expression whose value depends on more than its arguments."""
    if (
        not isinstance(node, Atom)
        or isinstance(node, cp.perspective)
        or type(node).__name__ == "SuppFuncAtom"
    ):
        raise InputError(f"CVXPY's {type(node).__name__} is not supported; write it with ordinary atoms")
    data = [*(node.get_data() or []), getattr(node, "p", None)]
    if any(isinstance(item, cp.Expression) and item.parameters() for item in data):
        raise InputError(f"a Parameter can be an atom's argument, but not its exponent or threshold: {node}")


def mapped(node: Node, change: Callable[[Node], Node], seen: dict[int, Node] | None = None) -> Node:
    """An expression or a constraint with each part changed, from the leaves up. The rest is shared."""
    seen = {} if seen is None else seen
    if id(node) not in seen:
        args = [mapped(arg, change, seen) for arg in node.args]
        same = all(new is old for new, old in zip(args, node.args, strict=True))
        seen[id(node)] = change(node if same else node.copy(args))
    return seen[id(node)]


def substitute(node: Node, replacements: Mapping[int, cp.Expression]) -> Node:
    """An expression or a constraint with variables replaced, by id."""
    return mapped(
        node, lambda part: replacements.get(part.id, part) if isinstance(part, cp.Variable) else part
    )


def with_constants(node: Node, values: Mapping[int, Array]) -> Node:
    """An expression or a constraint with constants in place of the Parameters that have `values`, by id."""

    def filled(part: Node) -> Node:
        if isinstance(part, cp.huber) and part.M.parameters():
            return cp.huber(part.args[0], with_constants(part.M, values))
        if isinstance(part, Power) and part.p.parameters() and part.p.id in values:
            return cp.power(part.args[0], float(values[part.p.id]))
        if not isinstance(part, cp.Parameter) or part.id not in values:
            return part
        constant = cp.Constant(np.array(values[part.id]))
        return like(part, constant) if part.attributes["PSD"] or part.attributes["NSD"] else constant

    return mapped(node, filled) if node.parameters() else node
