"""From transmit covariances Q to beamformers V with V Vᴴ = Q, and back."""

import numpy as np
from numpy.typing import ArrayLike

from cvx_sca.arrays import EPSILON, Array, adjoint, finite, first_index, hermitian, hermitian_part
from cvx_sca.errors import InputError
from cvx_sca.subproblems.sets import FEASIBILITY_TOLERANCE

NEGLIGIBLE = 1e-12
"""An eigenvalue below this fraction of its matrix's largest is rounding, and gets no stream."""


def beamformers(x: ArrayLike) -> Array:
    """Beamformers V (..., tx_ant, stream) with V Vᴴ = x, for covariances x (..., tx_ant, tx_ant).

    Its columns are the eigenvectors, strongest first, each scaled by the square root of its power and with
    the phase that makes its largest entry positive. There are as many streams as the highest rank in x, and
    at least one. A matrix of lower rank has columns of zeros.
    """
    q = finite("x", x)
    if q.ndim < 2 or q.shape[-1] != q.shape[-2] or not q.size:
        raise InputError(f"x has shape {q.shape}; expected covariances (..., tx_ant, tx_ant)")
    values, vectors = np.linalg.eigh(hermitian("x", q, q.shape[-1], floor=EPSILON * abs(q).max()))
    powers, directions = values[..., ::-1], vectors[..., ::-1]
    if (negative := powers[..., -1] < -FEASIBILITY_TOLERANCE * powers.max()).any():
        raise InputError(
            f"x is not a covariance{first_index(negative)}: it has the eigenvalue {powers.min():.3g}"
        )
    used = powers > np.maximum(NEGLIGIBLE * powers[..., :1], EPSILON * powers.max())
    largest = np.take_along_axis(directions, abs(directions).argmax(axis=-2, keepdims=True), axis=-2)
    v = directions * (abs(largest) / largest) * np.sqrt(np.where(used, powers, 0.0))[..., None, :]
    return v[..., : max(used.sum(axis=-1).max(), 1)].copy()


def covariances(beamformers: ArrayLike) -> Array:
    """The covariances V Vᴴ (..., tx_ant, tx_ant), for beamformers V (..., tx_ant, stream).

    One stream needs its axis too: for vectors w (..., tx_ant), pass w[..., None].
    """
    v = finite("beamformers", beamformers)
    if v.ndim < 2:
        raise InputError(f"beamformers has shape {v.shape}; expected (..., tx_ant, stream)")
    return hermitian_part(v @ adjoint(v))
