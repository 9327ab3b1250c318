"""The objective of a subproblem that carries its own compiled CVXPY model."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from cvx_sca.arrays import Array
from cvx_sca.convex.duality import EPSILON
from cvx_sca.convex.program import Program
from cvx_sca.convex.region import Region
from cvx_sca.convex.scale import Yardstick, yardstick


@dataclass(frozen=True, eq=False, repr=False)
class CompiledSurrogate(ABC):
    """Inside: minimise ρ·kept(z) + slope@z + τ‖z − origin‖² over one user's region, in real coordinates."""

    user: int
    region: Region
    slope: Array
    origin: Array
    rho: float
    tau: float

    @abstractmethod
    def kept(self, z: Array) -> tuple[float, Array]:
        """The kept cost and its gradient; not finite outside its domain."""

    @abstractmethod
    def model(self) -> tuple[Program, dict[cp.Parameter, Array]]:
        """The kept cost and the constraints in CVXPY, with the Parameters' values."""

    @abstractmethod
    def kept_values(self, points: Array) -> Array:
        """The kept cost at each row of `points`."""

    def cost(self, z: Array) -> float:
        """The objective to minimise; infinite outside its domain."""
        value = self.rho * self.kept(z)[0] + self.slope @ z + self.tau * np.sum((z - self.origin) ** 2)
        return float(value) if np.isfinite(value) else np.inf

    def measure(self, z: Array) -> Yardstick:
        """The scale of a loss, for an optimum at z."""

        def kept(points: Array) -> Array:
            return self.rho * self.kept_values(points) if self.rho else np.zeros(len(points))

        with np.errstate(all="ignore"):
            return yardstick(kept, self.slope, self.tau, self.origin, z, self.region)

    def excess(self, z: Array, other: Array) -> tuple[float, float]:
        """cost(z) − cost(other), and its rounding error. Entries that agree add nothing to the rest of it."""
        kept = self.rho * self.kept_values(np.array([z, other])) if self.rho else np.zeros(2)
        if not np.isfinite(kept[0]):
            return np.inf, 0.0
        slopes = np.array([self.slope, self.tau * (z - self.origin), self.tau * (other - self.origin)])
        terms = np.append(slopes * (z - other), kept * [1, -1])
        return float(terms.sum()), 2 * EPSILON * float(np.abs(terms).sum())

    def inside(self, z: Array) -> Array:
        """The point that is judged in place of z, so that a violation within the tolerance earns nothing."""
        return self.region.project(z) if self.region.violation(z) > 0 else z
