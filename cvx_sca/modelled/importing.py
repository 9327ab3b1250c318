"""A `cp.Problem`, taken apart into the users, costs and constraints of a `ModelledProblem`."""

from collections.abc import Collection

import cvxpy as cp

from cvx_sca.arrays import Array
from cvx_sca.errors import InputError
from cvx_sca.expressions.internals import Node
from cvx_sca.expressions.rewriting import with_whole_powers
from cvx_sca.expressions.rules import dense
from cvx_sca.expressions.tape import substitute, with_constants
from cvx_sca.modelled.user import User


def taken_apart(
    model: cp.Problem, random: Collection[int]
) -> tuple[list[User], cp.Expression, dict[int, cp.Constraint]]:
    """A user for each variable, the cost, and by their places the constraints that no user can hold.

    Parameters whose ids are not `random` are replaced by their values.
    """
    if not isinstance(model, cp.Problem) or not model.variables():
        raise InputError(f"model must be a cp.Problem that has variables, got {type(model).__name__}")
    bounds = [
        b for v in model.variables() for b in v.attributes["bounds"] or () if isinstance(b, cp.Expression)
    ]
    fixed = [p for node in (model, *bounds) for p in node.parameters() if p.id not in random]
    if unset := [parameter for parameter in fixed if parameter.value is None]:
        raise InputError(
            f"the Parameter {unset[0]} has no value; set its .value, or give it one in `sampler`"
        )
    values = {parameter.id: dense(parameter.value) for parameter in fixed}
    twins = {
        v.id: _with_fixed_bounds(v, values)
        for v in model.variables()
        if any(c.parameters() for c in v.domain)
    }
    convex = model.is_dcp()

    def plain(node: Node) -> Node:
        node = with_constants(substitute(node, twins) if twins else node, values)
        return node if convex else with_whole_powers(node)

    own: dict[int, list[cp.Constraint]] = {variable.id: [] for variable in model.variables()}
    shared: dict[int, cp.Constraint] = {}
    for k, given in enumerate(model.constraints):
        constraint = plain(given)
        if len(constraint.variables()) == 1 and not constraint.parameters() and constraint.is_dcp():
            own[constraint.variables()[0].id].append(constraint)
        else:
            shared[k] = constraint
    cost = plain(model.objective.expr)
    users = [User(twins.get(variable.id, variable), own[variable.id]) for variable in model.variables()]
    return users, -cost if isinstance(model.objective, cp.Maximize) else cost, shared


def _with_fixed_bounds(variable: cp.Variable, values: dict[int, Array]) -> cp.Variable:
    """A variable with the same id, and numbers in place of the Parameters in its bounds."""
    bounds = [
        with_constants(b, values) if isinstance(b, cp.Expression) else b
        for b in variable.attributes["bounds"]
    ]
    if any(isinstance(b, cp.Expression) and b.parameters() for b in bounds):
        raise InputError(f"a bound of {variable} is random; write it as a constraint, with sca.on_average")
    attributes = variable.attributes | {
        "bounds": [b.value if isinstance(b, cp.Expression) else b for b in bounds]
    }
    return cp.Variable(variable.shape, variable.name(), var_id=variable.id, **attributes)
