"""A compiled cone program with linear rows and a quadratic cost added in NumPy, for a step d from its anchor:

    minimise cᵀd + ½dᵀHd + Σ penalty_j·breach_j  subject to  the cones, and  values + matrix·d ≤ 0 or = 0.

A row with a finite penalty may be broken at that price. CVXPY has no part in a solve.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cvx_sca.arrays import Array
from cvx_sca.convex.cone_solvers import ConeProgram
from cvx_sca.convex.conic import Cones

STRONG = 1e-4
"""A row counts as holding the answer if its multiplier is above this share of the largest."""


class Answer(NamedTuple):
    """A solution, in the units of the problem."""

    step: Array
    multipliers: Array
    """Those of the added rows."""
    breaches: Array
    """By how much the step breaks each added row."""
    normals: Array
    """The scaled normals of all the constraints that hold the answer, in all the solver's variables."""
    unit: float
    """The cost that the solver saw as 1."""
    error: float
    """The solver's duality gap and residuals, in that unit."""


@dataclass(frozen=True, eq=False)
class Extended:
    """The entries of d are the cones' own variables z, and then any number of further ones."""

    cones: Cones
    widths: Array
    """The size of each entry of d."""
    matrix: sparse.coo_array
    values: Array
    equations: Array
    penalties: Array

    def solve(
        self, c: Array, hessian: Array, damping: float = 0.0, rounds: int = 1, polish: bool = False
    ) -> list[Answer]:
        """The answer, if there is one. H covers the first entries, and `damping` adds to it in solver units.

        Each further round turns the linear rows that hold the last answer into equations, and takes what
        they cancel out of the cost. So a huge slope against them does not drown the rest.
        """
        a, b, heights, columns, (rows, slack_rows) = self._scaled()
        first, size, dims = len(self.values) + len(slack_rows), len(hessian), self.cones.layout.dims
        q, slacks = np.zeros(a.shape[1]), slice(a.shape[1] - len(slack_rows), None)
        q[columns], q[slacks] = c * self.widths, (self.penalties * heights)[slack_rows]
        curvature, upper = hessian * np.outer(self.widths[:size], self.widths[:size]), np.triu_indices(size)
        linear = first + dims.zero + dims.nonneg
        fixed = np.zeros(linear, bool)
        fixed[: len(self.values)], fixed[first : first + dims.zero] = self.equations, True
        answers, taken = list[Answer](), np.zeros(len(b))
        for _ in range(rounds):
            unit = max(np.abs(q[: slacks.start]).max(), STRONG * q[slacks].max(initial=0.0))
            unit = max(unit, (1e-14 if unit else 1.0) * np.abs(curvature).max()) or 1.0
            entries = (curvature / unit + damping * np.eye(size))[upper]
            where = [columns[index][entries != 0] for index in upper]
            p = sparse.csc_array((entries[entries != 0], where), (len(q), len(q)))
            order = np.concatenate([np.argsort(~fixed, kind="stable"), np.arange(linear, len(b))])
            moved = sparse.csc_array((a.data, (np.argsort(order)[a.row], a.col)), a.shape)
            program = ConeProgram(
                p, q / unit, moved, b[order], int(fixed.sum()), linear, dims, self.cones.layout.order
            )
            if (found := program.solve(polish)) is None:
                break
            v, y, s = found.x, np.empty(len(b)), np.empty(len(b))
            y[order], s[order] = found.y, found.s
            multipliers, breaches = (taken + unit * y)[: len(heights)] / heights, np.zeros(len(heights))
            np.add.at(
                breaches,
                slack_rows,
                np.where(v[slacks] > y[rows].clip(min=1e-9), v[slacks], 0) * heights[slack_rows],
            )
            holding = (np.abs(y) > s)[:linear] | fixed
            normals = self._normals(a, y, holding, columns[:size])
            answers.append(
                Answer(v[columns] * self.widths, multipliers, breaches, normals, unit, found.error)
            )
            strong = holding & (np.abs(y[:linear]) > STRONG * np.abs(y).max(initial=1.0))
            if len(answers) == rounds or not strong.any():
                break
            pull = np.zeros(len(b))
            pull[:linear], fixed = unit * y[:linear] * strong, fixed | strong
            q, taken = q + a.T @ pull, taken + pull
            if np.abs(q[: slacks.start]).max() > 0.1 * unit:  # the solver would see no more than it did
                break
        return answers

    def _scaled(self) -> tuple[sparse.coo_array, Array, Array, Array, tuple[Array, Array]]:
        """A and b for the added rows, the slacks' signs and the cones; the added rows' sizes; d's columns;
        and for each slack, the row of its sign and the row that it relaxes."""
        cones, matrix, count = self.cones, self.matrix, len(self.values)
        own, (height, width) = np.r_[cones.layout.where], cones.layout.shape
        columns = np.concatenate([own, width + np.arange(len(self.widths) - len(own))])
        entries, heights = matrix.data * self.widths[matrix.col], np.zeros(count)
        np.maximum.at(heights, matrix.row, np.abs(entries))
        heights = np.maximum(heights, np.abs(self.values))
        heights[heights == 0] = 1.0
        soft = np.isfinite(self.penalties)
        relaxed = np.concatenate([np.flatnonzero(soft), np.flatnonzero(soft & self.equations)])
        signs, each = np.where(np.arange(len(relaxed)) < soft.sum(), -1.0, 1.0), np.arange(len(relaxed))
        start, block = width + len(self.widths) - len(own), cones.for_clarabel
        data = [entries / heights[matrix.row], signs, -np.ones(len(each)), block.data]
        rows = [matrix.row, relaxed, count + each, count + len(each) + block.indices]
        places = [columns[matrix.col], start + each, start + each, cones.layout.columns]
        shape = (count + len(each) + height, start + len(each))
        a = sparse.coo_array((np.concatenate(data), (np.concatenate(rows), np.concatenate(places))), shape)
        b = np.concatenate([-self.values / heights, np.zeros(len(each)), cones.b[cones.layout.order]])
        return a, b, heights, columns, (count + each, relaxed)

    def _normals(self, a: sparse.coo_array, y: Array, holding: Array, first: Array) -> Array:
        """Those of the linear rows that hold and the curved cones that pull, with `first` in front."""
        if a.shape[0] * a.shape[1] > 2_000_000:
            return np.zeros((0, len(first)))
        dense, linear = a.toarray(), len(holding)
        curved = self.cones.layout.cone[len(self.cones.b) - (len(y) - linear) :]
        starts = np.flatnonzero(np.diff(curved, prepend=-1))
        pulls = np.add.reduceat(y[linear:, None] * dense[linear:], starts) if len(starts) else dense[:0]
        normals = np.vstack([dense[:linear][holding], pulls[np.abs(pulls).max(axis=1) > 1e-6]])
        return normals[:, np.concatenate([first, np.setdiff1d(np.arange(a.shape[1]), first)])]
