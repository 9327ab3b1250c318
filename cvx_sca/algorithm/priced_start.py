"""A start for a network with minimum rates or extra constraints, from its fast solvers on the budgets alone.

An interior-point method crawls from uniform power to the nulls that a high SNR calls for. Best responses find
them at once. They can pay for the minimum rates d too, by the method of multipliers: the augmented Lagrangian

    Σ w·r − ‖max(0, y + c·(d − r))‖² / 2c

has the gradient of a sum-rate with the weights w + max(0, y + c·(d − r)).
"""

from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from cvx_sca.arrays import Array
from cvx_sca.networks.base import Network
from cvx_sca.optimality.ascent import ascent
from cvx_sca.problems.base import Linearisation, Subproblems
from cvx_sca.problems.sources import Samples

ROUNDS, STEPS = 20, 30
"""The multipliers y are updated at most so often, each time after at most so many best responses."""
PENALTY, CLOSE = 4.0, 1e-3
"""The first c, times the demand, over the largest weight: enough that no user is switched off. It doubles
when a round does not halve the relative shortfall, until that is CLOSE."""


def priced_points(network: Network, samples: Samples, x: Array) -> Iterator[tuple[Array, bool]]:
    """The point after each round, and whether it is close to meeting the rates that have a price."""
    plain, y, last = copy(network), np.zeros(len(network.weights)), np.inf
    plain.feasible_set = network.budgets
    augmented = copy(plain)
    demands = 0 * y if network.minimum_rates is None else network.minimum_rates
    scale = np.where(demands > 0, demands, 1.0)
    penalty = PENALTY * network.weights.max() / scale

    def prices(rates: Array) -> Array:
        return (y + penalty * (demands - rates)).clip(min=0.0)

    def weighted(rates: Array) -> Network:
        plain.weights = network.weights + prices(rates)
        return plain

    def linearise(x: Array, samples: Samples) -> Linearisation:
        before, local = plain.weights, plain.linearise(x, samples)
        if not np.array_equal(weighted(rates := local.user_rates).weights, before):
            local = plain.linearise(x, samples)
        return replace(local, value=float(network.weights @ rates - prices(rates) ** 2 @ (0.5 / penalty)))

    def subproblem(local: Linearisation, *rest: Any) -> Subproblems:
        return weighted(local.user_rates).subproblem(local, *rest)

    vars(augmented).update(linearise=linearise, subproblem=subproblem)
    for _ in range(ROUNDS):
        *_, point = islice(ascent(augmented, samples, x), 1 + STEPS)
        x, following = point.x, prices(point.local.user_rates)
        error, y = float(np.abs((following - y) / penalty / scale).max()), following
        yield x, error < CLOSE
        penalty, last = penalty * (2 if error > max(last / 2, CLOSE) else 1), error
