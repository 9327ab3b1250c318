"""The test for a network: each user's gap, max over its feasible y of ⟨∇U(x), y − x⟩, against its own rate.

With random samples the gradient is an estimate, and a maximum over a noisy gradient is too high on average.
So the two ends of the interval come from different estimates, each with a Student t margin over groups:

- Upper: the gap of the mean gradient, which is at least the unbiased gain along the true best direction.
- Lower: the gain along a direction chosen on half the groups and measured on the others. That is an
  unbiased estimate of the gain along one feasible direction, and the gap is the greatest such gain.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from cvx_sca.arrays import Array
from cvx_sca.line_search import step_lengths
from cvx_sca.optimality.ascent import climbed
from cvx_sca.optimality.evidence import FEW_SAMPLES, HEAVY_TAILS, Estimate, Evidence, Finding, outliers
from cvx_sca.optimality.report import Stationarity
from cvx_sca.problems.base import Problem
from cvx_sca.solving import solve_subproblem

PROXIMAL = 1e-4
"""The step to a better point has τ‖x‖² equal to this fraction of the gap: enough to make the step unique."""


def _with_total(parts: Array) -> Array:
    return np.concatenate([parts, parts.sum(axis=-1, keepdims=True)], axis=-1)


def intervals(evidence: Evidence, here: Estimate, gaps: Array) -> tuple[Array, Array]:
    """The lower and upper ends for each user's gap and, last, for their sum."""
    space, gaps = evidence.problem.feasible_set, _with_total(gaps)
    if evidence.exact:
        return gaps, gaps

    def gains(chosen_on: Array, measured_on: Array) -> Array:
        direction = space.maximise_linear(chosen_on.mean(axis=0)) - here.x
        return _with_total(np.array([space.inner(gradient, direction) for gradient in measured_on]))

    held_out = gains(here.gradients[::2], here.gradients[1::2])
    margins = np.append(evidence.margin(held_out[:, :-1], len(gaps) - 1), evidence.margin(held_out[:, -1]))
    low = np.clip(held_out.mean(axis=0) - margins, 0.0, gaps)
    return low, gaps + evidence.margin(gains(here.gradients, here.gradients))


def allowances(problem: Problem, here: Estimate, tolerance: float) -> Array:
    """The gap that each user may have and, last, that all may have together."""
    return tolerance * np.append(problem.stakes(here.x, here.local), abs(here.local.value))


def within_tolerance(problem: Problem, here: Estimate, gaps: Array, tolerance: float) -> bool:
    """Whether these gaps are small enough."""
    return bool((_with_total(gaps) <= allowances(problem, here, tolerance)).all())


def judge_gaps(evidence: Evidence, here: Estimate, gaps: Array, tolerance: float) -> Finding:
    """Stationary if the upper ends are allowed. Not so if a lower end is not, and a point is better."""
    problem = evidence.problem
    if not np.isfinite(gaps).all():
        return Finding("undecided", reason="the solvers could not optimise over the feasible set")
    (low, high), allowed = intervals(evidence, here, gaps), allowances(problem, here, tolerance)
    worst = int(np.argmax(gaps / np.maximum(allowed[:-1], 1e-100)))
    if (low > allowed).any():
        movers = (low > allowed)[:-1] | (low[-1] > allowed[-1])
        if found := _better(evidence, here, gaps, movers):
            return Finding("not stationary", worst, *found)
        if evidence.exact:
            reason = "the gap is above the tolerance, but no step gains more than rounding error"
            return Finding("undecided", worst, reason=reason)
    if not evidence.exact and (shift := outliers(here.gradients)).any():
        shifted = _with_total(problem.feasible_set.gap(here.x, here.local.gradient + shift))
        if (shifted > np.maximum(allowed, high)).any():
            return Finding("undecided", worst, reason=HEAVY_TAILS)
    if (high <= allowed).all():
        return Finding("stationary", worst)
    return Finding("undecided", worst, reason=FEW_SAMPLES)


def _targets(problem: Problem, here: Estimate, gaps: Array) -> Iterator[Array]:
    """The best responses, which a very high SNR can lose in rounding; then the y that sets the gap."""
    space, x, local = problem.feasible_set, here.x, here.local
    vertex = space.maximise_linear(local.gradient)
    sizes = np.maximum(space.inner(x, x), space.inner(vertex, vertex))
    tau = PROXIMAL * gaps / np.where(sizes > 0, sizes, 1.0)
    if np.isfinite(tau).all():
        yield solve_subproblem(problem.subproblem(local, local.price, x, 1.0, tau)).x
    yield vertex


def _better(evidence: Evidence, here: Estimate, gaps: Array, movers: Array) -> tuple[Array, float] | None:
    """A point that is better when the `movers` move, and by how much. Fresh samples must confirm it."""
    problem, x, fresh = evidence.problem, here.x, evidence.fresh
    before = here if evidence.exact else fresh.at(x)
    for target in _targets(problem, here, gaps):
        step = problem.feasible_set.expand(movers) * (target - x)
        for length in step_lengths(1.0, 3e-12 if evidence.exact else 9e-4, 0.25):
            y = x + length * step
            gains = fresh.at(y).gains_over(before)
            if gains.mean() > fresh.margin(gains):
                return y, float(gains.mean())
    return None


def gap_report(evidence: Evidence, x: Array) -> tuple[Stationarity, Estimate, Array]:
    """A report of the gaps without a verdict, the objective near x, and each user's gap."""
    problem, here = evidence.problem, evidence.at(x)
    gaps, value = problem.feasible_set.gap(x, here.local.gradient), here.local.value
    gap, doubt = float(gaps.sum()), float(evidence.margin(here.values))
    low, high = (float(ends[-1]) for ends in intervals(evidence, here, gaps))
    bounds = sorted(problem.report(end) for end in (value - doubt, value + high + doubt))
    table = pd.DataFrame({"gap": gaps} | problem.conditions(x, here.local.gradient)).rename_axis(
        problem.holder
    )
    relative = gap / abs(value) if value else np.inf if gap else 0.0
    optimum = (bounds[0], bounds[1]) if problem.concave else None
    return (
        Stationarity("undecided", gap, (low, high), relative, problem.report(value), optimum, table),
        here,
        gaps,
    )


def network_report(evidence: Evidence, x: Array, tolerance: float, climb: bool) -> Stationarity:
    """The verdict on a network's allocation; and if asked to `climb`, what is left to gain."""
    problem, (report, here, gaps) = evidence.problem, gap_report(evidence, x)
    finding = judge_gaps(evidence, here, gaps, tolerance)
    better, improvement = finding.better, finding.improvement
    best, loss, beyond = climbed(evidence, here, better, tolerance) if climb else (x, 0.0, False)
    optimum = (
        False
        if beyond or better is not None
        else True
        if problem.concave and finding.verdict == "stationary"
        else None
    )
    if better is None and beyond:
        better, improvement = best, loss
    report = replace(
        report,
        verdict=finding.verdict,
        better=None if better is None else problem.export(better),
        improvement=improvement,
        loss=max(loss, improvement),
        local_optimum=optimum,
    )
    return replace(report, message=_words(report, evidence, finding, tolerance))


def _words(report: Stationarity, evidence: Evidence, finding: Finding, tolerance: float) -> str:
    holder, (low, high) = evidence.problem.holder, report.interval
    basis = f"{evidence.confidence:.0%} interval from {evidence.count} samples: {low:.3g} to {high:.3g}"
    relative = (
        f"or {100 * report.relative_gap:.3g}% of the rate"
        if np.isfinite(report.relative_gap)
        else "and the rate is zero"
    )
    words = (
        f"{report.verdict.capitalize()}{f', because {finding.reason}' if finding.reason else ''}: the "
        f"stationarity gap is {report.gap:.3g} nats ({'exact' if evidence.exact else basis}), {relative}; "
        f"the tolerance is {100 * tolerance:g}%, in total and per {holder}."
    )
    if finding.better is not None:
        words += (
            f" {holder.capitalize()} {finding.user} is furthest from stationary, and a point nearby gains "
            f"{finding.improvement:.3g} nats. Going on uphill gains {report.loss:.3g} nats."
        )
    elif report.local_optimum is False:
        words += f" But it is no local optimum: going uphill from next to it gains {report.loss:.3g} nats."
    if report.optimum:
        return "{} The global optimum lies between {:.7g} and {:.7g} nats.".format(words, *report.optimum)
    return f"{words} The problem is not known to be convex, so stationary does not mean globally optimal."
