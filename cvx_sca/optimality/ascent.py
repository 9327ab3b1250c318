"""Full-batch SCA on a fixed set of samples. It refines a point, and shows what is left to gain from one.

The best response T(x) to the mean gradient is an ascent direction, and its fixed points are the stationary
points. Each iteration takes the first of these that raises the objective enough: Anderson's extrapolation of
T, which is fast near a maximum; a step with momentum, which is fast away from a saddle; a line search.
At a very high SNR, T(x) − x can be lost in rounding. The search then heads for the y that sets the gap.
"""

from collections import deque
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from cvx_sca.arrays import Array
from cvx_sca.deadline import check_deadline
from cvx_sca.errors import InputError
from cvx_sca.line_search import extrapolated, step_lengths
from cvx_sca.networks.base import Network
from cvx_sca.optimality.evidence import Estimate, Evidence
from cvx_sca.problems.base import Linearisation, Problem
from cvx_sca.problems.sources import Samples, stream
from cvx_sca.solving import solve_subproblem

DEPTH = 8
"""How many earlier iterates Anderson's extrapolation combines."""
ARMIJO = 0.1
"""A point must gain this fraction of what the gradient promises along T(x) − x."""
PROXIMAL = 1e-4
"""On a network, τ·power² is held below this fraction of the rate, so that no unit of power slows the
steps."""
CRAWL = 1e-13
"""A step below this fraction of x is rounding, whatever it seems to gain."""
CLIMB_STEPS, CLIMB_WORK, CLIMB_SAMPLES = (4, 60), 2**27, 400
"""The ascent for a report takes between so many steps, as many as read this many bytes of samples and
subproblems; on this many samples, if they are random."""
SPENT = 1e-5
"""It ends at a step that gains less than this fraction of what the tolerance allows."""

Respond = Callable[[Linearisation, Array, Array, float, Array], Any]


class Point(NamedTuple):
    """An iterate, and the length of the step that led to it as a fraction of the way to its target."""

    x: Array
    local: Linearisation
    length: float = 1.0
    unconverged: int = 0
    """How many users' best responses could not be proved optimal."""


def ascent(
    problem: Problem, samples: Samples, x: Array, respond: Respond | None = None, tau: Array | None = None
) -> Iterator[Point]:
    """x, and then ever better points until none can be found. `respond` solves the subproblems."""
    space, tau = problem.feasible_set, problem.per_user("tau", problem.default_tau) if tau is None else tau
    respond = respond or (lambda *parts: solve_subproblem(problem.subproblem(*parts)))
    here = Point(x, problem.linearise(x, samples))
    past: deque[tuple[Array, Array]] = deque(maxlen=DEPTH + 1)
    previous, streak, rounding = x, 0, 0.0

    def candidates(here: Point, target: Array) -> Iterator[tuple[str, Array, float]]:
        step, length = target - here.x, here.length
        if len(past) > 1:
            yield "anderson", space.project(extrapolated(past)), length
        if streak:
            momentum = streak / (streak + 3) * (here.x - previous)
            yield "momentum", space.project(here.x + length * step + momentum), length
        for length in step_lengths(min(2 * here.length, 1.0)):
            yield "search", (1 - length) * here.x + length * target, length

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
        solution = respond(here.local, here.local.price, here.x, 1.0, _capped(problem, tau, here))
        past.append((solution.x, solution.x - here.x))
        if advance(solution.x) and np.linalg.norm(here.x - previous) > CRAWL * np.linalg.norm(here.x):
            yield here._replace(unconverged=int(np.sum(~np.asarray(solution.converged))))
            continue
        past.clear()
        streak = 0
        if not advance(space.maximise_linear(here.local.gradient)):
            return
        yield here._replace(unconverged=int(np.sum(~np.asarray(solution.converged))))
        here = here._replace(length=1.0)


def _capped(problem: Problem, tau: Array, here: Point) -> Array:
    if not isinstance(problem, Network) or here.local.value <= 0:
        return tau
    return tau / np.maximum(tau * problem.power**2 / (PROXIMAL * here.local.value), 1.0)


def _gain(here: Point, there: Point, rounding: float) -> float:
    """How much higher the objective is there. At a high SNR, values are as rough as `rounding`."""
    before, after = (Estimate.exactly(point.x, point.local) for point in (here, there))
    return float(after.gains_over(before, rounding)[0])


def climbed(
    evidence: Evidence, here: Estimate, start: Array | None, tolerance: float
) -> tuple[Array, float, bool]:
    """Where an ascent leads, what it gains over here, and whether that is surely beyond the tolerance.

    Without a better `start`, it begins a hair's breadth away, since it would stay at a saddle.
    """
    problem, rng, allowed = (
        evidence.problem,
        stream(evidence.seed, "refinement"),
        tolerance * abs(here.local.value),
    )
    space, samples = problem.feasible_set, evidence.table
    samples = next(problem.source.chunks(rng, CLIMB_SAMPLES)) if samples is None else samples
    if start is None:
        way, level = space.random(rng) - here.x, problem.value(here.x, samples)
        tried = (here.x + length * way for length in step_lengths(1e-3, 1e-24, 1e-3))
        start = next((x for x in tried if problem.value(x, samples) >= level - allowed), here.x)
    slow = isinstance(problem, Network) and problem.constrained
    steps = np.clip(0 if slow else CLIMB_WORK // (samples.nbytes + 100 * start.nbytes), *CLIMB_STEPS)
    path = ascent(problem, samples, start)
    last = next(path)
    for point in islice(path, steps):
        before, last = last, point
        if last.local.value - before.local.value < SPENT * allowed:
            break
    fresh = evidence.fresh
    gains = fresh.at(last.x).gains_over(here if evidence.exact else fresh.at(here.x))
    return last.x, max(float(gains.mean()), 0.0), bool(gains.mean() - fresh.margin(gains) > allowed)
