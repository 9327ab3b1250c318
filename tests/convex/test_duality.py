"""Weak duality holds whatever multipliers are proposed."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse

from cvx_sca.convex.duality import Lagrangian, into_dual_cone, least_curvature


def cones(**sizes):
    return SimpleNamespace(**{"zero": 0, "nonneg": 0, "soc": [], "psd": [], "exp": 0, "p3d": []} | sizes)


def rank_one(u):
    rows, columns = np.triu_indices(3)
    return u[rows] * u[columns] * np.where(rows == columns, 1, np.sqrt(2))


# Each cone, with a map from three numbers onto its boundary.
BOUNDARIES = {
    "nonnegative": (cones(nonneg=3), lambda u: np.maximum(u, 0)),
    "second-order": (cones(soc=[4]), lambda u: np.append(np.linalg.norm(u), u)),
    "semidefinite": (cones(psd=[3]), rank_one),
    "exponential": (cones(exp=1), lambda u: np.array([2 * u[0] ** 3, 1, np.exp(2 * u[0] ** 3)])),
    "power": (
        cones(p3d=[0.3]),
        lambda u: np.append(u[:2] ** 2, np.sign(u[2]) * abs(u[0]) ** 0.6 * abs(u[1]) ** 1.4),
    ),
}


@pytest.mark.parametrize("name", BOUNDARIES)
def test_any_proposal_lands_in_the_dual_cone_and_no_deeper_than_it_must(name):
    (dims, boundary), rng = BOUNDARIES[name], np.random.default_rng(0)
    points = np.array([boundary(u) for u in rng.normal(size=(2000, 3))])
    for y in rng.normal(size=(100, points.shape[1])):
        moved = into_dual_cone(y, dims)
        least = (points @ moved / np.maximum(np.linalg.norm(points, axis=1), 1e-9)).min()
        assert least > -1e-12
        assert np.array_equal(moved, y) or least < 0.1 * np.linalg.norm(y)


def test_the_bound_needs_no_bounded_set():
    """minimise v₀ + (v₁ − 2)²/2 subject to v₀ ≥ 1, at (1.5, 3): the loss is 0.5 + 0.5."""
    a, ones, far = sparse.csc_array([[-1.0, 0.0]]), np.ones(2), np.full(2, np.inf)
    program = Lagrangian(a, -np.ones(1), cones(nonneg=1), np.array([1.5, 3]), ones, ones, np.arange(2.0), far)
    assert program.gap(np.array([1.0]))[0] == pytest.approx(1.0)
    assert program.gap(np.array([0.999]))[0] == np.inf
    assert program.gap(program.repaired(np.array([1.0 + 1e-3])))[0] >= 1.0


def test_the_least_curvature_is_below_the_hessian():
    root = np.random.default_rng(0).normal(size=(4, 4)) * [1, 10, 100, 0]
    h = least_curvature(sparse.csc_array(root.T @ root))
    assert h[:3].all()
    assert np.linalg.eigvalsh(root.T @ root - np.diag(h))[0] > -1e-10
