"""What the solvers need of a program: minimise cost(v) subject to rows(v) ∈ cones.

The Lagrangian is cost(v) − yᵀrows(v), with multipliers y in the dual cones.
"""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from scipy import sparse

from cvx_sca.arrays import Array
from cvx_sca.nonlinear.cones import Cones, Matrix

CHEAP = 1e-4
"""An entry that costs less than this fraction of the dearest gets a barrier and a damping of its own size."""


class Local(ABC):
    """A program at one point. Derivatives are computed when they are first needed."""

    v: Array
    cost: float
    rows: Array

    @property
    @abstractmethod
    def slopes(self) -> tuple[Array, Matrix]:
        """The cost's gradient, and the rows' Jacobian."""

    @abstractmethod
    def hessian(self, y: Array, weight: float = 1.0) -> Matrix:
        """The Hessian of weight·cost − yᵀrows."""

    def terms(self, y: Array) -> Array:
        """For each entry of the Lagrangian's gradient, the sum of the magnitudes of its terms."""
        return np.abs(self.slopes[0]) + np.abs(y) @ abs(self.slopes[1])

    @property
    def sizes(self) -> Array:
        """For each row, the sum of the magnitudes of its terms."""
        return np.abs(self.rows)

    def at_kink(self, y: Array) -> bool:
        """Whether the Lagrangian is not differentiable here."""
        return False

    def residual(self, y: Array) -> Array:
        """The Lagrangian's gradient."""
        return self.slopes[0] - y @ self.slopes[1]

    @property
    def defined(self) -> bool:
        """Whether the cost and the rows have finite values."""
        return bool(np.isfinite(self.cost) and np.isfinite(self.rows).all())

    @cached_property
    def finite(self) -> bool:
        """Whether they have finite slopes too."""
        if not self.defined:
            return False
        gradient, jacobian = self.slopes
        entries = jacobian.data if sparse.issparse(jacobian) else jacobian
        return bool(np.isfinite(gradient).all() and np.isfinite(entries).all())


class Model(ABC):
    """A program. Its first `size` variables are the problem's own, and the others are epigraph variables."""

    size: int
    cones: Cones
    weights: Array
    """For each row, 1; or 1/S if it is one of S rows, one for each sample, that enter a mean."""
    counts: Array | float = 1.0
    """For each variable, 1; or S if it is one of S, one for each sample."""
    hard: Array
    """Which rows can always be met, and must be for the others to have a value."""
    precision: float = 1e-13
    """The rounding error of a gradient, relative to its terms."""

    @abstractmethod
    def at(self, v: Array) -> Local:
        """The program at a point."""

    @abstractmethod
    def extents(self, v: Array) -> Array:
        """For each entry, a positive length over which its variable may be expected to move."""

    def magnitudes(self, v: Array) -> Array:
        """|v|, where the two parts of a complex entry both have its modulus."""
        return np.abs(v)


def scaled(matrix: Matrix, rows: Array, columns: Array) -> Matrix:
    """diag(rows)·matrix·diag(columns)"""
    if not sparse.issparse(matrix):
        return rows[:, None] * matrix * columns
    matrix = matrix.tocsr(copy=True)
    matrix.data *= np.repeat(rows, np.diff(matrix.indptr)) * columns[matrix.indices]
    return matrix


def row_maxima(matrix: Matrix, columns: Array) -> Array:
    """The largest magnitude in each row of matrix·diag(columns)."""
    if not sparse.issparse(matrix):
        return np.abs(matrix * columns).max(axis=1, initial=0.0)
    matrix, found = matrix.tocsr(), np.zeros(matrix.shape[0])
    if (filled := np.diff(matrix.indptr) > 0).any():
        entries = np.abs(matrix.data * columns[matrix.indices])
        found[filled] = np.maximum.reduceat(entries, matrix.indptr[:-1][filled])
    return found


def positive(values: Array, otherwise: Array | float = 1.0) -> Array:
    """The values that are positive and finite, and `otherwise` in place of the rest."""
    return np.where((values > 0) & (values < np.inf), values, otherwise)


@np.errstate(all="ignore")
def length_that_costs(cost: float, slopes: Array, curvatures: Array) -> Array:
    """The t with slopes·t + curvatures·t²/2 = cost."""
    return 2 * cost / (slopes + np.hypot(slopes, np.sqrt(2 * cost) * np.sqrt(curvatures)))


def curvatures(hessian: Matrix, slopes: Array, v: Array) -> Array:
    """The magnitudes of the diagonal; but 0 where it only says that a slope dies away, as that of √x does."""
    bends = hessian.diagonal()
    return np.where((bends < 0) & (-bends * np.abs(v) < slopes), 0.0, np.abs(bends))


class Scale:
    """The units in which the solvers work near a point. They decide no verdict.

    The unit of cost is the most that moving one entry by its own magnitude costs. An entry's unit is the
    length that costs as much, up to the extent of its variable. A row's is what it changes by over those.
    """

    @np.errstate(all="ignore")
    def __init__(self, model: Model, here: Local, slopes: Array, hessian: Matrix) -> None:
        own, extents, bends = (
            model.magnitudes(here.v),
            model.extents(here.v),
            curvatures(hessian, slopes, here.v),
        )
        self.extents, self.cost = extents, float((model.counts * (slopes * own + bends * own**2 / 2)).max())
        if not self.cost > 0:
            self.cost = float((slopes * extents + bends * extents**2 / 2).max()) or 1.0
        self.lengths = np.maximum(
            own, np.minimum(positive(length_that_costs(self.cost, slopes, bends), np.inf), extents)
        )
        changes = np.maximum(row_maxima(here.slopes[1], self.lengths), np.abs(here.rows))
        self.rows = positive(model.cones.over_each(changes))
        self.importance = positive(
            (slopes * self.lengths + bends * self.lengths**2) / (CHEAP * self.cost / model.counts)
        ).clip(CHEAP**6, 1.0)
        """1 for each entry; or less, in proportion, for one that costs less than `CHEAP`."""


class Quadratic(Model):
    """The quadratic program with a model's cones, and these values and derivatives at `centre`."""

    def __init__(
        self, model: Model, centre: Array, rows: Array, slopes: tuple[Array, Matrix], hessian: Matrix
    ) -> None:
        self.size, self.cones, self.weights, self.hard = model.size, model.cones, model.weights, model.hard
        self.counts = model.counts
        self.model, self.centre, self.data = model, centre, (rows, *slopes, hessian)

    def at(self, v: Array) -> Local:
        return _QuadraticAt(self, v)

    def extents(self, v: Array) -> Array:
        return self.model.extents(self.centre)


class _QuadraticAt(Local):
    def __init__(self, model: Quadratic, v: Array) -> None:
        (rows, gradient, jacobian, self._hessian), step = model.data, v - model.centre
        turn = self._hessian @ step
        self.v, self.cost, self.rows = v, float((gradient + turn / 2) @ step), rows + jacobian @ step
        self._slopes = gradient + turn, jacobian

    @property
    def slopes(self) -> tuple[Array, Matrix]:
        return self._slopes

    def hessian(self, y: Array, weight: float = 1.0) -> Matrix:
        return weight * self._hessian


class Elastic(Model):
    """minimise ‖e‖²/2 subject to rows(v) + units∘e ∈ cones, with an e for each row that is not hard."""

    def __init__(self, model: Model, units: Array) -> None:
        self.size, self.cones, self.weights, self.hard = model.size, model.cones, model.weights, model.hard
        self.model, self.soft = model, np.flatnonzero(~model.hard)
        self.shift = sparse.diags_array(units).tocsc()[:, self.soft]

    def at(self, v: Array) -> Local:
        return _ElasticAt(self, v)

    def extents(self, v: Array) -> Array:
        return np.r_[self.model.extents(v[: len(v) - len(self.soft)]), np.ones(len(self.soft))]


class _ElasticAt(Local):
    def __init__(self, model: Elastic, v: Array) -> None:
        own, self._e = np.split(v, [len(v) - len(model.soft)])
        self.inner, self._shift = model.model.at(own), model.shift
        self.v, self.rows = v, self.inner.rows + model.shift @ self._e
        self.cost = float(self._e @ self._e / 2) if self.inner.defined else np.nan

    @cached_property
    def slopes(self) -> tuple[Array, Matrix]:
        gradient, jacobian = self.inner.slopes
        return np.r_[0 * gradient, self._e], sparse.hstack([sparse.csr_array(jacobian), self._shift], "csr")

    def hessian(self, y: Array, weight: float = 1.0) -> Matrix:
        blocks = [sparse.csr_array(self.inner.hessian(y, 0.0)), weight * sparse.eye_array(len(self._e))]
        return sparse.block_diag(blocks, "csr")
