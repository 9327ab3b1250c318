"""A smooth subproblem over a simple set, solved by projections and proved by its gradient alone."""

import numpy as np

from cvx_sca.arrays import EPSILON, Array
from cvx_sca.convex.extent import SMALLEST
from cvx_sca.convex.scale import RESOLVED, Scale
from cvx_sca.convex.surrogate import CompiledSurrogate
from cvx_sca.subproblems.certificate import Certificate
from cvx_sca.subproblems.solution import MARGIN, ORACLE_TOLERANCE

STEPS = 35
"""This many steps take about as long as one conic solve and its proof."""
LAG = 16
"""The steps are given up once they are this many behind the linear rate that would settle in `STEPS`."""
SETTLED = 1e-9
"""The steps end when they move no entry by more than this fraction of it, or of the smallest that counts."""


def solve_simply(sub: CompiledSurrogate) -> tuple[Array, Certificate] | None:
    """The answer and its proof; None if the set is not simple, or the answer is not proved."""
    if not sub.region.simple or not sub.tau > 0 or (z := _minimiser(sub)) is None:
        return None
    z = sub.region.settle_exact(z)
    (bound, rounding), violation = _loss(sub, z), sub.region.violation(z)
    proof = Certificate.of(violation, bound, _least_scale(sub, z, rounding), rounding)
    if np.isfinite(bound) and sub.region.nonzero(z).any() and not proof.within(MARGIN * ORACLE_TOLERANCE):
        magnitudes = np.abs(z).clip(min=np.abs(z[sub.region.nonzero(z)]).min())
        scale = Scale(sub, z, magnitudes).weigh(np.zeros(len(sub.equations))).value
        proof = Certificate.of(violation, bound, scale, rounding)
    return (z, proof) if proof.within(MARGIN * ORACLE_TOLERANCE) else None


def _least_scale(sub: CompiledSurrogate, z: Array, rounding: float) -> float:
    """`sub.measure` from the proximal term alone, by which moving an entry by m costs at least τm².

    A small entry whose cost is lost in the rounding borrows a magnitude from the largest free one.
    """
    region, sizes = sub.region, np.abs(z)
    least = sizes[region.nonzero(z)].min(initial=sizes.max())
    borrowed = SMALLEST * sizes[region.free(z)].max(initial=least)
    borrowed = region.magnitudes[region.extent.movable].min(initial=borrowed)
    return float(min(max(sub.tau * least**2, RESOLVED * rounding), sub.tau * borrowed**2))


def _terms(sub: CompiledSurrogate, z: Array) -> tuple[float, Array]:
    """The cost at z, and the gradients of its three terms as rows."""
    kept, gradient = sub.kept(z) if sub.rho else (0.0, 0 * z)
    step = z - sub.origin
    cost = sub.rho * kept + sub.slope @ step + sub.tau * step @ step
    return cost, np.array([sub.rho * gradient, sub.slope, 2 * sub.tau * step])


@np.errstate(all="ignore")
def _minimiser(sub: CompiledSurrogate) -> Array | None:
    """z ← project(z − αg), with the step α = sᵀs / sᵀy of Barzilai and Borwein; None if it does not settle.

    The first step is α = 1/2τ, which is exact if nothing is kept.
    """
    z, length = sub.origin, 0.5 / sub.tau
    first, terms = _terms(sub, z)
    g, shortest = terms.sum(axis=0), 1.0
    for k in range(STEPS + LAG if np.isfinite(first + g).all() else 0):
        trial = sub.region.closed_form("project", z - length * g)
        step, sizes = trial - z, np.abs(trial)
        moved = np.abs(step / sizes.clip(min=SMALLEST * sizes.max())).max() if step.any() else 0.0
        if moved <= SETTLED:
            return trial
        if (shortest := min(shortest, moved)) > SETTLED ** ((k - LAG) / STEPS):
            break
        cost, terms = _terms(sub, trial)
        secant = min(step @ step / (step @ (terms.sum(axis=0) - g)), 0.5 / sub.tau)
        if secant > 0 and cost <= first + np.sqrt(EPSILON) * abs(first):
            z, g, length = trial, terms.sum(axis=0), secant
        else:
            length = np.fmin(secant if secant > 0 else np.nan, np.linalg.norm(step) / np.linalg.norm(g) / 2)
    return None


@np.errstate(all="ignore")
def _loss(sub: CompiledSurrogate, z: Array) -> tuple[float, float]:
    """By strong convexity, cost(z) − optimum ≤ max over feasible y of ⟨g, z − y⟩ − τ‖y − z‖², which is
    attained at y = project(z − g/2τ). Also its rounding: an error δ in g adds at most δ‖y − z‖ + δ²/4τ,
    and an error ε in y adds ε‖g‖."""
    cost, terms = _terms(sub, z)
    if not np.isfinite(cost + terms).all():
        return np.inf, 0.0
    g = terms.sum(axis=0)
    step = sub.region.closed_form("project", z - g / (2 * sub.tau)) - z
    error = 4 * EPSILON * np.linalg.norm(np.abs(terms).sum(axis=0) + 2 * sub.tau * np.abs(z))
    rounding = error * (np.linalg.norm(step) + error / (4 * sub.tau))
    rounding += 4 * EPSILON * np.linalg.norm(z + step) * np.linalg.norm(g)
    return float(-g @ step - sub.tau * step @ step), float(rounding)
