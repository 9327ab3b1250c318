"""A function f(x) and its surrogate g(x; x0), in NumPy or in CVXPY, evaluated in real coordinates."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from cvx_sca.arrays import Array, numeric
from cvx_sca.errors import InputError
from cvx_sca.expressions.coordinates import Coordinates
from cvx_sca.expressions.internals import AddExpression, Node, Power, assign, like
from cvx_sca.expressions.rules import dense
from cvx_sca.expressions.tape import Tape, mapped
from cvx_sca.expressions.terms import brief, require_finite_constants, summands

Data = Mapping[int, Array]
"""The values, by id, of the Parameters that are no expansion point."""

JITTER = 1e-15
"""The relative error that stands for rounding in each term of a sum."""
IMAGINARY = 1e-9
"""A value is real if its imaginary part is below this fraction of the largest modulus."""


class Pair(ABC):
    """f and g. A point is a row of the coordinates of all variables."""

    coordinates: Coordinates
    names: list[str]
    """Each variable's name."""
    terms: Sequence[str] = ()
    """The terms of g, if it is known to be a sum."""
    proved: frozenset[str] = frozenset()
    """What DCP proves: that g is "convex" or "concave", and a "lower" or "upper" bound if it is tangent."""

    @abstractmethod
    def values(self, points: Array, x0: Array, data: Data, rounded: bool = False) -> Array:
        """For each row of `points` and of x0: f, g and each of its `terms`. Outside a domain they are NaN.

        With `rounded`, rounding errors that would be the same at all points are drawn anew for each.
        """

    @abstractmethod
    def export(self, parts: Sequence[Array]) -> Any:
        """A point as the user holds it, from each variable's value."""

    def tangent(self, x0: Array, data: Data, tol: float) -> bool:
        """Whether the exact gradients of f and g are known, and agree in every entry."""
        return False

    def parts(self, z: Array) -> list[Array]:
        """Each variable's value, in arrays of their own."""
        return [np.array(block.unpack(z)) for block in self.coordinates.blocks]

    def pack(self, parts: Sequence[Array]) -> Array:
        """The inverse of `parts`, for values with a leading axis."""
        blocks = self.coordinates.blocks
        return np.hstack([block.pack_rows(part) for block, part in zip(blocks, parts, strict=True)])


class Functions(Pair):
    """f(x) and g(x, x0), for points like these draws: an array or a number, or a tuple, list or dict."""

    def __init__(self, f: Callable[..., object], g: Callable[..., object], draws: Sequence[Any]) -> None:
        self.f, self.g, self._example = f, g, draws[0]
        self.names = [str(key) for key in split(draws[0])]
        self.coordinates = Coordinates([_variable_for(stack) for stack in stacked(draws).values()])

    def export(self, parts: Sequence[Array]) -> Any:
        named = dict(zip(split(self._example), (part[()] for part in parts), strict=True))
        if isinstance(self._example, Mapping):
            return named
        if "x" in named:
            return named["x"]
        rebuild = getattr(self._example, "_make", type(self._example))
        return rebuild(named.values())

    def values(self, points: Array, x0: Array, data: Data, rounded: bool = False) -> Array:
        def each(rows: Array) -> list[Any]:  # Every call gets copies, which it may change.
            return [self.export(parts) for parts in zip(*self.parts(rows), strict=True)]

        pairs = zip(each(points), each(np.broadcast_to(x0, points.shape)), strict=True)
        f = [_number("f", self.f, x) for x in each(points)]
        return _real(np.array([f, [_number("g", self.g, *pair) for pair in pairs]]).T)


def split(point: Any) -> dict[Any, Any]:
    """A point's parts by key or by place. A single array or number is called x."""
    if isinstance(point, Mapping):
        return dict(point)
    several = isinstance(point, tuple) or (isinstance(point, list) and any(map(np.ndim, point)))
    return dict(enumerate(point)) if several else {"x": point}


def stacked(draws: Sequence[Any]) -> dict[Any, Array]:
    """For each part of a point, its values in all the draws."""
    parts = [split(draw) for draw in draws]
    if not parts[0] or any(part.keys() != parts[0].keys() for part in parts):
        raise InputError("the sampler must return a point with the same parts every time")
    stacks = {key: numeric("what the sampler returns", [part[key] for part in parts]) for key in parts[0]}
    if not all(stack.size and np.isfinite(stack).all() for stack in stacks.values()):
        raise InputError("the sampler returned an empty array, NaN or an infinite value")
    return stacks


def _variable_for(stack: Array) -> cp.Variable:
    """A Variable with the structure that all these values have."""
    shape, is_complex = stack.shape[1:], np.iscomplexobj(stack)
    if len(shape) == 2 and shape[0] == shape[1] and np.allclose(stack, stack.conj().mT, 1e-9, 0.0):
        return cp.Variable(shape, hermitian=is_complex, symmetric=not is_complex)
    return cp.Variable(shape, complex=is_complex)


def _number(name: str, function: Callable[..., object], *arguments: object) -> complex:
    try:
        value = np.asarray(function(*arguments))
    except (ArithmeticError, np.linalg.LinAlgError):
        return np.nan
    except ValueError as error:
        if "math domain" in str(error) or str(error).startswith("expected a "):  # The math module's words.
            return np.nan
        raise
    if value.size != 1 or value.dtype.kind not in "iufc":
        raise InputError(
            f"{name} must return one number, not an array of {value.dtype} and shape {value.shape}"
        )
    return value.item()


def _real(values: Array) -> Array:
    """The values, with NaN for all that are not finite. A few rows cannot tell rounding from a mistake."""
    values = np.where(np.isfinite(values), values, np.nan)
    for name, column in zip("fg", np.nan_to_num(values.T), strict=False):
        if len(column) > 32 and np.abs(column.imag).max() > IMAGINARY * np.abs(column).max():
            raise InputError(f"{name} has complex values. Is a real part or a conjugate missing?")
    return values.real


class Expressions(Pair):
    """CVXPY expressions. `at` gives each Variable the Parameter that is its expansion point."""

    def __init__(
        self, f: cp.Expression, g: cp.Expression, at: object, constraints: Sequence[cp.Constraint]
    ) -> None:
        for name, expression in (("f", f), ("g", g)):
            if expression.size != 1:
                raise InputError(f"{name} has shape {expression.shape}; check one entry, or the sum")
            require_finite_constants(name, expression)
        self.at = _read_at(at, f, g)
        self.variables = list({v.id: v for v in (*self.at, *f.variables())}.values())
        self.coordinates = Coordinates(self.variables)
        if strays := [v for v in g.variables() if v.id not in self.coordinates.ids]:
            raise InputError(f"g has the Variable {strays[0]}, but f has not; eliminate it from g")
        self.names = [self._name(variable) for variable in self.variables]
        others = {p.id: p for node in (f, g, *constraints) for p in node.parameters()}
        others = {key: p for key, p in others.items() if key not in {x0.id for x0 in self.at.values()}}
        self._callbacks = [p for p in others.values() if isinstance(p, cp.CallbackParam)]
        self.parameters = {key: p for key, p in others.items() if not isinstance(p, cp.CallbackParam)}
        f, terms = mapped(f, partial(_powers, cubes=True)), [] if g.ndim else summands(g)
        self.terms, self.domain = [self._text(term) for term in terms], f.domain
        g, *terms = (mapped(part, _powers) for part in (g, *terms))
        facts = {"convex": g.is_convex(), "concave": g.is_concave()}
        facts |= {"lower": (f - g).is_convex(), "upper": (f - g).is_concave()}
        self.proved = frozenset(name for name, holds in facts.items() if holds)
        self._errors: list[int] = []
        self._tapes = Tape([f, g, *terms]), Tape([mapped(part, self._with_errors) for part in (f, g)])
        self._gradients = [Tape([part], self.coordinates.ids) for part in (f, g)]

    def _text(self, term: cp.Expression) -> str:
        words = brief(term)
        for variable, name in zip(self.variables, self.names, strict=True):
            words = name.join(re.split(rf"\bvar{variable.id}\b", words))
        return words if len(words) <= 60 else f"{words[:30]} ... {words[-25:]}"

    def _name(self, variable: cp.Variable) -> str:
        """A Variable that has no name is called x if its expansion point is called x0."""
        stem = self.at[variable].name().rstrip("_0") if variable in self.at else ""
        unnamed = variable.name() == f"var{variable.id}"
        return stem if unnamed and stem and not stem.startswith("param") else variable.name()

    def _with_errors(self, node: Node) -> Node:
        """A sum with a factor for each term. In log(1 + x), a tiny x leaves no other trace of rounding."""
        if not isinstance(node, AddExpression):
            return node
        factors = [cp.Parameter() for _ in node.args]
        self._errors += [factor.id for factor in factors]
        return like(node, node.copy([k * term for k, term in zip(factors, node.args, strict=True)]))

    def export(self, parts: Sequence[Array]) -> Any:
        values = [part[()] for part in parts]
        return dict(zip(self.variables, values, strict=True)) if len(values) > 1 else values[0]

    def ordered(self, point: Any) -> tuple[Array, ...]:
        """Each Variable's value, from a point as `export` gives it."""
        given = point if isinstance(point, Mapping) else {self.variables[0]: point}
        if [np.shape(given[v]) if v in given else None for v in self.variables] != [
            v.shape for v in self.variables
        ]:
            raise InputError(
                "the sampler must return a value of each Variable's shape, in a dict by Variable"
            )
        return tuple(given[variable] for variable in self.variables)

    def leaves(self, points: Array, x0: Array, data: Data) -> dict[int, Array]:
        """All Variables and Parameters, as a `Tape` takes them."""
        there = self.coordinates.leaves(x0)
        known = {key: value[None] for key, value in data.items()}
        known |= {parameter.id: there[variable.id] for variable, parameter in self.at.items()}
        return known | self._called_back(known, len(np.atleast_2d(x0))) | self.coordinates.leaves(points)

    def _called_back(self, known: Mapping[int, Array], count: int) -> dict[int, Array]:
        """A CallbackParam reads other Parameters, so those hold each expansion point for a moment."""
        parameters = [*self.at.values(), *self.parameters.values()] if self._callbacks else []
        before, rows = {parameter: parameter.value for parameter in parameters}, []
        try:
            for k in range(count if parameters else 0):
                assign({p: known[p.id][k % len(known[p.id])] for p in parameters})
                rows.append([_callback_value(callback) for callback in self._callbacks])
        finally:
            assign(before)
        return {p.id: np.array([row[k] for row in rows]) for k, p in enumerate(self._callbacks)}

    def tangent(self, x0: Array, data: Data, tol: float) -> bool:
        leaves = self.leaves(x0, x0, data)
        f, g = (self.coordinates.gather(tape.gradient(leaves)[1]) for tape in self._gradients)
        return bool((np.abs(g - f) <= tol * np.abs(f)).all() and np.isfinite(f).all())

    def values(self, points: Array, x0: Array, data: Data, rounded: bool = False) -> Array:
        leaves = self.leaves(points, x0, data)
        if rounded:
            errors = np.random.default_rng(0).normal(1.0, JITTER, (len(self._errors), len(points)))
            leaves |= dict(zip(self._errors, errors, strict=True))
        columns = self._tapes[rounded].values(leaves)
        return _real(np.array([np.broadcast_to(column.ravel(), len(points)) for column in columns]).T)


def _callback_value(parameter: cp.CallbackParam) -> Array:
    try:
        return dense(parameter._callback()).reshape(parameter.shape)
    except np.linalg.LinAlgError:
        return np.full(parameter.shape, np.nan)


def _read_at(at: object, f: cp.Expression, g: cp.Expression) -> dict[cp.Variable, cp.Parameter]:
    if not isinstance(at, Mapping) or not at:
        raise InputError("at must give each Variable its expansion point, a Parameter, as in at={x: x0}")
    for x, x0 in at.items():
        if not isinstance(x, cp.Variable) or not isinstance(x0, cp.Parameter):
            raise InputError(
                f"at must map Variables to Parameters, got {type(x).__name__}: {type(x0).__name__}"
            )
        if x.shape != x0.shape or x.is_complex() != x0.is_complex():
            raise InputError(
                f"{x} and its expansion point {x0} must have one shape, and both be real or complex"
            )
        if x0.id in [p.id for p in f.parameters()]:
            raise InputError(f"f depends on the expansion point {x0}. Are f and g swapped?")
        if x.id not in [v.id for v in (*f.variables(), *g.variables())]:
            raise InputError(f"at has the Variable {x}, which is in neither f nor g")
    if len({x0.id for x0 in at.values()}) < len(at):
        raise InputError("each Variable in `at` needs a Parameter of its own")
    return dict(at)


def _powers(node: Node, cubes: bool = False) -> Node:
    """A whole power of a Parameter has a value for either sign, though CVXPY gives the atom the domain x ≥ 0.

    With `cubes`, so has an odd positive power of a Variable.
    """
    if not isinstance(node, Power) or node.p.parameters() or (p := float(node.p.value)) % 1:
        return node
    (base,) = node.args
    if base.is_nonneg() or (base.variables() and not (cubes and p > 2 and p % 2)):
        return node
    return cp.multiply(base, cp.abs(base) ** (p - 1)) if p % 2 else cp.abs(base) ** p
