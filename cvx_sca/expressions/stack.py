"""Vectors of CVXPY expressions as functions of real coordinates, for many points and samples in one pass."""

from collections.abc import Iterator, Sequence

import cvxpy as cp
import numpy as np

from cvx_sca.arrays import Array
from cvx_sca.expressions.coordinates import Coordinates
from cvx_sca.expressions.tape import Leaves, Tape

PASS_ENTRIES = 2**22
"""Samples are evaluated so many at a time that the intermediate values hold about this many numbers."""


class Stack:
    """Real vectors end to end, as the rows of one function.

    `points` are (point, sample, coordinate), where the axis of samples may have length 1. `samples` are the
    Parameters' values by id, each with a leading axis.
    """

    def __init__(self, vectors: Sequence[cp.Expression], coordinates: Coordinates) -> None:
        ends = np.cumsum([vector.size for vector in vectors])
        self.coordinates, self.size, self._tape = coordinates, ends[-1], Tape(vectors, coordinates.ids)
        self._vectors = [(v, slice(end - v.size, end)) for v, end in zip(vectors, ends, strict=True)]
        self._random = any(vector.parameters() for vector in vectors)

    def _passes(self, points: Array, samples: Leaves) -> Iterator[tuple[slice, slice, Leaves]]:
        """The leaves for a block of points and samples at a time."""
        count, room = self._count(points, samples), max(PASS_ENTRIES // self._tape.entries, 1)
        points = np.broadcast_to(points, (len(points), count, points.shape[2]))
        width = min(count, room)
        for first in range(0, len(points), room // width):
            for start in range(0, count, width):
                rows, columns = slice(first, first + room // width), slice(start, start + width)
                block = points[rows, columns]
                leaves = self.coordinates.leaves(block.reshape(-1, block.shape[2]))
                for leaf, values in samples.items() if self._random else ():
                    same = len(values) == 1
                    leaves[leaf] = values if same else np.concatenate([values[columns]] * len(block))
                yield rows, columns, leaves

    def _count(self, points: Array, samples: Leaves) -> int:
        return max(map(len, samples.values())) if self._random else points.shape[1]

    def values(self, points: Array, samples: Leaves) -> Array:
        """(point, sample, row). The axis of samples has length 1 if nothing depends on them."""
        found = np.zeros((len(points), self._count(points, samples), self.size))
        for rows, columns, leaves in self._passes(points, samples):
            block = found[rows, columns]
            for (_, where), value in zip(self._vectors, self._tape.values(leaves), strict=True):
                shape = (*block.shape[:2], -1) if len(value) > 1 else (1, 1, -1)
                block[..., where] = value.real.reshape(shape)
        return found

    def slopes(self, points: Array, weights: Array, samples: Leaves, mean: bool) -> Array:
        """The gradient of ⟨weights, rows⟩, as (point, sample, coordinate); over the samples if `mean`.

        `weights` are (point, sample, row). They and `points` broadcast against each other.
        """
        lead = np.broadcast_shapes(points.shape[:2], weights.shape[:2])
        points = np.broadcast_to(points, (*lead, points.shape[2]))
        count = self._count(points, samples)
        weights = np.broadcast_to(weights, (lead[0], count, self.size))
        found = np.zeros((lead[0], 1 if mean else count, self.coordinates.size))
        for rows, columns, leaves in self._passes(points, samples):
            block = weights[rows, columns]
            seeds = [block[..., where].reshape(-1, *vector.shape) for vector, where in self._vectors]
            gradients = self._tape.pullback(leaves, seeds)
            for variable in self.coordinates.blocks:
                if (gradient := gradients.get(variable.variable.id)) is not None:
                    part = variable.pack_rows(gradient).reshape(*block.shape[:2], -1)
                    with np.errstate(invalid="ignore"):
                        part = part.sum(axis=1, keepdims=True) / count if mean else part
                        found[rows, slice(None) if mean else columns, variable.where] += part
        return found
