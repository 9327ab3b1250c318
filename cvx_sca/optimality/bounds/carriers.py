"""A SISO interference channel, scaled for branch and bound."""

import numpy as np

from cvx_sca.arrays import EPSILON, Array
from cvx_sca.networks.siso_ic import SisoIC
from cvx_sca.optimality.bounds.box import Carrier
from cvx_sca.optimality.bounds.bracket import require_in_range

UNDERFLOW = 1e-100
"""More nats than all underflow can hide."""


class Subcarriers:
    """A network as `Carrier`s, where a power is a fraction of its cap: the lesser of its mask and its
    budget."""

    def __init__(self, problem: SisoIC, samples: Array) -> None:
        users, self.weights = problem.users, problem.weights / len(samples)
        self.samples, self.noise, power = samples, problem.noise, problem.power[:, None]
        self.caps = np.minimum(problem.mask, power)
        self.shares = np.divide(self.caps, power, out=np.zeros_like(self.caps), where=power > 0)
        self.error = 2 * EPSILON * ((len(samples) + 2) * users + 32)
        require_in_range(_snr(samples.max(axis=0), self.caps, self.noise[:, None]), problem.weights)

    def __len__(self) -> int:
        return self.caps.shape[1]

    def carrier(self, n: int, mu: Array) -> Carrier:
        """Subcarrier n, where a user's whole budget costs μ."""
        cross = np.ascontiguousarray(_snr(self.samples[..., n], self.caps[:, n], self.noise[:, n, None]))
        direct = np.einsum("sii->si", cross).copy()
        np.einsum("sii->si", cross)[...] = 0.0
        return Carrier(direct, cross, self.weights, mu * self.shares[:, n], self.error)

    def scaled(self, x: Array) -> Array:
        """An allocation as (subcarrier, user), in shares of the caps."""
        return np.divide(x, self.caps, out=np.zeros_like(x), where=self.caps > 0).T.clip(0.0, 1.0)

    def rounded_up(self, bound: float) -> float:
        """A sum of bounds on the scaled subcarriers, as a bound on the network itself.

        A relative error in the gains changes no rate by more than twice as much.
        """
        return bound * (1 + self.error + EPSILON * len(self)) + UNDERFLOW

    def without_interference(self) -> float:
        """A first bound: every user alone, at its cap on every subcarrier."""
        snr = _snr(np.einsum("siin->sin", self.samples), self.caps, self.noise)
        return self.rounded_up(float(self.weights @ np.log1p(snr).sum(axis=0).sum(axis=1)))


def _snr(gain: Array, power: Array, noise: Array) -> Array:
    """gain·power/noise, with the exponents kept apart so that no step but the last can leave the range."""
    (a, i), (b, j), (c, k) = np.frexp(gain), np.frexp(power), np.frexp(noise)
    with np.errstate(over="ignore", under="ignore"):
        return np.ldexp(a * (b / c), i + (j - k))
