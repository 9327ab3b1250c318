"""The oracle of a subproblem in CVXPY: solve, check the multipliers, and zoom in until they are a proof."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from cvx_sca.arrays import EPSILON, Array
from cvx_sca.convex.conic import Attempt, Cones
from cvx_sca.convex.scale import Yardstick
from cvx_sca.convex.surrogate import CompiledSurrogate
from cvx_sca.solving import Oracle
from cvx_sca.subproblems.certificate import Certificate
from cvx_sca.subproblems.sets import FEASIBILITY_TOLERANCE
from cvx_sca.subproblems.solution import MARGIN

SHORT_STEP = 1e-4
"""A step below this share of the answer is polished again, since its error must be shorter still."""
SAME = 1e-6
"""Answers within this share of a unit of each other have the same scale."""
NEWTON_STEPS = 20
ZOOMS = (1.0, 1.0, 1e-2, 1.0, 1e-4)
"""The retries measure the variables from the best answer, in these multiples of its units."""


def search(sub: CompiledSurrogate, oracle: Oracle) -> tuple[Array, Certificate]:
    """The best of the attempts, which end once one is proved; the cheap first ones must leave a margin."""
    state = Search(sub, oracle.tolerance)
    for count, status in enumerate(state.attempts()):
        short = np.linalg.norm(state.z - sub.origin) < SHORT_STEP * np.linalg.norm(state.z)
        margin = MARGIN if count < 2 else 1.0
        if state.finished(margin * oracle.tolerance) and (count or (status == "solved" and not short)):
            break
    return state.z, state.proof


class Search:
    """The best answer so far, with its proof."""

    def __init__(self, sub: CompiledSurrogate, tolerance: float) -> None:
        self.sub, self.tolerance, self.target, region = sub, tolerance, MARGIN * tolerance, sub.region
        self.z, self.proof = sub.origin, Certificate.of(region.violation(sub.origin), np.inf, 0.0, 0.0)
        self.cones = region.cones
        if sub.rho:
            program, values = sub.model()
            self.cones = program.load(values, region.unit)
        self._measured: tuple[Array, Yardstick] | None = None
        self._anchor: Array | None = None
        self._retrying = False
        self._units = np.full(len(self.z), region.unit)

    def finished(self, tolerance: float) -> bool:
        """Whether the answer is proved, or no better one could be."""
        proof = self.proof
        exhausted = self._retrying and proof.scale > 0 and proof.gap <= 2 * proof.rounding
        return bool(proof.within(tolerance) or exhausted)

    def attempts(self) -> Iterator[str]:
        """Try ever harder, and give each solver's status once its answer has been considered."""
        sub, linear = self.sub, self.sub.slope - 2 * self.sub.tau * self.sub.origin
        first = self.cones.attempts(sub.rho, linear, sub.tau)
        tried = []
        for attempt in islice(first, 3):
            tried.append(attempt)
            yield self._consider(attempt, strict=True)
        yield from self._tangent(self._newton())
        yield from map(self._consider, tried)
        self._retrying = True
        for zoom in ZOOMS:
            closer = self.cones.zoomed(zoom * self._units, self._anchor)
            yield from map(self._consider, islice(closer.attempts(sub.rho, linear, sub.tau), 3))
        yield from map(self._consider, first)
        yield from self._tangent(self.z)
        yield from self._tangent(self._newton())
        yield from self._tangent(self.z, move=True)

    def _consider(self, attempt: Attempt, strict: bool = False) -> str:
        """Keep the attempt if its multipliers prove a smaller gap.

        If `strict`, rounding does not raise the scale: the tangent, which has less of it, is yet to be tried.
        """
        sub = self.sub
        if attempt.v is None or attempt.y is None:
            return attempt.status
        z = sub.region.settle(attempt.z)
        kept = sub.rho * sub.kept_values(z[None])[0] if sub.rho else 0.0
        if np.isfinite(kept):
            # The auxiliary variables need not be feasible: the model's cost is compared with the true one.
            v = attempt.v.copy()
            v[self.cones.layout.where] = z
            cost, terms = (sub.rho * part for part in self.cones.cost(v))
            slopes = np.array([sub.slope, 2 * sub.tau * (z - sub.origin)])
            error = (abs(kept - cost), 2 * EPSILON * (terms + abs(kept)))
            if self._offer(self.cones, v, attempt.y, sub.rho, slopes, error, strict) or self._anchor is None:
                self._anchor = v
        return attempt.status

    def _newton(self) -> Array:
        """The answer after Newton steps in its free entries: cones resolve a smooth cost only so far."""
        sub, z, (free,) = self.sub, self.z, np.nonzero(self.sub.region.free(self.z))

        def gradient(z: Array) -> Array:
            return (sub.rho * sub.kept(z)[1] + sub.slope + 2 * sub.tau * (z - sub.origin))[free]

        for _ in range(NEWTON_STEPS if sub.rho and len(free) else 0):
            g, units = gradient(z), self._units[free]
            hessian = np.array([gradient(z + step) - g for step in np.diag(1e-6 * self._units)[free]]) * units
            if not np.isfinite(hessian).all():
                break
            moved = z.copy()
            moved[free] -= 1e-6 * units * np.linalg.lstsq(hessian.T, g * units)[0]
            closer = np.linalg.norm(gradient(moved) * units) < np.linalg.norm(g * units)
            if not closer or sub.region.violation(moved) > sub.region.violation(z):
                break
            z = moved
        return z

    def _tangent(self, z: Array, move: bool = False) -> Iterator[str]:
        """Prove z by the kept cost's tangent, which is a lower bound and has no constant to round.

        If `move`, try the tangent's own optimum: a cone cannot resolve a kept term that is almost linear.
        """
        sub, cones = self.sub, self.sub.region.cones
        linear = sub.slope - 2 * sub.tau * sub.origin + sub.rho * sub.kept(z)[1]
        if not sub.rho or not np.isfinite(linear).all():
            return
        closer = cones.zoomed(min(np.abs(z).max(), sub.region.unit) or sub.region.unit)
        for attempt in islice(closer.attempts(0.0, linear, sub.tau), 3):
            if attempt.v is not None and attempt.y is not None:
                z = sub.region.settle(attempt.z) if move else z
                slopes = np.array([sub.rho * sub.kept(z)[1], sub.slope, 2 * sub.tau * (z - sub.origin)])
                attempt.v[cones.layout.where] = z
                if np.isfinite(slopes).all():
                    self._offer(cones, attempt.v, attempt.y, 0.0, slopes, (0.0, 0.0))
            yield attempt.status

    def _measure(self, z: Array) -> Yardstick:
        """The yardstick at z. Polishing hardly moves an answer, so the last one often serves."""
        if self._measured is not None:
            at, known = self._measured
            if known.scale > 0 and (np.abs(z - at) <= SAME * known.units).all():
                return known
        self._measured = z, self.sub.measure(z)
        return self._measured[1]

    def _offer(
        self,
        cones: Cones,
        v: Array,
        y: Array,
        weight: float,
        slopes: Array,
        error: tuple[float, float],
        strict: bool = False,
    ) -> bool:
        """Whether the point v, with multipliers y and a further (bound, rounding), became the best."""
        sub, z = self.sub, v[cones.layout.where].copy()
        violation, lagrangian = sub.region.violation(z), cones.lagrangian(v, weight, slopes, sub.tau)
        if not violation <= FEASIBILITY_TOLERANCE:
            return False
        measured = self._measure(z)
        gap = lagrangian.best_gap(y, self.target * measured.scale)
        scale = measured.above(0.0 if strict else gap[1])
        bound, rounding = gap[0] + error[0], gap[1] + error[1]
        if not (weight or slopes.any()):  # every feasible point is optimal
            bound = rounding = 0.0
        trial = Certificate.of(violation, bound, scale, rounding)
        new, old = ((not proof.within(self.tolerance), proof.gap) for proof in (trial, self.proof))
        if better := bool(new <= old or trial.within(self.target)):
            self.z, self.proof, self._units = z, trial, measured.units
        return better
