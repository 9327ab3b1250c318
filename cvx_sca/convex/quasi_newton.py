"""Minimises a smooth cost over simple sets, by L-BFGS-B in their charts. It proposes, and proves nothing."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.optimize import Bounds, minimize

from cvx_sca.arrays import EPSILON, Array
from cvx_sca.convex.simple_sets import SimpleSet
from cvx_sca.line_search import step_lengths

Smooth = Callable[[Array], tuple[float, Array]]
"""From a point to the cost and its gradient, which need not be finite."""
Point = tuple[Array, float, Array]
"""A point, with its cost and gradient."""

MEMORY = 20
"""The pairs that L-BFGS keeps. Nocedal and Wright (section 7.2) advise 3 to 20."""
RESTARTS = 4
"""Units and charts suit the point where they were chosen, so they are chosen again up to this many times."""


def descend(
    cost_and_gradient: Smooth,
    sets: Sequence[SimpleSet],
    x: Array,
    iterations: int,
    hear: Callable[[Array], object] = lambda x: None,
    slope_left: float = 0.0,
) -> Array:
    """A feasible point that costs no more than the projection of x, the sets' coordinates end to end.

    It stops when rounding hides all progress, or the gradient has fallen to `slope_left` of what it was.
    `hear` gets the best point after each iteration, and may raise.
    """
    cuts = np.cumsum([each.size for each in sets])[:-1]

    @np.errstate(all="ignore")
    def projected(v: Array) -> Point:
        x = np.concatenate([each.project(z) for each, z in zip(sets, np.split(v, cuts), strict=True)])
        return x, *cost_and_gradient(x)

    best = projected(x)
    for restart in range(1 + RESTARTS):
        if iterations <= 0 or not _finite(best) or not best[2].any():
            break
        x, cost, g = best
        best, taken = _run(cost_and_gradient, sets, cuts, best, iterations, hear, slope_left)
        iterations, enough = iterations - taken, cost - 8 * EPSILON * abs(cost)
        if best[1] >= enough and not restart:
            # A chart can be singular, as at a vertex or next to zero. A projected gradient step leaves there.
            longest = (abs(cost) + np.abs(g) @ np.abs(x) or 1.0) / (g @ g)
            trials = (projected(x - fraction * longest * g) for fraction in step_lengths(contraction=0.1))
            best = next((trial for trial in trials if _finite(trial) and trial[1] < enough), best)
        if slope_left or best[1] >= enough:
            break
    return best[0]


def _finite(point: Point) -> bool:
    return bool(np.isfinite(point[1]) and np.isfinite(point[2]).all())


def _units(sets: Sequence[SimpleSet], points: list[Array], slopes: list[Array], cost: float) -> list[float]:
    """A length for each variable: its magnitude. At zero, the step down its slope that gains as much as the
    others' magnitudes are worth, within its set."""
    sizes = [float(np.abs(z).max()) for z in points]
    worth = max(size * np.abs(g).max() for size, g in zip(sizes, slopes, strict=True)) or abs(cost) or 1.0
    for k in (k for k, size in enumerate(sizes) if not size):
        reach = np.abs(np.nan_to_num(sets[k].maximise_linear(-slopes[k]), nan=np.inf, posinf=np.inf)).max()
        step = min(worth / np.abs(slopes[k]).max(), reach or np.inf)
        sizes[k] = step if step < np.inf else max(sizes) or 1.0
    return sizes


def _run(
    function: Smooth,
    sets: Sequence[SimpleSet],
    cuts: Array,
    best: Point,
    limit: int,
    hear: Callable[[Array], object],
    slope_left: float,
) -> tuple[Point, int]:
    """One run of L-BFGS-B: the best point that it saw, and its iterations."""
    points, first, slopes = np.split(best[0], cuts), best[1], np.split(best[2], cuts)
    with np.errstate(all="ignore"):
        charts = [
            each.chart(z, unit)
            for each, z, unit in zip(sets, points, _units(sets, points, slopes, first), strict=True)
        ]
    start, low, high = (np.concatenate([chart[k] for chart in charts]) for k in range(3))
    seams = np.cumsum([len(chart.start) for chart in charts])[:-1]
    finite: Point = start.clip(low, high), 0.0, np.zeros(len(start))
    scale = 0.0

    @np.errstate(all="ignore")
    def charted(u: Array) -> tuple[float, Array]:
        """The cost in units of its first slope. Where it has no value, the last finite slope is mirrored,
        so that the line search steps back about half way."""
        nonlocal best, finite, scale
        parts, pullbacks = zip(
            *(chart.at(own) for chart, own in zip(charts, np.split(u, seams), strict=True)), strict=True
        )
        x = np.concatenate(parts)
        cost, gradient = function(x) if np.isfinite(x).all() else (np.nan, x)
        if not _finite((x, cost, gradient)):
            return finite[1] + abs(finite[2] @ (u - finite[0])), -finite[2]
        best = (x, cost, gradient) if cost < best[1] else best
        slope = np.concatenate([pull(g) for pull, g in zip(pullbacks, np.split(gradient, cuts), strict=True)])
        scale = scale or float(np.linalg.norm(slope)) or 1.0
        if (value := (cost - first) / scale) <= finite[1] or not finite[2].any():
            finite = u.copy(), value, slope / scale
        return value, slope / scale

    options = {"maxiter": limit, "maxfun": np.inf, "maxcor": MEMORY, "ftol": 0.0, "gtol": slope_left}
    found = minimize(
        charted,
        finite[0],
        jac=True,
        method="L-BFGS-B",
        bounds=Bounds(low, high),
        options=options,
        callback=lambda _: hear(best[0]),
    )
    return best, found.get("nit", 0)
