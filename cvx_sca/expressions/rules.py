"""The rule of each CVXPY atom. An atom with no rule here is evaluated by CVXPY, one sample at a time."""

from collections.abc import Callable
from functools import reduce

import numpy as np
from scipy import special

from cvx_sca.arrays import Array
from cvx_sca.expressions import linear_rules as linear
from cvx_sca.expressions import matrix_rules as matrix
from cvx_sca.expressions.function import NumpyFunction, function_rule
from cvx_sca.expressions.internals import AffAtom, Atom, class_names, jacobian, own_domain
from cvx_sca.expressions.rule import Rule, by_row, dense, differenced, straight

__all__ = ["dense", "rule_for"]

Formula = Callable[..., Array]
Changes = list[Array | None]


def _times(g: Array, slope: Array) -> Array:
    """g·slope, in which an infinite slope does not count where g is zero."""
    return g * slope if np.isfinite(slope).all() else np.where(g == 0, 0.0, g * slope)


def _entrywise(value: Formula, slopes: tuple[Formula, ...], second: Callable[..., Array | None]) -> Rule:
    """slopes[k](y, *args) is the gradient in args[k]."""
    return Rule(
        value,
        lambda k, g, y, *args: _times(g, slopes[k](y, *args)),
        True,
        tangent=lambda k, d, y, *args: _times(d, slopes[k](y, *args).conj()).real,
        second=second,
    )


def _smooth(value: Formula, slope: Formula, curvature: Formula) -> Rule:
    """A function of a real x, with its first and second derivatives as functions of (y, x)."""
    return _entrywise(value, (slope,), lambda k, g, y, dy, args, ds: _times(g * ds[0], curvature(y, *args)))


def _sign(x: Array) -> Array:
    return x / np.where(x == 0, 1.0, np.abs(x))


def _turn(slope: Array, y: Array, dy: Array, x: Array, d: Array) -> Array:
    """The change in the gradient x/y of y = ‖x‖."""
    return (d - slope * dy) / np.where(y == 0, np.inf, y)


def _abs(atom: Atom) -> Rule:
    def second(k: int, g: Array, y: Array, dy: Array, args: list[Array], ds: list[Array]) -> Array:
        return g * _turn(_sign(args[0]), y, dy, args[0], ds[0])

    rule = _entrywise(np.abs, (lambda y, x: _sign(x),), second if atom.args[0].is_complex() else straight)
    return rule._replace(kinks=lambda g, y, x: g * (y == 0))


SQUARED_MODULUS = _entrywise(
    lambda x: (x * x.conj()).real, (lambda y, x: 2 * x,), lambda k, g, y, dy, args, ds: 2 * g * ds[0]
)


def _power(atom: Atom) -> Rule:
    p, floor = float(atom.p.value), 0.0 if own_domain(atom) else -np.inf
    if p == 2:
        return SQUARED_MODULUS
    rule = _smooth(
        lambda x: np.where(x >= floor, x**p, np.nan),
        lambda y, x: p * x ** (p - 1 if p else 0),
        lambda y, x: p * (p - 1) * x ** (p - 2 if p * (p - 1) else 0),
    )
    return rule._replace(kinks=lambda g, y, x: x == 0) if 0 < p < 1 else rule


def _huber(atom: Atom) -> Rule:
    m = float(atom.M.value)
    return _smooth(
        lambda x: 2 * special.huber(m, x),
        lambda y, x: 2 * np.clip(x, -m, m),
        lambda y, x: 2.0 * (abs(x) <= m),
    )


def _divergence(value: Formula, shift: float) -> Rule:
    """a·log(a/b) + shift·(b − a)."""

    def second(k: int, g: Array, y: Array, dy: Array, args: list[Array], ds: Changes) -> Array:
        (a, b), (da, db) = args, (0.0 if d is None else d for d in ds)
        return _times(g, (a * db / b - da) / b if k else _times(np.asarray(da), 1 / a) - db / b)

    return _entrywise(
        value, (lambda y, a, b: np.log(a / b) + 1 - shift, lambda y, a, b: shift - a / b), second
    )


def _quotient_second(k: int, g: Array, y: Array, dy: Array, args: list[Array], ds: Changes) -> Array | None:
    b, db = args[1], 0.0 if ds[1] is None else ds[1]
    return g * np.conj((y * db / b - dy) / b if k else -db / b**2) if k or ds[1] is not None else None


QUOTIENT = Rule(
    np.divide,
    lambda k, g, y, a, b: g * np.conj(-y / b if k else 1 / b),
    True,
    tangent=lambda k, d, y, a, b: d * (-y / b if k else 1 / b),
    second=_quotient_second,
)


def _extreme(pick: np.ufunc) -> Rule:
    """maximum or minimum: the first argument that attains it gets the gradient."""

    def backward(k: int, g: Array, y: Array, *args: Array) -> Array:
        return g * reduce(np.logical_and, (earlier != y for earlier in args[:k]), args[k] == y)

    def kinks(g: Array, y: Array, *args: Array) -> Array:
        return g * (sum(1 * (arg == y) for arg in args) > 1)

    return Rule(lambda *args: reduce(pick, args), backward, True, None, backward, straight, kinks)


def _reduction(
    atom: Atom, value: Formula, slope: Formula, turn: Formula | None = None, kinks: Formula | None = None
) -> Rule:
    """An atom along axes: value(x, axes), and for a y that has kept those axes the gradient
    slope(y, x, axes), the change turn(slope, y, dy, x, d) in that, and kinks(y, x, axes)."""
    shape = atom.args[0].shape
    chosen = range(len(shape)) if atom.axis is None else np.atleast_1d(atom.axis)
    axes = tuple(int(axis) % len(shape) + 1 for axis in chosen)
    kept = (-1, *(1 if k + 1 in axes else size for k, size in enumerate(shape)))

    def second(k: int, g: Array, y: Array, dy: Array, args: list[Array], ds: list[Array]) -> Array:
        assert turn is not None
        y = y.reshape(kept)
        return g.reshape(kept) * turn(slope(y, args[0], axes), y, dy.reshape(kept), args[0], ds[0])

    def links(k: int) -> tuple[Array, Array]:
        outputs = np.broadcast_to(np.arange(atom.size).reshape(kept[1:]), shape).ravel()
        return outputs, np.arange(len(outputs))

    return Rule(
        lambda x: value(x, axes),
        lambda k, g, y, x: _times(g.reshape(kept), slope(y.reshape(kept), x, axes)),
        tangent=lambda k, d, y, x: _times(d, slope(y.reshape(kept), x, axes).conj()).real.sum(axes),
        second=None if turn is None else straight if turn is straight else second,
        kinks=kinks and (lambda g, y, x: g.reshape(kept) * kinks(y.reshape(kept), x, axes)),
        links=links,
    )


def _sum(atom: Atom) -> Rule:
    ones = np.ones((1, *atom.args[0].shape))
    return _reduction(atom, np.add.reduce, lambda *_: ones)._replace(degree=1)


def _largest(atom: Atom, pick: Formula, size: Formula = np.asarray, sign: Formula = np.ones_like) -> Rule:
    """The entries that attain pick(size(x)) share its gradient."""

    def slope(y: Array, x: Array, axes: tuple[int, ...]) -> Array:
        return sign(x) * (size(x) == y) / (size(x) == y).sum(axes, keepdims=True)

    return _reduction(
        atom,
        lambda x, axes: pick(size(x), axes),
        slope,
        None if atom.args[0].is_complex() else straight,  # type: ignore[arg-type]
        lambda y, x, axes: (size(x) == y) & (np.abs(slope(y, x, axes)) < 0.75),
    )


def _norm1(atom: Atom) -> Rule:
    def turn(slope: Array, y: Array, dy: Array, x: Array, d: Array) -> Array:
        return _turn(slope, np.abs(x), (slope.conj() * d).real, x, d)

    rule = _reduction(atom, lambda x, axes: np.abs(x).sum(axes), lambda y, x, _: _sign(x), turn, _at_zero)
    return rule._replace(separable=True, second=rule.second if atom.args[0].is_complex() else straight)


def _at_zero(y: Array, x: Array, axes: tuple[int, ...]) -> Array:
    return x == 0


def _pnorm(atom: Atom) -> Rule:
    p = float(atom.p)
    return _reduction(
        atom,
        lambda x, axes: (np.where((p < 1) & (x.real < 0), np.nan, np.abs(x)) ** p).sum(axes) ** (1 / p),
        lambda y, x, axes: _sign(x) * (np.abs(x) / np.where(y == 0, 1.0, y)) ** (p - 1),
        _turn if p == 2 else None,
        _at_zero if p < 1 else lambda y, x, axes: y == 0,
    )


def _prod(atom: Atom) -> Rule:
    def others(y: Array, x: Array, axes: tuple[int, ...]) -> Array:
        nonzero = np.where(x == 0, 1.0, x)
        return nonzero.prod(axes, keepdims=True) / nonzero * ((x == 0).sum(axes, keepdims=True) == (x == 0))

    return _reduction(atom, np.multiply.reduce, others)


def _geo_mean(atom: Atom) -> Rule:
    if atom.args[0].ndim > 1 or len(atom.w) < atom.args[0].size:
        return _one_at_a_time(atom)
    w = np.array(atom.w, float)
    return _reduction(
        atom,
        lambda x, axes: (x**w).prod(axes),
        lambda y, x, axes: w * y / x,
        lambda slope, y, dy, x, d: slope * (dy / y - d / x),
    )


def _sum_largest(atom: Atom) -> Rule:
    if atom.axis is not None:
        return _one_at_a_time(atom)
    weights = matrix.top_weights(atom.k, atom.args[0].size)

    def ascending(x: Array) -> Array:
        return np.sort(x.reshape(len(x), -1))

    return matrix.scalar_valued(
        lambda x: ascending(x) @ weights,
        lambda k, x: weights[x.reshape(len(x), -1).argsort().argsort()].reshape(x.shape),
    )._replace(
        second=straight,
        kinks=lambda g, y, x: g.reshape(-1, 1) * (np.diff(ascending(x)) == 0) * np.diff(weights),
    )


def _quad_over_lin(atom: Atom) -> Rule:
    """‖x‖²/t along axes, for a number t > 0."""
    squares = _reduction(atom, lambda x, axes: (x * x.conj()).real.sum(axes), lambda y, x, axes: 2 * x)

    def over(y: Array, t: Array) -> Array:
        return y.reshape(len(y), -1) / t.reshape(-1, 1)

    def backward(k: int, g: Array, y: Array, x: Array, t: Array) -> Array:
        if k:
            return by_row(-(over(g, t) * y.reshape(len(y), -1)).sum(axis=1), t)
        return squares.backward(0, over(g, t), y, x)

    def tangent(k: int, d: Array, y: Array, x: Array, t: Array) -> Array:
        assert squares.tangent is not None
        return -over(y, t) * d.reshape(-1, 1) if k else over(squares.tangent(0, d, y, x), t)

    def second(k: int, g: Array, y: Array, dy: Array, args: list[Array], ds: Changes) -> Array:
        (x, t), dx = args, 0.0 * args[0] if ds[0] is None else ds[0]
        if ds[1] is None:
            return backward(0, g, y, dx, t)
        growth = ds[1] / t
        return backward(k, g, dy - y * by_row(growth, y), dx - x * by_row(growth, x), t)

    fixed = not atom.args[1].variables()
    return Rule(
        lambda x, t: over(squares.forward(x), np.where(t > 0, t, np.nan)),
        backward,
        tangent=tangent,
        second=second,
        links=squares.links if fixed else None,
        separable=fixed,
    )


def _one_at_a_time(atom: Atom) -> Rule:
    """CVXPY's own value and gradient; central differences where it has none, as for complex arguments."""

    def rows(*args: Array) -> list[list[Array]]:
        return [[np.array(arg[s % len(arg)]) for arg in args] for s in range(max(map(len, args)))]

    def value(row: list[Array]) -> Array:
        try:
            return dense(atom.numeric(row)).ravel()
        except (np.linalg.LinAlgError, ValueError):
            return np.full(atom.size, np.nan)

    def forward(*args: Array) -> Array:
        return np.array([value(row) for row in rows(*args)])

    def gradient(k: int, g: Array, *row: Array) -> Array:
        x = row[k]
        if not isinstance(atom, AffAtom) and not any(map(np.iscomplexobj, row)):
            try:
                transposed = dense(jacobian(atom, list(row), k)).reshape(x.size, g.size)
                return (transposed @ g.ravel(order="F")).reshape(x.shape, order="F")
            except (NotImplementedError, TypeError, ValueError, IndexError):
                pass
        units = np.kron(np.c_[[1, 1j]] if np.iscomplexobj(x) else np.ones(1), np.eye(x.size)).reshape(
            -1, *x.shape
        )
        ds = [units if i == k else None for i in range(len(row))]
        return np.tensordot(
            (differenced(forward, [a[None] for a in row], ds) @ g.conj().ravel()).real, units, 1
        )

    def backward(k: int, g: Array, y: Array, *args: Array) -> Array:
        return np.array([gradient(k, *row) for row in rows(g, *args)])

    return Rule(forward, backward, opaque=True)


def _normal_density(y: Array, x: Array) -> Array:
    return np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi)


REARRANGEMENTS = {"index", "special_index", "reshape", "transpose", "Promote", "broadcast_to", "upper_tri"}
REARRANGEMENTS |= {"Hstack", "Vstack", "Concatenate", "diag_vec", "diag_mat"}

FIXED: dict[str, Rule] = {
    "AddExpression": linear.entry_by_entry(lambda *args: reduce(np.add, args), np.asarray),
    "NegExpression": linear.entry_by_entry(np.negative, np.negative),
    "Wrap": linear.entry_by_entry(np.asarray, np.asarray),
    "conj": linear.entry_by_entry(np.conj, np.conj),
    "real": linear.entry_by_entry(np.real, np.asarray),
    "imag": linear.entry_by_entry(np.imag, lambda g: 1j * g),
    "Trace": Rule(np.linalg.trace, lambda k, g, y, x: g[..., None, None] * np.eye(x.shape[-1]), degree=1),
    "multiply": linear.MULTIPLY,
    "DivExpression": QUOTIENT,
    "log_det": matrix.LOG_DET,
    "tr_inv": matrix.TRACE_OF_INVERSE,
    "von_neumann_entr": matrix.VON_NEUMANN_ENTROPY,
    "exp": _smooth(np.exp, lambda y, x: y, lambda y, x: y),
    "xexp": _smooth(lambda x: x * np.exp(x), lambda y, x: y + np.exp(x), lambda y, x: y + 2 * np.exp(x)),
    "log": _smooth(np.log, lambda y, x: 1 / x, lambda y, x: -1 / x**2),
    "log1p": _smooth(np.log1p, lambda y, x: 1 / (1 + x), lambda y, x: -1 / (1 + x) ** 2),
    "logistic": _smooth(
        lambda x: np.logaddexp(0, x), lambda y, x: special.expit(x), lambda y, x: np.exp(x - 2 * y)
    ),
    "entr": _smooth(special.entr, lambda y, x: -1 - np.log(x), lambda y, x: -1 / x),
    "sin": _smooth(np.sin, lambda y, x: np.cos(x), lambda y, x: -y),
    "cos": _smooth(np.cos, lambda y, x: -np.sin(x), lambda y, x: -y),
    "tan": _smooth(np.tan, lambda y, x: 1 + y**2, lambda y, x: 2 * y * (1 + y**2)),
    "sinh": _smooth(np.sinh, lambda y, x: np.cosh(x), lambda y, x: y),
    "tanh": _smooth(np.tanh, lambda y, x: np.cosh(x) ** -2, lambda y, x: -2 * y / np.cosh(x) ** 2),
    "asinh": _smooth(np.arcsinh, lambda y, x: (1 + x**2) ** -0.5, lambda y, x: -x * (1 + x**2) ** -1.5),
    "atanh": _smooth(np.arctanh, lambda y, x: 1 / (1 - x**2), lambda y, x: 2 * x / (1 - x**2) ** 2),
    "normcdf": _smooth(special.ndtr, _normal_density, lambda y, x: -x * _normal_density(y, x)),
    "rel_entr": _divergence(special.rel_entr, 0.0),
    "kl_div": _divergence(special.kl_div, 1.0),
    "maximum": _extreme(np.maximum),
    "minimum": _extreme(np.minimum),
}

BUILT: dict[str, Callable[[Atom], Rule]] = {
    "MulExpression": linear.matmul,
    "cumsum": linear.cumsum,
    "kron": linear.kron,
    "convolve": linear.convolve,
    "Sum": _sum,
    "abs": _abs,
    "Power": _power,
    "huber": _huber,
    "max": lambda atom: _largest(atom, np.maximum.reduce),
    "min": lambda atom: _largest(atom, np.minimum.reduce),
    "norm_inf": lambda atom: _largest(atom, np.maximum.reduce, np.abs, _sign),
    "norm1": _norm1,
    "Pnorm": _pnorm,
    "Prod": _prod,
    "GeoMean": _geo_mean,
    "sum_largest": _sum_largest,
    "log_sum_exp": lambda atom: _reduction(
        atom, special.logsumexp, lambda y, x, _: np.exp(x - y), lambda slope, y, dy, x, d: slope * (d - dy)
    ),
    "quad_over_lin": _quad_over_lin,
    "QuadForm": matrix.quad_form,
    "MatrixFrac": matrix.matrix_frac,
    "lambda_max": matrix.largest_eigenvalues,
    "sigma_max": lambda atom: matrix.of_singular_values(atom, 1),
    "normNuc": lambda atom: matrix.of_singular_values(atom, atom.args[0].size),
    NumpyFunction.__name__: function_rule,
} | dict.fromkeys(REARRANGEMENTS, linear.rearrangement)


def rule_for(atom: Atom) -> Rule:
    """The rule of the atom's class, or of its nearest ancestor that has one."""
    for name in class_names(atom):
        if name in FIXED:
            return FIXED[name]
        if name in BUILT:
            return BUILT[name](atom)
    return _one_at_a_time(atom)
