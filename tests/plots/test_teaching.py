import matplotlib.pyplot as plt
import numpy as np
import pytest

import cvx_sca as sca
from cvx_sca.plots import style
from cvx_sca.validation.cases import select
from tests.sample_networks import KINDS, network


@pytest.fixture
def ax():
    return style.panels()[1][0]


def bars(ax):
    """Each group's bottoms and heights, by label."""
    return {
        group.get_label(): np.array([(b.get_y(), b.get_height()) for b in group]).T for group in ax.containers
    }


def lines(ax):
    return {line.get_label(): line.get_xydata().T for line in ax.lines}


def test_water_stands_on_the_floors_up_to_one_level(ax):
    assert sca.plots.water_filling(sca.PowerSubproblem(1 / np.array([0.8, 1, 1.2]), 1), ax) is ax
    assert np.allclose(bars(ax)["power"], [[0.8, 1, 1.2], np.array([8, 5, 2]) / 15])
    assert lines(ax)["water level"][1] == pytest.approx(4 / 3)


def test_the_power_of_a_block_is_the_area_of_its_water(ax):
    sca.plots.water_filling(sca.BlockSubproblem(np.ones((2, 1, 1)), power=3.0, rho=[1, 2]), ax)
    assert np.allclose(bars(ax)["power"], [[1, 1 / 2], [2 / 3, 7 / 6]])
    assert [bar.get_width() for bar in ax.containers[-1]] == pytest.approx([1, 2])
    assert lines(ax)["water level"][1] == pytest.approx(5 / 3)


def test_blocks_are_drawn_in_every_family_of_hard_cases(ax):
    for case in select("blocks", (), None, False, (), 1, 0):
        ax.clear()
        sca.plots.water_filling(case.reference.sub, ax)
        assert (bars(ax)["power"].sum(axis=0) <= ax.get_ylim()[1]).all(), case.name


def test_without_axes_a_figure_is_made():
    plt.switch_backend("Agg")
    figure = sca.plots.allocation([[1.0, 0.0]]).figure
    assert plt.fignum_exists(figure.number)
    plt.close(figure)


def test_the_water_is_in_view_in_every_family_of_hard_cases(ax):
    for case in select("power", (), None, True, (), 1, 0):
        ax.clear()
        sca.plots.water_filling(case.reference.sub, ax)
        (floors, powers), (bottom, top) = bars(ax)["power"], ax.get_ylim()
        assert (floors + powers <= top).all(), case.name
        assert not powers.any() or powers.max() > (top - bottom) / 25, case.name


def test_eigenmodes_split_by_the_channels_modes(ax):
    # With no weight on the rate, all power goes along (1, j)/√2: half in the null space.
    sub = sca.CovarianceSubproblem([[2, 0]], power=3, linear=[[1, -1j], [1j, 1]], rho=0)
    drawn = bars(sca.plots.eigenmodes(sub, ax))
    assert np.allclose([drawn["gain 4"][1], drawn["null space"][1]], [[1.5, 0], [1.5, 0]])


@pytest.mark.parametrize("kind", KINDS)
def test_the_surrogate_touches_the_sample_rate_from_below(kind, ax):
    drawn = lines(sca.plots.surrogate(sca.explain(network(kind)[0], user=1, iteration=9), ax))
    steps, truth = drawn["true sample rate"]
    room = truth - drawn["surrogate at ρ = 1"][1]
    assert np.nanmin(room) > -1e-12
    assert room[steps == 0] == pytest.approx(0, abs=1e-12)
    near = np.flatnonzero(steps == 0)[0] + np.array([1, 2])
    assert room[near[0]] == pytest.approx(room[near[1]] / 4, rel=0.2, abs=1e-9)  # second order
    solved = next(curve for label, curve in drawn.items() if "solved" in label)
    assert steps[solved[1][steps <= 1].argmax()] == 1


@pytest.mark.parametrize("kind", ["siso-ic", "mimo-ic"])
def test_a_payment_is_the_rate_that_a_little_more_power_takes_away(kind, ax):
    problem = network(kind)[0]
    x = problem.budgets.random(np.random.default_rng(1))
    paid = sca.plots.payments(problem, x, ax).images[0].get_array()
    for payer, others in enumerate(~np.eye(3, dtype=bool)):
        step = np.zeros_like(x)
        step[payer] = 1e-5 * x[payer]
        lost = problem.weights * (problem.user_rates(x - step) - problem.user_rates(x + step)) / 2e-5
        assert paid.data[payer, others] == pytest.approx(lost[others], rel=1e-6)
    assert list(problem.weights) == [1.0, 0.5, 2.0]


@pytest.mark.parametrize("plot", [sca.plots.convergence, sca.plots.gap])
@pytest.mark.parametrize("layout", [None, "constrained"])
def test_a_historys_legend_is_whole_and_below_the_label_of_the_axis(plot, layout):
    ax = plt.Figure(layout=layout).subplots()
    plot(sca.solve(network("siso-ic")[0], iterations=5, record=["gap"], refine=True), ax)
    ax.figure.draw_without_rendering()
    legend = ax.get_legend().get_window_extent()
    assert 0 <= legend.y0 < legend.y1 <= ax.xaxis.label.get_window_extent().y0
    assert 0 <= legend.x0 < legend.x1 <= ax.figure.bbox.x1


def test_covariances_are_drawn_by_their_eigenvalues(ax):
    assert np.allclose(sca.plots.allocation([[[2, 1j], [-1j, 2]]], ax).images[0].get_array(), [[3, 1]])


@pytest.mark.parametrize(
    ("name", "arguments", "words"),
    [
        ("water_filling", [sca.CovarianceSubproblem([[1]], power=1)], "must be a PowerSubproblem"),
        ("eigenmodes", [np.eye(2)], "must be a CovarianceSubproblem"),
        ("surrogate", [sca.PowerSubproblem([1], 1)], "must come from a run"),
        ("allocation", [[1, 2]], "expected"),
        ("allocation", [[[1, -2]]], "negative power"),
        ("payments", [network("mimo-mac")[0], None], "only a SisoIC or MimoIC"),
        ("payments", [network("siso-ic")[0], np.full((3, 5), 9)], "infeasible"),
    ],
)
def test_bad_input_is_named(name, arguments, words):
    with pytest.raises(sca.InputError, match=words):
        getattr(sca.plots, name)(*arguments)
