"""Full-batch SCA on a fixed set of samples, to turn a good allocation into a stationary one.

The best response T(x) to the mean gradient is an ascent direction, and its fixed points are the stationary
points. Each iteration takes the first of these that raises the objective enough: Anderson's extrapolation of
T, which is fast near a maximum; a step with momentum, which is fast away from a saddle; a line search.
At a very high SNR, T(x) − x can be lost in rounding. The search then heads for the y that sets the gap.
"""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cvx_sca.algorithm.iteration import Algorithm, unconverged
from cvx_sca.algorithm.joint_refinement import settle_jointly
from cvx_sca.arrays import Allocation, Array, positive, whole
from cvx_sca.deadline import check_deadline
from cvx_sca.errors import InputError
from cvx_sca.networks.base import Network
from cvx_sca.optimality.evidence import Estimate, Evidence, further_counts
from cvx_sca.optimality.gaps import within_tolerance
from cvx_sca.optimality.stationarity import Stationarity, judge, stationarity
from cvx_sca.problems.base import JOINT_SIZE, Linearisation, Problem
from cvx_sca.problems.sources import Samples, stream

DEPTH = 8
"""How many earlier iterates Anderson's extrapolation combines."""
ARMIJO = 0.1
"""A point must gain this share of what the gradient promises along T(x) − x."""
PROXIMAL_SHARE = 1e-4
"""On a network, τ·power² is held below this share of the rate, so that no unit of power slows the steps."""
CRAWL = 1e-13
"""A step below this share of x is rounding, whatever it seems to gain."""
FIRST_SAMPLES, GROWTH = 200, 4
"""Random samples start at this number, and grow by this factor whenever the check on fresh ones fails."""
SAMPLE_BYTES = 2**30
"""They grow only while they fit in this much memory."""
MOST_SAMPLES = 204_800
IDLE_STEPS, IDLE_GAIN = 200, 1e-11
"""Refinement has stalled if so many steps neither halve the gap nor gain this fraction of the value."""
TEST_EVERY = 10
"""The test of a modelled problem solves subproblems, so it runs this seldom while the steps are long."""


@dataclass(frozen=True)
class Refinement:
    """Settings for `refine=`: iterate until `stationarity` passes at `tolerance`, for at most `iterations`.

    A problem with a table of samples is refined on all of them. Random samples are drawn in growing numbers,
    until the test passes on fresh ones. `max_samples` is by default 204,800 for a network, and otherwise
    12,800. If `samples` is given, that many are drawn once, and the status refers to those alone.
    """

    tolerance: float = 1e-6
    iterations: int = 5000
    samples: int | None = None
    max_samples: int | None = None

    def __post_init__(self) -> None:
        positive("tolerance", self.tolerance)
        whole("iterations", self.iterations)
        for name in ("samples", "max_samples"):
            if getattr(self, name) is not None:
                whole(name, getattr(self, name))

    def counts(self, sample_bytes: int) -> list[int]:
        """The numbers of random samples to refine on, in turn."""
        limit = min(self.max_samples or MOST_SAMPLES, max(SAMPLE_BYTES // sample_bytes, FIRST_SAMPLES))
        counts = [self.samples or min(FIRST_SAMPLES, limit)]
        while self.samples is None and counts[-1] < limit:
            counts.append(min(GROWTH * counts[-1], limit))
        return counts


def most_samples(problem: Problem) -> int:
    """The default of `max_samples`. A modelled problem's samples are far slower to draw and to use."""
    return MOST_SAMPLES if isinstance(problem, Network) else MOST_SAMPLES // GROWTH**2


class Point(NamedTuple):
    """An iterate, and the length of the step that led to it as a share of the way to its target."""

    x: Array
    local: Linearisation
    length: float = 1.0
    unconverged: int = 0
    """How many users' best responses could not be proved optimal."""


Report = Callable[[Point, float], None]
"""Hears of each new iterate, and of its gap."""


def refine(algorithm: Algorithm, settings: Refinement, x: Array, report: Report) -> tuple[Point, float, str]:
    """The refined point, its gap on the last set of samples, and the status."""
    problem, source, left = algorithm.problem, algorithm.problem.source, settings.iterations
    if source.table is not None:
        return settle(algorithm, source.table, x, settings.tolerance, left, report)[:3]
    for count in (counts := settings.counts(source.sample_bytes)):
        samples = source.draw(stream(algorithm.seed, "refinement"), count)
        point, gap, status, used = settle(algorithm, samples, x, settings.tolerance, left, report)
        del samples  # before the next, larger set is drawn
        if settings.samples is not None or (status in ("infeasible", "diverged") and count > FIRST_SAMPLES):
            return point, gap, status
        x, left = point.x, left - used
        most = np.inf if count == counts[-1] else 10 * count
        if fresh_check(problem, problem.export(x), most).stationary:
            return point, gap, "stationary"
        if not left:
            return point, gap, "refinement-limit"
    return point, gap, status if status in ("infeasible", "diverged") else "refinement-sample-limit"


def fresh_check(problem: Problem, x: Allocation, most: float = np.inf) -> Stationarity:
    """`stationarity` on fresh draws. While it is undecided, a network takes more of them, up to `most`."""
    report = stationarity(problem, x)
    for count in further_counts(problem):
        if report.verdict == "undecided" and count <= most:
            report = stationarity(problem, x, samples=count)
    return report


def settle(
    algorithm: Algorithm, samples: Samples, x: Array, tolerance: float, iterations: int, report: Report
) -> tuple[Point, float, str, int]:
    """Ascend on one set of samples until the stationarity test passes. Also returns the iterations used."""
    problem, evidence = algorithm.problem, Evidence(algorithm.problem, samples)
    first = 0
    if problem.joined or _suits_newton(algorithm, x):

        def hear(x: Array, length: float) -> None:
            report(Point(x, problem.linearise(x, samples), length), np.nan)

        x, gap, status, first = settle_jointly(evidence, x, tolerance, iterations, hear)
        if problem.joined or status == "diverged":
            return Point(x, problem.linearise(x, samples)), gap, status, first
    path = ascend(algorithm, samples, x)
    point, count, stalled, short = next(path), first, False, False
    gaps = problem.feasible_set.gap(x, point.local.gradient)
    idle, least_gap, level = 0, np.inf, -np.inf
    while True:
        here, gap, better = Estimate.exactly(point.x, point.local), float(gaps.sum()), None
        if gap < least_gap / 2 or point.local.value - level > IDLE_GAIN * abs(point.local.value):
            idle, least_gap, level = 0, min(gap, least_gap), point.local.value
        idle += 1
        if problem.measure == "rate":
            due = within_tolerance(problem, here, gaps, tolerance)
        else:
            due = short or stalled or count == iterations or (count - first) % TEST_EVERY == 0
        if due:
            finding = judge(evidence, here, gaps, tolerance)
            if finding.verdict == "stationary":
                return point, gap, "stationary", count
            better, stalled = finding.better, stalled or (short and finding.better is None)
        if count == iterations:
            return point, gap, "refinement-limit", count
        if (stalled and better is None) or idle > IDLE_STEPS:
            return point, gap, "refinement-stalled", count
        if better is not None and (count or stalled):
            path = ascend(algorithm, samples, better)
        following = next(path, None)
        stalled = following is None
        if following is not None:
            short = bool(np.linalg.norm(following.x - point.x) <= 1e-3 * tolerance * np.linalg.norm(point.x))
            point, count = following, count + 1
            gaps = problem.feasible_set.gap(point.x, point.local.gradient)
            report(point, float(gaps.sum()))


def _suits_newton(algorithm: Algorithm, x: Array) -> bool:
    """Whether a modelled problem is small enough for joint steps, and has no solver of the user's."""
    problem = algorithm.problem
    own = problem.closed_forms or algorithm.solver not in ("fast", "oracle")
    return problem.measure == "cost" and len(x) <= JOINT_SIZE and not own


def ascend(algorithm: Algorithm, samples: Samples, x: Array) -> Iterator[Point]:
    """x, and then ever better points until none can be found."""
    problem, space = algorithm.problem, algorithm.problem.feasible_set
    here = Point(x, problem.linearise(x, samples))
    past: deque[tuple[Array, Array]] = deque(maxlen=DEPTH + 1)
    previous, streak, rounding = x, 0, 0.0

    def candidates(here: Point, target: Array) -> Iterator[tuple[str, Array, float]]:
        step, length = target - here.x, here.length
        if len(past) > 1:
            yield "anderson", space.project(_extrapolate(past)), length
        if streak:
            momentum = streak / (streak + 3) * (here.x - previous)
            yield "momentum", space.project(here.x + length * step + momentum), length
        length = min(2 * length, 1.0)
        while length > 1e-12:
            yield "search", (1 - length) * here.x + length * target, length
            length /= 2

    def advance(target: Array) -> bool:
        """Move to the first candidate that gains enough, if there is one."""
        nonlocal here, previous, streak, rounding
        trial, slope = here, np.vdot(here.local.gradient, target - here.x).real
        for kind, x, length in candidates(here, target):
            check_deadline()
            try:
                trial = Point(x, problem.linearise(x, samples), length)
            except InputError:  # outside the domain of a cost
                continue
            if _gain(here, trial, rounding) > max(ARMIJO * length * slope, 0.0):
                previous, here, streak = here.x, trial, 1 if kind == "search" else streak + 1
                return True
        # The last step was too short to change the value, so what changed it is rounding.
        jitter, here = abs(trial.local.value - here.local.value), here._replace(length=1.0)
        if jitter <= rounding:
            return False
        rounding = 4 * jitter
        return advance(target)

    yield here
    while True:
        solution = algorithm.respond(here.local, here.local.price, here.x, 1.0, _tau(algorithm, here))
        past.append((solution.x, solution.x - here.x))
        if advance(solution.x) and np.linalg.norm(here.x - previous) > CRAWL * np.linalg.norm(here.x):
            yield here._replace(unconverged=unconverged(solution))
            continue
        past.clear()
        streak = 0
        if not advance(space.maximise_linear(here.local.gradient)):
            return
        yield here._replace(unconverged=unconverged(solution))
        here = here._replace(length=1.0)


def _tau(algorithm: Algorithm, here: Point) -> Array:
    """The run's τ if its method solves subproblems, or else the problem's; on a network, capped."""
    problem = algorithm.problem
    own = "solver" in algorithm.method.takes
    tau = algorithm.tau if own else problem.per_user("tau", problem.default_tau)
    if not isinstance(problem, Network) or here.local.value <= 0:
        return tau
    return tau / np.maximum(tau * problem.power**2 / (PROXIMAL_SHARE * here.local.value), 1.0)


def _gain(here: Point, there: Point, rounding: float) -> float:
    """How much higher the objective is there. At a high SNR, values are as rough as `rounding`."""
    before, after = (Estimate.exactly(point.x, point.local) for point in (here, there))
    return float(after.gains_over(before, rounding)[0])


def _extrapolate(past: deque[tuple[Array, Array]]) -> Array:
    """The affine combination of the past T(x) whose combined T(x) − x is shortest."""
    targets, steps = (np.array(column) for column in zip(*past, strict=True))
    flat = steps.reshape(len(steps), -1).view(float)
    changes = np.diff(flat, axis=0)
    weights = np.linalg.lstsq(changes @ changes.T, changes @ flat[-1], rcond=1e-13)[0]
    return targets[-1] - np.tensordot(weights, np.diff(targets, axis=0), 1)
