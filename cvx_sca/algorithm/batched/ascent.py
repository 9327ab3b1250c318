"""`refinement.ascend` and the stationarity test, compiled for one network after another.

A *model* is a named tuple of arrays that holds some networks of one family, scaled so that every budget is 1.
Its class has the four kernels that are declared below. Here a point is a flat vector of reals, in which the
entries of each budget lie together.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
from numba import types
from numba.extending import overload

from cvx_sca.arrays import Array
from cvx_sca.optimality.ascent import ARMIJO, CRAWL, DEPTH
from cvx_sca.optimality.evidence import ROUNDING
from cvx_sca.solvers import power_filling
from cvx_sca.solvers.compiled import inlined, kernel

Function = TypeVar("Function", bound=Callable[..., object])
Model = tuple[object, ...]

X, GRADIENT, PRICE = range(3)
"""The rows of an array that describes a point."""
FAILED, DOUBTFUL, PASSED = -1, 0, 1
"""The outcomes of the stationarity test. It is doubtful if rounding could change it."""
AIM = 0.5
"""The ascent aims at this fraction of the tolerance, which leaves the rest for rounding."""


class Budgets(NamedTuple):
    """What the test needs to know of the networks."""

    ends: Array
    """Budget b has the entries from ends[b] up to ends[b + 1]."""
    stakes: Array
    """For each budget, what `Network.stakes` adds if all its earnings are paid in prices."""
    doubts: Array
    """For each network, a bound on the relative rounding error of the two parts of its gradient."""


class Answers(NamedTuple):
    """Each has the axes (network, start) first."""

    x: Array
    """The starts, which the ascent replaces by the points that it reaches."""
    rate: Array
    gap: Array
    iterations: Array
    outcome: Array


def _of_model(declaration: Function) -> Function:
    """In compiled code, a call goes to the kernel of this name in the class of its first argument."""

    def chosen(model: types.NamedTuple, *_: types.Type) -> object:
        return getattr(model.instance_class, declaration.__name__).py_func

    overload(declaration, {"error_model": "numpy", "fastmath": {"contract", "reassoc"}}, strict=False)(chosen)
    return declaration


@_of_model
def evaluate(model: Model, s: int, point: Array, rates: Array) -> None:
    """At point[X] in network s, write the gradient, the price and each budget's weighted rate."""


@_of_model
def respond(model: Model, s: int, point: Array, target: Array) -> None:
    """Write the best responses at the point that was evaluated last."""


@_of_model
def project(model: Model, x: Array) -> None:
    """Move x to the nearest feasible point."""


@_of_model
def maximise_linear(model: Model, g: Array, tops: Array) -> None:
    """For each budget, write the maximum of ⟨g, y⟩ over its feasible y."""


@kernel
def project_levels(levels: Array, caps: Array) -> None:
    """Move to the nearest point with 0 ≤ levels ≤ caps and a sum of at most 1."""
    if dot(levels, levels) < 1e100:
        power_filling.fill(np.zeros(len(levels)), levels.copy(), caps, 0.0, 1.0, levels)
        trim(levels)
    else:
        levels.fill(0.0)


@kernel
def trim(levels: Array) -> None:
    """Take off what rounding has put above a sum of 1."""
    total = 0.0
    for n in range(len(levels)):
        total += levels[n]
    for n in range(len(levels) if total > 1 else 0):
        levels[n] /= total


@kernel
def dot(a: Array, b: Array) -> float:
    """⟨a, b⟩, without the cost of a call to BLAS."""
    total = 0.0
    for n in range(len(a)):
        total += a[n] * b[n]
    return total


@kernel
def _test(
    model: Model, budgets: Budgets, here: Array, rates: Array, doubt: float, share: float
) -> tuple[bool, float]:
    """Whether `gaps.within_tolerance` holds at the tolerance `share`, and the gap.

    The kept terms' gradient and the price may each be wrong by the share `doubt`. A positive one counts that
    against the point, and a negative one in its favour.
    """
    g, tops = np.empty(here.shape[1]), np.empty(len(rates))
    for n in range(len(g)):
        g[n] = here[GRADIENT, n] + doubt * (here[GRADIENT, n] - 2 * here[PRICE, n])
    maximise_linear(model, g, tops)
    total, value, passed = 0.0, 0.0, True
    for b in range(len(rates)):
        slope = paid = 0.0
        for n in range(budgets.ends[b], budgets.ends[b + 1]):
            slope, paid = slope + here[GRADIENT, n] * here[X, n], paid - here[PRICE, n] * here[X, n]
        gap = tops[b] - slope + doubt * (slope + 2 * paid)
        paying = min(paid / (slope + paid), 1.0) if paid > 0 else 0.0
        passed &= gap <= share * (max(rates[b], 0.0) + budgets.stakes[b] * paying)
        total, value = total + (0.0 if gap < 0 else gap), value + rates[b]
    return passed and total <= share * value, total


@kernel
def _extrapolate(past: Array, count: int, gram: Array, target: Array, step: Array, x: Array) -> None:
    """Anderson's point, from the first `count` changes in T(x) and in T(x) − x, and the latter's Gram matrix.

    Gaussian elimination finds the weights. It leaves out a change that the others already span.
    """
    system = np.empty((count, count + 1))
    for i in range(count):
        for j in range(count):
            system[i, j] = gram[i, j]
        system[i, count] = dot(past[1, i], step)
    for i in range(count):
        system[i, i] = 1 / system[i, i] if system[i, i] > 1e-13 * gram[i, i] else 0.0
        for j in range(i + 1, count):
            ratio = system[i, j] * system[i, i]
            for k in range(j, count + 1):
                system[j, k] -= ratio * system[i, k]
    for n in range(len(x)):
        x[n] = target[n]
    for i in range(count - 1, -1, -1):
        weight = system[i, count] * system[i, i]
        for j in range(i):
            system[j, count] -= weight * system[j, i]
        for n in range(len(x)):
            x[n] -= weight * past[0, i, n]


@inlined
def _remember(past: Array, gram: Array, count: int, target: Array, step: Array) -> None:
    """Note the T(x) and T(x) − x of iteration `count`. The last row of `past` holds those before."""
    slot = (count - 1) % DEPTH
    for n in range(len(step)):
        past[0, slot, n], past[1, slot, n] = target[n] - past[0, DEPTH, n], step[n] - past[1, DEPTH, n]
        past[0, DEPTH, n], past[1, DEPTH, n] = target[n], step[n]
    for i in range(min(count, DEPTH)):
        gram[i, slot] = gram[slot, i] = dot(past[1, i], past[1, slot])


@inlined
def _gain(here: Array, there: Array, change: float, rounding: float) -> float:
    """The `change` in value; or, if that is below `rounding`, what the trapezoid rule makes of it."""
    if not abs(change) <= rounding:
        return change
    total = 0.0
    for n in range(here.shape[1]):
        total += (here[GRADIENT, n] + there[GRADIENT, n]) * (there[X, n] - here[X, n])
    return total / 2


@kernel
def ascend_each(model: Model, budgets: Budgets, tolerance: float, limit: Array, answers: Answers) -> None:
    """From every start, ascend for at most limit[0] iterations, and test the point that is reached.

    Another thread can end the work by lowering the limit.
    """
    networks, starts, size = answers.x.shape
    here, trial, past = np.zeros((3, size)), np.zeros((3, size)), np.zeros((2, DEPTH + 1, size))
    target, step, moved, gram = np.zeros(size), np.zeros(size), np.zeros(size), np.zeros((DEPTH, DEPTH))
    rates, trial_rates = np.zeros(len(budgets.stakes)), np.zeros(len(budgets.stakes))
    for job in range(networks * starts):
        s, start = job // starts, job % starts
        for n in range(size):
            here[X, n] = answers.x[s, start, n]
        evaluate(model, s, here, rates)
        value, doubt, count, streak, length = rates.sum(), budgets.doubts[s], 0, 0, 1.0
        while count < limit[0] and value < np.inf:
            respond(model, s, here, target)
            for n in range(size):
                step[n] = target[n] - here[X, n]
            slope, aim = dot(here[GRADIENT], step), AIM * tolerance
            if slope <= aim * value and _test(model, budgets, here, rates, 0.0, aim)[0]:  # slope ≤ gap
                break
            _remember(past, gram, count, target, step)
            attempt, accepted, x = 0 if count else 2, False, trial[X]
            while not accepted and length > 1e-12:
                if attempt == 0:
                    _extrapolate(past, min(count, DEPTH), gram, target, step, x)
                elif attempt == 1:
                    for n in range(size):
                        x[n] = here[X, n] + length * step[n] + streak / (streak + 3) * moved[n]
                else:
                    length = min(2 * length, 1.0) if attempt == 2 else length / 2
                    for n in range(size):
                        x[n] = (1 - length) * here[X, n] + length * target[n]
                if attempt < 2:
                    project(model, x)
                evaluate(model, s, trial, trial_rates)
                gain = _gain(here, trial, trial_rates.sum() - value, (ROUNDING + doubt) * value)
                accepted, attempt = np.inf > gain > max(ARMIJO * length * slope, 0.0), attempt + 1
            if not accepted:
                break
            for n in range(size):
                moved[n] = x[n] - here[X, n]
            here, trial, rates, trial_rates = trial, here, trial_rates, rates
            value, count, streak = rates.sum(), count + 1, 1 if attempt > 2 else streak + 1
            if dot(moved, moved) <= CRAWL**4 * dot(x, x):
                break
        for n in range(size):
            answers.x[s, start, n] = here[X, n]
        answers.rate[s, start], answers.iterations[s, start] = value, count
        answers.gap[s, start] = _test(model, budgets, here, rates, 0.0, tolerance)[1]
        if not value + answers.gap[s, start] < np.inf:
            answers.outcome[s, start] = DOUBTFUL
        elif _test(model, budgets, here, rates, doubt, tolerance)[0]:
            answers.outcome[s, start] = PASSED
        elif not _test(model, budgets, here, rates, -doubt, tolerance)[0]:
            answers.outcome[s, start] = FAILED
