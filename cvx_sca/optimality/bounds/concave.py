"""A proved bound on a concave sum of log dets, which every multi-antenna network is relaxed to:

    maximise Σ_t Σ_r w_tr logdet(I + Σ_k F_trk X_rk F_trkᴴ)  over X ⪰ 0, with Σ tr X_rk ≤ 1 for each budget.

A receiver r hears its own blocks k, in several terms t, such as samples. For any triangular A,

    logdet M ≤ tr(A M Aᴴ) − n − 2 Σ_a log |A_aa|,

which is linear in X, so its maximum puts each budget on one eigenvector. The bound is tight if A whitens M at
the optimum. It holds for the A that was computed, whatever its error, so only the products A F and the
sums that follow need an allowance for rounding.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cvx_sca.arrays import EPSILON, Array, adjoint, from_spectrum
from cvx_sca.errors import InputError


class Channels(NamedTuple):
    """Whitened channels (..., rx_ant, tx_ant), and sizes whose rounding bounds the error of each entry."""

    values: Array
    sizes: Array


def whiten(h: Array, noise: Array, power: Array) -> Channels:
    """√power·T h, for a T with T noise Tᴴ ⪰ I. Taking that noise as white can only raise a rate."""
    size = noise.shape[-1]
    scale = 1 / np.sqrt(np.einsum("...aa->...a", noise).real)[..., None, :]
    t = np.linalg.inv(np.linalg.cholesky(scale.mT * noise * scale)) * scale
    doubt = 4 * (size + 2) * EPSILON * (abs(t) @ abs(noise) @ abs(t).mT)
    miss = np.linalg.norm(abs(t @ noise @ adjoint(t) - np.eye(size)) + doubt, axis=(-2, -1), keepdims=True)
    if not miss.max() < 0.5:
        raise InputError("no bound can be proved: the noise covariance is too close to singular")
    t, root = t / np.sqrt(1 - miss), np.sqrt(power)[..., None, None]
    with np.errstate(over="ignore", invalid="ignore"):  # `require_in_range` refuses what overflows
        return Channels(t @ h * root, abs(t) @ abs(h) * root)


@dataclass(frozen=True, eq=False)
class LogDets:
    """The problem above."""

    channels: Channels
    """F: (term, receiver, block, rows, columns)."""
    weights: Array
    """(term, receiver)"""
    budget: Array
    """(receiver, block): the number of the budget that each block draws on."""

    def narrow(self, roots: Array | None = None) -> Iterator[tuple[float, float]]:
        """Upper bounds, each with the value of a feasible point, from X = roots·rootsᴴ or an even spread.

        With G the gradient, X ← G^½ X G^½ moves power to where it earns most, as in Blahut–Arimoto.
        """
        columns = self.channels.values.shape[-1]
        roots = np.tile(np.eye(columns), (*self.budget.shape, 1, 1)) if roots is None else roots
        while True:
            spent = np.bincount(self.budget.ravel(), (abs(roots) ** 2).sum(axis=(-2, -1)).ravel())
            roots = roots / np.sqrt(np.where(spent > 0, spent, 1.0))[self.budget][..., None, None]
            upper, value, slope = self._tangent(roots)
            yield upper, value
            roots = slope @ roots

    def _tangent(self, roots: Array) -> tuple[float, float, Array]:
        """The bound from the tangent at X, the value there, and G^½ as a fraction of its budget's largest."""
        (channels, sizes), w = self.channels, self.weights
        terms, receivers, _, rows, columns = channels.shape
        # M = I + Σ F X Fᴴ is never formed, since at a high SNR the I would be lost.
        heard = adjoint(channels @ roots).reshape(terms, receivers, -1, rows)
        stacked = np.concatenate([heard, np.broadcast_to(np.eye(rows), (terms, receivers, rows, rows))], -2)
        a = np.tril(adjoint(np.linalg.inv(np.linalg.qr(stacked, mode="r"))))
        logs, squares = -2 * np.log(abs(np.einsum("...aa->...a", a))), (abs(a) ** 2).sum(axis=-1)

        weighted = (np.sqrt(w)[..., None, None] * a)[:, :, None]
        factor = np.moveaxis(weighted @ channels, 0, 2).reshape(*self.budget.shape, -1, columns)
        gains, directions = np.linalg.eigh(adjoint(factor) @ factor)
        gains = np.maximum(gains, 0.0)
        product = 4 * (rows + columns + 8) * EPSILON
        error = product * np.sqrt(((abs(weighted) @ sizes) ** 2).sum(axis=(0, -2, -1)))
        summing = 4 * (terms * rows + 8 * columns + 8) * EPSILON
        tops = np.zeros(self.budget.max() + 1)
        np.maximum.at(tops, self.budget, np.sqrt(gains[..., -1] + summing * gains.sum(axis=-1)) + error)

        linear = (tops**2).sum()
        upper = (w * (logs + squares - 1).sum(axis=-1)).sum() + linear
        size = (w * (abs(logs) + squares + 1).sum(axis=-1)).sum() + linear
        shares = np.sqrt(gains) / np.where(tops > 0, tops, 1.0)[self.budget][..., None]
        rounding = 2 * (w.size + len(tops) + 2 * rows + 8) * EPSILON * size
        return (
            float(upper + rounding),
            float((w * logs.sum(axis=-1)).sum()),
            from_spectrum(shares, directions),
        )
