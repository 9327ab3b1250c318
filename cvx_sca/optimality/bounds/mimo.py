"""The multi-antenna interference and multiple-access channels, each as the concave problem that bounds it."""

from itertools import islice

import numpy as np

from cvx_sca.arrays import EPSILON, Array, adjoint, matrix_root
from cvx_sca.networks.base import Network
from cvx_sca.networks.mimo_ic import MimoIC
from cvx_sca.networks.mimo_mac import MimoMAC
from cvx_sca.optimality.bounds.bracket import Bracket, require_in_range
from cvx_sca.optimality.bounds.concave import Channels, LogDets, whiten

ALONE = "the relaxation without interference"
STEPS = 5000
"""The most steps on a concave problem."""
WORTHWHILE = 1e-4
"""They end sooner when they can gain less than this fraction of the bracket."""


def bound_mac(problem: MimoMAC, bracket: Bracket) -> None:
    """The sum-rate is concave, so its tangent at the best point closes the bracket."""
    bracket.method = "the tangent of the concave sum-rate"
    count, users, antennas = len(bracket.samples), problem.users, problem.shape[-2:]
    h = bracket.samples.reshape(count, -1, users, *antennas)
    subcarriers, channels = h.shape[1], whiten(h, problem.noise, problem.power)
    allow_for_rounding(bracket, channels, h[:, :, None], problem.noise, np.ones(1))
    weights, budget = np.full((count, subcarriers), 1 / count), np.tile(np.arange(users), (subcarriers, 1))
    relaxation = LogDets(channels, weights, budget)
    begin(relaxation, bracket)
    roots = adjoint(matrix_root(bracket.best[1])).reshape(users, subcarriers, antennas[1], antennas[1])
    bracket.prove(next(relaxation.narrow(roots.swapaxes(0, 1)))[0])
    bracket.check()
    narrow(relaxation, bracket)


def bound_interference_channel(problem: MimoIC, bracket: Bracket) -> None:
    """Interference only lowers a rate, so each link is given its capacity alone."""
    bracket.method = ALONE
    h = bracket.samples.reshape(len(bracket.samples), -1, *bracket.samples.shape[-4:])
    relaxation = links_alone(own_channels(bracket, h, problem.noise), problem)
    begin(relaxation, bracket)
    narrow(relaxation, bracket)


def own_channels(bracket: Bracket, h: Array, noise: Array) -> Channels:
    """Each user's own link at full power, from h (sample, subcarrier, user, station, rx_ant, tx_ant)."""
    problem, serving = bracket.problem, bracket.problem.serving
    direct = whiten(h[:, :, np.arange(len(serving)), serving], noise, problem.power[serving])
    allow_for_rounding(bracket, direct, h, noise, problem.weights)
    return direct


def links_alone(direct: Channels, problem: Network) -> LogDets:
    """The network without any interference."""
    count, subcarriers, users, *antennas = direct.values.shape
    user = np.tile(np.arange(users), subcarriers)
    channels = Channels(*(part.reshape(count, len(user), 1, *antennas) for part in direct))
    return LogDets(channels, np.tile(problem.weights[user] / count, (count, 1)), problem.serving[user, None])


def allow_for_rounding(bracket: Bracket, direct: Channels, h: Array, noise: Array, w: Array) -> None:
    """Estimate how far a computed rate can be off, for h (sample, subcarrier, rx, tx, rx_ant, tx_ant).

    The noise is added to all that a receiver hears, and loses its digits if that is loud.
    """
    with np.errstate(over="ignore"):
        require_in_range(direct.sizes**2, w)
    power = bracket.problem.power
    heard = sum(np.einsum("snijab,snijab->ija", part, part) for part in (h.real, h.imag))
    loudest = power @ heard / len(h) + h.shape[1] * np.einsum("...aa->...a", noise).real
    shares = np.einsum("...aa->...a", np.linalg.inv(noise)).real
    bracket.doubt = float(4 * EPSILON * w @ (shares * loudest).sum(axis=-1))


def worthwhile(bracket: Bracket) -> float:
    """The least fall in the upper bound that is worth another step."""
    return max(bracket.tolerance / 10, WORTHWHILE * bracket.width)


def begin(relaxation: LogDets, bracket: Bracket) -> None:
    """A first upper bound, and then the lower end."""
    bracket.prove(next(relaxation.narrow())[0])
    bracket.climb(bracket.best[1])
    for start in bracket.problem.suggested_starts(bracket.samples):
        bracket.climb(start)


def narrow(relaxation: LogDets, bracket: Bracket) -> None:
    """Lower the upper bound until it is nearly the relaxation's optimum."""
    for upper, value in islice(relaxation.narrow(), STEPS):
        bracket.prove(upper)
        bracket.check()
        if bracket.upper - value <= worthwhile(bracket):
            return
