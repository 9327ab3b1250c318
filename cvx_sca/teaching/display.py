"""An explanation in words: the same sections as plain text, and as Markdown with typeset maths."""

from collections.abc import Iterator
from textwrap import fill, indent

import numpy as np
import pandas as pd

from cvx_sca.arrays import Array
from cvx_sca.kinds.base import Formula
from cvx_sca.kinds.registry import kind_of
from cvx_sca.teaching.analysis import Analysis
from cvx_sca.teaching.optimum import SAME_LEVEL
from cvx_sca.text import aligned, counted, printable

WIDTH = 100
MOST_ROWS = 12


class Text:
    """The look for a terminal. Symbols that it cannot show are spelt out before the text is laid out."""

    def heading(self, words: str) -> str:
        return f"{printable(words)}\n{'-' * len(printable(words))}"

    def paragraph(self, words: str) -> str:
        return fill(printable(words), WIDTH, break_on_hyphens=False)

    def maths(self, formula: Formula) -> str:
        return formula.text

    def code(self, source: str) -> str:
        return source

    def table(self, columns: dict[str, list[str]], numeric: list[bool]) -> str:
        shown = {printable(name): list(map(printable, cells)) for name, cells in columns.items()}
        return indent(aligned(shown, numeric), "  ")


class Markdown(Text):
    """The look for a notebook."""

    def heading(self, words: str) -> str:
        return f"#### {words}"

    def paragraph(self, words: str) -> str:
        return words

    def maths(self, formula: Formula) -> str:
        return f"${formula.latex}$"

    def code(self, source: str) -> str:
        return f"`{source}`"

    def table(self, columns: dict[str, list[str]], numeric: list[bool]) -> str:
        rows = [
            columns,
            ["--:" if right else ":--" for right in numeric],
            *zip(*columns.values(), strict=True),
        ]
        return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def write(explanation: Analysis, look: Text) -> str:
    """All sections."""
    maths = {name: look.maths(formula) for name, formula in kind_of(explanation.subproblem).formulas.items()}
    sections = (_objective, _model, _solution, _conditions, _solvers)
    return "\n\n".join(part for section in sections for part in section(explanation, look, maths))


def table(look: Text, frame: pd.DataFrame, digits: str = ".4g", **special: str) -> str:
    """`special` gives some columns a number format of their own."""

    def cell(name: str, value: object) -> str:
        return format(value + 0.0, special.get(name, digits)) if isinstance(value, float) else str(value)

    frame = frame.reset_index()
    columns = {name.replace("_", " "): [cell(name, value) for value in frame[name]] for name in frame}
    return look.table(columns, [frame[name].dtype.kind in "if" for name in frame])


def _weights(rho: Array) -> str:
    listed = ", ".join(f"{weight:.4g}" for weight in rho.ravel()[:MOST_ROWS])
    return f"({listed}{', ...' * (rho.size > MOST_ROWS)})" if rho.ndim else listed


def _objective(explanation: Analysis, look: Text, maths: dict[str, str]) -> Iterator[str]:
    sub, turn = explanation.subproblem, explanation.turn
    kind = kind_of(sub)
    size, symbols = kind.describe(in_run=turn is not None)
    yield look.heading(f"A {explanation.kind.removesuffix('s')} subproblem: {size}")
    if turn:
        yield look.paragraph(
            f"{turn.problem.holder.capitalize()} {turn.user} solves it at iteration {turn.iteration} of "
            f"{turn.method} on {turn.problem}. The newest sample has the weight ρ = {turn.rho:.4g}, and the "
            f"memory has the weight 1 − ρ. The {turn.problem.holder} then moves a fraction "
            f"γ = {turn.gamma:.4g} of the way from its iterate to the solution."
        )
    yield look.paragraph(
        f"Maximise the sum of these terms subject to {maths['masked' if kind.masked() else 'limits']}. "
        f"{symbols} and {kind.words.center} the {'iterate' if turn else 'center'}; "
        f"P = {sub.power:.6g}, w = {_weights(sub.rho)} (the field rho) and τ = {sub.tau:.4g}. "
        "Values are in nats."
    )
    terms = explanation.terms.add_prefix("at the ")
    terms.insert(0, "formula", [maths.get(name, "") for name in terms.index])
    yield table(look, terms, ".6g")


def _model(explanation: Analysis, look: Text, maths: dict[str, str]) -> Iterator[str]:
    yield look.heading("In CVXPY")
    parts = explanation.curvature
    yield table(look, parts.assign(expression=parts["expression"].map(look.code)).rename_axis(" "))
    verdict = "follows" if explanation.model.is_dcp() else "breaks"
    remark = kind_of(explanation.subproblem).words.cones
    yield look.paragraph(f"The model {verdict} the DCP rules, and becomes these cones.{remark}")
    yield table(look, explanation.cones)


def _solution(explanation: Analysis, look: Text, maths: dict[str, str]) -> Iterator[str]:
    sub, solution, modes = explanation.subproblem, explanation.solution, explanation.modes
    noun, spent = modes.index.name, sub.feasible_set.spent(solution.x)
    yield look.heading("The solution" if solution.converged else "The best point found, NOT proved optimal")
    if spent < (1 - 1e-6) * sub.power:
        budget = f"It spends {spent:.6g} of the budget of {sub.power:.6g}, so more would gain nothing"
    else:
        budget = f"It spends the whole budget, and more would gain {solution.multiplier:.6g} nats per unit"
    if explanation.water_level is None:
        level = f"There is no single water level: {_why_no_level(explanation, noun)}."
    else:
        level = f"There is one water level, {explanation.water_level:.5g}."
    used = ((modes["state"] != "off") & (modes["power"] > 0)).sum()
    capped = (modes["state"] == "at mask").sum()
    yield look.paragraph(
        f"{budget}: that is the multiplier μ. {level}{kind_of(sub).words.level} Power goes to {used} "
        f"of {counted(len(modes), noun)}{f', and the mask limits {capped} of them' if capped else ''}. "
        f"The gradient equals μ on each active {noun}, and is at most μ on any that is off."
    )
    shown = modes if len(modes) <= MOST_ROWS else modes.nlargest(MOST_ROWS, "power").sort_index()
    yield table(look, shown)
    if len(shown) < len(modes):
        yield look.paragraph(f"These {len(shown)} have the most power; {look.code('.modes')} lists them all.")


def _why_no_level(explanation: Analysis, noun: str) -> str:
    sub = explanation.subproblem
    if not sub.rho.any():
        return "the kept rate has no weight"
    uneven = np.ptp(sub.feasible_set.levels(sub.linear)) > 0
    negligible = SAME_LEVEL * sub.feasible_set.norm(sub.linear) if uneven else 0.0
    pulled = 2 * sub.tau * sub.power > negligible and len(explanation.modes) > 1
    causes = [name for name, holds in (("linear", uneven), ("proximal", pulled)) if holds]
    if not causes:
        return "power has no cost here, so the level is unbounded"
    return f"the {' and '.join(causes)} term{'s give' if causes[1:] else ' gives'} each {noun} its own level"


def _conditions(explanation: Analysis, look: Text, maths: dict[str, str]) -> Iterator[str]:
    yield look.heading("KKT residuals")
    masked = kind_of(explanation.subproblem).masked()
    lifted = " Where a mask is active, its own multiplier takes up the rest of the gradient." * masked
    rows = explanation.residuals.assign(unit=["budgets", "nats", "nats", "nats"])
    rows.insert(0, "demands", [maths[name] for name in rows.index])
    yield table(look, rows.rename({"complementarity": "complementary slackness"}), ".0e")
    yield look.paragraph(f"Here {maths['slack']}, from each solver's own answer and multiplier.{lifted}")


def _solvers(explanation: Analysis, look: Text, maths: dict[str, str]) -> Iterator[str]:
    yield look.heading("Fast solver and oracle")
    yield table(look, explanation.comparison, ".7g", relative_gap=".0e")
    several = " The optimum need not be unique." * (explanation.distance > 1e-3)
    yield look.paragraph(f"The two answers differ by {explanation.distance:.0e} of the budget.{several}")
