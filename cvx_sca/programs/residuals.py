"""One user's CVXPY constraints, checked and then evaluated in NumPy: their residuals and their normals."""

from collections.abc import Sequence
from functools import cached_property
from itertools import product

import cvxpy as cp
import numpy as np
from cvxpy.constraints import PSD, Equality, Inequality, NonNeg, Zero

from cvx_sca.arrays import Array, hermitian_part
from cvx_sca.errors import InputError
from cvx_sca.expressions.coordinates import Coordinates
from cvx_sca.expressions.rules import dense
from cvx_sca.expressions.tape import Tape
from cvx_sca.expressions.terms import require_finite_constants, text


class Residuals:
    """Convex constraints on the variables of `coordinates`. Any other is refused, in its `owner`'s name."""

    def __init__(self, owner: str, coordinates: Coordinates, constraints: Sequence[cp.Constraint]) -> None:
        self.owner, self.coordinates = owner, coordinates
        self.constraints = [self._read(constraint) for constraint in constraints]
        self._tape = Tape([arg for constraint in self.constraints for arg in constraint.args])

    def _read(self, constraint: cp.Constraint) -> cp.Constraint:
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
        constraint = without_infinity(constraint)
        require_finite_constants(subject, constraint)
        return constraint

    @np.errstate(all="ignore")
    def at(self, z: Array, sizes: bool = False) -> list[Array]:
        """By how much z oversteps each entry of each constraint; or the size of the numbers compared."""
        values, found = iter(self._tape.values(self.coordinates.leaves(z))), []
        for constraint in self.constraints:
            args = [next(values)[0] for _ in constraint.args]
            finite = all(np.isfinite(arg).all() for arg in args)
            if isinstance(constraint, Inequality | Equality | NonNeg | Zero):
                low, high = args if len(args) == 2 else (0.0, args[0])
                excess = np.maximum(abs(low), abs(high)) if sizes else low - high
                excess = abs(excess) if isinstance(constraint, Equality | Zero) else excess.real
            elif sizes or not finite:
                excess = max(np.abs(arg).max() for arg in args)
            elif isinstance(constraint, PSD):
                excess = -np.linalg.eigvalsh(hermitian_part(args[0])).min()
            else:
                excess = np.max(constraint.copy([cp.Constant(arg) for arg in args]).residual)
            found.append(np.ravel(excess if finite else np.where(np.isfinite(excess), excess, np.inf)))
        return found or [np.zeros(1)]

    @cached_property
    def _sides(self) -> list[tuple[cp.Constraint, cp.Parameter, Tape, Tape]]:
        """For each comparison: weights, its entries, and their weighted sum, whose gradient is a normal."""
        sides = []
        for constraint in self.constraints:
            if isinstance(constraint, Inequality | Equality):
                weights = cp.Parameter(constraint.shape, complex=True)
                total = cp.sum(cp.real(cp.multiply(weights, constraint.expr)))
                sides.append(
                    (constraint, weights, Tape([constraint.expr]), Tape([total], self.coordinates.ids))
                )
        return sides

    def normals(self, z: Array, grain: Array) -> Array:
        """The outward unit normals of the equations, and of the inequalities within `grain` of z."""
        leaves, rows = self.coordinates.leaves(z), []
        for constraint, weights, entries, total in self._sides:
            excess, equation = entries.values(leaves)[0], isinstance(constraint, Equality)
            ways = (1, -1, 1j, -1j)[: 4 if np.iscomplexobj(excess) else 2] if equation else (1,)
            for k, way in product(range(excess.size), ways):
                chosen = way * np.eye(1, excess.size, k, dtype=complex).reshape(excess.shape)
                row = self.coordinates.gather(total.gradient(leaves | {weights.id: chosen})[1])
                if 0 < np.abs(row) @ grain < np.inf and (
                    equation or -excess.flat[k].real <= np.abs(row) @ grain
                ):
                    rows.append(row / np.linalg.norm(row))
        return np.array(rows)


def without_infinity(constraint: cp.Constraint) -> cp.Constraint:
    """An inequality whose infinite bounds, which bound nothing, are replaced by 0 ≤ 1."""
    if not isinstance(constraint, Inequality):
        return constraint
    for side, sign in enumerate((-1, 1)):
        bound, other = constraint.args[side], constraint.args[1 - side]
        if not bound.variables() and (free := dense(bound.value) == sign * np.inf).any():
            bound, other = np.where(free, sign, dense(bound.value)), cp.multiply(1.0 - free, other)
            return other <= bound if side else other >= bound
    return constraint
