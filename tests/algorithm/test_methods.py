import numpy as np
import pytest
from scipy.linalg import sqrtm
from scipy.optimize import brentq

import cvx_sca as sca
from cvx_sca.experiments.paper import paper_network
from tests.sample_networks import KINDS, network, plain_rate

STOCHASTIC = ["best-response", "proximal-gradient", "conditional-gradient", "gradient-projection", "wmmse"]


@pytest.mark.parametrize(
    ("kind", "method"),
    [
        (kind, method)
        for kind in KINDS
        for method in [*STOCHASTIC, "pricing", "robust-pricing"]
        if (kind, method) != ("mimo-mac", "wmmse")
    ],
)
def test_every_method_stays_feasible_and_gains(kind, method):
    problem, _ = network(kind)
    space = problem.feasible_set
    result = sca.solve(problem, method, iterations=60, record=["iterates"])
    assert max(space.violation(x).max() for x in result.history["x"]) < 1e-12
    assert result.value > 1.03 * problem.ergodic_rate(space.uniform())


def test_methods_outside_their_domain_are_refused():
    with pytest.raises(sca.InputError, match="only for a SisoIC or MimoIC"):
        sca.solve(network("mimo-mac")[0], "wmmse")
    with pytest.raises(sca.InputError, match="needs a deterministic problem"):
        sca.solve(paper_network("siso-ic", 2), "pricing")


def test_proximal_gradient_is_algorithm_1_with_nothing_kept():
    problem, h = network("mimo-ic", samples=1)
    x = problem.feasible_set.uniform()
    sub = sca.CovarianceSubproblem(
        h[0, 0], power=problem.power, linear=problem.gradient(x), center=x, rho=0.0, tau=0.01
    )
    expected = sca.solve_subproblem(sub, "oracle").x
    np.testing.assert_allclose(sca.solve(problem, "proximal-gradient", iterations=1).x, expected, atol=1e-5)


def receivers(problem, h, v):
    """The MMSE receivers U and the weights W, as they are usually written."""
    errors = []
    for i in range(3):
        total = problem.noise[i] + sum(h[i, j] @ v[j] @ (h[i, j] @ v[j]).conj().T for j in range(3))
        u = np.linalg.solve(total, h[i, i] @ v[i])
        errors.append((u, np.linalg.inv(np.eye(3) - u.conj().T @ h[i, i] @ v[i])))
    return errors


def test_wmmse_follows_the_updates_written_with_receivers_and_weights():
    problem, channels = network("mimo-ic")
    algorithm, beta, eye = sca.Algorithm(problem, "wmmse", tau=1e-3), 1e-3, np.eye(3)
    state = algorithm.init()
    v, a, b = (
        np.array([sqrtm(q) for q in state.x]),
        np.zeros((3, 3, 3), complex),
        np.zeros((3, 3, 3), complex),
    )
    for h in channels:
        u, w = (np.array(part) for part in zip(*receivers(problem, h, v), strict=True))
        w = w * problem.weights[:, None, None]
        for i in range(3):
            a[i] += beta * eye + (h[:, i].conj().mT @ u @ w @ u.conj().mT @ h[:, i]).sum(axis=0)
            b[i] += beta * v[i] + h[i, i].conj().T @ u[i] @ w[i]

            def excess(mu, i=i):
                return np.linalg.norm(np.linalg.solve(a[i] + mu * eye, b[i])) ** 2 - problem.power[i]

            v[i] = np.linalg.solve(a[i] + (brentq(excess, 0, 1e3) if excess(0) > 0 else 0) * eye, b[i])
        state = algorithm.step(state, h)
        np.testing.assert_allclose(state.x, v @ v.conj().mT, atol=1e-8)


def test_the_wmmse_bound_touches_the_negative_rate_and_lies_above_it():
    problem, h = network("mimo-ic", samples=1)
    algorithm, rng = sca.Algorithm(problem, "wmmse", tau=0.0), np.random.default_rng(0)
    start = algorithm.init(problem.feasible_set.random(rng))
    memory, here = algorithm.step(start).memory, np.array([sqrtm(q) for q in start.x])

    def slack(v):
        bound = np.vdot(v, memory["a"] @ v).real - 2 * np.vdot(memory["b"], v).real
        return bound + plain_rate(problem, h, v @ v.conj().mT)

    for size in (1e-3, 0.1, 3.0):
        for _ in range(20):
            assert slack(
                here + size * (rng.normal(size=here.shape) + 1j * rng.normal(size=here.shape))
            ) > slack(here)


def test_siso_wmmse_is_mimo_wmmse_with_one_antenna():
    h = network("siso-ic")[1][..., :1]
    siso = sca.solve(sca.SisoIC(h, 5.0), "wmmse", iterations=20)
    mimo = sca.solve(sca.MimoIC(h[..., None], 5.0), "wmmse", iterations=20)
    np.testing.assert_allclose(siso.x, mimo.x[..., 0].real, atol=1e-9)


def test_robust_pricing_keeps_the_whole_rate_and_averages_prices_alone():
    problem, _ = network("mimo-ic", samples=1)
    states = []
    sca.solve(problem, "robust-pricing", iterations=4, price_noise=0.05, callback=states.append)
    before, last = states[-2:]
    sub = last.solution.subproblem
    np.testing.assert_array_equal(sub.rho, problem.weights)
    np.testing.assert_allclose(
        sub.linear, last.rho * last.local.price + (1 - last.rho) * before.memory["price"]
    )
    noise = last.local.price - problem.linearise(before.point, problem.source.table).price
    np.testing.assert_allclose(noise, noise.conj().mT, atol=1e-15)
    assert 0.02 < np.sqrt((abs(noise) ** 2).mean()) < 0.05  # 0.05/√2 for the Hermitian part


@pytest.mark.filterwarnings("ignore:The run ended far from stationary")
def test_robust_pricing_wins_when_prices_are_very_noisy():
    problem = paper_network("mimo-ic", 5, spread=0.0)
    plain, robust = (
        sca.solve(problem, method, price_noise=1.0, evaluate_every=200).value
        for method in ("pricing", "robust-pricing")
    )
    assert robust > 1.2 * plain


def test_best_response_leads_on_a_many_user_mimo_ic():
    problem = paper_network("mimo-ic", 50)
    ends = {
        method: problem.ergodic_rate(sca.solve(problem, method, iterations=100, evaluate_every=None).x, 100)
        for method in ("best-response", "conditional-gradient", "wmmse")
    }
    assert ends["best-response"] > 1.2 * max(ends["conditional-gradient"], ends["wmmse"])


def test_all_mac_methods_head_to_one_optimum():
    problem, _ = network("mimo-mac", samples=50)
    optimum = sca.solve(problem, iterations=0, refine=True).value
    for method in STOCHASTIC[:-1]:
        rates = (
            sca.solve(problem, method, iterations=1500, evaluate_every=500).history["ergodic_rate"].dropna()
        )
        assert 0.995 * optimum < rates.iloc[-1] <= optimum * (1 + 1e-6), method
