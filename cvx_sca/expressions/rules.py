"""Each CVXPY atom's value and gradient, for many samples at once: every array has a leading batch axis.

A gradient is the g with f(x + d) ≈ f(x) + Re⟨g, d⟩. Outside an atom's domain its value is not finite.
An atom with no rule here is evaluated by CVXPY, one sample at a time.
"""

import math
from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special

from cvx_sca.arrays import Array, adjoint, hermitian_part
from cvx_sca.expressions.internals import AffAtom, Atom, class_names, jacobian, own_domain


class Rule(NamedTuple):
    """y = forward(*args), and backward(k, g, y, *args) is the gradient in args[k] if g is that in y."""

    forward: Callable[..., Array]
    backward: Callable[..., Array]
    broadcasts: bool = False
    """Whether the arguments are first given as many axes as y."""


def dense(value: Any) -> Array:
    """A CVXPY value as an array of double precision."""
    array = value.toarray() if sparse.issparse(value) else np.asarray(value)
    return array.astype(np.result_type(array, float), copy=False)


def _entrywise(value: Callable[..., Array], *slopes: Callable[..., Array]) -> Rule:
    """slopes[k](y, *args) is the gradient in args[k]. Where g is zero, an infinite slope does not count."""
    return Rule(value, lambda k, g, y, *args: np.where(g == 0, 0.0, g * slopes[k](y, *args)), True)


def _sign(x: Array) -> Array:
    return x / np.where(x == 0, 1.0, np.abs(x))


def _power(atom: Atom) -> Rule:
    p, floor = float(atom.p.value), 0.0 if own_domain(atom) else -np.inf
    return _entrywise(lambda x: np.where(x >= floor, x**p, np.nan), lambda y, x: p * x ** (p - 1 if p else 0))


def _huber(atom: Atom) -> Rule:
    m = float(atom.M.value)
    return _entrywise(lambda x: 2 * special.huber(m, x), lambda y, x: 2 * np.clip(x, -m, m))


def _extreme(pick: np.ufunc) -> Rule:
    """maximum or minimum: the first argument that attains it gets the gradient."""

    def backward(k: int, g: Array, y: Array, *args: Array) -> Array:
        return g * reduce(np.logical_and, (earlier != y for earlier in args[:k]), args[k] == y)

    return Rule(lambda *args: reduce(pick, args), backward, True)


def _rearrangement(atom: Atom) -> Rule:
    """An atom that only moves entries about. Applying it to their numbers shows where each one goes."""
    ends = np.cumsum([1] + [arg.size for arg in atom.args])
    labels = [np.arange(ends[k], ends[k + 1], 1.0).reshape(arg.shape) for k, arg in enumerate(atom.args)]
    source = dense(atom.numeric(labels)).real.astype(int).ravel()  # 0 stands for a zero entry
    if len(labels) == 1 and source.all() and len(set(source.tolist())) == len(source):
        return _selection(source - 1, labels[0].shape)
    scatter = sparse.csr_array((np.ones(atom.size), (source, np.arange(atom.size))), (ends[-1], atom.size))
    scatters = [scatter[ends[k] : ends[k + 1]] for k in range(len(labels))]

    def forward(*args: Array) -> Array:
        pool = np.zeros((max(map(len, args)), ends[-1]), np.result_type(*args))
        for k, arg in enumerate(args):
            pool[:, ends[k] : ends[k + 1]] = arg.reshape(len(arg), -1)
        return pool[:, source]

    def backward(k: int, g: Array, y: Array, *args: Array) -> Array:
        return (scatters[k] @ g.reshape(len(g), -1).T).T.reshape(len(g), *labels[k].shape)

    if len(labels) == 1 and source.all():
        return Rule(lambda x: x.reshape(len(x), -1)[:, source - 1], backward)
    return Rule(forward, backward)


def _selection(places: Array, shape: tuple[int, ...]) -> Rule:
    """Entries of one argument, none of them twice. That is the common case, and needs no sparse matrix."""

    def backward(k: int, g: Array, y: Array, x: Array) -> Array:
        found = np.zeros((len(g), math.prod(shape)), g.dtype)
        found[:, places] = g.reshape(len(g), -1)
        return found.reshape(len(g), *shape)

    return Rule(lambda x: x.reshape(len(x), -1)[:, places], backward)


def _matmul(atom: Atom) -> Rule:
    left, right = (arg.shape for arg in atom.args)
    if not left or not right:
        return FIXED["multiply"]
    shapes = [(1, *left) if len(left) == 1 else left, (*right, 1) if len(right) == 1 else right]
    shapes = [(1,) * (max(map(len, shapes)) - len(shape)) + shape for shape in shapes]
    stacks = np.broadcast_shapes(shapes[0][:-2], shapes[1][:-2])

    def backward(k: int, g: Array, y: Array, a: Array, b: Array) -> Array:
        g = g.reshape(-1, *stacks, shapes[0][-2], shapes[1][-1])
        full = adjoint(a.reshape(-1, *shapes[0])) @ g if k else g @ adjoint(b.reshape(-1, *shapes[1]))
        return summed_to(full, (len(g), *shapes[k])).reshape(len(g), *atom.args[k].shape)

    return Rule(lambda a, b: a.reshape(-1, *shapes[0]) @ b.reshape(-1, *shapes[1]), backward)


def summed_to(g: Array, shape: tuple[int, ...]) -> Array:
    """Undo broadcasting from `shape`."""
    if g.shape == shape:
        return g
    return g.sum(axis=tuple(k for k, size in enumerate(shape) if size == 1), keepdims=True)


def _reduction(atom: Atom, value: Callable[..., Array], slope: Callable[..., Array]) -> Rule:
    """An atom along axes: value(x, axes), and slope(y, x, axes) for a y that has kept those axes."""
    shape = atom.args[0].shape
    chosen = range(len(shape)) if atom.axis is None else np.atleast_1d(atom.axis)
    axes = tuple(int(axis) % len(shape) + 1 for axis in chosen)
    kept = (-1, *(1 if k + 1 in axes else size for k, size in enumerate(shape)))
    return Rule(
        lambda x: value(x, axes), lambda k, g, y, x: g.reshape(kept) * slope(y.reshape(kept), x, axes)
    )


def _attained(flags: Array, axes: tuple[int, ...]) -> Array:
    return flags / flags.sum(axes, keepdims=True)


def _pnorm(atom: Atom) -> Rule:
    p = float(atom.p)
    return _reduction(
        atom,
        lambda x, axes: (np.where((p < 1) & (x.real < 0), np.nan, np.abs(x)) ** p).sum(axes) ** (1 / p),
        lambda y, x, axes: _sign(x) * (np.abs(x) / np.where(y == 0, 1.0, y)) ** (p - 1),
    )


def _quad_over_lin(atom: Atom) -> Rule:
    squares = _reduction(atom, lambda x, axes: (x * x.conj()).real.sum(axes), lambda y, x, axes: 2 * x)

    def forward(x: Array, d: Array) -> Array:
        return squares.forward(x).reshape(len(x), -1) / np.where(d > 0, d, np.nan).reshape(-1, 1)

    def backward(k: int, g: Array, y: Array, x: Array, d: Array) -> Array:
        g = g.reshape(len(g), -1) / d.reshape(-1, 1)
        if k:
            return -(g * y.reshape(g.shape)).sum(axis=1).reshape(-1, *d.shape[1:])
        return squares.backward(0, g, y, x)

    return Rule(forward, backward)


def _quad_form(atom: Atom) -> Rule:
    def column(x: Array) -> Array:
        return x.reshape(len(x), -1, 1)

    def backward(k: int, g: Array, y: Array, x: Array, p: Array) -> Array:
        if k:
            return column(g) * column(x) * adjoint(column(x))
        return (column(g) * ((p + adjoint(p)) @ column(x))).reshape(-1, *x.shape[1:])

    return Rule(lambda x, p: (adjoint(column(x)) @ p @ column(x)).real, backward)


def _log_det(x: Array) -> Array:
    try:
        return 2 * np.log(np.diagonal(np.linalg.cholesky(hermitian_part(x)), 0, -2, -1).real).sum(axis=-1)
    except np.linalg.LinAlgError:
        return np.concatenate([_log_det(one[None]) for one in x]) if len(x) > 1 else np.full(1, -np.inf)


def _one_at_a_time(atom: Atom) -> Rule:
    """CVXPY's own value and gradient; central differences where it has none, as for complex arguments."""

    def rows(args: tuple[Array, ...]) -> list[list[Array]]:
        return [[np.array(arg[s % len(arg)]) for arg in args] for s in range(max(map(len, args)))]

    def value(row: list[Array]) -> Array:
        try:
            return dense(atom.numeric(row)).ravel()
        except (np.linalg.LinAlgError, ValueError):
            return np.full(atom.size, np.nan)

    def differences(k: int, g: Array, row: list[Array]) -> Array:
        x, gradient = row[k], np.zeros_like(row[k])
        step = 1e-5 * (np.abs(x).max() or 1.0)
        for index in np.ndindex(x.shape):
            for direction in (1, 1j) if np.iscomplexobj(x) else (1,):
                d = np.zeros_like(x)
                d[index] = step * direction
                d = hermitian_part(d) if type(atom).__name__ in SPECTRAL else d
                up, down = (value([*row[:k], x + sign * d, *row[k + 1 :]]) for sign in (1, -1))
                gradient[index] += direction * np.vdot(g, up - down).real / (2 * step)
        return gradient

    def gradient(k: int, g: Array, row: list[Array]) -> Array:
        if not isinstance(atom, AffAtom) and not any(map(np.iscomplexobj, row)):
            try:
                matrix = dense(jacobian(atom, row, k)).reshape(row[k].size, g.size)
                return (matrix @ g.ravel(order="F")).reshape(row[k].shape, order="F")
            except (NotImplementedError, TypeError, ValueError, IndexError):
                pass
        return differences(k, g, row)

    return Rule(
        lambda *args: np.array([value(row) for row in rows(args)]),
        lambda k, g, y, *args: np.array([gradient(k, *pair) for pair in zip(g, rows(args), strict=True)]),
    )


SPECTRAL = {"lambda_max", "lambda_sum_largest", "tr_inv", "von_neumann_entr"}
"""Atoms that are defined for Hermitian arguments only."""

REARRANGEMENTS = {"index", "special_index", "reshape", "transpose", "Promote", "broadcast_to", "upper_tri"}
REARRANGEMENTS |= {"Hstack", "Vstack", "Concatenate", "diag_vec", "diag_mat"}

FIXED: dict[str, Rule] = {
    "AddExpression": Rule(lambda *args: reduce(np.add, args), lambda k, g, *_: g, True),
    "NegExpression": Rule(np.negative, lambda k, g, *_: -g),
    "multiply": Rule(np.multiply, lambda k, g, y, *args: g * args[1 - k].conj(), True),
    "DivExpression": Rule(np.divide, lambda k, g, y, a, b: g * np.conj(-y / b if k else 1 / b), True),
    "Wrap": Rule(lambda x: x, lambda k, g, *_: g),
    "conj": Rule(np.conj, lambda k, g, *_: g.conj()),
    "real": Rule(np.real, lambda k, g, *_: g),
    "imag": Rule(np.imag, lambda k, g, *_: 1j * g),
    "Trace": Rule(np.linalg.trace, lambda k, g, y, x: g[..., None, None] * np.eye(x.shape[-1])),
    "log_det": Rule(_log_det, lambda k, g, y, x: g[:, None, None] * np.linalg.inv(hermitian_part(x))),
    "abs": _entrywise(np.abs, lambda y, x: _sign(x)),
    "exp": _entrywise(np.exp, lambda y, x: y),
    "log": _entrywise(np.log, lambda y, x: 1 / x),
    "log1p": _entrywise(np.log1p, lambda y, x: 1 / (1 + x)),
    "logistic": _entrywise(lambda x: np.logaddexp(0, x), lambda y, x: special.expit(x)),
    "entr": _entrywise(special.entr, lambda y, x: -1 - np.log(x)),
    "rel_entr": _entrywise(special.rel_entr, lambda y, a, b: np.log(a / b) + 1, lambda y, a, b: -a / b),
    "kl_div": _entrywise(special.kl_div, lambda y, a, b: np.log(a / b), lambda y, a, b: 1 - a / b),
    "maximum": _extreme(np.maximum),
    "minimum": _extreme(np.minimum),
}

REDUCTIONS: dict[str, tuple[Callable[..., Array], Callable[..., Array]]] = {
    "Sum": (np.ndarray.sum, lambda y, x, axes: np.ones((1, *x.shape[1:]))),
    "log_sum_exp": (special.logsumexp, lambda y, x, axes: np.exp(x - y)),
    "max": (np.max, lambda y, x, axes: _attained(x == y, axes)),
    "min": (np.min, lambda y, x, axes: _attained(x == y, axes)),
    "norm1": (lambda x, axes: np.abs(x).sum(axes), lambda y, x, axes: _sign(x)),
    "norm_inf": (
        lambda x, axes: np.abs(x).max(axes),
        lambda y, x, axes: _sign(x) * _attained(np.abs(x) == y, axes),
    ),
}

BUILT: dict[str, Callable[[Atom], Rule]] = {
    "MulExpression": _matmul,
    "Power": _power,
    "huber": _huber,
    "Pnorm": _pnorm,
    "quad_over_lin": _quad_over_lin,
    "QuadForm": _quad_form,
} | dict.fromkeys(REARRANGEMENTS, _rearrangement)


def rule_for(atom: Atom) -> Rule:
    """The rule of the atom's class, or of its nearest ancestor that has one."""
    for name in class_names(atom):
        if name in FIXED:
            return FIXED[name]
        if name in REDUCTIONS:
            return _reduction(atom, *REDUCTIONS[name])
        if name in BUILT:
            return BUILT[name](atom)
    return _one_at_a_time(atom)
