"""Products of zero, nonnegative, second-order and semidefinite cones, handled through eigenvalues.

Each of the last three cones is the set of vectors whose eigenvalues λ are nonnegative (Faraut and Korányi,
"Analysis on Symmetric Cones", 1994). A number is its own eigenvalue, (t, u) has the two (t ± ‖u‖)/√2, and a
Hermitian matrix has the usual ones. So one formula in λ serves for every cone.
"""

from collections.abc import Callable, Sequence
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cvx_sca.arrays import Array

ZERO, NONNEGATIVE, SECOND_ORDER, SYMMETRIC, HERMITIAN = (
    "zero",
    "nonnegative",
    "cone",
    "symmetric",
    "Hermitian",
)

Matrix = Any
"""A NumPy array or a sparse array."""


class Family(NamedTuple):
    """Cones of one kind and dimension."""

    kind: str
    rows: Array
    """(cone, dimension): where each cone's entries are in a vector."""


@cache
def matrix_basis(order: int, kind: str) -> tuple[Array, Array, Array]:
    """(i, j, φ) for the orthonormal basis φ·e_i·e_jᵀ + conj(φ)·e_j·e_iᵀ. The diagonal comes first."""
    phases = [1.0, 1j] if kind == HERMITIAN else [1.0]
    i, j = (np.r_[np.arange(order), np.tile(upper, len(phases))] for upper in np.triu_indices(order, 1))
    return i, j, np.r_[np.full(order, 0.5), np.repeat(phases, order * (order - 1) // 2) / np.sqrt(2)]


def as_matrices(entries: Array, kind: str) -> Array:
    """The matrices that have these coordinates, given as (matrix, coordinate)."""
    order = int(np.sqrt(entries.shape[1] * (1 if kind == HERMITIAN else 2)))
    i, j, phases = matrix_basis(order, kind)
    half = np.zeros((len(entries), order, order), phases.dtype)
    np.add.at(half.reshape(len(entries), -1).T, i * order + j, (entries * phases).T)
    return half + half.conj().swapaxes(1, 2)


def _matrix_frames(entries: Array, kind: str) -> tuple[Array, Array, Array, Array]:
    values, u = np.linalg.eigh(as_matrices(entries, kind))
    i, j, phases = matrix_basis(values.shape[1], kind)
    left, right = u[:, i], u[:, j].conj()
    turned = phases * left[..., i] * right[..., j] + phases.conj() * left[..., j] * right[..., i]
    return 2 * (phases.conj()[:, None] * turned).real, values[:, i], values[:, j], i == j


def _second_order_frames(entries: Array) -> tuple[Array, Array, Array, Array]:
    (count, size), t, u = entries.shape, entries[:, :1], entries[:, 1:]
    norm = np.linalg.norm(u, axis=1, keepdims=True)
    u = np.where(norm > 0, u / np.where(norm > 0, norm, 1.0), np.eye(1, size - 1))
    w = u + np.copysign(np.eye(1, size - 1), u)  # Householder's reflection in w completes u to a basis.
    basis = np.zeros((count, size, size))
    basis[:, 1:, 1:] = np.eye(size - 1) - 2 * w[:, :, None] * w[:, None] / (w * w).sum(1)[:, None, None]
    basis[:, 0, :2], basis[:, 1:, 0], basis[:, 1:, 1] = np.sqrt(0.5), u / np.sqrt(2), -u / np.sqrt(2)
    high, low, column = (t + norm) / np.sqrt(2), (t - norm) / np.sqrt(2), np.arange(size)
    return basis, np.where(column == 1, low, high), np.where(column == 0, high, low), column < 2


class Cones:
    """The set in which a program's rows must lie. Rows that are in no family must be nonnegative."""

    def __init__(self, size: int, families: Sequence[Family]) -> None:
        self.size, self.zero = size, np.zeros(size, bool)
        alike: dict[tuple[str, int], list[Array]] = {}
        for kind, rows in families:
            if kind == ZERO:
                self.zero[rows] = True
            elif kind != NONNEGATIVE:
                alike.setdefault((kind, rows.shape[1]), []).append(rows)
        self.families = [Family(kind, np.vstack(rows)) for (kind, _), rows in alike.items()]

    def over_each(self, values: Array, reduction: Callable[..., Array] = np.max) -> Array:
        """For each row, the largest of the values in its cone, or another reduction of them."""
        values = values.copy()
        for _, rows in self.families:
            values[rows] = reduction(values[rows], axis=1, keepdims=True)
        return values

    def violations(self, rows: Array) -> Array:
        """For each row, by how much its cone is missed."""
        lowest = self.over_each(Frame(self, rows).second, np.min)
        return np.where(self.zero, np.abs(rows), np.maximum(-lowest, 0.0))

    def project_dual(self, y: Array) -> Array:
        """The nearest multipliers of the right signs. Those of equations are free."""
        return np.where(self.zero, y, Frame(self, y).function(lambda values: values.clip(min=0.0)))

    @cached_property
    def pattern(self) -> tuple[Array, Array, Array]:
        """The rows outside the families, and then the rows and columns of a block for each cone."""
        rest = np.ones(self.size, bool)
        for _, rows in self.families:
            rest[rows] = False
        blocks = [np.broadcast_arrays(rows[:, :, None], rows[:, None]) for _, rows in self.families]
        alone = np.flatnonzero(rest)
        i, j = (np.concatenate([alone, *(block[k].ravel() for block in blocks)]) for k in (0, 1))
        return alone, i, j


class Frame:
    """An orthonormal basis that suits one vector. Basis vector k belongs to the eigenvalues first[k] and
    second[k]. Where those are the same one, it is an eigenvector, such as u·uᴴ for a matrix."""

    def __init__(self, cones: Cones, vector: Array) -> None:
        self.cones, self.blocks = cones, []
        self.first, self.second, self.eigenvectors = vector.copy(), vector.copy(), np.ones(len(vector), bool)
        for kind, rows in cones.families:
            own = vector[rows]
            found = _second_order_frames(own) if kind == SECOND_ORDER else _matrix_frames(own, kind)
            basis, self.first[rows], self.second[rows], self.eigenvectors[rows] = found
            self.blocks.append((rows, basis))

    def inward(self, vector: Array) -> Array:
        """A vector's coordinates in this basis."""
        vector = vector.copy()
        for rows, basis in self.blocks:
            vector[rows] = (vector[rows][:, None] @ basis)[:, 0]
        return vector

    def outward(self, vector: Array) -> Array:
        """The inverse of `inward`."""
        vector = vector.copy()
        for rows, basis in self.blocks:
            vector[rows] = (basis @ vector[rows][..., None])[..., 0]
        return vector

    def rotated(self, matrix: Matrix) -> Matrix:
        """`inward` for each column."""
        if not self.blocks:
            return matrix
        if sparse.issparse(matrix):
            alone, i, j = self.cones.pattern
            entries = np.concatenate([np.ones(len(alone)), *(basis.ravel() for _, basis in self.blocks)])
            return sparse.csr_array((entries, (j, i)), (self.cones.size,) * 2) @ matrix
        matrix = matrix.copy()
        for rows, basis in self.blocks:
            matrix[rows] = basis.swapaxes(1, 2) @ matrix[rows]
        return matrix

    def function(self, of: Callable[[Array], Array]) -> Array:
        """The vector with a function applied to its eigenvalues."""
        return self.outward(np.where(self.eigenvectors, of(self.first), 0.0))

    def congruence(self, vector: Array, power: float) -> Array:
        """For matrices, Sᵖ·V·Sᵖ, where S is this frame's own."""
        return self.outward((self.first * self.second) ** power * self.inward(vector))
