"""A pass covers what it says: the user's own cases as they are, hard matrices, and physical units."""

import cvxpy as cp
import numpy as np
import pytest

import cvx_sca as sca

x, v, A = cp.Variable(2), cp.Parameter(2, name="v"), cp.Parameter((2, 2), name="A")
NEAREST = cp.Problem(cp.Minimize(cp.sum_squares(x - v / 2)))
FIT = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - v)))


def own(solver, model, **case):
    return sca.validate(solver, model, families=[], cases=[case], shrink=False)


def test_integers_reach_the_solver_as_integers():
    def halved(v):
        return (v / 2).astype(v.dtype)

    assert own(halved, NEAREST, v=np.array([3.0, 1.0]))
    assert own(halved, NEAREST, v=np.array([3, 1])).verdict == "fail"


def test_an_own_case_without_an_optimum_is_no_pass():
    model = cp.Problem(cp.Minimize(cp.sum(x)), [x >= v, x <= 1])
    report = sca.validate(lambda v: v, model, families="ordinary", cases=[{"v": [2.0, 0.0]}])
    assert report.verdict == "inconclusive"
    assert "1 of your own infeasible" in report.notes[0]


@pytest.mark.parametrize(("cut", "verdict"), [(1e-3, "fail"), (1e-14, "pass")])
def test_a_truncated_inverse_fails_on_ill_conditioned_matrices(cut, verdict):
    report = sca.validate(
        lambda A, v: np.linalg.pinv(A, cut) @ v, FIT, families="ill-conditioned", shrink=False
    )
    assert report.verdict == verdict
    assert "condition number up to" in report.ranges
    assert (report.ranges in " ".join(str(report).split())) == report.passed


def test_some_vectors_are_orthogonal_to_an_extreme_singular_vector():
    cases = sca.validate(lambda A, v: np.linalg.solve(A, v), FIT, families="aligned").cases.values()
    parts = np.abs([np.linalg.svd(case["A"])[0].T @ case["v"] for case in cases])
    assert (parts < 1e-14).any(axis=0).all()


def test_the_assumption_that_explains_all_failures_is_suggested_and_works():
    def inverse(A, v):
        return np.linalg.solve(A, v)

    settings = {"families": ["ordinary", "rank-deficient"], "shrink": False}
    assert 'assume=["full-rank"]' in sca.validate(inverse, FIT, **settings).notes[-1]
    assert sca.validate(inverse, FIT, assume=["full-rank"], **settings)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_physical_units_get_a_verdict(unit):
    """By Cauchy and Schwarz, the speeds that finish soonest are proportional to the roots of the loads."""
    load, total = cp.Parameter(2, pos=True, name="load"), cp.Parameter(pos=True, name="total")
    model = cp.Problem(cp.Minimize(load @ cp.inv_pos(x)), [cp.sum(x) <= total])
    case = {"load": unit * np.array([1.0, 16]), "total": 5 * unit}
    assert own(lambda load, total: total * load**0.5 / sum(load**0.5), model, **case).verdict == "pass"
    assert own(lambda load, total: total * load / sum(load), model, **case).verdict == "fail"


def test_the_error_names_the_term_that_is_not_convex():
    with pytest.raises(sca.InputError, match=r"because of Sum\(log") as error:
        sca.validate(lambda v: v, cp.Problem(cp.Minimize(v @ x + cp.sum(cp.log(x)))))
    assert "sign of v" not in str(error.value)
