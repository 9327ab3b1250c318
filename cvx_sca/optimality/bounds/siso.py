"""The SISO interference channel: branch and bound on one carrier, and the Lagrangian bound on several.

For any multipliers μ ≥ 0 on the budgets, the optimum is at most

    D(μ) = Σ_i μ_i + Σ_n max_p [ rate_n(p) − Σ_i μ_i p_i / power_i ],

and each maximum is a problem on one carrier. D is convex, and every point found on a subcarrier gives a plane
below it. The next μ minimises those planes near the best μ so far (Kelley's method with a trust region).
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from cvx_sca.arrays import Array
from cvx_sca.networks.siso_ic import SisoIC
from cvx_sca.optimality.bounds.bracket import Bracket
from cvx_sca.optimality.bounds.carriers import Subcarriers
from cvx_sca.optimality.bounds.tree import search

POOL_BYTES = 2**26
"""The memory for open boxes on one carrier."""
SUBCARRIER_ROOM = 4096
"""The number of open boxes on a subcarrier, where only the finished search counts."""
RADII = (0.15, 1.0, np.inf)
"""The trust regions that are tried in turn, as fractions of μ."""
WORTHWHILE, PRECISION = 0.03, (1e-6, 1e-3)
"""Tuning ends when it can gain less than this fraction of the bracket, held between these fractions of the
rate."""
ROUNDS = 200
"""The most values of μ that are tried."""
PROGRAM_SECONDS = 1.0
"""Ctrl-C cannot reach a linear program, so it gets this long."""


def bound_siso(problem: SisoIC, bracket: Bracket) -> None:
    """Narrow the bracket on a SISO interference channel."""
    network = Subcarriers(problem, bracket.samples)
    bracket.method = "branch and bound" if len(network) == 1 else "Lagrangian relaxation of the budgets"
    bracket.prove(network.without_interference())
    bracket.climb(problem.suggested_starts(bracket.samples)[0])
    bracket.check()
    (_one_carrier if len(network) == 1 else _lagrangian)(network, bracket)


def _one_carrier(network: Subcarriers, bracket: Bracket) -> None:
    users, (rate, x) = bracket.problem.users, bracket.best
    carrier, room = network.carrier(0, np.zeros(users)), POOL_BYTES // (8 * (2 * users + 3))
    slack = max(0.999 * bracket.tolerance - 4 * network.error * bracket.upper, 0.0)
    for progress in search(carrier, network.scaled(x)[0], slack, room):
        bracket.boxes += progress.boxes
        bracket.prove(network.rounded_up(progress.upper))
        if progress.value > rate * (1 + network.error):
            rate = progress.value
            bracket.climb(network.caps * progress.p[:, None])
        bracket.check()


class Proposal(NamedTuple):
    """The minimum of the planes."""

    value: float
    mu: Array
    points: Array
    """The dual solution shares time between points. This is the main one on each subcarrier."""


class Planes:
    """The points found so far, as (round, subcarrier, user), and their rates, as (round, subcarrier)."""

    def __init__(self, network: Subcarriers) -> None:
        self.shares = network.shares.T
        self.points, self.rates = np.zeros((1, *self.shares.shape)), np.zeros((1, len(network)))

    def add(self, points: Array, rates: Array) -> None:
        self.points, self.rates = np.vstack([self.points, points[None]]), np.vstack([self.rates, rates])

    def best_at(self, mu: Array) -> Array:
        """The known point that earns most at these multipliers, on each subcarrier."""
        return self._pick(self.rates - (self.points * self.shares) @ mu)

    def _pick(self, scores: Array) -> Array:
        return self.points[scores.argmax(axis=0), np.arange(len(self.shares))]

    def propose(self, centre: Array, least: float, worthwhile: float) -> Proposal | None:
        """A μ near `centre` where D may be below `least` by `worthwhile`, if there is one."""
        rounds, subcarriers, users = self.points.shape
        unit, options = least / subcarriers, {"time_limit": PROGRAM_SECONDS}
        spent = sparse.csr_array((self.points * self.shares).reshape(-1, users))
        rows = sparse.hstack([spent, sparse.vstack([sparse.eye_array(subcarriers)] * rounds)])
        for radius in RADII:
            reach = radius * (centre + 0.1 * unit)
            ranges = np.clip([centre - reach, centre + reach], 0.0, least).T / unit
            ranges = np.vstack([ranges, np.tile([0.0, np.inf], (subcarriers, 1))])
            limits = -self.rates.ravel() / unit
            answer = linprog(np.ones(len(ranges)), -rows, limits, bounds=ranges, options=options)
            if answer.success and unit * answer.fun < least - worthwhile:
                times = -answer.ineqlin.marginals.reshape(rounds, subcarriers)
                return Proposal(unit * answer.fun, unit * np.maximum(answer.x[:users], 0), self._pick(times))
        return None


def _lagrangian(network: Subcarriers, bracket: Bracket) -> None:
    problem, planes, least = bracket.problem, Planes(network), np.inf
    x, local = bracket.climb(bracket.best[1])
    mu = centre = np.fmin(problem.budgets.multiplier(local.gradient) * problem.power, bracket.upper)
    starts = network.scaled(x)

    def worthwhile() -> float:
        share = np.clip(WORTHWHILE * bracket.width / bracket.upper, *PRECISION)
        return max(share * bracket.upper, 0.9 * bracket.tolerance)

    for _ in range(ROUNDS):
        value = _dual(network, bracket, planes, mu, starts, worthwhile() / 2)
        if value < least:
            least, centre = value, mu
        bracket.prove(value)
        bracket.check()
        if (proposal := planes.propose(centre, least, worthwhile())) is None:
            bracket.climb(network.caps * planes.best_at(centre).T)
            return
        if proposal.value > bracket.best[0]:
            bracket.climb(network.caps * proposal.points.T)
        mu, starts = proposal.mu, planes.best_at(proposal.mu)


def _dual(
    network: Subcarriers, bracket: Bracket, planes: Planes, mu: Array, starts: Array, slack: float
) -> float:
    """An upper bound on D(μ), within `slack` of it. The points that it finds join the planes."""
    total, points, rates = float(mu.sum()), np.empty(starts.shape), np.empty(len(network))
    for n, start in enumerate(starts):
        carrier = network.carrier(n, mu)
        for progress in search(carrier, start, slack / len(network), SUBCARRIER_ROOM):
            bracket.boxes += progress.boxes
            bracket.check()
        total += progress.upper
        points[n], rates[n] = progress.p, progress.value + carrier.price @ progress.p
    planes.add(points, rates)
    return network.rounded_up(total)
