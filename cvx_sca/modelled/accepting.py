"""Whatever takes a `ModelledProblem` also takes a `cp.Problem`. This module does not load CVXPY."""

import sys
from typing import Any

from cvx_sca.problems.base import Problem, require_problem


def as_problem(problem: Any) -> Problem:
    """The problem itself, or a CVXPY problem as `ModelledProblem.from_cvxpy` reads it."""
    if "cvxpy" in sys.modules and isinstance(problem, sys.modules["cvxpy"].Problem):
        from cvx_sca.modelled.problem import ModelledProblem

        return ModelledProblem.from_cvxpy(problem)
    require_problem(problem)
    assert isinstance(problem, Problem)
    return problem
