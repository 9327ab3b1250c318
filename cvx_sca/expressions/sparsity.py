"""Which entries of a Jacobian and a Hessian can be nonzero, and how few passes can find them all.

Columns that share no row get one colour. A pass along their sum then gives every one of their entries
(Curtis, Powell and Reid, "On the estimation of sparse Jacobian matrices", 1974).
"""

import math

import numpy as np
from scipy import sparse

from cvx_sca.arrays import Array
from cvx_sca.errors import InputError
from cvx_sca.expressions.coordinates import Coordinates
from cvx_sca.expressions.rule import straight
from cvx_sca.expressions.tape import Step, Tape

MOST_ENTRIES = 20_000_000
"""The derivatives and their factors take about 200 bytes for each entry, so this many take 4 GB."""


def patterns(
    tape: Tape, sizes: list[int], coordinates: Coordinates
) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Those of the Jacobian of the tape's expressions, of these sizes, and of the Hessian of their sums."""
    size, blocks = coordinates.size, {block.variable.id: block for block in coordinates.blocks}
    found, coupled = {}, [sparse.csr_array((0, size), dtype=bool)]
    for place in tape.moving.intersection(tape.leaves):
        block = blocks[tape.leaves[place]]
        rows, columns = block.basis.nonzero()
        found[place] = _flags(rows, columns + block.where.start, (block.variable.size, size))
    for step in (step for step in tape.steps if step.active):
        parts = [_passed(step, k, found[step.args[k]]) for k in step.active]
        found[step.result] = sum(parts[1:], parts[0])
        linear = step.rule.degree == 1 or (step.rule.degree == 2 and len(parts) == 1)
        if not linear and step.rule.second is not straight and not (step.rule.broadcasts and _scales(step)):
            coupled.append(found[step.args[0] if step.rule.separable else step.result])
    together = sparse.vstack(coupled, "csr")
    widest = int(np.diff(together.indptr).max(initial=0))
    require_room(widest**2)
    rows = [
        found.get(root, sparse.csr_array((n, size), dtype=bool))
        for root, n in zip(tape.roots, sizes, strict=True)
    ]
    return sparse.vstack(rows, "csr"), sparse.csr_array(together.T @ together)


def _scales(step: Step) -> bool:
    """Whether the step divides by something fixed."""
    return step.rule.forward is np.divide and step.active == [0]


def require_room(entries: int) -> None:
    """Refuse derivatives that would not fit in memory."""
    if entries > MOST_ENTRIES:
        raise InputError(
            f"the problem's derivatives have {entries:,} nonzero entries or more, and the limit is "
            f"{MOST_ENTRIES:,}. A nonlinear function of a sum over n unknowns has n² of them; name the sum "
            "by a Variable of its own, with an equation"
        )


def _flags(rows: Array, columns: Array, shape: tuple[int, int]) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), shape)


def _passed(step: Step, k: int, pattern: sparse.csr_array) -> sparse.csr_array:
    """What the step's entries depend on through its k-th argument."""
    size, shape = math.prod(step.shape[1:]), step.views[k][1:]
    if step.rule.broadcasts:
        if pattern.shape[0] == size:
            return pattern
        return pattern[np.broadcast_to(np.arange(pattern.shape[0]).reshape(shape), step.shape[1:]).ravel()]
    if step.rule.links:
        return _flags(*step.rule.links(k), (size, pattern.shape[0])) @ pattern
    columns = np.unique(pattern.indices)
    require_room(size * len(columns))
    return _flags(np.arange(size).repeat(len(columns)), np.tile(columns, size), (size, pattern.shape[1]))


def colours(pattern: sparse.csr_array) -> Array:
    """A colour for each column, such that no row has two of one colour; −1 for a column of zeros."""
    columns = sparse.csc_array(pattern)
    (used,), found = np.nonzero(np.diff(columns.indptr)), np.full(pattern.shape[1], -1)
    if 2 * np.diff(pattern.indptr).max(initial=0) > len(used):
        found[used] = np.arange(len(used))
        return found
    taken, ends, rows = [0] * pattern.shape[0], columns.indptr.tolist(), columns.indices.tolist()
    for column in used.tolist():  # The colours that a row has taken are the bits of a whole number.
        own, busy = rows[ends[column] : ends[column + 1]], 0
        for row in own:
            busy |= taken[row]
        free = ~busy & (busy + 1)
        for row in own:
            taken[row] |= free
        found[column] = free.bit_length() - 1
    return found
