"""Constraints as rows g(z) ≤ 0 or g(z) = 0, evaluated in NumPy."""

from collections.abc import Sequence
from functools import cached_property

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Inequality

from cvx_sca.arrays import Array, hermitian_part
from cvx_sca.errors import InputError
from cvx_sca.expressions.coordinates import Coordinates
from cvx_sca.expressions.squares import rooted
from cvx_sca.expressions.tape import Leaves, Tape
from cvx_sca.expressions.terms import text
from cvx_sca.programs.constraints import SEMIDEFINITE, Comparison, read_constraint


class ConstraintRows:
    """g = low − high, end to end. A matrix inequality is the one row g = −λmin(high)."""

    def __init__(self, comparisons: Sequence[Comparison]) -> None:
        self.comparisons, sizes = comparisons, [row_count(each) for each in comparisons]
        self.owners = np.repeat(np.arange(len(sizes)), sizes)
        """The comparison that each row belongs to."""
        self.equations = np.array([each.equation for each in comparisons], bool)[self.owners]
        self.slices = [slice(end - size, end) for size, end in zip(sizes, np.cumsum(sizes), strict=True)]
        self._tape = Tape([side for each in comparisons for side in (each.low, each.high)])

    @np.errstate(all="ignore")
    def evaluate(self, leaves: Leaves, count: int) -> tuple[Array, Array]:
        """g at `count` points, not finite outside its domain; and the magnitudes that each row compares."""
        sides, (g, magnitudes) = iter(self._tape.values(leaves)), np.empty((2, count, len(self.owners)))
        for each, rows, low, high in zip(self.comparisons, self.slices, sides, sides, strict=True):
            magnitude = np.maximum(abs(low.reshape(len(low), -1)), abs(high.reshape(len(high), -1)))
            if each.form == SEMIDEFINITE:
                magnitude = magnitude.max(axis=1, keepdims=True)
                spectra = np.linalg.eigvalsh(hermitian_part(np.where(np.isfinite(high), high, 0.0)))
                high = spectra.reshape(len(high), -1).min(axis=1, keepdims=True) + 0 * magnitude
            elif (
                len(each.shape) > len(each.constraint.shape) and each.equation
            ):  # Both parts get the modulus.
                magnitude = np.tile(np.hypot(*np.hsplit(magnitude, 2)), 2)
            g[:, rows] = low.reshape(len(low), -1).real - high.reshape(len(high), -1).real
            magnitudes[:, rows] = magnitude
        return g, magnitudes


def row_count(comparison: Comparison) -> int:
    """The number of its rows."""
    return 1 if comparison.form == SEMIDEFINITE else comparison.low.size


def restated(comparison: Comparison, slack: cp.Expression | None = None) -> cp.Constraint:
    """The comparison in CVXPY: g ≤ slack or g = slack, for a vector of one slack for each row."""
    low, high = comparison.low, comparison.high
    if comparison.form == SEMIDEFINITE:
        return cp.PSD(high if slack is None else high + slack[0] * np.eye(high.shape[-1]))
    high = high if slack is None else high + (slack if high.ndim else slack[0])
    return low == high if comparison.equation else low <= high


class Residuals:
    """Convex constraints on the variables of `coordinates`. Any other is refused, in its `owner`'s name."""

    def __init__(self, owner: str, coordinates: Coordinates, constraints: Sequence[cp.Constraint]) -> None:
        self.owner, self.coordinates = owner, coordinates
        self._rows = ConstraintRows([self._read(constraint) for constraint in constraints])
        self.constraints = [
            restated(each) if isinstance(each.constraint, Inequality) else each.constraint
            for each in self._rows.comparisons
        ]
        """The constraints without their infinite bounds."""

    def _read(self, constraint: cp.Constraint) -> Comparison:
        """A constraint that is convex, the user's own, and in finite numbers."""
        if not isinstance(constraint, cp.Constraint):
            raise InputError(f"{self.owner}'s constraints must be CVXPY constraints, got {constraint!r}")
        subject = f"{self.owner}'s constraint {text(constraint)}"
        if others := [v for v in constraint.variables() if v.id not in self.coordinates.ids]:
            raise InputError(
                f"{subject} couples it to {others[0]}, which is not its variable. Each user needs a set of "
                "its own: pass the constraint to ModelledProblem(constraints=)"
            )
        if parameters := constraint.parameters():
            raise InputError(
                f"{subject} has the Parameter {parameters[0]}; a user's set takes constants. "
                "For a mean, pass sca.on_average(...) to ModelledProblem(constraints=)"
            )
        if not constraint.is_dcp() or type(constraint).__name__ == "FiniteSet":
            raise InputError(
                f"{subject} is not convex by CVXPY's rules (DCP); pass it to ModelledProblem(constraints=)"
            )
        return read_constraint(subject, constraint)

    @cached_property
    def as_compiled(self) -> ConstraintRows:
        """The rows that a cone program's multipliers belong to, in which ‖e‖² ≤ c is ‖e‖ ≤ √c."""
        return ConstraintRows([read_constraint(self.owner, rooted(each)) for each in self.constraints])

    def at(self, z: Array, sizes: bool = False) -> list[Array]:
        """By how much z violates each row of each constraint; or the magnitudes that the rows compare."""
        (g,), (magnitudes,) = self._rows.evaluate(self.coordinates.leaves(z), 1)
        found = magnitudes if sizes else np.where(self._rows.equations, abs(g), g)
        found[~np.isfinite(found)] = np.inf
        return [found[rows] for rows in self._rows.slices] or [np.zeros(1)]
