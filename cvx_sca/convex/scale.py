"""What a loss and a violation are compared with, around an optimum z with multipliers μ.

With the Lagrangian L = f + μᵀg, a step d costs

    c(d) = [L(z + d) − 2L(z) + L(z − d)]/2 + Σ μ_i·|g_i(z + d) − g_i(z)|,  over the bounds on single entries.

The scale is the least positive c(d) over the steps that move one entry by its own magnitude, and d = z. It
is a difference, so no constant enters it. It is a minimum, so no huge entry or slope can raise it. And L has
no slope along an active constraint, and nothing of an inactive one.
"""

from functools import cached_property

import numpy as np

from cvx_sca.arrays import EPSILON, Array
from cvx_sca.convex.conic import ACTIVE
from cvx_sca.convex.problem import ConvexProblem, Evaluation

BORROWED = 1e-2
"""An entry that is zero, or nearly so, has this fraction of the magnitude of its data."""
NO_DATA = 1e-6
"""If the optimum is 0 and no constant stands beside it, it has this fraction of the least datum."""
STEPS = np.array([0.5, 0.005, 1e-7])
"""The fractions of d at which L is evaluated. c(d) is the lesser of the parabolas through the first two, so a
steep rise nearby does not count. The last feels only a point where L is not differentiable."""
RESOLVED = 1e8
"""At a tolerance of 1e-6, a scale of this many rounding errors allows a loss of 100 of them."""
NOISE = 64 * EPSILON
"""A difference below this fraction of its terms is rounding."""
MOST_ENTRIES = 100
"""In a larger problem only so many entries move alone: those whose gradient changes least."""


def entry_magnitudes(z: Array, data: Array, least: float) -> Array:
    """|z|; but an entry near zero borrows from its `data`, or else from the smallest entry that has some."""
    size, known = np.abs(z), np.isfinite(data)
    lent = BORROWED * np.minimum(data, size.max() or np.inf)
    if known.any():
        lent[~known] = np.maximum(size, lent)[known].min()
    else:
        lent[:] = BORROWED * min(size.max(), least) if size.any() else NO_DATA * least
    return np.maximum(size, lent)


class Scale:
    """The problem around z, whose entries have these `magnitudes`. `weigh` supplies the multipliers."""

    def __init__(self, problem: ConvexProblem, z: Array, magnitudes: Array) -> None:
        self.problem, self.z, self.magnitudes = problem, z, magnitudes
        self._steps = self._entry_steps()
        self._moves, self._around = self._probe(np.vstack([self._steps, z]))
        self.here = Evaluation(*(part[0] for part in self._around))
        changes = np.abs(self._around.g[1:] - self.here.g).reshape(2, len(STEPS), len(self._steps) + 1, -1)
        changes = changes[:, 0, :-1] / STEPS[0]
        self._changes = np.where(np.isfinite(changes), changes, 0.0).max(axis=0)
        self.row_scales: Array = self._changes.sum(axis=0)
        """How much each row of g changes if the entries move by their magnitudes."""
        self.active: Array = self.here.g >= -ACTIVE * self.row_scales
        self._single = (self._changes > 0).sum(axis=0) == 1

    def _entry_steps(self) -> Array:
        """A row for each entry; beyond `MOST_ENTRIES`, a last one in which all the others move at random."""
        if len(self.z) <= MOST_ENTRIES:
            return np.diag(self.magnitudes)
        rest = self.magnitudes * np.random.default_rng(0).choice([-1, 1], len(self.z))
        costs = self._by_gradients(rest) + np.abs(self.problem.slopes(self.z).sum(axis=0) * rest)
        chosen = np.argsort(np.where(costs > 0, costs, np.inf))[:MOST_ENTRIES]
        steps = np.zeros((MOST_ENTRIES + 1, len(rest)))
        steps[-1] = rest * np.random.default_rng(1).uniform(STEPS[0], 1, len(rest))
        steps[np.arange(MOST_ENTRIES), chosen], steps[-1, chosen] = self.magnitudes[chosen], 0.0
        return steps

    def _probe(self, steps: Array) -> tuple[Array, Evaluation]:
        moves = (STEPS[:, None, None] * steps).reshape(-1, len(self.z))
        moves = np.vstack([0 * self.z, moves, -moves])
        return moves, self.problem.evaluate(self.z + moves)

    def _by_gradients(self, step: Array) -> Array:
        """Each entry's part of f's second difference, from gradients, in which no other entry can hide it."""
        up, down = (self.problem.slopes(self.z + way * step / 2) * step for way in (1, -1))
        change = np.abs((up - down).sum(axis=0)) / 2
        return np.where(change > NOISE * np.abs([up, down]).sum(axis=(0, 1)), change, 0.0)

    def weigh(self, multipliers: Array) -> "Scale":
        """Take these multipliers μ."""
        self.multipliers = multipliers
        self.worth: Array = np.abs(multipliers) * np.minimum(self.row_scales, self.here.g_terms)
        """What each row's budget is worth, such as μP."""
        self._bounds = self._changes @ (
            np.abs(multipliers) * self._single * self.active * ~self.problem.equations
        )
        self._sums = self._second_differences(self._moves, self._around)
        curvatures = _parabolas(self._sums)
        if (hidden := curvatures[:-1] == 0).any():
            steps = self._steps[hidden]
            curvatures[:-1][hidden] = (steps != 0) @ self._by_gradients(steps.sum(axis=0))
        self._linear = not curvatures.any()
        costs = curvatures + np.append(self._bounds, self._bounds.sum())
        if not costs.any():
            costs = (self.worth * self.active)[~self.problem.equations]
        if not costs.any():
            costs = np.abs(self.problem.slopes(self.z).sum(axis=0)) * self.magnitudes
        self.value = self.problem.scale_at(
            self.z, float(costs[costs > 0].min()) if (costs > 0).any() else 0.0
        )
        """The scale. If no step costs anything: the least worth of an inequality, or else the least slope."""
        return self

    def lagrangian(self, moves: Array, at: Evaluation) -> tuple[Array, Array]:
        """L(z + move) − L(z) for each move, and the rounding of that."""
        problem, used = self.problem, self.multipliers != 0
        slope, mu = problem.slopes(self.z, with_kept=False).sum(axis=0), self.multipliers[used]
        rest = moves @ slope + problem.tau * (moves * moves).sum(axis=1)
        rises = (at.cost - self.here.cost) + (at.g[:, used] - self.here.g[used]) @ mu + rest
        terms = at.cost_terms + (at.g_terms[:, used] + self.row_scales[used]) @ np.abs(mu) + np.abs(rest)
        return rises, NOISE * terms

    def _second_differences(self, moves: Array, at: Evaluation) -> Array:
        """For each of `STEPS` and each step; one-sided at the domain's edge, and 0 if lost in rounding."""
        both = np.array(self.lagrangian(moves, at))[:, 1:]
        rises, noise = np.where(np.isfinite(both[0]), both, 0.0).reshape(2, 2, len(STEPS), -1).sum(axis=1)
        return np.where(rises > noise, rises, 0.0)

    def along(self, direction: Array) -> float:
        """c(d) for the multiple d of the direction that moves some entry by its magnitude; ∞ if L is linear.

        A term that couples the entries can make each of them dear to move alone, but not this way.
        """
        if self._linear or not direction.any():
            return np.inf
        step = direction / np.abs(direction / self.magnitudes).max()
        fractions = (np.abs(step) / self.magnitudes * (self._steps != 0)).max(axis=1)
        return float(
            _parabolas(self._second_differences(*self._probe(step[None])))[0] + fractions @ self._bounds
        )

    @property
    def last_digit(self) -> float:
        """How much L changes with the last digit of z. Where the cost is 0, this is all its rounding."""
        corners = np.maximum(self._sums[2] - self._sums[1] * (STEPS[2] / STEPS[1]) ** 2, 0.0)[:-1] / STEPS[2]
        return EPSILON * float(corners @ ((self._steps != 0) * np.abs(self.z) / self.magnitudes).max(axis=1))

    @cached_property
    def free(self) -> Array:
        """The entries that neither an active bound nor a point without a derivative holds in place."""
        held = (self._changes > 0) @ (self._single & self.active)
        held |= self._sums[2, :-1] * STEPS[1] > self._sums[1, :-1] * STEPS[2] * STEPS[0]
        return ~(held @ (self._steps != 0))

    def violations(self, at: Evaluation) -> Array:
        """Each row's violation at one point beyond its rounding, relative to its scale; at most 1."""
        g = np.where(self.problem.equations, np.abs(at.g), at.g)
        g = np.where(np.isfinite(g), g - NOISE * at.g_terms, np.inf)
        return np.where(g > 0, np.fmin(g / self.row_scales, 1.0), 0.0)

    def violation(self, at: Evaluation) -> float:
        """The largest of the `violations`."""
        return float(self.violations(at).max(initial=0.0))


def _parabolas(differences: Array) -> Array:
    """The first term of c(d), from the second differences at fractions of d."""
    least = np.where(differences[:2] > 0, differences[:2] / (2 * STEPS[:2, None] ** 2), np.inf).min(axis=0)
    return np.where(np.isfinite(least), least, 0.0)
