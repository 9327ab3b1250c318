"""A start for a network with minimum rates or extra constraints, from its fast solvers on the budgets alone.

An interior-point method crawls from uniform power to the nulls that a high SNR calls for. Best responses find
them at once. They can pay for minimum rates and linear constraints, rows(x) ≥ 0, by the method of
multipliers. With λ = max(0, y − c·rows), the augmented Lagrangian is

    Σ w·r − ‖λ‖² / 2c.

Its gradient is that of a sum-rate whose weights are raised by the λ of the rates, plus a linear term.
"""

from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from itertools import islice
from typing import Any, cast

import numpy as np

from cvx_sca.arrays import Array
from cvx_sca.networks.base import Network
from cvx_sca.networks.demands import NetworkInstance
from cvx_sca.nonlinear.model import positive
from cvx_sca.optimality.ascent import ascent
from cvx_sca.problems.base import Linearisation, Subproblems
from cvx_sca.problems.sources import Samples

ROUNDS, STEPS = 20, 30
"""The multipliers y are updated at most so often, each time after at most so many best responses."""
PENALTY, RATE_PENALTY, CLOSE = 64.0, 1.0, 1e-3
"""The first c, in units of the largest weight and the row's size. A larger one for a rate would switch other
users off. It doubles when a round does not halve the relative violation, until that is CLOSE."""


def multiplier_rounds(network: Network, samples: Samples, x: Array) -> Iterator[tuple[Array, float]]:
    """The point after each round, and how far it is from feasibility and complementary slackness."""
    model, plain, last = cast(NetworkInstance, network.normal_form.on(samples)), copy(network), np.inf
    space, users, (matrix, offset) = model.form.space, model.form.demanding, model.linear_rows()
    plain.feasible_set = network.budgets
    augmented, y, least = copy(plain), np.zeros(len(offset)), np.where(model.cones.zero, -np.inf, 0.0)
    sizes = positive(model.lift(space.inward(x)).sizes)
    penalty = PENALTY * network.weights.max() / sizes**2
    penalty[users] = RATE_PENALTY * network.weights.max() / sizes[users]

    def multipliers(x: Array, rates: Array) -> Array:
        """λ. It also sets the weights of `plain`."""
        rows = matrix @ space.inward(x) + offset
        rows[users] += rates[users]
        found, plain.weights = np.maximum(y - penalty * rows, least), network.weights.copy()
        plain.weights[users] += found[users]
        return found

    def linearise(x: Array, samples: Samples) -> Linearisation:
        before, local = plain.weights, plain.linearise(x, samples)
        linear = space.outward((found := multipliers(x, local.user_rates)) @ matrix)
        if not np.array_equal(plain.weights, before):
            local = plain.linearise(x, samples)
        value = float(network.weights @ local.user_rates - found**2 @ (0.5 / penalty))
        return replace(local, value=value, gradient=local.gradient + linear, price=local.price + linear)

    def subproblem(local: Linearisation, linear: Array, center: Array, *rest: Any) -> Subproblems:
        multipliers(center, local.user_rates)
        return plain.subproblem(local, linear, center, *rest)

    vars(augmented).update(linearise=linearise, subproblem=subproblem)
    for _ in range(ROUNDS):
        *_, point = islice(ascent(augmented, samples, x), 1 + STEPS)
        x, following = point.x, multipliers(point.x, point.local.user_rates)
        error, y = float(np.abs((following - y) / penalty / sizes).max()), following
        yield x, error
        penalty, last = penalty * (2 if error > max(last / 2, CLOSE) else 1), error
