"""CVXPY's compiled cone program, rescaled and handed straight to Clarabel and SCS:

    minimise ½vᵀPv + cᵀv  subject to  b − Av in a product of cones,

where v holds the user's coordinates z and CVXPY's auxiliary variables. The linear and proximal terms are
added to c and P here, so a re-solve, a projection or a linear maximisation needs no work from CVXPY.
"""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from cvx_sca.arrays import Array
from cvx_sca.convex.cone_solvers import by_clarabel, by_scs
from cvx_sca.convex.duality import Lagrangian, cone_of_rows, is_farkas_certificate, least_curvature
from cvx_sca.expressions.internals import Tensors

ROUNDING = 1e-13
"""An equation with coefficients below this is left unscaled: it is the rounding of a symmetry condition."""
SOLVED = 1e-8
"""The residuals and duality gap of the scaled program up to which an answer counts as solved."""
POLISHES = ((1e-10, 500), (1e-14, 2000))
"""The tolerances and iterations with which SCS improves on Clarabel's answer. An interior point is off by the
root of its duality gap along a curved boundary, while SCS's error is that of its residuals."""
SMALL = 20_000
"""Up to this many entries, products with A are quicker if it is dense."""
REACH = 100.0
"""No variable of the cone program is taken to move by more than so many times its size on the whole set."""
ACTIVE = 1e-6
"""An inequality counts as active if its slack is below this fraction of its magnitude."""
REFUSALS = {"PrimalInfeasible": "empty", "DualInfeasible": "unbounded"}


class Attempt(NamedTuple):
    """A solver's point, and what it says of it: "solved", "inexact", "failed", "empty" or "unbounded"."""

    z: Array
    status: str
    v: Array | None = None
    """All the variables, unscaled."""
    y: Array | None = None
    """The multipliers, unscaled. For "empty" they are the proposed certificate of that."""


Stage = tuple[dict[str, Array], str]
"""Where the next solver can start, which is empty if this one found no point; and the status."""


class Layout:
    """Where the entries of A, b, c and P lie, and the linear maps from the Parameters to their values."""

    def __init__(self, tensors: Tensors, z: cp.Variable, u: cp.Parameter) -> None:
        self.dims, self._places = tensors.dims, tensors.parameters
        dims, first, width = tensors.dims, tensors.variables[z.id], tensors.c.shape[0] - 1
        self.where, triangles = slice(first, first + z.size), [n * (n + 1) // 2 for n in dims.psd]
        self.cone = cone_of_rows(dims)
        self.shape = (len(self.cone), width)
        tensor, height = tensors.a, len(self.cone)
        keys = np.unique(tensor.row[tensor.row < height * width])
        self.a, self.c = -_rows(tensor, keys), tensors.c[:width]
        self.b = _rows(tensor, height * width + np.arange(height))
        self.relaxation = self.b[:, self._places[u.id] : self._places[u.id] + u.size].T
        """(∂b/∂u)ᵀ, which turns the cones' multipliers into those of the constraints' rows."""
        self.offset = tensors.c[width:]
        self.columns, self.rows = np.divmod(keys, height)
        self.own = (self.columns >= first) & (self.columns < self.where.stop)
        # SCS lists the triangle of a semidefinite cone by rows, and Clarabel by columns.
        self.order, start = np.arange(height), dims.zero + dims.nonneg + sum(dims.soc)
        for n, size in zip(dims.psd, triangles, strict=True):
            self.order[start : start + size] = start + np.lexsort(np.triu_indices(n))
            start += size
        moved = np.argsort(self.order)[self.rows]
        self.resorted = np.lexsort((moved, self.columns))
        self.moved = moved[self.resorted]
        self._quadratic(tensors.p)

    def _quadratic(self, entries: sparse.coo_array) -> None:
        """The upper triangle of P, with room on its diagonal for the proximal term."""
        width = self.shape[1]
        keys, diagonal = entries.row.astype(int), np.r_[self.where] * (width + 1)
        keys = np.union1d(keys[keys % width <= keys // width], diagonal)
        self.p = _rows(entries, keys)
        (self.p_columns, self.p_rows), self.proximal = np.divmod(keys, width), np.isin(keys, diagonal)

    def vector(self, values: Mapping[cp.Parameter, Array]) -> Array:
        """The Parameters' values end to end, and a 1 for the constants."""
        vector = np.zeros(self.c.shape[1])
        vector[-1] = 1.0
        for parameter, value in values.items():
            if (first := self._places.get(parameter.id)) is not None:
                vector[first : first + value.size] = value.ravel(order="F")
        return vector


class Cones:
    """The program for one value of the Parameters, scaled to entries near 1.

    z is measured in `unit`s, one for all entries or one for each; each cone's rows are divided by their
    size; then the auxiliary variables are scaled to fit. That removes the units of the variables and of the
    constraints. All variables are measured from `anchor`.
    """

    def __init__(
        self, layout: Layout, parameters: Array, unit: float | Array, anchor: Array | None = None
    ) -> None:
        self.layout, self._parameters, columns = layout, parameters, layout.columns
        a, self._b, self._c, self._p = (
            part @ parameters for part in (layout.a, layout.b, layout.c, layout.p)
        )
        self._entries = a
        if layout.shape[0] * layout.shape[1] > SMALL:
            self._a = _matrix(a, layout.rows, columns, layout.shape)
        else:
            self._a = np.zeros(layout.shape)
            self._a[layout.rows, columns] = a
        self._anchor = np.zeros(layout.shape[1]) if anchor is None else anchor
        b = self._b - self._a @ self._anchor
        heights, self._widths = _equilibrate(layout, a, b, unit, anchor is not None)
        self._heights = heights[layout.cone]
        self.b, a = b / self._heights, a * self._widths[columns] / self._heights[layout.rows]
        self.a = self.for_clarabel = _matrix(a, layout.rows, columns, layout.shape)
        if layout.dims.psd:
            self.for_clarabel = _matrix(a[layout.resorted], layout.moved, columns, layout.shape)

    def zoomed(self, unit: float | Array, anchor: Array | None = None) -> "Cones":
        """The same program, scaled for an answer within about `unit` of the anchor."""
        return Cones(self.layout, self._parameters, unit, anchor)

    @cached_property
    def _hessian(self) -> sparse.csc_array:
        layout, width = self.layout, len(self._c)
        upper = _matrix(self._p, layout.p_rows, layout.p_columns, (width, width))
        if (layout.p_rows == layout.p_columns).all():
            return upper
        return upper + sparse.triu(upper, 1).T

    @cached_property
    def _curvature(self) -> Array:
        diagonal = (self.layout.p_rows == self.layout.p_columns).all()
        return self._hessian.diagonal() if diagonal else least_curvature(self._hessian)

    def cost(self, v: Array) -> tuple[float, float]:
        """The cost at v, and the sum of its terms' magnitudes."""
        terms = np.append(v * (self._c + self._hessian @ v / 2), self.layout.offset @ self._parameters)
        return float(terms.sum()), float(np.abs(terms).sum())

    def data_magnitudes(self, v: Array | None = None) -> Array:
        """For each entry of z, the least magnitude at which it equals a constant beside it, or else ∞.

        That is |b_i/A_ij| over the rows, without the inequalities that are slack at v; or |c_j/P_jj|.
        """
        layout, b, dims = self.layout, np.abs(self._b), self.layout.dims
        if v is not None:
            rows = slice(dims.zero, dims.zero + dims.nonneg)
            b[rows] *= (self._b - self._a @ v)[rows] <= ACTIVE * b[rows]
        with np.errstate(all="ignore"):
            least, ratios = np.abs(self._c / self._curvature), b[layout.rows] / np.abs(self._entries)
        least[~(least > 0)] = np.inf
        np.minimum.at(least, layout.columns[ratios > 0], ratios[ratios > 0])
        return least[layout.where]

    def guess(self) -> Array:
        """A magnitude for each entry of z before any is known: its data's, or else the median of those."""
        known = np.isfinite(data := self.data_magnitudes())
        return np.where(known, data, np.median(data[known]) if known.any() else 1.0)

    def proves_empty(self, y: Array) -> bool:
        """Whether y is a certificate that no point is feasible."""
        return is_farkas_certificate(self._a, self._b, self.layout.dims, y)

    def lagrangian(
        self, v: Array, weight: float, slopes: Array, curvature: float, reach: float = REACH
    ) -> Lagrangian:
        """For weight·cost, plus terms in z whose gradients at v are the rows of `slopes`."""
        where, quadratic = self.layout.where, self._hessian @ v
        gradient, terms = weight * (self._c + quadratic), weight * (np.abs(self._c) + np.abs(quadratic))
        bends = weight * self._curvature
        gradient[where] += slopes.sum(axis=0)
        terms[where] += np.abs(slopes).sum(axis=0)
        bends[where] += 2 * curvature
        distances = reach * (self._widths + np.abs(v))
        return Lagrangian(self._a, self._b, self.layout.dims, v, gradient, terms, bends, distances)

    def attempts(
        self, weight: float, linear: Array, curvature: float, rough: bool = False
    ) -> Iterator[Attempt]:
        """Ever more laborious answers to: minimise weight·cost + linear@z + curvature·‖z‖².

        `rough` puts Clarabel's answer first, unpolished: that is enough where only the value matters.
        """
        layout, widths, anchor = self.layout, self._widths, self._anchor
        entries = (weight * self._p + 2 * curvature * layout.proximal) * widths[layout.p_rows]
        entries *= widths[layout.p_columns]
        c = weight * (self._c + self._hessian @ anchor if anchor.any() else self._c)
        c[layout.where] += linear + 2 * curvature * anchor[layout.where]
        c *= widths
        largest = max(np.abs(c).max(), np.abs(entries).max()) or 1.0
        p, c = _matrix(entries / largest, layout.p_rows, layout.p_columns, (len(c), len(c))), c / largest

        def unscaled(found: dict[str, Array], status: str) -> Attempt:
            if not found:
                return Attempt(np.full(len(linear), np.nan), status)
            if status == "empty":
                return Attempt(np.full(len(linear), np.nan), status, None, found["y"] / self._heights)
            v = anchor + widths * found["x"]
            return Attempt(v[layout.where], status, v, largest * found["y"] / self._heights)

        for careful in (False, True):
            start, status = self._clarabel(p, c, 1e-11 if rough or layout.dims.psd else 1e-13, careful)
            plain, start = unscaled(start, status), {} if status == "empty" else start
            if first := rough or status in REFUSALS.values():
                yield plain
            for tolerance, iterations in POLISHES:
                start, status = self._scs(p, c, start, tolerance, iterations)
                yield unscaled(start, status)
            if not first:
                yield plain

    def _clarabel(self, p: sparse.csc_array, c: Array, tolerance: float, careful: bool) -> Stage:
        dims, order = self.layout.dims, self.layout.order
        data = p, c, self.for_clarabel, self.b[order]
        if (found := by_clarabel(*data, dims.zero, dims.nonneg, dims, (tolerance, SOLVED), careful)) is None:
            return {}, "inexact"
        verdict = str(found.status).removeprefix("Almost")
        start = {"x": np.array(found.x), "y": np.empty(len(order)), "s": np.empty(len(order))}
        start["y"][order], start["s"][order] = found.z, found.s
        usable = verdict != "DualInfeasible" and all(np.isfinite(part).all() for part in start.values())
        status = "solved" if verdict == "Solved" else REFUSALS.get(verdict, "inexact")
        return start if usable else {}, status

    def _scs(
        self, p: sparse.csc_array, c: Array, start: dict[str, Array], tolerance: float, iterations: int
    ) -> Stage:
        dims, data = self.layout.dims, {"P": p, "A": self.a, "b": self.b, "c": c}
        found = by_scs(data, dims.zero, dims.nonneg, dims, start, tolerance, iterations)
        solved = all(found["info"][name] <= SOLVED for name in ("res_pri", "res_dual", "gap"))
        end = {name: found[name] for name in "xys"}
        usable = all(np.isfinite(part).all() for part in end.values())
        return end if usable else {}, "solved" if solved else "inexact"


def _equilibrate(
    layout: Layout, a: Array, b: Array, unit: float | Array, anchored: bool
) -> tuple[Array, Array]:
    """The size of each cone's rows and of each variable. Sizes spread from z and b, a cone at a time.

    If `anchored`, b is a slack, which may be next to nothing, so it only adds to a size that z has set.
    """
    cone, count, zero = layout.cone[layout.rows], layout.cone[-1] + 1, layout.dims.zero
    widths = np.zeros(layout.shape[1])
    widths[layout.where] = unit
    own, constant = _largest(cone, a * widths[layout.columns], count), _largest(layout.cone, b, count)
    heights = np.where(anchored & (own == 0), 0.0, np.maximum(own, constant))
    heights[:zero][heights[:zero] < ROUNDING * min(np.min(unit), 1.0)] = 0.0
    while not widths.all():
        reach = _largest(layout.columns, a / np.where(heights > 0, heights, np.inf)[cone], len(widths))
        reached = (widths == 0) & (reach > 0)
        if reached.any():
            widths[reached] = 1 / reach[reached]
        else:
            widths[widths == 0] = widths[widths > 0].min()
        auxiliary = _largest(cone, a * widths[layout.columns] * ~layout.own, count)
        heights = np.where(heights > 0, heights, np.maximum(auxiliary, constant * (auxiliary > 0)))
    return np.where(heights > 0, heights, np.where(constant > 0, constant, 1.0)), widths


def _rows(tensor: sparse.coo_array, keys: Array) -> sparse.csr_array:
    """The rows with these sorted numbers."""
    kept = np.isin(tensor.row, keys)
    places = np.searchsorted(keys, tensor.row[kept]), tensor.col[kept]
    return sparse.csr_array((tensor.data[kept], places), (len(keys), tensor.shape[1]))


def _matrix(entries: Array, rows: Array, columns: Array, shape: tuple[int, int]) -> sparse.csc_array:
    """A sparse matrix from entries that are sorted by column."""
    return sparse.csc_array((entries, rows, np.searchsorted(columns, np.arange(shape[1] + 1))), shape)


def _largest(groups: Array, values: Array, count: int) -> Array:
    """The largest magnitude in each group."""
    largest = np.zeros(count)
    np.maximum.at(largest, groups, np.abs(values))
    return largest
