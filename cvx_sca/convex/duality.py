"""Weak duality for a cone program, checked in NumPy: minimise f(v) subject to b − Av in a cone K.

For any v, any y in the dual cone and r = ∇f(v) + Aᵀy, every feasible v + d has

    f(v) − f(v + d)  ≤  yᵀ(b − Av) − rᵀd − ½ Σ h_j d_j²,

if the Hessian of f is at least diag(h). A solver only proposes y. The set need not be bounded.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from cvx_sca.arrays import EPSILON, Array
from cvx_sca.expressions.internals import ConeSizes

BALANCED = 1e-13
"""An entry of r below this fraction of its terms is rounding: it vanishes if they change by as little."""
NEGLIGIBLE = 1e-9
"""A repair drops a cone's multiplier if it is below this fraction of the others that act on its variables."""
ROUNDINGS = 10
"""A gap within this many rounding errors cannot be improved."""
SLACK = 1e-3
"""A repair drops an inequality whose slack is above this fraction of its terms."""
TINY = np.finfo(float).tiny
DENSE_ENTRIES = 500_000
"""A repair is a dense least-squares problem, which is solved up to this size."""


@dataclass(frozen=True, eq=False)
class Lagrangian:
    """A cone program around the point v. `dims` and the order of the rows are those of CVXPY for SCS."""

    a: Array | sparse.csc_array
    b: Array
    dims: ConeSizes
    v: Array
    gradient: Array
    terms: Array
    """The sum of the magnitudes that were added to get each entry of the gradient."""
    curvature: Array
    """h, as from `least_curvature`."""
    reach: Array
    """How far each entry of the optimum can be from v; infinite if that is not known."""

    def gap(self, y: Array) -> tuple[float, float]:
        """A bound on f(v) − min f, and its rounding error. What v gains by a violation counts as a loss."""
        y, sizes = into_dual_cone(y, self.dims), abs(self.a)
        products = np.bincount(cone_of_rows(self.dims), y * (self.b - self.a @ self.v))
        residual, terms = np.abs(self.gradient + self.a.T @ y), self.terms + sizes.T @ np.abs(y)
        noise = np.minimum(residual, BALANCED * terms)
        with np.errstate(all="ignore"):
            curved = (residual + EPSILON * terms) ** 2 / (2 * self.curvature)
            straight = np.where(residual > noise, (residual - noise) * self.reach, 0.0)
        bound = np.abs(products).sum() + np.fmin(curved, straight + noise * np.abs(self.v)).sum()
        return float(bound), 2 * EPSILON * float(np.abs(y) @ (np.abs(self.b) + sizes @ np.abs(self.v)))

    def best_gap(self, y: Array, enough: float) -> tuple[float, float]:
        """The `gap` of the `best_multipliers`."""
        return self.best_multipliers(y, enough)[1]

    def best_multipliers(self, y: Array, enough: float) -> tuple[Array, tuple[float, float]]:
        """Of y, its repairs and zero, the first whose gap is `enough` or mere rounding, or else the best."""

        def options() -> Iterator[Array]:
            yield (inside := into_dual_cone(y, self.dims))
            forces = np.bincount(cone := cone_of_rows(self.dims), np.abs(inside) * abs(self.a).sum(axis=1))
            yield self.repaired(np.where(forces[cone] < NEGLIGIBLE * forces.max(), 0.0, inside))
            yield 0 * inside
            yield self.repaired(inside)

        tried = []
        for option in options():
            gap, rounding = self.gap(option)
            tried.append((option, (gap if gap >= 0 else np.inf, rounding)))
            if gap + rounding <= enough or (
                len(tried) > 2 and min(g - ROUNDINGS * r for _, (g, r) in tried) <= 0
            ):
                break
        return min(tried, key=lambda pair: sum(pair[1]))

    def repaired(self, y: Array) -> Array:
        """y with no multiplier on slack cones, and changed in proportion so that r = 0 where f is flat."""
        cone, flat = cone_of_rows(self.dims), np.flatnonzero(self.curvature == 0)
        if not 0 < len(flat) * len(y) <= DENSE_ENTRIES:
            return y
        a, slack = self.a if isinstance(self.a, np.ndarray) else self.a.toarray(), self.b - self.a @ self.v
        forces, size = np.abs(a * y[:, None]), np.abs(self.v)
        fractions = (forces / np.maximum(self.terms + forces.sum(axis=0), TINY)).max(axis=1)
        loose = slack > SLACK * (np.abs(self.b) + np.abs(a) @ (size + SLACK * size.max()))
        loose &= (self.dims.zero <= cone) & (cone < self.dims.zero + self.dims.nonneg)
        y = np.where((np.bincount(cone, fractions)[cone] < NEGLIGIBLE) | loose, 0.0, y)
        a, gradient = a[:, flat], self.gradient[flat]
        for _ in range(2):
            terms = np.maximum(self.terms[flat] + np.abs(y) @ np.abs(a), TINY)
            change = np.linalg.lstsq(
                (a * y[:, None] / terms).T, -(gradient + y @ a) / terms, rcond=NEGLIGIBLE / 10
            )[0]
            y = into_dual_cone(y * np.where(np.abs(1 + change) < NEGLIGIBLE, 0.0, 1 + change), self.dims)
        return y


def is_farkas_certificate(a: Array | sparse.csc_array, b: Array, dims: ConeSizes, y: Array) -> bool:
    """Whether y, or its repair, has Aᵀy = 0 and bᵀy = −1 in the dual cone. Then b − Av is in K for no v.

    These equations say that y bounds the cost t subject to −Av − bt in K, which is what `gap` checks.
    """
    if not b @ y < 0:
        return False
    a, last = (
        sparse.hstack([sparse.csc_array(a), b[:, None]], "csc"),
        np.eye(1, a.shape[1] + 1, a.shape[1])[0],
    )
    program = Lagrangian(a, 0 * b, dims, 0 * last, last, last, 0 * last, last + np.inf)
    y, (gap, _) = program.best_multipliers(y / -(b @ y), 0.0)
    return bool(gap == 0 and b @ y < -BALANCED * np.abs(b) @ np.abs(y))


def least_curvature(p: sparse.csc_array) -> Array:
    """An h with P ⪰ diag(h), for a sparse positive semidefinite P."""
    h = np.array(p.diagonal())
    coupled = np.flatnonzero((np.asarray((p != 0).sum(axis=0)).ravel() > 1) & (h > 0))
    if len(coupled):
        block = sparse.csr_array(p)[coupled][:, coupled].toarray() / np.sqrt(np.outer(h[coupled], h[coupled]))
        h[coupled] *= max(np.linalg.eigvalsh(block)[0] - 8 * len(coupled) * EPSILON, 0.0)
    return h


def cone_of_rows(dims: ConeSizes) -> Array:
    """The number of each row's cone. Each equation and each inequality is a cone of its own."""
    triangles = [n * (n + 1) // 2 for n in dims.psd]
    sizes = [1] * (dims.zero + dims.nonneg) + dims.soc + triangles + [3] * (dims.exp + len(dims.p3d))
    return np.repeat(np.arange(len(sizes)), sizes)


@np.errstate(all="ignore")
def into_dual_cone(y: Array, dims: ConeSizes) -> Array:
    """A point of the dual cone, which is y if y lies in it."""
    y, start = y.copy(), dims.zero + dims.nonneg
    y[dims.zero : start] = np.maximum(y[dims.zero : start], 0.0)
    for size in dims.soc:
        y[start] = max(y[start], np.linalg.norm(y[start + 1 : start + size]))
        start += size
    for n in dims.psd:
        rows, columns = np.triu_indices(n)
        part, matrix = y[start : start + len(rows)], np.zeros((n, n))
        matrix[columns, rows] = part / np.where(rows == columns, 1.0, np.sqrt(2))
        part[rows == columns] -= min(np.linalg.eigvalsh(matrix)[0], 0.0)
        start += len(rows)
    # The exponential cone's dual is the closure of u < 0, w > 0, v ≥ u + u·log(−w/u).
    u, v, w = y[start : start + 3 * dims.exp].reshape(-1, 3).T
    w[:] = np.maximum(w, 0.0)
    u[:] = np.where(w > 0, np.minimum(u, 0.0), 0.0)
    v[:] = np.maximum(v, np.where(u < 0, u + u * np.log(-w / u), 0.0))
    # A power cone's dual is (u/α)^α (v/(1 − α))^(1 − α) ≥ |w|.
    (u, v, w), alpha = y[start + 3 * dims.exp :].reshape(-1, 3).T, np.array(dims.p3d)
    u[:], v[:] = np.maximum(u, 0.0), np.maximum(v, 0.0)
    mean = (u / alpha) ** alpha * (v / (1 - alpha)) ** (1 - alpha)
    w[:] = np.clip(w, -mean, mean)
    return y
