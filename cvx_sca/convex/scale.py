"""What a loss is compared with: the least that it costs to move one entry of the optimum by its own size.

That is a difference of costs near the optimum, so no constant, far bound or unit enters it. And it is a
minimum, so neither a huge entry nor one with a huge slope can raise it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cvx_sca.arrays import EPSILON, Array
from cvx_sca.convex.region import SMALLEST, Region

PROBE = 1e-2
"""A cost counts as growing no faster than the square of a step, beyond this share of the step."""
TOUCH = 1e-4
"""Kinks and slopes are recognised by a step of this share of an entry."""
RESOLVED = 1e8
"""At a tolerance of 1e-6, a scale of this many rounding errors allows a loss of 100 of them."""
NOTHING = (1e-10, 1e-2)
"""With no free entry to borrow a size from, a zero gets one between these shares of its range."""


class Yardstick(NamedTuple):
    """The scale; and for each entry a step that costs about as much, which is a good unit for a solver."""

    scale: float
    units: Array
    coarse: float = 0.0
    """The scale if small entries borrow a size from the largest free one, as zeros do."""

    def above(self, rounding: float) -> float:
        """The scale, raised towards `coarse` where a tiny entry's whole cost is lost in this rounding."""
        return max(self.scale, min(self.coarse, RESOLVED * rounding))


def yardstick(
    kept: Callable[[Array], Array], slope: Array, tau: float, origin: Array, z: Array, region: Region
) -> Yardstick:
    """For the cost kept(z) + slope@z + τ‖z − origin‖² near its optimum z. `kept` takes rows of points."""

    def rises(steps: Array) -> tuple[Array, Array]:
        """The cost's change both ways along each row; and the same without the proximal term."""
        moves = np.concatenate([steps, -steps])
        values = kept(np.vstack([z, z + moves]))
        own = np.where(np.isfinite(values[1:]), values[1:] - values[0], np.nan) + moves @ slope
        noise = 8 * EPSILON * (abs(values[0]) + np.abs(moves) @ np.abs(slope))
        own[np.abs(own) <= noise] = 0.0
        proximal = tau * np.sum(moves * (moves + 2 * (z - origin)), axis=1)
        return (own + proximal).reshape(2, -1), own.reshape(2, -1)

    def costs(steps: Array) -> tuple[Array, Array]:
        """What each step costs, infinite if nothing; and whether more than the proximal term feels it."""
        whole, own = rises(np.vstack([steps, PROBE * steps]))
        far, near = np.fmax(*np.abs(whole)).reshape(2, -1)
        least = np.fmin(far, np.where(near > 0, near / PROBE**2, np.inf))
        return np.where(least > 0, least, np.inf), np.fmax(*np.abs(own[:, : len(steps)])) > 0

    touches = TOUCH * np.abs(z)
    up, down = rises(np.vstack([np.diag(touches), np.diag(touches / 4)]))[1].reshape(2, 2, -1)
    (bend, quarter), tilt = up + down, (up - down)[0] / 2
    kinked = (bend < 8 * quarter) & (quarter > 1e-6 * np.abs(tilt))
    inner = region.free(z)
    free = inner & ~kinked & ((up[0] != 0) | (down[0] != 0))

    def least_cost(lengths: Array) -> tuple[float, Array, Array]:
        """The scale for entries of these sizes, each entry's own cost, and whether the cost feels it."""
        joint = np.vstack([z * inner, _exchanges(lengths, free, tilt / touches)])
        found, felt = costs(np.vstack([np.diag(lengths), joint]))
        each, together, felt = found[: len(z)], found[len(z) :], felt[: len(z)]
        scale = float(each[felt if np.isfinite(each[felt]).any() else slice(None)].min())
        for k in np.argsort(together)[:2] if inner.sum() > 1 else ():
            if together[k] < scale / 10 and region.violation(z + PROBE * joint[k]) < 1e-9:
                scale = float(together[k])
        return scale if np.isfinite(scale) else 0.0, each, felt

    lengths, borrowed = _lengths(lambda steps: np.fmax(*rises(steps)[0]), z, free, region)
    coarse, each, felt = least_cost(borrowed)
    scale, small = coarse, felt & (lengths < borrowed)
    if small.any():  # at its own size, a small entry's cost may be lost in rounding: a parabola bounds it
        parabola = (each * (lengths / borrowed) ** 2)[small].min()
        scale = min(coarse, parabola, least_cost(np.where(small, lengths, borrowed))[0] or coarse)
    shares = np.where(np.isfinite(each), coarse / each, 1.0).clip(max=1.0)
    units = np.where(borrowed > 0, borrowed, region.unit) * np.where(free, np.sqrt(shares), shares)
    return Yardstick(scale, units, coarse)


def _lengths(rise: Callable[[Array], Array], z: Array, free: Array, region: Region) -> tuple[Array, Array]:
    """Each entry's own size; and a size that is no smaller, which a small entry borrows from the others."""
    size, sized, lent = np.abs(z), region.nonzero(z), NOTHING[1] * region.magnitudes
    if free.any():
        lent = np.minimum(SMALLEST * size[free].max(), region.magnitudes)
    # The cost's own length for an entry is the one at which its curvature catches up with its slope.
    whole, half = rise(np.vstack([np.diag(lent), np.diag(lent / 2)])).reshape(2, -1)
    straight, curved = 4 * half - whole, 2 * whole - 4 * half
    shares = np.where(curved > 1e-12 * whole, straight / curved, 0.0)
    known = shares > 1e-10
    if free.any():
        least = lent * np.where(known & sized, np.minimum(SMALLEST * shares, 1.0), 1.0)
    else:
        least = lent * (SMALLEST * shares).clip(NOTHING[0] / NOTHING[1], 1.0)
        if sized.any():
            least = np.maximum(least, np.minimum(SMALLEST * size[sized].min(), lent))
    borrowed, own = np.maximum(size, least), np.maximum(size, np.where(known, lent * shares, least))
    return np.where(region.free(z), size, np.minimum(own, borrowed)), borrowed


def _exchanges(lengths: Array, free: Array, slopes: Array) -> Array:
    """Steps in two free entries that cancel their slopes, such as those of a fixed sum."""
    (chosen,), pulls = np.nonzero(free), np.nan_to_num(slopes * lengths)
    first, second, rows = chosen[:-1], chosen[1:], np.arange(len(chosen) - 1)
    steps = np.zeros((len(rows), len(free)))
    steps[rows, first], steps[rows, second] = pulls[second], -pulls[first]
    steps *= lengths / np.maximum(np.abs(steps).max(axis=1, keepdims=True), 1e-300)
    return steps
