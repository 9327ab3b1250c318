"""What the multi-antenna networks share: each user keeps the log det of its own link."""

from abc import abstractmethod
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cvx_sca.arrays import Array, adjoint, finite, frozen, hermitian_part, matrix_root, positive_definite
from cvx_sca.errors import InputError
from cvx_sca.networks.base import Channels, Constraints, Network
from cvx_sca.problems.base import Linearisation, Subproblems
from cvx_sca.solvers import linalg as la
from cvx_sca.solvers.compiled import inlined, kernel, native
from cvx_sca.subproblems.blocks import BlockSet, BlockSubproblem
from cvx_sca.subproblems.covariance import CovarianceSubproblem
from cvx_sca.subproblems.sets import CovarianceSet


class Links(NamedTuple):
    """Each user's rate, and the matrices that describe its link on each subcarrier."""

    rate: Array
    noise: Array
    """R: the covariance of noise plus everyone else's signals."""
    gain: Array
    """Hᴴ R⁻¹ H."""
    own: Array
    """Hᴴ (R + H Q Hᴴ)⁻¹ H: the gradient of the kept term."""
    price: Array


class MimoNetwork(Network):
    """A network whose allocation is a transmit covariance for each user, and for each subcarrier if any."""

    allocation_type = complex
    modes_column = "rank"

    def __init__(
        self, channels: Channels, power: ArrayLike, weights: ArrayLike | None, axes: str | None
    ) -> None:
        super().__init__(channels, power, weights, axes)
        self._subcarriers = self.shape[-3] if self._wide else 1
        self.allocation_axes = ("user", *["subcarrier"] * self._wide, "tx_ant", "tx_ant")

    @property
    def _wide(self) -> bool:
        return "subcarrier" in self.axes

    @property
    def _block_weights(self) -> Array:
        """The weight of each covariance's rate: (user, subcarrier), or (user,) with no subcarriers."""
        return self.weights[:, None].repeat(self._subcarriers, axis=1) if self._wide else self.weights

    def _noise_by_user(self, noise: ArrayLike) -> Array:
        """A power or a covariance, for all users or for each, as (user, rx_ant, rx_ant)."""
        users, size, floor = self.shape[0], self.shape[-2], finite("noise", noise)
        if floor.ndim == 1:
            floor = self.per_user("noise", floor, users)[:, None, None] * np.eye(size)
        return frozen("noise", positive_definite("noise", floor, size), (users, size, size), complex)

    def _constrain_blocks(self, constraints: Constraints) -> None:
        """Add constraints on the several covariances that share each budget, if there are any."""
        if constraints is None:
            return
        from cvx_sca.modelled.constrained import BlockLink, ConstrainedSet

        links = []
        for user in range(self.users):
            where, owner = self._where(user), f"{self.holder} {user}"
            if not (weights := self._block_weights[where].ravel()).size:
                raise InputError(f"{owner} serves no user, so it has nothing to constrain; leave it out")
            links.append(BlockLink(self.budgets, user, constraints, owner, where, weights))
        self.feasible_set = ConstrainedSet(self.budgets, links)

    @abstractmethod
    def _links(self, x: Array, samples: Array) -> Links:
        """The means over the samples. The matrices have the leading axes of x."""

    @abstractmethod
    def _direct(self, sample: Array) -> Array:
        """Each user's own channel in one sample, with the leading axes of x."""

    def linearise(self, x: Array, samples: Array) -> Linearisation:
        """Each user keeps w·logdet(I + R⁻¹ H Q Hᴴ). Over several samples that has a channel with the mean
        gain, and the price makes up the difference from the mean gradient."""
        rates, noise, gain, own, price = self._links(x, samples)
        weights = self._block_weights[..., None, None]
        value, gradient = self._total(rates), weights * own + price
        if len(samples) == 1:
            channel = self._direct(samples[0])
        else:
            channel = matrix_root(gain)
            noise = np.broadcast_to(np.eye(x.shape[-1], dtype=complex), x.shape)
            kept = adjoint(channel) @ np.linalg.solve(noise + channel @ x @ adjoint(channel), channel)
            price = gradient - weights * hermitian_part(kept)
        return Linearisation(
            value, gradient, price, {"channel": channel, "noise": noise, "gain": gain}, rates
        )

    def standard_noise(self, rng: np.random.Generator) -> Array:
        """The Hermitian part of a matrix of CN(0, 1) entries."""
        parts = rng.standard_normal((*self.budgets.shape, 2)) / np.sqrt(2)
        return hermitian_part(parts.view(complex)[..., 0])


class CompiledNetwork(MimoNetwork):
    """Each user has its own budget, and a kernel scans the samples with each subcarrier as one of them."""

    def _constrain(self, constraints: Constraints) -> None:
        if self._wide:
            self.feasible_set = self.budgets = BlockSet(self.power, self._subcarriers, self.shape[-1])
            self._constrain_blocks(constraints)
            return
        self.feasible_set = self.budgets = budgets = CovarianceSet(self.power, self.shape[-1])
        if constraints is not None:
            from cvx_sca.modelled.constrained import ConstrainedSet, CovarianceLink

            links = [CovarianceLink(budgets, user, constraints) for user in range(self.users)]
            self.feasible_set = ConstrainedSet(budgets, links)

    def _prepare(self, channels: Array) -> Array:
        """The subcarriers, if there are any, come straight after the samples."""
        return np.ascontiguousarray(np.moveaxis(channels, -3, 1)) if self._wide else channels

    def _users_first(self, a: Array) -> Array:
        """Between (subcarrier, user, ...) and the order of x."""
        return np.ascontiguousarray(a.swapaxes(0, 1)) if self._wide else a

    @abstractmethod
    def _scan(self, q: Array, samples: Array, links: Links) -> None:
        """Fill in `links` as (sample, user, ...). Sample s has the covariances q[s % len(q)].

        All but `rate` are empty if only rates are wanted.
        """

    def _scanned(self, x: Array, samples: Array, priced: bool) -> Links:
        """`_scan`, as (sample, user, ...) or (sample, subcarrier, user, ...)."""
        leading, (receive, transmit) = samples.shape[: 1 + self._wide], self.shape[-2:]
        flat = native(samples, len(leading))
        rows = (len(flat) * priced, self.users)
        squares = (np.zeros((*rows, size, size), complex) for size in (receive, transmit, transmit, transmit))
        links = Links(np.empty((len(flat), self.users)), *squares)
        q = native(self._users_first(hermitian_part(x))).reshape(-1, self.users, transmit, transmit)
        self._scan(q, flat, links)
        return Links(*(field.reshape(-1, *leading[1:], *field.shape[1:]) for field in links))

    def _rates(self, x: Array, samples: Array) -> Array:
        rates = self._scanned(x, samples, False).rate
        return rates.sum(axis=1) if self._wide else rates

    def _links(self, x: Array, samples: Array) -> Links:
        fields = self._scanned(x, samples, True)
        means = Links(
            *(self._users_first(each.mean(axis=0) if len(each) > 1 else each[0]) for each in fields)
        )
        return means._replace(rate=means.rate.sum(axis=1)) if self._wide else means

    def subproblem(
        self, local: Linearisation, linear: Array, center: Array, rho: float, tau: Array
    ) -> Subproblems:
        plain = (BlockSubproblem if self._wide else CovarianceSubproblem).unchecked(
            channel=local.kept["channel"],
            noise=local.kept["noise"],
            power=self.power,
            linear=linear,
            center=center,
            rho=rho * self._block_weights,
            tau=tau,
        )
        return self._over_feasible_set(plain)


@kernel
def log_det_plus_one(snr: Array) -> float:
    """logdet(I + S), through pivots that leave out the 1, so that a tiny S keeps its digits."""
    rest, total = snr.copy(), 0.0
    for k in range(len(rest)):
        pivot = rest[k, k].real
        total += np.log1p(pivot)
        for i in range(k + 1, len(rest)):
            ratio = la.times(1 / (1 + pivot), rest[i, k])
            for j in range(k + 1, i + 1):
                rest[i, j] -= ratio * rest[j, k].conjugate()
    return total


@inlined
def link_rate(channel: Array, noise: Array, q: Array) -> float:
    """logdet(I + R⁻¹ H Q Hᴴ)."""
    return log_det_plus_one(la.congruence(la.solve_lower(la.cholesky(noise), channel), q))


@inlined
def describe_link(channel: Array, noise: Array, q: Array, links: Links, s: int, i: int) -> None:
    """Write R, the gain and the kept term's gradient for user i in sample s."""
    whitened = la.solve_lower(la.cholesky(noise), channel)
    la.add_to(links.noise[s, i], 1.0, noise)
    la.add_to(links.gain[s, i], 1.0, la.gram(whitened))
    la.add_to(links.own[s, i], 1.0, la.gram(la.rate_factor(whitened, q)))
