"""Constraints that no user can hold, maxima of costs, and whole CVXPY problems: each with a known answer."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import exp1

import cvx_sca as sca
from tests.sample_networks import normal

x, y, a = cp.Variable(2, "x"), cp.Variable(2, "y"), cp.Parameter(2, "a")
RNG = np.random.default_rng(0)
DIRECT, CROSS = 1e-12 * RNG.uniform(0.3, 3, 5), 5e-14 * RNG.exponential(size=(5, 5)) * (1 - np.eye(5))
ROWS = RNG.normal(size=(30, 2))


def solved(objective, *constraints, **settings):
    result = sca.solve(sca.ModelledProblem.from_cvxpy(cp.Problem(objective, list(constraints))), **settings)
    assert result.status == "stationary"
    return result


def least_power(form, sinr, noise, cap):
    p = cp.Variable(5, "p", nonneg=True)
    signal, rest = cp.multiply(DIRECT, p), noise + CROSS @ p
    demand = {
        "linear": signal >= sinr * rest,
        "ratio": signal / rest >= sinr,
        "rate": cp.log(1 + signal / rest) >= np.log1p(sinr),
        "two logs": cp.log(rest + signal) - cp.log(rest) >= np.log1p(sinr),
    }[form]
    return sca.ModelledProblem([sca.User(p, [p <= cap])], [cp.sum(p)], constraints=[demand])


@pytest.mark.parametrize(("noise", "cap"), [(1e-13, np.inf), (4e-21, 40.0)])
@pytest.mark.parametrize("form", ["linear", "ratio", "rate", "two logs"])
def test_least_power_in_watts_solves_the_linear_system(form, noise, cap):
    result = sca.solve(least_power(form, 2.0, noise, cap))
    assert result.status == "stationary"
    best = np.linalg.solve(np.diag(DIRECT) / 2 - CROSS, np.full(5, noise))
    assert result.x[0] == pytest.approx(best, rel=1e-7, abs=0)


def test_demands_beyond_the_spectral_radius_are_infeasible(tmp_path):
    most = 1 / abs(np.linalg.eigvals(CROSS / DIRECT[:, None])).max()
    assert sca.solve(least_power("ratio", 0.98 * most, 1e-13, np.inf)).status == "stationary"
    with pytest.warns(sca.ConvergenceWarning, match=r"constraints\[0\]"):
        result = sca.solve(least_power("ratio", 1.1 * most, 1e-13, 100.0))
    assert result.status == "infeasible"
    assert sca.load_result(result.save(tmp_path / "run")).message == result.message


@pytest.mark.parametrize("settings", [{}, {"iterations": 5, "refine": False}])
def test_only_the_constraints_at_fault_are_named(settings):
    users = [sca.User(v, [cp.norm(v) <= 1]) for v in (x, y)]
    problem = sca.ModelledProblem(users, [cp.sum(x)], constraints=[x[0] * y[0] <= 5, cp.norm(x - y) >= 3])
    with pytest.warns(sca.ConvergenceWarning):
        result = sca.solve(problem, **settings)
    assert result.status == "infeasible"
    assert "constraints[1] (3.0 <= norm(x - y, 2))" in result.message
    assert "constraints[0]" not in result.message


def test_users_share_a_budget():
    users, target = [sca.User(v, [v >= 0]) for v in (x, y)], np.array([3.0, 1.0])
    costs = [cp.sum_squares(x - target), cp.sum_squares(y - target - 1)]
    problem = sca.ModelledProblem(users, costs, constraints=[cp.sum(x + y) <= 3])
    result = sca.solve(problem)
    assert np.array(result.x) == pytest.approx(np.array([[1.0, 0.0], [2.0, 0.0]]), abs=1e-6)
    assert sca.stationarity(problem, result.x).multipliers[0] == pytest.approx(4.0, rel=1e-5)


def test_a_start_where_the_constraint_has_no_slope():
    result = solved(cp.Minimize(cp.sum_squares(x - y)), cp.norm(x - y) >= 2, x0=[np.zeros(2), np.zeros(2)])
    assert result.value == pytest.approx(4.0)


def test_problem_71_of_hock_and_schittkowski():
    z = cp.Variable(4)
    limits = [z[0] * z[1] * z[2] * z[3] >= 25, cp.sum_squares(z) == 40, z >= 1, z <= 5]
    result = solved(cp.Minimize(z[0] * z[3] * cp.sum(z[:3]) + z[2]), *limits, x0=[[1.0, 5.0, 5.0, 1.0]])
    assert result.value == pytest.approx(17.0140173, abs=1e-7)
    assert set(result.history["phase"]) == {"refinement"}


def test_phases_align_although_the_cost_is_unbounded_off_the_circle():
    h, phases = normal(RNG, 8), cp.Variable(8, complex=True)
    result = solved(cp.Maximize(cp.square(cp.abs(1 + h @ phases))), cp.abs(phases) == 1)
    assert result.x[0] == pytest.approx(h.conj() / abs(h), abs=1e-5)
    assert result.value == pytest.approx(-((1 + abs(h).sum()) ** 2))


def test_a_complex_equation_a_cone_and_a_matrix_inequality_join_users():
    u, v, t = cp.Variable(complex=True), cp.Variable(complex=True), cp.Variable()
    assert solved(cp.Minimize(cp.abs(u) ** 2 + cp.abs(v) ** 2), u * v == 4j).value == pytest.approx(8.0)
    assert solved(cp.Minimize(t), cp.SOC(t, x - [3, 4]), x <= 0).value == pytest.approx(5.0)
    matrix = np.array([[2.0, 1.0], [1.0, 2.0]])
    assert solved(cp.Minimize(t), t * np.eye(2) >> matrix + cp.diag(x), x >= 0).value == pytest.approx(3.0)


def test_a_cvxpy_problem_keeps_its_order_and_its_parameters_values():
    shift = cp.Parameter(2, value=np.array([1.0, 0.0]))
    model = cp.Problem(cp.Maximize(cp.norm(y - x)), [x >= 0, x <= 1, cp.abs(y - 5 * shift) <= [1, 0]])
    result = sca.solve(sca.ModelledProblem.from_cvxpy(model), x0=[[9.0, 9.0], [0.5, 0.5]])
    assert [v.name() for v in model.variables()] == ["y", "x"]
    assert np.array(result.x) == pytest.approx(np.array([[6.0, 0.0], [0.0, 1.0]]), abs=1e-6)
    assert x.value is None


def test_a_costs_domain_is_a_constraint_as_in_cvxpy():
    t = cp.Variable()
    assert solved(cp.Minimize(cp.sqrt(t) + cp.sum_squares(x - t - 1e-3)), t >= -1).value < 1e-5
    assert solved(cp.Maximize(cp.log(x[0] - 1e3) + cp.log(-x[1]) - x[0] + x[1])).x[0] == pytest.approx(
        [1001, -1]
    )


def test_a_demand_on_the_ergodic_rate():
    """In Rayleigh fading, E log(1 + gp) = exp(1/p)·E₁(1/p)."""
    p, gain = cp.Variable(nonneg=True), cp.Parameter(nonneg=True)
    demand = sca.on_average(cp.log(1 + gain * p) >= 1)
    problem = sca.ModelledProblem([sca.User(p)], [p], lambda r: {gain: r.exponential()}, constraints=[demand])
    best = brentq(lambda p: np.exp(1 / p) * exp1(1 / p) - 1, 1, 5)
    rough = sca.solve(problem, iterations=80, batch_size=16, refine=False, evaluate_every=None)
    assert rough.x[0] == pytest.approx(best, rel=0.15)
    result = sca.solve(problem, iterations=3)
    assert (result.status, result.x[0]) == ("stationary", pytest.approx(best, rel=0.03))


def test_the_mean_of_the_worst_and_the_worst_of_the_means():
    z, t, rows = cp.Variable(), cp.Variable(), ROWS + np.array([0, 2])
    losses = cp.multiply(z - a, z - a)
    mean = cp.Problem(cp.Minimize(cp.sum(cp.max(cp.square(z - rows), axis=1)) / 30)).solve()
    worst = cp.Problem(cp.Minimize(cp.max(cp.sum(cp.square(z - rows), axis=0)) / 30)).solve()
    first = sca.ModelledProblem([sca.User(z)], [cp.max(losses)], samples={a: rows})
    below = [sca.on_average(losses <= t)]
    second = sca.ModelledProblem([sca.User([z, t])], [t], samples={a: rows}, constraints=below)
    results = [sca.solve(problem, iterations=2) for problem in (first, second)]
    assert [result.status for result in results] == ["stationary"] * 2
    assert [result.value for result in results] == pytest.approx([mean, worst], rel=1e-6)
    assert mean > 1.1 * worst
    assert "mean of the worst" in repr(sca.explain(first))


@pytest.mark.parametrize("form", ["min", "minimum", "constraint"])
def test_max_min_fairness_reaches_the_perron_root(form):
    p, t, noise = cp.Variable(5, nonneg=True), cp.Variable(), 1e-15
    rates = cp.log(noise + CROSS @ p + cp.multiply(DIRECT, p)) - cp.log(noise + CROSS @ p)
    worst = {"min": cp.min(rates), "minimum": cp.minimum(*[rates[k] for k in range(5)]), "constraint": t}[
        form
    ]
    result = solved(cp.Maximize(worst), p <= 1, *[cp.min(rates) >= t] * (form == "constraint"))
    roots = [abs(np.linalg.eigvals((CROSS + noise * row) / DIRECT[:, None])).max() for row in np.eye(5)]
    assert result.value == pytest.approx(-np.log1p(1 / max(roots)), rel=1e-8)


def test_a_concave_function_of_magnitudes_leaves_exact_zeros():
    """(z − 3)²/2 + log(1 + |z|) is least at 1 + √3, and with 0.5 in place of 3 at zero."""
    result = solved(cp.Minimize(cp.sum_squares(x - [3, 0.5]) / 2 + cp.sum(cp.log(1 + cp.abs(x)))))
    assert result.x[0] == pytest.approx([1 + np.sqrt(3), 0], abs=1e-7)


def test_explain_shows_what_is_kept_in_costs_and_constraints():
    model = cp.Problem(cp.Minimize(cp.norm(x) - cp.norm1(y)), [y <= 1, cp.sum_squares(x) >= cp.exp(y[0])])
    table = sca.explain(sca.ModelledProblem.from_cvxpy(model)).table.set_index("part")
    assert table.loc["costs[0]", ["kept", "linearised"]].tolist() == ["norm(x, 2)", "-(norm1(y))"]
    assert table.loc["constraints[1]", ["kept", "linearised"]].tolist() == [
        "",
        "exp(y[0]) - (sum_squares(x))",
    ]
    assert table.loc["the set of user 1", "kept"] == "y <= 1.0"


def constrained(*constraints, solver=None):
    user = sca.User(x, solver=solver)
    return sca.ModelledProblem([user], [cp.sum_squares(x)], samples={a: ROWS}, constraints=constraints)


MISTAKES = {
    "write sca.on_average": lambda: constrained(a @ x >= 1),
    "on_average takes a comparison": lambda: sca.on_average(a @ x),
    r"constraints\[0\] must be a CVXPY constraint": lambda: constrained(True),
    "y, which belongs to no user": lambda: constrained(x >= y),
    "NaN": lambda: constrained(x >= np.nan),
    "is a FiniteSet": lambda: constrained(cp.FiniteSet(x, [0, 1])),
    "takes no closed forms": lambda: constrained(x >= 1, solver=print),
    "must be best-response": lambda: sca.solve(constrained(x >= 1), "pricing"),
    r"pass it to ModelledProblem\(constraints=\)": lambda: problem_with(cp.norm(x) >= 1),
    "must be a cp.Problem": lambda: sca.ModelledProblem.from_cvxpy(cp.sum(x)),
    "a has no value": lambda: sca.ModelledProblem.from_cvxpy(cp.Problem(cp.Minimize(a @ x))),
}


def problem_with(own):
    return sca.ModelledProblem([sca.User(x, [own])], [cp.sum(x)])


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_are_named(message):
    with pytest.raises(sca.InputError, match=message):
        MISTAKES[message]()
