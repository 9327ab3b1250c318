"""`check_iteration`."""

from collections.abc import Callable, Iterator
from contextlib import closing
from functools import partial
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import pandas as pd

from cvx_sca.arrays import EPSILON, positive, whole
from cvx_sca.errors import InputError
from cvx_sca.modelled.accepting import as_problem
from cvx_sca.optimality.stationarity import SAMPLED_TOLERANCE
from cvx_sca.problems.base import Problem
from cvx_sca.text import counted
from cvx_sca.validation.display import CheckReport
from cvx_sca.validation.isolation import isolated
from cvx_sca.validation.iterations.runs import Iterate, Meter, Run
from cvx_sca.validation.snippet import array_literal, comment
from cvx_sca.validation.suite import TOLERANCE, generator, tolerance
from cvx_sca.validation.verdicts import FAIL, INCONCLUSIVE, PASS

DRAWS = 10
"""The random points that are tried for each start."""
LAST = "a stationary point"
PASSED = {
    "feasibility": "every iterate is feasible",
    "monotonicity": "no step gets worse",
    "stationarity": "every run ends at a stationary point",
    "fixed point": "a run from a stationary point does not end worse",
}


class Finding(NamedTuple):
    """What keeps one run from a plain pass, with the point that shows it."""

    condition: str
    verdict: str
    words: str
    point: Iterate


def check_iteration(
    update: Callable[[Any], Any],
    problem: Problem | cp.Problem,
    x0: Any = None,
    monotone: bool = True,
    *,
    starts: int = 3,
    iterations: int = 500,
    seed: int = 0,
    tol: float | None = None,
    time_limit: float = 60.0,
    isolate: bool = True,
) -> CheckReport:
    """Run x ← update(x) from several starts, and test that it stays feasible, gets no worse, and ends at a
    stationary point. Then start it at a stationary point. A pass covers these runs only.

    update: a function from a point to the next, both laid out as `result.x`.
    problem: anything that `stationarity` takes.
    x0: the first start, which must be feasible. The other `starts` are random.
    monotone: whether every step must be no worse, as in majorisation-minimisation.
    iterations: the most steps in a run. One that is still improving then is slow, which is no failure.
    tol: the relative violation and loss that count as none: by default 1e-6, or 1e-2 with a sampler.
    time_limit, isolate: as for `validate`. Each run gets a new process, and so the update's initial state.

    Projected gradient descent is right, unless it forgets the projection:

        >>> import cvxpy as cp, numpy as np, cvx_sca as sca
        >>> x, v = cp.Variable(2), np.array([2.0, -1.0])
        >>> model = cp.Problem(cp.Minimize(cp.sum_squares(x - v)), [x >= 0])
        >>> sca.check_iteration(lambda x: [np.maximum((x[0] + v) / 2, 0)], model).verdict
        'pass'
        >>> sca.check_iteration(lambda x: [(x[0] + v) / 2], model).condition
        'feasibility'
    """
    if not callable(update):
        raise InputError(f"update must be a function from a point to the next, got {type(update).__name__}")
    maximised = isinstance(getattr(problem, "objective", None), cp.Maximize)
    problem = as_problem(problem)
    meter, limit = Meter(problem, whole("seed", seed, 0)), positive("time_limit", time_limit)
    tol = tolerance((TOLERANCE if meter.exact else SAMPLED_TOLERANCE) if tol is None else tol)
    rules = Rules(
        meter, x0, whole("starts", starts), tol, monotone, 1.0 if maximised else problem.report(1.0)
    )

    def run(start: Iterate, steps: int) -> Run:
        with closing(isolated(update, isolate)) as call:
            run = Run([start])
            while len(run.iterates) <= steps and not (rules.broken(run) or run.at_rest(rules.slack / 1000)):
                run.step(meter, partial(call, limit=limit))
        return run

    runs = {f"start {k}": run(x, whole("iterations", iterations)) for k, x in enumerate(rules.starts)}
    found = [(name, rules.broken(one) or rules.ending(one)) for name, one in runs.items()]
    runs[LAST] = run(rules.optimum, 1)
    if not monotone and rules.leaving(runs[LAST]):
        runs[LAST] = run(rules.optimum, iterations)
    found.append((LAST, rules.leaving(runs[LAST])))
    return _report(rules, runs, [(name, one) for name, one in found if one])


class Rules:
    """The starts, and what is asked of a run. The objective is `sign` times an iterate's value.

    `slack` is the loss that counts as none: tol·clip(|f*|, G/100, G), where G is the most that a start loses
    against the stationary point `optimum`, whose objective is f*.
    """

    def __init__(self, meter: Meter, x0: Any, count: int, tol: float, monotone: bool, sign: float) -> None:
        self.meter, self.tol, self.monotone, self.sign = meter, tol, monotone, sign
        own = [] if x0 is None else [meter.at(meter.problem.read("x0", x0))]
        if own and not own[0].violation <= tol:
            raise InputError(f"x0 must be feasible, but it {_violates(own[0])}")
        points = own + [point for _, point in zip(range(count), self._random(count), strict=False)]
        if not points:
            raise InputError("no feasible start was found; give one as x0")
        self.starts, self.optimum = points[:count], meter.refined(points[0].x)
        size, gain = abs(self.optimum.value), max(abs(self.optimum.value - x.value) for x in points)
        self.slack = tol * float(np.clip(size, gain / 100, gain)) + 100 * EPSILON * size

    def _random(self, count: int) -> Iterator[Iterate]:
        rng, space = generator(self.meter.seed, "iteration"), self.meter.problem.feasible_set
        drawn = (self.meter.restored(space.random(rng), self.tol) for _ in range(DRAWS * count))
        return (point for point in drawn if point.violation <= self.tol)

    def broken(self, run: Run) -> Finding | None:
        """What is wrong with the run's last step."""
        step, (before, last) = len(run.iterates) - 1, (run.iterates[:1] + run.iterates[-2:])[-2:]
        if run.fault:
            return Finding(run.fault.fault, FAIL, f"step {step + 1} {run.fault.message}", last)
        if not last.violation <= self.tol:
            return Finding("feasibility", FAIL, f"the result of step {step} {_violates(last)}", before)
        if self.monotone and before.drop(last) > self.slack:
            return Finding("monotonicity", FAIL, f"step {step} {self._worsens(before, last)}", before)
        return None

    def _worsens(self, before: Iterate, last: Iterate) -> str:
        old, new = self.sign * before.value, self.sign * last.value
        return f"makes the objective worse by {abs(new - old):.3g}, from {old:.7g} to {new:.7g}"

    def ending(self, run: Run) -> Finding | None:
        """Nothing, if the run ends at a stationary point or within the slack of one."""
        if self.meter.stationary(last := run.iterates[-1]):
            return None
        best, steps = self.meter.refined(last.x), counted(len(run.iterates) - 1, "step")
        left, finding = best.value - last.value, partial(Finding, "stationarity", point=last)
        if best.violation > self.tol or best.drop(last) <= self.slack:
            certified = best.violation <= self.tol and self.meter.stationary(best)
            return None if certified else finding(INCONCLUSIVE, "the last point could not be judged")
        gain = f"at an objective of {self.sign * last.value:.7g}, with {left:.3g} left to gain"
        if run.at_rest(self.slack / 1000):
            return finding(FAIL, f"it settles after {steps} {gain}")
        if run.outlook() >= left / 100:
            return finding(PASS, f"it is still improving after {steps}, {gain}")
        return finding(INCONCLUSIVE, f"it has almost stopped improving after {steps}, {gain}")

    def leaving(self, run: Run) -> Finding | None:
        """The run from a stationary point. A method that is not monotone may leave, if it comes halfway back.

        A formula need not be defined there, as log p is not at p = 0.
        """
        start, last = run.iterates[0], run.iterates[-1]
        if run.fault:
            return Finding("fixed point", PASS, f"not tested, as the update {run.fault.message}", start)
        if not last.violation <= self.tol:
            return self.broken(run)
        drops = [start.drop(point) for point in run.iterates[1:]]
        if min(drops[3 * len(drops) // 4 :]) <= max(self.slack, max(drops) / 2):
            return None
        verdict = FAIL if self.meter.stationary(start) else INCONCLUSIVE
        return Finding("fixed point", verdict, f"the update {self._worsens(start, last)}", start)


def _violates(point: Iterate) -> str:
    if np.isinf(point.violation):
        return "lies outside the domain of the objective or of a constraint"
    return f"violates a constraint by {point.violation:.3g} of its size"


def _report(rules: Rules, runs: dict[str, Run], found: list[tuple[str, Finding]]) -> CheckReport:
    order = [one.condition for _, one in found if one.condition not in PASSED]
    order += [name for name in PASSED if rules.monotone or name != "monotonicity"]
    found.sort(
        key=lambda pair: ([FAIL, INCONCLUSIVE, PASS].index(pair[1].verdict), order.index(pair[1].condition))
    )
    rows = {name: (PASS, PASSED.get(name, "")) for name in order}
    if any(one.condition not in ("stationarity", "fixed point") for _, one in found):
        rows["stationarity"] = (INCONCLUSIVE, "not every run reached its end")
    rows |= {one.condition: (one.verdict, f"from {name}, {one.words}") for name, one in reversed(found)}
    history = pd.DataFrame(
        [
            (name, k, rules.sign * x.value, x.violation)
            for name in runs
            for k, x in enumerate(runs[name].iterates)
        ],
        columns=["run", "iteration", "objective", "violation"],
    )
    report = partial(CheckReport.of, rows, history=history)
    if not found or found[0][1].verdict == PASS:
        slow = any(one.condition == "stationarity" for _, one in found)
        ending = "is slow, but breaks no condition" if slow else "reaches a stationary point"
        return report(
            PASS, f"from {counted(len(rules.starts), 'start')}, the update {ending} (tol {rules.tol:g})"
        )
    name, (condition, verdict, words, point) = found[0]
    x, headline = rules.meter.problem.export(point.x), f"from {name}, {words} (tol {rules.tol:g})"
    if verdict == INCONCLUSIVE:
        return report(verdict, headline)
    code = f"x = {array_literal(x)}\n{comment('Call update(x) to see it.')}" * (point.x.size <= 32)
    return report(verdict, headline, condition=condition, counterexample=x, code=code, _origin="The point")
