"""The cost terms: reading them, holding other users fixed, and telling which are differentiable."""

import re
from collections.abc import Sequence

import cvxpy as cp
import numpy as np
from scipy import sparse

from cvx_sca.errors import InputError
from cvx_sca.expressions.internals import AddExpression, Node, class_names
from cvx_sca.expressions.tape import mapped, substitute

KINKED = {"abs", "maximum", "minimum", "max", "min", "cummax", "norm1", "norm_inf", "Pnorm", "sum_largest"}
KINKED |= {"dotsort", "lambda_max", "gen_lambda_max", "sigma_max", "normNuc", "condition_number"}
KINKED |= {"ceil", "floor", "sign", "length", "dist_ratio"}
SCALINGS = {"NegExpression", "multiply", "DivExpression"}
SQUARES = {"quad_over_lin", "QuadForm", "huber"}


def read_costs(costs: object, owned: Sequence[int]) -> list[cp.Expression]:
    """The costs as real scalar expressions in the variables with `owned` ids."""
    terms = [costs] if isinstance(costs, cp.Expression) else costs
    if not isinstance(terms, list | tuple) or not terms:
        raise InputError("costs must be a nonempty list of CVXPY expressions")
    for k, term in enumerate(terms):
        if not isinstance(term, cp.Expression):
            raise InputError(f"costs[{k}] must be a CVXPY expression, got {type(term).__name__}")
        if term.size != 1:
            raise InputError(f"costs[{k}] has shape {term.shape}; a cost is one number, so use cp.sum")
        if term.is_complex():
            raise InputError(f"costs[{k}] is complex; a cost is real, so use cp.real")
        if strays := [variable for variable in term.variables() if variable.id not in owned]:
            raise InputError(f"costs[{k}] has the variable {strays[0]}, which belongs to no user")
        require_finite_constants(f"costs[{k}]", term)
    return list(terms)


def require_finite_constants(subject: str, node: Node) -> None:
    """Refuse NaN and infinity, which no cone program can hold."""
    if not all(
        np.isfinite(v.tocoo().data if sparse.issparse(v := c.value) else v).all() for c in node.constants()
    ):
        raise InputError(f"{subject} contains a constant that is NaN or infinite")


def text(expression: Node) -> str:
    """An expression or a constraint as CVXPY prints it, on one line and without the default arguments."""
    try:
        printed = re.sub(r"\s+", " ", str(expression)).replace(", None, False)", ")").replace("+ -", "- ")
    except TypeError:  # CVXPY cannot print an index such as x[None]
        return f"an expression in {', '.join(variable.name() for variable in expression.variables())}"
    printed = printed.replace("PnormApprox(", "norm(").replace("PowerApprox(", "power(")
    return _with_squares(printed)


def _with_squares(printed: str) -> str:
    return re.sub(r"quad_over_lin(\((?:[^()]|\([^()]*\))*), 1\.0\)", r"sum_squares\1)", printed)


def brief(expression: Node) -> str:
    """`text`, with long arrays of numbers left out."""
    printed = re.sub(r"\[[\[\]\d\s.ej+-]{28,}\]", "[...]", text(mapped(expression, _without_double_minus)))
    return _with_squares(re.sub(r"Promote\(([^(),]*), \([\d, ]*\)\)", r"\1", printed).replace("+ -", "- "))


def _without_double_minus(node: Node) -> Node:
    twice = "NegExpression" in class_names(node) and "NegExpression" in class_names(node.args[0])
    return node.args[0].args[0] if twice else node


def summands(cost: cp.Expression) -> list[cp.Expression]:
    """The terms of a sum, however it is nested."""
    if not isinstance(cost, AddExpression):
        return [cost]
    return [term for arg in cost.args for term in summands(arg)]


def without_constants(cost: cp.Expression) -> cp.Expression:
    """The cost without the terms that have no variable, whose rounding would hide the others."""
    varying = [term for term in summands(cost) if term.variables()]
    return (
        cost
        if len(varying) == len(summands(cost))
        else sum(varying[1:], varying[0] if varying else cp.Constant(0.0))
    )


def stand_in(variable: cp.Variable) -> cp.Parameter:
    """A Parameter for a variable that is held fixed. It has the same id, so the same value on a `Tape`."""
    attributes = {name: value for name, value in variable.attributes.items() if value is True}
    if variable.is_nonneg() or variable.is_nonpos():
        attributes["nonneg" if variable.is_nonneg() else "nonpos"] = True
    return cp.Parameter(variable.shape, variable.name(), id=variable.id, **attributes)


def held_fixed(term: cp.Expression, own: Sequence[int]) -> cp.Expression:
    """The term as a function of the variables with `own` ids alone."""
    return substitute(term, {v.id: stand_in(v) for v in term.variables() if v.id not in own})


def kink(node: cp.Expression, squared: bool = False) -> str | None:
    """The name of an atom that keeps the expression from being differentiable, if there is one.

    A kink at zero is smoothed by a power above 1, as in square(norm(x)) and sum_squares(2 * pos(x)). The root
    of a square has one.
    """
    if not node.args or not node.variables():
        return None
    name = next((name for name in class_names(node) if name in KINKED), None)
    hinge = name in ("maximum", "minimum") and len(node.args) == 2 and any(a.is_zero() for a in node.args)
    magnitude = name in ("abs", "Pnorm") or (name in ("norm1", "norm_inf") and node.args[0].size == 1)
    if name and not (squared and (hinge or magnitude)) and not (name == "Pnorm" and node.p < 1):
        return name
    if 0 < _degree(node) < 1 < _degree(node.args[0]) <= 1 / _degree(node):
        return "the root of a square"
    found = (kink(arg, squares_its_argument(node, k, squared)) for k, arg in enumerate(node.args))
    return next(filter(None, found), None)


def squares_its_argument(node: cp.Expression, k: int, squared: bool) -> bool:
    """Whether the k-th argument ends up under a power above 1, if the node itself does so when `squared`."""
    varying = [arg for arg in node.args if arg.variables()]
    scaled = len(varying) == 1 and not SCALINGS.isdisjoint(class_names(node))
    return (_degree(node) > 1 or (squared and scaled)) and (scaled or k == 0)


def _degree(node: cp.Expression) -> float:
    """The power with which an atom grows near zero; 1 for all but powers and squares."""
    if "Power" in class_names(node):
        return float(node.p.value)
    return 2.0 if SQUARES.intersection(class_names(node)) else 1.0
