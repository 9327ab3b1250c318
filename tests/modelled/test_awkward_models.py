"""Models that are easy to write and hard to solve: mixed units, squares, thin sets, infinite bounds."""

import cvxpy as cp
import numpy as np
import pytest

import cvx_sca as sca
from cvx_sca.convex.conic import Attempt, Cones
from tests.sample_networks import normal

x, z, a = cp.Variable(2, "x"), cp.Variable(2, "z", complex=True), cp.Parameter(2, "a")
WEIGHTS = np.array([1.0, 4.0])
ELLIPSES = {
    "quadratic form": (x, cp.quad_form(x, np.diag(WEIGHTS))),
    "sum": (x, cp.sum(cp.multiply(WEIGHTS, cp.square(x)))),
    "dot product": (x, WEIGHTS @ x**2),
    "terms": (x, x[0] ** 2 + cp.sum_squares(x[1]) / 0.25),
    "moduli": (z, cp.sum(cp.abs(cp.multiply(WEIGHTS**0.5, z)) ** 2)),
    "complex form": (z, cp.real(cp.quad_form(z, np.diag(WEIGHTS)))),
}


def best_response(variable, constraints, cost, **samples):
    problem = sca.ModelledProblem([sca.User(variable, constraints)], [cost], **samples)
    return sca.solve(problem, "pricing", iterations=1, tau=0.0).x[0]


@pytest.mark.parametrize("radius", [1e-6, 1e6])
@pytest.mark.parametrize("name", ELLIPSES)
def test_an_ellipse_holds_at_any_scale_however_it_is_written(name, radius):
    """Σx over x₀² + 4x₁² ≤ 1 is largest at (4, 1)/√20."""
    variable, squares = ELLIPSES[name]
    found = best_response(variable, [squares <= radius**2], -cp.real(cp.sum(variable + 0j)))
    assert found / radius == pytest.approx(np.array([4, 1]) / np.sqrt(20), abs=1e-7)


def test_the_square_of_a_complex_scalar():
    s, b = cp.Variable(complex=True), cp.Parameter(complex=True)
    mean = best_response(s, [cp.abs(s) <= 2], cp.sum_squares(s - b), samples={b: [1j, 1]})
    assert mean == pytest.approx(0.5 + 0.5j, abs=1e-8)
    leftmost = best_response(s, [cp.sum_squares(s) + 2 * cp.real(s) <= 3], cp.real(s))  # |s + 1| ≤ 2
    assert leftmost == pytest.approx(-3, abs=1e-7)


@pytest.mark.filterwarnings("error")
def test_a_quadratic_form_of_a_random_offset_follows_each_sample():
    cost = cp.quad_form(x - a, np.diag(WEIGHTS))
    problem = sca.ModelledProblem([sca.User(x, [cp.abs(x) <= 3])], [cost], samples={a: np.zeros(2)})
    algorithm = sca.Algorithm(problem, tau=0.0)
    for target in ([1.0, 2.0], [-2.0, 0.5]):
        assert algorithm.step(algorithm.init(), {a: target}).x[0] == pytest.approx(target, abs=1e-8)
    assert problem.agents[0].compiled(1)[0].dpp


def test_an_infinite_bound_bounds_nothing():
    limits = [x <= np.array([1, np.inf]), x >= np.array([-np.inf, 0]), cp.norm(x) <= np.inf, cp.abs(x) <= 3]
    assert best_response(x, limits, -cp.sum(x)) == pytest.approx([1, 3], abs=1e-8)
    assert best_response(x, limits, cp.sum(x)) == pytest.approx([-3, 0], abs=1e-8)


def test_one_users_entries_can_have_different_units():
    units = np.array([1e-5, 1e3])
    problem = sca.ModelledProblem([sca.User(x, [x >= 0, x <= units])], [cp.sum_squares(x / units - 0.3)])
    assert sca.solve(problem, iterations=30).x[0] / units == pytest.approx([0.3, 0.3], abs=1e-5)
    assert sca.stationarity(problem, [units * [0.3, 0.43]]).verdict == "not stationary"

    def right(sub):
        pull = sub.tau * sub.center + 0.3 * sub.rho / units - sub.linear / 2
        return np.clip(pull / (sub.rho / units**2 + sub.tau), 0, units)

    assert sca.validate(right, problem, count=2).passed
    assert sca.validate(lambda sub: right(sub) * [1, 0.9], problem, count=2).condition == "optimality"


@pytest.mark.parametrize("cap", [1e-5, 1e-7])
def test_a_deep_null_leaves_the_direction_that_does_not_leak(cap):
    rng = np.random.default_rng(0)
    h, leak = normal(rng, 2), normal(rng, 2)
    link = sca.MimoIC(
        h.reshape(1, 1, 1, 1, 2), 10.0, constraints=lambda user, q: [cp.real(leak @ q @ leak.conj()) <= cap]
    )
    found = sca.solve(link, iterations=1).x
    # The best beam has amplitude √cap/‖leak‖ along the leak, and the rest of the power across it.
    along, spent = abs(np.vdot(leak, h)) / np.linalg.norm(leak), cap / np.linalg.norm(leak) ** 2
    amplitude = along * np.sqrt(spent) + np.sqrt((np.linalg.norm(h) ** 2 - along**2) * (10 - spent))
    assert link.ergodic_rate(found) == pytest.approx(np.log1p(amplitude**2), rel=1e-5)
    assert (leak @ found[0] @ leak.conj()).real <= 1.01 * cap


def test_no_point_is_called_stationary_because_the_solvers_failed(monkeypatch):
    problem = sca.ModelledProblem([sca.User(x, [cp.norm(x, 3) <= 1])], [cp.sum(x)])
    monkeypatch.setattr(Cones, "attempts", lambda *args, **options: [Attempt(np.full(2, np.nan), "inexact")])
    with pytest.warns(sca.ConvergenceWarning, match="could not optimise"):
        assert not sca.stationarity(problem, [np.full(2, -0.5)]).stationary
