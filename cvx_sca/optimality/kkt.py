"""The test for a problem with constraints, or with a maximum of costs: the KKT conditions, as a distance.

x must be feasible. Then all users solve one subproblem together, with the Lagrangian's curvature and with
every convex set and kink exact. x is its answer if and only if it meets the KKT conditions, so the step must
be shorter than the tolerance. A longer one is followed, and mended until it is feasible, to a better point.
"""

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from cvx_sca.arrays import EPSILON, Array
from cvx_sca.expressions.curvature import ACROSS, along, convexified, downward, drift, jumps, valleys
from cvx_sca.optimality.evidence import Finding
from cvx_sca.problems.base import Problem
from cvx_sca.problems.sources import Samples
from cvx_sca.subproblems.sets import FEASIBILITY_TOLERANCE

if TYPE_CHECKING:
    from cvx_sca.modelled.joint import Joint, Step
    from cvx_sca.modelled.rows import Local

SOLVER_NOISE = 1e-11
"""A step whose curvature costs less than this, in the solver's unit, is the solver's own error."""
ROUGH = 1e-8
"""An answer with a larger error than this proves nothing."""
FAINT = 1e-4
"""A solver may miss a slope that is below this share of the others."""
UNSEEN = 1e-8
"""Entries that change the cost by less than this share of what others do get a step of their own."""
MENDED = 1e-9
"""A better point breaks no constraint by more than this share."""
UNSOLVED = "the solver could not solve the test's subproblem"


class Conditions(NamedTuple):
    """What the test found. The verdict can also be "infeasible". Points are in the joint coordinates."""

    finding: Finding
    violations: Array
    """Each row's breach, as a share of its size."""
    multipliers: Array
    gain: float = np.nan
    """What the test's step gains to first order."""


def joint_of(problem: Problem) -> "Joint":
    """The joint model of a problem that has one."""
    return problem.joint  # type: ignore[attr-defined]


class KktTest:
    """The steps from one point, on one set of samples."""

    def __init__(self, joint: "Joint", samples: Samples, x: Array, tolerance: float) -> None:
        self.joint, self.samples, self.tolerance = joint, samples, tolerance
        self.grain = tolerance * np.minimum(joint.sizes(x), joint.widths)
        """The change in each entry that is too small to count."""
        self.here, self.lengths = joint.rows.at(x, samples), joint.lengths(x)
        values = self.here.values
        if np.isfinite(values).all() and not self.here.finite:  # a root's slope is infinite at zero
            inward = joint.start - x
            self.here = joint.rows.at(x + 1e-3 * inward / np.abs(inward / self.grain).max(), samples)
        self.violations = joint.violations(self.here._replace(values=values), samples)
        self.hard, self.flat = np.full(len(values) - 1, np.inf), np.zeros((len(x), len(x)))

    def _level(self, here: "Local") -> "Local":
        """As if each constraint that x breaks, within the tolerance, were just met."""
        return here._replace(values=here.values - np.append(0.0, self._excess(here.values)))

    def _excess(self, values: Array) -> Array:
        return np.where(self.joint.equations, values[1:], np.maximum(values[1:], 0.0))

    def _first(self) -> "Step | None":
        """A step without curvature, whose multipliers give the curvature for the others."""
        if not self.here.finite:
            return None
        level = self._level(self.here)
        if not (found := self.joint.steps(level, self.flat, self.lengths, self.hard, damping=1.0, rounds=3)):
            return None
        self.multipliers, self.normals = found[-1].multipliers, found[-1].answer.normals
        self.hessian = self.joint.hessian(self.here, found[-1].weights, self.samples, False)
        self.curvature = convexified(self.hessian, self.lengths, self.normals)
        return found[-1]._replace(answer=found[0].answer)

    def exact(self) -> Conditions:
        unknown = np.full(len(self.hard), np.nan)
        if not self.violations.max(initial=0.0) <= FEASIBILITY_TOLERANCE:
            return Conditions(Finding("infeasible"), self.violations, unknown)
        if (first := self._first()) is None:
            return Conditions(Finding("undecided", reason=UNSOLVED), self.violations, unknown)
        self._gain, doubt = 0.0, None
        for finding in self._findings(first):
            if finding.better is not None:
                return Conditions(finding, self.violations, self.multipliers, self._gain)
            doubt = doubt or finding
        return Conditions(doubt or Finding("stationary"), self.violations, self.multipliers, self._gain)

    def _findings(self, first: "Step") -> Iterator[Finding]:
        """Whatever speaks against x."""
        # Where the cost's gradient is only rounding, the conditions hold with multipliers of zero.
        if (np.abs(self.here.gradients[0]) > self._noise(0 * self.multipliers)).any():
            yield from self._along(self.here)
        if (sides := self._kink(first.weights)) is not None:
            for there in sides:
                yield from self._along(self.here._replace(rest=there.rest))
            yield Finding("undecided", reason="x lies at a kink that the subproblem does not keep")
        yield from self._drowned(first.answer.normals)
        slopes = partial(
            self.joint.rows.slopes, self.here, weights=first.weights, samples=self.samples, smooth=False
        )
        for down, across in valleys(self.hessian, self.lengths, self.normals, slopes):
            yield from self._valley(down, across)
        if (way := downward(self.hessian, self.lengths, self.normals)) is not None:
            for step in (0.1 * way, -0.1 * way, 0.003 * way):
                least = 1e-2 * abs(float(step @ self.hessian @ step)) + 1e-9 * first.answer.unit
                if found := self._better(step, least):
                    yield found._replace(reason="x is a saddle, where the first-order conditions alone hold")

    def _along(self, here: "Local") -> Iterator[Finding]:
        """What the steps show: a short and safe one, a long one, and more for small and for faint entries."""
        joint, lengths, x = self.joint, self.lengths, np.abs(here.x)
        scalings = [(lengths, 1.0, 2), (np.maximum(lengths, joint.usual), 1e-4, 3)]
        if ((1e-8 * lengths < x) & (x < 1e-2 * lengths)).any():
            scalings.append((np.maximum(x, 1e-6 * lengths), 1.0, 2))
        scalings += [(widths, 1.0, 2) for widths in self._hushed()]
        for k, (widths, damping, rounds) in enumerate(scalings):
            level = self._level(here)
            steps = joint.steps(level, self.curvature, widths, self.hard, damping=damping, rounds=rounds)
            if not steps:
                yield Finding("undecided", reason=UNSOLVED)
            elif not k and here is self.here:
                self._gain = max(steps[0].gain, 0.0)
            for step in steps:
                answer = step.answer
                damped = damping * answer.unit / widths**2
                # Only the way across a valley is held to the grain; along it, the slope must be noise.
                flat = drift(step.move, self.curvature, damped)
                curved = step.move - flat
                far, bent = (np.where(np.abs(way) > self.grain, way, 0.0) for way in (step.move, curved))
                energy = sum(way @ self.curvature @ way for way in (bent, flat)) * far.any() + damped @ far**2
                if energy > SOLVER_NOISE * answer.unit + self._noise(self.multipliers) @ np.abs(far):
                    if found := self._follow(step.move, energy) or self._follow(curved, energy):
                        yield found
                    elif energy > 10 * answer.error * answer.unit:
                        yield Finding(
                            "undecided", reason="the KKT conditions fail, but no better point was found"
                        )
            if steps and not k and steps[0].answer.error > ROUGH:
                yield Finding("undecided", reason=UNSOLVED)

    def _hushed(self) -> Iterator[Array]:
        """For each level of entries that the solver cannot see beside stiffer or steeper ones, the widths
        within which no entry changes the Lagrangian by more than they do."""
        slopes = _uncancelled(self.here, self.multipliers) * self.lengths
        bends = np.diagonal(self.curvature) * self.lengths**2
        swings = slopes + bends
        level = swings.max()
        while level := swings[swings < UNSEEN * level].max(initial=0.0):
            yield self.lengths / np.maximum(np.maximum(slopes / level, np.sqrt(bends / level)), 1.0)

    def _drowned(self, normals: Array) -> Iterator[Finding]:
        """A summand of the cost can be too faint for the solver, beside slopes that the constraints cancel.
        The cost must then be seen to rise both ways along the constraints, where that summand slopes."""
        here, sizes = self.here, self.joint.sizes(self.here.x)
        terms = _uncancelled(here, self.multipliers) * sizes
        slopes = np.nan_to_num(self.joint.rows.summand_slopes(here, self.samples)) * sizes
        faint = sizes * slopes[np.abs(slopes).sum(axis=1) < FAINT * (slopes != 0) @ terms].sum(axis=0)
        if (
            not faint.any()
            or np.abs((way := along(faint, self.lengths, normals)) / sizes).max()
            < 1e-6 * np.abs(faint / sizes).max()
        ):
            return
        way, noise = way / np.abs(way / sizes).max(), 3e-12 * float(terms @ (way != 0))
        for share in (-1e-2, 1e-2, -1e-4, 1e-4):
            if (there := mended(self.joint, self.samples, here.x + share * way, MENDED)) is not None:
                if (gain := self._merit(here.values) - self._merit(there.values)) > noise:
                    yield Finding("not stationary", 0, there.x, gain)
                elif gain > -noise and np.abs((there.x - here.x) / sizes).max() > abs(share) / 2:
                    yield Finding("undecided", reason="a slope that the constraints cancel hides the rest")

    def _valley(self, down: Array, across: Array) -> Iterator[Finding]:
        """The walls of a narrow valley hide the slope of its floor from the solver. That slope is real, and
        not rounding, if it is still the same a few grains further down the floor."""
        weights = np.append(1.0, self.multipliers)

        def floor(x: Array) -> "Local | None":
            for _ in range(4):
                if (there := mended(self.joint, self.samples, x, MENDED)) is None:
                    break
                x = there.x + across @ (weights @ there.gradients)
            return there

        if (base := floor(self.here.x)) is None or (np.abs(base.x - self.here.x) > 100 * self.grain).any():
            return
        way = down @ (slope := weights @ base.gradients)
        stray = self.multipliers @ self.here.gradients[1:] @ way  # from multipliers that should be zero
        if -slope @ way <= 2 * abs(stray) + 1e-12 * _uncancelled(base, self.multipliers) @ np.abs(way):
            return
        way = way / np.abs(way / self.grain).max()
        for step in (2 * way, 5 * way):
            if (there := floor(base.x + step)) is None:
                return
            falls = np.array([slope, weights @ there.gradients]) @ (there.x - base.x)
            if (np.abs(falls / (slope @ step) - 1) > 0.5).any():
                return
        for step in np.outer(4.0 ** np.arange(8, 0, -1), way):
            there = floor(base.x + step)
            if there is not None and (found := self._better(there.x - self.here.x, -0.1 * slope @ step)):
                yield found
        yield Finding(
            "undecided", reason="the cost slopes along a narrow valley, but no better point was found"
        )

    def _noise(self, multipliers: Array) -> Array:
        """The rounding error of each entry of the Lagrangian's gradient."""
        here = self.here
        return 16 * EPSILON * (_uncancelled(here, multipliers) + np.abs(self.hessian) @ np.abs(here.x))

    def _follow(self, step: Array, energy: float) -> Finding | None:
        for length in 0.25 ** np.arange(12):
            if (np.abs(length * step) <= self.grain).all():
                break
            if found := self._better(length * step, 1e-3 * length * energy):
                return found
        return None

    def _merit(self, values: Array) -> float:
        return float(values[0] + np.abs(self.multipliers) @ self.joint.breaches(values))

    def _better(self, step: Array, least: float) -> Finding | None:
        """The feasible point nearest to x + step, if it lies beyond the tolerance and gains enough."""
        there = mended(self.joint, self.samples, self.here.x + step, MENDED)
        if there is None or (np.abs(there.x - self.here.x) <= self.grain).all():
            return None
        gain = self._merit(self.here.values) - self._merit(there.values)
        if gain <= least + 4 * EPSILON * abs(there.values[0]):
            return None
        return Finding("not stationary", 0, there.x, gain)

    def _kink(self, weights: Array) -> "list[Local] | None":
        """Points on all sides of a kink within the grain, in a row that counts. A gradient jumps at a kink:
        it changes as much over a short way as over a long one."""
        rows, x, rng = self.joint.rows, self.here.x, np.random.default_rng(0)
        if not (weights := np.abs(weights) * rows.rough).any():
            return None
        ways = self.grain * rng.uniform(1, 2, (3, len(x))) * rng.choice([-1, 1], (3, len(x)))
        sides = [rows.at(x + share * ways[0], self.samples) for share in ACROSS]
        if not jumps(*(side.rest * weights[..., None] for side in sides)):
            return None
        sides = sides[:2] + [rows.at(x + sign * way, self.samples) for way in ways[1:] for sign in (1, -1)]
        return [side for side in sides if side.finite]


def _uncancelled(here: "Local", multipliers: Array) -> Array:
    """What each entry of the Lagrangian's gradient would be if none of its terms cancelled."""
    return np.append(1.0, np.abs(multipliers)) @ np.abs(here.gradients)


def mended(joint: "Joint", samples: Samples, x: Array, tolerance: float) -> "Local | None":
    """A feasible point near x, by Newton's method on the constraints; None if that finds none."""
    hard = np.full(len(joint.equations), np.inf)
    for _ in range(12):
        x = joint.settled(x)
        if not (here := joint.rows.at(x, samples)).finite:
            return None
        if (
            joint.violations(here, samples).max(initial=0.0) <= tolerance
            and joint.outside(x) < 1e-3 * tolerance
        ):
            return here
        lengths = joint.lengths(x)
        if not (found := joint.steps(here, np.diag(lengths**-2.0), lengths, hard, weight=0.0, damping=1.0)):
            return None
        x = x + found[0].move
    return None
