import copy
import math
import os
import pickle
import time

import cvxpy as cp
import numpy as np
import pytest

import cvx_sca as sca
from verification.surrogates import entries

GALLERY = entries()
x, x0 = cp.Variable(name="x"), cp.Parameter(name="x0")
v, v0 = cp.Variable(3, name="v"), cp.Parameter(3, name="v0")
TANGENT = x0**2 + 2 * x0 * (x - x0)


def normal(rng):
    return rng.normal(size=3)


def phases(rng):
    return np.exp(2j * np.pi * rng.random(4))


def check(f, g, bound="lower", **options):
    return sca.check_surrogate(f, g, bound=bound, **({"at": {x: x0}} | options))


def test_the_gallery_is_read_whole():
    assert len(GALLERY) == 11
    assert {entry.condition for entry in GALLERY.values()} == {"value", "gradient", "bound", "curvature"}


@pytest.mark.parametrize("name", GALLERY)
def test_the_surrogate_passes_and_its_mistake_is_caught(name):
    entry = GALLERY[name]
    assert sca.check_surrogate(**entry.arguments(entry.right), count=8)
    wrong = sca.check_surrogate(**entry.arguments(entry.wrong), count=8, shrink=False)
    assert (bool(wrong), wrong.condition) == (False, entry.condition)


@pytest.mark.parametrize(
    ("g", "condition", "words"),
    [
        (x0**2 - 2 * x0 * (x - x0), "gradient", "has the wrong sign"),
        (x0**2 + x0 * (x - x0), "gradient", "lacks a factor of 2"),
        (TANGENT / np.log(2), "value", "g is too large by a factor of 1/ln 2"),
        (TANGENT - 3, "value", "g − f is -3 at every x0"),
        (2 * x0 * (x - x0), "value", "f(x0) is left out"),
        (TANGENT + 2 * (x - x0) ** 2, "bound", "bound='upper'"),
        (x**2, "curvature", "must be linearised"),
    ],
)
def test_the_first_failure_and_its_likely_mistake(g, condition, words):
    report = check(x**2, g, count=8, shrink=False)
    assert (report.verdict, report.condition) == ("fail", condition)
    assert words in report.slip


def test_no_mistake_is_named_that_does_not_explain_the_numbers():
    assert check(x**2, x0**2 + (2 * x0 + x0**2) * (x - x0), shrink=False).slip == ""


def test_a_counterexample_holds_on_paper_and_its_code_rebuilds_it():
    report = sca.check_surrogate(
        lambda p: np.sin(p).sum(),
        lambda p, q: (np.sin(q) + np.cos(q) * (p - q)).sum(),
        sampler=normal,
        bound="upper",
    )
    q, p = report.counterexample["x0"], report.counterexample["x"]
    assert np.sin(p).sum() > (np.sin(q) + np.cos(q) * (p - q)).sum() + 1e-3
    assert np.array_equal(np.round([p, q], 1), [p, q])
    exec(report.code, names := {"np": np})
    assert np.array_equal([names["x0"], names["x"]], [q, p])
    curve = sca.plots.validation(report).lines[0]
    assert np.interp([0, 1], *curve.get_data()) == pytest.approx([np.sin(q).sum(), np.sin(p).sum()])


def test_proved_is_said_only_where_dcp_proves_it():
    assert check(x**2, TANGENT).table.evidence["bound"].startswith("proved by DCP")
    assert "proved" not in str(
        sca.check_surrogate(
            np.square, lambda p, q: 2 * p * q - q * q, sampler=lambda rng: rng.normal(), bound="lower"
        )
    )
    hidden = cp.sum_squares(cp.multiply([1, 1, 1e-30], v))  # no difference quotient sees the last slope
    report = check(hidden, 2 * v0[:2] @ v[:2] - cp.sum_squares(v0[:2]), at={v: v0})
    assert "proved" not in report.table.evidence["bound"]


def test_an_odd_power_is_the_power_of_a_negative_number_too():
    tangent = x0**3 + 3 * x0**2 * (x - x0)
    assert check(x**3, tangent).condition == "bound"
    assert check(x**3, tangent, constraints=[x >= 0])
    assert check(x**4, x0**4 + 4 * x0**3 * (x - x0)).table.evidence["value"].endswith("32 expansion points")


def test_without_a_bound_only_the_papers_conditions_apply():
    assert check(x**2, 2 * x0 * x + 7 - (x - x0) ** 2, None)
    assert check(x**2, 2 * x0 * x + x0 * (x - x0) ** 2, None).condition == "curvature"


@pytest.mark.parametrize(("weight", "condition"), [(1.0, ""), (0.999, "bound")])
def test_a_violation_in_one_narrow_direction_is_found(weight, condition):
    a = np.random.default_rng(0).normal(size=(12, 12))
    top = weight * np.linalg.norm(a, 2) ** 2

    def g(p, q):
        return (a @ q) @ (a @ (2 * p - q)) + top * (p - q) @ (p - q)

    options = {"sampler": lambda rng: rng.normal(size=12), "bound": "upper", "count": 2, "shrink": False}
    assert sca.check_surrogate(lambda p: np.sum((a @ p) ** 2), g, **options).condition == condition


@pytest.mark.parametrize(("slope", "condition"), [(1.0, ""), (1.001, "gradient")])
def test_watts_and_hertz(slope, condition):
    """A rate of 1e7 bit/s beside an energy that is cubic in a frequency of 1e9."""
    rate, rate0 = (1e7 * cp.log(1 + 1e12 * p[0]) for p in (v, v0))
    g = (
        rate0
        + 1e19 / (1 + 1e12 * v0[0]) * (v[0] - v0[0])
        - 1e-21 * v0[1] ** 2 * (v0[1] + 3 * slope * (v[1] - v0[1]))
    )
    box = [v >= [0, 1e9, 0], v <= [1e-3, 2e9, 1]]
    report = check(rate - 1e-21 * v[1] ** 3, g, "upper", at={v: v0}, constraints=box, count=8)
    assert report.condition == condition
    assert report.passed or 1e9 <= report.counterexample["x0"][1] <= 2e9


def test_the_bound_need_hold_only_on_the_set():
    f, g = cp.exp(x), cp.exp(x0) * (1 + x - x0) + np.e / 2 * (x - x0) ** 2
    seen = [check(f, g, "upper", constraints=[x <= top], count=12).condition for top in (1, 1.5)]
    assert seen == ["", "bound"]
    near = cp.exp(x0) * (1 + x - x0 + np.e / 2 * (x - x0) ** 2)
    assert check(f, near, "upper", constraints=[cp.abs(x - x0) <= 1, cp.abs(x) <= 9], count=12)


def test_a_surrogate_may_use_an_equation_of_the_set():
    f, g = cp.sum_squares(v) + cp.sum(v), 2 * v0 @ v - cp.sum_squares(v0) + 1
    assert check(f, g, at={v: v0}, constraints=[cp.sum(v) == 1, v >= 0], count=8)
    assert not check(f, g, at={v: v0}, constraints=[cp.sum(v) <= 1, v >= 0], count=8, shrink=False)
    simplex = {"sampler": lambda rng: rng.dirichlet(np.ones(3)), "bound": "lower"}
    assert sca.check_surrogate(lambda p: p @ p + p.sum(), lambda p, q: 2 * q @ p - q @ q + 1, **simplex)


@pytest.mark.parametrize(("fraction", "condition"), [(1.0, ""), (0.5, "bound")])
def test_unit_modulus(fraction, condition):
    """The usual majoriser of a quadratic form, in which ‖p‖² = 4 has been used."""
    a = np.outer(h := np.array([1, 2j, -1, 0.5]), h.conj())
    rest = fraction * np.linalg.norm(h) ** 2 * np.eye(4) - a

    def g(p, q):
        return (4 * (rest + a)[0, 0] - 2 * p.conj() @ rest @ q + q.conj() @ rest @ q).real

    report = sca.check_surrogate(lambda p: abs(h.conj() @ p) ** 2, g, sampler=phases, bound="upper", count=4)
    assert report.condition == condition
    assert report.passed or abs(report.counterexample["x"]) == pytest.approx(1)


@pytest.mark.parametrize(("change", "condition"), [(np.asarray, ""), (np.transpose, "gradient")])
def test_a_hermitian_variable_and_a_parameter_computed_from_x0(change, condition):
    big, big0 = cp.Variable((2, 2), hermitian=True), cp.Parameter((2, 2), hermitian=True)
    inverse = cp.CallbackParam(lambda: change(np.linalg.inv(big0.value)), (2, 2), complex=True)
    g = cp.log_det(big0) + cp.real(cp.trace(inverse @ (big - big0)))
    assert check(cp.log_det(big), g, "upper", at={big: big0}, count=8, isolate=False).condition == condition
    assert big0.value is None


def test_other_parameters_are_drawn_or_keep_their_values():
    a = cp.Parameter(name="a")
    report = check(a * x**2, a * TANGENT)
    assert report.counterexample["parameters"][a] < 0
    a.value = 2.0
    assert "kept their values" in str(report := check(a * x**2, a * TANGENT))
    assert report


def test_a_nondifferentiable_point_is_no_wrong_gradient():
    start = cp.Parameter(value=0.0)
    sign = cp.CallbackParam(lambda: np.where(start.value < 0, -1.0, 1.0))
    assert check(cp.abs(x), sign * x, at={x: start}, count=8)


@pytest.mark.parametrize("layout", [tuple, lambda pair: dict(zip("xy", pair, strict=True))])
def test_several_variables_in_numpy(layout):
    def f(p):
        a, b = p.values() if isinstance(p, dict) else p
        return a @ a / b

    def g(p, q):
        (a, b), (c, d) = (z.values() if isinstance(z, dict) else z for z in (p, q))
        return 2 * c @ a / d - c @ c / d**2 * b + 1e-3 * math.log(b / d)

    report = sca.check_surrogate(f, g, sampler=lambda rng: layout((normal(rng), rng.exponential())), count=2)
    assert report.condition == "gradient"
    assert f(report.counterexample["x0"]) >= 0


def test_noise_is_inconclusive_and_never_a_pass():
    rng = np.random.default_rng(0)
    for f in (lambda p: p @ p + rng.normal(), lambda p: p @ p + 1e15):
        report = sca.check_surrogate(f, lambda p, q: q @ p, sampler=normal, count=2)
        assert (report.verdict, bool(report)) == ("inconclusive", False)


@pytest.mark.parametrize(
    ("g", "condition", "words"),
    [
        (lambda p, q: p[7], "error", "IndexError"),
        (lambda p, q: p, "error", "must return one number"),
        (lambda p, q: 1j * p @ q, "error", "complex"),
        (lambda p, q: np.nan, "value", "g(x0) has no value"),
        (lambda p, q: time.sleep(60), "timeout", "no answer"),
        pytest.param(
            lambda p, q: os._exit(3), "crash", "ended", marks=pytest.mark.skipif("os.sys.platform != 'linux'")
        ),
    ],
)
def test_a_function_that_misbehaves(g, condition, words):
    limit = 0.2 if condition == "timeout" else 60
    report = sca.check_surrogate(np.sum, g, sampler=normal, bound="lower", count=2, time_limit=limit)
    assert report.condition == condition
    assert words in str(report)


@pytest.mark.parametrize(
    ("f", "g", "options", "message"),
    [
        (x**2, TANGENT, {"bound": "below"}, "bound must be"),
        (x**2, TANGENT, {"at": None}, "at must give"),
        (x**2, TANGENT, {"at": {x: 1.0}}, "Variables to Parameters"),
        (x**2, TANGENT, {"at": {x: v0}}, "one shape"),
        (TANGENT, x**2, {}, "swapped"),
        (x**2, TANGENT + v[0], {}, "g has the Variable v"),
        (v**2, v, {"at": {v: v0}}, "check one entry"),
        (x**2, TANGENT, {"constraints": [x >= 1, x <= 0], "count": 1}, "no two points"),
        (x**2, TANGENT, {"constraints": [x**2 == 1]}, "not affine"),
        (np.sum, np.dot, {"at": None}, "with a sampler"),
        (np.sum, np.dot, {"at": None, "sampler": lambda rng: np.ones(2)}, "same point"),
        (np.sum, np.dot, {"at": None, "sampler": lambda rng: np.ones(rng.integers(1, 3))}, "rectangular"),
        (np.log, np.dot, {"at": None, "sampler": lambda rng: -rng.random()}, "no finite value"),
    ],
)
def test_bad_input_is_refused(f, g, options, message):
    with pytest.raises(sca.InputError, match=message):
        check(f, g, **options)


def test_a_report_can_be_copied_and_keeps_names_as_text():
    odd, odd0 = cp.Variable(name='y\nprint("ran") #<b>'), cp.Parameter()
    report = check(x**2 + odd**2, TANGENT + odd0 * odd, at={x: x0, odd: odd0}, count=4)
    exec(report.code, {"print": pytest.fail})
    assert "<b>FAIL" in report._repr_html_()
    assert "#<b>" not in report._repr_html_()
    assert str(copy.deepcopy(report)) == str(pickle.loads(pickle.dumps(report))) == str(report)
