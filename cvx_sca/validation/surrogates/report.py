"""The report on a surrogate."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from cvx_sca.validation.display import Report


@dataclass(frozen=True, eq=False, repr=False)
class SurrogateReport(Report):
    """What `check_surrogate` found. Print it, or leave it as the last line of a cell. True if it passed."""

    verdict: str
    """"fail" if a condition is refuted, "inconclusive" if rounding hid too much, and otherwise "pass"."""
    condition: str
    """The first that fails of "value", "gradient", "bound" and "curvature"; or "error", "crash" or "timeout"
    if f or g could not be evaluated; or ""."""
    table: pd.DataFrame
    """For each condition, its verdict and the evidence for that."""
    notes: list[str]
    """What the check covered, and what it left out."""
    counterexample: dict[str, Any] | None = None
    """The points "x0" and "x", for curvature also "y", and any "parameters" that were drawn."""
    slip: str = ""
    """The likely mistake, or ""."""
    code: str = ""
    """The counterexample as Python, with the numbers that show the failure."""
    _headline: str = ""
    _origin: str = ""
    _line: pd.DataFrame | None = None
    """f and g along the line through the counterexample."""

    def _remarks(self) -> list[str]:
        return [f"Likely mistake: {self.slip}."] * bool(self.slip) + self.notes
