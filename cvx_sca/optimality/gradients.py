"""A Taylor-remainder test, for anyone who derives their own gradients or prices."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cvx_sca.arrays import Array, adjoint, finite, hermitian_part, whole
from cvx_sca.errors import InputError

STEPS = np.logspace(-1, -10, 19)
EPSILON = 1e-15
"""No function is more exact than this fraction of its size."""
MARGIN = 30
"""A remainder counts once it is this many times the function's rounding."""


@dataclass(frozen=True, eq=False, repr=False)
class GradientCheck:
    """The outcome of `check_gradient`."""

    passed: bool
    """Whether the remainder falls as it does for the true gradient."""
    order: float
    """How fast the remainder falls at the smallest steps above rounding: 2 if right, 1 if wrong. Infinite
    if the remainder is rounding throughout, as for the right gradient of a linear function."""
    table: pd.DataFrame
    """Each step's remainder."""

    def __bool__(self) -> bool:
        return bool(self.passed)

    def __repr__(self) -> str:
        verdict = "agrees" if self.passed else "does not agree"
        return f"The gradient {verdict} with the function: the Taylor remainder is of order {self.order:.2f}."


def check_gradient(
    function: Callable[[Array], ArrayLike],
    gradient: Callable[[Array], ArrayLike] | ArrayLike,
    x: ArrayLike,
    direction: ArrayLike | None = None,
    seed: int = 0,
) -> GradientCheck:
    """Test that |f(x + t·d) − f(x) − t·Re⟨g, d⟩| falls like t², as it does only for the true gradient g.

    By default d is random, as large as x, and Hermitian if x is (and, for real arrays, g too).
    `function` must be defined on a neighbourhood of x; on the edge of its domain, pass a `direction` that
    points inside.

    >>> import numpy as np, cvx_sca as sca
    >>> x = np.array([1.0, 2.0])
    >>> bool(sca.check_gradient(lambda z: z @ z, 2 * x, x))
    True
    """
    point = finite("x", x)
    if not callable(function) or not point.size:
        raise InputError("function must be callable, and x must not be empty")
    g = finite("gradient", gradient(point) if callable(gradient) else gradient)
    d = _direction(point, g, whole("seed", seed, 0)) if direction is None else finite("direction", direction)
    for name, array in (("gradient", g), ("direction", d)):
        if array.shape != point.shape:
            raise InputError(f"{name} has shape {array.shape}, but x has shape {point.shape}")
    if not d.any():
        raise InputError("direction is zero, which tests nothing")
    value, slope = _number(function(point)), np.vdot(g, d).real
    changes = np.array([_value_or_nan(function, point + step * d) for step in STEPS]) - value
    steps, changes = STEPS[np.isfinite(changes)], changes[np.isfinite(changes)]
    if len(steps) < 6:
        raise InputError("function is undefined next to x; pass a direction that points into its domain")
    table = pd.DataFrame({"step": steps, "remainder": abs(changes - steps * slope)})
    size = abs(value) + np.linalg.norm(g.ravel()) * np.linalg.norm(np.ravel([point, d]))
    floor = MARGIN * max(EPSILON * size, _rounding(steps, changes))
    last = np.log(table[table["remainder"] > floor].tail(3))
    if len(last) < 2 and 0 < max(abs(changes).max(), abs(slope) * steps[0]) < 100 * floor:
        raise InputError("function changes too little beside its rounding to tell; pass a longer direction")
    order = float(np.polyfit(last["step"], last["remainder"], 1)[0]) if len(last) > 1 else np.inf
    return GradientCheck(order > 1.5, order, table)


def _rounding(steps: Array, changes: Array) -> float:
    """How rough the function is: its scatter about a parabola at the six shortest steps, or, if some steps
    leave it unchanged, its least change."""
    powers = (steps[-6:, None] / steps[-6]) ** [1, 2]
    scatter = changes[-6:] - powers @ np.linalg.lstsq(powers, changes[-6:], rcond=None)[0]
    grain = abs(changes[changes != 0]).min() if changes.any() and not changes.all() else 0.0
    return float(max(abs(scatter).max(), grain))


def _direction(x: Array, g: Array, seed: int) -> Array:
    rng = np.random.default_rng(seed)
    d = rng.normal(size=x.shape)
    if np.iscomplexobj(x) or np.iscomplexobj(g):
        d = d + 1j * rng.normal(size=x.shape)
    if _is_hermitian(x) and (np.iscomplexobj(d) or _is_hermitian(g)):
        d = hermitian_part(d)
    return d * ((np.linalg.norm(x.ravel()) or 1.0) / np.linalg.norm(d.ravel()))


def _is_hermitian(a: Array) -> bool:
    square = a.ndim > 1 and a.shape[-1] == a.shape[-2]
    return square and np.allclose(a, adjoint(a), atol=1e-12 * abs(a).max())


def _number(value: object) -> float:
    """A function's value. A trace or a determinant may have an imaginary part that is only rounding."""
    array = finite("function(x)", value)
    if array.size != 1 or abs(array.imag) > 1e-9 * abs(array.real) + 1e-12:
        raise InputError(f"function(x) must be one real number, got {value!r}")
    return float(array.real.item())


def _value_or_nan(function: Callable[[Array], ArrayLike], x: Array) -> float:
    """The function's value, or NaN for a step that leaves its domain."""
    try:
        with np.errstate(all="ignore"):
            return _number(function(x))
    except ValueError:
        return np.nan
