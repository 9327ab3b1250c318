from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest

import cvx_sca as sca
from cvx_sca.experiments.paper import paper_network
from cvx_sca.problems.sources import stream
from tests.sample_networks import KINDS, network, normal
from verification.sun import WMMSE_BITS, sun_channels


def assert_refined(problem, result):
    report = sca.stationarity(problem, result.x)
    assert result.status == "stationary"
    assert report.gap <= 1e-6 * report.value
    rates = result.history["ergodic_rate"][result.settings["iterations"] - 1 :]
    assert rates.diff().min() >= -1e-13 * report.value
    assert rates.iloc[-1] == pytest.approx(report.value, rel=1e-12)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("unit", [1.0, 1e-7])
@pytest.mark.parametrize("kind", KINDS)
def test_refinement_climbs_to_a_stationary_point(kind, unit, seed):
    problem, _ = network(kind, samples=30, seed=seed, unit=unit)
    assert_refined(problem, sca.solve(problem, iterations=5, refine=True))


@pytest.mark.parametrize("power", [0.01, 10.0, 1000.0])
@pytest.mark.parametrize("samples", [1, 10])
def test_rank_deficient_links(samples, power):
    rng = np.random.default_rng(0)
    problem = sca.MimoIC(normal(rng, samples, 3, 3, 3, 1) @ normal(rng, 1, 3, 3, 1, 4), power)
    assert_refined(problem, sca.solve(problem, iterations=1, refine=True))


def test_the_mac_optimum_is_the_one_cvxpy_finds():
    h = normal(np.random.default_rng(0), 4, 2, 2, 2)
    q = [cp.Variable((2, 2), hermitian=True) for _ in range(2)]
    rate = sum(cp.log_det(np.eye(2) + sum(s[i] @ q[i] @ s[i].conj().T for i in range(2))) for s in h) / 4
    model = cp.Problem(cp.Maximize(rate), [c for x in q for c in (x >> 0, cp.real(cp.trace(x)) <= 3)])
    assert sca.solve(sca.MimoMAC(h, 3.0), refine=True).value == pytest.approx(
        model.solve("SCS", eps=1e-9), rel=2e-6
    )


def test_a_drawn_set_is_reported_beside_fresh_samples():
    problem = paper_network("siso-ic", 3, subcarriers=8, spread=1.0)
    result = sca.solve(problem, iterations=10, refine=sca.Refinement(samples=5), evaluate_every=None)
    assert result.refined_gap <= 1e-6 * result.refined_value
    assert result.value == pytest.approx(problem.ergodic_rate(result.x))
    drawn = problem.source.draw(stream(0, "refinement"), 5)
    assert result.refined_value == pytest.approx(problem.value(result.x, drawn))


def test_running_out_of_iterations_is_said():
    with pytest.warns(sca.ConvergenceWarning, match="ran out of iterations"):
        result = sca.solve(network("mimo-ic")[0], iterations=1, refine=sca.Refinement(iterations=2))
    assert (result.status, len(result.history)) == ("refinement-limit", 3)


def test_several_starts_return_the_best():
    # Two users who drown each other: sharing both subcarriers evenly is stationary, but one each is optimal.
    problem = sca.SisoIC(np.ones((1, 2, 2, 2)), 10.0)
    one, many = (sca.solve(problem, iterations=0, refine=True, starts=k) for k in (1, 8))
    assert many.starts["value"][0] == one.value
    assert one.value == pytest.approx(4 * np.log(1 + 5 / 6))
    assert many.value == many.starts["value"].max() == pytest.approx(2 * np.log(11))
    assert problem.ergodic_rate(many.x) == pytest.approx(many.value)


def test_one_start_matches_wmmse_on_sun_et_als_networks():
    problems = (sca.SisoIC(h[None], 1.0) for h in sun_channels())
    rates = [sca.solve(problem, iterations=0, evaluate_every=None, refine=True).value for problem in problems]
    assert np.mean(rates) >= WMMSE_BITS * np.log(2)


@pytest.mark.parametrize("power", [1e-6, 1e6])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.filterwarnings("ignore:tau = .* slows a run")
def test_refinement_does_not_depend_on_the_unit_of_power(kind, power):
    problem, h = network(kind)
    settings = {"iterations": 0, "tau": 1e-8, "refine": sca.Refinement(iterations=100)}
    plain, scaled = (sca.solve(type(problem)(h, p, p / 10), **settings) for p in (1.0, power))
    assert scaled.status == "stationary"
    assert scaled.value == pytest.approx(plain.value, rel=1e-6)


def test_rough_values_at_80_db_do_not_stall_refinement():
    for seed in range(40):
        problem = sca.MimoMAC(normal(np.random.default_rng(seed), 1, 2, 4, 3), 1.0, 1e-8)
        result = sca.solve(problem, iterations=20, evaluate_every=None, refine=True)
        assert sca.stationarity(problem, result.x).stationary


def test_refinement_counts_answers_that_are_not_optimal():
    def halfway(sub):
        return (sub.center + sca.solve_subproblem(sub).x) / 2

    with pytest.warns(sca.ConvergenceWarning, match="could not be proved optimal"):
        result = sca.solve(network("siso-ic")[0], solver=halfway, iterations=0, refine=True)
    assert result.history["unconverged"][0] == 3


def test_a_best_response_lost_in_rounding_does_not_stall_refinement(monkeypatch):
    """At 80 dB the last bit decides whether it is lost. Here it is lost every time."""
    monkeypatch.setattr(
        sca.Algorithm, "respond", lambda self, local, price, x, *_: SimpleNamespace(x=x, converged=True)
    )
    rng = np.random.default_rng(55)
    problem = sca.MimoMAC(normal(rng, 2, 4, 3) + normal(rng, 20, 2, 4, 3), 1.0)
    assert not sca.stationarity(problem, problem.feasible_set.uniform(), tolerance=1e-3).stationary
    result = sca.solve(problem, iterations=0, refine=sca.Refinement(tolerance=1e-3))
    assert sca.stationarity(problem, result.x, tolerance=1e-3).stationary


def test_samples_grow_until_the_check_on_fresh_ones_passes():
    problem = paper_network("siso-ic", 3, subcarriers=8, spread=1.0)
    settings = {"iterations": 10, "evaluate_every": None}
    with pytest.warns(sca.ConvergenceWarning, match="raise max_samples"):
        short = sca.solve(problem, refine=sca.Refinement(max_samples=10), **settings)
    assert short.status == "refinement-sample-limit"
    assert not sca.stationarity(problem, short.x).stationary
    fixed = sca.solve(problem, refine=sca.Refinement(samples=10), **settings)
    assert (fixed.status, fixed.x.tolist()) == ("stationary", short.x.tolist())
    assert "on its own samples" in fixed.message
    result = sca.solve(problem, refine=True, **settings)
    assert result.status == sca.stationarity(problem, result.x).verdict == "stationary"


def test_the_samples_stop_at_their_limits():
    assert sca.Refinement().counts(8) == [200, 800, 3200, 12800, 51200, 204800]
    assert sca.Refinement(max_samples=1000).counts(8) == [200, 800, 1000]
    assert sca.Refinement().counts(2**20) == [200, 800, 1024]
    assert sca.Refinement(samples=20_000).counts(2**20) == [20_000]


@pytest.mark.filterwarnings("ignore:.*could not be proved optimal")
@pytest.mark.parametrize("bound", [10, 1e4])
def test_a_flat_cost_in_a_loose_box_is_refined_to_its_optimum(bound):
    x = cp.Variable(2)
    problem = sca.ModelledProblem([sca.User(x, [cp.abs(x) <= bound])], [cp.sum((x - np.array([1, 2])) ** 4)])
    result = sca.solve(problem, iterations=5, refine=True)
    assert result.status == "stationary"
    assert result.x[0] == pytest.approx([1, 2], abs=1e-4)
