"""The optimum of a convex problem. Solvers propose a point and multipliers, and weak duality decides."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from cvx_sca.arrays import EPSILON, Array
from cvx_sca.convex.conic import Cones
from cvx_sca.convex.duality import NEGLIGIBLE, ROUNDINGS
from cvx_sca.convex.problem import ConvexProblem
from cvx_sca.convex.scale import BORROWED, RESOLVED, Scale, entry_magnitudes
from cvx_sca.subproblems.certificate import Certificate

ZERO = 1e-7
"""A solver's entry below this fraction of the largest, or of its data, is also tried as an exact zero."""
GUESSES = (1.0, 1e4, 1e-4)
"""Until a point is found, z is measured in these multiples of its data. A solver bridges four decades."""
ZOOMS = (1.0, 1e-3, 1.0)
"""The retries measure z from the best point, in these multiples of its entries' magnitudes."""
NEWTON_STEPS, NEWTON_ENTRIES, DIFFERENCE = 20, 200, 1e-6
"""Newton's method takes a dense Hessian from differences of gradients, at this relative step."""


@dataclass(frozen=True, eq=False)
class Optimum:
    """A feasible point, `scale.z`, with what is proved of it."""

    scale: Scale
    violation: float
    gap: float
    """No feasible point costs this much less. It is infinite if no multipliers passed the check."""
    rounding: float
    dual_rounding: float
    """The part of `rounding` that comes from the constraints."""
    gain: float
    """What the point may have gained by its slight violation."""

    def certificate(self, scale: float) -> Certificate:
        """The proof, relative to this scale."""
        return Certificate.of(self.violation, self.gap, scale, self.rounding)

    def settles(self, tolerance: float) -> bool:
        """Whether the gap is within this fraction of the scale, or no more than rounding. The cones' own
        rounding is no excuse once it shows beside the scale, since balancing them may remove it."""
        unbalanced = self.dual_rounding > RESOLVED**-0.5 * self.scale.value > 0
        return not unbalanced and self.gap <= max(tolerance * self.scale.value, ROUNDINGS * self.rounding)

    @np.errstate(all="ignore")
    def scale_towards(self, x: Array) -> float:
        """The scale, lowered to c(d) if the direction d from the optimum to x is cheaper than any entry."""
        scale, floor = self.scale, RESOLVED * self.rounding
        along = scale.along(x - scale.z)
        if max(along, floor) < BORROWED * scale.value and (step := x - self._nearest(x)).any():
            along = scale.along(step)
        return min(scale.value, max(along, floor))

    def _nearest(self, x: Array) -> Array:
        """Of many optima, the one that Newton's or Polyak's steps reach from x; or else z."""
        scale, problem = self.scale, self.scale.problem
        gradient = problem.slopes(scale.z).sum(axis=0) * bool((scale.multipliers * scale.active).any())
        for point in (newton(scale, x, gradient), x):
            for _ in range(2 * NEWTON_STEPS):
                (rise,), _ = scale.lagrangian(point[None] - scale.z, problem.evaluate(point[None]))
                if rise <= ROUNDINGS**2 * self.rounding:
                    return point
                slope = problem.slopes(point).sum(axis=0) * scale.magnitudes
                point = point - np.nan_to_num(rise / (slope @ slope) * slope) * scale.magnitudes
        return scale.z


class Search:
    """Ever better optima: `best` is the best so far, and `improve` looks further.

    A point whose relative gap is within `tolerance` ranks first.
    """

    def __init__(self, problem: ConvexProblem, tolerance: float) -> None:
        self.problem, self.tolerance = problem, tolerance
        self.best: Optimum | None = None
        self.statuses: list[str] = []
        """What the solver said of each attempt. "empty" is kept only with a checked certificate."""
        self.retrying = False
        self._cones, self._rank = problem.cones(), (True, np.inf, np.inf)
        self._anchor: Array | None = None
        """The best value of all the variables of `_cones`."""
        self._attempts = self._ever_harder()

    @np.errstate(all="ignore")
    def improve(self, enough: Callable[[Optimum], bool]) -> Optimum | None:
        """Go on until the best optimum is `enough`, or nothing is left to try."""
        while not (self.best and enough(self.best)) and (status := next(self._attempts, None)):
            self.statuses.append(status)
        return self.best

    def _ever_harder(self) -> Iterator[str]:
        """Solve at a guessed magnitude, then prove by the tangent, then solve again around the best point."""
        yield from self._solve(self._cones)
        for units in np.outer(GUESSES, self._cones.guess()) if self.best is None else ():
            self._balance(units)
            yield from self._solve(self._cones.zoomed(units))
            if self.best:
                break
        yield from self._tangent()
        self.retrying = True
        for zoom in ZOOMS:
            if self._anchor is None:
                return
            z = self._anchor[self._cones.layout.where]
            units = zoom * self._magnitudes(z)
            if zoom == 1:
                self._balance(z)
            even = np.maximum(units, BORROWED * units.max())
            yield from self._solve(self._cones.zoomed(even, self._anchor if zoom < 1 else None))
            yield from self._solve(self._cones.zoomed(units, self._anchor), careful=zoom < 1)
        yield from self._tangent()
        yield from self._tangent(move=True)

    def _balance(self, z: Array) -> None:
        if (balanced := self.problem.balanced(z)) is not None:
            self._cones, self._anchor = balanced, None

    def _solve(self, cones: Cones, careful: bool = False) -> Iterator[str]:
        """Offer SCS's polishes of Clarabel's answer, and then that answer; if `careful`, twice over."""
        problem = self.problem
        linear = problem.slope - 2 * problem.tau * problem.origin
        for _, status, found, y in islice(cones.attempts(problem.rho, linear, problem.tau), 3 + 3 * careful):
            if status == "unbounded" or (status == "empty" and y is not None and cones.proves_empty(y)):
                yield status
                return
            if found is not None and y is not None:
                self._anchor = found if self._anchor is None or self.best is None else self._anchor
                for v in self._candidates(found):
                    v[cones.layout.where] = problem.settle(v[cones.layout.where])
                    if self._offer(cones, v, y, problem.rho):
                        self._anchor = v
                        if not self._rank[0]:
                            break
            yield "solved" if status == "solved" else "inexact"

    def _candidates(self, v: Array) -> list[Array]:
        """A solver's v with its noise set to zero, which is exact at the corner of |x|; and as it is."""
        where, data = self._cones.layout.where, self._cones.data_magnitudes(v).min()
        noise = np.abs(v) < ZERO * max(np.abs(v[where]).max(), data if data < np.inf else 1.0)
        return [v * ~noise, v.copy()] if v[noise].any() else [v.copy()]

    def _tangent(self, move: bool = False) -> Iterator[str]:
        """Prove the best point, after Newton steps, by the kept cost's tangent, a bound free of constants.

        If `move`, try the tangent's own optimum: cones do not resolve a cost that is almost linear.
        """
        problem = self.problem
        if self.best is None or not problem.rho or not (problem.tau or problem.reach < np.inf):
            return
        z = newton(self.best.scale, self.best.scale.z)
        linear = problem.slopes(z).sum(axis=0) - 2 * problem.tau * z
        if not np.isfinite(linear).all():
            return
        cones = problem.cones(with_cost=False).zoomed(self.best.scale.magnitudes.max())
        for attempt in islice(cones.attempts(0.0, linear, problem.tau), 3):
            if attempt.v is not None and attempt.y is not None:
                attempt.v[cones.layout.where] = problem.settle(attempt.z) if move else z
                self._offer(cones, attempt.v, attempt.y, 0.0)
            yield "inexact"

    def _magnitudes(self, z: Array) -> Array:
        data, problem = self._cones.data_magnitudes(self._anchor), self.problem
        z = z * (np.abs(z) > problem.nudge)
        if not z.any():  # Then a slack constraint counts too, unless it is far.
            slack = self._cones.data_magnitudes()
            data = np.where(np.isfinite(slack) & ~np.isfinite(data), slack.clip(max=problem.least), slack)
        if problem.tau:  # Without other data, the minimiser of the linear and proximal terms will do.
            free = np.abs(problem.origin - problem.slope / (2 * problem.tau))
            data = np.where(np.isfinite(data) | (free <= problem.nudge), data, free)
        return entry_magnitudes(z, data, problem.least)

    def _offer(self, cones: Cones, v: Array, y: Array, weight: float) -> bool:
        """Whether v became the best point, with the multipliers y. With no `weight` the tangent is used."""
        problem, z, rows = self.problem, v[cones.layout.where].copy(), len(self.problem.equations)
        scale, slopes = Scale(problem, z, self._magnitudes(z)), problem.slopes(z, with_kept=not weight)
        violation, true = problem.violation_at(z, scale.violation(scale.here)), float(scale.here.cost)
        if not np.isfinite(violation + true + slopes.sum()):
            return False
        proposed = (cones.layout.relaxation @ y)[:rows]
        enough = self.tolerance * scale.weigh(proposed).value if problem.reach < np.inf else 0.0
        lagrangian = cones.lagrangian(v, weight, slopes, problem.tau, problem.reach)
        y, (gap, dual_rounding) = lagrangian.best_multipliers(y, enough)
        if not enough or gap + dual_rounding > enough:
            scale.weigh((cones.layout.relaxation @ y)[:rows])
        # The auxiliary variables need not be feasible, so the cones' cost is compared with the true one.
        cost, terms = (weight * part for part in cones.cost(v)) if weight else (true, -scale.here.cost_terms)
        rounding = dual_rounding + 2 * EPSILON * float(terms + scale.here.cost_terms) + scale.last_digit
        # Multipliers of 0 may prove the least gap and yet be far off, so the solver's own count as well.
        gains = np.maximum(scale.multipliers * scale.here.g, proposed * scale.here.g).clip(min=0.0).sum()
        found = Optimum(
            scale,
            violation,
            gap + abs(cost - true),
            rounding,
            dual_rounding,
            2 * (gains + max(cost - true, 0.0)),
        )
        proof = found.certificate(scale.value)
        rank = not proof.relative_gap <= self.tolerance, proof.gap, true + found.gain
        if better := self.best is None or rank < self._rank:
            self.best, self._rank = found, rank
        return better


def newton(scale: Scale, z: Array, target: Array | float = 0.0) -> Array:
    """z after Newton steps towards ∇f = target in the free entries, as long as they bring it nearer."""
    (free,), problem, units = np.nonzero(scale.free), scale.problem, scale.magnitudes

    def residual(z: Array) -> Array:
        return ((problem.slopes(z).sum(axis=0) - target) * units)[free]

    def violation(z: Array) -> float:
        return scale.violation(problem.evaluate(z[None]))

    for _ in range(NEWTON_STEPS if 0 < len(free) <= NEWTON_ENTRIES else 0):
        r, steps = residual(z), DIFFERENCE * units * (free[:, None] == np.arange(len(z)))
        if not np.isfinite(hessian := np.array([residual(z + step) - r for step in steps])).all():
            break
        moved = z - np.linalg.lstsq(hessian.T, r, rcond=NEGLIGIBLE)[0] @ steps
        if not np.linalg.norm(residual(moved)) < np.linalg.norm(r) or violation(moved) > violation(z):
            break
        z = moved
    return z
