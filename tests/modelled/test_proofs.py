"""No change that leaves a subproblem's optimum alone turns a wrong answer into a proved one."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

import cvx_sca as sca
from cvx_sca.convex.conic import Cones

pytestmark = pytest.mark.filterwarnings("ignore::cvx_sca.TheoryWarning")

# A further entry y: its cost, its constraints and its optimum.
EXTRAS = {
    "idle": lambda y: (0 * y, [cp.abs(y) <= 1e6], 0.0),
    "priced off": lambda y: (1e9 * y, [y >= 0, y <= 5], 0.0),
    "at a bound": lambda y: (-1e5 * y, [cp.abs(y) <= 1], 1.0),
    "at a far bound": lambda y: (-y, [y >= 0, y <= 1e5], 1e5),
    "idle and far": lambda y: (0 * y, [cp.abs(y) <= 1e7], 3e6),
    "fixed": lambda y: (1e5 * y, [y == 2], 2.0),
    "at a kink": lambda y: (1e5 * cp.abs(y - 1), [cp.abs(y) <= 5], 1.0),
    "stiff": lambda y: (1e8 * cp.square(y - 1), [cp.abs(y) <= 5], 1.0),
}
CHANGES = [
    {},
    *({"bound": bound} for bound in (1e4, 1e7)),
    {"constant": 1e5},
    *({"weight": weight} for weight in (1e-9, 1e9)),
    *({"unit": unit} for unit in (1e-6, 1e6)),
    *({"extra": name} for name in EXTRAS),
]


def subproblem(variable, constraints, cost, center, tau, slope=0.0):
    problem = sca.ModelledProblem([sca.User(variable, constraints)], [cost])
    x = problem.feasible_set.uniform()
    local = problem.linearise(x, problem.source.table)
    return problem.subproblem(local, 0 * x - slope, 0 * x + center, 1.0, np.array([tau]))[0]


def lasso(seed, tau, bound=10.0, constant=0.0, weight=1.0, unit=1.0, extra=None):
    """‖x − a‖²/2 + ‖x‖₁ + τ‖x − c‖², and a soft threshold's answer at any multiple of the right level."""
    rng, x = np.random.default_rng(seed), cp.Variable(3 + bool(extra))
    a, c = rng.uniform([2, -4, -0.5], [4, -2, 0.5]), rng.uniform(-0.5, 0.5, 3)
    cost, limits, rest = cp.sum_squares(x[:3] / unit - a) / 2 + cp.norm1(x[:3] / unit), [], []
    if extra:
        term, limits, *rest = EXTRAS[extra](x[3])
        cost += term

    def answer(level=1.0):
        pull = a + 2 * tau * c
        return np.append(unit * np.sign(pull) * np.maximum(abs(pull) - level, 0) / (1 + 2 * tau), rest)

    limits, center = [cp.abs(x[:3]) <= bound * unit, *limits], np.append(unit * c, rest)
    return subproblem(x, limits, weight * (cost + constant), center, weight * tau / np.max(unit) ** 2), answer


@pytest.mark.parametrize(("seed", "tau"), [(0, 0.0), (1, 0.3)])
@pytest.mark.parametrize("change", CHANGES, ids=str)
def test_the_verdicts_do_not_depend_on_what_is_irrelevant(seed, tau, change):
    sub, answer = lasso(seed, tau, **change)
    found = sca.solve_subproblem(sub)
    assert found.converged, found.message
    assert sub.certify(answer()).within(1e-6)
    wrong = sub.certify(answer(0.99))
    assert not wrong.within(1e-6)
    # Two free entries are off by 0.01/(1 + 2τ), on a curvature of 1 + 2τ.
    assert wrong.gap >= 0.999e-4 / (1 + 2 * tau) * change.get("weight", 1.0)
    assert wrong.scale <= 1.01 * lasso(seed, tau)[0].best[1].scale * change.get("weight", 1.0)


@pytest.mark.parametrize("seed", range(4))
def test_each_entry_can_have_its_own_unit(seed):
    sub, answer = lasso(seed, 0.0, unit=10 ** np.random.default_rng(seed).uniform(-3, 3, 3))
    assert sub.certify(answer()).within(1e-6)
    for entry in range(2):
        assert not sub.certify(answer() * (1 + 0.01 * np.eye(3)[entry])).within(1e-6)


def test_a_slope_that_is_constant_on_the_set_hides_nothing():
    x, a = cp.Variable(3), np.array([0.2, 0.3, 0.5])
    sub = subproblem(x, [x >= 0, cp.sum(x) == 1], cp.sum_squares(x - a), a, 0.1, slope=1e5)
    assert not sub.certify(a + np.array([0.01, -0.01, 0])).within(1e-6)


@pytest.mark.parametrize("tau", [0.0, 0.1])
@pytest.mark.parametrize("bound", [1, 1e4, 1e7])
@pytest.mark.parametrize("kinked", [False, True])
@pytest.mark.parametrize("box", [lambda x, b: [cp.abs(x) <= b], lambda x, b: [x >= -b, x <= b]])
def test_an_optimum_of_zero_takes_no_size_from_the_box(box, kinked, bound, tau):
    x = cp.Variable(3)
    cost = cp.sum_squares(x - 0.2) + cp.norm1(x) if kinked else cp.sum_squares(x)
    sub = subproblem(x, box(x, bound), cost, 0.0, tau)
    assert sub.certify(np.zeros(3)).within(1e-6)
    assert not sub.certify(np.full(3, 1e-4)).within(1e-6)


def test_a_steep_term_that_joins_entries_hides_nothing():
    x, w = cp.Variable(3), np.array([1.0, 2.0, 3.0])
    fused = subproblem(x, [cp.abs(x) <= 10], cp.sum_squares(x - 1) + 1e8 * cp.norm1(cp.diff(x)), 0.0, 0.0)
    assert not fused.certify(np.full(3, 1.1)).within(1e-6)
    priced = subproblem(x, [cp.abs(x) <= 10, w @ x >= 6], cp.sum_squares(x - 1) + 1e7 * w @ x, 0.0, 0.0)
    assert not priced.certify([1.2, 0.9, 1.0]).within(1e-6)


def test_a_constrained_network_is_not_excused_by_a_subcarrier_that_is_capped_off():
    network = sca.SisoIC(np.sqrt([[[[1e7, 3, 2]]]]), 1.0, constraints=lambda _, p: [p[0] == 0])
    algorithm = sca.Algorithm(network, tau=0.0)
    sub = algorithm.step(algorithm.init()).solution.subproblem[0]
    assert sub.certify([0, 7 / 12, 5 / 12]).within(1e-6)
    assert not sub.certify([0, 0.58, 0.42]).within(1e-6)


def test_a_tiny_violation_on_a_huge_slope_buys_nothing():
    sub, answer = lasso(0, 0.3, extra="priced off")
    proof = sub.certify(answer(0.5) - [0, 0, 0, 1e-9])
    assert proof.violation < 1e-6
    assert not proof.within(1e-6)


@pytest.mark.parametrize("bound", [10, 1e4, 1e7])
def test_a_violation_is_measured_against_the_answer(bound):
    x = cp.Variable(2)
    sub = subproblem(x, [x >= 0, x <= bound], cp.sum_squares(x - np.array([9, -1])), 1.0, 0.0)
    assert sub.certify([9, -1e-3]).violation > 1e-4
    assert sub.certify([9, -1e-15]).within(1e-6)
    assert sca.solve_subproblem(sub, lambda _: np.array([9, -1e-3])).message.startswith("Infeasible")


def test_rounding_counts_against_the_proof():
    sub, answer = lasso(0, 0.3, constant=1e17)
    assert not sub.certify(answer(0.5)).within(1e-6)


CURVED = {
    "second-order": lambda x: cp.norm(x - 1) + cp.sum_squares(x),
    "exponential": lambda x: cp.sum(cp.exp(x)) + cp.norm1(x - 1) * 2,
    "power": lambda x: cp.sum(cp.power(x + 2, 1.5, approx=False)) - 2.5 * cp.sum(x),
    "semidefinite": lambda x: cp.lambda_max(cp.bmat([[x[0], 1], [1, x[1]]])) + cp.sum_squares(x),
    "coupled": lambda x: cp.quad_form(x, np.array([[2, 1], [1, 1.0]])) - x[0],
}


@pytest.mark.parametrize("name", CURVED)
def test_a_solver_that_lies_is_not_believed(name, monkeypatch):
    x, rng, honest = cp.Variable(2), np.random.default_rng(0), Cones.attempts
    sub = subproblem(x, [cp.abs(x) <= 1.9], CURVED[name](x), 0.3, 0.01)
    right = sca.solve_subproblem(sub, "oracle")
    assert right.converged, right.message

    def lying(cones, weight, linear, curvature, rough=False):
        for attempt in honest(cones, weight, linear + 0.1, curvature, rough):
            y = (
                None
                if attempt.y is None
                else attempt.y + rng.choice([0, 0.01]) * rng.normal(size=len(attempt.y))
            )
            yield attempt._replace(status="solved", y=y)

    monkeypatch.setattr(Cones, "attempts", lying)
    monkeypatch.setattr("cvx_sca.convex.search.NEWTON_STEPS", 0)
    wrong = sca.solve_subproblem(replace(sub), "oracle")
    assert not wrong.converged
    assert wrong.certificate.gap >= wrong.value - right.value > 0


@pytest.mark.parametrize("tau", [0.0, 0.3])
@pytest.mark.parametrize("level", [0.0, 1.0])
@pytest.mark.parametrize(("large", "fixed"), [(1e4, False), (1e6, False), (1e12, True)])
def test_a_large_entry_does_not_excuse_the_small_ones(large, fixed, level, tau):
    x, a = cp.Variable(4), np.array([3.0, -2.0, 0.5, large])
    limits = [cp.abs(x[:3]) <= 1e7, x[3] == large if fixed else cp.abs(x[3]) <= 1e7]
    cost = cp.sum_squares(x - a) / 2 + (cp.norm1(x[:3]) if level else 0)
    sub = subproblem(x, limits, cost, np.array([0, 0, 0, large]), tau)
    right = np.append(np.sign(a) * np.maximum(abs(a) - level, 0) / (1 + 2 * tau), large)[[0, 1, 2, 4]]
    assert not sub.certify(right * [1.01, 1, 1, 1]).within(1e-6)
    assert fixed or sub.certify(right).within(1e-6)


@pytest.mark.parametrize("tiny", [1e-3, 1e-6, 1e-9])
@pytest.mark.parametrize("level", [0.0, 1.0])
def test_an_entry_that_happens_to_be_tiny_is_still_proved(level, tiny):
    x, best = cp.Variable(3), np.array([1.0, tiny, 2.0])
    cost = cp.sum_squares(x - best - level - np.array([0, 0, 1])) / 2 + (cp.norm1(x) if level else 0)
    assert subproblem(x, [cp.abs(x) <= 2], cost, best, 0.1).certify(best).within(1e-6)


def test_the_gap_over_a_set_does_not_rest_on_the_solvers_word(monkeypatch):
    x, honest = cp.Variable(2), Cones.attempts
    region = subproblem(x, [cp.abs(x) <= 1], cp.sum(x), 0.0, 0.0).region.through_cvxpy()
    z, g = np.array([1.0, -1.0]), np.array([1.0, 0.01])
    assert region.gap(z, g) == pytest.approx(0.02, rel=1e-6)
    monkeypatch.setattr(
        Cones, "attempts", lambda c, w, g, *rest, **kw: honest(c, w, g * [1, -1], *rest, **kw)
    )
    assert region.gap(z, g) >= 0.02


@pytest.mark.parametrize("bound", [1e10, 1e15])
def test_a_far_bound_is_a_bound(bound):
    x = cp.Variable(2)
    assert subproblem(x, [cp.abs(x) <= bound], cp.sum(x), 0.0, 0.0).region.unit == pytest.approx(bound)
    assert not subproblem(x, [cp.abs(x[0]) <= bound], cp.sum(x), 0.0, 0.0).region.bounded
