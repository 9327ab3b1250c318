"""The convex subproblem of all users together, for what their own subproblems cannot hold.

Each row keeps its convex summands and has the rest linearised. The cost also gets the curvature of what was
linearised, weighted by the multipliers, as in sequential quadratic programming. There are two such models.
One keeps all that is convex, and allows long steps. The other keeps only the kinks, and converges like
Newton's method. CVXPY compiles each of them once.
"""

from copy import copy
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from cvx_sca.arrays import Array
from cvx_sca.convex.product import ProductSet
from cvx_sca.convex.program import Program
from cvx_sca.convex.region import Region
from cvx_sca.expressions.coordinates import Coordinates
from cvx_sca.expressions.curvature import differenced
from cvx_sca.expressions.squares import balanced, flat, rooted
from cvx_sca.expressions.tape import Tape, mapped, substitute
from cvx_sca.modelled.extended import Answer, Extended
from cvx_sca.modelled.rows import Local, Rows
from cvx_sca.problems.sources import Samples

FLOOR = 1e-2
"""An entry's size is at least this share of the largest in its variable."""
VANISHED = 1e-4
"""A variable's size is at least this share of what it is at the default start, or at the problem's scale."""
RESOLVED = (1e-3, 1e-6)
"""A constraint's size is at least these shares of what it changes by, if its entries move by their magnitudes
or by the sizes of their variables."""


class Step(NamedTuple):
    """The answer to a joint subproblem."""

    move: Array
    weights: Array
    """Each row's multiplier, as (sample, row); the cost's is 1."""
    multipliers: Array
    """Those of the constraints."""
    breaches: Array
    """By how much the model's constraints are broken."""
    values: Array
    """The model's constraints after the step."""
    gain: float
    """By how much the model's cost falls."""
    answer: Answer


class Joint:
    """The `rows` over the users' sets. Points are in the users' real coordinates, end to end."""

    def __init__(self, rows: Rows, space: ProductSet, start: Array, scale: Array | None = None) -> None:
        self.rows, self.space, self.start = rows, space, start
        self.coordinates = joint_coordinates(space)
        counts = [int(np.prod(label.shape)) for label in rows.labels]
        self.owners = np.repeat(np.arange(len(counts)), counts)
        """The constraint that each row belongs to."""
        self.equations = np.array([label.equation for label in rows.labels], bool)[self.owners]
        self.has_smooth = any(part is not None for part in rows.smooth)
        self.usual = self._nonzero(self._largest(start))
        """For each entry, the size of its variable at the default start."""
        self.least = VANISHED * np.minimum(
            self.usual, self._nonzero(self._largest(start if scale is None else scale))
        )
        """And the size of that variable where it is next to zero."""
        self._programs: dict[bool, tuple[Program, Array]] = {}
        self._usual_slope: float | None = None
        self.widths = np.repeat([region.width for region in space.regions], space.sizes)
        """For each entry, the width of its user's set."""

    def inward(self, point: Array) -> Array:
        """The coordinates of a problem's point."""
        return np.concatenate(self.space.split(point))

    def outward(self, x: Array) -> Array:
        """The inverse of `inward`."""
        return self.space.join([x[where] for where in self.space.slices])

    def _parts(self, x: Array) -> list[tuple[Region, Array]]:
        return [(region, x[at]) for region, at in zip(self.space.regions, self.space.slices, strict=True)]

    def settled(self, x: Array) -> Array:
        """A solver's answer, moved strictly inside the users' sets if a hair will do."""
        return np.concatenate([region.settle(z) for region, z in self._parts(x)])

    def outside(self, x: Array) -> float:
        """The worst violation of a user's own constraints."""
        return max(region.violation(z) for region, z in self._parts(x))

    def _largest(self, x: Array) -> Array:
        blocks = self.coordinates.blocks
        largest = np.maximum.reduceat(np.abs(x), [block.where.start for block in blocks])
        return np.repeat(largest, [block.where.stop - block.where.start for block in blocks])

    @staticmethod
    def _nonzero(sizes: Array) -> Array:
        return np.where(sizes > 0, sizes, sizes.max() or 1.0)

    def closer(self, x: Array) -> "Joint | None":
        """The same model, with each tiny but nonzero variable at its own size; None if there is none."""
        largest = self._largest(x)
        if not (tiny := (largest > 0) & (largest < self.least)).any():
            return None
        other = copy(self)
        other.least = np.where(tiny, largest, self.least)
        return other

    def lengths(self, x: Array) -> Array:
        """For each entry, the size of its variable."""
        return np.maximum(self._largest(x), self.least)

    def sizes(self, x: Array) -> Array:
        """Each entry's own size."""
        return np.maximum(np.abs(x), FLOOR * self.lengths(x))

    def breaches(self, values: Array) -> Array:
        """By how much each constraint's row is broken, from the values of the cost and the constraints."""
        return np.where(self.equations, np.abs(values[1:]), np.maximum(values[1:], 0.0))

    def scales(self, here: Local, samples: Samples) -> Array:
        """What each breach is compared with: the two sides, or their change with x if that is less.

        So neither a constant on both sides nor a far origin makes a breach look small.
        """
        slopes = np.abs(here.gradients[1:])
        change = slopes @ np.abs(here.x)
        least = np.maximum(RESOLVED[0] * change, RESOLVED[1] * slopes @ self.lengths(here.x))
        return np.maximum(np.minimum(self.rows.sides(here.x, samples), change), least).clip(min=1e-300)

    def violations(self, here: Local, samples: Samples) -> Array:
        """Each row's breach, as a share of its scale."""
        with np.errstate(over="ignore"):
            return self.breaches(here.values) / self.scales(here, samples)

    def usual_slope(self, samples: Samples) -> float:
        """By how much the cost changes over the variables' usual sizes, at the default start."""
        if self._usual_slope is None:
            slopes = self.rows.at(self.start, samples).gradients[0] * self.usual
            self._usual_slope = float(np.abs(np.nan_to_num(slopes, posinf=0.0, neginf=0.0)).max()) or 1.0
        return self._usual_slope

    def hessian(self, here: Local, weights: Array, samples: Samples, smooth: bool) -> Array:
        """The curvature of the weighted rows, without that of the summands that the model keeps."""
        sizes = np.maximum(np.abs(here.x), 1e-2 * self.sizes(here.x))
        return differenced(lambda steps: self.rows.slopes(here, steps, weights, samples, smooth), sizes)

    def _program(self, smooth: bool, here: Local) -> tuple[Program, Array]:
        """The users' sets, and a variable t above the kept summands of each row that has some; those rows."""
        if smooth not in self._programs:
            rows, size = self.rows, self.coordinates.size
            parts = zip(rows.smooth, rows.kinked, strict=True)
            terms = [[flat(p) for p in pair[not smooth :] if p is not None] for pair in parts]
            kept = np.flatnonzero(np.repeat([bool(pair) for pair in terms], rows.sizes[: len(terms)]))
            z = cp.Variable(size + len(kept))
            constraints = [rooted(c) for region in self.space.regions for c in region.residuals.constraints]
            constraints += rows.domain
            if len(kept):
                leaves = self.coordinates.leaves(here.x)
                above = cp.hstack([sum(pair[1:], pair[0]) for pair in terms if pair])
                above = mapped(above, lambda node: balanced(node, lambda e: Tape([e]).values(leaves)[0][0]))
                constraints.append(above <= z[size:])
            named = {block.variable.id: block.expression(z) for block in self.coordinates.blocks}
            self._programs[smooth] = Program.of_set(z, [substitute(c, named) for c in constraints]), kept
        return self._programs[smooth]

    def steps(
        self,
        here: Local,
        curvature: Array,
        lengths: Array,
        penalties: Array,
        *,
        smooth: bool = False,
        weight: float = 1.0,
        damping: float = 0.0,
        rounds: int = 1,
        polish: bool = True,
    ) -> list[Step]:
        """Minimise the model of weight·cost, plus ½dᵀ·curvature·d and the penalties on the breaches.

        The `smooth` convex summands are kept if that is true. The last three go to `Extended.solve`.
        """
        (program, kept), size, means = self._program(smooth, here), len(here.x), len(here.values)
        count, peaks = here.peaks.shape
        slopes = here.rest[..., :size] + (0.0 if smooth else here.smooth)
        levels = here.kept[1 - smooth :].sum(axis=0)[kept]
        reach = (np.abs(here.rest[..., :size]).mean(axis=0) + np.abs(here.smooth)) @ lengths
        reach += self.rows.swings(here, lengths)
        heights = np.maximum(np.abs(levels), reach[kept])
        under = (here.rest[0, means:, size:] == -1) * reach[means:, None]
        tops = np.maximum(np.abs(here.peaks).max(axis=0), under.max(axis=0, initial=0.0))
        widths = np.concatenate([lengths, heights, np.tile(tops, count)])
        widths[widths == 0] = widths[size:].max(initial=0.0) or 1.0

        # The rows of the cost and the constraints are means; those of the pieces stand once for each sample.
        epigraphs = np.zeros((count, slopes.shape[1], len(kept)))
        epigraphs[:, kept, np.arange(len(kept))] = 1.0
        wide = np.concatenate([slopes, epigraphs, here.rest[..., size:]], axis=2)
        sample, row, column = np.nonzero(wide)
        entries = wide[sample, row, column] / np.where(row < means, count, 1)
        row = np.where(row < means, row, row + sample * here.pieces.shape[1])
        column = np.where(column < size + len(kept), column, column + sample * peaks)
        c, rest = np.bincount(column[row == 0], entries[row == 0], len(widths)), row > 0
        values, hard = np.append(here.values[1:], here.pieces), np.full(here.pieces.size, np.inf)
        matrix = sparse.coo_array((entries[rest], (row[rest] - 1, column[rest])), (len(values), len(widths)))
        matrix.sum_duplicates()
        cones = program.around(np.append(here.x, levels), widths[: size + len(kept)])
        equations = np.append(self.equations, np.zeros(len(hard), bool))
        extended = Extended(cones, widths, matrix, values, equations, np.append(penalties, hard))
        found = []
        for answer in extended.solve(weight * c, curvature, damping, rounds, polish):
            move, (own, pieces) = answer.step[:size], np.split(answer.multipliers, [means - 1])
            shared = np.broadcast_to(np.append(1.0, own), (count, means))
            weights = np.hstack([shared, count * pieces.reshape(here.pieces.shape)])
            breaches, after = answer.breaches[: means - 1], (values + matrix @ answer.step)[: means - 1]
            found.append(Step(move, weights, own, breaches, after, -float(c @ answer.step), answer))
        return found

    def plain_weights(self, here: Local) -> Array:
        """The weights that count the cost alone, with a share for each of its pieces that is highest."""
        means, size = len(here.values), len(here.x)
        pieces = np.einsum("sp,sjp->sj", here.rest[:, 0, size:], -here.rest[:, means:, size:])
        return np.hstack([np.tile(np.eye(1, means), (len(pieces), 1)), pieces.clip(0) * (here.pieces == 0)])

    def blame(self, shares: Array, limit: float) -> str:
        """A sentence on the constraints whose violation is above the limit, the worst first."""
        worst = np.zeros(len(self.rows.labels))
        np.maximum.at(worst, self.owners, shares)
        order = [k for k in np.argsort(-worst, kind="stable") if worst[k] > limit]
        named = [self._name(k, shares[self.owners == k] > limit) for k in order[:8]]
        listed = "; ".join(named + [f"and {len(order) - 8} more"] * (len(order) > 8))
        return f"x violates {listed}, by up to {shares.max():.3g} of the constraint's size"

    def _name(self, k: int, broken: Array) -> str:
        label = self.rows.labels[k]
        printed = label.text if len(label.text) <= 80 else f"{label.text[:77]}..."
        entries = np.argwhere(broken.reshape(label.shape, order="F"))
        listed = ", ".join(
            str(e.tolist() if len(e) > 1 else e.item()) for e in entries[:8] if len(broken) > 1
        )
        return f"{label.name} ({printed})" + (f" at {listed}" if listed else "")


def joint_coordinates(space: ProductSet) -> Coordinates:
    """The coordinates of all the users' variables."""
    return Coordinates([block.variable for region in space.regions for block in region.coordinates.blocks])
