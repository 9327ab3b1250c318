"""What the kinds share in describing an optimum."""

import numpy as np

from cvx_sca.arrays import Array, adjoint
from cvx_sca.subproblems.base import Subproblem
from cvx_sca.subproblems.solution import Solution

NEGLIGIBLE = 1e-12
"""Power below this fraction of the budget is rounding."""


def cost(solution: Solution[Subproblem]) -> Array:
    """μ − linear + 2τ(x − center): what one more unit of power must earn from the log term."""
    sub = solution.subproblem
    return sub.feasible_set.shifted(-sub.linear, solution.multiplier) + 2 * sub.tau * (
        solution.x - sub.center
    )


def gradient_scale(sub: Subproblem, x: Array) -> float:
    """The size of the gradient's terms before they cancel."""
    parts = np.stack([sub.gradient(x), sub.linear, 2 * sub.tau * (x - sub.center)])
    return float(sub.feasible_set.norm(parts).sum()) or 1.0


def along(vectors: Array, matrices: Array) -> Array:
    """vᴴ M v for each column v."""
    return np.diagonal(adjoint(vectors) @ matrices @ vectors, axis1=-2, axis2=-1).real


def beams(sub: Subproblem, x: Array) -> tuple[Array, Array]:
    """The eigenvalues of an optimal X, largest first, and eigenvectors that it shares with the gradient."""
    both = x / (sub.power or 1.0) + sub.gradient(x) / gradient_scale(sub, x)
    vectors = np.linalg.eigh(both)[1][..., ::-1]
    powers = along(vectors, x)
    return np.where(powers > NEGLIGIBLE * sub.power, powers, 0.0), vectors


def states(solution: Solution[Subproblem], powers: Array, gradients: Array) -> Array:
    """Of a power and its μ − g, one vanishes at the optimum: whichever is smaller on its own scale."""
    sub = solution.subproblem
    shortfall = (solution.multiplier - gradients) / gradient_scale(sub, solution.x)
    return np.where(powers > sub.power * np.maximum(shortfall, NEGLIGIBLE), "active", "off")
