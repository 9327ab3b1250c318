"""The KKT test's evidence, checked again without the package; and one verdict in every spelling."""

import cvxpy as cp
import numpy as np
import pytest

import cvx_sca as sca
from verification.spellings import KINDS, SPELLINGS, Planted, verdicts

pytestmark = pytest.mark.filterwarnings("ignore::cvx_sca.errors.TheoryWarning")
rng = np.random.default_rng(3)


@pytest.mark.parametrize("kind", KINDS)
def test_every_spelling_gets_the_verdict_that_was_planted(kind):
    rows = list(verdicts(kind, seed=1))
    assert {row["spelling"] for row in rows} == set(SPELLINGS)
    assert {(row["right"], row["verdict"]) for row in rows} == {
        (True, "stationary"),
        (False, "not stationary"),
    }
    assert {row["local_optimum"] is False for row in rows if row["right"]} == {kind == "saddle"}


@pytest.mark.parametrize("kind", ["polytope", "sphere", "outside a ball"])
def test_the_certificate_holds_in_plain_numpy(kind):
    planted = Planted(kind, 2)
    model, point = planted.written("plain")
    kkt = sca.stationarity(model, point(planted.wrong[1])).kkt
    (x,), y, p = kkt.x, kkt.multiplier(model.constraints[0]), planted.p
    gradient = (
        planted.axes.T @ (planted.curvatures * (planted.axes @ (x - p))) + 0.4 * (x - p) ** 3 + planted.c
    )
    if kind == "polytope":
        values, pull = planted.rows @ (x - p), y @ planted.rows
    else:
        sign = 1 if kind == "sphere" else -1
        values, pull = sign * (x @ x - p @ p), 2 * sign * y * x
    assert gradient + pull == pytest.approx(0, abs=1e-8)
    assert values == pytest.approx(0, abs=1e-8)
    assert kind == "sphere" or np.all(y > 0)
    assert list(kkt.residuals.index) == [
        "primal feasibility",
        "dual feasibility",
        "stationarity",
        "complementary slackness",
    ]
    assert kkt.residuals.max() < 1e-9


def convex_models():
    x, z, m = cp.Variable(4), cp.Variable(3, complex=True), cp.Variable((3, 4))
    s, q = cp.Variable((3, 3), symmetric=True), cp.Variable((3, 3), hermitian=True)
    a, b, c = 2 * rng.normal(size=4), rng.normal(size=3) + 1j * rng.normal(size=3), rng.normal(size=(3, 4))
    d = c[:, :3] + c[:, :3].T
    near_x, near_m = cp.sum_squares(x - a), cp.sum_squares(m - c)
    return {
        "box and budget": (near_x, [cp.abs(x) <= 1, cp.sum(x) == 0.5]),
        "norms": (near_x, [cp.norm1(x) <= 1, cp.norm_inf(x) <= 0.7, cp.norm(x) <= 5]),
        "cone": (near_x, [cp.norm(x[1:]) <= x[0] / 2]),
        "apex": (cp.sum_squares(x + np.array([9, 1, 1, 1])), [cp.norm(x[1:]) <= x[0]]),
        "rows": (near_m, [cp.norm(m, axis=1) <= 0.8, cp.max(m, axis=0) <= 0.3, cp.abs(m) <= 0.6]),
        "groups": (near_m + 2 * cp.sum(cp.norm(m, axis=0)), [cp.min(m) >= -0.1]),
        "largest": (near_x + 3 * cp.sum_largest(x, 2), [cp.maximum(x[0], x[1]) <= -1]),
        "complex": (cp.sum_squares(z - b) + cp.norm1(z), [cp.sum(z) == 1j]),
        "semidefinite": (cp.sum_squares(s - d), [s >> 0, cp.trace(s) <= 1]),
        "eigenvalues": (cp.sum_squares(s - d) + 4 * cp.lambda_sum_largest(s, 2), [cp.lambda_min(s) >= -1]),
        "singular values": (near_m + 3 * cp.normNuc(m), [cp.sigma_max(m) <= 0.5]),
        "capacity": (-cp.log_det(np.eye(3) + d @ q @ d), [q >> 0, cp.real(cp.trace(q)) <= 0.2]),
        "entropy": (a @ x - cp.sum(cp.entr(x)), [cp.sum(x) == 1]),
    }


@pytest.mark.parametrize(("cost", "constraints"), convex_models().values(), ids=convex_models())
def test_values_and_multipliers_are_those_of_a_cone_solver(cost, constraints):
    model = cp.Problem(cp.Minimize(cost), constraints)
    result = sca.solve(model)
    report = sca.stationarity(model, result.x)
    best = model.solve(cp.SCS, eps=1e-9)
    assert (result.status, bool(report), report.local_optimum) == ("stationary", True, True)
    assert result.value == pytest.approx(best, abs=1e-6)
    assert report.optimum == pytest.approx((best, best), abs=1e-6)
    for constraint in constraints:
        if not (isinstance(constraint, cp.constraints.PSD) and constraint.expr.is_complex()):
            assert report.kkt.multiplier(constraint) == pytest.approx(constraint.dual_value, abs=1e-5)


def test_a_cvxpy_problem_goes_straight_in_and_only_assign_writes_to_it():
    p, t, floors = cp.Variable(3, nonneg=True), cp.Variable(), np.array([0.5, 1, 4])
    budget, loose = cp.sum(p) <= 3, cp.norm(p) <= 10
    model = cp.Problem(cp.Maximize(t), [budget, loose, t <= cp.sum(cp.log(floors + p))])
    result = sca.solve(model, x0={p: np.ones(3)})
    assert (p.value, t.value) == (None, None)
    assert result.settings["ran"] == {"iterations": None, "refinement": "interior-point", "test": "KKT"}
    with pytest.raises(sca.InputError, match="has no value for"):
        sca.stationarity(model)
    result.assign()
    assert p.value == pytest.approx([1.75, 1.25, 0])
    kkt = sca.stationarity(model).kkt
    assert kkt.multiplier(budget) == pytest.approx(1 / 2.25)
    row = kkt.table.set_index("constraint").filter(like="norm", axis=0).iloc[0]
    assert (row.multiplier, row.slack, row.active) == (0, pytest.approx(10 - np.hypot(1.75, 1.25)), "no")
    with pytest.raises(sca.InputError, match="not one of the problem's"):
        kkt.multiplier(p >= 1)
    with pytest.raises(sca.InputError, match="none of the problem's Variables"):
        sca.solve(model, x0={cp.Variable(): 1.0})


@pytest.mark.parametrize("utility", [cp.sqrt, cp.entr, lambda p: cp.power(p, 0.9)])
@pytest.mark.parametrize("point", [[0, 0, 0], [0.3, 0, 0], [0.15, 0.15, 0], [0.15, 0.15 - 1e-12, 1e-12]])
def test_a_starved_user_is_found(utility, point):
    p = cp.Variable(3)
    report = sca.stationarity(cp.Problem(cp.Maximize(cp.sum(utility(p))), [cp.sum(p) <= 0.3]), [point])
    assert report.verdict == "not stationary"
    assert report.better[0] == pytest.approx([0.1] * 3)


def test_an_infinite_slope_can_also_hold_an_entry_at_zero():
    x = cp.Variable(2, nonneg=True)
    model = cp.Problem(cp.Minimize(cp.sum(cp.sqrt(x)) + cp.sum_squares(x - [1.25, 0.1])))
    assert sca.stationarity(model, [[1.0, 0.0]])  # 1/2√x + 2(x − 1.25) is zero at 1.
    assert sca.stationarity(model, [[0.0, 0.0]])
    assert sca.solve(model).status == "stationary"


def test_the_loss_tells_an_early_stop_from_a_wrong_answer():
    years, line = np.arange(1990.0, 2000.0), cp.Variable(2)
    model = cp.Problem(cp.Minimize(cp.sum_squares(line[0] * years + line[1] - 2 * years + 7)))
    for error in (0.3, 1e-4):
        report = sca.stationarity(model, [[2 + error, -7 - error * years.mean()]])
        assert (report.verdict, report.local_optimum) == ("not stationary", False)
        assert report.loss == pytest.approx(82.5 * error**2, rel=1e-4)


@pytest.mark.parametrize("large", [1e3, 2e7, 1e12])
def test_each_entry_is_judged_in_its_own_unit(large):
    z = cp.Variable(2, bounds=[0, np.array([large, 1e-3])])
    model = cp.Problem(cp.Maximize(z[0] * cp.log1p(1e3 * large * z[1] / z[0])))
    assert [sca.stationarity(model, [[large, p]]).stationary for p in (1e-3, 0.999e-3)] == [True, False]


def test_a_support_vector_machine_is_stationary_at_its_optimum():
    w, b = cp.Variable(2), cp.Variable()
    points, labels = np.array([[2.0, 0], [3, 1], [0, 0], [-1, 2]]), np.array([1, 1, -1, -1])
    model = cp.Problem(
        cp.Minimize(cp.sum_squares(w) + 9 * cp.sum(cp.pos(1 - cp.multiply(labels, points @ w + b))))
    )
    assert sca.stationarity(model, {w: [1, 0], b: -1})
    assert sca.stationarity(model, {w: [1, 0], b: -0.99}).verdict == "not stationary"


@pytest.mark.parametrize("signs", [False, True])
def test_a_saddle_is_stationary_but_false_and_a_run_leaves_it(signs):
    u, v = cp.Variable(2, nonneg=signs), cp.Variable(2, nonneg=signs)
    model = cp.Problem(cp.Minimize(cp.sum_squares(cp.outer(u, v) - np.array([[2.0, 1], [1, 2]]))))
    report = sca.stationarity(model, zero := [np.zeros(2)] * 2)
    assert (report.verdict, report.local_optimum, bool(report)) == ("stationary", False, False)
    assert report.loss == pytest.approx(9)  # The largest singular value is 3.
    assert "scale is 1" in report.message
    assert sca.solve(model, x0=zero).value == pytest.approx(1)


def test_an_inflection_point_is_no_local_optimum():
    x = cp.Variable(bounds=[-1, 1])
    report = sca.stationarity(cp.Problem(cp.Minimize(x * cp.square(x))), [0.0])
    assert (report.verdict, report.local_optimum, report.loss) == ("stationary", False, pytest.approx(1))


def test_a_networks_report_says_what_is_left_to_gain():
    problem = sca.SisoIC(np.ones((1, 2, 2, 1)), power=100.0)
    report = sca.stationarity(problem, [[100.0], [10.0]])
    assert report.loss == pytest.approx(np.log(101) - np.log(111 / 11) - np.log(111 / 101))
    assert sca.stationarity(problem, [[100.0], [0.0]]).loss == pytest.approx(0, abs=1e-9)


def test_a_failed_gradient_check_is_false():
    assert sca.check_gradient(lambda x: x @ x, np.array([2.0, 4]), np.array([1.0, 2]))
    assert not sca.check_gradient(lambda x: x @ x, np.array([2.0, 5]), np.array([1.0, 2]))


def test_whole_powers_hold_for_negative_numbers_in_a_nonconvex_model():
    x = cp.Variable(2, bounds=[-2, 1])
    assert sca.solve(cp.Problem(cp.Minimize(x[0] ** 3 - x[1] ** 6)), x0=[[-1, -1]]).value == pytest.approx(
        -72
    )
    assert sca.solve(cp.Problem(cp.Minimize(x[0] ** 3 + x[1]))).value == pytest.approx(-2, abs=1e-9)


def test_awkward_but_ordinary_models_end_stationary():
    x, one, cap = cp.Variable(2), cp.Variable(1), cp.Parameter(value=1.0)
    s, capped = cp.Variable((2, 2), symmetric=True), cp.Variable(bounds=[0, cap])
    sample = np.array([[2.0, 1], [1, 3]])
    models = [
        (cp.sum_squares(x - 2) / one + one, [x <= 1, one >= 0.1, x[:0] == 0], 2 * 2**0.5),
        (cp.square(capped - 3), [], 4),
        (cp.log_det(s) + cp.matrix_frac(np.linalg.cholesky(sample), s), [], np.log(5) + 2),
        (cp.sum_squares(x), [x >= 1, cp.sum(x) <= 2], 2),
    ]
    for cost, constraints, best in models:
        result = sca.solve(cp.Problem(cp.Minimize(cost), constraints))
        assert (result.status, result.value) == ("stationary", pytest.approx(best))


def test_boolean_least_squares_starts_from_its_relaxation():
    a, planted, x = rng.normal(size=(30, 12)), rng.choice([-1.0, 1], 12), cp.Variable(12)
    model = cp.Problem(
        cp.Minimize(cp.sum_squares(a @ (x - planted) + 0.3 * rng.normal(size=30))), [x**2 == 1]
    )
    assert sca.solve(model).x[0] == pytest.approx(planted)


def test_rounding_noise_on_a_bound_does_not_hide_a_kkt_point():
    """The product is zero, its least, as soon as one column is."""
    x = cp.Variable((2, 3))
    model = cp.Problem(cp.Minimize(cp.prod(np.array([2.0, 2.7]) @ x)), [x >= 0, x <= 1])
    assert sca.stationarity(model, {x: [[3e-19, 5e-19, 5e-19], [0.12, 7e-19, 0.08]]}).stationary
    assert not sca.stationarity(model, {x: [[3e-19, 5e-19, 5e-19], [0.12, 1e-3, 0.08]]}).stationary


def test_factors_that_can_trade_their_scale_do_not_diverge():
    rng = np.random.default_rng(0)
    a = rng.random((12, 2)) @ rng.random((2, 4))
    x, y, t = cp.Variable((12, 2), nonneg=True), cp.Variable((2, 4), nonneg=True), cp.Variable(a.shape)
    model = cp.Problem(cp.Minimize(cp.sum(cp.kl_div(a, t))), [t == x @ y])
    result = sca.solve(model, x0={x: rng.random(x.shape), y: rng.random(y.shape)})
    result.assign()
    assert result.status == "stationary"
    assert x.value @ y.value == pytest.approx(a, abs=1e-5)
    assert x.value.max() < 1e3
