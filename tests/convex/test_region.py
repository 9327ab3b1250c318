import copy
import pickle
import tracemalloc

import cvxpy as cp
import numpy as np
import pytest

import cvx_sca as sca
from cvx_sca.convex.program import Program
from cvx_sca.convex.projected_gradient import _loss, solve_simply
from cvx_sca.convex.region import Region
from cvx_sca.expressions.coordinates import Coordinates
from cvx_sca.modelled.user import Agent

x, p, y = cp.Variable(3, "x"), cp.Variable(3, "p", nonneg=True), cp.Variable(2, "y")
w, Q = cp.Variable(3, "w", complex=True), cp.Variable((3, 3), "Q", hermitian=True)
c, H = np.array([1.0, 4, 0.2]), np.array([[1, 1j, 0.3], [0.5, -1, 2j]])

SIMPLE = {
    "space": (x, [], cp.log_sum_exp(x) + cp.sum_squares(x - c)),
    "orthant": (p, [], cp.sum(cp.inv_pos(p)) + c @ p),
    "box": (x, [cp.abs(x - 1) <= 1], cp.sum_squares(cp.cumsum(x) - c)),
    "budget": (p, [cp.sum(p) <= 2], -cp.sum(cp.log(1 + cp.multiply(c, p)))),
    "capped": (p, [cp.sum(p) == 2, p <= 1], cp.sum_squares(p - c)),
    "discs": (w, [cp.abs(w) <= 0.5], cp.sum_squares(H @ w - 2)),
    "trace": (Q, [Q >> 0, cp.real(cp.trace(Q)) <= 2], -cp.log_det(np.eye(2) + H @ Q @ H.conj().T)),
    "two variables": ([p, y], [cp.sum(p) == 1, cp.norm(y) <= 1], cp.sum_squares(p[:2] + y - 3)),
}


def region(variable, constraints):
    return Region("user 0", Coordinates(variable), constraints)


def subproblem(name, keep):
    variable, constraints, cost = SIMPLE[name]
    problem = sca.ModelledProblem([sca.User(variable, constraints, keep=keep)], [cost])
    start = problem.start()
    local = problem.linearise(start, problem.source.table)
    return problem.subproblem(local, local.price, start, 1.0, np.array([0.3]))[0]


@pytest.fixture
def no_compilation(monkeypatch):
    def refuse(*args):
        raise AssertionError("CVXPY was asked to compile")

    monkeypatch.setattr(Program, "__init__", refuse)


@pytest.mark.parametrize("name", SIMPLE)
def test_a_simple_region_agrees_with_its_conic_twin(name):
    closed = region(*SIMPLE[name][:2])
    conic, g = closed.through_cvxpy(), 3 * np.random.default_rng(0).normal(size=closed.coordinates.size)
    assert closed.simple
    assert closed.bounded == conic.bounded
    assert closed.project(g) == pytest.approx(conic.project(g), abs=1e-8)
    assert closed.gap(closed.centre, g) == pytest.approx(conic.gap(closed.centre, g), rel=1e-7)
    assert conic.violation(closed.centre) < 1e-14
    assert not conic.binds(closed.centre)


@pytest.mark.parametrize("keep", [None, []])
@pytest.mark.parametrize("name", SIMPLE)
def test_projections_solve_the_subproblem_as_the_oracle_does(name, keep):
    sub = subproblem(name, keep)
    (z, proof), (best, known) = solve_simply(sub), sub.best
    assert proof.within(1e-7)
    assert z == pytest.approx(best, abs=1e-5)
    assert sub.cost(z) - sub.cost(best) <= proof.gap + 1e-9
    assert proof.scale <= 1.001 * known.scale
    for fraction in (1e-3, 0.5):
        other = z + fraction * (sub.region.centre - z)
        assert sum(_loss(sub, other)) >= np.subtract(*sub.excess(other, z))


@pytest.mark.parametrize("name", SIMPLE)
def test_algorithm_1_compiles_nothing_over_a_simple_set(name, no_compilation):
    variable, constraints, cost = SIMPLE[name]
    problem = sca.ModelledProblem([sca.User(variable, constraints)], [cost])
    assert not sca.solve(problem, iterations=3, refine=False).history["unconverged"].any()


@pytest.mark.parametrize("settings", [{"solver": "oracle"}, {"audit_every": 1}])
def test_the_oracle_and_the_audit_go_through_cvxpy(settings, no_compilation):
    problem = sca.ModelledProblem([sca.User(p, [cp.sum(p) == 1])], [cp.sum_squares(p - c)])
    with pytest.raises(AssertionError, match="compile"):
        sca.solve(problem, iterations=1, refine=False, **settings)


def test_a_stiff_subproblem_falls_back_to_the_conic_search():
    v, weights = cp.Variable(12), np.logspace(0, 4, 12)
    problem = sca.ModelledProblem([sca.User(v, [v <= 2])], [cp.sum_squares(cp.multiply(weights, v - 1))])
    local = problem.linearise(start := np.zeros(12), problem.source.table)
    sub = problem.subproblem(local, start, start, 1.0, np.array([1.0]))[0]
    assert solve_simply(sub) is None
    assert sca.solve_subproblem(sub).x == pytest.approx(weights**2 / (weights**2 + 1), rel=1e-6)


def test_a_large_box_takes_linear_memory(no_compilation):
    v = cp.Variable(10_000)
    tracemalloc.start()
    box = region(v, [v >= -1, v <= 1])
    gap, peak = box.gap(box.centre, np.ones(v.size)), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert gap == pytest.approx(np.sum(1 - box.centre))
    assert peak < 4000 * v.size


def test_a_large_subproblem_is_proved_from_its_gradient(no_compilation):
    v, target = cp.Variable(10_000), np.random.default_rng(0).normal(size=10_000)
    problem = sca.ModelledProblem([sca.User(v, [cp.abs(v) <= 1])], [cp.sum_squares(v - target)])
    local = problem.linearise(zero := np.zeros(v.size), problem.source.table)
    solution = sca.solve_subproblem(problem.subproblem(local, zero, zero, 1.0, np.array([1.0]))[0])
    assert solution.converged
    assert solution.x == pytest.approx(np.clip(target / 2, -1, 1), abs=1e-12)


def test_an_agent_does_nothing_before_it_is_asked(no_compilation, monkeypatch):
    monkeypatch.setattr("cvx_sca.modelled.user.held_fixed", None)
    agent = Agent(0, sca.User(x, [cp.norm1(x) <= 1]), [cp.sum_squares(x) + cp.sum(y)], {})
    agent.choose([agent], ())
    assert agent.involved == [0]


rng = np.random.default_rng(0)
planted, A = np.r_[1 + rng.random(6), np.zeros(14)], rng.normal(size=(17, 20))
sparse = cp.Variable(20, nonneg=True)
POINTS = {
    "recovery": (sparse, [A @ sparse == A @ planted], planted),
    "fixed": (y, [y == [1, 2]], [1, 2]),
    "no budget": (p, [cp.sum(p) <= 0], [0, 0, 0]),
    "wedge": (y, [cp.sum(y) <= 0, y[0] >= y[1], y[1] >= 0], [0, 0]),
    "two discs": (y, [cp.norm(y - [1, 0]) <= 1, cp.norm(y + np.array([1, 0])) <= 1], [0, 0]),
    "tangent": (y, [cp.norm(y) <= 1, y[0] >= 1], [1, 0]),
}


@pytest.mark.filterwarnings("ignore::cvx_sca.ConvergenceWarning")  # Touching curves leave no multipliers.
@pytest.mark.parametrize("name", POINTS)
def test_a_set_of_one_point_is_accepted(name):
    variable, constraints, point = POINTS[name]
    problem = sca.ModelledProblem([sca.User(variable, constraints)], [cp.sum_squares(variable - 1)])
    assert sca.solve(problem, iterations=2, refine=False).x[0] == pytest.approx(point, abs=1e-5)
    violations = [problem.feasible_set.violation(np.add(point, shift)) for shift in (0.0, 0.01)]
    assert violations[0] <= 1e-6 < violations[1]


@pytest.mark.parametrize("limit", [x <= 0.5, cp.sum(cp.pos(x - 0.5)) <= 0])
def test_a_constraint_without_rows_holds(limit):
    found = region(x, [x[np.zeros(3, bool)] == 0, limit])
    assert found.project(c) == pytest.approx([0.5, 0.5, 0.2], abs=1e-7)
    assert list(found.violations(c) > 0) == [False, True]


@pytest.mark.parametrize(
    ("variable", "constraints", "culprits"),
    [
        (y, [cp.norm(y) <= 1, y[1] <= 5, y[0] >= 1.0001], "norm(y, 2) <= 1.0 and 1.0001 <= y[0]"),
        (y, [y[1] >= 0, y[0] <= 1, y[0] >= 2], "y[0] <= 1.0 and 2.0 <= y[0]"),
        (y, [y >= 0, cp.sum_squares(y) <= -1], "sum_squares(y) <= -1.0"),
        (p, [p[0] <= -1, p <= 3], "p[0] <= -1.0 and 0.0 <= p"),
    ],
)
def test_an_empty_set_names_the_constraints_at_fault(variable, constraints, culprits):
    with pytest.raises(sca.InputError) as refusal:
        region(variable, constraints).project(np.zeros(variable.size))
    assert str(refusal.value) == f"user 0's feasible set is empty: no point satisfies {culprits}"


channels = rng.normal(size=(2, 2, 2, 2, 2))
PROBLEMS = {
    "constraints": lambda: sca.MimoIC(channels, 2.0, constraints=lambda _, q: [cp.real(cp.diag(q)) <= 1.2]),
    "minimum rates": lambda: sca.SisoIC(channels[..., 0], 2.0, minimum_rates=0.1),
}


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("used", [False, True])
def test_problems_can_be_pickled_and_copied(name, used):
    def value(problem):
        return sca.solve(problem, iterations=2, refine=False).value

    problem = PROBLEMS[name]()
    expected = value(problem if used else PROBLEMS[name]())
    for twin in (pickle.loads(pickle.dumps(problem)), copy.deepcopy(problem)):
        assert value(twin) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("twin", [copy.deepcopy, lambda agent: pickle.loads(pickle.dumps(agent))])
@pytest.mark.parametrize("limit", [x >= 1, cp.sum(x) >= 1])
def test_a_used_agent_can_be_pickled_and_copied(twin, limit):
    problem = sca.ModelledProblem([sca.User(x, [limit], keep=[0])], [cp.sum_squares(x - 1e4 * c)])
    sca.solve(problem, solver="oracle", iterations=1, refine=False)
    agent = twin(problem.agents[0])
    assert agent.region.unit > 100
    assert agent.region.centre == pytest.approx(problem.agents[0].region.centre, rel=1e-12)
    assert agent.evaluate(1e4 * c + 1, {})[0] == pytest.approx(3)


@pytest.mark.parametrize("shape", [(2, 3), (3, 2), (2, 3, 1)])
def test_beamformers_are_told_how_to_become_covariances(shape):
    network, beams = sca.Downlink(H, 10.0, axes="user,tx_ant"), np.ones(shape)
    with pytest.raises(sca.InputError, match="If these are beamformers") as refusal:
        network.ergodic_rate(beams)
    converted = eval(str(refusal.value).split("pass ")[1], {"sca": sca, "x": beams})
    assert converted == pytest.approx(np.ones((2, 1, 3, 3)))
