"""Anyone's allocations, one for each sample, each judged as `stationarity` would judge it alone."""

import numpy as np
import pandas as pd

from cvx_sca.algorithm.batched.ascent import DOUBTFUL, PASSED
from cvx_sca.algorithm.batched.registry import batch_for
from cvx_sca.algorithm.each import ascended, in_slices, naming
from cvx_sca.arrays import Array, positive
from cvx_sca.networks.base import Network
from cvx_sca.optimality.evidence import Evidence
from cvx_sca.optimality.gaps import judge_gaps
from cvx_sca.optimality.stationarity import EXACT_TOLERANCE, counts_as_feasible
from cvx_sca.problems.base import ROUNDING


def check_each(problem: Network, samples: Array, x: Array, tolerance: float | None = None) -> pd.DataFrame:
    """For each sample s, the `rate`, `gap`, `breach` and `verdict` of x[s].

    The violation is the worst violation of a constraint, as a fraction of its size. The rate and the gap are
    those of the nearest feasible point, so that no allocation gains by breaking a constraint.
    """
    tolerance = positive("tolerance", EXACT_TOLERANCE if tolerance is None else tolerance)
    space = problem.feasible_set
    points: Array = np.empty(x.shape, problem.allocation_type)
    rate, gap, breach = np.full((3, len(x)), np.nan)
    feasible, outcome = np.ones(len(x), bool), np.full(len(x), DOUBTFUL)
    for s in range(len(x)):
        with naming(s):
            points[s] = given = problem.read("the allocation", x[s])
        breach[s] = space.violation(given).max()
        if breach[s] > ROUNDING:
            points[s] = space.project(given)
            feasible[s] = counts_as_feasible(given, points[s], breach[s])

    def test(part: slice) -> None:
        found = ascended(problem, samples[part], points[part, None], tolerance, np.array([0]))
        rate[part], gap[part], outcome[part] = found.rate, found.gap, found.outcome

    if batch_for(problem):
        in_slices(samples, points, test)
    verdict = np.where(outcome == PASSED, "stationary", "not stationary").astype(object)
    for s in np.flatnonzero(outcome == DOUBTFUL).tolist():
        with naming(s):
            evidence = Evidence(problem, samples[s : s + 1])
            here = evidence.at(points[s])
            gaps = space.gap(here.x, here.local.gradient)
            rate[s], gap[s], verdict[s] = (
                here.local.value,
                gaps.sum(),
                judge_gaps(evidence, here, gaps, tolerance)[0],
            )
    verdict[~feasible] = "infeasible"
    return pd.DataFrame({"rate": rate, "gap": gap, "breach": breach, "verdict": verdict}).rename_axis(
        "sample"
    )
