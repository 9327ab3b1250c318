import cvxpy as cp
import numpy as np
import pytest

from cvx_sca.convex.quasi_newton import descend
from cvx_sca.convex.simple_sets import Ball, Box, Simplex, Spectral, recognise
from cvx_sca.expressions.coordinates import Block

x, s, X = cp.Variable(4), cp.Variable(), cp.Variable((2, 3))
p, P = cp.Variable(4, nonneg=True), cp.Variable((2, 3), nonneg=True)
w, W = cp.Variable(3, complex=True), cp.Variable((3, 2), complex=True)
Q, S = cp.Variable((3, 3), hermitian=True), cp.Variable((3, 3), PSD=True)
c, table = np.array([1.0, 2, 3, 4]), np.arange(1.0, 7).reshape(2, 3)

CONVEX = {
    "space": (Box, x, []),
    "attribute": (Box, cp.Variable(4, bounds=[-c, 2]), []),
    "infinite ends": (Box, x, [x <= [1, np.inf, 2, np.inf], x[1:] >= -1]),
    "scaled": (Box, x, [3 - cp.multiply(c, x) >= 1, -x / 2 <= c]),
    "scalar": (Box, s, [cp.square(s - 1) <= 4, s >= 0]),
    "matrix": (Box, X, [table >= X, X.T >= -table.T / 2, X[0, 1] == 0.5]),
    "abs": (Box, X, [2 * cp.abs(X - table) <= table]),
    "abs with a gap": (Box, x, [cp.abs(x) <= [1, np.inf, 2, 3]]),
    "norm_inf": (Box, x, [cp.norm(x - c, "inf") - 2 <= 0]),
    "max and min": (Box, X, [cp.max(X, axis=0) <= [1, 2, 3], cp.min(X, axis=1) >= [0, -1]]),
    "no rows": (Box, x, [x[np.zeros(4, bool)] == 0, cp.abs(x) <= 1]),
    "point": (Box, x, [x == c]),
    "budget": (Simplex, p, [cp.sum(p) <= 2]),
    "simplex": (Simplex, x, [-np.ones(4) @ x + 5 == 2, x >= -c / 9]),
    "caps": (Simplex, p, [cp.sum(p) / 4 == 0.5, p <= c / 3]),
    "caps and budget": (Simplex, p, [cp.sum(p) <= 2, p <= c / 3]),
    "rows": (Simplex, P, [cp.sum(P, axis=0) == [1, 2, 3]]),
    "ball": (Ball, x, [cp.norm(2 * x - c) <= 3]),
    "sum_squares": (Ball, W, [2 * cp.sum_squares(W) <= 4]),
    "sum of squares": (Ball, w, [cp.sum(cp.abs(w - 1j) ** 2) <= 2]),
    "squared norm": (Ball, X, [cp.norm(X, "fro") ** 2 <= 2]),
    "cone": (Ball, x, [cp.SOC(cp.Constant(2.0), x)]),
    "discs": (Ball, W, [cp.abs(W) <= table.T / 4]),
    "complex norm_inf": (Ball, w, [cp.norm_inf(w) <= 1]),
    "antennas": (Ball, W, [cp.norm(W, axis=1) <= [1, 2, 0.5]]),
    "orthant": (Ball, P, [cp.sum(cp.square(P), axis=1) <= [1, 2]]),
    "trace": (Spectral, Q, [Q >> 0, cp.real(cp.trace(Q)) <= 2]),
    "fixed trace": (Spectral, S, [2 * cp.trace(S) == 3]),
    "complex trace": (Spectral, Q, [0 << 2 * Q, cp.trace(Q) == 1]),
    "semidefinite": (Spectral, S, []),
}
OTHERS = {
    "ellipsoid": (x, [cp.norm(cp.multiply(c, x)) <= 1]),
    "weights": (p, [c @ p <= 1]),
    "at least": (p, [cp.sum(p) >= 1]),
    "half space": (x, [cp.sum(x) <= 1]),
    "differences": (x, [cp.abs(cp.diff(x)) <= 1]),
    "a faint second row": (x, [np.array([[1e12, 0, 0, 0], [1e-12, 1e-12, 0, 0]]) @ x <= 1]),
    "columns that cancel": (x, [np.outer([1, -1, -1, 1], [1, 0, 0, 0]) @ x <= 1]),
    "hyperbola": (x, [cp.quad_form(x, np.diag([1.0, -1, -1, -1])) <= 1]),
    "norm1": (x, [cp.norm1(x) <= 1]),
    "3-norm": (x, [cp.norm(x, 3) <= 1]),
    "outside": (w, [cp.abs(w) >= 1]),
    "signs": (x, [cp.square(x) == 1]),
    "ball in a box": (x, [cp.norm(x) <= 1, x <= 0.5]),
    "cone": (x, [cp.norm(x[1:]) <= x[0]]),
    "floor": (Q, [Q >> np.eye(3)]),
    "negative": (Q, [Q << 0]),
    "diagonal": (Q, [Q >> 0, cp.real(cp.diag(Q)) <= 1]),
    "parameter": (x, [x <= cp.Parameter()]),
    "empty box": (x, [x >= 1, x <= 0]),
    "empty simplex": (p, [cp.sum(p) == 5, p <= 1]),
    "empty ball": (x, [cp.sum_squares(x) <= -1]),
    "false row": (x, [0 * x <= -1]),
}


def oracle(variable, constraints, objective):
    """CVXPY's minimiser of a function of the coordinates, and its value."""
    block = Block(variable, 0)
    z = cp.Variable(block.where.stop)
    model = cp.Problem(cp.Minimize(objective(z)), [variable == block.expression(z), *constraints])
    model.solve(solver="SCS", eps=1e-10)
    return z.value, model.value


@pytest.mark.parametrize("name", CONVEX)
def test_closed_forms_agree_with_cvxpy(name):
    kind, variable, constraints = CONVEX[name]
    found, rng = recognise(variable, constraints), np.random.default_rng(0)
    assert type(found) is kind
    assert found.convex
    constraints = [each for each in constraints if each.size]
    if name in ("infinite ends", "abs with a gap"):
        constraints = {"i": [x[::2] <= [1, 2], x[1:] >= -1], "a": [cp.abs(x[[0, 2, 3]]) <= [1, 2, 3]]}[
            name[0]
        ]
    for v in rng.normal(size=(2, found.size)) * [[0.3], [4]]:
        nearest, _ = oracle(variable, constraints, lambda z, v=v: cp.sum_squares(z - v))
        assert found.project(v) == pytest.approx(nearest, abs=1e-7)
    values = [oracle(variable, constraints, lambda z, g=g: -g @ z)[1] for g in (v, -v)]
    assert found.bounded == np.isfinite(values).all()
    if found.bounded:
        assert [-g @ found.maximise_linear(g) for g in (v, -v)] == pytest.approx(values, abs=1e-7)


@pytest.mark.parametrize("name", OTHERS)
def test_other_sets_are_not_recognised(name):
    assert recognise(*OTHERS[name]) is None


@pytest.mark.parametrize("spelling", [cp.abs(w) == 2, cp.abs(w) ** 2 == 4, 1 - cp.abs(w / 2) == 0])
def test_unit_modulus_keeps_the_phase(spelling):
    found, block, v = recognise(w, [spelling]), Block(w, 0), np.array([3 + 4j, -0.1j, -7])
    assert not found.convex
    assert found.bounded
    for closed_form in (found.project, found.maximise_linear):
        assert block.unpack(closed_form(block.pack(v))) == pytest.approx([1.2 + 1.6j, -2j, -2])
    assert abs(block.unpack(found.project(np.zeros(6)))) == pytest.approx(2)


def test_a_huge_entry_costs_the_simplex_no_digits():
    found = recognise(p, [cp.sum(p) == 1])
    assert found.project(np.array([-1e20, -0.25, -0.5, -9])) == pytest.approx([0, 0.625, 0.375, 0], abs=1e-15)


@pytest.mark.parametrize("name", CONVEX)
@pytest.mark.parametrize("length", [0.1, 3])
def test_descent_finds_the_projection(name, length):
    found = recognise(*CONVEX[name][1:])
    v = length * np.random.default_rng(1).normal(size=found.size)
    z = descend(lambda z: (np.sum((z - v) ** 2), 2 * (z - v)), [found], np.zeros(found.size), 500)
    assert z == pytest.approx(found.project(v), abs=1e-6)
    assert z == pytest.approx(found.project(z), abs=1e-14)


@pytest.mark.parametrize("constraint", [cp.abs(w) == 1, cp.norm(w) == 1])
def test_descent_on_circles_and_spheres(constraint):
    found, g = recognise(w, [constraint]), np.random.default_rng(0).normal(size=6)
    assert descend(lambda z: (-g @ z, -g), [found], np.ones(6), 100) == pytest.approx(
        found.project(g), abs=1e-7
    )


@pytest.mark.parametrize(("cost", "first", "second"), [(1, 1, 1), (1e-12, 1e9, 1e-6), (1e15, 1e-9, 1e7)])
def test_descent_ignores_units_and_steps_back_into_the_domain(cost, first, second):
    """Σ c·log p is largest at p = c/10, and Σ y − log y is least at y = 1."""
    units, heard = np.repeat([first, second], 4), []

    def function(z):
        p, y = np.split(z / units, 2)
        return cost * (np.sum(y - np.log(y)) - c @ np.log(p)), cost * np.r_[-c / p, 1 - 1 / y] / units

    sets = [recognise(p, [cp.sum(p) <= first]), recognise(x, [])]
    z = descend(function, sets, units * np.r_[np.full(4, 0.2), 30 * c], 200, heard.append)
    assert z / units == pytest.approx(np.r_[c / 10, np.ones(4)], rel=1e-6)
    assert (np.diff([function(z)[0] for z in heard]) <= 0).all()


@pytest.mark.parametrize(
    ("limits", "start", "best"),
    [([], [1e-20] * 4, c), ([x >= 0, x <= 3, cp.sum(x) == 6], [3, 3, 0, 0], c - 1)],
    ids=["next to zero", "a vertex"],
)
def test_descent_leaves_a_point_where_the_chart_is_singular(limits, start, best):
    z = descend(
        lambda z: (np.sum((z - c) ** 2), 2 * (z - c)), [recognise(x, limits)], np.array(start, float), 99
    )
    assert z == pytest.approx(best, abs=1e-6)


def test_descent_stops_when_told():
    def hear(z):
        raise TimeoutError

    heard, arguments = [], (lambda z: (c @ z**4, 4 * c * z**3), [recognise(x, [])], c)
    descend(*arguments, 3, heard.append)
    assert len(heard) == 3
    with pytest.raises(TimeoutError):
        descend(*arguments, 3, hear)
