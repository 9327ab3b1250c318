"""A convex problem, as the search for its optimum and the scale of its losses see it."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from cvx_sca.arrays import Array
from cvx_sca.convex.conic import Cones

FEASIBLE = 1e-9
"""A solver's point counts as feasible up to this violation. What it may gain by that is allowed for."""


class Evaluation(NamedTuple):
    """ρ·kept and the rows g at some points, each with the magnitude to which its rounding is proportional."""

    cost: Array
    cost_terms: Array
    g: Array
    g_terms: Array


class ConvexProblem(ABC):
    """minimise f(z) = ρ·kept(z) + slope@z + τ‖z − origin‖² subject to g(z) ≤ 0, or = 0 in the `equations`."""

    slope: Array
    origin: Array
    rho: float
    tau: float

    reach = np.inf
    """An optimum is within so many magnitudes of a solver's point. If that is not known, the multipliers must
    cancel the slope wherever f is flat."""
    least = 1.0
    """The least number in the problem."""

    @property
    @abstractmethod
    def equations(self) -> Array:
        """Which rows of g are equations."""

    @abstractmethod
    def evaluate(self, points: Array) -> Evaluation:
        """The problem at each row of `points`. Outside an atom's domain a number is not finite."""

    @abstractmethod
    def kept(self, z: Array) -> tuple[float, Array]:
        """The kept cost and a subgradient; not finite outside its domain."""

    @abstractmethod
    def cones(self, with_cost: bool = True) -> Cones:
        """The cone program of the kept cost and the constraints, or of those alone, roughly scaled."""

    def balanced(self, z: Array) -> Cones | None:
        """The same cone program with its atoms balanced at z; None if that would change nothing."""
        return None

    @property
    def nudge(self) -> Array | float:
        """Up to this magnitude, an entry is a zero that `settle` has moved."""
        return 0.0

    def settle(self, z: Array) -> Array:
        """The point to try in place of a solver's z."""
        return z

    def violation_at(self, z: Array, measured: float) -> float:
        """The violation to report, given the one `measured` around z; infinite if z is infeasible."""
        return measured if measured <= FEASIBLE else np.inf

    def scale_at(self, z: Array, measured: float) -> float:
        """The scale of a loss, given the one `measured` around the optimum z."""
        return measured

    def slopes(self, z: Array, with_kept: bool = True) -> Array:
        """The gradients of the terms of f, as rows."""
        kept = [self.rho * self.kept(z)[1]] if with_kept and self.rho else []
        return np.array([*kept, self.slope, 2 * self.tau * (z - self.origin)])
