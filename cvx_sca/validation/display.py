"""How the report on a solver, a surrogate or an iteration shows in a terminal and in a notebook."""

from html import escape

import pandas as pd

from cvx_sca.text import aligned, literal, printable
from cvx_sca.validation.verdicts import FAIL, INCONCLUSIVE, PASS

COLOURS = {PASS: "#1a7f37", FAIL: "#cf222e", INCONCLUSIVE: "#9a6700"}
WORDS = ("family", "condition", "conditions", "verdict", "evidence", "ending")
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
