"""Real CVXPY expressions, end to end, as a function of real coordinates with a sparse Jacobian and Hessian.

Points, values and entries have a leading axis, of samples or of length 1. Variables may have a value for each
sample; they come last. Without any, results are means over the samples.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from cvx_sca.arrays import Array
from cvx_sca.expressions.coordinates import Coordinates
from cvx_sca.expressions.sparsity import colours, patterns, require_room
from cvx_sca.expressions.stack import PASS_ENTRIES
from cvx_sca.expressions.tape import Leaves, Places, Tape

FEW = 48
"""With up to this many coordinates, finding the pattern takes longer than treating it as full."""
HESSIAN_WORK = 2**24
"""A Hessian takes as many samples as fit in this many operations, but no fewer than `HESSIAN_SAMPLES`."""
HESSIAN_SAMPLES = 200


class Entries(NamedTuple):
    """The places of a matrix's nonzero entries. Entry i is found at `spots[i]` by the pass `passes[i]`."""

    rows: Array
    columns: Array
    seeds: Array
    """The pass that each column takes part in; or each row, if the passes run backward."""
    passes: Array
    spots: Array


class Derivatives:
    """The `vectors` over the `coordinates`. If `each`, some of those have a value for each sample."""

    def __init__(self, vectors: Sequence[cp.Expression], coordinates: Coordinates, each: bool) -> None:
        self.coordinates, self.each, self.tape = coordinates, each, Tape(vectors, coordinates.ids)
        self.shapes, sizes = [vector.shape for vector in vectors], [vector.size for vector in vectors]
        self.ends, present = np.cumsum([0, *sizes]).tolist(), set(self.tape.leaves.values())
        self.blocks = [block for block in coordinates.blocks if block.variable.id in present]
        self.parameters = present - set(coordinates.ids)
        if coordinates.size <= FEW:
            used = np.concatenate([np.zeros(0, int), *(np.r_[block.where] for block in self.blocks)])
            rows, columns = (part.ravel() for part in np.indices((self.ends[-1], len(used))))
            seeds = np.full(coordinates.size, -1)
            seeds[used] = np.arange(len(used))
            self.backward = self.ends[-1] < len(used)
            self.first = _entries(
                (rows, used[columns]), np.arange(self.ends[-1]) if self.backward else seeds, self.backward
            )
            rows, columns = np.tril_indices(len(used))
            self.second = _entries((used[rows], used[columns]), seeds, False)
            return
        first, second = patterns(self.tape, sizes, coordinates)
        require_room(first.nnz + second.nnz)
        self.backward = np.bincount(first.indices).max(initial=0) < np.diff(first.indptr).max(initial=0)
        seeds = colours(sparse.csr_array(first.T) if self.backward else first)
        self.first = _entries(first.nonzero(), seeds, self.backward)
        self.second = _entries(sparse.tril(second).nonzero(), colours(second), False)

    def leaves(self, points: Array) -> dict[int, Array]:
        """The values of the variables."""
        return {block.variable.id: block.unpack(points) for block in self.blocks}

    def split(self, weights: Array) -> list[Array]:
        """Weights on the rows, in the shapes of the vectors."""
        spans = zip(self.shapes, self.ends, self.ends[1:], strict=False)
        return [weights[:, first:last].reshape(len(weights), *shape) for shape, first, last in spans]

    def joined(self, found: Places | list[Array], count: int) -> Array:
        """The inverse of `split`, from the arrays at the tape's places."""
        rows = np.zeros((count, self.ends[-1]))
        for root, first, last in zip(self.tape.roots, self.ends, self.ends[1:], strict=False):
            if last > first and (isinstance(found, list) or root in found):
                rows[:, first:last] = found[root].real.reshape(len(found[root]), -1)
        return rows

    def gathered(self, found: Places, count: int, magnitudes: bool = False) -> Array:
        """Gradients in the coordinates, from those at the tape's places."""
        leaves, rows = self.tape.by_leaf(found), np.zeros((count, self.coordinates.size))
        for block in self.blocks:
            if (part := leaves.get(block.variable.id)) is not None:
                rows[:, block.where] = block.magnitudes(part) if magnitudes else block.pack_rows(part)
        return rows


def _entries(places: tuple[Array, Array], seeds: Array, backward: bool) -> Entries:
    rows, columns = places
    return Entries(rows, columns, seeds, *((seeds[rows], columns) if backward else (seeds[columns], rows)))


class Piece(NamedTuple):
    """The tape's values on some of the samples."""

    where: slice
    size: int
    values: list[Array]


class Evaluation:
    """The function at one point, on some samples. Each part is computed when it is first needed."""

    def __init__(self, function: Derivatives, point: Array, samples: Leaves) -> None:
        self.function, self.point = function, point
        self.samples = {leaf: samples[leaf] for leaf in function.parameters}
        self.count = max([len(point), *map(len, self.samples.values())])
        self._hessian: tuple[Array, Array] | None = None
        self._room = max(PASS_ENTRIES // function.tape.entries, 1)
        self._whole = list(self._pieces(self.count)) if self.count <= self._room else None

    def _pieces(self, count: int) -> Iterator[Piece]:
        """At least `count` of the samples, evenly spread, a piece at a time."""
        stride = self.count // count
        for first in range(0, self.count, self._room * stride):
            where = slice(first, min(first + self._room * stride, self.count), stride)
            leaves = self.function.leaves(self.point[where] if self.function.each else self.point)
            leaves |= {leaf: v[where] if len(v) > 1 else v for leaf, v in self.samples.items()}
            yield Piece(where, len(range(self.count)[where]), self.function.tape.forward(leaves))

    @np.errstate(all="ignore")
    def _over_samples(self, compute: Callable[[Piece], Array], count: int | None = None) -> Array:
        """What `compute` gives for each sample, or the mean of that."""
        count = min(count or self.count, self.count)
        pieces = self._whole if self._whole and count == self.count else self._pieces(count)
        if self.function.each:
            return np.concatenate([compute(piece) for piece in pieces])
        if self.count == 1:
            return compute(next(iter(pieces)))
        means, counts = zip(*((compute(p).mean(axis=0, keepdims=True), p.size) for p in pieces), strict=True)
        return np.average(means, axis=0, weights=counts)

    @cached_property
    def values(self) -> Array:
        """(sample, row)"""
        return self._over_samples(lambda piece: self.function.joined(piece.values, piece.size))

    def _passes(self, entries: Entries, piece: Piece, sweep: Callable[[Array, int], Array]) -> Array:
        """The entries, from sweep(seeds, rows). With one sample, many passes share the leading axis."""
        total, width = entries.seeds.max(initial=-1) + 1, self._room if piece.size == 1 else 1
        if 0 < total <= width and piece.size == 1:
            seeds = 1.0 * (np.arange(total)[:, None] == entries.seeds)
            return sweep(seeds, total)[entries.passes, entries.spots][None]
        found = np.zeros((piece.size if self.function.each else 1, len(entries.rows)))
        for first in range(0, total, width):
            seeds = 1.0 * (np.arange(first, min(first + width, total))[:, None] == entries.seeds)
            (chosen,) = np.nonzero((first <= entries.passes) & (entries.passes < first + width))
            swept = sweep(seeds, max(len(seeds), piece.size))
            if piece.size == 1:
                found[0, chosen] = swept[entries.passes[chosen] - first, entries.spots[chosen]]
            else:
                found[:, chosen] = (swept if self.function.each else swept.mean(0)[None])[
                    :, entries.spots[chosen]
                ]
        return found

    def _weights(self, weights: Array, piece: Piece) -> tuple[list[Array], bool]:
        """Weights for a reverse pass, and whether that pass sums over the samples to give their mean."""
        function = self.function
        if piece.size == 1:
            return function.split(weights), False
        parts = function.split(np.broadcast_to(weights, (piece.size, weights.shape[1])))
        if function.each:
            return parts, False
        rows = [len(piece.values[root]) for root in function.tape.roots]
        return [part[:count] / count for part, count in zip(parts, rows, strict=True)], True

    @cached_property
    def jacobian(self) -> Array:
        """(sample, entry)"""
        function, tape = self.function, self.function.tape

        def compute(piece: Piece) -> Array:
            def backward(seeds: Array, count: int) -> Array:
                weights, summed = self._weights(seeds, piece)
                return function.gathered(tape.backward(piece.values, weights, summed), 1 if summed else count)

            def forward(seeds: Array, count: int) -> Array:
                return function.joined(tape.tangents(piece.values, function.leaves(seeds)), count)

            return self._passes(function.first, piece, backward if function.backward else forward)

        return self._over_samples(compute)

    def _own(self, weights: Array, piece: Piece) -> Array:
        return weights[piece.where] if len(weights) > 1 else weights

    def hessian(self, weights: Array) -> Array:
        """The lower triangle of the Hessian of the weighted rows, as (sample, entry)."""
        function, tape = self.function, self.function.tape

        def compute(piece: Piece) -> Array:
            parts, summed = self._weights(self._own(weights, piece), piece)
            pulled = tape.backward(piece.values, parts, summed)

            def sweep(seeds: Array, count: int) -> Array:
                moved = tape.tangents(piece.values, function.leaves(seeds))
                return function.gathered(
                    tape.second(piece.values, pulled, moved, summed), 1 if summed else count
                )

            return self._passes(function.second, piece, sweep)

        if self._hessian and np.array_equal(self._hessian[0], weights):
            return self._hessian[1]
        work = tape.entries * (int(function.second.seeds.max(initial=0)) + 1)
        count = None if function.each else max(HESSIAN_WORK // work, HESSIAN_SAMPLES)
        self._hessian = weights, self._over_samples(compute, count)
        return self._hessian[1]

    def magnitudes(self, weights: Array) -> Array:
        """The sum of the magnitudes of the terms of the weighted rows' gradient, as (sample, coordinate)."""

        def compute(piece: Piece) -> Array:
            parts, summed = self._weights(self._own(weights, piece), piece)
            found = self.function.tape.magnitudes(piece.values, parts, summed)
            return self.function.gathered(found, 1 if summed else piece.size, magnitudes=True)

        return self._over_samples(compute)

    def at_kink(self, weights: Array) -> bool:
        """Whether the weighted rows are not differentiable here."""
        return any(
            self.function.tape.at_kink(piece.values, self.function.split(self._own(weights, piece)))
            for piece in self._whole or self._pieces(self.count)
        )
