"""The networks written in CVXPY check the prices derived by hand; and the networks with extra constraints."""

import cvxpy as cp
import numpy as np
import pytest

import cvx_sca as sca
from tests.sample_networks import normal
from verification.modelled import mimo_ic, siso_ic


def channels(*shape, samples=12):
    rng = np.random.default_rng(0)
    return normal(rng, *shape) + 0.3 * normal(rng, samples, *shape)


def iterates(problem, **settings):
    result = sca.solve(problem, evaluate_every=None, record=["iterates"], **settings)
    return np.array(result.history["x"].tolist()), result.history


@pytest.mark.parametrize(
    ("write", "network", "shape", "tau"),
    [
        (siso_ic, sca.SisoIC, (3, 3, 5), 1e-8),
        (siso_ic, sca.SisoIC, (3, 3, 5), 0.05),
        (mimo_ic, sca.MimoIC, (3, 3, 2, 2), 1e-8),
        (mimo_ic, sca.MimoIC, (3, 3, 2, 2), 1e-3),
        (mimo_ic, sca.MimoIC, (3, 3, 2, 2), 0.1),
        (mimo_ic, sca.MimoIC, (2, 2, 3, 2), 1e-8),
    ],
)
def test_modelled_networks_follow_the_built_in_ones(write, network, shape, tau):
    h = channels(*shape)
    modelled, built_in = write(h, 10.0), network(h, 10.0)
    start = sca.Algorithm(built_in).init().x
    theirs, rates = iterates(built_in, iterations=20, batch_size=1, tau=tau)
    ours, costs = iterates(modelled, iterations=20, batch_size=1, tau=tau, x0=list(start))
    assert np.abs(ours - theirs).max() < 1e-5
    assert costs["sample_cost"].to_numpy() == pytest.approx(-rates["sample_rate"].to_numpy(), rel=1e-6)
    assert np.array(modelled.gradient(list(start))) == pytest.approx(-built_in.gradient(start), abs=1e-12)
    kept = modelled.split.drop(columns="expression") == "kept"
    assert np.array_equal(kept, np.eye(shape[0]))
    assert all(agent.compiled(1)[0].dpp for agent in modelled.agents)


def test_a_modelled_network_refines_to_a_point_that_the_built_in_check_accepts():
    h = channels(2, 2, 4)
    result = sca.solve(siso_ic(h, 10.0), iterations=5, refine=True)
    assert sca.stationarity(sca.SisoIC(h, 10.0), np.array(result.x)).stationary


@pytest.mark.parametrize("network", [sca.SisoIC, sca.MimoIC, sca.MimoMAC])
def test_a_slack_constraint_changes_nothing(network):
    h = channels(*{sca.SisoIC: (2, 2, 4), sca.MimoIC: (2, 2, 2, 2), sca.MimoMAC: (2, 3, 2)}[network])
    options = {} if network is sca.MimoMAC else {"weights": [1.0, 2.0]}
    slack = network(h, [4.0, 9.0], constraints=lambda user, x: [cp.norm(x, "fro") <= 20], **options)
    plain = network(h, [4.0, 9.0], **options)
    assert iterates(slack, iterations=5)[0] == pytest.approx(iterates(plain, iterations=5)[0], abs=1e-5)


@pytest.mark.parametrize(("power", "gain"), [(5.0, 1.0), (5e-3, 1e-9), (5.0, 1e6), (5e4, 1e-11)])
def test_a_cap_written_in_cvxpy_is_the_mask(power, gain):
    """At ordinary SNR, in physical units, at 60 dB and at −60 dB."""
    h, cap, noise = channels(2, 2, 4) * np.sqrt(gain), 0.3 * power, 1e-12 if power < 1 else 1.0
    capped = sca.SisoIC(h, power, noise, constraints=lambda user, p: [gain * p <= gain * cap])
    masked = sca.SisoIC(h, power, noise, mask=cap)
    ours, theirs = (iterates(problem, iterations=5, tau=0.0)[0] for problem in (capped, masked))
    assert ours == pytest.approx(theirs, abs=1e-5 * power)


def test_per_antenna_power_on_one_receive_antenna_adds_the_amplitudes():
    """Each antenna sends at its cap, in phase: the SNR is (Σ |h_k| √cap_k)²."""
    h, caps = np.array([1.0 + 1.0j, -0.5, 2.0j]), np.array([1.0, 2.0, 0.5])
    problem = sca.MimoMAC(h.reshape(1, 1, 1, 3), 10.0, constraints=lambda _, q: [cp.real(cp.diag(q)) <= caps])
    result = sca.solve(problem, iterations=3, refine=True, audit_every=1)
    assert result.value == pytest.approx(np.log1p((abs(h) @ np.sqrt(caps)) ** 2), rel=1e-7)
    assert result.history["audit_difference"].max() < 1e-7
    assert sca.stationarity(problem, result.x).stationary
    assert not sca.stationarity(sca.MimoMAC(h.reshape(1, 1, 1, 3), 10.0), result.x).stationary


def test_an_interference_cap_holds_throughout_and_stationarity_knows_of_it():
    h, g = 1e-6 * channels(2, 2, 2, 2), 1e-6 * normal(np.random.default_rng(1), 2, 1, 2)

    def protect(user, q):
        return [cp.real(cp.trace(g[user] @ q @ g[user].conj().T)) <= 2e-13]

    problem = sca.MimoIC(h, 10.0, 1e-12, constraints=protect)
    path, history = iterates(problem, iterations=5, refine=True)
    leaked = (g @ path @ g.conj().mT).real
    assert leaked.max() == pytest.approx(2e-13, rel=1e-6)
    assert sca.stationarity(problem, path[-1]).stationary
    free = sca.solve(sca.MimoIC(h, 10.0, 1e-12), iterations=20)
    assert free.value > history["ergodic_rate"].iloc[-1]
    assert "violates the extra constraint" in sca.stationarity(problem, free.x).message


@pytest.mark.parametrize(
    "method", ["proximal-gradient", "conditional-gradient", "gradient-projection", "pricing"]
)
def test_other_methods_keep_to_the_constraints(method):
    h = channels(2, 2, 4)
    capped, masked = sca.SisoIC(h, 5.0, constraints=lambda _, p: [p <= 1.5]), sca.SisoIC(h, 5.0, mask=1.5)
    ours, theirs = (iterates(problem, method=method, iterations=4)[0] for problem in (capped, masked))
    assert ours == pytest.approx(theirs, abs=1e-6)


def test_a_silent_user_and_a_single_antenna():
    h = channels(2, 2, 2, 1)
    problem = sca.MimoIC(h, [0.0, 3.0], constraints=lambda _, q: [cp.real(q[0, 0]) <= 2])
    assert sca.solve(problem, iterations=3).x.ravel() == pytest.approx([0.0, 2.0], abs=1e-8)


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        ([], "must be a function"),
        (lambda _, p: p <= 1, "must return a list"),
        (lambda _, p: [cp.sum(p) >= 6], "user 0's feasible set is empty"),
        (lambda _, p: [cp.norm(p) >= 1], "not convex"),
        (lambda _, p: [p <= cp.Variable(4)], "couples"),
    ],
)
def test_bad_constraints_are_refused(constraints, message):
    with pytest.raises(sca.InputError, match=message):
        sca.SisoIC(channels(2, 2, 4), 5.0, constraints=constraints)


@pytest.mark.parametrize(
    ("settings", "message"), [({"method": "wmmse"}, "no extra"), ({"solver": "bisection"}, "CVXPY")]
)
def test_closed_forms_for_the_budget_alone_are_refused(settings, message):
    with pytest.raises(sca.InputError, match=message):
        sca.solve(sca.SisoIC(channels(2, 2, 4), 5.0, constraints=lambda _, p: [p <= 2]), **settings)


@pytest.mark.parametrize(("write", "shape"), [(siso_ic, (2, 2, 4)), (mimo_ic, (2, 2, 2, 2))])
def test_a_modelled_network_in_physical_units(write, shape):
    h = channels(*shape)
    plain, physical = write(h, 10.0), write(1e-5 * h, 1e-2, 1e-13)
    assert 1e3 * iterates(physical, iterations=3)[0] == pytest.approx(
        iterates(plain, iterations=3)[0], abs=1e-5
    )
