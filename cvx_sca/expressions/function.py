"""A NumPy function as a CVXPY expression: one more atom, with one more rule."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np

from cvx_sca.arrays import EPSILON, Array, Shape
from cvx_sca.errors import InputError
from cvx_sca.expressions.internals import Atom
from cvx_sca.expressions.matrix_rules import scalar_valued
from cvx_sca.expressions.rule import STEP, Rule, dense, differenced, sizes_of

AGREEMENT = 1e-4
"""A given gradient must match a central difference to this fraction, beyond that difference's own error."""


@dataclass(eq=False)
class Callbacks:
    """The user's code, which all copies of an atom share."""

    value: Callable[..., Any]
    gradient: Callable[..., Any] | None
    batched: bool
    varying: list[int]
    """The places of the arguments that hold a Variable."""
    checked: bool = False
    failure: str = ""
    """What last went wrong inside. A search may step outside the domain, so that alone is no error."""
    _last: tuple[Sequence[Array], list[Array]] | None = field(default=None, repr=False)

    @property
    def name(self) -> str:
        """The function's own name."""
        return str(getattr(self.value, "__name__", type(self.value).__name__))

    def _call(self, function: Callable[..., Any], args: Sequence[Array], shapes: list[Shape]) -> list[Array]:
        """The function's answers for each row of the arguments; NaN where it fails."""
        count, subject = max(map(len, args)), f"the {'gradient of ' * (function is not self.value)}function"
        if count > 1 and not self.batched:
            rows = (self._call(function, [a[s % len(a)][None] for a in args], shapes) for s in range(count))
            return [np.concatenate(parts) for parts in zip(*rows, strict=True)]
        try:
            answer, cause = function(*(a.copy() if self.batched else a[0].copy() for a in args)), ""
        except Exception as error:
            parts, cause = [np.full((count, *s), np.nan) for s in shapes], f"raised {error!r}"
        else:
            parts = self._read(subject, answer, shapes, count)
        if cause or any(np.isnan(part).any() for part in parts):
            row = next(s for s in range(count) if any(np.isnan(part[s]).any() for part in parts))
            with np.printoptions(precision=4, threshold=12):
                point = ", ".join(str(a[row % len(a)]) for a in args)
            self.failure = f"{subject} {self.name} {cause or 'returned NaN'} at ({point})"
        return parts

    def _read(self, subject: str, answer: Any, shapes: list[Shape], count: int) -> list[Array]:
        listed = isinstance(answer, list | tuple) and len(answer) == len(shapes)
        listed = listed and (len(shapes) > 1 or np.ndim(answer) > len(shapes[0]) + self.batched)
        found = [
            dense(part) if part is not None else np.zeros(0) for part in (answer if listed else [answer])
        ]
        wanted = [(count, *shape) if self.batched else shape for shape in shapes]
        if [np.squeeze(part).shape for part in found] != [tuple(n for n in s if n != 1) for s in wanted]:
            raise InputError(
                f"{subject} {self.name} must return shape {' and '.join(map(str, wanted))}, but gave "
                f"{' and '.join(str(part.shape) for part in found)}"
            )
        return [part.reshape(count, *shape) for part, shape in zip(found, shapes, strict=True)]

    def values(self, *args: Array) -> Array:
        """The function at each row."""
        (value,) = self._call(self.value, args, [()])
        if (np.abs(value.imag) > np.sqrt(EPSILON) * np.abs(value.real)).any():
            raise InputError(f"the function {self.name} must return a real number, but gave {value[0]}")
        return value.real

    def slope(self, k: int, *args: Array) -> Array:
        """The gradient in args[k] at each row. One call of the user's gives those in all the arguments."""
        last = self._last
        if last is None or not all(np.array_equal(a, b) for a, b in zip(args, last[0], strict=True)):
            last = self._last = args, self._gradients(args)
        return last[1][self.varying.index(k)]

    def _gradients(self, args: Sequence[Array]) -> list[Array]:
        if self.gradient is None:
            return [self._differences(k, args) for k in self.varying]
        found = self._call(self.gradient, args, [args[k].shape[1:] for k in self.varying])
        if not self.checked:
            self._check(args, found)
        return found

    def _along(self, k: int, d: Array, args: Sequence[Array]) -> Array:
        return differenced(self.values, args, [d if i == k else None for i in range(len(args))])

    def _differences(self, k: int, args: Sequence[Array]) -> Array:
        x = args[k]
        found = np.zeros((max(map(len, args)), *x.shape[1:]), x.dtype)
        for index in np.ndindex(x.shape[1:]):
            for unit in (1, 1j) if np.iscomplexobj(x) else (1,):
                d = np.zeros_like(x[:1])
                d[:, *index] = unit
                found[:, *index] += unit * self._along(k, d, args)
        return found

    def _check(self, args: Sequence[Array], gradients: list[Array]) -> None:
        """Compare each gradient with differences along a random direction, on the rows where they tell."""
        rng, values = np.random.default_rng(0), self.values(*args)
        for k, g in zip(self.varying, gradients, strict=True):
            x = args[k]
            d = sizes_of(x) * (rng.normal(size=(*x.shape[1:], 2)) @ [1, 1j if np.iscomplexobj(x) else 0])
            if x.ndim == 3 and x.shape[1] == x.shape[2] and np.array_equal(x, x.conj().mT):
                d = d + d.conj().mT
            measured, claimed = self._along(k, d, args), (g.conj() * d).real.reshape(len(g), -1)
            near = [a + 10 * STEP * d if i == k else a for i, a in enumerate(args)]
            error = 10 * EPSILON / STEP * np.abs(values) + np.abs(self._along(k, d, near) - measured)
            size = np.maximum(np.abs(claimed).sum(axis=1), np.abs(measured))
            if not (telling := error < 100 * AGREEMENT * size).any():
                return
            wrong = telling & (np.abs(claimed.sum(axis=1) - measured) > AGREEMENT * size + error)
            if 2 * wrong.sum() > telling.sum():
                row = wrong.argmax()
                raise InputError(
                    f"the gradient given for the function {self.name} is wrong in argument {k}: along one "
                    f"direction it gives the slope {claimed[row].sum():.6g}, and differences give "
                    f"{measured[row]:.6g}. It must be the g with f(x + d) ≈ f(x) + Re⟨g, d⟩"
                )
        self.checked = True


class NumpyFunction(Atom):
    """A real number of unknown sign and curvature."""

    _allow_complex = True

    def __init__(self, *parts: Any) -> None:
        self.callbacks: Callbacks = parts[-1]
        super().__init__(*parts[:-1])

    def get_data(self) -> list[Callbacks]:
        return [self.callbacks]

    def name(self) -> str:
        return f"{self.callbacks.name}({', '.join(arg.name() for arg in self.args)})"

    def numeric(self, values: list[Array]) -> Array:
        return self.callbacks.values(*(dense(value)[None] for value in values))[0]

    def shape_from_args(self) -> Shape:
        return ()

    def sign_from_args(self) -> tuple[bool, bool]:
        return False, False

    def _unknown(self, *_: object) -> bool:
        return False

    is_atom_convex = is_atom_concave = is_incr = is_decr = _unknown

    def _grad(self, values: list[Array]) -> list[None]:
        return [None] * len(values)


def function_rule(atom: NumpyFunction) -> Rule:
    """The user's value and gradient."""
    return scalar_valued(atom.callbacks.values, atom.callbacks.slope)._replace(opaque=True)


def functions_in(node: cp.Expression) -> list[Callbacks]:
    """The NumPy functions in an expression."""
    if NumpyFunction not in node.atoms():
        return []
    own = [node.callbacks] if isinstance(node, NumpyFunction) else []
    return own + [found for arg in node.args for found in functions_in(arg)]


def function(
    f: Callable[..., Any], *args: object, gradient: Callable[..., Any] | None = None, batched: bool = False
) -> cp.Expression:
    """f(*args) as a real scalar CVXPY expression of unknown curvature, for a cost or a constraint.

    f: a NumPy function of the arguments' values. Outside its domain it may raise or return NaN.
    args: CVXPY expressions, Parameters or constants.
    gradient: takes the same arguments. For each one that holds a Variable it returns the g with
        f(x + d) ≈ f(x) + Re⟨g, d⟩; as a list if there are several. It is checked once against differences.
        Without it, differences are used.
    batched: whether both take arguments with a leading axis of samples, which may have length 1.

    >>> import cvxpy as cp, numpy as np, cvx_sca as sca
    >>> x = cp.Variable(2)
    >>> cost = sca.function(lambda v: np.cosh(v - [1, 2]).sum(), x)
    >>> sca.solve(cp.Problem(cp.Minimize(cost), [x <= 1.5])).x[0].round(6)
    array([1. , 1.5])
    """
    if not callable(f) or not (gradient is None or callable(gradient)) or not args:
        raise InputError("function takes a callable f and then its arguments; gradient must be callable too")
    try:
        parts = [arg if isinstance(arg, cp.Expression) else cp.Constant(dense(arg)) for arg in args]
    except (TypeError, ValueError) as error:
        raise InputError(f"function's arguments must be CVXPY expressions or numbers: {error}") from None
    varying = [k for k, part in enumerate(parts) if part.variables()]
    return NumpyFunction(*parts, Callbacks(f, gradient, bool(batched), varying))
