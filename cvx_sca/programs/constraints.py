"""The one reader of CVXPY constraints. Each is low ≤ high or low = high for real vectors, or high ⪰ 0."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property

import cvxpy as cp
import numpy as np
from cvxpy.constraints import PSD, SOC, Equality, ExpCone, Inequality, NonNeg, PowCone3D, Zero

from cvx_sca.arrays import Shape
from cvx_sca.errors import InputError
from cvx_sca.expressions.rules import dense
from cvx_sca.expressions.squares import flat
from cvx_sca.expressions.terms import brief, require_finite_constants

INEQUALITY, EQUATION, SEMIDEFINITE = "inequality", "equation", "semidefinite"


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
    """One constraint. The sides are numbers, or vectors in column-major order; for SEMIDEFINITE, 0 and a
    matrix. A complex equation compares its real parts and then its imaginary parts."""

    name: str
    constraint: cp.Constraint
    form: str
    low: cp.Expression
    high: cp.Expression
    shape: Shape
    """The shape in which the user wrote it. A complex equation has a last axis of two parts."""
    averaged: bool = False

    @property
    def equation(self) -> bool:
        """Whether it is low = high."""
        return self.form == EQUATION

    @property
    def convex(self) -> bool:
        """Whether CVXPY's rules show that the set of points that meet it is convex."""
        if self.form == INEQUALITY:
            return bool(self.low.is_convex() and self.high.is_concave())
        return bool(self.low.is_affine() and self.high.is_affine())

    def excess(self) -> cp.Expression:
        """An expression that must be at most zero, or for an equation zero."""
        return (
            cp.lambda_max(-(self.high + self.high.H) / 2)
            if self.form == SEMIDEFINITE
            else self.low - self.high
        )

    @cached_property
    def text(self) -> str:
        """The constraint as the user wrote it."""
        return f"on_average({brief(self.constraint)})" if self.averaged else brief(self.constraint)


def read_constraint(name: str, constraint: cp.Constraint, averaged: bool = False) -> Comparison:
    """A constraint of any kind that CVXPY has, convex or not. Errors call it by `name`."""
    low, high = _without_infinity(*_sides(name, constraint), isinstance(constraint, Inequality))
    for side in (low, high):
        require_finite_constants(name, side)
    if isinstance(constraint, PSD):
        return Comparison(name, constraint, SEMIDEFINITE, low, high, high.shape)
    shape, form = np.broadcast_shapes(low.shape, high.shape), INEQUALITY
    if isinstance(constraint, Equality | Zero):
        form = EQUATION
    if 0 in shape:
        return Comparison(name, constraint, form, cp.Constant(np.zeros(0)), cp.Constant(np.zeros(0)), shape)
    sides = [side if side.shape == shape else _spread(side, shape) for side in (low, high)]
    sides = [flat(side) if side.ndim > 1 else side for side in sides]
    if low.is_complex() or high.is_complex():
        sides, shape = [_parts(side) for side in sides], (*shape, 2)
    return Comparison(name, constraint, form, sides[0], sides[1], shape, averaged)


def read_constraints(constraints: object, owned: Collection[int]) -> list[Comparison]:
    """A problem's constraints, in the variables with `owned` ids. A dict gives them other places."""
    if not isinstance(constraints, list | tuple | Mapping):
        raise InputError(f"constraints must be a list, got {type(constraints).__name__}")
    placed = constraints.items() if isinstance(constraints, Mapping) else enumerate(constraints)
    return [_read_shared(f"constraints[{k}]", given, owned) for k, given in placed]


def _read_shared(name: str, given: object, owned: Collection[int]) -> Comparison:
    constraint = given.constraint if isinstance(given, OnAverage) else given
    if not isinstance(constraint, cp.Constraint):
        raise InputError(f"{name} must be a CVXPY constraint or on_average(...) of one, got {given!r}")
    if strays := [variable for variable in constraint.variables() if variable.id not in owned]:
        raise InputError(f"{name} has the variable {strays[0]}, which belongs to no user")
    if (parameters := constraint.parameters()) and not isinstance(given, OnAverage):
        raise InputError(
            f"{name}, {brief(constraint)}, has the random Parameter {parameters[0]}. If it is to hold for "
            "the mean, write sca.on_average(...) around it. If the Parameter is a fixed number, write that"
        )
    return read_constraint(name, constraint, isinstance(given, OnAverage))


def _spread(side: cp.Expression, shape: Shape) -> cp.Expression:
    return cp.promote(side, shape) if not side.ndim else side + np.zeros(shape)


def _parts(side: cp.Expression) -> cp.Expression:
    """The real parts, and then the imaginary ones."""
    return cp.hstack([cp.real(side), cp.imag(side)] if side.is_complex() else [side, np.zeros(side.size)])


def _sides(name: str, constraint: cp.Constraint) -> tuple[cp.Expression, cp.Expression]:
    args, zero = constraint.args, cp.Constant(0.0)
    if isinstance(constraint, Inequality | Equality):
        return args[0], args[1]
    if isinstance(constraint, Zero):
        return args[0], zero
    if isinstance(constraint, NonNeg | PSD):
        return zero, args[0]
    if isinstance(constraint, SOC):
        return cp.norm(args[1], 2, axis=constraint.axis if args[1].ndim > 1 else None), args[0]
    if isinstance(constraint, ExpCone):
        return cp.rel_entr(args[1], args[2]), -args[0]
    if isinstance(constraint, PowCone3D) and not constraint.alpha.parameters():
        x, y, z = map(flat, args)
        weights = enumerate(np.ravel(constraint.alpha.value))
        return cp.abs(z), cp.hstack([cp.geo_mean(cp.hstack([x[k], y[k]]), [a, 1 - a]) for k, a in weights])
    raise InputError(f"{name} is a {type(constraint).__name__}; write it with <=, >=, == or >>")


def _without_infinity(
    low: cp.Expression, high: cp.Expression, inequality: bool
) -> tuple[cp.Expression, cp.Expression]:
    """The sides, with 0 ≤ 1 in place of each infinite bound, which bounds nothing."""
    for sign, bound, other in ((-1, low, high), (1, high, low)) if inequality else ():
        fixed = not (bound.variables() or bound.parameters())
        if fixed and (free := dense(bound.value) == sign * np.inf).any():
            return (cp.multiply(1.0 - free, other), cp.Constant(np.where(free, sign, bound.value)))[::sign]
    return low, high
