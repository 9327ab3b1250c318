"""What the oracle's CVXPY models share.

A conditioned model is compiled once for each shape, and has the form below, which is DPP. Blocks each
have such terms, and share the budget. `conditioning` explains how a subproblem is brought into it.

    maximise  weight·logdet(floor + gain ∘ y) + ⟨linear, y⟩ − Σ curvature ∘ |y|²
    over      y ⪰ 0, tr y ≤ budget
"""

from collections.abc import Mapping
from dataclasses import dataclass
from threading import Lock

import cvxpy as cp
import numpy as np

from cvx_sca.arrays import Array, PerMember
from cvx_sca.deadline import check_deadline
from cvx_sca.errors import silenced
from cvx_sca.oracle.conditioning import Answer, Options
from cvx_sca.oracle.output import held_output

_LOCK = Lock()  # a compiled model keeps its data in shared Parameters


def solver_failed(error: BaseException) -> bool:
    """Whether a solver gave up. Clarabel does so with a Rust panic, which has no class to import."""
    return isinstance(error, cp.SolverError) or type(error).__name__ == "PanicException"


def quiet_solve(problem: cp.Problem, **options: object) -> bool:
    """Solve from cold, and say whether a point came back. The solver's doubts are dropped: we certify."""
    check_deadline()
    with silenced(message="Solution may be inaccurate"), silenced(RuntimeWarning), held_output() as printed:
        try:
            problem.solve(warm_start=False, **options)
        except BaseException as error:
            if not solver_failed(error):
                raise
            if "interrupted" in printed.getvalue():  # SCS catches Ctrl-C, and reports it as a failure
                raise KeyboardInterrupt from None
            return False
    return all(v.value is not None and np.isfinite(v.value).all() for v in problem.variables())


@dataclass(frozen=True)
class Model:
    """A compiled problem in y, whose first constraint is the budget."""

    y: cp.Expression
    problem: cp.Problem
    compiled: bool = True
    """Whether CVXPY compiles it once, or for each solve."""

    def solve(self, values: Mapping[str, PerMember], options: Options) -> Answer | None:
        """Solve for these values of the Parameters; None if the solver gave no point."""
        with _LOCK:
            for name, parameter in self.problem.param_dict.items():
                parameter.project_and_assign(np.asarray(values[name]))
            if not quiet_solve(
                self.problem, enforce_dpp=self.compiled, ignore_dpp=not self.compiled, **options
            ):
                return None
            price = self.problem.constraints[0].dual_value
            return np.array(self.y.value), float(price), self.problem.solver_stats.num_iters or 0


def hermitian_variable(size: int) -> tuple[cp.Expression, cp.Expression]:
    """The real and imaginary parts of a Hermitian matrix, with size² real unknowns between them."""
    re = cp.Variable((size, size), name="re", symmetric=True)
    if size == 1:
        return re, cp.Constant(np.zeros((1, 1)))
    upper = cp.vec_to_upper_tri(cp.Variable(size * (size - 1) // 2, name="im"), strict=True)
    return re, upper - upper.T


def real_form(re: cp.Expression, im: cp.Expression) -> cp.Expression:
    """The real matrix that has each eigenvalue of the Hermitian re + j·im twice."""
    return cp.bmat([[re, -im], [im, re]])


def named(name: str, value: Array, **attributes: bool) -> cp.Parameter:
    """A Parameter that holds `value` and prints as `name`."""
    return cp.Parameter(value.shape, name, value=value, complex=np.iscomplexobj(value), **attributes)
