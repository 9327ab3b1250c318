"""The constraints that no single `User` can hold: nonconvex ones, shared ones, and those on an average."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from cvxpy.constraints import PSD, SOC, Equality, Inequality, NonNeg, Zero

from cvx_sca.errors import InputError
from cvx_sca.expressions.squares import flat
from cvx_sca.expressions.terms import brief, require_finite_constants
from cvx_sca.programs.residuals import without_infinity


@dataclass(frozen=True, eq=False)
class OnAverage:
    """A constraint between the means of its two sides."""

    constraint: cp.Constraint


def on_average(constraint: cp.Constraint) -> OnAverage:
    """For `ModelledProblem(constraints=)`: `on_average(f <= g)` asks for E f ≤ E g over the samples."""
    if not isinstance(constraint, Inequality | Equality):
        raise InputError(
            f"on_average takes a comparison of CVXPY expressions by <=, >= or ==, got {constraint!r}"
        )
    return OnAverage(constraint)


@dataclass(frozen=True, eq=False)
class Comparison:
    """E low ≤ E high, or E low = E high, between real vectors or numbers."""

    name: str
    text: str
    low: cp.Expression
    high: cp.Expression
    equation: bool
    shape: tuple[int, ...]
    """The shape in which the user wrote it. A complex equation has a last axis of two parts."""


def read_constraints(constraints: object, owned: Collection[int]) -> list[Comparison]:
    """The constraints as comparisons in the variables with `owned` ids. A dict gives them other places."""
    if not isinstance(constraints, list | tuple | Mapping):
        raise InputError(f"constraints must be a list, got {type(constraints).__name__}")
    placed = constraints.items() if isinstance(constraints, Mapping) else enumerate(constraints)
    return [_read(f"constraints[{k}]", given, owned) for k, given in placed]


def _read(name: str, given: object, owned: Collection[int]) -> Comparison:
    constraint = given.constraint if isinstance(given, OnAverage) else given
    if not isinstance(constraint, cp.Constraint):
        raise InputError(f"{name} must be a CVXPY constraint or on_average(...) of one, got {given!r}")
    printed = brief(constraint)
    if strays := [variable for variable in constraint.variables() if variable.id not in owned]:
        raise InputError(f"{name} has the variable {strays[0]}, which belongs to no user")
    if (parameters := constraint.parameters()) and not isinstance(given, OnAverage):
        raise InputError(
            f"{name}, {printed}, has the random Parameter {parameters[0]}. If it is to hold for "
            "the mean, write sca.on_average(...) around it. If the Parameter is a fixed number, write that"
        )
    constraint = without_infinity(constraint)
    require_finite_constants(name, constraint)
    low, high = _sides(name, constraint)
    shape = np.broadcast_shapes(low.shape, high.shape)
    sides = [side if side.shape == shape else _spread(side, shape) for side in (low, high)]
    sides = [flat(side) if side.ndim > 1 else side for side in sides]
    if low.is_complex() or high.is_complex():
        sides, shape = [_parts(side) for side in sides], (*shape, 2)
    printed = f"on_average({printed})" if isinstance(given, OnAverage) else printed
    return Comparison(name, printed, sides[0], sides[1], isinstance(constraint, Equality | Zero), shape)


def _spread(side: cp.Expression, shape: tuple[int, ...]) -> cp.Expression:
    return cp.promote(side, shape) if not side.ndim else side + np.zeros(shape)


def _parts(side: cp.Expression) -> cp.Expression:
    """The real parts, and then the imaginary ones."""
    return cp.hstack([cp.real(side), cp.imag(side)] if side.is_complex() else [side, np.zeros(side.size)])


def _sides(name: str, constraint: cp.Constraint) -> tuple[cp.Expression, cp.Expression]:
    args, zero = constraint.args, cp.Constant(0.0)
    if isinstance(constraint, Inequality | Equality):
        return args[0], args[1]
    if isinstance(constraint, NonNeg | Zero):
        return zero, args[0]
    if isinstance(constraint, SOC):
        return cp.norm(args[1], 2, axis=constraint.axis if args[1].ndim > 1 else None), args[0]
    if isinstance(constraint, PSD) and args[0].ndim == 2:
        return cp.lambda_max(-(args[0] + args[0].H) / 2), zero
    raise InputError(f"{name} is a {type(constraint).__name__}; write it with <=, >=, == or >>")
