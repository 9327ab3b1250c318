"""Sums of squares, put into the forms that cone solvers handle well."""

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Inequality

from cvx_sca.arrays import matrix_root
from cvx_sca.expressions.internals import (
    AddExpression,
    DivExpression,
    MulExpression,
    Power,
    QuadForm,
    Sum,
)
from cvx_sca.expressions.rules import dense


def flat(expression: cp.Expression) -> cp.Expression:
    """The entries as a vector."""
    return expression if expression.ndim == 1 else cp.vec(expression, order="F")


def rooted(constraint: cp.Constraint) -> cp.Constraint:
    """‖e‖² ≤ c as ‖e‖ ≤ √c: the cone for a square compares it with 1, and so depends on the units."""
    if not isinstance(constraint, Inequality):
        return constraint
    squares, bound = constraint.args
    if bound.variables() or not bound.is_nonneg() or (root := root_of_squares(squares)) is None:
        return constraint
    return root <= np.sqrt(dense(bound.value))


def root_of_squares(node: cp.Expression, constants: bool = False) -> cp.Expression | None:
    """A convex and nonnegative r with r∘r = node; None unless it is made of squares (and `constants`)."""
    args = node.args
    if not node.variables():
        return (
            cp.Constant(np.sqrt(dense(node.value)))
            if not node.parameters() and node.is_nonneg() and constants
            else None
        )
    if isinstance(node, cp.real):
        return root_of_squares(args[0])
    if isinstance(node, Power) and node.p.value == 2:
        return args[0] if args[0].is_nonneg() else cp.abs(args[0])
    if isinstance(node, cp.quad_over_lin) and node.axis is None and not args[1].variables():
        return cp.norm(flat(args[0])) / np.sqrt(args[1].value)
    if isinstance(node, QuadForm):
        return cp.norm(matrix_root(dense(args[1].value)) @ flat(args[0]))
    if isinstance(node, cp.multiply | DivExpression):
        varying, weight = sorted(args, key=lambda arg: not arg.variables())
        if not weight.is_nonneg() or (root := root_of_squares(varying)) is None:
            return None
        return cp.multiply(dense(weight.value) ** (0.5 if isinstance(node, cp.multiply) else -0.5), root)
    if isinstance(node, MulExpression) and args[0].ndim == args[1].ndim == 1:
        return root_of_squares(Sum(cp.multiply(*args)))
    if isinstance(node, Sum | AddExpression) and node.size == 1:
        roots = [root_of_squares(arg, constants) for arg in args]
        return None if any(root is None for root in roots) else cp.norm(cp.hstack([*map(flat, roots)]))
    return None
