"""The objective of a subproblem that carries its own compiled CVXPY model."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property

import cvxpy as cp
import numpy as np

from cvx_sca.arrays import EPSILON, Array
from cvx_sca.convex.conic import REACH, Cones
from cvx_sca.convex.problem import ConvexProblem, Evaluation
from cvx_sca.convex.program import Program
from cvx_sca.convex.region import NUDGES, Region
from cvx_sca.convex.scale import BORROWED, RESOLVED, Scale
from cvx_sca.convex.search import Optimum, Search
from cvx_sca.subproblems.certificate import Certificate
from cvx_sca.subproblems.sets import FEASIBILITY_TOLERANCE
from cvx_sca.subproblems.solution import MARGIN, ORACLE_TOLERANCE

SHORT_STEP = 1e-4
"""A step below this fraction of the answer is polished again, since its error must be shorter still."""


@dataclass(frozen=True, eq=False, repr=False)
class CompiledSurrogate(ConvexProblem):
    """Inside: minimise ρ·kept(z) + slope@z + τ‖z − origin‖² over one user's region, in real coordinates."""

    user: int
    region: Region
    slope: Array
    origin: Array
    rho: float
    tau: float

    reach = REACH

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

    @property
    def equations(self) -> Array:
        return self.region.residuals.as_compiled.equations

    def evaluate(self, points: Array) -> Evaluation:
        cost = self.rho * self.kept_values(points) if self.rho else np.zeros(len(points))
        rows = self.region.residuals.as_compiled.evaluate(self.region.coordinates.leaves(points), len(points))
        return Evaluation(cost, np.abs(cost), *rows)

    def cones(self, with_cost: bool = True) -> Cones:
        if not (with_cost and self.rho):
            return self.region.cones
        program, values = self.model()
        return program.load(values, self.region.unit)

    @property
    def nudge(self) -> Array:
        return NUDGES[0] / EPSILON**0.5 * self.region.magnitudes

    def settle(self, z: Array) -> Array:
        return self.region.settle(z)

    def violation_at(self, z: Array, measured: float) -> float:
        return found if (found := self.region.violation(z)) <= FEASIBILITY_TOLERANCE else np.inf

    def search(self, tolerance: float) -> tuple[Array, Certificate]:
        """The oracle's answer, and its proof."""
        best = self._optimum if tolerance == ORACLE_TOLERANCE else self._searched(tolerance)
        if best is None:
            return self.origin, Certificate.of(self.region.violation(self.origin), np.inf, 0.0, 0.0)
        return best.scale.z, best.certificate(_resolved(best))

    def compared_with(self, z: Array) -> tuple[Array, Certificate]:
        """The oracle's answer, proved relative to the scale in the direction of z."""
        (point, proof), best = self.search(ORACLE_TOLERANCE), self._optimum
        if best is None or (scale := self.scale_at(point, best.scale_towards(z))) >= best.scale.value:
            return point, proof
        if proof.gap > MARGIN * ORACLE_TOLERANCE * scale:
            point, proof = self.search(ORACLE_TOLERANCE * scale / proof.scale)
        return point, Certificate.of(proof.violation, proof.gap - proof.rounding, scale, proof.rounding)

    @cached_property
    def _optimum(self) -> Optimum | None:
        return self._searched(ORACLE_TOLERANCE)

    def _searched(self, tolerance: float) -> Optimum | None:
        """The best of the attempts, which end once one is proved; the first two must leave a margin."""
        search = Search(self, MARGIN * tolerance)

        def enough(best: Optimum) -> bool:
            z, count = best.scale.z, len(search.statuses)
            proof = best.certificate(_resolved(best) if search.retrying else best.scale.value)
            if count == 1:
                long = np.linalg.norm(z - self.origin) >= SHORT_STEP * np.linalg.norm(z)
                return bool(long and search.statuses == ["solved"] and proof.within(MARGIN * tolerance))
            exhausted = search.retrying and proof.scale > 0 and best.gap <= best.rounding
            return bool(exhausted or proof.within(tolerance * (MARGIN if count == 2 else 1.0)))

        return search.improve(enough)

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


@np.errstate(all="ignore")
def _resolved(best: Optimum) -> float:
    """The scale. Where a tiny entry's whole cost is lost in the rounding of the constraints, it is raised
    towards the scale at which such entries borrow their magnitude from the largest free one."""
    scale = best.scale
    if best.certificate(scale.value).within(ORACLE_TOLERANCE / 2):
        return scale.value
    borrowed = np.maximum(scale.magnitudes, BORROWED * np.abs(scale.z[scale.free]).max(initial=0.0))
    coarse = Scale(scale.problem, scale.z, borrowed).weigh(scale.multipliers).value
    return max(scale.value, min(coarse, RESOLVED * best.dual_rounding))
