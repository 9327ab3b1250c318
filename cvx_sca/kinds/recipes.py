"""The ingredients of a random subproblem, from a few dimensionless settings."""

from dataclasses import dataclass
from typing import Self, TypeVar

import numpy as np

from cvx_sca.arrays import Array, from_spectrum

T = TypeVar("T")


@dataclass(frozen=True)
class Recipe:
    """Prices and τ are set against the rate's slope at uniform power, so that all three terms matter."""

    size: int
    receive: int
    snr_db: float
    """Of an average mode at uniform power."""
    channel: str
    """fading, deficient, zero, repeated, spread, or wide (falling from the SNR over `decades`)."""
    prices: str
    """none, negative, indefinite, singular (some are zero), tied (all are equal) or tied-rewards."""
    price: float
    curvature: float
    center: float
    """The fraction of the budget that the center spends."""
    power: float
    rho: float
    noise: str
    """unit, white, coloured, or jammed (by one interferer, `decades` above the rest)."""
    real: bool
    tau: float | None = None
    """Overrides `curvature`."""
    noise_power: float = 1.0
    mask: str = "none"
    """none, loose, tight (the masks add up to less than the budget), on-off or best-off."""
    decades: float = 0.0
    penalty: float = 0.0
    """A further price, in slopes, on one subcarrier or transmit antenna."""
    boost: float = 1.0
    """A factor on the best gain."""
    blocks: int | None = None
    """How many blocks share the budget, where there are blocks. By default 2 or 3."""
    weights: str | None = None
    """equal, unequal, or wide (over `decades`), in units of `rho`. By default one of the first two."""
    first_block: str = "ordinary"
    """ordinary, dead, unweighted, padding (it is both, and has no center or reward), or priced-off."""

    @classmethod
    def ordinary(cls, sizes: tuple[int, ...], rng: np.random.Generator) -> Self:
        """Moderate numbers, with each ingredient present in some draws and absent from others."""

        def pick(*options: T) -> T:
            return options[rng.integers(len(options))]

        size = pick(*sizes)
        return cls(
            size=size,
            receive=pick(size, size, size + 1),
            snr_db=rng.uniform(-3, 12),
            channel="fading",
            prices=pick("none", "negative", "negative", "indefinite"),
            price=pick(0.2, 0.5, 1.0),
            curvature=pick(0.0, 0.0, 0.1, 0.3, 1.0),
            center=pick(0.0, 0.5, 1.0, 1.0),
            power=pick(1.0, 0.5, 4.0, 10.0),
            rho=pick(1.0, 1.0, 0.5, 0.1, 2.0),
            noise=pick("unit", "white", "coloured"),
            real=pick(False, False, True),
        )

    def modes(self, rng: np.random.Generator) -> tuple[Array, Array, Array, Array, Array, float]:
        """The gain, price, penalty and center of each mode; which of them is the best; and τ."""
        share, snr = self.power / self.size, 10 ** (self.snr_db / 10)
        slope = self.rho * snr / (1 + snr) / share
        tau = self.curvature * slope / share if self.tau is None else self.tau
        gain, linear = self._gains(rng) * snr / share, self._prices(rng) * self.price * slope
        best = np.arange(self.size) == gain.argmax()
        gain, penalty = np.where(best, self.boost * gain, gain), best * self.penalty * slope
        center = rng.dirichlet(np.ones(self.size)) * self.power * (self.center if tau else 0.0)
        return gain, linear, penalty, center, best, tau

    def _gains(self, rng: np.random.Generator) -> Array:
        fading, place = rng.exponential(size=self.size), rng.permutation(self.size)
        return {
            "fading": fading,
            "deficient": fading * (place < rng.integers(1, max(self.size, 2))),
            "zero": 0 * fading,
            "repeated": np.where(place < rng.integers(2, max(self.size, 2) + 1), 1.0, 0.25),
            "spread": np.where(place == 0, 1.0, 10 ** rng.uniform(-4, -1, self.size)),
            "wide": (1 + fading) * 10 ** (-self.decades * place / max(self.size - 1, 1)),
        }[self.channel]

    def _prices(self, rng: np.random.Generator) -> Array:
        place, sizes = rng.permutation(self.size), rng.uniform(0.5, 2.0, self.size)
        return {
            "none": 0.0 * sizes,
            "negative": -sizes,
            "indefinite": (-1.0) ** place * sizes,
            "singular": np.where(place % 2, -sizes, 0.0),
            "tied": np.full(self.size, -sizes[0]),
            "tied-rewards": np.where(place <= self.size // 2, sizes[0], -sizes),
        }[self.prices]

    def noise_covariance(self, rng: np.random.Generator) -> Array:
        """The noise at the receive antennas, in units of `noise_power`."""
        if self.noise == "coloured":
            return from_spectrum(10 ** rng.uniform(-1, 1, self.receive), self.unitary(rng, self.receive))
        if self.noise == "jammed":
            levels = np.where(np.arange(self.receive) == 0, 10**self.decades, 1.0)
            return from_spectrum(levels, self.unitary(rng, self.receive))
        return np.eye(self.receive) * (1.0 if self.noise == "unit" else rng.choice([0.1, 0.5, 3.0]))

    def unitary(self, rng: np.random.Generator, size: int) -> Array:
        """A random basis, real if the recipe is."""
        draws = rng.normal(size=(2, size, size))
        return np.linalg.qr(draws[0] if self.real else draws[0] + 1j * draws[1]).Q
