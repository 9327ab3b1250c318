"""The one backtracking line search, and the one Anderson extrapolation."""

from collections.abc import Iterable, Iterator

import numpy as np

from cvx_sca.arrays import Array


def step_lengths(first: float = 1.0, shortest: float = 1e-12, contraction: float = 0.5) -> Iterator[float]:
    """The lengths that backtracking tries (Nocedal and Wright, Algorithm 3.1). The caller accepts one."""
    while first >= shortest:
        yield first
        first *= contraction


def extrapolated(past: Iterable[tuple[Array, Array]]) -> Array:
    """From pairs (T(x), T(x) − x), the affine combination of the T(x) whose T(x) − x is shortest."""
    targets, steps = (np.array(column) for column in zip(*past, strict=True))
    flat = steps.reshape(len(steps), -1).view(float)
    changes = np.diff(flat, axis=0)
    weights = np.linalg.lstsq(changes @ changes.T, changes @ flat[-1], rcond=1e-13)[0]
    return targets[-1] - np.tensordot(weights, np.diff(targets, axis=0), 1)
