"""`validate` and `assert_valid`."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from cvx_sca.errors import InputError
from cvx_sca.kinds.registry import KINDS
from cvx_sca.problems.base import Problem
from cvx_sca.progress_bar import Show, progress_bar, unseen
from cvx_sca.solving import Solver
from cvx_sca.validation.cases import KindSuite
from cvx_sca.validation.findings import main_failures, worst_failure
from cvx_sca.validation.isolation import Reply, isolated
from cvx_sca.validation.matlab_code import MatlabFunction, is_m_file
from cvx_sca.validation.matlab_process import MatlabProcess
from cvx_sca.validation.report import ValidationReport
from cvx_sca.validation.shrink import may_break, same_fault
from cvx_sca.validation.shrink import shrink as shrink_failure
from cvx_sca.validation.suite import TOLERANCE, Choice, Names, Sampler, Suite, tolerance
from cvx_sca.validation.verdicts import INCONCLUSIVE, Case, Failure, Judgement, Reference, Trial, judge

if TYPE_CHECKING:
    import cvxpy as cp

Subject: TypeAlias = "str | Problem | cp.Problem | Callable[[int], cp.Problem]"

TIME_LIMIT = 10.0

PATIENCE = 30.0
"""Three or more time-outs end the run once they have cost this many seconds, or if no call has ended."""


class PythonCalls:
    """A Python function, to be called as call(reference, seconds) -> Reply, and closed afterwards."""

    def __init__(self, function: Callable[..., object], isolate: bool) -> None:
        self._call = isolated(function, isolate)
        self.close = self._call.close

    def __call__(self, reference: Reference, limit: float) -> Reply:
        return self._call(reference.argument, limit)


Caller = PythonCalls | MatlabProcess


def validate(
    solver: Solver | Callable[..., object] | Path,
    kind: Subject,
    *,
    user: int | None = None,
    assume: Names | None = None,
    families: Names | None = None,
    masks: bool = False,
    cases: object = (),
    sampler: Sampler | None = None,
    count: int | None = None,
    seed: int = 0,
    tol: float = TOLERANCE,
    time_limit: float = TIME_LIMIT,
    shrink: bool = True,
    isolate: bool = True,
    progress: bool = False,
) -> ValidationReport:
    """Try `solver` on seeded cases, prove each answer right or wrong, and shrink the worst failure.

    solver: for a CVXPY problem, a function that takes the Parameters' values by name and returns the
        Variable's value, or a dict by name if there are several. Otherwise f(sub) -> array, which gets one
        subproblem at a time; or the name of a built-in solver. The path of a .m file runs in MATLAB or
        GNU Octave.
    kind: what the solver claims to solve: a convex `cp.Problem` with Parameters, or a function from a size to
        one; a kind of subproblem, such as "power" or "covariance"; or a `ModelledProblem`.
    user: for a `ModelledProblem`, the one user whose subproblems `solver` takes; by default it takes all.
    assume: what a solver of subproblems may rely on: "no-proximal", "no-linear", "negative-linear",
        "full-rank", "real", "white-noise". A `ModelledProblem` takes the first two, and a `cp.Problem`
        "full-rank".
    families: the families to run, by default all that have no masks.
    masks: whether to add the families with masks. With a list of `families`, it adds the family "masks".
    cases: more cases of your own, which run as the family "custom": dicts of the Parameters' values, or
        subproblems, single or batched.
    sampler: for a CVXPY problem, f(rng) -> a dict of the Parameters' values. It replaces the families.
    count: the number of cases in each family, by default 8, or 64 from a sampler. A family that changes one
        field at a time may need more.
    tol: the relative violation, and the relative loss of objective, up to which an answer passes.
    time_limit: the time limit for one call, in seconds.
    shrink: whether to simplify the counterexample, which takes further calls.
    isolate: whether to call the solver in a forked process (on Linux), where even compiled code can be
        stopped. Turn it off for a debugger, or for a solver whose GPU or thread pool does not survive a fork.
    progress: whether to show a progress bar, in a terminal or a notebook.

    The nearest nonnegative vector is not the absolute value:

        >>> import cvxpy as cp, cvx_sca as sca
        >>> x, v = cp.Variable(3), cp.Parameter(3, name="v")
        >>> model = cp.Problem(cp.Minimize(cp.sum_squares(x - v)), [x >= 0])
        >>> sca.validate(lambda v: v.clip(min=0), model, families="ordinary").verdict
        'pass'
        >>> sca.validate(lambda v: abs(v), model, families="ordinary").condition
        'optimality'
    """
    tol = tolerance(tol)
    if not isinstance(time_limit, Real) or not time_limit > 0:
        raise InputError(f"time_limit must be a positive number of seconds, got {time_limit!r}")
    suite = suite_for(kind, Choice(user, assume, families, masks, cases, sampler, count, seed))
    function = None if is_m_file(solver) else suite.function(solver)
    with progress_bar(progress) as show, ExitStack() as stack:
        show("drawing the cases", 0, 1)
        suite.draw()
        call = (
            PythonCalls(function, isolate)
            if function is not None
            else MatlabProcess(MatlabFunction(str(solver), suite))
        )
        stack.callback(call.close)
        results = try_cases(call, suite.cases, tol, time_limit, show)
        example, origin = worst_failure(results)
        if example and shrink:
            show("shrinking the worst failure", 1, 1)
            small = _shrunk(call, suite, results, tol, time_limit)
            if again := _afresh(call, small, tol, time_limit):
                example, origin = again, "The smallest failure found"
            elif not _afresh(call, example, tol, time_limit):
                origin += ", does not recur when called alone, so the solver has state or randomness"
    outcome, write = (
        suite.outcome(results),
        call.function.snippet if isinstance(call, MatlabProcess) else None,
    )
    return ValidationReport(_name(solver), suite.kind, suite.assume, tol, outcome, example, origin, write)


def assert_valid(solver: Solver | Callable[..., object] | Path, kind: Subject, **options: Any) -> None:
    """For a test: raise AssertionError with the report unless `validate`, with the same arguments, passes."""
    __tracebackhide__ = True
    report = validate(solver, kind, **options)
    if not report.passed:
        raise AssertionError(str(report))


def suite_for(kind: Subject, choice: Choice) -> Suite:
    """The suite for whatever a solver claims to solve. Only a model loads CVXPY at once."""
    if isinstance(kind, str):
        return KindSuite(kind, choice)
    import cvxpy as cp

    from cvx_sca.modelled.problem import ModelledProblem
    from cvx_sca.validation.modelled import ModelledSuite
    from cvx_sca.validation.models.suite import ModelSuite

    if isinstance(kind, ModelledProblem):
        return ModelledSuite(kind, choice)
    if isinstance(kind, cp.Problem) or callable(kind):
        return ModelSuite(kind, choice)
    raise InputError(
        f"kind must be a cp.Problem, {', '.join(map(repr, KINDS))} or a ModelledProblem, got {kind!r}"
    )


def try_cases(
    call: Caller, cases: Sequence[Case], tol: float, time_limit: float, show: Show = unseen
) -> list[Trial]:
    """Judge an isolated solver on cases of any kind."""
    results: list[Trial] = []
    late = ran = 0
    for case in cases:
        show(case.name, len(results), len(cases))
        if late >= 3 and (late == ran or late * time_limit >= PATIENCE):
            found = Judgement(INCONCLUSIVE, message=f"was not run, after {late} time-outs")
        else:
            found = judge(case.reference, call(case.reference, time_limit), tol)
            late, ran = late + (found.condition == "timeout"), ran + 1
        results.append((case, found))
    return results


def _shrunk(call: Caller, suite: Suite, results: list[Trial], tol: float, time_limit: float) -> Failure:
    """The simplest failure found. A hang is searched for with a shorter limit."""
    failures = main_failures(results)
    condition, limit = failures[0][1].condition, time_limit
    if condition == "timeout":
        answered = [found.seconds for _, found in results if found.x is not None]
        limit = min(time_limit, 0.2 + 2 * max(answered, default=0.0))
    case, found = failures[0]

    def verdict(reference: Reference, reply: Reply) -> Judgement | None:
        return judge(reference, reply, tol) if may_break(reference, reply, found, tol) else None

    start, simpler = (case.reference, found), suite.simpler(failures)
    return shrink_failure(start, simpler, lambda reference: call(reference, limit), verdict)


def _afresh(call: Caller, failure: Failure, tol: float, time_limit: float) -> Failure | None:
    """The failure, if it recurs in a new worker, as it must for the printed code to show it."""
    reference, found = failure
    call.close()
    again = judge(reference, call(reference, time_limit), tol)
    return (reference, again) if same_fault(again, found) else None


def _name(solver: object) -> str:
    if is_m_file(solver):
        return Path(str(solver)).name
    name = repr(solver) if isinstance(solver, str) else getattr(solver, "__name__", "solver")
    return "solver" if name == "<lambda>" else name
