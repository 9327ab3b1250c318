import io
from contextlib import redirect_stdout

import cvxpy as cp
import numpy as np
import pytest
from markdown_it import MarkdownIt
from matplotlib.mathtext import MathTextParser

import cvx_sca as sca
from cvx_sca.kinds.registry import kind_of
from cvx_sca.teaching.optimum import residuals
from cvx_sca.validation.cases import select
from tests.sample_networks import KINDS, network, plain_rate

POWER = sca.PowerSubproblem([4, 2, 3, 0.2], 2, [-1, 0, -0.2, -0.5], 0.3, 0.5, 0.1, mask=[9, 0.5, 9, 9])
COVARIANCE = sca.CovarianceSubproblem([[2, 1j, 0], [0, 1, 1]], 0.5, power=2, linear=-0.1, center=0.5, tau=0.1)


def test_the_textbook_water_level():
    gain = np.array([1.90, 1.76, 1.76, 1.35, 1.35, 0.733, 0.733, 0.100]) ** 2 / 0.181
    unitary = np.fft.fft(np.eye(8), norm="ortho")
    for sub in (
        sca.PowerSubproblem(gain, 8),
        sca.CovarianceSubproblem(np.sqrt(gain)[:, None] * unitary, power=8),
    ):
        found = sca.explain(sub)
        assert found.water_level == pytest.approx(1.29134061296, rel=1e-10)
        assert list(found.modes["state"]) == ["active"] * 7 + ["off"]
        assert found.modes["gain"].to_numpy() == pytest.approx(gain)
        assert "one water level, 1.2913." in str(found).replace("\n", " ")


def test_prices_give_each_subcarrier_its_own_level():
    found = sca.explain(sca.PowerSubproblem([4, 4], 10, linear=[-1, -2]))  # μ = 0, so the levels are 1/price
    assert (found.water_level, found.solution.multiplier) == (None, 0)
    assert list(found.modes["level"]) == pytest.approx([1, 0.5])
    assert list(found.terms["solution"]) == pytest.approx([np.log(8), -1.25, 0, np.log(8) - 1.25])
    assert "It spends 1 of the budget of 10" in str(found)


def test_one_price_for_all_keeps_one_level():
    assert sca.explain(sca.PowerSubproblem([4, 2], 10, linear=-0.5)).water_level == pytest.approx(2)


def test_the_papers_tiny_tau_keeps_one_level():
    found = sca.explain(sca.PowerSubproblem([0.05, 0.04], 10, center=[10, 0], tau=1e-8))
    assert found.water_level == pytest.approx((10 + 20 + 25) / 2)


def test_a_mask_that_binds_is_no_broken_condition():
    found = sca.explain(POWER)
    assert list(found.modes["state"]) == ["active", "at mask", "active", "off"]
    assert found.modes["gradient"][1] > found.solution.multiplier
    assert found.residuals["fast"].max() < 1e-12


def test_the_residuals_of_a_wrong_answer():
    # The gradient at (1, 0) is (1/2, 1), so μ − gradient = (1/4, −1/4), and half the budget is left.
    wrong = sca.Solution(sca.PowerSubproblem([1, 1], 2), np.array([1.0, 0.0]), 0.75, 0, 1e-9)
    assert list(residuals(wrong).values()) == pytest.approx([0, 0, 0.5, 0.25 + 0.75])


@pytest.mark.parametrize(
    ("sub", "expected"),
    [
        (POWER, [("nonnegative", 9, 1), ("exponential", 4, 3), ("second-order", 1, 6)]),
        (
            COVARIANCE,
            [("exponential", 4, 3), ("second-order", 1, 20), ("semidefinite", 1, 8), ("semidefinite", 1, 6)],
        ),
    ],
)
def test_the_model_as_shown_can_be_typed_in_and_has_these_cones(sub, expected):
    found = sca.explain(sub)
    assert list(found.curvature["curvature"][:3]) == ["concave", "affine", "concave"]
    assert list(found.cones[["count", "size"]].itertuples(name=None))[-len(expected) :] == expected
    names = vars(cp) | found.model.param_dict | found.model.var_dict
    parts = [eval(text, names) for text in found.curvature["expression"]]
    typed = cp.Problem(cp.Maximize(sum(parts[:3])), parts[3:])
    assert typed.solve("SCS", eps=1e-8, ignore_dpp=True) == pytest.approx(found.solution.value, abs=1e-6)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "settings", [{"seed": 3, "batch_size": 2, "tau": 0.05}, {"method": "robust-pricing", "price_noise": 0.1}]
)
def test_a_turn_is_the_one_that_solve_takes(kind, settings):
    problem, states = network(kind)[0], []
    sca.solve(problem, iterations=6, evaluate_every=None, callback=states.append, **settings)
    found = sca.explain(problem, user=1, iteration=6, **settings)
    assert np.allclose(found.solution.x, states[-1].solution.x[1], atol=1e-12)
    assert np.array_equal(found.subproblem.center, states[-2].x[1])
    assert np.allclose(found.turn.prices + found.turn.memory, found.subproblem.linear, atol=1e-14)
    assert found.turn.sample_rate(found.subproblem.center) == pytest.approx(states[-1].local.value)
    x, sub, terms = found.solution.x, found.subproblem, found.terms["solution"]
    if kind == "siso-ic":
        rate = np.log1p(sub.gain * x).sum()
    else:
        received = sub.channel @ x @ sub.channel.conj().T
        rate = np.linalg.slogdet(np.eye(len(received)) + np.linalg.solve(sub.noise, received))[1]
    expected = {
        "kept rate": sub.rho * rate,
        "prices": np.vdot(found.turn.prices, x).real,
        "memory": np.vdot(found.turn.memory, x).real,
        "proximal": -sub.tau * np.linalg.norm(x - sub.center) ** 2,
    }
    assert terms.to_dict() == pytest.approx(expected | {"total": sum(expected.values())})


@pytest.mark.parametrize("kind", KINDS)
def test_prices_and_memory_add_up_to_the_true_slope(kind):
    """On one fixed channel, the memory after one iteration is the gradient at the start."""
    problem, h = network(kind, samples=1)
    start = problem.budgets.uniform()
    turn = sca.explain(problem, user=2, iteration=2, steps=sca.StepSizes(sca.PowerLaw(0.6, 0.25))).turn
    move = np.zeros_like(start)
    move[2] = 1e-6 * problem.budgets.random(np.random.default_rng(0))[2]

    def slope(x):
        return (plain_rate(problem, h, x + move) - plain_rate(problem, h, x - move)) / 2

    assert np.vdot(turn.memory, move[2]).real == pytest.approx(0.75 * slope(start), rel=1e-6)
    newest = turn.subproblem.gradient(turn.point[2]) - turn.memory
    assert np.vdot(newest, move[2]).real == pytest.approx(0.25 * slope(turn.point), rel=1e-6)


@pytest.mark.parametrize("kind", ["power", "covariance", "blocks"])
def test_every_family_of_hard_cases_is_explained(kind):
    for case in select(kind, (), None, kind == "power", (), 1, 0):
        found = sca.explain(case.reference.sub)
        sub, modes, multiplier = found.subproblem, found.modes, found.solution.multiplier
        scale = sum(np.abs(part).max() for part in (modes["gradient"], sub.linear, 2 * sub.tau * sub.power))
        active, off = (modes["gradient"][modes["state"] == state] for state in ("active", "off"))
        assert np.allclose(active, multiplier, rtol=0, atol=1e-6 * scale), case.name
        assert (off <= multiplier + 1e-6 * scale).all(), case.name
        assert modes["power"].sum() == pytest.approx(found.comparison["spent"]["fast"], abs=1e-9 * sub.power)
        assert "nan" not in str(found).replace("determinant", ""), case.name


@pytest.mark.parametrize("changes", [{"power": 0}, {"power": 1, "rho": 0}, {"power": 1, "center": -9}])
def test_degenerate_subproblems_are_explained(changes):
    channels = {
        sca.PowerSubproblem: [0, 2],
        sca.CovarianceSubproblem: [[0, 2]],
        sca.BlockSubproblem: [[[0]], [[2]]],
    }
    for sub in (kind(channel, **changes) for kind, channel in channels.items()):
        assert "Fast solver and oracle" in str(sca.explain(sub))


def test_blocks_share_one_level():
    """The level 5/3 stands 2/3 and 7/6 above the floors 1/(1·1) and 1/(2·1), which are 1 and 2 wide."""
    found = sca.explain(sca.BlockSubproblem([[[1, 0]], [[0.6, 0.8j]]], power=3.0, rho=[1, 2]))
    assert found.water_level == pytest.approx(5 / 3)
    assert list(found.modes["block"]) == [0, 0, 1, 1]
    assert list(found.modes["power"]) == pytest.approx([2 / 3, 0, 7 / 3, 0])
    assert list(found.modes["gain"]) == pytest.approx([1, 0, 1, 0])


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
@pytest.mark.parametrize("kind", KINDS)
def test_any_console_can_show_it(kind, encoding):
    found = sca.explain(network(kind)[0], user=0, iteration=2)
    with redirect_stdout(io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)) as console:
        print(found, found.solution, found.solution.certificate, found.solution.message, found.turn)
    shown = console.buffer.getvalue().decode(encoding)
    assert "the multiplier mu." in " ".join(shown.split())
    assert "?" not in shown


@pytest.mark.parametrize("kind", ["siso-ic", "mimo-ic"])
def test_a_notebook_gets_tables_and_maths(kind):
    found = sca.explain(network(kind)[0], user=0, iteration=3)
    html = MarkdownIt().enable("table").render(found._repr_markdown_())
    assert (html.count("<table>"), html.count("<h4>"), html.count("|")) == (6, 5, 0)
    assert f"${kind_of(found.subproblem).formulas['memory'].latex}$" in html
    for formula in kind_of(found.subproblem).formulas.values():
        assert MathTextParser("path").parse(f"${formula.latex}$").width > 0


@pytest.mark.parametrize(
    ("subject", "arguments", "words"),
    [
        ("text", {}, "subject must be"),
        (sca.PowerSubproblem(np.ones((2, 3)), 1), {}, "batch"),
        (POWER, {"user": 0}, "go with a network"),
        (None, {"user": 0}, "give both"),
        (None, {"user": 3, "iteration": 1}, "counted from 0"),
        (None, {"user": 0, "iteration": 0}, "iteration must be"),
        (None, {"user": 0, "iteration": 1, "sed": 1}, "Did you mean 'seed'"),
        (None, {"user": 0, "iteration": 1, "method": "wmmse"}, "solves no subproblem"),
    ],
)
def test_bad_input_is_named(subject, arguments, words):
    with pytest.raises(sca.InputError, match=words):
        sca.explain(network("siso-ic")[0] if subject is None else subject, **arguments)
