"""Whether a point is stationary. `gaps` tests a network on its own sets, and `kkt` tests all else."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cvx_sca.arrays import Allocation, Array, positive, whole
from cvx_sca.errors import InputError
from cvx_sca.modelled.accepting import as_problem
from cvx_sca.optimality.evidence import GROUPS, SAMPLE_BYTES, Evidence
from cvx_sca.optimality.gaps import network_report
from cvx_sca.optimality.report import Stationarity
from cvx_sca.problems.base import Problem
from cvx_sca.subproblems.sets import FEASIBILITY_TOLERANCE

if TYPE_CHECKING:
    import cvxpy as cp

EXACT_TOLERANCE = 1e-6
SAMPLED_TOLERANCE = 1e-2
SAMPLES = (2000, 8000, 32000)
"""By default the check takes each of these numbers of draws in turn, until it can decide."""
BREACH = (1e-9, 1e-4)
"""A loose bound makes any violation look small. So one above the first fraction of its constraint's size also
counts if restoring feasibility moves x by the second fraction of its magnitude."""


def stationarity(
    problem: "Problem | cp.Problem",
    x: "ArrayLike | Allocation | dict[cp.Variable, ArrayLike] | None" = None,
    *,
    tolerance: float | None = None,
    samples: int | None = None,
    confidence: float = 0.95,
    seed: int = 0,
) -> Stationarity:
    """Test whether a point is stationary. "Not stationary" comes with a better feasible point.

    On a network, each user's Frank-Wolfe gap must be at most `tolerance` of its own rate. On all else, each
    entry of x must be within `tolerance` of a certified KKT point's, relative to that entry. x may be a dict
    by Variable, and by default it is the Variables' own values.

    For a table of samples the test is exact, and `tolerance` defaults to 1e-6. Otherwise it defaults to 1e-2,
    and the test takes `samples` fresh draws: by default 2,000 to 32,000, as needed.

    >>> import cvxpy as cp, cvx_sca as sca
    >>> p = cp.Variable(2)
    >>> budget = cp.sum(p) <= 2
    >>> report = sca.stationarity(cp.Problem(cp.Maximize(cp.sum(cp.log(p))), [budget]), {p: [1, 1]})
    >>> report.verdict, float(report.kkt.multiplier(budget).round(6))
    ('stationary', 1.0)
    """
    return judged(as_problem(problem), x, tolerance, samples, confidence, seed)


def judged(
    problem: Problem,
    x: object,
    tolerance: float | None = None,
    samples: int | None = None,
    confidence: float = 0.95,
    seed: int = 0,
    climb: bool = True,
) -> Stationarity:
    """`stationarity`. Without `climb`, a report on random samples may leave out `better` and `loss`."""
    table = problem.source.table
    default = SAMPLED_TOLERANCE if table is None else EXACT_TOLERANCE
    tolerance = positive("tolerance", default if tolerance is None else tolerance)
    if not 0.5 <= positive("confidence", confidence) < 1:
        raise InputError(f"confidence must be at least 0.5 and below 1, got {confidence!r}")
    counts = SAMPLES if samples is None else (whole("samples", samples, GROUPS),)
    seed, space, given = whole("seed", seed, 0), problem.feasible_set, problem.read("x", x)
    violations = pd.DataFrame(space.violations(given)).rename_axis(problem.holder)
    breach = violations.max(axis=None)
    if breach > FEASIBILITY_TOLERANCE:
        point = space.project(given)
    elif problem.measure == "cost" and np.isfinite(
        problem.cost_and_gradient(given, next(iter(problem.held_out(1, 0))))[0]
    ):
        point = given  # A projection would move it by more than the test allows, where the units differ.
    else:
        point = problem.feasible("x", x)
    for count in counts:
        evidence = Evidence(problem, table, count, confidence, seed)
        report = _report(evidence, point, tolerance, climb)
        room = problem.test != "KKT" or 4 * count * problem.source.sample_bytes <= SAMPLE_BYTES
        if evidence.exact or report.verdict != "undecided" or not room:
            break
    report = replace(report, table=report.table.join(violations.add_suffix("_violation")))
    distance = float(abs(point - given).max())
    if counts_as_feasible(given, point, breach):
        return report
    user, constraint = violations.stack().idxmax()
    if report.value is None:
        own = f" And {problem.holder} {user} violates its {constraint} constraint by {breach:.3g}."
        return replace(report, message=report.message + own)
    message = (
        f"Infeasible: {problem.holder} {user} violates the {constraint} constraint by {breach:.3g} of its "
        f"size. The nearest feasible point differs by up to {distance:.3g} in an entry, and has a "
        f"{problem.measure} of {report.value:.7g}. It is {report.message[0].lower()}{report.message[1:]}"
    )
    better = problem.export(point) if report.better is None else report.better
    return replace(
        report, verdict="infeasible", value=None, message=message, better=better, local_optimum=None
    )


def counts_as_feasible(given: Array, nearest: Array, breach: float) -> bool:
    """Whether a point's worst violation is small enough to pass for rounding."""
    far = abs(nearest - given).max() > BREACH[1] * abs(given).max()
    return bool(breach <= (BREACH[0] if far else FEASIBILITY_TOLERANCE))


def _report(evidence: Evidence, point: Array, tolerance: float, climb: bool) -> Stationarity:
    if evidence.problem.test == "Frank-Wolfe gap":
        return network_report(evidence, point, tolerance, climb)
    from cvx_sca.optimality.kkt_report import kkt_report

    return kkt_report(evidence, point, tolerance, climb)
