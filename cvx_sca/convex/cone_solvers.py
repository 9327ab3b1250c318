"""Clarabel and SCS on: minimise ½vᵀPv + cᵀv subject to b − Av in a product of cones.

The rows are `zero` equations, `nonneg` inequalities, and then the curved cones of `dims`.
"""

from collections.abc import Mapping
from math import inf
from typing import Any

import clarabel
import scs
from scipy import sparse

from cvx_sca.arrays import Array
from cvx_sca.deadline import check_deadline, seconds_left
from cvx_sca.expressions.internals import ConeSizes
from cvx_sca.oracle.models import solver_failed
from cvx_sca.oracle.output import held_output


def by_clarabel(
    p: sparse.csc_array,
    c: Array,
    a: sparse.csc_array,
    b: Array,
    zero: int,
    nonneg: int,
    dims: ConeSizes,
    tolerances: tuple[float, float],
    careful: bool,
) -> "clarabel.DefaultSolution | None":
    """Clarabel's answer, for the accuracy that is wanted and the one that will do; None if it breaks down."""
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads, settings.chordal_decomposition_enable = False, 1, False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerances[0]
    settings.reduced_tol_gap_abs = settings.reduced_tol_gap_rel = settings.reduced_tol_feas = tolerances[1]
    settings.time_limit = max(seconds_left(), 0.0)
    if careful:
        settings.max_step_fraction, settings.equilibrate_enable = 0.8, False
    cones = [clarabel.ZeroConeT(zero), clarabel.NonnegativeConeT(nonneg)]
    cones += [*map(clarabel.SecondOrderConeT, dims.soc), *map(clarabel.PSDTriangleConeT, dims.psd)]
    cones += [*[clarabel.ExponentialConeT()] * dims.exp, *map(clarabel.PowerConeT, dims.p3d)]
    try:
        found = clarabel.DefaultSolver(p, c, a, b, cones, settings).solve()
    except BaseException as error:
        if not solver_failed(error):
            raise
        return None
    check_deadline()
    return found


def by_scs(
    data: Mapping[str, object],
    zero: int,
    nonneg: int,
    dims: ConeSizes,
    start: Mapping[str, Array],
    tolerance: float,
    iterations: int,
) -> dict[str, Any]:
    """SCS's answer, from a `start` that may be empty."""
    cones = {"z": zero, "l": nonneg, "q": dims.soc, "s": dims.psd, "ep": dims.exp, "p": dims.p3d}
    settings = {"eps_abs": tolerance, "eps_rel": tolerance, "max_iters": iterations, "verbose": False}
    limit = {"time_limit_secs": max(left, 1e-3)} if (left := seconds_left()) < inf else {}
    solver = scs.SCS(data, cones, scale=1.0, **settings, **limit)
    with held_output():
        found = solver.solve(warm_start=bool(start), **start)
    if found["info"]["status_val"] == scs.SIGINT:  # SCS catches Ctrl-C
        raise KeyboardInterrupt
    check_deadline()
    return dict(found)
