"""The certificate: nothing irrelevant turns a wrong answer into a right one, and right answers are proved."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import block_diag

import cvx_sca as sca
from verification import perturbation
from verification.grid import normal, paper_case, spread_block_case, spread_covariance_case, spread_power_case

SEEDS = range(12)
FULL = sca.PowerSubproblem([3.0, 2.0], 1.0)
BEST = np.array([7, 5]) / 12


def ordinary(kind, rng):
    """A subproblem with a slack budget, at an SNR from −80 to 40 dB, and an answer that is 1% too low."""
    gain, tau = 10 ** rng.uniform(-8, 4), rng.choice([0.0, 0.1])
    slope = gain / (1 + gain)
    terms = {"power": 1e3, "tau": (tau + (gain < 1e-2)) * slope}
    if kind == "power":
        sub = sca.PowerSubproblem(gain * rng.uniform(1, 2, 3), linear=-0.5 * slope, **terms)
    elif kind == "blocks":
        channel, rho = np.sqrt(2 * gain) * normal(rng, 2, 3, 3), rng.uniform(0.5, 2, 2)
        sub = sca.BlockSubproblem(channel, linear=-0.5 * slope, rho=rho, **terms)
    else:
        sub = sca.CovarianceSubproblem(np.sqrt(2 * gain) * normal(rng, 3, 3), linear=-0.5 * slope, **terms)
    return sub, sca.solve_subproblem(sub).x


def with_mode(sub, x, gain, price, center=0.0, mask=np.inf):
    """The subproblem with one more mode, or block, and x with no power on it."""
    if x.ndim == 1:
        more = {"gain": gain, "linear": price, "center": center, "mask": mask}
        return replace(sub, **{name: np.r_[getattr(sub, name), v] for name, v in more.items()}), np.r_[x, 0]
    more = {"channel": np.sqrt(gain), "noise": 1.0, "linear": price, "center": center}
    if x.ndim == 3:
        more = {k: np.r_[getattr(sub, k), [v * np.eye(3)]] for k, v in more.items()}
        return replace(sub, **more, rho=np.r_[sub.rho, 1.0]), np.r_[x, 0 * x[:1]]
    return replace(sub, **{k: block_diag(getattr(sub, k), v) for k, v in more.items()}), block_diag(x, 0)


def in_other_units(sub, x, rng):
    watt, cost = 10 ** rng.uniform(-12, 12, 2)
    name, factor = ("gain", 1 / watt) if x.ndim == 1 else ("channel", watt**-0.5)
    changed = {name: getattr(sub, name) * factor, "power": sub.power * watt, "center": sub.center * watt}
    changed |= {"rho": sub.rho * cost, "linear": sub.linear * cost / watt, "tau": sub.tau * cost / watt**2}
    return replace(sub, **changed), x * watt


CHANGES = {
    "dead mode": lambda sub, x, rng: with_mode(sub, x, 0.0, 0.0, -(10 ** rng.uniform(0, 12))),
    "priced-off mode": lambda sub, x, rng: with_mode(sub, x, (g := 10 ** rng.uniform(0, 12)), -2 * g),
    "huge price": lambda sub, x, rng: with_mode(sub, x, 1.0, -(10 ** rng.uniform(6, 20))),
    "masked mode": lambda sub, x, rng: with_mode(sub, x, *10 ** rng.uniform(0, 12, 3), mask=0.0),
    "loose budget": lambda sub, x, rng: (replace(sub, power=10 ** rng.uniform(4, 14)), x),
    "units": in_other_units,
}


@pytest.mark.parametrize(
    ("kind", "change"),
    [
        (k, c)
        for k in ("power", "covariance", "blocks")
        for c in CHANGES
        if k == "power" or c != "masked mode"
    ],
)
def test_an_irrelevant_change_moves_neither_the_scale_nor_the_verdicts(kind, change):
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        sub, right = ordinary(kind, rng)
        lost = sub.objective(right) - sub.objective(0.99 * right)
        before = lost / sub.certify(0.99 * right).scale
        changed, right = CHANGES[change](sub, right, rng)
        assert before > 1e-6
        assert changed.certify(0.99 * right).relative_gap >= 0.999 * before, seed
        assert changed.certify(right).within(1e-9), seed
        assert sca.solve_subproblem(changed).converged, seed
        report = sca.validate(lambda _, x=right: 0.99 * x, kind, families=[], cases=changed, shrink=False)
        assert report.verdict == "fail", seed


@pytest.mark.parametrize("reward", [1e7, 1e12, 1e17, 1e30])
def test_a_reward_that_cannot_vary_hides_no_loss(reward):
    """On a full budget a common reward is a constant, and so is the reward of a subcarrier at its mask."""
    even, lost = np.array([0.5, 0.5]), np.log(2.75 * 11 / 6 / 5)
    common = replace(FULL, linear=reward)
    matrix = sca.CovarianceSubproblem(np.diag(np.sqrt([3.0, 2.0])), power=1.0, linear=reward)
    held = sca.PowerSubproblem([3, 2, 1], 2.0, linear=[0, 0, reward], mask=[9, 9, 1])
    for sub, x in ((common, even), (matrix, np.diag(even)), (held, [0.5, 0.5, 1])):
        assert sub.certify(x).gap >= lost * (1 - 1e-9)
        assert not sub.certify(x).within(1e-3)
    assert common.certify(BEST * (1 - 1e-11)).within(1e-9)
    assert held.certify([*BEST, 1]).within(1e-9)


@pytest.mark.parametrize("rho", [0.0, 1.0])
def test_sending_nothing_is_wrong_where_only_the_linear_term_earns(rho):
    sub = sca.CovarianceSubproblem(np.zeros((2, 2)), power=1.0, linear=np.diag([0.1, -1]), rho=rho)
    assert sub.certify(np.zeros((2, 2))).relative_gap > 0.5


@pytest.mark.parametrize("x", [[9.0, -50.0], [9.0, -1e-4]])
def test_a_breach_is_measured_against_the_power_spent(x):
    sub = sca.PowerSubproblem([1, 0], 1e8, linear=[-0.1, 0])
    assert sub.certify(x).violation == pytest.approx(-x[1] / 9)


def test_a_tiny_negative_power_buys_no_credit():
    sub, x = sca.PowerSubproblem([5, 3, 2], 1.0, linear=[-1e9, 0, 0]), np.array([-1e-9, *BEST])
    assert sub.objective(x) > 2.6  # the optimum is 1.6177
    assert not sca.solve_subproblem(sub, lambda _: x).converged
    assert sca.validate(lambda _: x, "power", families=[], cases=sub, shrink=False).condition == "sign"


def test_where_silence_is_optimal_rounding_passes_and_power_does_not():
    sub = sca.PowerSubproblem([1.0, 1.0], 1e8, linear=-2.0)
    assert [sub.certify(x).within(1e-6) for x in ([0, 0], [1e-12, -1e-12], [1e-4, 0])] == [True, True, False]


def test_the_bound_on_a_covariance_is_second_order():
    sub = paper_case(0, tau=0.1)
    right = sca.solve_subproblem(sub)
    turn = np.linalg.qr(np.eye(4) + 1e-3 * normal(np.random.default_rng(0), 4, 4)).Q
    turn = turn * np.sign(np.diag(turn).real)
    x = turn @ right.x @ turn.conj().T
    lost = right.value - sub.objective(x)
    assert lost <= sub.certify(x).gap <= 1.01 * lost < 0.1 * sub.feasible_set.gap(x, sub.gradient(x))


def test_the_message_says_when_rounding_alone_prevents_a_proof():
    """One last bit of this covariance, in the direction that is priced, is worth about 0.01 nat."""
    sub = sca.CovarianceSubproblem(np.eye(2), power=1.0, linear=-1e14 * np.outer([0.6, 0.8], [0.6, 0.8]))
    solution = sca.solve_subproblem(sub)
    assert not solution.converged
    assert solution.message.startswith("Rounding alone prevents a proof")
    assert "0.714 nats" in sca.solve_subproblem(sca.PowerSubproblem([1, 3], 1), lambda _: [1, 0]).message


@pytest.mark.parametrize("case", [spread_power_case, spread_covariance_case, spread_block_case])
@pytest.mark.parametrize(("solver", "count"), [("fast", 200), ("oracle", 15)])
def test_gains_and_prices_over_twelve_decades(case, solver, count):
    assert [seed for seed in range(count) if not sca.solve_subproblem(case(seed)[0], solver).converged] == []


def test_spoilt_answers_against_extended_precision():
    rows = pd.DataFrame(row for region in perturbation.REGIONS for row in perturbation.measure(region, 60))
    counts = perturbation.summarise(rows).sum()
    assert min(counts["wrong_1e-6"], counts["right_1e-9"]) > 40
    assert not counts[["gap_below_loss", "false_1e-6", "false_1e-9", "unproved_1e-6"]].any()


def test_a_run_trusts_no_built_in_solver(monkeypatch):
    problem = sca.SisoIC(np.ones((1, 2, 2, 3)), 1.0)

    def wrong(share):
        def solve_batch(first, stride, data, answers):
            answers[0][...] = share

        monkeypatch.setattr("cvx_sca.solvers.power_filling.solve_batch", solve_batch)

    wrong(0.1)
    with pytest.warns(sca.ConvergenceWarning, match="could not be proved"):
        assert sca.solve(problem, iterations=1).history["unconverged"][0] == 2
    wrong(0.5)
    with pytest.raises(sca.InputError, match="infeasible"):
        sca.solve(problem, iterations=1)


def test_silence_is_proved_beside_a_direction_with_neither_gain_nor_price():
    """log(1 + 0.01 p) − 0.1 p is never positive. Rounding gives the other direction's slope either sign."""
    for h in np.random.default_rng(0).normal(size=(20, 1, 2, 2)) @ [1, 1j]:
        h /= np.linalg.norm(h)
        sub = sca.CovarianceSubproblem(0.1 * h, linear=-0.1 * h.conj().T @ h, power=10.0)
        assert sub.certify(np.zeros((2, 2))).within(1e-9)
