"""Reads the constraints of one variable as bounds, sums and distances, each over entries of its own."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from cvx_sca.arrays import EPSILON, Array
from cvx_sca.expressions.coordinates import Block
from cvx_sca.expressions.internals import Power
from cvx_sca.expressions.squares import root_of_squares
from cvx_sca.expressions.tape import Tape, mapped
from cvx_sca.programs.constraints import SEMIDEFINITE, Comparison


class NotSimple(Exception):
    """The constraints have none of the forms that are recognised, or they contradict each other."""


class Sums(NamedTuple):
    """Σ slopes[j]·z[j] over the j with rows[j] = i is at most limits[i], or equal to it. Row −1 is none."""

    rows: Array
    slopes: Array
    limits: Array
    equation: bool


class Distances(NamedTuple):
    """For each row of `groups`, ‖(z − centre)[row]‖ is at most its radius, or equal to it."""

    groups: Array
    centre: Array
    radii: Array
    equation: bool


def require(condition: ArrayLike) -> None:
    """Give up unless the condition holds in every entry."""
    if not np.all(condition):
        raise NotSimple


def grouped(rows: Array, slopes: Array) -> Array:
    """The entries of each row as a matrix of indices. They must be equally many, and have equal slopes."""
    (used,) = np.nonzero(rows >= 0)
    sizes = np.unique_counts(rows[used]).counts
    require(len(used) and sizes == sizes[0])
    groups = used[np.argsort(rows[used], kind="stable")].reshape(len(sizes), -1)
    require(np.ptp(slopes[groups], axis=1) <= 8 * EPSILON * np.abs(slopes[groups[:, 0]]))
    return groups


def _parts(values: Array) -> Array:
    """For each value along the leading axis: its real parts, and then any imaginary ones."""
    rows = values.reshape(len(values), -1)
    return np.hstack([rows.real, rows.imag]) if np.iscomplexobj(rows) else rows


def _affine(
    expression: cp.Expression, leaf: cp.Variable, pack: Callable[[Array], Array] = _parts
) -> tuple[Array, Array, Array]:
    """For an expression Az + b with at most one nonzero in each column of A: its row and its value; and b.

    For each binary digit of the row's index, Aᵀ is applied to random weights on the rows where the digit is
    1, and on those where it is 0. Just one of the two products is nonzero if the column has one nonzero.
    """
    require(expression.is_affine())
    tape, size, imaginary = Tape([expression], [leaf.id]), expression.size, expression.is_complex()
    count = size * (1 + imaginary)
    places = 2 ** np.arange((count - 1).bit_length())
    digits, random = np.arange(count) & places[:, None] > 0, np.random.default_rng(0).uniform(1, 2, count)
    weights = np.vstack([np.ones(count), digits * random, ~digits * random])
    weights = weights[:, :size] + 1j * weights[:, size:] if imaginary else weights
    zeros = np.zeros((len(weights), *leaf.shape), complex if leaf.is_complex() else float)
    pulled = tape.pullback({leaf.id: zeros}, [weights.reshape(-1, *expression.shape)])[leaf.id]
    products = pack(pulled.astype(zeros.dtype))
    slopes, (ones, others) = products[0], products[1:].reshape(2, len(places), products.shape[1]) != 0
    require(~(ones & others))
    offsets = _parts(tape.values({leaf.id: zeros[:1]})[0].astype(complex))[0, :count]
    return np.where(slopes != 0, places @ ones, -1), slopes, offsets


def _nonlinear(node: cp.Expression) -> list[cp.Expression]:
    """The outermost atoms that are not affine."""
    if node.is_affine():
        return []
    return [atom for arg in node.args for atom in _nonlinear(arg)] if node.is_atom_affine() else [node]


def read_separable(comparison: Comparison, block: Block) -> Iterator[Sums | Distances]:
    """What a constraint asks of the coordinates. A semidefinite one must say X ⪰ 0, and gives nothing."""
    if comparison.form == SEMIDEFINITE:
        require(block.variable.ndim == 2 and block.variable.is_hermitian())
        require(block.variable.shape == comparison.shape)
        rows, slopes, offsets = _affine(comparison.high, block.variable)
        require(np.array_equal(rows, np.arange(len(offsets))) and not offsets.any() and slopes[0] > 0)
        require(slopes == slopes[0])
    elif 0 not in comparison.shape:
        yield from _at_most(comparison.low - comparison.high, np.zeros(()), comparison.equation, block)


def _at_most(node: cp.Expression, limit: Array, equation: bool, block: Block) -> Iterator[Sums | Distances]:
    """node ≤ limit, or node = limit. Each call undoes the outermost atom and the affine map around it."""
    atoms, limits = _nonlinear(node), np.broadcast_to(limit, node.shape).ravel()
    require(len(atoms) <= 1 and node.variables() and not node.is_complex())
    leaf = cp.Variable(atoms[0].shape) if atoms else block.variable
    outer = mapped(node, lambda part: leaf if part is atoms[0] else part) if atoms else node
    require(len(outer.variables()) == 1)
    rows, slopes, offsets = _affine(outer, leaf, _parts if atoms else block.pack_rows)
    limits, counts = limits - offsets, np.bincount(rows + 1, minlength=node.size + 1)[1:]
    require((limits == 0 if equation else limits >= 0)[counts == 0])
    if not atoms:
        yield Sums(rows, slopes, limits, equation)
        return
    atom, inner = atoms[0], atoms[0].args[0]
    if counts.max() > 1:
        require(isinstance(atom, Power) and atom.p.value == 2 and (slopes >= 0).all() and (limits >= 0).all())
        yield _distances(
            cp.multiply(np.sqrt(slopes).reshape(atom.shape), _signed(inner)),
            rows,
            np.sqrt(limits),
            equation,
            block,
        )
        return
    sign = -1 if isinstance(atom, cp.min) else 1
    require(rows >= 0 if equation else sign * slopes >= 0)
    limits = np.where(rows >= 0, limits[rows] / np.where(rows >= 0, sign * slopes, 1.0), np.inf)
    if isinstance(atom, cp.max | cp.min | cp.norm_inf):
        require(not equation)
        inner = cp.abs(inner) if isinstance(atom, cp.norm_inf) else sign * inner
        yield from _at_most(inner, limits[_owners(atom)], False, block)
        return
    require(atom.is_convex() and limits >= 0)
    if (root := root_of_squares(atom)) is not None:
        yield from _at_most(root, np.sqrt(limits).reshape(root.shape), equation, block)
    else:
        require(isinstance(atom, cp.abs) or (isinstance(atom, cp.Pnorm) and atom.p == 2))
        yield _distances(_signed(inner), _owners(atom).ravel(), limits, equation, block)


def _signed(node: cp.Expression) -> cp.Expression:
    """e in place of |e|, which has the same squares."""
    return node.args[0] if isinstance(node, cp.abs) else node


def _owners(atom: cp.Expression) -> Array:
    """For each entry of the atom's argument, the entry of the atom that it enters."""
    shape, axis = atom.args[0].shape, getattr(atom, "axis", None)
    places = np.arange(atom.size).reshape(atom.shape)
    return np.broadcast_to(places if axis is None or atom.keepdims else np.expand_dims(places, axis), shape)


def _distances(node: cp.Expression, owners: Array, radii: Array, equation: bool, block: Block) -> Distances:
    """The entries of an affine node whose owner is i have a norm of at most radii[i], or equal to it."""
    rows, slopes, offsets = _affine(node, block.variable, block.pack_rows)
    counts, owners = np.bincount(rows + 1, minlength=len(offsets) + 1)[1:], np.resize(owners, len(offsets))
    require((counts <= 1) & ((counts == 1) | (offsets == 0)))
    owners = np.where((rows >= 0) & np.isfinite(radii[owners[rows]]), owners[rows], -1)
    groups = grouped(owners, np.abs(slopes))
    require(not equation or len(groups) == len(radii))
    centre, first = -offsets[rows] / np.where(rows >= 0, slopes, np.inf), groups[:, :1]
    return Distances(groups, centre, radii[owners[first]] / np.abs(slopes[first]), equation)
