"""A run on a problem with two unknowns, over the objective's contours and the feasible set."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from cvx_sca.algorithm.result import Result
from cvx_sca.arrays import Array, real
from cvx_sca.errors import InputError
from cvx_sca.plots import style
from cvx_sca.problems.base import Problem
from cvx_sca.teaching.plane import Plane

FINE, COARSE = 161, 45
"""The points along each side of the grids for the constraints and for the objective."""


def path(problem: Any, result: Result | Iterable[Any], ax: Axes | None = None) -> Axes:
    """Plot the contours, the feasible set and the iterates of a problem with two real unknowns.

    result: a run with `record=["iterates"]`, or your own iterates, each as two numbers or as a `result.x`.
    """
    plane = Plane(problem)
    points, started = _iterates(plane.problem, result)
    ax, (low, high) = style.axes(ax), _view(plane, points)
    grid = _grid(low, high, FINE)
    excess, equations = plane.constraints(grid)
    ax.contourf(*grid, excess, [-np.inf, 0.0], colors=style.SKY, alpha=0.25)
    for residual in [excess, *equations]:
        ax.contour(*grid, residual, [0.0], colors=style.BLUE, linewidths=1.2)
    values = plane.objective(grid := _grid(low, high, COARSE))
    heights = np.nanquantile(values, np.linspace(0, 1, 13)[1:-1])
    levels = np.unique([float(f"{height:.3g}") for height in heights])
    contours = ax.contour(*grid, values, levels if len(levels) > 5 else np.unique(heights), colors="0.6")
    contours.set(linewidth=0.7, linestyle="-")
    ax.clabel(contours, list(contours.levels)[::2], fmt="%g", fontsize="x-small", colors="0.3")
    ax.fill([], [], facecolor=(style.SKY, 0.25), edgecolor=style.BLUE, label="feasible set")
    ax.plot(*points.T, ".-", color=style.RED, linewidth=1, label="iterates")
    ax.plot(*points[0], "ko", fillstyle="none", label="start" if started else "first iterate")
    ax.plot(*points[-1], "k*", markersize=11, label="end")
    ax.set(xlabel=plane.names[0], ylabel=plane.names[1], xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    style.legend_below(ax)
    return ax


def _iterates(problem: Problem, result: Result | Iterable[Any]) -> tuple[Array, bool]:
    """The points as rows, and whether the first is the start."""

    def read(x: Any) -> Array:
        pair = hasattr(x, "__len__") and len(x) == 2 and all(map(np.isscalar, x))
        return real("an iterate", x) if pair else problem.read("an iterate", x).real.ravel()

    if not isinstance(result, Result):
        if not np.iterable(result) or not (points := [read(x) for x in result]):
            raise InputError("result must be the Result of a run, or a nonempty list of iterates")
        return np.array(points), True
    if not len(history := result.history):
        return read(result.x)[None], True
    if "x" not in history:
        raise InputError('the history has no iterates; run with record=["iterates"]')
    points = [read(x) for x in history["x"]]
    start = (problem.start() if result._start is None else result._start).real.ravel()
    # The best of several starts need not be the first. The length of the first step tells.
    started = bool(np.isclose(np.linalg.norm(points[0] - start), history["step_norm"].iloc[0], atol=0))
    return np.array([start] * started + points), started


def _grid(low: Array, high: Array, count: int) -> Array:
    return np.array(np.meshgrid(*np.linspace(low, high, count).T))


def _view(plane: Plane, points: Array) -> tuple[Array, Array]:
    """The corners of a box around the path, and around the feasible set where that ends nearby."""
    low, high = points.min(axis=0), points.max(axis=0)
    span = np.maximum(high - low, np.abs(points).max(axis=0) / 2)
    span = np.where(span > 1e-6 * span.max(), span, span.max() or 1.0)
    wide = _grid(low - 4 * span, high + 4 * span, FINE)
    inside = np.vstack([wide[:, plane.constraints(wide)[0] <= 0].T, points])
    first, last = inside.min(axis=0), inside.max(axis=0)
    low = np.where(first > wide[:, 0, 0], first, low - span / 2)
    high = np.where(last < wide[:, -1, -1], last, high + span / 2)
    margin = 0.1 * np.maximum(high - low, span)
    return low - margin, high + margin
