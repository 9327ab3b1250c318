"""Minimum rates on a network: the rows of the joint subproblem, from the network's own rates and prices."""

from copy import copy
from typing import Protocol, cast

import numpy as np

from cvx_sca.arrays import Array
from cvx_sca.convex.product import ProductSet
from cvx_sca.errors import InputError
from cvx_sca.modelled.joint import Joint
from cvx_sca.modelled.rows import HESSIAN_SAMPLES, Label, Local, Rows
from cvx_sca.problems.base import FeasibleSet, Linearisation
from cvx_sca.problems.sources import Samples


class Rated(Protocol):
    """What minimum rates need of a network."""

    weights: Array
    minimum_rates: Array | None
    feasible_set: FeasibleSet

    def linearise(self, x: Array, samples: Samples) -> Linearisation: ...


class Demands(Rows):
    """minimise −Σ_k w_k r_k subject to demand_k − r_k ≤ 0, for the ergodic rates r.

    Any weighted sum of these rows is a weighted sum-rate, so the network supplies its gradient.
    """

    def __init__(self, network: Rated) -> None:
        assert network.minimum_rates is not None
        self._network, self._space = network, cast(ProductSet, network.feasible_set)
        users, demands = len(network.weights), network.minimum_rates
        self._shares = np.vstack([network.weights, np.diag(1.0 * (demands > 0))])
        self._offsets = np.append(0.0, np.where(demands > 0, demands, -1.0))  # no demand is the row −1 ≤ 0
        self.labels = [Label("minimum_rates", "each user's rate >= its minimum", (users,))]
        self.sizes, self.convex = [1, users], np.zeros(users, bool)
        self.random, self.rough = np.ones(users + 1, bool), np.zeros(users + 1, bool)

    def _weighted(self, x: Array, weights: Array, samples: Samples) -> tuple[Array, Array]:
        """The users' rates, and the gradient of minus their weighted sum; NaN where they have no value."""
        network, space = copy(self._network), self._space
        network.weights = weights
        try:
            with np.errstate(all="ignore"):
                local = network.linearise(space.join([x[where] for where in space.slices]), samples)
        except (InputError, np.linalg.LinAlgError):
            return np.full(len(weights), np.nan), np.full(len(x), np.nan)
        return local.user_rates, -np.concatenate(space.split(local.gradient))

    def values(self, x: Array, samples: Samples) -> Array:
        return self._offsets - self._shares @ self._weighted(x, self._shares[0], samples)[0]

    def sides(self, x: Array, samples: Samples) -> Array:
        return np.abs(self._offsets[1:])

    def at(self, x: Array, samples: Samples) -> Local:
        rates, gradients = zip(*(self._weighted(x, row, samples) for row in self._shares), strict=True)
        values, slopes, none = self._offsets - self._shares @ rates[0], np.array(gradients), np.zeros((1, 0))
        kept = np.zeros((2, len(values)))
        return Local(x, values, slopes, slopes[None], 0 * slopes, kept, none, none, np.zeros((1, 0, len(x))))

    def slopes(self, here: Local, steps: Array, weights: Array, samples: Samples, smooth: bool) -> Array:
        some = np.ascontiguousarray(samples[:: -(-len(samples) // HESSIAN_SAMPLES)])
        total = weights[0].clip(min=0.0) @ self._shares
        return np.array([self._weighted(here.x + step, total, some)[1] for step in steps])


def joint_model(network: Rated) -> Joint:
    """All users' subproblem, for a network with minimum rates."""
    space = cast(ProductSet, network.feasible_set)
    return Joint(Demands(network), space, np.concatenate(space.split(space.uniform())))
