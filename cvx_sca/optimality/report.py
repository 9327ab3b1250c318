"""The report of the stationarity test."""

from dataclasses import dataclass, field
from html import escape
from textwrap import fill

import pandas as pd

from cvx_sca.arrays import Allocation, Array
from cvx_sca.optimality.certificate import KKT, SHOWN
from cvx_sca.text import printable

Interval = tuple[float, float]


@dataclass(frozen=True, eq=False, repr=False)
class Stationarity:
    """The verdict on a point. Printing it gives the verdict in words and the table. In an `assert` it is true
    if the point is stationary, and not known to be a saddle."""

    verdict: str
    """One of "stationary", "not stationary", "undecided" and "infeasible"."""
    gap: float
    """The Frank-Wolfe gap: what the best feasible change gains to first order. Random samples bias it
    upwards. For an infeasible point it is that of the nearest feasible one. With `constraints` it is
    `loss`."""
    interval: Interval
    """A confidence interval for the gap; both ends are the gap where that is exact."""
    relative_gap: float
    """The gap relative to the rate or cost."""
    value: float | None
    """The ergodic rate or cost; None for an infeasible point."""
    optimum: Interval | None
    """Lower and upper bounds on the global optimum, if the problem is known to be convex."""
    table: pd.DataFrame
    """One row per user."""
    message: str = ""
    """The verdict in plain words."""
    better: "Allocation | None" = None
    """If the point is not stationary, or is a saddle, a better feasible point. If it is infeasible, the
    nearest point in the users' sets, or one that is better than that."""
    improvement: float = 0.0
    """By how much `better` raises the rate or lowers the cost, from the nearest feasible point."""
    multipliers: list[Array] = field(default_factory=list)
    """For each of the problem's `constraints`, in its shape: the cost of tightening it by one unit."""
    constraints: pd.DataFrame = field(default_factory=pd.DataFrame)
    """One row per constraint, with its worst violation and its largest multiplier."""
    loss: float = 0.0
    """What a local method still gains from x, in the objective's units."""
    local_optimum: bool | None = None
    """False at a saddle, or if that gain is beyond the tolerance; None if that is not known."""
    kkt: KKT | None = None
    """The certified KKT point that x was compared with; None if there is none, or the gap decided."""

    @property
    def stationary(self) -> bool | None:
        """Whether the point is stationary within the tolerance; None if that is undecided."""
        return None if self.verdict == "undecided" else self.verdict == "stationary"

    def to_dict(self) -> dict[str, object]:
        """The fields by name. Of `kkt`, the residuals are given."""
        return (
            {"stationary": self.stationary} | vars(self) | {"kkt": self.kkt and self.kkt.residuals.to_dict()}
        )

    def __bool__(self) -> bool:
        return self.verdict == "stationary" and self.local_optimum is not False

    def __repr__(self) -> str:
        tables = [
            t.to_string(float_format="{:.4g}".format, line_width=100, max_rows=5 * SHOWN)
            for t in self._tables()
        ]
        return printable("\n\n".join([fill(self.message, 100), *tables]))

    def _repr_html_(self) -> str:
        tables = [table.to_html(float_format="{:.4g}".format, max_rows=SHOWN) for table in self._tables()]
        return f"<p>{escape(self.message, quote=False)}</p>{''.join(tables)}"

    def _tables(self) -> list[pd.DataFrame]:
        return [table for table in (self.table, self.constraints) if len(table)]
