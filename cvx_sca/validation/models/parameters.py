"""What a Parameter's attributes allow: checking a value, and making one fit."""

import cvxpy as cp
import numpy as np

from cvx_sca.arrays import Array, finite, from_spectrum, hermitian_part
from cvx_sca.errors import InputError
from cvx_sca.expressions.rules import dense


def symmetric(leaf: cp.Parameter) -> bool:
    """Whether it is declared symmetric, Hermitian or semidefinite."""
    return any(leaf.attributes[name] for name in ("symmetric", "hermitian", "PSD", "NSD"))


def _range(leaf: cp.Parameter) -> tuple[Array, Array]:
    low, high = (-np.inf, np.inf) if leaf.bounds is None else leaf.bounds
    low, high = (
        np.asarray(default if end is None else end) for end, default in ((low, -np.inf), (high, np.inf))
    )
    low, high = (
        np.maximum(low, 0 if leaf.is_nonneg() else low),
        np.minimum(high, 0 if leaf.is_nonpos() else high),
    )
    return low, high


def _support(leaf: cp.Parameter) -> Array:
    """Which entries may differ from zero."""
    support = np.eye(leaf.shape[-1], dtype=bool) if leaf.attributes["diag"] else np.ones(leaf.shape, bool)
    if leaf.sparse_idx is not None:
        support[...] = False
        support[leaf.sparse_idx] = True
    return support


def fitted(leaf: cp.Parameter, raw: Array) -> Array:
    """A value with the Parameter's attributes, which is `raw` if that has them. A wrong sign is flipped."""
    has, (low, high) = leaf.attributes, _range(leaf)
    value = np.asarray(raw, complex) if leaf.is_complex() else np.asarray(np.real(raw), float)
    value = (1j * value.imag if leaf.is_imag() else value) * _support(leaf)
    if symmetric(leaf):
        value = (value + value.swapaxes(-1, -2)) / 2 if has["symmetric"] else hermitian_part(value)
    if has["PSD"] or has["NSD"]:
        sign = 1 if has["PSD"] else -1
        levels, vectors = np.linalg.eigh(sign * value)
        if levels.min() < -1e-14 * levels.max():
            value = sign * from_spectrum(np.abs(levels), vectors)
    if not leaf.is_complex():
        with np.errstate(invalid="ignore"):
            value = np.where(value < low, 2 * low - value, np.where(value > high, 2 * high - value, value))
            inside = (low <= value) & (value <= high)
            value = np.where(inside, value, low + np.abs(raw) % np.maximum(high - low, 1e-300))
    if has["boolean"] or has["integer"]:
        value = (
            1.0 * (value > 0) if has["boolean"] else np.clip(np.round(value), np.ceil(low), np.floor(high))
        )
    if has["pos"] or has["neg"]:
        value = np.where(value == 0, (np.abs(value).max() or 1.0) * (1 if has["pos"] else -1), value)
    return np.asarray(value + 0.0)


def allows(leaf: cp.Parameter, value: Array) -> bool:
    """Whether the value has the Parameter's attributes, but for rounding in a matrix's structure."""
    slack = 1e-12 * np.abs(value).max() if symmetric(leaf) else 0.0
    return bool(np.abs(fitted(leaf, value) - value).max() <= slack)


def checked(name: str, leaf: cp.Parameter, given: object) -> Array:
    """A user's value for the Parameter."""
    value = finite(name, dense(given) if hasattr(given, "toarray") else given)
    if value.shape != leaf.shape:
        raise InputError(f"{name} has shape {value.shape}, but the Parameter has shape {leaf.shape}")
    if not allows(leaf, value):
        declared = [key for key, held in leaf.attributes.items() if held is not None and held is not False]
        raise InputError(
            f"{name} does not fit the Parameter, which is declared {', '.join(declared) or 'real'}"
        )
    return fitted(leaf, value)
