"""The linear system of a Newton step, factorised as L·D·Lᵀ, which also gives its inertia."""

from collections.abc import Callable
from contextlib import suppress
from typing import cast

import numpy as np
import qdldl
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from cvx_sca.arrays import Array
from cvx_sca.nonlinear.cones import Matrix
from cvx_sca.nonlinear.model import positive, row_maxima

SMALL = 160
"""Up to this order, sparse arrays cost more than they save."""
PIVOTED = 2000
"""A sparse system is pivoted only up to this order, or if no row is longer than `SMALL`: it may fill in."""
DUAL_SHIFT = 1e-9
"""The ε that makes dependent rows harmless. Iterative refinement removes its effect on the others."""
REFINEMENTS = 3

Solve = Callable[[Array], Array]


class System:
    """K = [H, Jᵀ; J, −diag(d)], for d ≥ 0, with entries that are scaled to at most about 1."""

    def __init__(self, hessian: Matrix, jacobian: Matrix, d: Array) -> None:
        self.variables, order = hessian.shape[0], hessian.shape[0] + len(d)
        self.diagonal = np.r_[hessian.diagonal(), -d]
        bends = np.abs(self.diagonal[: self.variables]).clip(min=1.0)
        self._dual = np.r_[0 * bends, positive(row_maxima(jacobian, bends**-0.5)).clip(max=1.0) ** 2]
        if sparse.issparse(hessian) and order > SMALL:
            (h, j), places = (sparse.triu(hessian, 1, "coo"), sparse.coo_array(jacobian)), np.arange(order)
            where = np.r_[h.row, j.col, places], np.r_[h.col, j.row + self.variables, places]
            self._upper = sparse.csc_array((np.r_[h.data, j.data, np.ones(order)], where), (order, order))
            self._upper.data[self._upper.indptr[1:] - 1] = self.diagonal / 2
            self.matrix = self._upper + self._upper.T
            if self.matrix.nnz > order**2 / 4:
                self.matrix = self.matrix.toarray()
        else:
            hessian, jacobian = (m.toarray() if sparse.issparse(m) else m for m in (hessian, jacobian))
            self.matrix, n = np.diag(self.diagonal), self.variables
            self.matrix[:n, :n], self.matrix[n:, :n], self.matrix[:n, n:] = hessian, jacobian, jacobian.T

    def factorise(self, delta: Array | float, epsilon: float = DUAL_SHIFT) -> tuple[Solve, bool]:
        """A solver for K + diag(δ, −ε); and whether H + δ is positive definite along the constraints, which
        is so just if that matrix has as many positive eigenvalues as there are variables."""
        diagonal = self.diagonal - epsilon * self._dual
        diagonal[: self.variables] = self.diagonal[: self.variables] + delta
        if sparse.issparse(self.matrix):
            self._upper.data[self._upper.indptr[1:] - 1] = diagonal
            try:
                solver = qdldl.Solver(self._upper, upper=True)
            except (RuntimeError, ValueError):  # a pivot is zero
                return lambda b: np.full(len(b), np.nan), False
            return solver.solve, bool((solver.factors()[1] > 0).sum() == self.variables)
        matrix = self.matrix.copy().T
        np.fill_diagonal(matrix, diagonal)
        factor, pivots, singular = lapack.dsytrf(matrix, lwork=64 * len(matrix), overwrite_a=True)
        # Each 2 × 2 pivot has one eigenvalue of each sign.
        count = (factor.diagonal()[pivots > 0] > 0).sum() + (pivots < 0).sum() // 2
        return lambda b: lapack.dsytrs(factor, pivots, b)[0], not singular and bool(count == self.variables)

    def pivoted(self, shift: float) -> Solve:
        """A solver for K + diag(shift, −shift) that stays accurate when the shift is tiny."""
        if not sparse.issparse(self.matrix):
            return self.factorise(shift, shift)[0]
        if len(self.diagonal) <= PIVOTED or np.diff(self.matrix.indptr).max() <= SMALL:
            shifts = np.where(np.arange(len(self.diagonal)) < self.variables, shift, -shift * self._dual)
            with suppress(RuntimeError):  # It is singular.
                return cast(Solve, splu(sparse.csc_array(self.matrix + sparse.diags_array(shifts))).solve)
        return self.factorise(shift)[0]

    def refined(self, solve: Solve, delta: Array | float) -> Solve:
        """A solver for K + diag(δ, 0), by iterative refinement with one from `factorise`."""

        def improved(b: Array) -> Array:
            z = solve(b)
            for _ in range(REFINEMENTS):
                rest = b - self.matrix @ z
                rest[: self.variables] -= delta * z[: self.variables]
                if not np.abs(rest).max() > 1e-12 * np.abs(b).max():
                    break
                z += solve(rest)
            return z

        return improved
