"""The frequency-selective interference channel with single antennas: equation (2) and Section IV-A.

The first four functions are the paper's formulas for one sample. `SisoIC` gets the same numbers from the
compiled kernels at the end. The arrays are

    h (rx, tx, subcarrier): h[i, j, n] is the amplitude from transmitter j to receiver i on subcarrier n
    noise σ², p (user, subcarrier)        w (user,)
"""

import numpy as np
from numpy.typing import ArrayLike

from cvx_sca.arrays import Array, caps, first_index, frozen, nonnegative
from cvx_sca.errors import InputError
from cvx_sca.networks.base import Channels, Constraints, Network
from cvx_sca.networks.on_off import on_off_start
from cvx_sca.networks.precoders import Amplitudes
from cvx_sca.problems.base import Linearisation, Subproblems
from cvx_sca.solvers.compiled import in_parallel, kernel, native
from cvx_sca.subproblems.power import PowerSubproblem
from cvx_sca.subproblems.sets import PowerSet

BLOCKS = 8
"""Samples are summed in this many blocks whatever the number of threads, so that rounding is the same."""


def interference(h: Array, noise: Array, p: Array) -> Array:
    """MUI_in = σ²_in + Σ_{j≠i} |h_ijn|² p_jn, as (user, subcarrier)."""
    return noise + np.einsum("ij,ijn,jn->in", 1 - np.eye(len(p)), abs(h) ** 2, p)


def rates(h: Array, noise: Array, p: Array) -> Array:
    """r_i = Σ_n log(1 + SINR_in), with SINR_in = |h_iin|² p_in / MUI_in, as (user,)."""
    direct = np.einsum("iin->in", abs(h) ** 2)
    return np.log1p(direct * p / interference(h, noise, p)).sum(axis=1)


def prices(h: Array, noise: Array, p: Array, w: Array) -> Array:
    """π_in = −Σ_{j≠i} w_j |h_jin|² SINR_jn / ((1 + SINR_jn) MUI_jn), as (user, subcarrier).

    That is the slope of the other users' weighted rates in p_in.
    """
    mui = interference(h, noise, p)
    sinr = np.einsum("jjn->jn", abs(h) ** 2) * p / mui
    return -np.einsum("ji,j,jin,jn->in", 1 - np.eye(len(p)), w, abs(h) ** 2, sinr / ((1 + sinr) * mui))


def gradient(h: Array, noise: Array, p: Array, w: Array) -> Array:
    """∂(Σ_j w_j r_j)/∂p_in = w_i |h_iin|² / (MUI_in + |h_iin|² p_in) + π_in, as (user, subcarrier)."""
    direct = np.einsum("iin->in", abs(h) ** 2)
    return w[:, None] * direct / (interference(h, noise, p) + direct * p) + prices(h, noise, p, w)


class SisoIC(Network):
    """maximise E Σ_i w_i Σ_n log(1 + |h_iin|² p_in / MUI_in)  over 0 ≤ p ≤ mask, Σ_n p_in ≤ power_i.

    channels: amplitudes (sample, rx, tx, subcarrier).  x: (user, subcarrier).  power, weights: (user,).
    noise, mask: (user, subcarrier). A scalar applies to every entry. A noise vector has one number per
    receiver or, if its length does not fit that, one per subcarrier. A mask vector has one per subcarrier.
    constraints: f(user, p) -> a list of further CVXPY constraints on that user's variable.
    minimum_rates: the ergodic rate, in nats, that each user must get: one number, or (user,).
    axes: the names of the channels' axes, if they differ from the above; see `load_channels`.

    >>> import numpy as np, cvx_sca as sca
    >>> sca.SisoIC(np.ones((1, 2, 2, 1)), power=1.0).user_rates([[1.0], [1.0]]).round(3)  # log 1.5
    array([0.405, 0.405])
    """

    axes = ("rx", "tx", "subcarrier")

    def __init__(
        self,
        channels: Channels,
        power: ArrayLike,
        noise: ArrayLike = 1.0,
        *,
        weights: ArrayLike | None = 1.0,
        mask: ArrayLike | None = None,
        constraints: Constraints = None,
        minimum_rates: ArrayLike | None = None,
        axes: str | None = None,
    ) -> None:
        super().__init__(channels, power, weights, axes)
        constraints = self._demanding(minimum_rates, constraints)
        floor = nonnegative("noise", noise)
        if not floor.all():
            raise InputError(f"noise must be positive, but is zero{first_index(floor == 0)}")
        self.noise = frozen(
            "noise", floor[:, None] if floor.shape == (self.users,) else floor, self.shape[1:]
        )
        self.mask = frozen("mask", caps("mask", mask), self.shape[1:])
        self.feasible_set = self.budgets = budgets = PowerSet(self.power, self.mask)
        if self.shape[-1] == 1 and constraints is None:  # the on/off search leaves them nothing to find
            self.random_starts = 0
        self.concave = self._interference_free()
        self.precoders = Amplitudes(budgets)
        if constraints is not None:
            from cvx_sca.modelled.constrained import ConstrainedSet, PowerLink

            links = [PowerLink(budgets, user, constraints) for user in range(self.users)]
            self.feasible_set = ConstrainedSet(budgets, links)

    def _prepare(self, channels: Array) -> Array:
        """The power gains |h|²."""
        return power_gains(channels.ravel()).reshape(channels.shape)

    def _links(self, x: Array, samples: Array, priced: bool) -> tuple[Array, Array]:
        """The rates (sample, user), and the means of what `scan` sums: with no prices unless `priced`."""
        sinr, sums = np.empty((len(samples), *x.shape)), np.zeros((min(len(samples), BLOCKS), 3, *x.shape))
        data = (samples, native(self.noise), native(self.weights), native(x))
        in_parallel(scan, len(sums), 5e-10 * samples.size, data, priced, sinr, sums)
        with np.errstate(all="ignore"):  # `_total` refuses a rate that is not finite
            return np.log1p(sinr, out=sinr).sum(axis=-1), sums.sum(axis=0) / len(samples)

    def _rates(self, x: Array, samples: Array) -> Array:
        return self._links(x, samples, False)[0]

    def linearise(self, x: Array, samples: Array) -> Linearisation:
        """Each user keeps w·log(1 + gain·p). Over several samples that has the mean gain, and the price makes
        up the difference from the mean gradient."""
        rates, (gain, own, price) = self._links(x, samples, True)
        rates, weights = rates.sum(axis=0) / len(samples), self.weights[:, None]
        value, gradient = self._total(rates), weights * own + price
        if len(samples) > 1:
            price = gradient - weights * gain / (1 + gain * x)
        return Linearisation(value, gradient, price, {"gain": gain}, rates)

    def subproblem(
        self, local: Linearisation, linear: Array, center: Array, rho: float, tau: Array
    ) -> Subproblems:
        plain = PowerSubproblem.unchecked(
            gain=local.kept["gain"],
            mask=self.mask,
            power=self.power,
            linear=linear,
            center=center,
            rho=rho * self.weights,
            tau=tau,
        )
        return self._over_feasible_set(plain)

    def suggested_starts(self, samples: Array) -> list[Array]:
        """The best users for each subcarrier, from the on/off search."""
        x = on_off_start(samples, self.noise, self.weights, self.mask, self.power)
        return [self.feasible_set.project(x) if self.constrained else x]


@kernel
def power_gains(amplitudes: Array) -> Array:
    """|h|² for a vector, in one pass."""
    gains = np.empty(len(amplitudes))
    for n in range(len(gains)):
        gains[n] = amplitudes[n].real * amplitudes[n].real + amplitudes[n].imag * amplitudes[n].imag
    return gains


@kernel
def sum_interference(heard: Array, noise: Array, p: Array, i: int, mui: Array) -> None:
    """MUI_i = σ_i² + Σ_{j≠i} |h_ij|² p_j on each subcarrier, for heard = |h_ij|² as (tx, subcarrier)."""
    for n in range(len(mui)):
        mui[n] = noise[n]
    for j in range(len(p)):
        if j != i:
            for n in range(len(mui)):
                mui[n] += heard[j, n] * p[j, n]


@kernel
def charge(heard: Array, harm: Array, i: int, price: Array) -> None:
    """π_j −= |h_ij|²·harm for every j ≠ i, where harm = w_i·SINR_i / ((1 + SINR_i)·MUI_i)."""
    for j in range(len(price)):
        if j != i:
            for n in range(len(harm)):
                price[j, n] -= heard[j, n] * harm[n]


@kernel
def scan(
    first: int, stride: int, data: tuple[Array, Array, Array, Array], priced: bool, sinr: Array, sums: Array
) -> None:
    """Write the SINR of the samples in every `stride`-th block. Sum over each block the gain |h_ii|²/MUI_i,
    the slope gain/(1 + SINR) of the user's own rate and, if `priced`, the price π."""
    samples, noise, weights, p = data
    mui, harm = np.empty(p.shape[1]), np.empty(p.shape[1])
    for block in range(first, len(sums), stride):
        gains, slopes, price = sums[block, 0], sums[block, 1], sums[block, 2]
        for s in range(block, len(samples), len(sums)):
            for i in range(len(p)):
                heard, weight = samples[s, i], weights[i]
                sum_interference(heard, noise[i], p, i, mui)
                for n in range(len(mui)):
                    gain = heard[i, n] / mui[n]
                    sinr[s, i, n] = gain * p[i, n] + 0 * mui[n]  # NaN, and not zero, if the MUI overflows
                    received = 1 / (mui[n] + heard[i, n] * p[i, n])
                    harm[n] = weight * gain * p[i, n] * received
                    gains[i, n] += gain
                    slopes[i, n] += heard[i, n] * received
                if priced:
                    charge(heard, harm, i, price)
