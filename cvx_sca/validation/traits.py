"""Plain facts about a subproblem, each a phrase that completes "fails only ..."."""

from collections.abc import Mapping, Sequence

import numpy as np

from cvx_sca.arrays import Array
from cvx_sca.kinds.base import Traits
from cvx_sca.kinds.families import rewards
from cvx_sca.kinds.registry import kind_of
from cvx_sca.subproblems.base import Subproblem

NEGLIGIBLE = 1e-4
"""A fraction of the budget below this counts as none, when an optimum is described."""


def of_data(sub: Subproblem) -> Traits:
    """The traits that need no solving."""
    kind = kind_of(sub)
    modes, words, part = kind.gains(), kind.words, kind.words.part
    size, power = len(modes), float(sub.power)
    snr, live = modes[0] * power, modes[modes > 1e-20 * modes[0]]
    others = float(sub.rho.max()) * min(snr, size) + np.abs(sub.linear).max() * power
    facts = {
        "with a linear term": sub.linear.any(),
        "without a linear term": not sub.linear.any(),
        "when the linear term has a positive part": rewards(sub),
        "with a proximal term": sub.tau > 0,
        "without a proximal term": sub.tau == 0,
        "with a tiny tau": 0 < sub.tau * power**2 < 1e-4 * others,
        "with a large tau": sub.tau * power**2 > 100 * others,
        "with a proximal term whose center is not 0": sub.tau > 0 and sub.center.any(),
        "when rho is not 1": (sub.rho != 1).any(),
        "when the budget is not 1": power != 1,
        words.deficient: not kind.full_rank(),
        "on zero channels": modes[0] == 0,
        words.repeated: (live[1:] > live[:-1] * (1 - 1e-9)).any(),
        f"with one {part}": size == 1,
        f"with more than one {part}": size > 1,
        **{f"with more than {many} {part}s": size > many for many in (2, 4, 16, 64)},
        "at low SNR": snr < 0.1 * size,
        "at high SNR": snr > 100 * size,
        "with a budget below 0.1": power < 0.1,
        "with a budget above 100": power > 100,
    }
    return kind.traits({phrase: bool(holds) for phrase, holds in facts.items()})


def of_optimum(sub: Subproblem, x: Array) -> Traits:
    """The traits of the optimum x."""
    space, levels = sub.feasible_set, sub.feasible_set.levels(x)
    slack = bool(space.spent(x) < sub.power * (1 - NEGLIGIBLE))
    off = bool(levels.min() < NEGLIGIBLE * sub.power / levels.size)
    part = kind_of(sub).words.mode
    return {
        "when the optimum leaves budget unspent": slack,
        "when the optimum spends the whole budget": not slack,
        f"when the optimum turns a {part} off": off,
        f"when the optimum uses every {part}": not off,
    }


def of_values(values: Mapping[str, Array]) -> Traits:
    """The traits of named arrays whose meaning is not known."""
    facts: dict[str, object] = {}
    for name, value in values.items():
        sizes = np.abs(value[value != 0])
        facts |= {f"when {name} is 0": not value.any(), f"when {name} is not 0": value.any()}
        facts[f"when {name} has a zero"] = not value.all()
        facts[f"when {name} has a negative entry"] = np.isrealobj(value) and (value < 0).any()
        facts[f"when {name} is complex"] = np.iscomplex(value).any()
        facts[f"when {name} has ties"] = len(np.unique(sizes)) < len(sizes)
        facts[f"when {name} is below 0.01 in size"] = sizes.max(initial=0.0) < 0.01
        facts[f"when {name} exceeds 100 in size"] = sizes.max(initial=0.0) > 100
        if value.ndim == 2:
            facts[f"when {name} is rank-deficient"] = np.linalg.matrix_rank(value) < min(value.shape)
    return {phrase: bool(holds) for phrase, holds in facts.items()}


def ranges(values: Mapping[str, Sequence[Array]]) -> str:
    """For named arrays in many cases: the range of their largest entry, and their worst condition number."""
    phrases = []
    for name, arrays in values.items():
        if sizes := [size for array in arrays if 0 < (size := np.abs(array).max(initial=0.0)) < np.inf]:
            low, high = (f"{size:.0e}".replace("e+00", "") for size in (min(sizes), max(sizes)))
            phrases.append(f"|{name}| from {low} to {high}" if low != high else f"|{name}| about {low}")
        matrices = [array for array in arrays if np.ndim(array) == 2 and min(array.shape) > 1]
        if full := [np.linalg.cond(a) for a in matrices if np.linalg.matrix_rank(a) == min(a.shape)]:
            phrases[-1] += f", condition number up to {max(full):.0e}"
    return "; ".join(phrases)
