"""The structure of a solution: its water level and the KKT conditions.

With gradient g, x is optimal if it is feasible and there are multipliers μ ≥ 0 and Z ⪰ 0 with g − μ + Z = 0,
⟨Z, x⟩ = 0 and μ·(power − spent) = 0. A subcarrier at its mask may have g > μ: the mask has a multiplier too.
"""

import numpy as np

from cvx_sca.kinds.optimum import cost
from cvx_sca.kinds.registry import kind_of
from cvx_sca.subproblems.solution import Solution

SAME_LEVEL = 1e-4
"""Water levels that agree to this share count as one, as they do with the paper's τ of 1e-8 and no prices."""


def water_level(solution: Solution) -> float | None:
    """ρ/cost, or 1/cost for blocks, if the cost is positive and the same in every direction."""
    sub = solution.subproblem
    costs, weight = sub.feasible_set.levels(cost(solution)), kind_of(sub).level_weight()
    return (
        float(weight / costs.mean()) if sub.rho.any() and np.ptp(costs) < SAME_LEVEL * costs.min() else None
    )


def residuals(solution: Solution) -> dict[str, float]:
    """How far the solver's x and μ are from each condition: the first as a fraction of the budget, then
    nats."""
    sub, x, multiplier = solution.subproblem, solution.x, solution.multiplier
    space = sub.feasible_set
    z = kind_of(sub).lifted(space.shifted(-sub.gradient(x), multiplier), x)
    return {
        "primal feasibility": float(space.violation(x)),
        "dual feasibility": float(sub.power * max(0.0, -multiplier)),
        "stationarity": float(sub.power * max(0.0, -space.levels(z).min())),
        "complementarity": float(abs(space.inner(z, x)) + abs(multiplier * (sub.power - space.spent(x)))),
    }
