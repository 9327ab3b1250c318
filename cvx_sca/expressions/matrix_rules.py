"""The rules of the functions of real or complex matrices, each from its definition."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy import special

from cvx_sca.arrays import Array, adjoint, from_spectrum, hermitian_part
from cvx_sca.expressions.internals import Atom
from cvx_sca.expressions.rule import Rule

Spectral = Callable[[Array], Array]


def of_matrices(
    forward: Callable[..., Array], gradient: Callable[..., Array], **more: Callable[..., Array] | None
) -> Rule:
    """A number for each matrix, with gradient(k, *args) in args[k]."""
    return Rule(
        forward,
        lambda k, g, y, *args: g[..., None, None] * gradient(k, *args),
        tangent=lambda k, d, y, *args: (gradient(k, *args).conj() * d).real.sum((-2, -1)),
    )._replace(**more)  # type: ignore[arg-type]


def _cholesky(x: Array) -> Array:
    """The factors of the Hermitian parts; NaN for one that is not positive definite."""
    with suppress(np.linalg.LinAlgError):
        return np.linalg.cholesky(hermitian_part(x))
    return np.concatenate([_cholesky(one[None]) for one in x]) if len(x) > 1 else np.full_like(x, np.nan)


def _inverse(x: Array) -> Array:
    with suppress(np.linalg.LinAlgError):
        return np.linalg.inv(hermitian_part(x))
    return np.concatenate([_inverse(one[None]) for one in x]) if len(x) > 1 else np.full_like(x, np.nan)


def _log_det(x: Array) -> Array:
    value = 2 * np.log(np.diagonal(_cholesky(x), 0, -2, -1).real).sum(axis=-1)
    return np.where(np.isnan(value), -np.inf, value)


def _log_det_second(k: int, g: Array, y: Array, dy: Array, args: list[Array], ds: list[Array]) -> Array:
    inverse = _inverse(args[0])
    return -g[..., None, None] * (inverse @ hermitian_part(ds[0]) @ inverse)


LOG_DET = of_matrices(_log_det, lambda k, x: _inverse(x), second=_log_det_second)


def matrix_frac(atom: Atom) -> Rule:
    """tr(Xᴴ P⁻¹ X), for P ≻ 0."""
    shape = atom.args[0].shape

    def solved(x: Array, p: Array) -> Array:
        return _inverse(p) @ x.reshape(len(x), p.shape[-1], -1)

    def forward(x: Array, p: Array) -> Array:
        value = (x.reshape(len(x), p.shape[-1], -1).conj() * solved(x, p)).real.sum((1, 2))
        return np.where(np.isfinite(_log_det(p)), value, np.nan)

    def gradient(k: int, x: Array, p: Array) -> Array:
        z = solved(x, p)
        return -z @ adjoint(z) if k else 2 * z.reshape(-1, *shape)

    return scalar_valued(forward, gradient)


def scalar_valued(forward: Callable[..., Array], gradient: Callable[..., Array]) -> Rule:
    """A real function with gradient(k, *args) in args[k]."""

    def backward(k: int, g: Array, y: Array, *args: Array) -> Array:
        return g.reshape(-1, *(1,) * (args[k].ndim - 1)) * gradient(k, *args)

    def tangent(k: int, d: Array, y: Array, *args: Array) -> Array:
        products = (gradient(k, *args).conj() * d).real
        return products.reshape(len(products), -1).sum(axis=1)

    return Rule(forward, backward, tangent=tangent)


def _defined(x: Array) -> tuple[Array, Array]:
    """Matrices that LAPACK can take, and for each 0, or NaN if it was not finite."""
    finite = np.asarray(np.isfinite(x).all(axis=(-2, -1)))
    return np.where(finite[..., None, None], x, 0.0), np.where(finite, 0.0, np.nan)


def of_eigenvalues(value: Spectral, slope: Spectral) -> Rule:
    """Σ value(λ) for ascending eigenvalues λ. Its gradient has the same eigenvectors, and slope(λ)."""

    def levels(x: Array) -> Array:
        x, undefined = _defined(x)
        return np.linalg.eigvalsh(hermitian_part(x)) + undefined[..., None]

    def gradient(k: int, x: Array) -> Array:
        values, vectors = np.linalg.eigh(hermitian_part(_defined(x)[0]))
        return from_spectrum(slope(values), vectors)

    def kinks(g: Array, y: Array, x: Array) -> Array:
        return g[..., None] * (np.diff(values := levels(x)) == 0) * np.diff(slope(values))

    return of_matrices(lambda x: value(levels(x)).sum(axis=-1), gradient, kinks=kinks)


def top_weights(count: float, size: int) -> Array:
    """The weights that pick the `count` largest of `size` ascending numbers. `count` may be fractional."""
    return np.clip(count - np.arange(size), 0.0, 1.0)[::-1]


def largest_eigenvalues(atom: Atom) -> Rule:
    """The sum of the k largest eigenvalues; `lambda_max` has k = 1."""
    weights = top_weights(getattr(atom, "k", 1), atom.args[0].shape[-1])
    return of_eigenvalues(lambda values: weights * values, lambda values: weights + 0 * values)


TRACE_OF_INVERSE = of_eigenvalues(lambda v: np.where(v > 0, 1 / v, np.inf), lambda v: -1 / v**2)
VON_NEUMANN_ENTROPY = of_eigenvalues(special.entr, lambda v: -1 - np.log(v))


def of_singular_values(atom: Atom, count: int) -> Rule:
    """The sum of the `count` largest singular values."""
    weights = top_weights(count, min(atom.args[0].shape[-2:]))[::-1]

    def levels(x: Array) -> Array:
        x, undefined = _defined(x)
        return np.linalg.svd(x, compute_uv=False) + undefined[..., None]

    def gradient(k: int, x: Array) -> Array:
        left, _, right = np.linalg.svd(_defined(x)[0], full_matrices=False)
        return (left * weights) @ right

    def kinks(g: Array, y: Array, x: Array) -> Array:
        return g[..., None] * (np.diff(levels(x), append=0.0) == 0) * np.diff(weights, append=0.0)

    return of_matrices(lambda x: levels(x) @ weights, gradient, kinks=kinks)


def quad_form(atom: Atom) -> Rule:
    """Re xᴴPx."""

    def column(x: Array) -> Array:
        return x.reshape(len(x), -1, 1)

    def gradient(k: int, x: Array, p: Array) -> Array:
        if k:
            return column(x) * adjoint(column(x))
        return ((p + adjoint(p)) @ column(x)).reshape(-1, *x.shape[1:])

    return scalar_valued(lambda x, p: (adjoint(column(x)) @ p @ column(x)).real, gradient)
