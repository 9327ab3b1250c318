"""A modelled problem in the hands of the shared loop, and the ways in which one can be written wrongly."""

import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest

import cvx_sca as sca
from tests.sample_models import tracking

ROWS = np.random.default_rng(0).normal([2.0, -1.0, 0.5], 0.5, (40, 3))
BEST = ROWS.mean(axis=0) / np.linalg.norm(ROWS.mean(axis=0))
x, y, a = cp.Variable(3, "x"), cp.Variable(3, "y"), cp.Parameter(3, "a")
BALL, COST = [cp.norm(x) <= 1], [cp.sum_squares(x - a)]


def draw(rng):
    return {a: rng.normal(size=3)}


def pair(**options):
    users = [sca.User(x, [x >= 0, cp.sum(x) <= 1]), sca.User(y, [cp.norm(y) <= 1])]
    return sca.ModelledProblem(users, [*COST, -cp.sum_squares(x - y)], draw, **options)


@pytest.mark.parametrize(
    "method",
    [
        "best-response",
        "proximal-gradient",
        "conditional-gradient",
        "gradient-projection",
        "pricing",
        "robust-pricing",
    ],
)
def test_every_method_approaches_the_optimum(method):
    result = sca.solve(tracking(ROWS, weight=0.05), method, iterations=40, batch_size=4)
    assert result.x[0] == pytest.approx(BEST, abs=0.1)
    assert result.value == pytest.approx(0.05 * ((ROWS - result.x[0]) ** 2).sum(axis=1).mean())


def test_the_history_speaks_of_cost_and_survives_saving(tmp_path):
    problem = pair()
    record = ["iterates", "gap", "tracking_error"]
    result = sca.solve(problem, iterations=6, starts=3, audit_every=2, record=record, evaluation_samples=50)
    history = result.history
    assert {"sample_cost", "achievable_cost", "ergodic_cost", "gap", "tracking_error"} <= set(history)
    assert not any("rate" in name for name in history)
    assert result.value == result.starts["value"].min() == pytest.approx(problem.ergodic_cost(result.x, 50))
    assert np.array_equal(sca.load_result(result.save(tmp_path / "run")).x, result.x)
    assert "improves the cost" in sca.stationarity(problem, result.x, samples=200).message


def test_the_users_own_objects_are_neither_read_nor_written():
    first = sca.solve(pair(), iterations=3, evaluate_every=None).x
    assert (x.value, y.value, a.value, BALL[0].dual_value) == (None,) * 4
    x.value, a.value = np.full(3, 7.0), np.full(3, 9.0)
    try:
        assert np.array_equal(sca.solve(pair(), iterations=3, evaluate_every=None).x, first)
        assert (x.value == 7).all()
        assert (a.value == 9).all()
    finally:
        x.value = a.value = None


def test_stationarity_is_the_gap_over_the_users_set():
    problem, point = tracking(ROWS), np.array([0.1, 0.2, 0.3])
    gradient = 2 * (point - ROWS.mean(axis=0))
    assert sca.stationarity(problem, [point]).gap == pytest.approx(
        np.linalg.norm(gradient) + gradient @ point
    )
    assert sca.stationarity(problem, [BEST]).stationary
    assert sca.stationarity(problem, [1.001 * BEST]).verdict == "infeasible"


def test_a_gradient_by_hand_replaces_the_automatic_one():
    def by_hand(point, sample, factor=2):
        assert sample[a].shape == (3,)
        return [-factor * (point[0] - point[1]), factor * (point[0] - point[1])]

    automatic, right, wrong = (
        np.array(sca.solve(pair(gradients=gradients), iterations=3, batch_size=1, evaluate_every=None).x)
        for gradients in (None, {1: by_hand}, {1: lambda point, sample: [None, by_hand(point, sample, 1)[1]]})
    )
    assert right == pytest.approx(automatic, abs=1e-8)
    assert abs(wrong - automatic).max() > 0.01


def on_ball(sub):
    free = (sub.rho * sub.value(a) + sub.tau * sub.center - sub.linear / 2) / (sub.rho + sub.tau)
    return free / max(np.linalg.norm(free), 1.0)


def closed(solver):
    return sca.ModelledProblem([sca.User(x, BALL, solver=solver)], COST, samples={a: ROWS})


def test_a_closed_form_takes_the_place_of_cvxpy_and_can_be_audited():
    result = sca.solve(closed(on_ball), iterations=6, batch_size=3, audit_every=1)
    for other in (sca.solve(closed(None), iterations=6, batch_size=3, solver=s) for s in ("fast", on_ball)):
        assert result.x[0] == pytest.approx(other.x[0], abs=1e-8)
    assert result.history["audit_distance"].max() < 1e-8


def test_a_wrong_closed_form_does_not_go_unnoticed():
    timid = closed(lambda sub: on_ball(sub) / 2)
    with pytest.warns(sca.ConvergenceWarning, match="3 subproblem answers"):
        assert sca.solve(timid, iterations=3, audit_every=1).history["audit_distance"].min() > 0.1
    assert not sca.solve(timid, solver="oracle", iterations=3).history["unconverged"].any()
    with pytest.raises(sca.InputError, match="infeasible"):
        sca.solve(closed(lambda sub: 2 * on_ball(sub)))


def test_a_named_cvxpy_solver_is_used_and_certified():
    algorithm = sca.Algorithm(pair())
    sub = algorithm.step(algorithm.init()).solution.subproblem[0]
    answer = sca.solve_subproblem(sub, sca.Oracle("SCS"))
    assert answer.converged
    assert answer.x == pytest.approx(sca.solve_subproblem(sub).x, abs=1e-6)
    assert not sca.solve_subproblem(sub, sca.Oracle("SCS", options={"max_iters": 2})).converged
    assert "minimises rho * (sum_squares(x - a)) + <linear, x>" in str(sub)


def test_cones_given_as_constraint_objects_bound_a_set():
    problem = sca.ModelledProblem([sca.User(x, [cp.SOC(cp.Constant(1.0), x)])], COST, samples={a: ROWS})
    assert sca.solve(problem, iterations=2, refine=True).x[0] == pytest.approx(BEST, abs=1e-3)


def one(constraints=BALL, costs=COST, sampler=draw, keep=None, **options):
    return sca.ModelledProblem([sca.User(x, constraints, keep=keep)], costs, sampler, **options)


POSITIVE = cp.Parameter(name="w", nonneg=True)
MISTAKES = {
    "is not convex by": lambda: one([cp.norm(x) >= 1]),
    "boolean or integer": lambda: sca.User(cp.Variable(2, boolean=True)),
    "set is empty": lambda: one([*BALL, x[0] >= 2]),
    "is empty": lambda: one([x[0] >= 2, x[0] <= 1]),
    "x <= nan contains a constant that is NaN": lambda: one([*BALL, x <= np.nan]),
    "inf <= x contains a constant": lambda: one([*BALL, x >= np.inf]),
    r"costs\[0\] contains a constant": lambda: one(costs=[cp.sum_squares(x - np.nan)]),
    "couples it to y": lambda: sca.ModelledProblem([sca.User(x, [x <= y]), sca.User(y, [])], COST, draw),
    "has the Parameter a": lambda: one([cp.norm(x - a) <= 1]),
    "must be CVXPY constraints": lambda: one([True]),
    "constraints must be a list": lambda: one(BALL[0]),
    "must be a CVXPY Variable": lambda: sca.User(x[:2]),
    "again to user 1": lambda: sca.ModelledProblem([sca.User(x, BALL)] * 2, COST, draw),
    "belongs to no user": lambda: one(costs=[cp.sum(y)]),
    "use cp.sum": lambda: one(costs=[x]),
    "use cp.real": lambda: one(costs=[1j * x[0]]),
    "not its exponent": lambda: one(costs=[cp.power(x[0], POSITIVE)]),
    "sample leaves the Parameter a unset": lambda: one(sampler=lambda rng: {}),
    "samples leaves the Parameter a unset": lambda: one(sampler=None),
    "must be a dict from CVXPY": lambda: one(sampler=lambda rng: {"a": np.zeros(3)}),
    r"gives a shape \(2,\)": lambda: one(sampler=lambda rng: {a: np.zeros(2)}),
    "contains NaN": lambda: one(sampler=None, samples={a: [[0, np.nan, 0]]}),
    "a in the sampler's sample contains NaN": lambda: one(sampler=lambda rng: {a: np.array([0, np.nan, 0])}),
    "declared nonneg": lambda: one(costs=[POSITIVE * x[0]], sampler=lambda rng: {POSITIVE: -1.0}),
    "different lengths": lambda: one(
        costs=[POSITIVE * COST[0]], sampler=None, samples={a: ROWS, POSITIVE: [1, 2]}
    ),
    "not both": lambda: one(samples={a: ROWS}),
    r"cannot keep costs\[0\]": lambda: one(costs=[-COST[0]], keep=[0]),
    "neither one of the costs": lambda: one(keep=[3]),
    "gradients must be a dict": lambda: one(gradients={2: print}),
    "must return a list of 1": lambda: one(gradients={0: lambda point, sample: point[0]}),
    r"^costs\[0\] is not finite at x": lambda: sca.solve(one(costs=[cp.log(x[0])]), x0=[[-0.5, 0, 0]]),
    r"gradient of costs\[0\] is not finite": lambda: sca.solve(one(costs=[cp.sqrt(x[0])]), x0=[np.zeros(3)]),
    "x0 must be a list of 1": lambda: sca.solve(one(), x0=np.zeros(3)),
    "x0 is infeasible": lambda: sca.solve(one(), x0=[np.ones(3)]),
    "only for a SisoIC": lambda: sca.solve(one(), "wmmse"),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_are_named(message):
    with pytest.raises(sca.InputError, match=message):
        MISTAKES[message]()


@pytest.mark.parametrize("radius", [1e-6, 1e6])
def test_a_bound_on_squares_holds_at_any_scale(radius):
    for constraint, best in ((cp.sum_squares(x), np.full(3, 3**-0.5)), (cp.square(x), np.ones(3))):
        problem = sca.ModelledProblem([sca.User(x, [constraint <= radius**2])], [-cp.sum(x)])
        assert sca.solve(problem, iterations=1, tau=0.0).x[0] / radius == pytest.approx(best, abs=1e-8)


def test_a_problem_can_be_sent_to_a_new_process():
    cloudpickle = pytest.importorskip("cloudpickle")
    code = "import pickle, sys, cvx_sca as sca; problem = pickle.loads(sys.stdin.buffer.read())\n"
    code += "print(sca.solve(problem, iterations=3, evaluation_samples=9).value)"
    done = subprocess.run(
        [sys.executable, "-c", code], input=cloudpickle.dumps(tracking(ROWS)), capture_output=True, check=True
    )
    assert float(done.stdout) == pytest.approx(sca.solve(tracking(ROWS), iterations=3).value, rel=1e-9)


def test_scs_carries_on_alone_if_clarabel_panics(monkeypatch):
    def panic(*arguments):
        raise type("PanicException", (BaseException,), {})

    monkeypatch.setattr("clarabel.DefaultSolver", panic)
    assert sca.solve(tracking(ROWS), iterations=2, refine=True).x[0] == pytest.approx(BEST, abs=1e-3)
