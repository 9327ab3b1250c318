"""The KKT test: right multipliers, and no way to pass off a point that is infeasible or can be improved."""

import cvxpy as cp
import numpy as np
import pytest

import cvx_sca as sca

x = cp.Variable(2, "x")


def problem(cost, *constraints, variable=x, own=(), **options):
    return sca.ModelledProblem([sca.User(variable, list(own))], [cost], constraints=constraints, **options)


def verdict(model, *point, **options):
    return sca.stationarity(model, [np.array(part, float) for part in point], **options).verdict


def test_the_multipliers_of_a_convex_problem_are_cvxpys():
    u, v = cp.Variable((2, 3)), cp.Variable(3)
    target = np.arange(6.0).reshape(2, 3)
    cost, limits = cp.sum_squares(u - target) + cp.sum_squares(v - 2), [u[0] + v == 1, u + v[None] <= 4]
    cp.Problem(cp.Minimize(cost), limits).solve(cp.CLARABEL, tol_gap_abs=1e-13, tol_gap_rel=1e-13)
    model = sca.ModelledProblem([sca.User(u), sca.User(v)], [cost], constraints=limits)
    report = sca.stationarity(model, sca.solve(model).x)
    assert report.stationary
    for found, limit in zip(report.multipliers, limits, strict=True):
        assert found == pytest.approx(limit.dual_value, abs=1e-6)
    assert "constraints[1]" in repr(report)


def outside_a_disc(change):
    """‖x − (0.3, 0.4)‖² outside the unit disc is least at (0.6, 0.8), with the multiplier 0.5 on ‖x‖² ≥ 1."""
    unit, price, size = (1e-7, 1e11, 1e-13) if change == "units" else (1.0, 1.0, 1.0)
    z, w = cp.Variable(2), cp.Variable()
    both = 1e7 if change == "constant on both sides" else 0.0
    extra = {"constant": 1e18, "steep": 1e10 * w, "stiff": 1e12 * cp.square(w - 1)}.get(change, 0.0)
    limits = [size * cp.sum_squares(z / unit) + both >= size + both, w >= 1]
    limits += [z[0] * z[1] <= 1e12] * (change == "loose constraint")
    users = [sca.User(z, [cp.abs(z) <= 1e9] * (change == "loose bound")), sca.User(w)]
    model = sca.ModelledProblem(
        users, [price * cp.sum_squares(z / unit - [0.3, 0.4]) + extra], constraints=limits
    )
    return (
        model,
        lambda angle, radius: [unit * radius * np.array([np.cos(angle), np.sin(angle)]), 1.0],
        price / size,
    )


@pytest.mark.parametrize(
    "change",
    [
        "none",
        "units",
        "constant",
        "constant on both sides",
        "steep",
        "stiff",
        "loose bound",
        "loose constraint",
    ],
)
def test_nothing_irrelevant_changes_a_verdict(change):
    (model, point, worth), best = outside_a_disc(change), np.arctan2(0.8, 0.6)
    report = sca.stationarity(model, point(best, 1.0))
    assert report.stationary
    assert report.multipliers[0] == pytest.approx(0.5 * worth, rel=1e-2)
    assert verdict(model, *point(best, 1 - 1e-4)) == "infeasible"
    for angle, radius in ((best + 1e-3, 1.0), (best, 1 + 1e-4)):
        report = sca.stationarity(model, point(angle, radius))
        if change == "steep" and report.verdict == "undecided":  # the gain is below the cost's rounding
            continue
        assert report.verdict == "not stationary"
        assert np.linalg.norm(report.better[0]) >= (1 - 1e-8) * np.linalg.norm(point(0, 1)[0])


def test_a_far_origin_hides_no_breach():
    y = cp.Variable(2, "y")
    for apart in (cp.norm(x - y) >= 2, 2 - cp.norm(x - y) <= 0):
        model = sca.ModelledProblem([sca.User(x), sca.User(y)], [cp.norm(x - y)], constraints=[apart])
        report = sca.stationarity(model, [np.array([1e6, 0]), np.array([1e6 + 1.9, 0])])
        assert report.verdict == "infeasible"
        assert "constraints[0]" in report.message


@pytest.mark.parametrize("price", [1e3, 1e6, 1e9, 1e12])
@pytest.mark.parametrize("linear", [False, True])
def test_a_slope_that_a_constraint_cancels_hides_nothing(price, linear):
    z, best = cp.Variable(3, nonneg=True), np.array([0.1, 0.3, 0.6])
    rest = z[1] if linear else cp.sum_squares(z - best)
    for limit in (cp.sum(z) == 1, cp.sum(z) >= 1):
        model = problem(rest + price * cp.sum(z), limit, variable=z)
        assert verdict(model, best + np.array([0, 0.01, -0.01])) != "stationary"


@pytest.mark.parametrize("weight", [1e3, 1e6, 1e9, 1e12])
def test_a_term_that_is_constant_on_a_curved_boundary_hides_nothing(weight):
    cost, off = -weight * cp.sum_squares(x) - x[0], [np.cos(0.1), np.sin(0.1)]
    models = [problem(cost, limit) for limit in (cp.norm(x) <= 1, cp.sum_squares(x) == 1)]
    for model in [*models, problem(cost, x[0] * x[1] <= 5, own=[cp.norm(x) <= 1])]:
        assert verdict(model, off) != "stationary"


def test_a_narrow_valley_hides_nothing():
    model = problem(1e8 * cp.square(x[0] - x[1]) + cp.square(x[0] + x[1] - 2), x[0] * x[1] <= 9)
    assert verdict(model, [1.01, 1.01]) == "not stationary"
    assert verdict(model, [1, 1]) == "stationary"


@pytest.mark.parametrize("weight", [1e8, 1e12, 1e15])
@pytest.mark.parametrize("shape", ["straight", "curved", "nested", "flat", "on a boundary"])
def test_no_shape_of_valley_hides_a_slope(weight, shape):
    """In the rotated coordinates y, each cost is least at 0 and rises as y₃² along the valley."""
    rng, z = np.random.default_rng(0), cp.Variable(5)
    axes, best = np.linalg.qr(rng.normal(size=(5, 5)))[0], rng.uniform(0.5, 2, 5)
    y, curved = axes @ (z - best), shape == "curved"
    cost = weight * cp.square(y[0] - cp.square(y[3]) if curved else y[0])
    cost += cp.square(y[3]) if shape == "flat" else cp.sum_squares(y[1:])
    cost += {"nested": weight**0.5 * cp.square(y[2]), "on a boundary": 3 * y[4]}.get(shape, 0)
    model = problem(cost, z[0] * z[1] <= 99, *[y[4] >= 0] * (shape == "on a boundary"), variable=z)
    beyond_limit = ["undecided"] * (weight > 1e12)
    assert verdict(model, best) in ("stationary", *beyond_limit)
    for off in (1e-3, 0.1):
        point = best + off * axes[3] + curved * off**2 * axes[0]
        assert verdict(model, point) in ("not stationary", *beyond_limit)


@pytest.mark.parametrize(("stiff", "faint"), [(1e12, 1.0), (1e8, 1e-8), (1.0, 1e-14)])
def test_a_stiff_entry_hides_no_faint_one(stiff, faint):
    y = cp.Variable()
    cost = stiff * cp.sum_squares(x - [1, 2]) + faint * cp.square(y - 3)
    model = sca.ModelledProblem([sca.User(x), sca.User(y)], [cost], constraints=[x[0] * y <= 99])
    assert verdict(model, [1, 2], 3) == "stationary"
    assert verdict(model, [1, 2], 3.1) == "not stationary"


def test_a_small_entry_counts_beside_a_large_one():
    model = problem(x[0] + x[1], cp.sqrt(x[0]) * 1 >= 1e3, x[1] * x[1] >= 1, own=[x >= 0])
    assert verdict(model, [1e6, 1.0]) == "stationary"
    assert verdict(model, [1e6, 1.1]) == "not stationary"


def test_one_side_of_a_concave_kink_is_not_enough():
    assert verdict(problem(cp.sum_squares(x) - cp.abs(x[0]), x[1] * x[0] <= 1), [0, 0]) == "not stationary"
    corner = problem(cp.sum_squares(x - [1, 0.5]), cp.norm_inf(x) >= 2, own=[x >= 2 * np.array([0, 1]) - 5])
    assert verdict(corner, [2, 2]) == "not stationary"
    assert verdict(corner, [2, 0.5]) == "stationary"


def test_a_maximum_is_stationary_only_where_no_joint_move_lowers_it():
    """Neither entry lowers max(x₀x₁, 2x₀ − x₁) alone at (1, 1), where both pieces are 1."""
    model = sca.ModelledProblem([sca.User(x, [x >= 0.5, x <= 2])], [cp.maximum(x[0] * x[1], 2 * x[0] - x[1])])
    assert verdict(model, [1, 1]) == "not stationary"
    assert verdict(model, [0.5, 2 / 3]) == "stationary"


def test_a_saddle_gives_way_to_a_better_point():
    model = problem(cp.square(x[0]) + 2 * cp.square(x[1]), cp.sum_squares(x) == 1)
    report = sca.stationarity(model, [np.array([0.0, 1.0])])
    assert (report.verdict, report.local_optimum, "saddle" in report.message) == ("stationary", False, True)
    assert not report
    assert report.loss == pytest.approx(1)
    assert abs(sca.solve(model, x0=[[0.0, 1.0]]).x[0]) == pytest.approx([1, 0], abs=1e-6)


def test_a_constraint_without_a_slope_proves_nothing():
    """At the origin x₀x₁ ≤ 0 has no gradient, and the cost falls along an axis."""
    assert verdict(problem(cp.sum_squares(x - 1), x[0] * x[1] <= 0), [0, 0]) != "stationary"
    assert verdict(problem(cp.sum_squares(x), cp.sum_squares(x) >= 1e-12), [0, 0]) == "infeasible"


def test_a_users_own_set_still_counts():
    assert verdict(problem(-x[0], x[0] * x[1] <= 1, own=[x <= 1]), [1.5, 0]) == "infeasible"


def test_random_constraints_are_judged_with_their_sampling_error():
    """E (a·x)² ≥ 1 for a ~ N(0, diag(4, 1)) takes least power at (0.5, 0), with the multiplier 1/4."""
    a = cp.Parameter(2)
    limit = sca.on_average(cp.square(a @ x) >= 1)
    model = problem(cp.sum_squares(x), limit, sampler=lambda rng: {a: rng.normal(size=2) * [2, 1]})
    report = sca.stationarity(model, [np.array([0.5, 0.0])])
    assert report.stationary
    assert report.multipliers[0] == pytest.approx(0.25, rel=0.1)
    found = [verdict(model, point, samples=2000) for point in ([0.45, 0], [0.6, 0], [0.4, 0.6])]
    assert found[0] == "infeasible"
    assert found[1] == "not stationary"
    assert found[2] != "stationary"
