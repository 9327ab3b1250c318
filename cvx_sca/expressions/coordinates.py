"""Orthonormal real coordinates for real, complex, symmetric and Hermitian variables.

Being orthonormal, they turn Re⟨a, b⟩ into a dot product, so one map serves for points and for gradients.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from cvx_sca.arrays import HERMITIAN_TOLERANCE, Allocation, Array, finite
from cvx_sca.errors import InputError
from cvx_sca.expressions.internals import like

STRUCTURES = ("hermitian", "symmetric", "PSD", "NSD", "diag", "imag", "sparsity")


def basis(leaf: cp.Variable) -> sparse.csr_array:
    """A matrix B with value.ravel() = B @ z for real z, and Re(BᴴB) = I."""
    has, entries = leaf.attributes, np.arange(leaf.size).reshape(leaf.shape)
    unit = sparse.eye_array(leaf.size, format="csc")
    if has["diag"]:
        real = imag = unit[:, np.diagonal(entries, axis1=-2, axis2=-1).ravel()]
    elif leaf.sparse_idx is not None:
        real = imag = unit[:, entries[leaf.sparse_idx]]
    elif has["hermitian"] or has["symmetric"] or has["PSD"] or has["NSD"]:
        rows, columns = np.triu_indices(leaf.shape[-1], 1)
        upper, lower = (
            unit[:, entries[..., i, j].ravel()] / np.sqrt(2) for i, j in ((rows, columns), (columns, rows))
        )
        diagonal = unit[:, np.diagonal(entries, axis1=-2, axis2=-1).ravel()]
        real, imag = sparse.hstack([diagonal, upper + lower]), upper + (1 if has["symmetric"] else -1) * lower
        imag = real if has["symmetric"] else imag
    else:
        real = imag = unit
    parts = ([] if leaf.is_imag() else [real]) + ([1j * imag] if leaf.is_complex() else [])
    return sparse.csr_array(sparse.hstack(parts))


class Block:
    """The coordinates of one variable."""

    def __init__(self, variable: cp.Variable, start: int) -> None:
        self.variable = variable
        free = variable.sparse_idx is None and not any(variable.attributes[kind] for kind in STRUCTURES)
        self._plain = free and not variable.is_complex()
        self.where = slice(start, start + (variable.size if self._plain else self.basis.shape[1]))

    @cached_property
    def basis(self) -> sparse.csr_array:
        """The B with value.ravel() = B @ z."""
        return basis(self.variable)

    @cached_property
    def _adjoint(self) -> sparse.csr_array:
        return sparse.csr_array(self.basis.conj().T)

    def magnitudes(self, values: Array) -> Array:
        """For each coordinate, the magnitude of its entry in each of the `values`, times √2 if it has two."""
        rows = np.abs(values).reshape(len(values), -1)
        return rows if self._plain else (abs(self._adjoint) @ rows.T).T

    def pack(self, value: Array) -> Array:
        """The coordinates of the nearest value that has the variable's structure."""
        return (value.ravel() if self._plain else self._adjoint @ value.ravel()).real

    def pack_rows(self, values: Array) -> Array:
        """`pack`, for each value along a leading axis."""
        rows = values.reshape(len(values), -1)
        return (rows if self._plain else (self._adjoint @ rows.T).T).real

    def unpack(self, z: Array) -> Array:
        """The variable's value, from its user's coordinates; these may have one leading axis."""
        own = z[..., self.where]
        return (own if self._plain else (self.basis @ own.T).T).reshape(z.shape[:-1] + self.variable.shape)

    def expression(self, z: cp.Expression) -> cp.Expression:
        """`unpack`, for coordinates that are a CVXPY expression."""
        own, shape = z[self.where], self.variable.shape
        value = cp.reshape(own if self._plain else self.basis.real @ own, shape, order="C")
        if self.variable.is_complex():
            value = value + 1j * cp.reshape(self.basis.imag @ own, shape, order="C")
        return like(self.variable, value)


class Coordinates:
    """The coordinates of one user. Its value is an array or, if it was given a list of variables, a list."""

    def __init__(self, variables: cp.Variable | Sequence[cp.Variable]) -> None:
        self.listed, self.size = isinstance(variables, Sequence), 0
        self.blocks: list[Block] = []
        for variable in variables if self.listed else [variables]:
            self.blocks.append(Block(variable, self.size))
            self.size = self.blocks[-1].where.stop
        self.ids = [block.variable.id for block in self.blocks]

    def export(self, z: Array) -> Allocation:
        """The user's value."""
        values: list[Allocation] = [block.unpack(z) for block in self.blocks]
        return values if self.listed else values[0]

    def leaves(self, z: Array) -> dict[int, Array]:
        """Each variable's values by its id, as a `Tape` takes them, for z (size,) or (points, size)."""
        return {block.variable.id: block.unpack(np.atleast_2d(z)) for block in self.blocks}

    def signed(self, z: Array) -> Array:
        """z with zero for each entry that rounding has given a sign which its variable cannot have."""
        z = z.copy()
        for block in self.blocks:
            if block.variable.is_nonneg() or block.variable.is_nonpos():
                z[block.where] *= z[block.where] * (1 if block.variable.is_nonneg() else -1) > 0
        return z

    def gather(self, gradients: dict[int, Array]) -> Array:
        """The gradient in coordinates, from gradients by variable id."""
        z = np.zeros(self.size)
        for block in self.blocks:
            if block.variable.id in gradients:
                z[block.where] = block.pack(gradients[block.variable.id])
        return z

    def read(self, name: str, x: Any, strict: bool = True) -> Array:
        """The coordinates of a user's value. If `strict`, it must have the variables' structure."""
        if self.listed and (not isinstance(x, Sequence) or len(x) != len(self.blocks)):
            raise InputError(f"{name} must be a list of {len(self.blocks)} arrays, one per variable")
        z = np.empty(self.size)
        for block, part in zip(self.blocks, x if self.listed else [x], strict=True):
            value, variable = finite(name, part), block.variable
            if value.shape != variable.shape:
                raise InputError(f"{name} has shape {value.shape}, but {variable} has shape {variable.shape}")
            z[block.where] = block.pack(value)
            if strict and np.abs(block.unpack(z) - value).max() > HERMITIAN_TOLERANCE * np.abs(value).max():
                kind = next((kind for kind in STRUCTURES if variable.attributes[kind]), "real")
                raise InputError(f"{name} does not fit {variable}, which is declared {kind}")
        return z
