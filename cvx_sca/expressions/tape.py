"""Values and reverse-mode gradients of CVXPY expressions, with the leaves' values passed in from outside."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvx_sca.arrays import Array, Shape
from cvx_sca.errors import InputError
from cvx_sca.expressions.internals import Atom, Node, like
from cvx_sca.expressions.rules import Rule, dense, rule_for, summed_to

Leaves = Mapping[int, Array]
"""Values of Variables and Parameters by id. Each has a leading axis: of samples, or of length 1."""


class Step(NamedTuple):
    """One atom. Its arguments, and its `result`, are places in the list of values."""

    rule: Rule
    args: list[int]
    views: list[Shape]
    """The shapes in which the rule takes its arguments."""
    result: int
    shape: Shape


class Tape:
    """Expressions as a list of NumPy steps. Gradients are taken in the variables with ids in `active`."""

    def __init__(self, roots: Sequence[cp.Expression], active: Collection[int] = ()) -> None:
        self._steps: list[Step] = []
        self._start: list[Any] = []
        self._leaves: dict[int, int] = {}
        self._moving: set[int] = set()
        self.entries = 1
        """The numbers that one sample takes up."""
        seen: dict[int, int] = {}
        self._roots = [self._record(root, active, seen) for root in roots]

    def _record(self, node: cp.Expression, active: Collection[int], seen: dict[int, int]) -> int:
        if id(node) in seen:
            return seen[id(node)]
        if not isinstance(node, cp.Constant | cp.Variable | cp.Parameter):
            _require_plain(node)
        args = [self._record(arg, active, seen) for arg in node.args]
        place = seen[id(node)] = len(self._start)
        self._start.append(dense(node.value).reshape(1, *node.shape) if type(node) is cp.Constant else None)
        if isinstance(node, cp.Variable | cp.Parameter):
            self._leaves[place] = node.id
            self._moving |= {place} if node.id in active else set()
        elif self._start[place] is None:
            rule = rule_for(node)
            views = [(-1, *(1,) * (node.ndim - arg.ndim) * rule.broadcasts, *arg.shape) for arg in node.args]
            step = Step(rule, args, views, place, (-1, *node.shape))
            if all(self._start[arg] is not None for arg in args):
                self._start[place] = _apply(step, self._start)
            else:
                self._steps.append(step)
                self._moving |= {place} if self._moving.intersection(args) else set()
                self.entries += node.size + sum(arg.size for arg in node.args)
        return place

    def _forward(self, leaves: Leaves) -> list[Array]:
        values = self._start.copy()
        for place, leaf in self._leaves.items():
            values[place] = leaves[leaf]
        for step in self._steps:
            values[step.result] = _apply(step, values)
        return values

    @np.errstate(all="ignore")
    def values(self, leaves: Leaves) -> list[Array]:
        """Each expression's value, with a leading axis."""
        values = self._forward(leaves)
        return [values[root] for root in self._roots]

    @np.errstate(all="ignore")
    def gradient(self, leaves: Leaves) -> tuple[float, dict[int, Array]]:
        """The mean of the one, scalar expression, and its gradients by id; none if it is not finite."""
        values, (root,) = self._forward(leaves), self._roots
        value = float(values[root].real.sum()) / len(values[root])
        if not np.isfinite(value):
            return value, {}
        seed = np.full(values[root].shape, 1 / len(values[root]))
        return value, self._backward(values, {root: seed})

    @np.errstate(all="ignore")
    def pullback(self, leaves: Leaves, weights: Sequence[Array]) -> dict[int, Array]:
        """The gradients by id of Σ ⟨weights[k], expression k⟩, for each row of the leading axis.

        The weights and the active leaves must all have that axis at its full length.
        """
        pulled: dict[int, Array] = {}
        for root, weight in zip(self._roots, weights, strict=True):
            pulled[root] = pulled.get(root, 0.0) + weight
        return self._backward(self._forward(leaves), pulled)

    def _backward(self, values: list[Array], pulled: dict[int, Array]) -> dict[int, Array]:
        for step in reversed(self._steps):
            if step.result not in self._moving:
                continue
            g = pulled.pop(step.result)
            args = [values[arg].reshape(view) for arg, view in zip(step.args, step.views, strict=True)]
            for k, arg in enumerate(step.args):
                if arg in self._moving:
                    part = summed_to(step.rule.backward(k, g, values[step.result], *args), args[k].shape)
                    part = (part if args[k].dtype.kind == "c" else part.real).reshape(values[arg].shape)
                    pulled[arg] = pulled[arg] + part if arg in pulled else part
        return {leaf: pulled[place] for place, leaf in self._leaves.items() if place in self._moving}


def _apply(step: Step, values: list[Array]) -> Array:
    args = [values[arg].reshape(view) for arg, view in zip(step.args, step.views, strict=True)]
    return step.rule.forward(*args).reshape(step.shape)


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
        if not isinstance(part, cp.Parameter) or part.id not in values:
            return part
        constant = cp.Constant(np.array(values[part.id]))
        return like(part, constant) if part.attributes["PSD"] or part.attributes["NSD"] else constant

    return mapped(node, filled) if node.parameters() else node
