"""`solve`: from a problem and its settings to a `Result`."""

import warnings
from collections.abc import Callable, Collection
from dataclasses import replace
from time import monotonic
from typing import TYPE_CHECKING, Literal

from numpy.typing import ArrayLike

from cvx_sca.algorithm.checkpoints import Checkpoint
from cvx_sca.algorithm.history import Recorder
from cvx_sca.algorithm.iteration import Algorithm, State
from cvx_sca.algorithm.loop import Loop
from cvx_sca.algorithm.refinement import Refinement, most_samples, refiner
from cvx_sca.algorithm.result import SHORT, Result
from cvx_sca.algorithm.starts import Starts
from cvx_sca.algorithm.step_sizes import StepSizes
from cvx_sca.arrays import Allocation, positive, whole
from cvx_sca.deadline import deadline
from cvx_sca.errors import ConvergenceWarning, InputError
from cvx_sca.modelled.accepting import as_problem
from cvx_sca.problems.base import Problem
from cvx_sca.progress_bar import progress_bar
from cvx_sca.solving import Solver

if TYPE_CHECKING:
    import cvxpy as cp

ITERATIONS = 200


def solve(
    problem: "Problem | cp.Problem",
    method: str = "best-response",
    solver: Solver = "fast",
    iterations: int | None = None,
    seed: int = 0,
    evaluate_every: int | None = 1,
    refine: bool | Refinement | None = None,
    starts: int | Literal["auto"] = 1,
    *,
    x0: "ArrayLike | Allocation | dict[cp.Variable, ArrayLike] | None" = None,
    tau: ArrayLike | None = None,
    steps: StepSizes | None = None,
    batch_size: int | None = None,
    price_noise: float = 0.0,
    tolerance: float | None = None,
    time_limit: float | None = None,
    callback: Callable[[State], object] | None = None,
    evaluation_samples: int = 1000,
    audit_every: int | None = None,
    record: Collection[str] = (),
    checkpoint: Checkpoint | None = None,
    timeout: float | None = None,
    progress: bool = False,
) -> Result:
    """Run Algorithm 1, or another `method`, from `x0` (by default the budget spread evenly).

    `solver`, `tau`, `steps`, `price_noise` and `seed` are as for `Algorithm`. `batch_size=1` is the paper's
    one sample per iteration. By default a batch is as large as the gradient's noise calls for, up to 64.

    A run ends after `iterations`, once ‖step‖/γ ≤ `tolerance`·‖x‖, after `time_limit` seconds, or when
    `callback(state)` returns True. `refine` then goes on to a stationary point. With several `starts`, all
    but the first are random, and the best is returned; "auto" picks starts that suit the problem's structure.

    `refine` is on by default for a problem that has `constraints`, minimum rates or a maximum of costs, or
    that comes `from_cvxpy`. `iterations` is 200 by default. It is 0 before the refinement of a network with
    minimum rates, or of a modelled problem in which nothing is random.

    Every `evaluate_every` iterations, and after the last, the ergodic rate is evaluated: on the problem's
    table, or on `evaluation_samples` held-out draws. Every `audit_every` iterations the oracle solves one
    user's subproblem again. `record` adds "iterates", "user_rates", "gap" or "tracking_error" to the history.

    After `timeout` seconds the whole call ends, with the best feasible point so far and the status "timeout".
    With `checkpoint=Checkpoint(path)`, repeating a call that was interrupted or timed out resumes it.
    `progress=True` shows a bar in a terminal or a notebook.

    >>> import cvx_sca as sca
    >>> problem = sca.SisoIC([[[[1.0, 0.5]]]], power=5.0)  # one link, two subcarriers
    >>> sca.solve(problem, refine=True).x.round(3)
    array([[4., 1.]])
    """
    began, timeout = monotonic(), None if timeout is None else positive("timeout", timeout)
    problem = as_problem(problem)
    if checkpoint is not None and not isinstance(checkpoint, Checkpoint):
        raise InputError(f"checkpoint must be a Checkpoint, as in Checkpoint('run.npz'); got {checkpoint!r}")
    stored = checkpoint.stored_defaults(problem) if checkpoint else {}
    algorithm = Algorithm(
        problem,
        method,
        solver,
        tau=tau,
        steps=steps,
        batch_size=stored.get("batch_size") if batch_size is None else batch_size,
        price_noise=price_noise,
        seed=seed,
    )
    algorithm.tuned |= stored.get("tuned", False)
    if tau is None and len(stored.get("tau") or ()) == problem.users:
        algorithm.tau = problem.per_user("tau", stored["tau"])
    if refine is None:
        refine = stored.get("refine", problem.joined or problem.imported)
    default_length = iterations is None
    if iterations is None:
        direct = refine and method == "best-response" and _needs_no_averaging(problem)
        iterations = stored.get("iterations", 0 if direct else ITERATIONS)
    if not isinstance(refine, bool | Refinement):
        raise InputError(f"refine must be True, False or a Refinement, got {refine!r}")
    refinement = Refinement() if refine is True else refine or None
    if refinement and refinement.max_samples is None:
        refinement = replace(refinement, max_samples=stored.get("max_samples") or most_samples(problem))
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be a function of the state, got {type(callback).__name__}")
    loop = Loop(
        algorithm,
        Recorder(algorithm, evaluate_every, evaluation_samples, audit_every, record),
        whole("iterations", iterations, 0),
        None if tolerance is None else positive("tolerance", tolerance),
        None if time_limit is None else positive("time_limit", time_limit),
        callback,
        refinement,
        Starts(problem, starts, algorithm.seed),
    )
    start = algorithm.init(x0)
    first = loop.begin(start, [], None)
    with progress_bar(progress) as show, deadline(timeout and timeout - (monotonic() - began)):
        loop = replace(loop, show=show)
        finished = checkpoint.drive(loop, first) if checkpoint else loop.finish(first)
        result = loop.result(finished, start.point)
    result.settings.update(timeout=timeout, ran=_ran(loop))
    _warn(result, default_length)
    return result


def _ran(loop: Loop) -> dict[str, str | None]:
    """The names of the method of the iterations, of that of the refinement, and of the stationarity test."""
    algorithm, problem = loop.algorithm, loop.algorithm.problem
    method = "constrained stochastic SCA" if problem.restricted else algorithm.name
    return {
        "iterations": method if loop.iterations else None,
        "refinement": refiner(algorithm) if loop.refinement else None,
        "test": problem.test if loop.refinement else None,
    }


def _needs_no_averaging(problem: Problem) -> bool:
    """Whether refinement alone is the quicker way: nothing is random, or a network has minimum rates."""
    if problem.measure == "rate":
        return problem.restricted
    return problem.source.table is not None and len(problem.source.table) == 1 and not problem.closed_forms


def _warn(result: Result, default_length: bool) -> None:
    if count := int(result.history["unconverged"].sum()):
        message = f"{count} subproblem answers could not be proved optimal; see history['unconverged']"
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    if result.status in SHORT:
        measured = result.status.startswith("refinement") and result.refined_gap
        gap = f" (gap {result.refined_gap:.3g})" if measured else ""
        warnings.warn(result.message + gap, ConvergenceWarning, stacklevel=3)
    elif result.detail and default_length:  # Whoever sets `iterations` may want to see a rough point.
        warnings.warn(result.detail, ConvergenceWarning, stacklevel=3)
