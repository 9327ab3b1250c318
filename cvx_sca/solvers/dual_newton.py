"""The `dual-newton` solver: the paper's second-order dual method (Section IV-B), corrected, in NumPy.

Round 0 is the paper's method. It needs τ > 0, and on a rank-deficient channel with a small τ its dual is all
but nonsmooth. So later rounds run it on the subproblem minus σ‖X − last answer‖², with a shrinking σ. That is
the proximal point method, whose answers converge to the optimum of the subproblem itself.
"""

from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace
from itertools import count, islice

import numpy as np
import pandas as pd

from cvx_sca.arrays import Array, adjoint, hermitian_part
from cvx_sca.solvers.dual_function import Dual, Iterate
from cvx_sca.solvers.dual_maps import water_fill
from cvx_sca.subproblems.covariance import CovarianceSubproblem
from cvx_sca.subproblems.proof import certify
from cvx_sca.subproblems.solution import Solution, solve_each

TOLERANCE = 1e-8
TARGET = 1e-14
"""The relative gap to aim for. It is far below the tolerance, because X's error can be its square root."""
PATIENCE = 5
"""Within the tolerance, the method also stops after this many iterates that did not halve the gap."""
WEAK = 1e-3
"""A mode with a gain below this fraction of the top mode's marginal gain makes Y(Z) too steep to resolve.
Proximal rounds leave it out of Y, and put its small part of the gradient into the linear term."""
ROUND_STEPS = 10
MAX_ITERATES = 400
NEAR = 1e-5
"""An iterate gets the slower second-order certificate once its first-order gap is below this."""
COLUMNS = ["iteration", "round", "sigma", "step_length", "residual", "value", "relative_gap"]


@dataclass(frozen=True)
class Visit:
    """The feasible points that one iterate offers, in the eigenbasis, and how it was reached."""

    points: tuple[Array, ...]
    round: int = 0
    sigma: float = 0.0
    length: float = 0.0
    """Of the Newton step that led here; 0 at the start of a round."""
    residual: float = 0.0


def solve(sub: CovarianceSubproblem) -> Solution:
    """Solve member by member. A batch's `trace` has a column `member`, its index in the flat batch."""
    if not sub.batch_shape:
        return _solve_one(sub)
    traces: list[pd.DataFrame] = []

    def solve_member(member: CovarianceSubproblem) -> Solution:
        solution = _solve_one(member)
        traces.append(solution.trace.assign(member=len(traces)))
        return solution

    solution = solve_each(sub, solve_member, TOLERANCE)
    trace = pd.concat(traces, ignore_index=True) if traces else pd.DataFrame()
    return replace(solution, trace=trace.reindex(columns=["member", *COLUMNS]))


def _solve_one(sub: CovarianceSubproblem) -> Solution:
    """Certify each iterate against the subproblem itself, and keep the best."""
    u, steps, rows, answers, gaps = sub.eigenmodes[1], 0, [], [], []
    for visit in islice(_visits(sub), MAX_ITERATES):
        points = [hermitian_part(u @ point @ adjoint(u)) for point in visit.points]
        points = points if np.iscomplexobj(sub.channel) else [point.real for point in points]
        gap, x = min(
            ((certify(sub, x, TARGET, NEAR).relative_gap, x) for x in points), key=lambda pair: pair[0]
        )
        steps += visit.length > 0
        answers.append(x)
        gaps.append(gap)
        rows.append((steps, visit.round, visit.sigma, visit.length, visit.residual, sub.objective(x), gap))
        earlier = min(gaps[:-PATIENCE], default=np.inf)
        if gap <= TARGET or earlier / 2 < min(gaps) <= TOLERANCE:
            break
    best = answers[np.argmin(gaps)]
    multiplier = float(sub.feasible_set.multiplier(sub.gradient(best)))
    return Solution(sub, best, multiplier, steps, TOLERANCE, trace=pd.DataFrame(rows, columns=COLUMNS))


def _visits(sub: CovarianceSubproblem) -> Iterator[Visit]:
    """Every iterate of every round. The caller decides when to stop."""
    dual, u = Dual.of(sub), sub.eigenmodes[1]
    gains, linear, center = dual.gains, dual.linear, dual.center
    if not (len(gains) and dual.rho and dual.power):  # no log term, so no Y and no Z
        space = sub.feasible_set
        x = space.project(center + linear / (2 * dual.tau)) if dual.tau else space.maximise_linear(linear)
        yield Visit((x,))
        return
    # W = Y(Ã) is the optimum for a full-rank channel as τ → 0.
    x = np.pad(water_fill(gains, linear[dual.block], dual.rho, dual.power).matrix, (0, len(u) - len(gains)))
    if len(gains) == len(u) and dual.tau > 0:
        for now, length in _newton(dual, dual.at(x)):
            yield _visit(now, 0, 0.0, length)
        x = now.x.matrix
    else:
        yield Visit((x,))
    if dual.rho * gains[0] ** 2 > WEAK * dual.tau:
        yield from _proximal_rounds(dual, x)
    for number in count(1):  # every mode is weak beside τ, so each round is a projection
        x = sub.feasible_set.project(center + (linear + _rate_gradient(dual, x)) / (2 * dual.tau))
        yield Visit((x,), number)


def _newton(dual: Dual, now: Iterate) -> Iterator[tuple[Iterate, float]]:
    """The start, then up to ROUND_STEPS Newton iterates, each with its step's length."""
    yield now, 0.0
    for _ in range(ROUND_STEPS):
        if not now.residual.any():
            return
        now, length = dual.step(now)
        yield now, length


def _proximal_rounds(dual: Dual, x: Array) -> Iterator[Visit]:
    """Rounds 1, 2, ...: σ falls after a round that Newton's method finished, and rises after any other."""
    marginal = dual.gains[0] / (1 + dual.gains[0] * dual.power)
    strong = replace(dual, gains=dual.gains[dual.gains > WEAK * marginal])
    y = x
    sigma = float(np.linalg.norm(_rate_gradient(dual, x)) + np.linalg.norm(dual.linear)) / dual.power
    for number in count(1):
        # τ‖X − X̌‖² + σ‖X − x‖² = (τ + σ)‖X − x‖² − 2τ⟨X̌ − x, X⟩ + a constant
        linear = dual.linear + 2 * dual.tau * (dual.center - x)
        linear += _rate_gradient(dual, x) - _rate_gradient(strong, x)
        z = -_rate_gradient(strong, y)[strong.block]  # Y(Z) = y, with every constraint left to X
        steadied = replace(strong, linear=linear, center=x, tau=dual.tau + sigma)
        end, steps = yield from _round(steadied, z, number, sigma)
        if end is None:
            y, sigma = x, 10 * steadied.tau
        else:
            x, y, sigma = end.x.matrix, end.y.matrix, sigma / (10 if steps <= 5 else 2)


def _round(
    dual: Dual, z: Array, number: int, sigma: float
) -> Generator[Visit, None, tuple[Iterate | None, int]]:
    """Step from Z until the residual is small beside X − X̌. Returns that iterate or None, and the steps."""
    for steps, (now, length) in enumerate(_newton(dual, dual.at_price(z))):
        yield _visit(now, number, sigma, length)
        if np.linalg.norm(now.residual) <= 0.1 * np.linalg.norm(now.x.matrix - dual.center):
            return now, steps
    return None, steps


def _rate_gradient(dual: Dual, x: Array) -> Array:
    """ρ·D₁^½ (I + D₁^½ x₁₁ D₁^½)⁻¹ D₁^½, padded with zeros to (n, n)."""
    weights = np.sqrt(np.outer(dual.gains, dual.gains))
    inverse = np.linalg.inv(np.eye(len(weights)) + weights * x[dual.block])
    return np.pad(dual.rho * hermitian_part(weights * inverse), (0, len(dual.center) - len(weights)))


def _visit(now: Iterate, number: int, sigma: float, length: float) -> Visit:
    """On a full-rank channel Y is an answer too, and at high SNR the more exact one."""
    x, y = now.x.matrix, now.y.matrix
    return Visit(
        (x, y) if x.shape == y.shape else (x,), number, sigma, length, float(np.linalg.norm(now.residual))
    )
