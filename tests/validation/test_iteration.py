import copy
import os
import pickle
import time

import cvxpy as cp
import numpy as np
import pytest

import cvx_sca as sca

x, v = cp.Variable(2), np.array([2.0, -1.0])
NEAREST = cp.Problem(cp.Minimize(cp.sum_squares(x - v)), [x >= 0])  # The optimum is (2, 0), at a cost of 1.


def descent(step, target=v):
    return lambda x: [np.maximum(x[0] - 2 * step * (x[0] - target), 0)]


def gaussian(seed, *shape):
    return np.random.default_rng(seed).normal(size=(*shape, 2)) @ [1, 1j] / 2**0.5


@pytest.mark.parametrize(
    ("update", "monotone", "condition"),
    [
        (descent(0.2), True, ""),
        (lambda x: [(x[0] + v) / 2], True, "feasibility"),
        (descent(1.2), True, "monotonicity"),
        (descent(1.0), False, "stationarity"),  # a cycle
        (lambda x: x, True, "stationarity"),
        (lambda x: [np.array([2, x[0][1]])], True, "stationarity"),  # a block is forgotten
        (descent(0.2, 1.01 * v), False, "stationarity"),
        (descent(1e-3, 3 * v), False, "fixed point"),  # too slow to reach its wrong limit
    ],
)
def test_each_condition(update, monotone, condition):
    report = sca.check_iteration(update, NEAREST, monotone=monotone, iterations=100)
    assert (report.condition, report.passed) == (condition, not condition)


def test_the_counterexample_is_the_point_before_the_first_step_that_gets_worse():
    report = sca.check_iteration(descent(1.2), NEAREST, [np.array([2.5, 0])])
    exec(report.code, names := {"np": np})
    assert np.array_equal(names["x"], [[2.5, 0]])
    assert np.array_equal(report.counterexample, [[2.5, 0]])
    assert list(report.history.query("run == 'start 0'").objective) == pytest.approx([1.25, 1.49])
    assert len(sca.plots.validation(report).lines) == 4
    assert str(copy.deepcopy(report)) == str(pickle.loads(pickle.dumps(report))) == str(report)


@pytest.mark.parametrize("step", [1e-3, 1e-12])
def test_a_slow_method_passes_and_is_told_what_is_left(step):
    report = sca.check_iteration(descent(step), NEAREST, [np.zeros(2)], starts=1, iterations=50)
    assert report
    assert f"{4 * (1 - 2 * step) ** 100:.3g} left to gain" in str(report)


def test_a_run_that_creeps_to_a_wrong_limit_is_no_pass():
    def update(x):
        return [np.array([0.9 * x[0][0] + 0.2, x[0][1]])]

    report = sca.check_iteration(update, NEAREST, [np.ones(2)], starts=1, iterations=60)
    assert report.verdict == "inconclusive"


def test_a_power_that_grows_from_almost_nothing_has_not_stopped():
    def update(x):
        return [np.array([min(2 * x[0][0], 2), 0])]

    assert sca.check_iteration(update, NEAREST, [np.array([1e-30, 0])], starts=1)


@pytest.mark.parametrize(("unit", "constant"), [(1e-9, 0), (1e9, 0), (1, 1e6)])
def test_units_and_constants_change_no_verdict(unit, constant):
    model = cp.Problem(cp.Maximize(constant - cp.sum_squares(x - unit * v)), [x >= 0, x <= 3 * unit])
    right, wrong = (sca.check_iteration(descent(0.2, k * unit * v), model) for k in (1, 1.02))
    assert (right.verdict, wrong.verdict) == ("pass", "fail")
    assert right.history.objective.iloc[-1] == pytest.approx(constant - unit**2)


def test_an_update_that_calls_a_solver():
    """The convex-concave procedure, outside a disc. Its iterates have the solver's noise."""
    at = cp.Parameter(2)
    cost, inner = cp.Minimize(cp.sum_squares(x - v / 4)), 2 * at @ x - cp.sum_squares(at) >= 1
    subproblem = cp.Problem(cost, [inner])

    def update(point):
        at.value = point[0]
        subproblem.solve(cp.CLARABEL)
        return [x.value]

    assert sca.check_iteration(update, cp.Problem(cost, [cp.sum_squares(x) >= 1]), starts=2)
    assert sca.check_iteration(update, cp.Problem(cost, [cp.sum_squares(x) >= 2])).condition == "feasibility"


@pytest.mark.parametrize(("change", "verdict"), [(np.asarray, "pass"), (np.conj, "fail")])
def test_phases_of_unit_modulus(change, verdict):
    h, phases = gaussian(0, 2, 4), cp.Variable(4, complex=True)
    model = cp.Problem(cp.Maximize(cp.sum_squares(h @ phases)), [cp.abs(phases) == 1])
    report = sca.check_iteration(lambda x: [np.exp(1j * np.angle(change(h.conj().T) @ h @ x[0]))], model)
    assert report.verdict == verdict


def stepper(problem, method, **options):
    """One of the package's methods, which keeps its own state."""
    algorithm, states = sca.Algorithm(problem, method, **options), []

    def update(x):
        states.append(algorithm.step(states.pop() if states else algorithm.init(x)))
        return states[0].x

    algorithm.step(algorithm.init())  # Compile before the fork.
    return update


@pytest.mark.parametrize(
    "method", ["best-response", "proximal-gradient", "conditional-gradient", "gradient-projection", "wmmse"]
)
def test_our_own_methods_pass(method):
    problem = sca.SisoIC(gaussian(1, 1, 2, 2, 3) * (0.3 + np.eye(2)[..., None]), 4.0)
    options = {"tau": 1.0} if method == "proximal-gradient" else {}
    report = sca.check_iteration(
        stepper(problem, method, **options), problem, monotone=method == "wmmse", starts=2, iterations=200
    )
    assert report, report


def test_a_random_problem_is_judged_beyond_its_sampling_error():
    a = cp.Parameter(2)
    problem = sca.ModelledProblem(
        [sca.User(x, [x >= 0, x <= 3])], [cp.sum_squares(x - a)], lambda rng: {a: rng.normal(v)}
    )
    assert sca.check_iteration(descent(0.2), problem, starts=1)
    assert sca.check_iteration(descent(0.2, v / 2), problem, starts=1).verdict == "fail"


@pytest.mark.parametrize(
    ("update", "condition"),
    [
        (lambda x: x[3], "error"),
        (lambda x: x[0], "shape"),
        (lambda x: None, "shape"),
        (lambda x: [x[0] * np.nan], "nan"),
        (lambda x: time.sleep(60), "timeout"),
        pytest.param(lambda x: os._exit(3), "crash", marks=pytest.mark.skipif("os.sys.platform != 'linux'")),
    ],
)
def test_an_update_that_misbehaves(update, condition):
    limit = 0.2 if condition == "timeout" else 60
    assert sca.check_iteration(update, NEAREST, starts=1, time_limit=limit).condition == condition


@pytest.mark.parametrize(
    ("arguments", "message"),
    [((NEAREST, descent(0.1)), "update must be"), ((descent(0.1), NEAREST, [v]), "x0 must be feasible")],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(sca.InputError, match=message):
        sca.check_iteration(*arguments)
