"""`explain` and its result."""

from typing import TYPE_CHECKING, Any, cast

from cvx_sca.errors import InputError
from cvx_sca.kinds.registry import CLASS_NAMES
from cvx_sca.modelled.accepting import as_problem
from cvx_sca.networks.base import Network
from cvx_sca.solving import solve_subproblem
from cvx_sca.subproblems.base import Subproblem
from cvx_sca.teaching import display
from cvx_sca.teaching.analysis import Analysis
from cvx_sca.teaching.model_step import ModelStep
from cvx_sca.teaching.replay import replay

if TYPE_CHECKING:
    from cvx_sca.modelled.problem import ModelledProblem


class Explanation(Analysis):
    """A subproblem taken apart. Print it, or leave it as the last line of a notebook cell."""

    def __repr__(self) -> str:
        return display.write(self, display.Text())

    def _repr_markdown_(self) -> str:
        return display.write(self, display.Markdown())


def explain(subject: Any, user: int | None = None, iteration: int | None = None, **settings: Any) -> Any:
    """Take apart one subproblem, or the one that `user` (from 0) solves at `iteration` (from 1) of a run.

    For a run, give the network and those arguments of `solve` that decide its path: `method`, `solver`,
    `seed`, `x0`, `tau`, `steps`, `batch_size` and `price_noise`. The run's first start is replayed.

    For a `cp.Problem` or a `ModelledProblem` alone, show what is kept and what is linearised, the Lagrangian,
    and the KKT conditions at the point that `solve` finds.

    >>> import cvxpy as cp, cvx_sca as sca
    >>> x = cp.Variable(name="x")
    >>> limit = x >= 3
    >>> float(sca.explain(cp.Problem(cp.Minimize(x**2), [limit])).kkt.multiplier(limit).round(6))
    6.0
    """
    if not isinstance(subject, Subproblem):
        try:
            problem = as_problem(subject)
        except InputError:
            if hasattr(subject, "objective"):
                raise
            kinds = f"{', '.join(CLASS_NAMES)} or a network, or a ModelledProblem or a cp.Problem"
            raise InputError(f"subject must be a {kinds}; got {type(subject).__name__}") from None
        if not isinstance(problem, Network) and user is None and iteration is None and not settings:
            from cvx_sca.teaching.model_parts import ModelParts

            return ModelParts(cast("ModelledProblem", problem))
        if user is None or iteration is None:
            raise InputError("a run has a subproblem for each user and iteration; give both")
        turn = replay(problem, user, iteration, settings)
        if isinstance(problem, Network) and not problem.constrained:
            return Explanation(turn.subproblem, solve_subproblem(turn.subproblem), turn)
        return ModelStep(turn)
    if subject.batch_shape:
        raise InputError(f"subject is a batch of shape {subject.batch_shape}; pick one member with sub[i]")
    if user is not None or iteration is not None or settings:
        raise InputError("user, iteration and a run's settings go with a network, not with a subproblem")
    return Explanation(subject, solve_subproblem(subject))
