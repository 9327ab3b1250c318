"""The downlink with linear precoding: stations that each serve several users out of one budget.

The first four functions are the formulas for one sample. `Downlink` gets the same numbers for many samples
with fewer products, and keeps their digits at a very low SINR. The arrays are

    h (user, station, subcarrier, rx_ant, tx_ant): h[k, b, n] is the channel H_kbn from station b to user k
    noise (user, rx_ant, rx_ant)        q (user, subcarrier, tx_ant, tx_ant)        w (user,)
    serving (user,): the station b(k) that sends to user k

The subcarriers are joined only by the budgets, so the formulas leave out n.
"""

import numpy as np
from numpy.typing import ArrayLike

from cvx_sca.arrays import Array, adjoint, hermitian_part
from cvx_sca.errors import InputError
from cvx_sca.networks.base import NO_RATE, Channels, Constraints
from cvx_sca.networks.mimo import Links, MimoNetwork
from cvx_sca.networks.precoders import Beamformers
from cvx_sca.networks.span import Span
from cvx_sca.networks.stations import StationSet, StationSubproblems, read_serving
from cvx_sca.networks.zero_forcing import Streams, mean_gram
from cvx_sca.problems.base import Linearisation, Reduction, Subproblems
from cvx_sca.subproblems.blocks import BlockSubproblem


def received(h: Array, noise: Array, q: Array, serving: Array) -> tuple[Array, Array]:
    """R_k = noise_k + Σ_{j≠k} H_kb(j) Q_j H_kb(j)ᴴ and S_k = H_kb(k) Q_k H_kb(k)ᴴ.

    These are the interference and the signal, and each is (user, subcarrier, rx_ant, rx_ant).
    """
    heard = h[:, serving] @ q @ adjoint(h[:, serving])
    others = np.einsum("kj,kjnab->knab", 1 - np.eye(len(q)), heard)
    return noise[:, None] + others, np.einsum("kknab->knab", heard)


def rates(h: Array, noise: Array, q: Array, serving: Array) -> Array:
    """r_k = Σ_n logdet(R_k + S_k) − logdet R_k, as (user,)."""
    r, s = received(h, noise, q, serving)
    return (np.linalg.slogdet(r + s).logabsdet - np.linalg.slogdet(r).logabsdet).sum(axis=1)


def prices(h: Array, noise: Array, q: Array, serving: Array, w: Array) -> Array:
    """Π_k = Σ_{j≠k} w_j H_jb(k)ᴴ ((R_j + S_j)⁻¹ − R_j⁻¹) H_jb(k), in the shape of q.

    That is the gradient in Q_k of the other users' weighted rates, those of its own station included.
    """
    r, s = received(h, noise, q, serving)
    slope = np.linalg.inv(r + s) - np.linalg.inv(r)
    harm = adjoint(h[:, serving]) @ slope[:, None] @ h[:, serving]
    return np.einsum("jk,j,jknab->knab", 1 - np.eye(len(q)), w, harm)


def gradient(h: Array, noise: Array, q: Array, serving: Array, w: Array) -> Array:
    """∇_k Σ_j w_j r_j = w_k H_kb(k)ᴴ (R_k + S_k)⁻¹ H_kb(k) + Π_k, in the shape of q."""
    (r, s), direct = received(h, noise, q, serving), h[np.arange(len(q)), serving]
    own = adjoint(direct) @ np.linalg.solve(r + s, direct)
    return w[:, None, None, None] * own + prices(h, noise, q, serving, w)


class Downlink(MimoNetwork):
    """maximise E Σ_k w_k Σ_n logdet(I + R_kn⁻¹ H Q_kn Hᴴ)  over Q ⪰ 0, with each station's Σ tr Q_kn ≤ power,

    where H is user k's channel from its own station, and R_kn is its noise plus all other users' signals.
    channels: amplitudes (sample, user, station, subcarrier, rx_ant, tx_ant), or as `axes` names them. A user
    receives H @ signal, with no conjugate.  x: (user, subcarrier, tx_ant, tx_ant).
    serving: each user's station, counted from 0; optional with one station. An empty station is silent.
    power: (station,).  weights: (user,).
    noise: a power or a covariance (rx_ant, rx_ant), shared or with a leading axis of users.
    constraints: f(station, Q) -> a list of further CVXPY constraints on the list Q of that station's
    variables: one for each of its users and each subcarrier, user by user.
    minimum_rates: the ergodic rate, in nats, that each user must get: one number, or (user,).

    The stations are the users of Algorithm 1: each has one subproblem, one `tau` and one stationarity gap.

    >>> import numpy as np, cvx_sca as sca
    >>> cell = sca.Downlink(np.eye(2), power=2.0, axes="user,tx_ant")
    >>> round(sca.solve(cell, refine=True).value, 3)  # 2 log 2
    1.386
    """

    axes = ("user", "station", "subcarrier", "rx_ant", "tx_ant")
    budget_axis = 1
    holder = "station"
    random_starts = 0
    budgets: StationSet

    def __init__(
        self,
        channels: Channels,
        power: ArrayLike,
        noise: ArrayLike = 1.0,
        *,
        serving: ArrayLike | None = None,
        weights: ArrayLike | None = 1.0,
        constraints: Constraints = None,
        minimum_rates: ArrayLike | None = None,
        axes: str | None = None,
    ) -> None:
        super().__init__(channels, power, weights, axes)
        constraints = self._demanding(minimum_rates, constraints)
        users, stations, subcarriers, _, antennas = self.shape
        self.serving = read_serving(serving, users, stations)
        self.noise = self._noise_by_user(noise)
        self.feasible_set = self.budgets = StationSet(self.power, self.serving, subcarriers, antennas)
        self.concave = self._interference_free()
        self.precoders = Beamformers(self.budgets)
        served = self.serving == np.arange(stations)[:, None]
        self._disturbs = served * (1 - np.eye(users))[:, None]
        """(user k, station b, user j): 1 if b sends a signal for j, which is interference to k."""
        self._constrain_blocks(constraints)

    def _direct(self, sample: Array) -> Array:
        return sample[..., np.arange(len(self.serving)), self.serving, :, :, :]

    def _modes(self, x: Array, samples: Array) -> tuple[Array, Array, Array]:
        """Each R_k, and the SINRs λ and receive filters F with F R_k Fᴴ = I and F S_k Fᴴ = diag(λ).

        All begin with (sample, user, subcarrier). The interfering covariances are summed for each station
        first. They leave out the user's own, since subtracting a strong signal would cancel the rest.
        """
        x, direct = hermitian_part(x), self._direct(samples)
        interference = samples @ np.tensordot(self._disturbs, x, 1) @ adjoint(samples)
        noise = hermitian_part(self.noise[:, None] + interference.sum(axis=2))
        signal = direct @ x @ adjoint(direct)
        if noise.shape[-1] == 1:
            return noise, (signal.real / noise.real)[..., 0], noise.real**-0.5
        try:
            whiten = np.linalg.inv(np.linalg.cholesky(noise))
            sinr, vectors = np.linalg.eigh(whiten @ signal @ adjoint(whiten))
        except np.linalg.LinAlgError:
            raise InputError(NO_RATE) from None
        return noise, sinr, adjoint(vectors) @ whiten

    @np.errstate(all="ignore")  # `_total` refuses a rate that is not finite
    def _rates(self, x: Array, samples: Array) -> Array:
        return _summed(*self._modes(x, samples)[1:])

    @np.errstate(all="ignore")
    def _links(self, x: Array, samples: Array) -> Links:
        """With R⁻¹ = Fᴴ F and (R + S)⁻¹ = Fᴴ (I + λ)⁻¹ F, every matrix is a sum of squares of a few rows.

        In particular R⁻¹ − (R + S)⁻¹ = Fᴴ λ(I + λ)⁻¹ F, where nothing cancels.
        """
        noise, sinr, filters = self._modes(x, samples)
        direct, levels = filters @ self._direct(samples), np.maximum(sinr, 0.0)[..., None]
        harm = np.sqrt(self.weights[:, None, None, None] * levels / (1 + levels)) * filters
        return Links(
            rate=_summed(sinr, filters).mean(axis=0),
            noise=noise.mean(axis=0),
            gain=mean_gram(direct),
            own=mean_gram(direct / np.sqrt(1 + levels)),
            price=-np.tensordot(self._disturbs, mean_gram(harm[:, :, None] @ samples), ((0, 1), (0, 1))),
        )

    def subproblem(
        self, local: Linearisation, linear: Array, center: Array, rho: float, tau: Array
    ) -> Subproblems:
        space, noise = self.budgets, local.kept["noise"]
        padded = BlockSubproblem.unchecked(
            channel=space.grouped(local.kept["channel"]),
            noise=space.grouped(noise, np.eye(noise.shape[-1])),
            power=self.power,
            linear=space.grouped(linear),
            center=space.grouped(center),
            rho=space.grouped(rho * self._block_weights),
            tau=tau,
        )
        return self._over_feasible_set(StationSubproblems(padded, space))

    def _where(self, user: int) -> Array:
        return np.flatnonzero(self.serving == user)

    def _plain_part(self, x: Array, user: int) -> Array:
        return self.budgets.grouped(x)[self.budgets.own(user)]

    def _span(self, samples: Array | None) -> Span | None:
        """The span of these channels, if there are fewer rows of them than transmit antennas."""
        users, _, _, receive, transmit = self.shape
        if samples is None or len(samples) * users * receive >= transmit:
            return None
        return Span.of(samples, self.serving)

    def reduced(self) -> Reduction:
        """The downlink in the span of its channels, unless an extra constraint may tell antennas apart."""
        if self.constrained or (span := self._span(self.source.table)) is None:
            return Reduction(self)
        small = Downlink(span.channels, self.power, self.noise, serving=self.serving, weights=self.weights)
        return Reduction(small, span.inward, span.outward)

    def suggested_starts(self, samples: Array) -> list[Array]:
        """Regularised zero-forcing for all users and for the best subsets found, and the matched filter."""
        span = self._span(samples)
        channels = span.channels if span else samples
        starts = Streams.of(channels, self.noise, self.serving, self.weights, self.power).starts()
        starts = [span.outward(y) for y in starts] if span else starts
        return [self.feasible_set.project(x) for x in starts] if self.constrained else starts


def _summed(sinr: Array, filters: Array) -> Array:
    """Σ log(1 + λ) as (sample, user); NaN where the interference is negative, so that there is no filter."""
    return np.where(np.isfinite(filters).all(axis=-1), np.log1p(sinr), np.nan).sum(axis=(-2, -1))
