"""Refinement: from a good point to a stationary one, on a table or on growing sets of samples."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from cvx_sca.algorithm.iteration import Algorithm
from cvx_sca.arrays import Allocation, Array, positive, whole
from cvx_sca.errors import InputError
from cvx_sca.networks.base import Network
from cvx_sca.optimality.ascent import Point, ascent
from cvx_sca.optimality.evidence import SAMPLE_BYTES, Estimate, Evidence, Finding, affordable
from cvx_sca.optimality.gaps import judge_gaps, within_tolerance
from cvx_sca.optimality.stationarity import SAMPLED_TOLERANCE, SAMPLES, Stationarity, judged
from cvx_sca.problems.base import Linearisation, Problem
from cvx_sca.problems.sources import Samples, stream

FIRST_SAMPLES, GROWTH = 200, 4
"""Random samples start at this number, and grow by this factor whenever the check on fresh ones fails."""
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


Report = Callable[[Point, float], None]
"""Hears of each new iterate, and of its gap."""


def refine(algorithm: Algorithm, settings: Refinement, x: Array, report: Report) -> tuple[Point, float, str]:
    """The refined point, its gap on the last set of samples, and the status."""
    problem, source, left = algorithm.problem, algorithm.problem.source, settings.iterations
    if source.table is not None:
        return settle(algorithm, source.table, x, settings.tolerance, left, report)[:3]
    rough = problem.test == "KKT" and settings.samples is None
    tolerance = max(settings.tolerance, SAMPLED_TOLERANCE / 10) if rough else settings.tolerance
    for count in (counts := settings.counts(source.sample_bytes)):
        samples = source.draw(stream(algorithm.seed, "refinement"), count)
        point, gap, status, used = settle(algorithm, samples, x, tolerance, left, report)
        del samples  # before the next, larger set is drawn
        if settings.samples is not None or (status in ("infeasible", "diverged") and count > FIRST_SAMPLES):
            return point, gap, status
        x, left = point.x, left - used
        most = np.inf if count == counts[-1] else 10 * count
        if fresh_check(problem, problem.export(x), most, climb=False, least=rough * 2 * count).stationary:
            return point, gap, "stationary"
        if not left:
            return point, gap, "refinement-limit"
    return point, gap, status if status in ("infeasible", "diverged") else "refinement-sample-limit"


def fresh_check(
    problem: Problem, x: Allocation, most: float = np.inf, climb: bool = True, least: int = 0
) -> Stationarity:
    """`stationarity` on fresh draws. While it is undecided, it takes more of them, up to `most`."""
    for count in (counts := affordable(problem, SAMPLES)):
        if count < min(least, SAMPLES[-1], counts[-1]):
            continue
        report = judged(problem, x, samples=count, climb=climb)
        if report.verdict != "undecided" or 4 * count > most:
            break
    return report


def settle(
    algorithm: Algorithm, samples: Samples, x: Array, tolerance: float, iterations: int, report: Report
) -> tuple[Point, float, str, int]:
    """Ascend on one set of samples until the stationarity test passes. Also returns the iterations used."""
    problem, evidence = algorithm.problem, Evidence(algorithm.problem, samples)
    first = 0
    if refiner(algorithm) == "interior-point":
        from cvx_sca.algorithm.joint_refinement import JointRefinement

        def hear(x: Array, length: float) -> None:
            with suppress(InputError):  # An iterate may lie a little outside a cost's domain.
                report(Point(x, _valued(problem, x, samples), length), np.nan)

        joint = JointRefinement(problem, samples, tolerance, iterations, hear)
        if problem.test == "KKT":
            x, status = joint.run(x)
            return (
                Point(x, _valued(problem, x, samples)),
                _gap(problem, x, samples, status),
                status,
                joint.count,
            )
        x, first = joint.approach(x), joint.count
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
            finding = _judge(evidence, here, gaps, tolerance)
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


def refiner(algorithm: Algorithm) -> str:
    """The name of the method that refines. A solver or a gradient of the user's own is used in every step."""
    problem = algorithm.problem
    own = problem.closed_forms or algorithm.solver not in ("fast", "oracle")
    in_cvxpy = not isinstance(problem, Network) or problem.constrained
    return "interior-point" if problem.joined or (in_cvxpy and not own) else "best-response"


def _valued(problem: Problem, x: Array, samples: Samples) -> Linearisation:
    """What the history needs of an iterate. For a cost that is its value alone."""
    if problem.measure == "rate":
        return problem.linearise(x, samples)
    return Linearisation(problem.value(x, samples), 0 * x, 0 * x, None, np.empty(0))


def _gap(problem: Problem, x: Array, samples: Samples, status: str) -> float:
    """The Frank-Wolfe gap, where the users' own sets are all the constraints. Else a KKT point has none."""
    if problem.joined or not problem.bounded:
        return 0.0 if problem.joined and status == "stationary" else np.inf
    gradient = problem.cost_and_gradient(x, samples)[1]
    return float(problem.feasible_set.gap(x, -gradient).sum()) if np.isfinite(gradient).all() else np.inf


def _judge(evidence: Evidence, here: Estimate, gaps: Array, tolerance: float) -> Finding:
    if evidence.problem.test != "KKT":
        return judge_gaps(evidence, here, gaps, tolerance)
    from cvx_sca.optimality.kkt_report import kkt_judgement

    found = kkt_judgement(evidence, here.x, tolerance)[1]
    better = None if found.better is None else evidence.problem.feasible_set.project(found.better)
    return Finding(found.verdict if better is None else "not stationary", better=better)


def ascend(algorithm: Algorithm, samples: Samples, x: Array) -> Iterator[Point]:
    """The ascent with the run's solver; and with its τ, if its method solves subproblems."""
    tau = algorithm.tau if "solver" in algorithm.method.takes else None
    return ascent(algorithm.problem, samples, x, algorithm.respond, tau)
