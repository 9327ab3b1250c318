"""`solve_each` and `check_each`, against `stationarity` and `solve` on each sample alone."""

import _thread
import threading
import time

import cvxpy as cp
import numpy as np
import pytest

import cvx_sca as sca
from cvx_sca.algorithm import each
from cvx_sca.algorithm.batched.ascent import PASSED
from cvx_sca.algorithm.each_check import check_each
from cvx_sca.solvers.compiled import one_thread
from tests.sample_networks import normal
from verification.sun import sun_channels

SHAPES = {
    "one carrier": (sca.SisoIC, (6, 6, 1)),
    "subcarriers": (sca.SisoIC, (3, 3, 5)),
    "mimo-ic": (sca.MimoIC, (3, 3, 2, 2)),
    "wide mimo-ic": (sca.MimoIC, (2, 2, 2, 1, 3)),
    "mimo-mac": (sca.MimoMAC, (3, 2, 3)),
    "wide mimo-mac": (sca.MimoMAC, (4, 2, 3, 2)),
    "one station": (sca.Downlink, (3, 1, 1, 1, 6)),
    "cells": (sca.Downlink, (3, 3, 2, 2, 3)),
}
every_network = pytest.mark.parametrize("kind", SHAPES)


def networks(kind, db=10.0, decades=0.5, samples=4, unit=1.0):
    """Channels, and a function from some of them to a network whose links and settings span `decades`."""
    (network, shape), rng = SHAPES[kind], np.random.default_rng(0)

    def uneven(*sizes):
        return 10 ** rng.uniform(-decades, decades, sizes)

    h = unit * normal(rng, samples, *shape) * uneven(samples, *shape[:2], *[1] * len(shape[2:]))
    more = {"power": 10 ** (db / 10) * uneven(shape[network.budget_axis]), "noise": unit**2}
    if network is not sca.MimoMAC:
        more |= {"weights": uneven(shape[0]), "noise": unit**2 * uneven(shape[0])}
    if kind == "subcarriers":
        more["mask"] = more["power"][:, None] * rng.uniform(0.1, 0.6, shape[1:])
    if kind == "cells":
        more["serving"] = [2, 0, 2]
    return h, lambda channels, **changes: network(channels, **more | changes)


def assert_earned(found, h, build):
    for s, row in found.table.iterrows():
        check = sca.stationarity(build(h[s, None]), found.x[s])
        assert check.verdict == row.status == "stationary"
        assert row.rate == pytest.approx(check.value, rel=1e-7)
        assert row.gap == pytest.approx(check.gap, abs=1e-7 * check.value)


@every_network
@pytest.mark.parametrize(("db", "decades", "unit"), [(10, 0.5, 1.0), (-60, 1.5, 1e-60), (25, 1.5, 1e60)])
def test_compiled_code_earns_the_status(kind, db, decades, unit, monkeypatch):
    monkeypatch.delattr(each._Run, "settle")
    h, build = networks(kind, db, decades, unit=unit)
    assert_earned(sca.solve_each(build(h)), h, build)


@every_network
@pytest.mark.filterwarnings("ignore::cvx_sca.errors.ConvergenceWarning")
@pytest.mark.parametrize("db", [70, 100])
def test_at_a_very_high_snr_the_status_is_that_of_stationarity(kind, db):
    h, build = networks(kind, db, samples=3)
    found = sca.solve_each(build(h), iterations=60)
    passes = [sca.stationarity(build(h[s, None]), found.x[s]).verdict == "stationary" for s in range(3)]
    assert list(found.table["status"] == "stationary") == passes


@pytest.mark.parametrize("kind", ["one carrier", "subcarriers", "wide mimo-mac", "one station"])
@pytest.mark.parametrize("starts", [3, "auto"])
def test_the_rates_are_those_of_solve_from_the_same_starts(kind, starts):
    h, build = networks(kind, samples=2)
    alone = [sca.solve(build(one[None]), iterations=0, refine=True, starts=starts, seed=5) for one in h]
    found = sca.solve_each(build(h), starts, seed=5)
    assert list(found.table["rate"]) == pytest.approx([result.value for result in alone], rel=1e-6)


@every_network
def test_neither_threads_nor_other_samples_change_an_answer(kind):
    h, build = networks(kind, samples=20)
    together = sca.solve_each(build(h), 2)
    with one_thread():
        alone = sca.solve_each(build(h[::-1]), 2)
    np.testing.assert_array_equal(alone.x[::-1], together.x)
    np.testing.assert_array_equal(alone.table.to_numpy()[::-1], together.table.to_numpy())


@every_network
def test_dead_links_empty_budgets_and_weightless_users(kind):
    h, build = networks(kind, samples=3)
    h[0], h[1, 0] = 0.0, 0.0
    problem = build(h)
    changes = {"power": problem.power * (np.arange(problem.users) != 1)}
    if type(problem) is not sca.MimoMAC:
        changes["weights"] = problem.weights * (np.arange(len(problem.weights)) != 2)
    found = sca.solve_each(build(h, **changes), "auto")
    assert_earned(found, h, lambda one: build(one, **changes))
    assert found.table["rate"][0] == 0


def test_auto_reaches_the_published_optima(shared_data):
    data = np.load(shared_data / "global_optima.npz")
    for users in (4, 10, 20):
        problem = sca.SisoIC(np.sqrt(data["gain"][:, :users, :users, None]), 1.0, 0.01)
        bits, published = sca.solve_each(problem, "auto").table["rate"] / np.log(2), data["optimum_bits"]
        assert bits.mean() >= 0.999 * published[users - 2].mean()
        assert (bits <= published[users - 2] + 0.01).all()


def test_auto_beats_wmmse_on_suns_networks():
    assert sca.solve_each(sca.SisoIC(sun_channels(), 1.0), "auto").table["rate"].mean() >= 2.86 * np.log(2)


@pytest.mark.parametrize("kind", ["subcarriers", "mimo-ic"])
def test_auto_includes_the_random_starts_where_structure_is_not_enough(kind):
    h, build = networks(kind, 20, samples=10)
    auto, random = (sca.solve_each(build(h), starts).table["rate"] for starts in ("auto", 8))
    assert (auto >= random).all()


def test_a_mimo_start_silences_a_user_who_only_does_harm():
    h = np.array([[10.0, 10.0], [10.0, 1.0]])[None, :, :, None, None] * np.diag([0.5, 1.0])
    problem = sca.MimoIC(h, 2.0)
    chosen, everyone = problem.suggested_starts(problem.source.table)
    np.testing.assert_allclose(chosen, [np.diag([0, 2]), np.zeros((2, 2))], atol=1e-12)
    np.testing.assert_allclose(everyone, [np.diag([0, 2])] * 2, atol=1e-12)


def test_constraints_and_subclasses_are_refined_one_by_one():
    class Own(sca.SisoIC):
        pass

    h = networks("one carrier", samples=2)[0][:, :2, :2]
    for build in (lambda a: Own(a, 9.0), lambda a: sca.SisoIC(a, 9.0, constraints=lambda _, p: [p >= 2])):
        assert_earned(found := sca.solve_each(build(h), 2), h, build)
    assert found.x.min() >= 2 - 1e-6


def test_random_channels_are_those_of_the_ergodic_rate():
    problem = sca.SisoIC(sca.GaussianChannels(np.zeros((1, 1, 1)), 1.0), 3.0)
    found = sca.solve_each(problem, samples=30, seed=2)
    gains = np.concatenate(list(problem.held_out(30, 2))).ravel()
    assert list(found.table["rate"]) == pytest.approx(np.log1p(3 * gains))
    assert found.table["rate"].mean() == pytest.approx(problem.ergodic_rate([[3.0]], 30, 2))


def test_too_few_iterations_are_not_called_stationary():
    h, build = networks("subcarriers")
    with pytest.warns(sca.ConvergenceWarning, match="4 refinement-limit"):
        found = sca.solve_each(build(h), iterations=1)
    assert (found.table["gap"] > 1e-6).all()


def test_ctrl_c_returns_the_finished_networks_while_a_slice_is_under_way(monkeypatch):
    (h, build), ascended, release = networks("one carrier", samples=64), each.ascended, threading.Event()
    problem = build(h)
    whole = sca.solve_each(problem)

    def stuck_at_the_end(problem, samples, *rest):
        if np.array_equal(samples[-1], problem.source.table[-1]):
            _thread.interrupt_main()
            assert release.wait(60)
        return ascended(problem, samples, *rest)

    monkeypatch.setattr(each, "ascended", stuck_at_the_end)
    with one_thread(), pytest.warns(sca.ConvergenceWarning, match="48 stationary, 16 interrupted"):
        found = sca.solve_each(problem)
    release.set()
    time.sleep(0.05)
    np.testing.assert_array_equal(found.x[:48], whole.x[:48])
    assert found.table["rate"][48:].isna().all()
    assert (found.x[48:] == problem.feasible_set.uniform()).all()


def test_a_terminal_gets_a_bar(monkeypatch, capsys):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    h, build = networks("one carrier")
    sca.solve_each(build(h), progress=False)
    assert not capsys.readouterr().err
    sca.solve_each(build(h))
    assert f"{len(h)} of {len(h)} networks" in capsys.readouterr().err


@pytest.mark.parametrize("setting", [{"starts": 0}, {"starts": "all"}, {"tolerance": 0}, {"iterations": 0}])
def test_a_bad_setting_is_named(setting):
    with pytest.raises(sca.InputError, match=next(iter(setting))):
        sca.solve_each(sca.SisoIC(np.ones((2, 2, 2, 1)), 1.0), **setting)


def test_what_cannot_be_solved_is_refused():
    x, h = cp.Variable(), np.ones((3, 2, 2, 1))
    with pytest.raises(sca.InputError, match="not a ModelledProblem"):
        sca.solve_each(sca.ModelledProblem([sca.User(x, [x >= 0, x <= 1])], [x**2]))
    h[1] = 1e150
    with pytest.raises(sca.InputError, match="sample 1: the rate is not finite"):
        sca.solve_each(sca.SisoIC(h, 1e20))


@every_network
def test_check_each_agrees_with_stationarity(kind):
    h, build = networks(kind, samples=5)
    problem = build(h)
    x = sca.solve_each(problem).x
    x[1], x[2], x[3] = problem.feasible_set.random(np.random.default_rng(0)), 1.5 * x[2], (1 - 1e-4) * x[3]
    x[4] *= 1 + 1e-8
    table = check_each(problem, problem.source.table, x)
    assert list(table["verdict"][:3]) == ["stationary", "not stationary", "infeasible"]
    for s, row in table.iterrows():
        check = sca.stationarity(build(h[s, None]), x[s])
        assert (row.verdict, row.gap) == (check.verdict, pytest.approx(check.gap, rel=1e-6, abs=1e-9))
        assert row.breach == pytest.approx(check.table.filter(like="violation").max(axis=None))


def test_a_faint_user_who_should_speak_is_not_passed():
    """The sum-rate hides it, but each user's gap is held against that user's own rate."""
    problem = sca.SisoIC(np.diag([1e4, 1e-6])[None, :, :, None], 1.0)
    starts = np.array([[[[1.0], [0.5]]]])
    assert each.ascended(problem, problem.source.table, starts, 1e-6, np.array([0])).outcome[0] != PASSED
