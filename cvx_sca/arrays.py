"""Array helpers, and the checks that turn a user's argument into a finite double-precision array."""

from numbers import Integral
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike, NDArray

from cvx_sca.errors import InputError

Array = NDArray[Any]
Shape = tuple[int, ...]
PerMember: TypeAlias = "float | Array"
"""One number for a single subproblem, or one for each member of a batch."""
Allocation: TypeAlias = Array | list["Allocation"]
"""A point as users hold it: an array for a network, a list by user and Variable for a modelled problem."""

EPSILON = float(np.finfo(float).eps)

HERMITIAN_TOLERANCE = 1e-6
"""Asymmetry up to this fraction of the largest entry is rounding (single precision included), and is
removed."""

SINGULAR_TOLERANCE = 1e-14
"""A noise covariance is singular if, scaled to a unit diagonal, it has an eigenvalue below this."""


def adjoint(matrices: Array) -> Array:
    """Aᴴ over the last two axes."""
    return matrices.conj().swapaxes(-1, -2)


def hermitian_part(matrices: Array) -> Array:
    """(A + Aᴴ)/2 over the last two axes."""
    return (matrices + adjoint(matrices)) * 0.5


def from_spectrum(values: Array, vectors: Array) -> Array:
    """V diag(values) Vᴴ, for values (..., k) and vectors (..., n, k)."""
    return hermitian_part((vectors * values[..., None, :]) @ adjoint(vectors))


def matrix_root(matrices: Array) -> Array:
    """An L with LᴴL = A, for A ⪰ 0, over the last two axes."""
    values, vectors = np.linalg.eigh(hermitian_part(matrices))
    return np.sqrt(np.maximum(values, 0.0))[..., None] * adjoint(vectors)


def length(x: Array) -> float:
    """The Euclidean norm of all entries. NumPy's calls BLAS, whose threads can slow a whole run."""
    parts = np.ravel(x).view(x.real.dtype)
    return float(np.sqrt(np.einsum("i,i", parts, parts)))


def unwrap(values: Array) -> Any:
    """A Python scalar for a single subproblem, the array for a batch."""
    return np.asarray(values).item() if np.ndim(values) == 0 else values


def first_index(flags: Array) -> str:
    """' at index (i, j)' for the first true entry, to end an error message with."""
    return f" at index {tuple(np.argwhere(flags)[0].tolist())}" if np.ndim(flags) else ""


def numeric(name: str, value: object) -> Array:
    """`value` as float64 or complex128, without a copy where it is one already."""
    try:
        array = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
        if array.dtype == object and hasattr(value, "to_numpy"):  # A table with mixed or nullable columns.
            array = np.array(value.to_numpy(object, na_value=np.nan).tolist())
    except ValueError as error:
        raise InputError(f"{name} is not a rectangular array: {error}") from None
    if array.dtype.kind not in "biufc":
        raise InputError(f"{name} must be numeric, got {type(value).__name__} of dtype {array.dtype}")
    if np.ma.is_masked(value):
        raise InputError(f"{name} has masked entries; fill or drop them first")
    return array.astype(np.complex128 if array.dtype.kind == "c" else np.float64, copy=False)


def finite(name: str, value: object) -> Array:
    """`value` as a real or complex array with no NaN or infinity."""
    array = numeric(name, value)
    if not np.isfinite(array).all():
        nan = np.isnan(array)
        what, where = ("NaN", nan) if nan.any() else ("an infinite value", np.isinf(array))
        raise InputError(f"{name} contains {what}{first_index(where)}")
    return array


def real(name: str, value: object) -> Array:
    """`value` as a finite real array."""
    array = finite(name, value)
    if array.dtype.kind == "c" and array.imag.any():
        raise InputError(f"{name} must be real, but is complex{first_index(array.imag != 0)}")
    return array.real


def nonnegative(name: str, value: object) -> Array:
    """`value` as a finite real array with no negative entry."""
    array = real(name, value)
    if (array < 0).any():
        raise InputError(f"{name} must not be negative, got {array[array < 0][0]:g}{first_index(array < 0)}")
    return array


def positive(name: str, value: object) -> float:
    """`value` as one finite number above zero."""
    array = real(name, value)
    if array.ndim or not array > 0:
        raise InputError(f"{name} must be one positive number, got {value!r}")
    return float(array)


def whole(name: str, value: object, least: int = 1) -> int:
    """`value` as an integer of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, got {value!r}")
    return int(value)


def caps(name: str, value: object) -> Array:
    """A spectral mask as upper bounds on power. None and True mean no bound; False means no power."""
    if value is None:
        return np.array(np.inf)
    array = numeric(name, value)
    if np.asarray(value).dtype == bool:
        return np.where(array, np.inf, 0.0)
    unbounded = array == np.inf
    return np.where(unbounded, np.inf, nonnegative(name, np.where(unbounded, 0.0, array)))


def hermitian(name: str, value: object, size: int, floor: float = 1e-15) -> Array:
    """`value` as Hermitian matrices (..., size, size); a scalar means that multiple of the identity.

    Asymmetry within rounding, or below the absolute `floor`, is removed; more is refused.
    """
    array = finite(name, value)
    if array.ndim == 0:
        array = array * np.eye(size)
    if array.shape[-2:] != (size, size):
        raise InputError(f"{name} has shape {array.shape}; expected a scalar or (..., {size}, {size})")
    mended = hermitian_part(array)
    if (mended != array).any():
        asymmetry = np.abs(array - mended).max(axis=(-2, -1))
        excess = asymmetry > HERMITIAN_TOLERANCE * np.abs(array).max(axis=(-2, -1)) + floor
        if excess.any():
            raise InputError(
                f"{name} is not Hermitian{first_index(excess)}: "
                f"it differs from its conjugate transpose by {2 * asymmetry.max():.3g}"
            )
    return mended


def positive_definite(name: str, value: object, size: int) -> Array:
    """`value` as Hermitian positive definite matrices (..., size, size)."""
    array = hermitian(name, value, size, floor=0.0)
    try:
        np.linalg.cholesky(array * (1 - SINGULAR_TOLERANCE * np.eye(size)))
    except np.linalg.LinAlgError:
        values = np.linalg.eigvalsh(array).reshape(-1, size)
        worst = values[np.argmin(values[:, 0] - SINGULAR_TOLERANCE * values[:, -1])]
        raise InputError(
            f"{name} must be positive definite, but is singular or indefinite: "
            f"its eigenvalues run from {worst[0]:.3g} to {worst[-1]:.3g}"
        ) from None
    return array


def frozen(name: str, array: Array, shape: Shape, dtype: DTypeLike | None = None) -> Array:
    """A read-only copy of `array`, broadcast to `shape`."""
    copy = np.empty(shape, dtype or array.dtype)
    try:
        copy[...] = array
    except ValueError:
        raise InputError(f"{name} has shape {array.shape}, which does not fit {shape}") from None
    copy.flags.writeable = False
    return copy
