"""Clarabel and SCS on: minimise ½vᵀPv + cᵀv subject to b − Av in a product of cones.

The rows are `zero` equations, `nonneg` inequalities, and then the curved cones of `dims`.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import clarabel
import numpy as np
import scs
from scipy import sparse

from cvx_sca.arrays import Array
from cvx_sca.expressions.internals import ConeSizes
from cvx_sca.oracle.models import solver_failed
from cvx_sca.oracle.output import held_output

TOLERANCE, USABLE = 1e-12, 1e-6
"""The accuracy that a `ConeProgram` is solved for, and the least at which an answer is still of use."""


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
    if careful:
        settings.max_step_fraction, settings.equilibrate_enable = 0.8, False
    cones = [clarabel.ZeroConeT(zero), clarabel.NonnegativeConeT(nonneg)]
    cones += [*map(clarabel.SecondOrderConeT, dims.soc), *map(clarabel.PSDTriangleConeT, dims.psd)]
    cones += [*[clarabel.ExponentialConeT()] * dims.exp, *map(clarabel.PowerConeT, dims.p3d)]
    try:
        return clarabel.DefaultSolver(p, c, a, b, cones, settings).solve()
    except BaseException as error:
        if not solver_failed(error):
            raise
        return None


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
    solver = scs.SCS(data, cones, scale=1.0, **settings)
    with held_output():
        found = solver.solve(warm_start=bool(start), **start)
    if found["info"]["status_val"] == scs.SIGINT:  # SCS catches Ctrl-C
        raise KeyboardInterrupt
    return dict(found)


class Found(NamedTuple):
    """The variables, the multipliers and the slacks; and the largest of the residuals and the duality gap."""

    x: Array
    y: Array
    s: Array
    error: float


class ConeProgram(NamedTuple):
    """A program in Clarabel's order, whose first `linear` rows are equations and inequalities."""

    p: sparse.csc_array
    c: Array
    a: sparse.csc_array
    b: Array
    zero: int
    linear: int
    dims: ConeSizes
    order: Array
    """For the rows of `dims`, each one's place in the order of SCS."""

    def solve(self, polish: bool) -> Found | None:
        """Clarabel's answer. An interior point is inexact on a curved boundary, so SCS can `polish` it."""
        sizes = self.zero, self.linear - self.zero, self.dims
        for careful in (False, True):
            found = by_clarabel(*self[:4], *sizes, (1e-9 if careful else TOLERANCE, USABLE), careful)
            if found is not None and str(found.status).endswith("Solved"):
                gap = abs(found.obj_val - found.obj_val_dual) / max(1.0, abs(found.obj_val))
                error = max(gap, found.r_prim, found.r_dual)
                plain = Found(np.array(found.x), np.array(found.z), np.array(found.s), error)
                return self._polished(plain) if polish and error > 10 * TOLERANCE else plain
        return None

    def _polished(self, plain: Found) -> Found:
        first = len(self.b) - len(self.order)
        places = np.concatenate([np.arange(first), first + self.order])
        back = np.argsort(places)
        data = {"P": self.p, "A": self.a[back].sorted_indices(), "b": self.b[back], "c": self.c}
        start = {"x": plain.x, "y": plain.y[back], "s": plain.s[back]}
        found = by_scs(data, self.zero, self.linear - self.zero, self.dims, start, TOLERANCE, 1000)
        error = max(found["info"][name] for name in ("res_pri", "res_dual", "gap"))
        return (
            Found(found["x"], found["y"][places], found["s"][places], error) if error < plain.error else plain
        )
