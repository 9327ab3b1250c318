"""Every use that the modelling layer makes of CVXPY beyond its documented interface.

A version of CVXPY that has changed any of it fails here, on import, and not with a wrong number later.
"""

from collections.abc import Mapping
from typing import NamedTuple, Protocol, TypeAlias

import cvxpy as cp
import numpy as np
from scipy import sparse

from cvx_sca.arrays import Array


def _changed(cause: object) -> ImportError:
    return ImportError(
        f"CVXPY {cp.__version__} has changed internals that modelled problems and extra constraints rely on "
        f"({cause}). Install CVXPY 1.9.3, or a newer cvx-sca"
    )


try:
    from cvxpy.atoms.affine.add_expr import AddExpression
    from cvxpy.atoms.affine.affine_atom import AffAtom
    from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
    from cvxpy.atoms.affine.sum import Sum
    from cvxpy.atoms.affine.wraps import (
        hermitian_wrap,
        nonneg_wrap,
        nonpos_wrap,
        nsd_wrap,
        psd_wrap,
        symmetric_wrap,
    )
    from cvxpy.atoms.atom import Atom
    from cvxpy.atoms.elementwise.power import Power
    from cvxpy.atoms.quad_form import QuadForm
    from cvxpy.lin_ops.lin_utils import ID_COUNTER
except ImportError as error:
    raise _changed(error) from error

__all__ = ["AddExpression", "AffAtom", "Atom", "DivExpression", "MulExpression", "Power", "QuadForm", "Sum"]

Node: TypeAlias = cp.Expression | cp.Constraint
"""A part of a CVXPY tree, with its children in `args`."""


class ConeSizes(Protocol):
    """The cones of a program, in the order of its rows: counts, sizes, or the power cones' exponents."""

    zero: int
    nonneg: int
    soc: list[int]
    psd: list[int]
    exp: int
    p3d: list[float]


class Tensors(NamedTuple):
    """A cone program as linear maps from its Parameters. Each has a column for each of their entries, and one
    for the constants; and a row for each entry of [−A b], of [c; offset], or of P."""

    a: sparse.coo_array
    c: sparse.csr_array
    p: sparse.coo_array
    dims: ConeSizes
    variables: Mapping[int, int]
    """Where each Variable starts, by id."""
    parameters: Mapping[int, int]


def cone_tensors(problem: cp.Problem) -> Tensors:
    """A DPP problem as CVXPY compiles it for SCS. CSR would give `a` a pointer for each entry of A."""
    data = problem.get_problem_data(cp.SCS)[0]
    compiled = data[cp.settings.PARAM_PROB]
    a, c = sparse.coo_array(compiled.A), sparse.csr_array(compiled.q)
    p = sparse.coo_array((compiled.x.size**2, a.shape[1]) if compiled.P is None else compiled.P)
    return Tensors(a, c, p, data["dims"], compiled.var_id_to_col, compiled.param_id_to_col)


def assign(values: Mapping[cp.Parameter, Array]) -> None:
    """Set Parameters without CVXPY's slow checks of their attributes."""
    for parameter, value in values.items():
        parameter.save_value(value)


def like(original: cp.Expression, expression: cp.Expression) -> cp.Expression:
    """`expression`, marked with the sign or symmetry that CVXPY knows `original` to have."""
    if original.is_nonneg() or original.is_nonpos():
        return (nonneg_wrap if original.is_nonneg() else nonpos_wrap)(expression)
    if original.ndim != 2 or original.shape[0] != original.shape[1] or not original.is_hermitian():
        return expression
    if expression.is_complex():
        return hermitian_wrap(expression)
    if original.is_psd() or original.is_nsd():
        return (psd_wrap if original.is_psd() else nsd_wrap)(expression)
    return symmetric_wrap(expression)


def class_names(node: Node) -> list[str]:
    """The names of the node's class and its ancestors, nearest first. The tables of atoms go by these."""
    return [kind.__name__ for kind in type(node).__mro__]


def own_domain(node: Node) -> list[cp.Constraint]:
    """The conditions that the node itself puts on its arguments."""
    return list(node._domain()) if isinstance(node, Atom) else []


def jacobian(atom: Atom, args: list[Array], k: int) -> object:
    """CVXPY's own transposed Jacobian in args[k], in Fortran order: a number, an array or a sparse matrix."""
    return atom._grad(args)[k]


def reserve_ids(count: int = 0) -> int:
    """Keep CVXPY from giving out an id below `count`, and return its next one."""
    ID_COUNTER.count = max(ID_COUNTER.count, count)
    return int(ID_COUNTER.count)


def _check() -> None:
    """Compile minimise 3x + x² subject to x ≤ b, and see that each number is where it is expected."""
    x, b = cp.Variable(1), cp.Parameter()
    assign({b: np.array(2.0)})
    found = cone_tensors(cp.Problem(cp.Minimize(3 * x[0] + cp.quad_form(x, np.eye(1))), [x <= b]))
    expected = ((found.a, [[0, -1], [1, 0]]), (found.c, [[0, 3], [0, 0]]), (found.p, [[0, 2]]))
    if not all(np.array_equal(tensor.toarray(), numbers) for tensor, numbers in expected):
        raise ValueError("the compiled cone program has another layout")
    if not (own_domain(cp.log(x)) and callable(cp.log(x)._grad) and reserve_ids() > x.id):
        raise ValueError("atoms or ids work in another way")


try:
    _check()
except (AttributeError, KeyError, TypeError, ValueError) as error:
    raise _changed(error) from error
