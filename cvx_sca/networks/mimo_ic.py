"""The multi-antenna interference channel: equation (3) and Section IV-B of the paper.

The first four functions are the paper's formulas for one sample. `MimoIC` gets the same numbers from the
compiled kernels at the end, which also keep their digits at a very low SINR. The arrays are

    h (rx, tx, rx_ant, tx_ant): h[i, j] is the channel H_ij from transmitter j to receiver i
    noise (user, rx_ant, rx_ant)        q (user, tx_ant, tx_ant)        w (user,)
"""

import numpy as np
from numpy.typing import ArrayLike

from cvx_sca.arrays import Array, adjoint
from cvx_sca.networks import vectorised
from cvx_sca.networks.base import Channels, Constraints
from cvx_sca.networks.mimo import CompiledNetwork, Links, describe_link, link_rate
from cvx_sca.networks.precoders import Beamformers
from cvx_sca.networks.strongest import interference_channel_starts
from cvx_sca.solvers import linalg as la
from cvx_sca.solvers.compiled import in_parallel, inlined, kernel, native


def received(h: Array, noise: Array, q: Array) -> tuple[Array, Array]:
    """The interference R_i = noise_i + Σ_{j≠i} H_ij Q_j H_ijᴴ and the signal S_i = H_ii Q_i H_iiᴴ.

    Each is (user, rx_ant, rx_ant).
    """
    heard = h @ q @ adjoint(h)
    return noise + np.einsum("ij,ijab->iab", 1 - np.eye(len(q)), heard), np.einsum("iiab->iab", heard)


def rates(h: Array, noise: Array, q: Array) -> Array:
    """r_i = logdet(I + R_i⁻¹ S_i) = logdet(R_i + S_i) − logdet R_i, as (user,)."""
    r, s = received(h, noise, q)
    return np.linalg.slogdet(r + s).logabsdet - np.linalg.slogdet(r).logabsdet


def prices(h: Array, noise: Array, q: Array, w: Array) -> Array:
    """Π_i = Σ_{j≠i} w_j H_jiᴴ ((R_j + S_j)⁻¹ − R_j⁻¹) H_ji, equation (20b), as (user, tx_ant, tx_ant).

    That is the gradient of the other users' weighted rates in Q_i.
    """
    r, s = received(h, noise, q)
    slope = np.linalg.inv(r + s) - np.linalg.inv(r)
    return np.einsum("ji,j,jiab->iab", 1 - np.eye(len(q)), w, adjoint(h) @ slope[:, None] @ h)


def gradient(h: Array, noise: Array, q: Array, w: Array) -> Array:
    """∇_i Σ_j w_j r_j = w_i H_iiᴴ (R_i + S_i)⁻¹ H_ii + Π_i, as (user, tx_ant, tx_ant)."""
    (r, s), direct = received(h, noise, q), np.einsum("iiab->iab", h)
    return w[:, None, None] * adjoint(direct) @ np.linalg.solve(r + s, direct) + prices(h, noise, q, w)


class MimoIC(CompiledNetwork):
    """maximise E Σ_i w_i logdet(I + R_i⁻¹ H_ii Q_i H_iiᴴ)  over Q_i ⪰ 0, tr Q_i ≤ power_i,

    where R_i = noise_i + Σ_{j≠i} H_ij Q_j H_ijᴴ.
    channels: amplitudes (sample, rx, tx, rx_ant, tx_ant).  x: (user, tx_ant, tx_ant).
    Both may have a subcarrier axis before the antennas. A user's subcarriers share its budget, and rates add.
    power, weights: (user,).
    noise: a power or a covariance (rx_ant, rx_ant), shared or with a leading axis of users.
    constraints: f(user, Q) -> a list of further CVXPY constraints on that user's variable; with
    subcarriers, Q is a list with one for each.
    minimum_rates: the ergodic rate, in nats, that each user must get: one number, or (user,).
    axes: the names of the channels' axes, if they differ from the above; see `load_channels`.

    >>> import numpy as np, cvx_sca as sca
    >>> link = sca.MimoIC(np.eye(2).reshape(1, 1, 1, 2, 2), power=2.0)
    >>> round(link.ergodic_rate([np.eye(2)]), 3)  # 2 log 2
    1.386
    """

    axes = ("rx", "tx", "rx_ant", "tx_ant")
    wide_axes = ("rx", "tx", "subcarrier", "rx_ant", "tx_ant")

    def __init__(
        self,
        channels: Channels,
        power: ArrayLike,
        noise: ArrayLike = 1.0,
        *,
        weights: ArrayLike | None = 1.0,
        constraints: Constraints = None,
        minimum_rates: ArrayLike | None = None,
        axes: str | None = None,
    ) -> None:
        super().__init__(channels, power, weights, axes)
        constraints = self._demanding(minimum_rates, constraints)
        self.noise = self._noise_by_user(noise)
        self._constrain(constraints)
        self.concave = self._interference_free()
        self.precoders = Beamformers(self.budgets)

    def _scan(self, q: Array, samples: Array, links: Links) -> None:
        data = (samples, native(self.noise), native(self.weights), q)
        in_parallel(scan, len(samples), 1.25e-9 * samples.size * samples.shape[-1], data, links)

    def _direct(self, sample: Array) -> Array:
        return self._users_first(sample[..., np.arange(self.users), np.arange(self.users), :, :])

    def suggested_starts(self, samples: Array) -> list[Array]:
        """One stream on the strongest mode: for the users that an on/off search picks, and for all."""
        h = samples.reshape(len(samples), -1, *samples.shape[-4:])
        starts = interference_channel_starts(h, self.noise, self.weights, self.power)
        starts = [x.reshape(self.budgets.shape) for x in starts]
        return [self.feasible_set.project(x) for x in starts] if self.constrained else starts


@inlined
def harm(channel: Array, noise: Array, q: Array) -> Array:
    """(R + H Q Hᴴ)⁻¹ − R⁻¹: the gradient of a link's rate in its interference R, in equation (20b).

    It is formed as −(R + H Q Hᴴ)⁻¹ H Q Hᴴ R⁻¹, where nothing cancels at low SINR.
    """
    whiten = la.solve_lower(la.cholesky(noise), la.identity(len(noise)))
    snr = la.congruence(la.product(whiten, channel), q)
    factor = la.cholesky(la.shifted(snr, 1.0))
    left, right = la.solve_lower(factor, whiten), la.solve_lower(factor, la.product(snr, whiten))
    return la.scaled(-1.0, la.hermitian_product(la.adjoint(left), la.adjoint(right)))


@kernel
def scan(first: int, stride: int, data: tuple[Array, Array, Array, Array], links: Links) -> None:
    """For every `stride`-th sample, each R_i and rate, and the prices Π_j = Σ_{i≠j} w_i H_ijᴴ harm_i H_ij."""
    samples, noise, weights, covariances = data
    users, receive, transmit = samples.shape[2:]
    heard = vectorised.new_stack(receive, transmit, users)
    sent = vectorised.new_stack(transmit, transmit, users)
    work, price = np.zeros_like(heard), np.zeros_like(sent)
    for s in range(first, len(samples), stride):
        q = covariances[s % len(covariances)]
        if s == first or len(covariances) > 1:
            vectorised.load(q, users, sent)
        price.fill(0.0)
        for i in range(users):
            vectorised.load(samples[s, i], i, heard)
            vectorised.multiply(heard, sent, work)
            disturbance = la.combine(1.0, noise[i], 1.0, vectorised.sum_of_products(work, heard))
            direct = samples[s, i, i]
            links.rate[s, i] = link_rate(direct, disturbance, q[i])
            if len(links.price):
                describe_link(direct, disturbance, q[i], links, s, i)
                vectorised.multiply_left(la.scaled(weights[i], harm(direct, disturbance, q[i])), heard, work)
                vectorised.add_adjoint_products(heard, work, price)
        if len(links.price):
            vectorised.unload_hermitian(price, links.price[s])
