"""What keeps a run from going wrong unnoticed: steps that are too long, divergence, infeasibility."""

from typing import TYPE_CHECKING, cast

import numpy as np

from cvx_sca.algorithm.methods import Iteration, Move
from cvx_sca.arrays import Array
from cvx_sca.errors import InputError
from cvx_sca.line_search import step_lengths
from cvx_sca.optimality.certificate import blame
from cvx_sca.optimality.evidence import Evidence
from cvx_sca.optimality.stationarity import SAMPLED_TOLERANCE, SAMPLES
from cvx_sca.problems.base import Problem

if TYPE_CHECKING:
    from cvx_sca.convex.product import ProductSet

CLIFF = 1e3
"""A step that multiplies the slope by this much has landed where the slope is all but infinite."""
FAR = 1e15
"""A run has diverged once x is this many times as large as the default start."""


def shortened(now: Iteration, move: Move, careful: bool) -> tuple[Array, float]:
    """The move, halved until the costs and their slopes are finite on its samples; and its fraction.

    If `careful`, it is also halved while the cost's curvature outweighs its slope. Neither happens once the
    step sizes are small, on a problem that Theorem 1 covers.
    """
    problem, local, step = now.problem, now.local, move.x - now.x
    slope = max(np.linalg.norm(local.gradient), np.linalg.norm(move.memory.get("gradient", 0.0)))
    for fraction in step_lengths():
        x = move.x if fraction == 1 else now.x + fraction * step
        try:
            there = problem.linearise(x, now.samples)
        except InputError:
            continue
        if problem.restricted:
            if (
                problem.simple_sets
                or problem.normal_form.with_subgradients.on(now.samples).lift(_inward(problem, x)).finite
            ):
                return x, fraction
            continue
        bend = local.value + fraction * local.gradient @ step - there.value - 1e-12 * abs(there.value)
        gentle = (
            bend <= fraction * slope * np.linalg.norm(step)
            and np.linalg.norm(there.gradient) <= CLIFF * slope
        )
        if gentle or not careful or not slope:
            return x, fraction
    return now.x, 0.0


def _inward(problem: Problem, x: Array) -> Array:
    return cast("ProductSet", problem.feasible_set).inward(x)


def too_far(problem: Problem, x: Array) -> bool:
    """Whether x has grown beyond any size that the problem's data could explain."""
    return not problem.bounded and bool(np.abs(x).max() > FAR * (np.abs(problem.start()).max() or 1.0))


def runs_away(problem: Problem, x: Array, seed: int) -> bool:
    """Whether x has gone far along a feasible ray on which the cost falls for ever.

    A slope that dies away until it underflows counts as falling. One that ends at a kink does not.
    """
    if problem.bounded:
        return False
    from cvx_sca.optimality.kkt import violations

    start, samples = problem.start(), next(iter(problem.held_out(200, seed)))
    model = problem.normal_form.on(samples)
    way, usual = x - start, model.extents(model.lift(start).v)[: len(x)]
    if (far := float(np.abs(way / usual).max())) < 1:
        return False
    fractions = np.union1d(np.geomspace(min(3 / far, 1.01), 1e12, int(np.log2(1e12 * far))), [1.01, 1.1])

    def falls(way: Array) -> bool:
        slopes: list[float] = []
        for fraction in fractions:
            cost, gradient = problem.cost_and_gradient(there := x + (fraction - 1) * way, samples)
            slope = float(gradient @ way)
            if fraction >= 1 and violations(model, model.lift(there)).max(initial=0.0) > 1e-9:
                return False
            if cost == -np.inf or (slope == 0 and slopes and slopes[-1] > 1e-60 * min(slopes)):
                return True
            if slope < 0:
                slopes.append(slope)
            elif slopes or fraction >= 1:
                return False
        return True

    if (outward := problem.cost_and_gradient(x + 0.01 * way, samples)[1] * way).min() >= 0 and outward.any():
        return False
    return any(falls(way * (np.abs(way / usual) >= least * far)) for least in (1e-3, 0.5, 1.0))


def at_fault(problem: Problem, x: Array, seed: int) -> str:
    """The constraints that x breaks, in words; empty if there is none."""
    from cvx_sca.optimality.kkt_sampled import sampled_violations

    evidence = Evidence(problem, problem.source.table, SAMPLES[0], seed=seed)
    model = problem.normal_form.on(evidence.samples)
    missed = sampled_violations(evidence, model, _inward(problem, x), SAMPLED_TOLERANCE)
    return blame(model.form, missed) if missed.any() else ""
