"""Whether a subproblem has a single optimum, so that the distance from it means something."""

import numpy as np

from cvx_sca.arrays import Array
from cvx_sca.kinds.registry import kind_of
from cvx_sca.subproblems.base import Subproblem

FLAT = 1e-6
"""A term that moves the objective by less than this fraction of its scale does not single out a point."""


def extent(sub: Subproblem, best: Array) -> float:
    """The power that the optimum spends. If that is none but for rounding, the budget, or else 1."""
    silent = sub.certify(np.zeros_like(best)).within(1e-12)
    return float(sub.power if silent else sub.feasible_set.spent(best)) or 1.0


def unique(sub: Subproblem, best: Array, scale: float, multiplier: float) -> bool:
    """The proximal term is strictly concave, and so is the rate except along dead modes. So the optimum
    `best` is the only one if τ > 0, or if every dead mode earns less than the multiplier μ."""
    size = extent(sub, best)
    if sub.power == 0 or sub.tau * size**2 > FLAT * scale:
        return True
    margin = FLAT * scale / size
    earnings, pinned = kind_of(sub).flat_modes(margin)
    tied = int((earnings > multiplier - 100 * margin).sum())
    return tied == 0 or bool(tied == 1 and pinned and multiplier > 100 * margin)
