"""Refinement of all users together, on the normal form: descend to a KKT point, and leave it if it is a
saddle."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, cast

import numpy as np

from cvx_sca.algorithm.augmented_lagrangian import CLOSE, multiplier_rounds
from cvx_sca.algorithm.safeguards import runs_away, too_far
from cvx_sca.arrays import Array
from cvx_sca.networks.base import Network
from cvx_sca.nonlinear.interior_point import COLD, WARM, Iterate, iterates, minimise
from cvx_sca.nonlinear.model import row_maxima
from cvx_sca.optimality.kkt import CAUTIOUS, Found, beyond, descent, gain, inside, nearest, violations
from cvx_sca.problems.base import Problem
from cvx_sca.problems.sources import Samples
from cvx_sca.subproblems.sets import FEASIBILITY_TOLERANCE

if TYPE_CHECKING:
    from cvx_sca.convex.product import ProductSet

ROUND, ROUNDS = 300, 20
"""After so many steps the interior-point method starts again, in the units that suit the point reached."""
RESTARTS, SPREAD = 4, (0.05, 1.0)
"""An infeasible end may be a local minimum of the violation. The descent starts again so often, at random:
first this far from that end, and then this far from the default start, relative to the variables' extents."""
INWARDS = (0.0, 1e-12, 1e-3, 0.1, 0.5, 0.9, 1.0)
"""A start without a finite value or slope moves towards the default start by the first of these that
helps."""
RELAXATION_STEPS, FLAT = 40, 1e-2
"""A relaxation that takes more steps is unbounded. One where most violated rows have lost all but this
fraction of their slope, as ‖x‖² ≥ 1 has at 0, shows no way to go."""
FAR_OUTSIDE = 0.05
"""A start with a larger relative violation is no answer to be polished."""
SETTLED = 1e-7
"""Below this violation the method of multipliers needs no descent. A little less power then meets the caps
and, unlike a step towards the centre of the set, keeps its nulls."""

Hear = Callable[[Array, float], None]
"""Hears of each iterate, and of the length of the step that led to it."""


class JointRefinement:
    """The descent on one set of samples. `count` is the number of iterations so far."""

    def __init__(
        self, problem: Problem, samples: Samples, tolerance: float, iterations: int, hear: Hear
    ) -> None:
        self.problem, self.samples, self.tolerance = problem, samples, tolerance
        self.model, self.space = problem.normal_form.on(samples), cast("ProductSet", problem.feasible_set)
        self.iterations, self.count, self._hear = iterations, 0, hear

    def _x(self, found: Found | Iterate) -> Array:
        return found.here.v[: self.model.size]

    def _step(self, x: Array, length: float = 1.0) -> bool:
        """Count and report an iterate. Returns whether the descent must end."""
        if self.count < self.iterations:
            self.count += 1
            self._hear(self.space.outward(x), length)
        return self.count == self.iterations or too_far(self.problem, x)

    def _descend(self, x: Array, mu: float) -> Found:
        steps = min(ROUND, self.iterations - self.count)
        return descent(self.model, inside(self.model, x, INWARDS), mu, self.tolerance, steps, self._step)

    def _violation(self, x: Array) -> float:
        return float(violations(self.model, self.model.lift(x)).max(initial=0.0))

    def run(self, point: Array) -> tuple[Array, str]:
        """The refined point, and the status."""
        x, first = self._start(point)
        cold, outside = np.array_equal(x, self.model.form.usual), self._violation(x) > FAR_OUTSIDE
        first = first or self._descend(
            self._relaxed(x) if cold else x, COLD if cold else np.sqrt(COLD * WARM) if outside else WARM
        )
        found, status = self._rounds(first)
        if status != "diverged" and not self.problem.concave and self.count < self.iterations:
            start, end = self.model.lift(x), self.model.lift(self._x(found))
            if start.finite and status != "infeasible" and gain(self.model, end, Found(start, found.y)):
                found, status = self._rounds(self._descend(x, CAUTIOUS))  # The barrier led to a worse valley.
                end, kept = self.model.lift(self._x(found)), Found(start, found.y)
                if status == "refinement-stalled" and gain(self.model, end, kept):
                    found = kept
            elif outside and (other := self._relaxed(x)) is not x:
                # Whichever start the first descent did not take: an infeasible x tells little.
                second = self._descend(x if cold else other, COLD)
                if second.certificate and (status != "stationary" or gain(self.model, end, second)):
                    found, status = self._rounds(second)
        point = self.space.outward(self._x(found))
        if status != "diverged":
            point = self.space.settle(point)
        if self.count:
            self._step(self.space.inward(point))
        return point, status

    def approach(self, point: Array) -> Array:
        """A point close to a KKT point, for a problem that has a test and a last ascent of its own."""
        (x, found), value = self._start(point), partial(self.problem.value, samples=self.samples)
        if found:
            less = self.space.outward((1 - 4 * SETTLED) * x)
            return max(map(self.space.settle, (less, self.space.outward(x))), key=value)
        mu = COLD if self._violation(x) > FAR_OUTSIDE else WARM
        for iterate in iterates(self.model, self.model.lift(x).v, mu):
            if self._step(x := self._x(iterate), iterate.length) or self.count >= ROUND:
                break
        end = self.space.settle(self.space.outward(x))
        return max((end, point), key=value)

    def _start(self, point: Array) -> tuple[Array, Found | None]:
        """The point's coordinates. For a network's default start, those of a better one, and the KKT point
        next to it if there seems to be one."""
        x, network = self.space.inward(point), self.problem
        if not isinstance(network, Network) or not np.array_equal(x, self.model.form.usual):
            return x, None
        for reached, error in multiplier_rounds(network, self.samples, point):
            if self._step(x := self.space.inward(reached)):
                break
            if error < CLOSE and self._violation(x) > 10 * CLOSE:  # A nonlinear constraint binds.
                break
            if network.joined:
                if error < CLOSE and (found := nearest(self.model, self.model.lift(x), self.tolerance)):
                    return x, found
            elif error < SETTLED and self._violation(x) < FEASIBILITY_TOLERANCE:
                return x, Found(self.model.lift(x), np.zeros(self.model.cones.size))
        return x, None

    def _relaxed(self, x: Array) -> Array:
        """The solution of the convex relaxation; or x, if there is none or a constraint is flat there."""
        if (form := self.model.form.relaxation) is None:
            return x
        relaxed = form.on(self.samples)
        solution = minimise(relaxed, relaxed.lift(x).v, COLD, WARM, RELAXATION_STEPS)
        if (
            solution is None
            or solution.solved > WARM
            or not (there := self.model.lift(self._x(solution))).finite
        ):
            return x
        here = self.model.lift(x)
        before, after = (row_maxima(at.slopes[1], self.model.extents(here.v)) for at in (here, there))
        broken = self.model.cones.violations(there.rows) > 0
        return x if (after < FLAT * before)[broken].sum() > broken.sum() / 2 else self._x(solution)

    def _rounds(self, found: Found) -> tuple[Found, str]:
        """Go on from the end of a descent until a status is certain."""
        model, rng, failed, last = self.model, np.random.default_rng(0), list[tuple[float, Found]](), np.inf
        before = found
        for _ in range(ROUNDS):
            x = self._x(found)
            if found.certificate:
                better = None if self.problem.concave else beyond(model, found.certificate, self.tolerance)[1]
                if better is None or self.count == self.iterations:
                    return found, "stationary"
                self._step(self._x(found := better))
            elif (missed := self._violation(x)) > FEASIBILITY_TOLERANCE and (
                self.problem.restricted or not failed
            ):
                failed.append((missed, found))
                if len(failed) > RESTARTS or self.count == self.iterations:
                    break
                spread = (
                    SPREAD[len(failed) > 1]
                    * model.extents(found.here.v)[: len(x)]
                    * rng.standard_normal(len(x))
                )
                x = self.space.outward((x if len(failed) == 1 else model.form.usual) + spread)
                found = self._descend(self.space.inward(self.space.project(x)), COLD)
            elif too_far(self.problem, x) or runs_away(self.problem, x, 0):
                if found.here.cost < last:
                    return found, "diverged"
                found = before
                break
            elif self.count == self.iterations or not found.here.cost < last - self.tolerance**2 * abs(
                found.here.cost
            ):
                found = before if found.here.cost > last else found
                break
            else:
                last, before, found = found.here.cost, found, self._descend(x, WARM)
        if self._violation(self._x(found)) > FEASIBILITY_TOLERANCE and self.problem.restricted:
            return min(failed, key=lambda pair: pair[0])[1] if failed else found, "infeasible"
        return found, "refinement-limit" if self.count == self.iterations else "refinement-stalled"
