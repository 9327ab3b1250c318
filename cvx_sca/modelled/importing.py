"""A `cp.Problem`, taken apart into the users, costs and constraints of a `ModelledProblem`."""

from collections.abc import Collection

import cvxpy as cp

from cvx_sca.errors import InputError
from cvx_sca.expressions.rules import dense
from cvx_sca.expressions.tape import with_constants
from cvx_sca.modelled.user import User


def taken_apart(
    model: cp.Problem, random: Collection[int]
) -> tuple[list[User], cp.Expression, dict[int, cp.Constraint]]:
    """A user for each variable, the cost, and by their places the constraints that no user can hold.

    Parameters whose ids are not `random` are replaced by their values.
    """
    if not isinstance(model, cp.Problem) or not model.variables():
        raise InputError(f"model must be a cp.Problem that has variables, got {type(model).__name__}")
    fixed = [parameter for parameter in model.parameters() if parameter.id not in random]
    if unset := [parameter for parameter in fixed if parameter.value is None]:
        raise InputError(
            f"the Parameter {unset[0]} has no value; set its .value, or give it one in `sampler`"
        )
    values = {parameter.id: dense(parameter.value) for parameter in fixed}
    own: dict[int, list[cp.Constraint]] = {variable.id: [] for variable in model.variables()}
    shared: dict[int, cp.Constraint] = {}
    for k, given in enumerate(model.constraints):
        constraint = with_constants(given, values)
        if len(constraint.variables()) == 1 and not constraint.parameters() and constraint.is_dcp():
            own[constraint.variables()[0].id].append(constraint)
        else:
            shared[k] = constraint
    cost = with_constants(model.objective.expr, values)
    users = [User(variable, own[variable.id]) for variable in model.variables()]
    return users, -cost if isinstance(model.objective, cp.Maximize) else cost, shared
