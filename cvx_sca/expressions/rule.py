"""What a `Tape` needs to know of an atom. Every array has a leading axis: of samples, or of directions.

A gradient is the g with f(x + d) ≈ f(x) + Re⟨g, d⟩. Outside an atom's domain its value is not finite.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cvx_sca.arrays import EPSILON, Array

STEP = EPSILON ** (1 / 3)
"""The relative step that balances the truncation and the rounding of a central difference."""
SMALL_ENTRY = 1e-2
"""A difference moves an entry as if it were at least this fraction of the largest one beside it."""


class Rule(NamedTuple):
    """y = forward(*args), and backward(k, g, y, *args) is the gradient in args[k] if g is that in y."""

    forward: Callable[..., Array]
    backward: Callable[..., Array]
    broadcasts: bool = False
    """Whether the arguments are first given as many axes as y, and act entry by entry."""
    degree: int | None = None
    """1 for a linear atom and 2 for a bilinear one, whose further derivatives follow from the two above."""
    tangent: Callable[..., Array] | None = None
    """tangent(k, d, y, *args) is the change in y if args[k] changes by d. By default, from differences."""
    second: Callable[..., Array | None] | None = None
    """second(k, g, y, dy, args, ds) is the change in `backward` at a fixed g. By default, likewise."""
    kinks: Callable[..., Any] | None = None
    """kinks(g, y, *args) marks where ⟨g, y⟩ is not differentiable."""
    links: Callable[[int], tuple[Array, Array]] | None = None
    """links(k) pairs the entries of y with those of args[k] that they depend on. By default, all do."""
    separable: bool = False
    """Whether y is a sum of functions of single entries."""
    opaque: bool = False
    """Whether the terms that add up to its gradient are hidden in someone else's code."""


def straight(*_: object) -> None:
    """The `second` of a piecewise linear atom."""


def dense(value: Any) -> Array:
    """A CVXPY value as an array of double precision."""
    array = value.toarray() if sparse.issparse(value) else np.asarray(value)
    return array.astype(np.result_type(array, float), copy=False)


def summed_to(g: Array, shape: tuple[int, ...]) -> Array:
    """Undo broadcasting from `shape`."""
    if g.shape == shape:
        return g
    return g.sum(axis=tuple(k for k, size in enumerate(shape) if size == 1), keepdims=True)


def by_row(values: Array, like: Array) -> Array:
    """One number for each row of the leading axis, with as many axes as `like`."""
    return values.reshape(-1, *(1,) * (like.ndim - 1))


def sizes_of(x: Array) -> Array:
    """The magnitude by which a difference measures each entry."""
    largest = by_row(np.abs(x).reshape(len(x), -1).max(axis=1), x)
    return np.maximum(np.abs(x), np.where(largest > 0, SMALL_ENTRY * largest, 1.0))


def differenced(function: Callable[..., Array], args: Sequence[Array], ds: Sequence[Array | None]) -> Array:
    """The derivative of function(*args) along ds. At the end of a domain it looks to one side."""
    reach = np.zeros(1)
    for x, d in zip(args, ds, strict=True):
        if d is not None:
            relative = np.abs(d) / sizes_of(x)
            reach = np.maximum(reach, relative.reshape(len(relative), -1).max(axis=1))
    step = STEP / np.where(reach > 0, reach, 1.0)

    def moved(sign: int) -> Array:
        pairs = zip(args, ds, strict=True)
        return function(*(x if d is None else x + sign * by_row(step, d) * d for x, d in pairs))

    up, down = moved(1), moved(-1)
    change = (up - down) / 2
    if not np.isfinite(change).all():
        here = function(*args)
        change = np.where(np.isfinite(change), change, np.where(np.isfinite(up), up - here, here - down))
    return change / by_row(step, change)
