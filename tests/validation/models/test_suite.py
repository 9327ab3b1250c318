"""A closed form against a plain CVXPY problem: what is accepted, which cases run, and what is reported."""

import json

import cvxpy as cp
import numpy as np
import pytest

import cvx_sca as sca

x, v, lam = cp.Variable(3), cp.Parameter(3, name="v"), cp.Parameter(nonneg=True, name="lam")
DISTANCE = cp.Minimize(cp.sum_squares(x - v))
LASSO = cp.Problem(cp.Minimize(cp.sum_squares(x - v) / 2 + lam * cp.norm1(x)))
FEW = {"families": ["ordinary"], "count": 4}


def soft(v, lam):
    return np.sign(v) * np.maximum(abs(v) - lam, 0)


def one_sided(v, lam):
    return np.maximum(v - lam, 0)


def lasso(n):
    x, v = cp.Variable(n), cp.Parameter(n, name="v")
    return cp.Problem(cp.Minimize(cp.sum_squares(x - v) / 2 + lam * cp.norm1(x)))


def test_a_wrong_solver_gets_a_short_report_and_code_that_runs():
    report = sca.validate(one_sided, LASSO, count=3)
    assert (report.verdict, report.condition) == ("fail", "optimality")
    assert len(str(report).splitlines()) <= 26
    assert sorted(report.counterexample["v"]) == [-1, 0, 0]
    assert report.counterexample["lam"] == 0
    names = {"one_sided": one_sided}
    exec(report.code, names)
    assert not names["yours"].any()
    assert "better by 0.5" in report.code
    assert json.dumps(report.to_dict(), allow_nan=False)
    assert sca.validate(soft, LASSO, families=[], cases=report.counterexample).passed


def test_a_function_of_the_size_is_run_at_several_and_shrunk_to_the_least():
    report = sca.validate(lambda v, lam: soft(v, lam if len(v) < 2 else 0), lasso, families="ordinary")
    assert {len(case["v"]) for case in report.cases.values()} == {1, 2, 3, 5, 8}
    assert len(report.counterexample["v"]) == 2
    assert sca.validate(soft, lasso, families=[], cases={"v": np.arange(11), "lam": 2}).passed


def test_the_users_objects_keep_their_values():
    x, v = cp.Variable(2, value=[7, 8]), cp.Parameter(2, name="v", value=[1, 2])
    model = cp.Problem(cp.Minimize(cp.sum_squares(x - v) / 2 + lam * cp.norm1(x)))
    report = sca.validate(soft, model, cases={lam: 0.5}, **FEW)
    assert (list(x.value), list(v.value), lam.value, model.status) == ([7, 8], [1, 2], None, None)
    assert list(report.cases["custom/0"]["v"]) == [1, 2]


def test_a_sampler_replaces_the_families_and_its_range_is_kept_when_shrinking():
    def sampler(rng):
        return {v: 1 + rng.random(3), "lam": 0.5}

    report = sca.validate(one_sided, LASSO, sampler=sampler, count=5)
    assert (report.passed, list(report.summary.index), len(report.table)) == (True, ["sampler"], 5)
    report = sca.validate(lambda v, lam: v, LASSO, sampler=sampler, count=5)
    assert list(report.counterexample["v"]) == [1, 1, 1]


def test_a_model_that_is_not_dpp():
    model = cp.Problem(cp.Minimize(cp.sum_squares(x - v) / 2 + lam * cp.norm1(lam * x)))
    assert not model.is_dpp()
    assert sca.validate(lambda v, lam: soft(v, lam**2), model, **FEW).passed
    assert sca.validate(soft, model, shrink=False, **FEW).verdict == "fail"


def test_steering_finds_a_rare_branch_and_names_a_constraint_that_never_binds():
    model = cp.Problem(DISTANCE, [cp.norm(x) <= 0.01, cp.sum(x) <= 5])
    options = {"families": ["ordinary", "active-sets"], "shrink": False}
    report = sca.validate(lambda v: 0.01 * v / np.linalg.norm(v), model, **options)
    assert (report.summary["fail"] > 0).to_dict() == {"ordinary": False, "active-sets": True}
    assert report.notes == ["Never seen binding: sum(x) <= 5."]


def test_infeasible_draws_are_counted_and_replaced():
    low, high = cp.Parameter(3, name="low"), cp.Parameter(3, name="high")
    model = cp.Problem(DISTANCE, [low <= x, x <= high])
    report = sca.validate(lambda v, low, high: np.clip(v, low, high), model, **FEW)
    assert (report.passed, len(report.table)) == (True, 4)
    assert "infeasible" in report.notes[0]


def test_a_stale_cache_is_named():
    cache = {}
    report = sca.validate(
        lambda v, lam: cache.setdefault(v.tobytes(), soft(v, lam)), LASSO, families="one-change", shrink=False
    )
    assert "only `lam` changes" in str(report)


def test_writing_into_a_parameters_value_fails():
    report = sca.validate(lambda v, lam: np.copyto(v, soft(v, lam)) or v, LASSO, shrink=False, **FEW)
    assert report.condition == "mutation"


y = cp.Variable(name="y")


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (cp.Problem(cp.Maximize(cp.norm(x - v))), {}, "not convex"),
        (cp.Problem(cp.Minimize(v[0] * cp.norm(x))), {}, "declare the sign of v"),
        (
            cp.Problem(cp.Minimize(cp.norm(x - cp.Parameter(3)))),
            {},
            r'Write cp.Parameter\(\(3,\), name="a"\)',
        ),
        (cp.Problem(cp.Minimize(cp.norm(x - v) + y**2)), {}, "Variable of shape .3,. has no name"),
        (cp.Problem(DISTANCE), {}, r"takes \(v, lam\), but .* by name: \(v\)"),
        (cp.Problem(DISTANCE, [x >= 1 + lam, x <= 0]), FEW, r"no case .* optimum: \d+ infeasible"),
        (cp.Problem(cp.Minimize(v @ x + lam), []), FEW, r"no case .* optimum: \d+ unbounded"),
        (LASSO, {"sampler": lambda rng: {v: np.ones(2), lam: 1}}, r"a sample: v has shape \(2,\)"),
        (LASSO, {"cases": [{v: np.ones(3), lam: -1}]}, r"cases\[0\]: lam does not fit .* nonneg"),
        (LASSO, {"cases": [{v: np.ones(3)}]}, "no value for lam"),
        (LASSO, {"cases": [{"lamb": 1}]}, "Did you mean 'lam'"),
        (LASSO, {"assume": "real"}, "choose from full-rank"),
        (LASSO, {"families": []}, "no cases to run"),
        (LASSO, {"count": 10**9}, "the limit is 1,000,000"),
        (lambda n: 1 / 0, {}, "raised ZeroDivisionError"),
        ("power", {"sampler": dict}, "sampler is for a cp.Problem"),
        ("power", {"count": 10**9}, "the limit is 1,000,000"),
    ],
)
def test_bad_input_says_what_to_change(model, options, message):
    with pytest.raises(sca.InputError, match=message):
        sca.validate(soft, model, **options)
