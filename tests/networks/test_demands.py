"""Minimum rates and extra constraints on the networks."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import minimize

import cvx_sca as sca
from tests.sample_networks import normal


def test_two_links_in_watts_against_a_grid():
    gain, noise, demand = 1e-12 * np.array([[4.0, 0.8], [0.6, 1.0]]), 1e-13, 0.9
    problem = sca.SisoIC(np.sqrt(gain)[None, :, :, None], 2.0, noise, minimum_rates=[0, demand])
    result = sca.solve(problem, starts="auto")
    p = np.array(np.meshgrid(*[np.linspace(0, 2, 801)] * 2)).reshape(2, -1)
    rates = np.log1p(np.diag(gain)[:, None] * p / (noise + np.diag(gain[:, ::-1])[:, None] * p[::-1]))
    best = rates.sum(axis=0)[rates[1] >= demand].max()
    assert result.status == "stationary"
    assert best - 1e-9 <= result.value <= best + 2e-3
    assert problem.user_rates(result.x)[1] >= demand * (1 - 1e-6)


def test_slsqp_finds_nothing_better_and_the_multiplier_is_the_price_of_the_demand():
    h = normal(np.random.default_rng(0), 6, 3, 3, 2)
    free = sca.SisoIC(h, 5.0)
    start = sca.solve(free, iterations=0, refine=True).x
    demand = free.user_rates(start).min() + 0.05
    problem = sca.SisoIC(h, 5.0, minimum_rates=demand)
    result = sca.solve(problem, x0=start)

    def rates(p):
        return problem.user_rates(p.reshape(3, 2).clip(0))

    limits = {"type": "ineq", "fun": lambda p: np.append(rates(p) - demand, 5 - p.reshape(3, 2).sum(axis=1))}
    other = minimize(lambda p: -rates(p).sum(), result.x.ravel(), bounds=[(0, 5)] * 6, constraints=limits)
    assert -other.fun == pytest.approx(result.value, abs=1e-5)
    (multipliers,) = sca.stationarity(problem, result.x).multipliers
    eased = sca.solve(sca.SisoIC(h, 5.0, minimum_rates=demand - 1e-4), x0=result.x)
    assert multipliers.sum() == pytest.approx((eased.value - result.value) / 1e-4, rel=1e-2)
    assert multipliers.max() > 0.01


@pytest.mark.parametrize(
    ("network", "shape"), [(sca.MimoIC, (3, 2, 2, 2, 2)), (sca.Downlink, (1, 3, 1, 1, 1, 2))]
)
def test_covariances_meet_a_demand_that_the_sum_rate_would_not(network, shape):
    h = normal(np.random.default_rng(1), *shape)
    free = sca.solve(network(h, 10.0), iterations=0, refine=True)
    rates = network(h, 10.0).user_rates(free.x)
    demands = (rates.min() + 0.2) * (rates == rates.min()) * (np.arange(len(rates)) == rates.argmin())
    problem = network(h, 10.0, minimum_rates=demands)
    assert sca.stationarity(problem, free.x).verdict == "infeasible"
    result = sca.solve(problem, x0=free.x)
    assert result.status == "stationary"
    assert (problem.user_rates(result.x) >= demands * (1 - 1e-6) - 1e-12).all()


@pytest.mark.parametrize("seed", [0, 1])
def test_at_30_db_the_default_start_finds_the_nulls(seed):
    """Without nulls, interference caps every rate. With them, the sum beats two links that are alone."""
    problem = sca.MimoIC(normal(np.random.default_rng(seed), 1, 3, 3, 2, 2), 1e3, minimum_rates=1.0)
    result = sca.solve(problem)
    assert result.status == "stationary"
    assert sca.stationarity(problem, result.x)
    assert problem.user_rates(result.x).min() >= 1 - 1e-6
    assert result.value > 2 * np.log(1e3)


def test_per_antenna_power_at_30_db_matches_the_problem_in_beamformers():
    h, w = normal(np.random.default_rng(4), 3, 4), cp.Variable((4, 3), complex=True)
    caps = sca.Downlink(
        h, 1e3, axes="user,tx_ant", constraints=lambda _, q: [cp.real(cp.diag(sum(q))) <= 250]
    )
    result = sca.solve(caps, iterations=0, refine=True)
    heard = cp.abs(h @ w) ** 2
    total = cp.sum(heard, axis=1) + 1
    rate = cp.sum(cp.log(total) - cp.log(total - cp.diag(heard)))
    zero_forcing = np.linalg.pinv(h) / np.linalg.norm(np.linalg.pinv(h), axis=1).max() * 250**0.5
    other = sca.solve(cp.Problem(cp.Maximize(rate), [cp.norm(w, axis=1) <= 250**0.5]), x0={w: zero_forcing})
    assert result.status == other.status == "stationary"
    assert result.value == pytest.approx(abs(other.value), rel=1e-6)


def test_a_demand_beyond_the_capacity_names_its_user():
    problem = sca.SisoIC(np.eye(2)[None, :, :, None], 1.0, minimum_rates=[0.5, 0.7])  # log 2 = 0.693
    with pytest.warns(sca.ConvergenceWarning, match=r"minimum_rates .* at 1,"):
        assert sca.solve(problem).status == "infeasible"
    with pytest.raises(sca.InputError, match="does not take minimum rates"):
        sca.global_bound(problem)
