"""A report in words, for a terminal and for a notebook."""

import pandas as pd

from cvx_sca.text import counted
from cvx_sca.validation.display import Report
from cvx_sca.validation.findings import Findings
from cvx_sca.validation.hints import UNMOVED
from cvx_sca.validation.verdicts import CONDITIONS, FAIL, INCONCLUSIVE, PASS

ROWS = 12
"""The most rows of families in plain text, so that the report fits on a screen."""


def _headline(report: Findings) -> str:
    """The counts."""
    counts, total = report.summary[[PASS, FAIL, INCONCLUSIVE]].sum(), len(report.table)
    agreed = report._agreed
    tally = {
        PASS: f"is proved optimal on all {total}",
        FAIL: f"fails {counts[FAIL]} of {total}",
        INCONCLUSIVE: f"is proved optimal on {counts[PASS]} of {total}"
        if counts[PASS] >= agreed
        else f"only agrees with numerical solvers on {agreed} of {total}",
    }[report.verdict]
    assumed = f"; assuming {', '.join(report.assume)}" if report.assume else ""
    return f"{report.solver} {tally} {report.kind} cases (tol {report.tol:g}{assumed})"


def _remarks(report: Findings) -> list[str]:
    """What is broken, and where."""
    each_says_more = not report.findings.pattern.isin(["", report.pattern]).any()
    lines = [f"It {report.pattern}."] if report.pattern and not each_says_more else []
    for condition, (count, pattern) in report.findings.iterrows():
        where = f"; {pattern.removeprefix('fails ')}" if pattern not in ("", report.pattern) else ""
        lines.append(f"{condition} ({counted(count, 'case')}{where}): {CONDITIONS.get(condition, 'broken')}.")
    slips = report.table.slip
    if report.slip:
        lines.append(
            f"Likely mistake ({counted(list(slips).count(report.slip), 'case')}): the answer {report.slip}."
        )
    elif len(unmoved := slips[slips.str.endswith(UNMOVED)]):
        lines.append(f"Likely mistake ({unmoved.index[0]}): the answer {unmoved.iloc[0]}.")
    unsettled = report.table.message[report.table.verdict == INCONCLUSIVE]
    if len(unsettled):
        example = f"{unsettled.index[-1]} {unsettled.iloc[-1]}"
        lines.append(f"inconclusive ({counted(len(unsettled), 'case')}): {example}.")
    return (
        lines
        + report.notes
        + [f"The cases had {report.ranges}."] * bool(report.ranges and report.verdict == PASS)
    )


def _folded(summary: pd.DataFrame) -> pd.DataFrame:
    """The families with the most failures, or else the largest losses, and one row for all the others."""
    if len(summary) <= ROWS:
        return summary
    ranked = summary.sort_values([FAIL, INCONCLUSIVE, "lost_objective"], ascending=False, kind="stable")
    shown = summary.index.isin(ranked.index[: ROWS - 1])
    rest, counts = summary[~shown], [PASS, FAIL, INCONCLUSIVE]
    broken = ", ".join(sorted({name for names in rest.conditions for name in names.split(", ")} - {""}))
    row = {**rest.drop(columns="conditions").max(), **rest[counts].sum(), "conditions": broken}
    return pd.concat([summary[shown], pd.DataFrame([row], index=[f"{len(rest)} others"])]).rename_axis(
        "family"
    )


def _families(summary: pd.DataFrame, unit: str) -> pd.DataFrame:
    """A summary as strings, without columns that say nothing."""
    summary = summary.reset_index().rename(columns={"lost_objective": "lost", "lost_nats": unit})
    for name in ("violation", "lost", unit, "distance"):
        summary[name] = summary[name].map("{:.0e}".format).replace({"nan": "-", "0e+00": "0"})
    empty = [name for name in (INCONCLUSIVE, "conditions") if not summary[name].astype(bool).any()]
    return summary.drop(columns=empty)


class ValidationReport(Findings, Report):  # type: ignore[override]
    """What `validate` found. Print it, or leave it as the last line of a notebook cell. True if it passed."""

    @property
    def _headline(self) -> str:  # type: ignore[override]
        return _headline(self)

    def _remarks(self) -> list[str]:
        return _remarks(self)

    def _shown(self, whole: bool) -> pd.DataFrame:
        return _families(self.summary if whole else _folded(self.summary), self._unit)
