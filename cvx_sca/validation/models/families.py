"""Values for a model's Parameters, drawn from nothing but their shapes and attributes.

A family is a function of the Parameters, a generator, the case's number and a `reach` from 0 to 1, which
shortens the range of its scales. Its values are made to fit the attributes afterwards.
"""

from collections.abc import Callable, Mapping

import cvxpy as cp
import numpy as np
from numpy.random import Generator

from cvx_sca.arrays import Array, Shape, adjoint
from cvx_sca.programs.constraints import SEMIDEFINITE
from cvx_sca.validation.models.parameters import fitted, symmetric
from cvx_sca.validation.models.statement import Instance, Statement, Values

Leaves = Mapping[str, cp.Parameter]
Family = Callable[[Leaves, Generator, int, float], Values]


def _normal(leaf: cp.Parameter, rng: Generator, shape: Shape | None = None) -> Array:
    real, imaginary = rng.normal(size=(2, *(leaf.shape if shape is None else shape)))
    value = real + 1j * imaginary if leaf.is_complex() else real
    return np.asarray(np.abs(value) if leaf.is_nonneg() or leaf.is_nonpos() else value)


def _square(leaf: cp.Parameter) -> bool:
    return leaf.ndim == 2 and leaf.shape[0] == leaf.shape[1]


def ordinary(leaves: Leaves, rng: Generator, number: int = 0, reach: float = 1.0) -> Values:
    """Gaussian entries. A whole number is up to about 5."""
    return {
        name: fitted(leaf, _normal(leaf, rng) * (2.5 if leaf.attributes["integer"] else 1.0))
        for name, leaf in leaves.items()
    }


def _scaled(sign: int) -> Family:
    """All Parameters times 1e±2 to 1e±8; in every fourth case, one of them times up to 1e±4."""

    def family(leaves: Leaves, rng: Generator, number: int, reach: float) -> Values:
        values, alone = ordinary(leaves, rng), number % 4 == 3
        factor = 10 ** (
            sign * reach * (rng.uniform(2, 4) if alone else 8 - 2 * (number % 4) - 2 * rng.random())
        )
        chosen = [list(leaves)[number // 4 % len(leaves)]] if alone else leaves
        return {**values, **{name: factor * values[name] for name in chosen}}

    return family


def mixed_scales(leaves: Leaves, rng: Generator, number: int, reach: float) -> Values:
    """Each Parameter, or each entry, has a scale of its own."""
    values = dict(ordinary(leaves, rng))
    for name, leaf in leaves.items():
        if number % 2 or not leaf.shape:
            values[name] = values[name] * 10 ** (reach * rng.uniform(-2, 2))
        elif symmetric(leaf):
            scales = 10 ** (reach * rng.uniform(-1.5, 1.5, leaf.shape[-1]))
            values[name] = values[name] * np.outer(scales, scales)
        else:
            values[name] = values[name] * 10 ** (reach * rng.uniform(-3, 3, leaf.shape))
    return values


def zeros(leaves: Leaves, rng: Generator, number: int, reach: float) -> Values:
    """Each Parameter is 0 in turn, and then all are. After that, some entries or whole rows are."""
    values = ordinary(leaves, rng)
    if number <= len(leaves):
        return {**values, **{name: 0 * values[name] for name in list(leaves)[number : number + 1] or leaves}}

    def holes(leaf: cp.Parameter) -> Array:
        by_rows = number % 2 or symmetric(leaf)
        kept = rng.random(leaf.shape[:1] + (1,) * (leaf.ndim - 1) if by_rows else leaf.shape) < 0.6
        return kept * kept.T if symmetric(leaf) else kept | (leaf.size == 1)

    return {name: values[name] * holes(leaf) for name, leaf in leaves.items()}


def ties(leaves: Leaves, rng: Generator, number: int, reach: float) -> Values:
    """Ones; then equal entries, small whole numbers, and matrices with equal singular values."""

    def tied(leaf: cp.Parameter) -> Array:
        if number % 4 == 0:
            return np.full(leaf.shape, _normal(leaf, rng, ()) if number else 1.0)
        if number % 4 == 3 and leaf.ndim == 2:
            left, _, right = np.linalg.svd(fitted(leaf, _normal(leaf, rng)), full_matrices=False)
            return rng.integers(1, 4) * left @ right
        turns = [1, -1, 1j, -1j][: 4 if leaf.is_complex() else 2]
        return rng.integers(1, 3, leaf.shape) * rng.choice(turns, leaf.shape)

    return {name: tied(leaf) for name, leaf in leaves.items()}


def signs(leaves: Leaves, rng: Generator, number: int, reach: float) -> Values:
    """All positive, all negative, then one sign for each Parameter. A square matrix may be definite instead,
    and a complex Parameter imaginary. In one case, negative numbers outweigh all the arrays."""

    def signed(leaf: cp.Parameter) -> Array:
        value = _normal(leaf, rng)
        definite = _square(leaf) and (number % 4 < 2 or symmetric(leaf))
        turn = (-1) ** number if number < 4 else rng.choice([1, -1, 1j][: 2 + (value.dtype == complex)])
        turn *= 30 if number == 3 and not leaf.shape else 1
        return turn * (value @ adjoint(value) / len(value) if definite else np.abs(value))

    return {name: signed(leaf) for name, leaf in leaves.items()}


def rank_deficient(leaves: Leaves, rng: Generator, number: int, reach: float) -> Values:
    """Products of thin factors. Their entries are quarters, so that the rank is exact."""
    values = dict(ordinary(leaves, rng))
    for name, leaf in leaves.items():
        if has_rank(leaf):
            *stack, rows, columns = leaf.shape
            rank = int(rng.integers(1, min(rows, columns)))
            left, right = (np.round(4 * _normal(leaf, rng, (*stack, n, rank))) / 4 for n in (rows, columns))
            definite = leaf.is_psd() or leaf.is_nsd()
            right = left * (1 if definite else rng.choice([1, -1], rank)) if symmetric(leaf) else right
            values[name] = left @ adjoint(right)
    return values


def ill_conditioned(leaves: Leaves, rng: Generator, number: int, reach: float) -> Values:
    """Matrices whose singular values spread over 3 to 7 decades."""
    values = dict(ordinary(leaves, rng))
    for name in (name for name, leaf in leaves.items() if has_rank(leaf)):
        left, sizes, right = np.linalg.svd(values[name], full_matrices=False)
        values[name] = left * np.logspace(0, -reach * (3.2 + number % 4), sizes.shape[-1]) @ right
    return values


def aligned(leaves: Leaves, rng: Generator, number: int, reach: float) -> Values:
    """Vectors that are orthogonal or parallel to an extreme singular vector of a matrix, or to each other."""
    values, axes = dict(ordinary(leaves, rng)), dict[int, Array]()
    for name in (name for name, leaf in leaves.items() if leaf.ndim == 2):
        left, _, right = np.linalg.svd(values[name], full_matrices=False)
        end = -(number // 2 % 2)
        axes |= {right.shape[1]: right[end].conj(), len(left): left[:, end]}
    for name in (name for name, leaf in leaves.items() if leaf.ndim == 1 and leaf.size > 1):
        if (axis := axes.get(len(v := values[name]))) is None:
            axes[len(v)] = v / (np.linalg.norm(v) or 1.0)
        else:
            values[name] = axis * np.vdot(axis, v) if number % 2 else v - axis * np.vdot(axis, v)
    return values


def applies(family: str, leaves: Leaves) -> bool:
    """Whether a family has anything to change in these Parameters."""
    lengths = [leaf.size for leaf in leaves.values() if leaf.ndim == 1 and leaf.size > 1]
    sides = [n for leaf in leaves.values() if leaf.ndim == 2 for n in leaf.shape]
    if family == "aligned":
        return any(lengths.count(n) > 1 or n in sides for n in lengths)
    return family not in ("rank-deficient", "ill-conditioned") or any(map(has_rank, leaves.values()))


def full_rank(values: Values) -> bool:
    """Whether no vector is zero, and no matrix is singular to within ten digits."""
    spectra = (np.linalg.svd(np.atleast_2d(v), compute_uv=False) for v in values.values() if np.ndim(v))
    return all((sizes[..., -1] > 1e-10 * sizes[..., 0]).all() for sizes in spectra)


def has_rank(leaf: cp.Parameter) -> bool:
    """Whether it is a matrix that can lose rank without being 0."""
    return leaf.ndim >= 2 and min(leaf.shape[-2:]) > 1


FAMILIES: dict[str, Family] = {
    "ordinary": ordinary,
    "tiny": _scaled(-1),
    "huge": _scaled(1),
    "mixed-scales": mixed_scales,
    "zeros": zeros,
    "ties": ties,
    "signs": signs,
    "rank-deficient": rank_deficient,
    "ill-conditioned": ill_conditioned,
    "aligned": aligned,
}


def roaming(leaves: Leaves, rng: Generator, number: int, reach: float) -> Values:
    """A guess at a new active set: each Parameter has its own scale, and perhaps a single sign."""
    options = [family(leaves, rng, 4, reach) for family in (ordinary, signs)]
    options.append({name: value + 4 * value.flat[0] for name, value in options[0].items()})
    decades = reach * min(1 + number / 8, 4)
    return {name: options[rng.integers(3)][name] * 10 ** rng.uniform(-decades, decades) for name in leaves}


SCALED = (FAMILIES["tiny"], FAMILIES["huge"], mixed_scales, ill_conditioned, roaming)
"""The families that heed `reach`."""


def loosened(statement: Statement, values: Values, rng: Generator) -> Values:
    """The values, with each Parameter that is one side of a constraint moved so that a random point meets it.

    Independent draws of the bounds in lower ≤ x ≤ upper, or of b in a tall Ax = b, are hardly ever feasible.
    """
    values, z = dict(values), rng.normal(size=statement.coordinates.size)
    size = min((np.abs(value).max() for value in values.values() if value.any()), default=1.0)
    z = size * (np.abs(z) if rng.random() < 0.5 else z)
    for limit, rows in zip(statement.limits, statement.rows.slices, strict=True):
        for way, leaf in ((-1, limit.low), (1, limit.high)):
            while isinstance(leaf, cp.reshape) or (len(leaf.args) == 1 and leaf.args[0].size == 1):
                leaf = leaf.args[0]
            if isinstance(leaf, cp.Parameter) and limit.form != SEMIDEFINITE:
                excess = np.nan_to_num(Instance(statement, values).evaluate(z[None]).g[0, rows])
                excess = excess if limit.equation else np.maximum(excess, 0) * rng.uniform(1.1, 2)
                shift = excess.reshape(leaf.shape, order="F") if leaf.size == excess.size else excess.max()
                values[leaf.name()] = fitted(leaf, values[leaf.name()] + way * shift)
    return values
