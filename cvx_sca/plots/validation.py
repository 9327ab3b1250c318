"""What a check found: a solver's cases, a surrogate beside its function, or the runs of an iteration."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from cvx_sca.errors import InputError
from cvx_sca.plots import style
from cvx_sca.text import literal
from cvx_sca.validation.display import CheckReport, Report
from cvx_sca.validation.report import ValidationReport

SMALLEST, LARGEST = 1e-16, 1.0
"""Errors beyond these are drawn at the edge."""


def size(report: ValidationReport) -> tuple[float, float]:
    """The size in inches at which every family's name has room, and so has the whole legend."""
    return 6.8, min(max(style.PANEL[1], 1.0 + 0.17 * len(report.summary)), 40.0)


def validation(report: Report, ax: Axes | None = None) -> Axes:
    """Plot a report. From `validate`: one mark per case, at the larger of its violation and its loss, with
    "no answer" on the right. From `check_surrogate`: f and g on the line through the counterexample.
    From `check_iteration`: the objective along each run."""
    if isinstance(report, CheckReport):
        return _line(report, ax) if report.history is None else _runs(report.history, ax)
    if not isinstance(report, ValidationReport):
        raise InputError(f"report must come from validate or a check, got {type(report).__name__}")
    ax, table, families = style.axes(ax, size(report)), report.table, list(report.summary.index)
    failed, groups = table["verdict"] == "fail", table.groupby("family")
    # A failure is drawn at what it provably loses, any other case at the most that it can lose.
    loss = table["lost_objective"].where(failed, table["loss_bound"])
    error = np.fmax(table["violation"], loss).clip(SMALLEST, LARGEST)
    spread = (groups.cumcount() + 0.5) / groups["verdict"].transform("size") - 0.5
    height = table["family"].map(families.index) + 0.6 * spread
    marks = [
        ("pass", table["verdict"] == "pass", style.BLUE, "o"),
        ("inconclusive", table["verdict"] == "inconclusive", style.GREY, "s"),
        ("suboptimal", failed & loss.notna(), style.ORANGE, "^"),
        ("infeasible", failed & loss.isna() & error.notna(), style.RED, "v"),
        ("no answer", failed & error.isna(), style.PURPLE, "X"),
    ]
    for label, rows, colour, marker in marks:
        if rows.any():
            place = error[rows].fillna(30 * LARGEST)
            ax.scatter(place, height[rows], s=16, color=colour, marker=marker, linewidths=0, label=label)
    ax.axvline(report.tol, color=style.GREY, linestyle="--", linewidth=1, label="tolerance")
    ax.set(xscale="log", xlim=(SMALLEST / 5, 200 * LARGEST), ylim=(len(families) - 0.4, -0.6))
    ax.set_xticks(np.logspace(-16, 0, 5))
    ax.set_xlabel("relative violation or lost objective")
    ax.set_yticks(range(len(families)), list(map(literal, families)), fontsize="small", parse_math=False)
    ax.grid(axis="y", alpha=0.25)
    compact: dict[str, Any] = {"ncols": 6, "fontsize": "small", "handletextpad": 0.2, "columnspacing": 0.6}
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), frameon=False, **compact)
    return ax


def _line(report: CheckReport, ax: Axes | None) -> Axes:
    if (line := report._line) is None:
        raise InputError("the report has no counterexample to plot")
    ax = style.axes(ax)
    for k, name in enumerate(line.columns):
        ax.plot(line[name], label=name, marker="o", markevery=line.index.isin([0, 1]), **style.line(k))
    start, end = line.index.name.split()
    ax.set_xlabel(f"t, in {start} + t·({end} − {start})")
    style.legend_above(ax)
    return ax


def _runs(history: pd.DataFrame, ax: Axes | None) -> Axes:
    ax = style.axes(ax)
    for k, (name, run) in enumerate(history.groupby("run", sort=False)):
        ax.plot(run.iteration, run.objective, label=name, marker="o", markevery=[-1], **style.line(k))
    ax.set(xlabel="iteration", ylabel="objective")
    ax.locator_params(axis="x", integer=True)
    style.legend_above(ax)
    return ax
