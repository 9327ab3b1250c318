import tracemalloc
from math import factorial

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import linprog
from scipy.special import eval_genlaguerre

import cvx_sca as sca
from tests.sample_networks import KINDS, network
from verification.coverage import cases, coverage


def test_the_exact_gap_is_a_linear_programmes_value():
    problem, _ = network("siso-ic")
    x = problem.feasible_set.random(np.random.default_rng(0))
    g, report = problem.gradient(x), sca.stationarity(problem, x)
    budgets = np.kron(np.eye(3), np.ones(5))
    best = linprog(-g.ravel(), budgets, problem.power, bounds=[(0, cap) for cap in problem.mask.ravel()])
    assert report.gap == pytest.approx(-best.fun - np.vdot(g, x))
    assert report.interval == (report.gap, report.gap)
    assert report.stationary is False
    np.testing.assert_allclose(report.table["multiplier"], -best.ineqlin.marginals, atol=1e-12)
    np.testing.assert_allclose(
        report.table["stationarity"] + report.table["complementarity"], report.table["gap"]
    )
    assert "does not mean globally optimal" in report.message


def test_the_table_describes_a_water_filling_solution():
    problem = sca.SisoIC(np.sqrt([[[[1 / 0.8, 1, 1 / 1.2, 0.1]]]]), power=1.0)
    report = sca.stationarity(problem, np.array([[8, 5, 2, 0]]) / 15)
    assert report.stationary is True
    assert report.table.loc[0, ["budget_used", "multiplier", "active"]].tolist() == pytest.approx(
        [1, 0.75, 3]
    )


def test_the_mac_bracket_holds_the_optimum():
    problem, _ = network("mimo-mac")
    low, high = sca.stationarity(problem, problem.feasible_set.uniform()).optimum
    assert low < sca.solve(problem, refine=True).value < high


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("factor", "broken"), [(1.01, "budget"), (-0.5, "sign|psd")])
def test_an_infeasible_point_is_called_so(kind, factor, broken):
    problem, _ = network(kind)
    report = sca.stationarity(problem, factor * problem.feasible_set.uniform())
    assert (report.verdict, report.stationary, report.value) == ("infeasible", False, None)
    assert any(f"violates the {name}" in report.message for name in broken.split("|"))


def test_the_interval_covers_the_true_gap():
    for kind, point, problem, x, gap in cases():
        if kind in ("SisoIC", "Rayleigh MAC"):
            assert coverage(problem, x, gap, samples=400)[0] >= 0.9, (kind, point)


def telatar(transmit, receive, snr):
    """E logdet(I + snr·H Hᴴ) for i.i.d. CN(0, 1) entries."""
    m, d = min(transmit, receive), abs(transmit - receive)

    def density(x):
        terms = (factorial(k) / factorial(k + d) * eval_genlaguerre(k, d, x) ** 2 for k in range(m))
        return sum(terms) * x**d * np.exp(-x)

    return quad(lambda x: np.log1p(snr * x) * density(x), 0, np.inf)[0]


def test_the_rayleigh_mac_agrees_with_telatars_integral():
    problem = sca.MimoMAC(sca.GaussianChannels(np.zeros((3, 4, 2)), 1.0), power=10.0)
    capacity, uniform = telatar(6, 4, 5.0), problem.feasible_set.uniform()
    report = sca.stationarity(problem, uniform, samples=40_000)
    assert report.stationary is True
    assert report.optimum[0] <= capacity <= report.optimum[1] < 1.005 * capacity
    assert report.value == pytest.approx(capacity, rel=2e-3)
    found = sca.solve(problem, evaluate_every=None, refine=sca.Refinement(samples=2000)).x
    assert problem.ergodic_rate(found, samples=40_000) == pytest.approx(capacity, rel=2e-3)
    undecided = sca.stationarity(problem, uniform, samples=100, tolerance=1e-4)
    assert undecided.stationary is None
    assert "take more samples" in undecided.message


def test_memory_does_not_grow_with_the_samples(monkeypatch):
    monkeypatch.setattr("cvx_sca.problems.sources.CHUNK_BYTES", 2**19)
    problem = sca.SisoIC(sca.GaussianChannels(np.ones((8, 8, 64)), 1.0), power=1.0)
    x, peaks = problem.feasible_set.uniform(), []
    for samples in (640, 2560):
        tracemalloc.start()
        sca.stationarity(problem, x, samples=samples)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.1 * peaks[0]


def test_the_history_logs_the_same_gap():
    problem, _ = network("mimo-ic")
    result = sca.solve(problem, iterations=4, record=["gap"])
    assert result.history["gap"].iloc[-1] == pytest.approx(sca.stationarity(problem, result.x).gap)


@pytest.mark.parametrize("network", [sca.SisoIC, sca.MimoIC, sca.MimoMAC])
@pytest.mark.parametrize("excess", [1e-9, 3e-7])
def test_a_point_just_outside_is_judged_at_the_nearest_feasible_one(network, excess):
    # User 1 has no link of its own, so its negative power only cancels noise at receiver 0.
    h, x = np.array([[1.0, 1.0], [0.0, 0.0]]), np.array([1.0, -excess])
    if network is sca.MimoMAC:
        problem, x = network(np.eye(2)[None, None], [1.0], 1e-8), np.diag(x)[None]
    else:
        ones = (1,) * (len(network.axes) - 2)
        problem, x = network(h.reshape(1, 2, 2, *ones), 1.0, 1e-8), x.reshape(2, *ones)
    assert sca.stationarity(problem, x).value == pytest.approx(np.log1p(1e8), rel=1e-12)
    assert sca.solve(problem, x0=x, iterations=0).value == pytest.approx(np.log1p(1e8), rel=1e-12)


def test_silence_has_a_gap_and_no_rate():
    report = sca.stationarity(sca.SisoIC([[[[1.0, 2.0]]]], power=3.0), np.zeros((1, 2)))
    assert (report.stationary, report.gap, report.value) == (False, 12.0, 0.0)
    assert "the rate is zero" in report.message


def test_a_zero_budget_binds_in_small_units_too():
    problem = sca.SisoIC(np.ones((1, 2, 2, 1)), power=[1e-9, 0.0], noise=1e-9)
    assert sca.stationarity(problem, [[1e-9], [1e-9]]).verdict == "infeasible"
    assert sca.stationarity(problem, [[1e-9], [0.0]]).stationary


def test_an_infeasible_point_gets_the_gap_at_the_nearest_feasible_one():
    # The nearest point is (1, 0), where the slopes are 1/2 and 2.
    report = sca.stationarity(sca.SisoIC(np.sqrt([[[[1.0, 2.0]]]]), power=1.0), [[1.001, 0.0]])
    assert (report.verdict, report.gap) == ("infeasible", pytest.approx(1.5))
    assert "by 0.001 of its size" in report.message
    assert report.better[0] == pytest.approx([0.25, 0.75], abs=1e-3)
