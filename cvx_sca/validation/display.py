"""How the report on a solver, a surrogate or an iteration shows in a terminal and in a notebook."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from html import escape
from typing import Any, Self

import pandas as pd

from cvx_sca.text import aligned, literal, printable
from cvx_sca.validation.verdicts import FAIL, INCONCLUSIVE, PASS

COLOURS = {PASS: "#1a7f37", FAIL: "#cf222e", INCONCLUSIVE: "#9a6700"}
WORDS = ("family", "condition", "conditions", "verdict", "evidence")
"""The columns that are set flush left."""


class Report:
    """A verdict with a headline, a table, remarks and a counterexample."""

    verdict: str
    table: pd.DataFrame
    code: str
    _headline: str
    _origin: str
    """Where the counterexample comes from, as a heading."""

    def _remarks(self) -> list[str]:
        raise NotImplementedError

    def _shown(self, whole: bool) -> pd.DataFrame:
        """The table to show. Plain text may have only a part of it."""
        return self.table.reset_index()

    @property
    def passed(self) -> bool:
        """Whether the verdict is "pass". An inconclusive one is not."""
        return self.verdict == PASS

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        """Plain text, with the counterexample last, where a terminal leaves it in view."""
        columns = self._shown(whole=False).map(literal).to_dict("list")
        parts = [
            literal(f"{self.verdict.upper()}: {self._headline}"),
            aligned(columns, [name not in WORDS for name in columns]) if len(self.table) else "",
            "\n".join(map(literal, self._remarks())),
            f"{literal(self._origin)}:\n\n{self.code}" if self.code else "",
        ]
        return printable("\n\n".join(filter(None, parts)))

    def _repr_html_(self) -> str:
        """HTML, with a long table folded away."""
        headline = escape(literal(f"{self.verdict.upper()}: {self._headline}"))
        remarks = "".join(f"<li>{escape(literal(line))}</li>" for line in self._remarks())
        example = f"<p>{escape(self._origin)}:</p><pre>{escape(self.code)}</pre>" if self.code else ""
        table = self._shown(whole=True).map(literal)
        return (
            f'<div><p style="color: {COLOURS[self.verdict]}"><b>{headline}</b></p><ul>{remarks}</ul>{example}'
            f"<details{' open' * (len(table) < 6)}><summary>By {table.columns[0]}</summary>"
            f"{table.to_html(index=False, border=0)}</details></div>"
        )


@dataclass(frozen=True, eq=False, repr=False)
class CheckReport(Report):
    """What `check_surrogate` or `check_iteration` found. Print it, or leave it as the last line of a cell."""

    table: pd.DataFrame
    """For each condition, its verdict and the evidence for that."""
    verdict: str
    """"fail" if a condition is refuted, "inconclusive" if one could not be tested, and otherwise "pass"."""
    _headline: str
    condition: str = ""
    """The first that fails; or "error", "crash", "timeout", "nan" or "shape" for a faulty call; or ""."""
    notes: list[str] = field(default_factory=list)
    """What the check covered, and what it left out."""
    counterexample: Any = None
    """For a surrogate: the points "x0" and "x", for curvature also "y", and any "parameters" that were drawn.
    For an iteration: the point from which the update goes wrong."""
    slip: str = ""
    """The likely mistake in a surrogate, or ""."""
    code: str = ""
    """The counterexample as Python."""
    history: pd.DataFrame | None = None
    """For an iteration: the `objective` and the relative `violation` at each `iteration` of each `run`."""
    _origin: str = ""
    _line: pd.DataFrame | None = None
    """f and g along the line through the counterexample."""

    @classmethod
    def of(cls, rows: Mapping[str, tuple[str, str]], verdict: str, headline: str, **fields: Any) -> Self:
        """From each condition's verdict and evidence."""
        table = pd.DataFrame(rows.values(), pd.Index(list(rows), name="condition"), ["verdict", "evidence"])
        return cls(table, verdict, headline, **fields)

    def _remarks(self) -> list[str]:
        return [f"Likely mistake: {self.slip}."] * bool(self.slip) + self.notes
