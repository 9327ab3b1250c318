"""The multi-antenna multiple-access channel: equation (4) and Section IV-C of the paper.

The first two functions are the paper's formulas for one sample; the prices are zero. `MimoMAC` gets the same
numbers from the compiled kernel at the end. The arrays are

    h (user, rx_ant, tx_ant)        noise (rx_ant, rx_ant)        q (user, tx_ant, tx_ant)
"""

import numpy as np
from numpy.typing import ArrayLike

from cvx_sca.arrays import Array, adjoint, finite, frozen, positive_definite
from cvx_sca.networks.base import Channels, Constraints
from cvx_sca.networks.mimo import CompiledNetwork, Links, describe_link, link_rate
from cvx_sca.networks.strongest import along, strongest_beams, whitening
from cvx_sca.solvers import linalg as la
from cvx_sca.solvers.compiled import in_parallel, kernel, native


def sum_rate(h: Array, noise: Array, q: Array) -> float:
    """r = logdet(noise + Σ_i H_i Q_i H_iᴴ) − logdet noise."""
    received = noise + (h @ q @ adjoint(h)).sum(axis=0)
    return np.linalg.slogdet(received).logabsdet - np.linalg.slogdet(noise).logabsdet


def gradient(h: Array, noise: Array, q: Array) -> Array:
    """∇_i r = H_iᴴ (noise + Σ_j H_j Q_j H_jᴴ)⁻¹ H_i, as (user, tx_ant, tx_ant)."""
    return adjoint(h) @ np.linalg.solve(noise + (h @ q @ adjoint(h)).sum(axis=0), h)


class MimoMAC(CompiledNetwork):
    """maximise E logdet(I + noise⁻¹ Σ_i H_i Q_i H_iᴴ)  over Q_i ⪰ 0, tr Q_i ≤ power_i.

    channels: amplitudes (sample, user, rx_ant, tx_ant).  x: (user, tx_ant, tx_ant).
    Both may have a subcarrier axis before the antennas. A user's subcarriers share its budget, and rates add.
    power: (user,).
    noise: a power, one for each receive antenna, or a covariance (rx_ant, rx_ant).
    constraints: f(user, Q) -> a list of further CVXPY constraints on that user's variable; with
    subcarriers, Q is a list with one for each.
    axes: the names of the channels' axes, if they differ from the above; see `load_channels`.
    Every user keeps the whole objective, so there are no prices. Users' own rates are those of successive
    decoding, from the last user to the first.

    >>> import numpy as np, cvx_sca as sca
    >>> round(sca.solve(sca.MimoMAC(np.ones((1, 2, 1, 1)), power=1.0)).value, 3)  # log 3
    1.099
    """

    axes = ("user", "rx_ant", "tx_ant")
    wide_axes = ("user", "subcarrier", "rx_ant", "tx_ant")
    concave = True
    has_prices = False
    random_starts = 0

    def __init__(
        self,
        channels: Channels,
        power: ArrayLike,
        noise: ArrayLike = 1.0,
        *,
        constraints: Constraints = None,
        axes: str | None = None,
    ) -> None:
        super().__init__(channels, power, 1.0, axes)
        size, floor = self.shape[-2], finite("noise", noise)
        floor = np.diag(frozen("noise", floor, (size,))) if floor.ndim == 1 else floor
        self.noise = frozen("noise", positive_definite("noise", floor, size), (size, size), complex)
        self._constrain(constraints)

    def _scan(self, q: Array, samples: Array, links: Links) -> None:
        in_parallel(
            scan,
            len(samples),
            1.25e-8 * samples.size * max(samples.shape[-2:]),
            (samples, native(self.noise), q),
            links,
        )

    def _direct(self, sample: Array) -> Array:
        return self._users_first(sample)

    def suggested_starts(self, samples: Array) -> list[Array]:
        """One stream on each user's strongest mode. Any start leads to the optimum, but with many users or a
        low SNR this one is close to it."""
        beams = strongest_beams(
            whitening(self.noise) @ samples.reshape(len(samples), -1, *samples.shape[-3:])
        )
        x = along(beams, self.power[:, None] / len(beams)).reshape(self.budgets.shape)
        return [self.feasible_set.project(x) if self.constrained else x]


@kernel
def scan(first: int, stride: int, data: tuple[Array, Array, Array], links: Links) -> None:
    """For every `stride`-th sample, the rates and each R_i = noise + Σ_{j≠i} H_j Q_j H_jᴴ.

    R_i is the sum of the users before i and those after: subtracting a strong user would cancel the rest.
    """
    samples, noise, covariances = data
    for s in range(first, len(samples), stride):
        q, before = covariances[s % len(covariances)], [noise.copy()]
        for i in range(len(q)):
            links.rate[s, i] = link_rate(samples[s, i], before[i], q[i])
            before.append(la.combine(1.0, before[i], 1.0, la.congruence(samples[s, i], q[i])))
        if len(links.own):
            after = la.scaled(0.0, noise)
            for i in range(len(q) - 1, -1, -1):
                describe_link(samples[s, i], la.combine(1.0, before[i], 1.0, after), q[i], links, s, i)
                la.add_to(after, 1.0, la.congruence(samples[s, i], q[i]))
