"""`explain` and the pictures, on a student's own problem."""

import cvxpy as cp
import numpy as np
import pytest
from matplotlib.figure import Figure

import cvx_sca as sca

x, y = cp.Variable(name="x"), cp.Variable(name="y")
BUDGET = x + 2 * y <= 4
AREA = cp.Problem(cp.Maximize(x * y), [BUDGET, x >= 0, y >= 0])
BOXED = cp.Problem(cp.Minimize(cp.square(x - 1) - cp.square(y - x) / 4), [cp.abs(x) <= 3, cp.abs(y) <= 2])
PAIR = sca.SisoIC([[[[1.0], [0.3]], [[0.2], [1.0]]]], 5.0)
DEMANDING = sca.SisoIC([[[[1.0], [0.9]], [[0.9], [1.0]]]], 5.0, minimum_rates=0.2)


def lines(ax):
    return {line.get_label(): line.get_xydata().T for line in ax.get_lines()}


def test_the_explanation_has_the_lagrangian_the_multipliers_and_the_four_conditions():
    found = sca.explain(AREA)
    assert found.kkt.multiplier(BUDGET) == pytest.approx(1)  # The area is b²/8 for the budget b.
    assert found.kkt.table.active.tolist() == ["yes", "no", "no"]
    assert found.kkt.table.slack.tolist() == pytest.approx([0, 2, 1])
    for words in ("L = f(x) + Σ ⟨λ_k, g_k(x)⟩", "primal feasibility", "complementary slackness", "f = -2"):
        assert words in repr(found)
    assert r"\langle \lambda_k, g_k(x) \rangle$" in found._repr_markdown_()


def test_an_infeasible_problem_is_explained_as_that():
    found = sca.explain(cp.Problem(cp.Minimize(x), [x + y <= 0, x + y >= 1, x >= 0]))
    assert found.kkt is None
    assert "Infeasible" in repr(found)


@pytest.mark.parametrize("problem", [BOXED, AREA, PAIR, DEMANDING])
def test_the_surrogate_touches_the_objective_with_room_on_both_sides(problem):
    found = sca.explain(problem, user=0, iteration=1)
    drawn = lines(sca.plots.surrogate(found, Figure().add_subplot()))
    (steps, truth), (_, model) = drawn[f"true sample {found.turn.problem.measure}"], drawn["surrogate"]
    k = int(np.flatnonzero(steps == 0)[0])
    assert np.isfinite(truth[k - 5 : k + 5]).all()
    assert model[k] == pytest.approx(truth[k])
    assert model[k + 1] - model[k - 1] == pytest.approx(truth[k + 1] - truth[k - 1], rel=1e-2)


@pytest.mark.parametrize(
    ("problem", "start"), [(AREA, [0.5, 0.2]), (BOXED, [-2, 1]), (DEMANDING, [[1], [2]])]
)
def test_a_path_runs_from_the_start_to_the_result(problem, start):
    result = sca.solve(problem, x0=start, record=["iterates"])
    path = lines(sca.plots.path(problem, result, Figure().add_subplot()))["iterates"].T
    assert path[0] == pytest.approx(np.ravel(start))
    assert path[-1] == pytest.approx(np.ravel(result.x))


def test_a_path_needs_two_unknowns_and_the_iterates():
    with pytest.raises(sca.InputError, match="two real unknowns"):
        sca.plots.path(cp.Problem(cp.Minimize(x**2)), [[0.0]])
    with pytest.raises(sca.InputError, match="record="):
        sca.plots.path(AREA, sca.solve(AREA))


def test_what_a_student_prints_fits_a_terminal():
    batch = sca.solve_subproblem(sca.PowerSubproblem(np.ones((30, 40)), 3.0))
    result = sca.solve(PAIR, refine=True)
    report = sca.stationarity(AREA, [2, 1])
    things = [batch, batch.certificate, result, sca.stationarity(PAIR, result.x), report, report.kkt]
    for thing in [*things, sca.explain(AREA), sca.explain(BOXED, 0, 2)]:
        printed = repr(thing).splitlines()
        assert max(map(len, printed)) <= 100
        assert len(printed) < 50
