"""Nothing irrelevant may change a verdict. Each case has a known optimum, and a point a known way off it."""

import cvxpy as cp
import numpy as np
import pytest

import cvx_sca as sca

pytestmark = pytest.mark.filterwarnings("ignore::cvx_sca.errors.TheoryWarning")


def links(seed, change, random):
    """Water-filling for one user, with the level chosen first. Returns the problem and its points."""
    rng = np.random.default_rng(seed)
    gain = 10 ** rng.uniform(-3, 2) * rng.uniform(1, 2, 3)
    best = 1.3 / gain.min() - 1 / gain
    unit, fade = 10 ** rng.uniform(-9, 9, 2) if change == "units" else (1.0, 1.0)
    extra = {"dead": 0.0, "masked": 1e9}.get(change)
    users = 20 if change == "users" else 1
    gains = np.full((users, 3 if extra is None else 4), 1e4)
    gains[0] = gain if extra is None else [*gain, extra]
    power, mask = np.full(users, best.sum()), np.full(gains.shape, np.inf)
    if change == "masked":
        mask[0, 3] = 0
    if change == "loose budget":
        power[0], mask[0] = 1e8 * power[0], best
    h = np.eye(users)[:, :, None] * np.sqrt(gains * fade)
    channels = sca.GaussianChannels(h, 1e-3 * h) if random else h[None]
    weights = unit if change == "units" else 1.0
    problem = sca.SisoIC(channels, power * unit, unit * fade, weights=weights, mask=mask * unit)

    def point(share):
        x = np.full(gains.shape, best.sum() / 3)
        x[0] = 0
        x[0, :3] = share * best
        return unit * x

    return problem, point


@pytest.mark.parametrize("random", [False, True])
@pytest.mark.parametrize("change", ["none", "dead", "masked", "loose budget", "units", "users"])
def test_a_networks_verdict_is_invariant(change, random):
    for seed in range(4):
        problem, point = links(seed, change, random)
        assert sca.stationarity(problem, point(1.0), samples=80).stationary
        x = point(0.9 if random else 0.9999)
        report = sca.stationarity(problem, x, samples=80)
        assert report.verdict == "not stationary"
        assert problem.feasible_set.violation(report.better).max() < 1e-12
        gain = problem.ergodic_rate(report.better, 80) - problem.ergodic_rate(x, 80)
        assert report.improvement == pytest.approx(gain, rel=1e-2)
        assert gain > 0


def lasso(seed, change, random=False, keep=None):
    """‖x − a‖²/2 + ‖x‖₁, whose optimum is a soft threshold, with a fourth entry that is at its best."""
    rng = np.random.default_rng(seed)
    a = rng.permutation([rng.uniform(2, 4), -rng.uniform(2, 4), rng.uniform(-0.8, 0.8)])
    best = np.sign(a) * np.maximum(abs(a) - 1, 0)
    unit, price = 10 ** rng.uniform(-6, 6, 2) if change == "units" else (1.0, 1.0)
    z, noise = cp.Variable(4), cp.Parameter(3)
    x, bound = z[:3] / unit, 1e8 if change == "loose bound" else 10
    shift = {"constant": 1e18, "steep": 1e8 * z[3], "stiff": 1e8 * cp.square(z[3] - 1)}.get(change, 0.0)
    costs = [price * cp.sum_squares(x - a - (noise if random else 0)) / 2 + shift, price * cp.norm1(x)]
    users = [sca.User(z, [cp.abs(x) <= bound, z[3] >= unit, z[3] <= 2 * unit], keep=keep)]
    others = [cp.Variable() for _ in range(4 * (change == "users"))]
    users += [sca.User(v, [cp.abs(v) <= 1e7]) for v in others]
    costs += [1e6 * (cp.square(v - 1e6) + 1) for v in others]
    sampler = (lambda rng: {noise: 0.1 * rng.normal(size=3)}) if random else None
    problem = sca.ModelledProblem(users, costs, sampler)
    return problem, lambda share: [unit * np.append(share * best, 1.0), *[1e6] * len(others)]


CHANGES = ["none", "loose bound", "constant", "steep", "stiff", "units", "users"]


@pytest.mark.parametrize("random", [False, True])
@pytest.mark.parametrize("change", CHANGES)
def test_a_modelled_verdict_is_invariant(change, random):
    for seed in range(1 if random else 3):
        problem, point = lasso(seed, change, random)
        assert sca.stationarity(problem, point(1.0), samples=800).stationary
        x = point(0.9 if random else 0.9999)
        report = sca.stationarity(problem, x, samples=800)
        assert report.verdict == "not stationary"
        assert report.improvement > 0
        distances = [np.linalg.norm((y[0] - point(1.0)[0])[:3]) for y in (report.better, x)]
        assert distances[0] < distances[1]


@pytest.mark.parametrize("change", CHANGES)
def test_a_linearised_cost_hides_nothing(change):
    problem, point = lasso(0, change, keep=[1])
    assert sca.stationarity(problem, point(1.0)).stationary
    assert sca.stationarity(problem, point(0.99)).verdict == "not stationary"


@pytest.mark.parametrize("change", CHANGES)
def test_refinement_finds_the_lasso_whatever_is_added(change):
    problem, point = lasso(1, change)
    result = sca.solve(problem, iterations=2, refine=sca.Refinement(iterations=100))
    assert result.status == sca.stationarity(problem, result.x).verdict == "stationary"
    best = point(1.0)[0][:3]
    assert result.x[0][:3] == pytest.approx(best, abs=1e-5 * abs(best).max())


def test_a_stiff_entry_within_its_tolerance_does_not_hide_a_soft_one():
    x = cp.Variable(2)
    costs = [1e12 * cp.square(x[0] - 1) + cp.square(x[1] - 3)]
    for keep in ([], None):
        problem = sca.ModelledProblem([sca.User(x, [cp.abs(x) <= 10], keep=keep)], costs)
        assert sca.stationarity(problem, [[1 + 1e-8, 2.0]]).verdict == "not stationary"
        assert sca.stationarity(problem, [[1 + 1e-8, 3.0]]).stationary


def test_a_kink_between_users_is_not_called_stationary():
    """Neither user gains alone at (0, 0) or (1, 1), but both gain by moving together."""
    u, v = cp.Variable(), cp.Variable()
    users = [sca.User(z, [cp.abs(z) <= 5]) for z in (u, v)]
    problem = sca.ModelledProblem(users, [3 * cp.abs(u - v) - u - v])
    for level in (0.0, 1.0):
        report = sca.stationarity(problem, [level, level])
        assert report.verdict == "not stationary"
        assert report.better == pytest.approx([5, 5])
        assert report.loss == pytest.approx(10 - 2 * level)


def test_a_loose_budget_does_not_excuse_a_negative_power():
    problem = sca.SisoIC([[[[1.0, 0.0]]]], power=1e8, mask=[[9.0, np.inf]])
    assert sca.stationarity(problem, [[9.0, -50.0]]).verdict == "infeasible"


def test_a_noisy_cost_can_be_stationary_at_zero():
    x, a = cp.Variable(2), cp.Parameter(2)
    users = [sca.User(x, [cp.abs(x) <= 1e3])]
    problem = sca.ModelledProblem(users, [cp.sum_squares(x - a)], lambda rng: {a: rng.normal(size=2)})
    assert sca.stationarity(problem, [[0.0, 0.0]]).stationary
    assert sca.stationarity(problem, [[0.3, 0.0]]).verdict == "not stationary"


def test_heavy_tails_leave_the_verdict_open():
    """A lognormal slope with a mean of 0.87 beats the 0.5 that it competes with, through rare draws."""

    def rare(rng):
        return np.exp(3.68 * rng.normal()) / 1000

    x, a = cp.Variable(), cp.Parameter()
    network = sca.SisoIC(lambda rng: np.sqrt([[[1.0, rare(rng)]]]), power=1.0)
    modelled = sca.ModelledProblem([sca.User(x, [x >= 0, x <= 1])], [(0.5 - a) * x], lambda r: {a: rare(r)})
    for problem, point in ((network, [[1.0, 0.0]]), (modelled, [0.0])):
        reports = [sca.stationarity(problem, point, samples=2000, seed=seed) for seed in range(6)]
        assert not any(report.stationary for report in reports)
        assert all("heavy tails" in report.message for report in reports if report.stationary is None)


def test_a_constrained_networks_wasteful_user_is_found_under_any_budget():
    for power in (10.0, 1e5):
        problem = sca.SisoIC(np.eye(2)[None, :, :, None], power, constraints=lambda _, p: [p <= 2])
        assert sca.stationarity(problem, [[2.0], [2.0]]).stationary
        report = sca.stationarity(problem, [[2.0], [1.99]])
        assert report.improvement == pytest.approx(np.log(3 / 2.99), rel=1e-4)


def test_a_constant_does_not_hide_a_descent_that_starts_at_a_kink():
    x = cp.Variable(2)
    for sign in (1, -1):
        costs = [10 * cp.maximum(sign * x[0], sign * x[1]) - sign * (4 * x[0] + 5 * x[1]) + 1e18]
        problem = sca.ModelledProblem([sca.User(x, [cp.abs(x) <= 5])], costs)
        assert sca.stationarity(problem, [[1.0, 1.0]]).verdict == "not stationary"


@pytest.mark.parametrize("price", [1e5, 1e9, 1e12])
@pytest.mark.parametrize("equation", [True, False])
def test_a_slope_that_a_constraint_cancels_hides_nothing(equation, price):
    x, best = cp.Variable(3), np.array([0.01, 0.39, 0.6])
    limits = [x >= 0, cp.sum(x) == 1] if equation else [x >= 0, x <= 1, cp.sum(x) >= 1]
    problem = sca.ModelledProblem([sca.User(x, limits)], [cp.sum_squares(x - best) + price * cp.sum(x)])
    for error in ([0, 0.01, -0.01], [-0.01, 0.01, 0]):
        assert sca.stationarity(problem, [best + error]).stationary in (
            (False,) if price < 1e12 else (False, None)
        )
    assert not sca.stationarity(problem, [best + np.array([0, 1e-5, -1e-5])]).stationary
    assert sca.stationarity(problem, [best]).stationary in ((True,) if price < 1e9 else (True, None))


@pytest.mark.parametrize("price", [1e15, 1e20])
def test_a_slope_that_leaves_no_digits_for_the_rest_hides_nothing(price):
    x, best = cp.Variable(3), np.array([0.1, 0.3, 0.6])
    user = sca.User(x, [x >= 0, cp.sum(x) == 1])
    problem = sca.ModelledProblem([user], [cp.sum_squares(x - best) + price * cp.sum(x)])
    assert not sca.stationarity(problem, [best + np.array([0, 0.01, -0.01])]).stationary


@pytest.mark.parametrize("weight", [1e3, 1e9, 1e15])
def test_a_term_that_is_constant_on_a_curved_boundary_hides_nothing(weight):
    x = cp.Variable(2)
    problem = sca.ModelledProblem([sca.User(x, [cp.norm(x) <= 1])], [-weight * cp.sum_squares(x), -x[0]])
    assert not sca.stationarity(problem, [[np.cos(0.1), np.sin(0.1)]]).stationary
    assert sca.stationarity(problem, [[1.0, 0.0]]).stationary is not False


@pytest.mark.parametrize("large", [1e6, 1e8, 1e10])
def test_a_huge_entry_does_not_hide_a_small_one(large):
    x, best = cp.Variable(3), np.array([large, 1.0, 0.0])
    problem = sca.ModelledProblem([sca.User(x, [cp.abs(x) <= 10 * large])], [cp.sum_squares(x - best)])
    assert not sca.stationarity(problem, [[large, 1.1, 0.0]]).stationary
    assert sca.stationarity(problem, [[large, 1.0, 1e-7]]).stationary
