"""How a user's surrogate compares with the objective that it stands for."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from cvx_sca.errors import InputError
from cvx_sca.plots import style

POINTS = 91


def surrogate(explanation: Any, ax: Axes | None = None) -> Axes:
    """Plot the newest sample's objective and its surrogates, along a user's step from its iterate.

    explanation: from `explain(problem, user, iteration)`, on any problem.

    Each surrogate is shifted to meet the objective at the iterate. That of this sample alone (ρ = 1) is
    tangent there. The one that was solved has the slope of the averaged gradient instead.
    """
    turn = getattr(explanation, "turn", None)
    if turn is None:
        raise InputError("explanation must come from a run, as from explain(problem, user=0, iteration=1)")
    ax, rates = style.axes(ax), turn.problem.measure == "rate"
    steps = np.union1d(np.linspace(-1.0, 2.0, POINTS).round(12), [turn.gamma])
    truth, tangent, solved = turn.along(steps)
    ax.plot(steps, truth, color=style.SKY, linewidth=4, label=f"true sample {turn.problem.measure}")
    same = tangent is None or np.allclose(tangent, solved, rtol=1e-12, atol=0, equal_nan=True)
    ax.plot(
        steps,
        solved if same else tangent,
        "--",
        color=style.BLUE,
        label="surrogate" + " at ρ = 1" * (not same),
    )
    if not same:
        ax.plot(steps, solved, "-.", color=style.RED, label=f"surrogate solved, ρ = {turn.rho:.2g}")
    points = ((0.0, "o", "iterate"), (turn.gamma, "s", "next iterate"), (1.0, "*", "best response"))
    for step, marker, label in points:
        if step < 1 or marker == "*":
            size = 11 if marker == "*" else 6
            ax.plot(step, solved[steps == step], f"k{marker}", markersize=size, clip_on=False, label=label)
    inside = steps[[turn.problem.feasible_set.violation(turn.at(step)).max() <= 1e-9 for step in steps]]
    for k, (low, high) in enumerate(
        span for span in ((-1, inside.min(initial=0)), (inside.max(initial=1), 2)) if span[0] < span[1]
    ):
        ax.axvspan(low, high, color="0.93", zorder=0, label=None if k else "infeasible")
    mover = "all users'" if turn.subproblem is None else f"{turn.problem.holder} {turn.user}'s"
    ax.set(xlabel=f"{mover} step (fraction of the way to the best response)", xlim=(-1, 2))
    ax.set(ylabel="sum-rate (nats)" if rates else "cost")
    style.legend_above(ax, columns=2)
    return ax
