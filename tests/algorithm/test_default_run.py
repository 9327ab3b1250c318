"""`solve` with nothing tuned: its batch, its verdict on a poor end, and its timeout."""

import json
from itertools import count

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import minimize

import cvx_sca as sca
from cvx_sca import deadline
from cvx_sca.algorithm import refinement
from cvx_sca.algorithm.iteration import METHODS
from cvx_sca.optimality import evidence
from tests.sample_networks import network, normal
from tests.sample_runs import assert_same_run, command


def rayleigh(power=160.0):
    gains = np.where(np.eye(3), 1, 0.1)[..., None] * np.random.default_rng(0).uniform(0.5, 1.5, (3, 3, 16))
    return sca.SisoIC(sca.GaussianChannels(0, np.sqrt(gains)), power)


def chosen(problem, **settings):
    return sca.solve(problem, iterations=0, evaluate_every=None, **settings).settings


def linear_cost(spread, solver=None):
    """The gradient is a sample of a, with the mean 1 in each of 100 entries."""
    x, a = cp.Variable(100), cp.Parameter(100)
    user = sca.User(x, [cp.norm(x) <= 1], solver=solver)
    return sca.ModelledProblem([user], [a @ x], lambda rng: {a: 1 + spread * rng.normal(size=100)})


@pytest.mark.parametrize(("spread", "batch"), [(0.0, 1), (0.5, 16), (5.0, 64)])
def test_the_batch_brings_the_standard_error_to_an_eighth_of_the_gradient(spread, batch):
    problem = linear_cost(spread)
    settings = chosen(problem)
    assert settings["batch_size"] == pytest.approx(batch, rel=0.1)
    assert settings["tau"] == pytest.approx(problem.default_tau / np.sqrt(settings["batch_size"]))


def test_a_closed_form_keeps_its_one_sample():
    assert chosen(linear_cost(5.0, solver=lambda sub: sub.center))["batch_size"] == 1


def test_every_method_seed_and_unit_gets_the_same_batch():
    problem = network("mimo-ic")[0]
    batches = {chosen(problem, method=name)["batch_size"] for name in METHODS if "pricing" not in name}
    batches |= {chosen(problem, seed=3)["batch_size"], chosen(network("mimo-ic", unit=1e-6)[0])["batch_size"]}
    assert len(batches) == 1
    assert batches != {1}


def test_rayleigh_fading_ends_near_the_sample_average_solution_where_one_sample_ends_below_its_start():
    problem = rayleigh()
    best = sca.solve(problem, iterations=0, refine=sca.Refinement(samples=1000))
    default = sca.solve(problem, evaluate_every=200)
    assert default.value > 0.995 * best.value
    assert default.detail == ""
    with pytest.warns(sca.ConvergenceWarning, match="worse than it began.*batch_size above 1"):
        paper = sca.solve(problem, batch_size=1, evaluate_every=200)
    assert paper.value < problem.ergodic_rate(problem.start())
    assert "worse than it began" in paper.message


def test_logistic_regression_ends_within_one_per_cent():
    rng = np.random.default_rng(3)
    features = rng.normal(size=(500, 8))
    signed = features * np.sign(features.sum(axis=1) + 3 * rng.normal(size=500))[:, None]
    w, z = cp.Variable(8), cp.Parameter(8)
    problem = sca.ModelledProblem([sca.User(w)], [cp.logistic(-z @ w)], samples={z: signed})
    best = minimize(lambda w: np.logaddexp(0, -signed @ w).mean(), np.zeros(8)).fun
    assert sca.solve(problem, evaluate_every=200).value < 1.01 * best


def test_a_run_that_ends_far_from_stationary_says_so_and_its_folder_does_too(tmp_path):
    result = sca.solve(network("mimo-ic")[0], "proximal-gradient", tau=1e4, iterations=20)
    assert "far from stationary" in result.message
    assert sca.load_result(result.save(tmp_path)).message == result.message


@pytest.mark.parametrize("build", [sca.SisoIC, sca.MimoIC, sca.Downlink])
def test_a_network_without_interference_gets_bounds_on_its_optimum(build):
    """Two users alone on links of gain 4 and 1, with a budget of 3 each."""
    axes, more = ("user,station", {"serving": [0, 1]}) if build is sca.Downlink else ("rx,tx", {})
    problem = build(np.diag([2.0, 1.0]), 3.0, axes=axes, **more)
    assert sca.stationarity(problem, problem.start()).optimum == pytest.approx([np.log(13 * 4)] * 2)
    assert build(np.ones((1, 1)), 3.0, axes=axes).concave
    assert not build([[2.0, 0.0], [1e-9, 1.0]], 3.0, axes=axes, **more).concave


def test_channels_that_only_fade_still_interfere():
    assert not sca.SisoIC(sca.GaussianChannels(np.eye(2)[..., None], 0.1), 1.0).concave
    assert not sca.SisoIC(lambda rng: np.eye(2)[..., None] * rng.normal(), 1.0).concave


def test_refinement_in_deep_fading_takes_the_samples_that_it_needs():
    """With 12,800 samples to refine on and 32,000 to check on, this stays undecided."""
    problem = rayleigh(1600.0)
    result = sca.solve(problem, iterations=20, refine=sca.Refinement(1e-3), evaluate_every=None)
    assert result.status == "stationary"
    assert sca.stationarity(problem, result.x, samples=32000).verdict == "undecided"


def test_refinement_that_gains_nothing_stops(monkeypatch):
    def crawl(algorithm, samples, x):
        while True:
            yield refinement.Point(x, algorithm.problem.linearise(x, samples))

    monkeypatch.setattr(refinement, "ascend", crawl)
    with pytest.warns(sca.ConvergenceWarning, match="no better point"):
        result = sca.solve(network("siso-ic")[0], iterations=0, refine=True)
    assert len(result.history) == refinement.IDLE_STEPS


@pytest.fixture
def _ticks(monkeypatch):
    """A clock on which each look at the deadline takes a second."""
    monkeypatch.setattr(deadline, "monotonic", count().__next__)


@pytest.mark.usefixtures("_ticks")
@pytest.mark.parametrize(
    ("timeout", "phase"), [(0.5, None), (5, "stochastic"), (25, "refinement"), (200, "")]
)
def test_a_timeout_gives_a_feasible_point_and_a_checkpoint_goes_on_from_there(tmp_path, timeout, phase):
    problem, settings = network("mimo-ic")[0], {"iterations": 10, "refine": True, "starts": 6}
    checkpoint = sca.Checkpoint(tmp_path / "run.npz")
    cut = sca.solve(problem, **settings, timeout=timeout, checkpoint=checkpoint)
    assert (cut.status, cut.settings["timeout"]) == ("timeout", timeout)
    assert len(cut.starts) > 1 if phase == "" else [None, *cut.history["phase"]][-1] == phase
    assert problem.feasible_set.violation(cut.x).max() < 1e-12
    assert cut.value == problem.ergodic_rate(cut.x) == cut.starts["value"].max()
    assert cut.value >= problem.ergodic_rate(problem.start())
    resumed = sca.solve(problem, **settings, checkpoint=checkpoint)
    assert_same_run(resumed, sca.solve(problem, **settings), ignore=["seconds"])


@pytest.mark.usefixtures("_ticks")
def test_a_timeout_never_passes_off_an_infeasible_point():
    x = cp.Variable(2)
    model = cp.Problem(cp.Minimize(cp.sum_squares(x - [0.2, 0.1])), [cp.sum_squares(x) >= 1])
    problem = sca.ModelledProblem.from_cvxpy(model)
    with pytest.warns(sca.ConvergenceWarning, match="longer timeout"):
        assert sca.solve(problem, x0=[[0.1, 0.1]], timeout=0.5).status == "infeasible"
    result = sca.solve(problem, x0=[[3.0, -3.0]], timeout=5)
    assert result.status == "timeout"
    assert result.x[0] @ result.x[0] >= 1 - 1e-6


@pytest.mark.usefixtures("_ticks")
def test_a_timeout_in_a_joint_step_gives_a_point_in_the_users_sets():
    h = normal(np.random.default_rng(0), 2, 3)
    problem = sca.Downlink(h, 30.0, axes="user,tx_ant", constraints=lambda _, q: [cp.real(sum(q)[0, 0]) <= 1])
    result = sca.solve(problem, iterations=0, refine=True, timeout=150)
    assert result.status == "timeout"
    assert result.x.reshape(2, 3, 3)[:, 0, 0].real.sum() <= 1 + 1e-9
    assert result.value > problem.ergodic_rate(problem.export(problem.start()))


def test_the_check_after_refinement_takes_no_more_samples_than_fit(monkeypatch):
    x, a = cp.Variable(), cp.Parameter()
    problem = sca.ModelledProblem([sca.User(x)], [cp.square(x - a)], lambda rng: {a: rng.normal(3.0)})
    monkeypatch.setattr(evidence, "SAMPLE_BYTES", 9000 * problem.source.sample_bytes)
    assert refinement.fresh_check(problem, [3.0], least=32_000).stationary


def test_the_deadline_reaches_the_cone_solvers():
    x = cp.Variable(3)
    problem = sca.ModelledProblem([sca.User(x, [cp.norm(x) <= 1, cp.sum(x) <= 1])], [cp.sum(x)])
    with deadline.deadline(0.0), pytest.raises(deadline.TimeUp):
        problem.feasible_set.project(np.full(3, 5.0))


def test_a_stored_run_resumes_with_the_defaults_that_it_had(tmp_path):
    problem, checkpoint = rayleigh(1.0), sca.Checkpoint(tmp_path / "run.npz")
    earlier = {"batch_size": 1, "refine": sca.Refinement(samples=9, max_samples=12800)}
    with pytest.raises(ZeroDivisionError):
        sca.solve(
            problem, iterations=5, **earlier, checkpoint=checkpoint, callback=lambda s: 1 / (s.iteration - 3)
        )
    resumed = sca.solve(problem, iterations=5, refine=sca.Refinement(samples=9), checkpoint=checkpoint)
    assert_same_run(resumed, sca.solve(problem, iterations=5, **earlier), ignore=["seconds"])


def test_a_sweep_from_before_the_default_batch_goes_on_with_one_sample(tmp_path):
    scenario = {"problem": "siso-ic", "users": 2, "subcarriers": 4, "spread": 1, "iterations": 3}
    first = sca.sweep(scenario, {"seed": [0]}, workers=1, out=tmp_path)
    [file] = (tmp_path / "cells").iterdir()
    cell = json.loads(file.read_text())
    assert cell["record"].pop("batch_size") > 1
    file.write_text(json.dumps(cell))
    paper = sca.sweep(scenario | {"batch_size": 1}, {"seed": [1]}, workers=1)
    for named in ({}, {"batch_size": 1}):
        grown = sca.sweep(scenario | named, {"seed": [0, 1]}, workers=1, out=tmp_path)
        assert list(grown["ergodic_rate"]) == [first["ergodic_rate"][0], paper["ergodic_rate"][0]]
        assert len(list(file.parent.iterdir())) == 2


def test_bars_are_shown_only_on_request(monkeypatch, capsys):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    problem = network("mimo-mac")[0]
    for progress in (False, True):
        sca.solve(problem, iterations=3, progress=progress)
        sca.global_bound(problem, progress=progress)
        shown = capsys.readouterr().err
        assert ("iteration 3 of 3" in shown) == (" nats" in shown) == progress


def test_the_default_audit_leaves_out_a_large_subproblem_and_says_so(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("h.npy", normal(np.random.default_rng(0), 2, 1, 16))
    done = command(
        "solve h.npy --problem downlink --axes sample,user,tx_ant --power 1 --noise 1 --iterations 2"
    )
    assert "skipped, as the oracle is slow on 256 unknowns" in done.stdout
    assert "audit_user" not in sca.load_result("runs/h-1").history


@pytest.mark.usefixtures("_ticks")
def test_a_command_that_timed_out_can_be_resumed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    words = "run siso-ic --iterations 9 --set users=2 --set evaluation_samples=20 --audit-every 0 --json"
    assert json.loads(command(words, "--timeout", 4).stdout)["status"] == "timeout"
    assert 0 < len(sca.load_result("runs/siso-ic-1").history) < 9
    assert json.loads(command(words, "--resume").stdout)["iterations"] == 9
    assert not (tmp_path / "runs/siso-ic-1/checkpoint.npz").exists()
