"""From what a user passes as `solver=` to a certified answer."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial, singledispatch
from typing import Any

from cvx_sca.arrays import unwrap
from cvx_sca.errors import InputError, choose
from cvx_sca.kinds.registry import CLASS_NAMES, KINDS, kind_of
from cvx_sca.oracle.certified import LADDER, Options, solve_certified
from cvx_sca.subproblems.base import Certifiable, Subproblem
from cvx_sca.subproblems.solution import ORACLE_TOLERANCE, Solution, solve_each

SolverFunction = Callable[[Any], object]
"""From one subproblem, of the class that it is written for, to its optimal point."""
Solver = str | SolverFunction
"""A solver's name, an `Oracle`, or a function."""

SOLVERS = dict.fromkeys(["fast", "oracle", *(name for kind in KINDS.values() for name in kind.solvers)])
"""The names of the solvers."""


@cache
def _installed() -> list[str]:
    import cvxpy as cp

    return list(cp.installed_solvers())


@dataclass(frozen=True)
class Oracle:
    """The CVXPY oracle as a `solver=`. `Oracle()` is the same as `"oracle"`.

    By default SCS solves, and Clarabel is among the retries. Naming an installed CVXPY `solver` uses that one
    alone, and `options` go to it. The answer is `converged` only if its relative gap is within `tolerance`.
    """

    solver: str | None = None
    tolerance: float = ORACLE_TOLERANCE
    options: Options = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not 0 < self.tolerance < 1:
            raise InputError(f"tolerance must lie between 0 and 1, got {self.tolerance!r}")
        if self.solver is None and self.options:
            raise InputError(
                "options are specific to one solver, so name the solver, as in Oracle('SCS', options=...)"
            )

    def attempts(self) -> list[Options]:
        """The keyword arguments of CVXPY's `solve` for each attempt."""
        if self.solver is None:
            return list(LADDER)
        name = self.solver.upper()
        if name not in (installed := _installed()):
            raise InputError(f"CVXPY solver {name!r} is not installed; choose from {installed}")
        known = [settings for settings in LADDER if settings["solver"] == name]
        return [settings | self.options for settings in known or [{"solver": name}] * 2]

    def __call__(self, sub: Certifiable) -> Solution:
        return solve_by(sub, self)


def solve_subproblem(sub: Certifiable, solver: Solver = "fast") -> Solution:
    """Solve one subproblem or a batch. Whichever solver runs, its answer is checked by `sub.certify`.

    `solver` is "fast", "oracle", "bisection" (powers), "dual-newton" (covariances), an `Oracle`, or a
    function f(sub) -> array, which is called with one subproblem at a time. For a subproblem written in
    CVXPY, "fast" is its user's closed form if there is one, and the oracle otherwise.

    >>> import cvx_sca as sca
    >>> sca.solve_subproblem(sca.PowerSubproblem(gain=[2.0, 1.0], power=3.0)).x.round(3)
    array([1.75, 1.25])
    """
    if not callable(solver):
        choose("solver", solver, SOLVERS)
    return solve_by(sub, Oracle() if solver == "oracle" else solver)


@singledispatch
def solve_by(sub: Certifiable, solver: Solver) -> Solution:
    """Solve by an `Oracle`, a function or another known name. Each base class of subproblems registers."""
    raise InputError(f"sub must be a {' or '.join(CLASS_NAMES)}, got {type(sub).__name__}")


@solve_by.register
def _solve_under_budget(sub: Subproblem, solver: Solver) -> Solution:
    kind = kind_of(sub)
    if isinstance(solver, Oracle):
        models, attempts, tolerance = kind.models(), solver.attempts(), solver.tolerance
        return solve_each(sub, lambda one: solve_certified(one, models, attempts, tolerance), tolerance)
    if callable(solver):
        return solve_each(sub, partial(_ask, solver), ORACLE_TOLERANCE)
    if solver not in kind.solvers:
        able = " or ".join(name for name in SOLVERS if name in ("oracle", *kind.solvers))
        raise InputError(f"solver {solver!r} does not take a {type(sub).__name__}; use {able}")
    return kind.solvers[solver](sub)


def _ask(function: SolverFunction, sub: Subproblem) -> Solution:
    """A user's answer, with the multiplier that its gradient implies."""
    answer, space = function(sub), sub.feasible_set
    x = space.read("the solver's answer", answer.x if isinstance(answer, Solution) else answer).copy()
    multiplier = space.multiplier(sub.gradient(space.project(x)))
    return Solution(sub, x, unwrap(multiplier), getattr(answer, "iterations", 0), ORACLE_TOLERANCE)
