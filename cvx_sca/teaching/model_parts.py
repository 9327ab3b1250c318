"""A problem that is written in CVXPY, taken apart: its subproblems, its Lagrangian and its KKT conditions."""

from collections.abc import Iterator
from functools import cached_property

import cvxpy as cp
import pandas as pd

from cvx_sca.algorithm.solve import solve
from cvx_sca.errors import silenced
from cvx_sca.expressions.splitting import split
from cvx_sca.expressions.terms import brief, kink
from cvx_sca.kinds.base import Formula
from cvx_sca.modelled.problem import ModelledProblem
from cvx_sca.optimality.certificate import KKT, SHOWN
from cvx_sca.optimality.stationarity import Stationarity, stationarity
from cvx_sca.programs.constraints import EQUATION, INEQUALITY, SEMIDEFINITE
from cvx_sca.teaching import display
from cvx_sca.text import printable

Row = tuple[str, str, str, str]
COLUMNS = ["part", "solved by", "kept", "linearised"]
TOGETHER = "all users"
TERMS = {
    INEQUALITY: Formula(" + Σ ⟨λ_k, g_k(x)⟩", r" + \sum_k \langle \lambda_k, g_k(x) \rangle"),
    EQUATION: Formula(" + Σ ⟨ν_k, h_k(x)⟩", r" + \sum_k \langle \nu_k, h_k(x) \rangle"),
    SEMIDEFINITE: Formula(" − Σ ⟨Z_k, G_k(x)⟩", r" - \sum_k \langle Z_k, G_k(x) \rangle"),
}
SYMBOLS = {INEQUALITY: "g", EQUATION: "h", SEMIDEFINITE: "G"}
CONDITIONS = {
    "primal feasibility": Formula("g ≤ 0, h = 0, G ⪰ 0", r"g \le 0,\ h = 0,\ G \succeq 0"),
    "dual feasibility": Formula("λ ≥ 0, Z ⪰ 0", r"\lambda \ge 0,\ Z \succeq 0"),
    "stationarity": Formula("∇L = 0", r"\nabla_x L = 0"),
    "complementary slackness": Formula(
        "λ∘g = 0, ⟨Z, G⟩ = 0", r"\lambda \circ g = 0,\ \langle Z, G \rangle = 0"
    ),
}


class ModelParts:
    """A modelled problem taken apart. Print it, or leave it as the last line of a notebook cell."""

    def __init__(self, problem: ModelledProblem) -> None:
        self._problem, rows = problem, list(_joint(problem) if problem.joined else _separate(problem))
        for agent in (agent for agent in problem.agents if agent.region.constraints):
            limits = ", ".join(map(brief, agent.region.constraints))
            rows.append((f"the set of user {agent.index}", f"user {agent.index}", limits, ""))
        self.table = pd.DataFrame(rows, columns=COLUMNS)
        """What is kept and what is linearised of each cost and constraint, by user."""
        self.notes = list(_notes(problem))

    @cached_property
    def report(self) -> Stationarity:
        """The stationarity test of the point that `solve` finds."""
        with silenced():
            return stationarity(self._problem, solve(self._problem, iterations=0, refine=True).x)

    @property
    def kkt(self) -> KKT | None:
        """That point's multipliers and residuals; None if no KKT point was found."""
        return self.report.kkt

    def _sections(self, look: display.Text) -> Iterator[str]:
        yield look.heading("The subproblems")
        for part, solver, *halves in self.table.head(2 * SHOWN).itertuples(index=False):
            named = [
                f"{name}: {look.code(half)}" for name, half in zip(COLUMNS[2:], halves, strict=True) if half
            ]
            yield look.paragraph(f"{part}, for {solver}; {'; '.join(named)}")
        yield from map(
            look.paragraph, self.notes + ["The rest is in .table."] * (len(self.table) > 2 * SHOWN)
        )
        yield look.heading("The Lagrangian")
        constraints = [c for c in self._problem.normal_form.constraints if c.high.size]
        terms = [TERMS[form] for form in TERMS if any(c.form == form for c in constraints)]
        yield look.maths(Formula(*("L = f(x)" + "".join(term[k] for term in terms) for k in range(2))))
        mean = "the mean of " * any(cost.parameters() for cost in self._problem.costs)
        yield look.paragraph(
            f"Here f, which is minimised, is {mean}{look.code(_shown(*self._problem.costs))}."
        )
        for k, c in enumerate(constraints[:SHOWN]):
            side = brief(c.high if c.form == SEMIDEFINITE else c.low - c.high)
            yield look.paragraph(f"{SYMBOLS[c.form]}_{k} = {'the mean of ' * c.averaged}{look.code(side)}")
        yield look.heading("The KKT conditions")
        if (kkt := self.kkt) is None:
            yield look.paragraph(self.report.message)
            return
        yield look.paragraph(f"They hold at the point that solve finds, where f = {self.report.value:.7g}.")
        if len(rows := kkt.table.head(SHOWN)):
            shown = rows.constraint.map(lambda text: look.code(text if len(text) < 60 else f"{text[:56]}..."))
            yield display.table(look, rows.assign(constraint=shown).rename_axis("k"))
        demands = {"demands": [look.maths(CONDITIONS[name]) for name in kkt.residuals.index]}
        yield display.table(
            look, pd.DataFrame(demands | {"relative residual": kkt.residuals}).rename_axis("condition"), ".0e"
        )

    def __repr__(self) -> str:
        return printable("\n\n".join(self._sections(display.Text())))

    def _repr_markdown_(self) -> str:
        return "\n\n".join(self._sections(display.Markdown()))


def _notes(problem: ModelledProblem) -> Iterator[str]:
    if problem.joined:
        yield (
            "All users solve one subproblem. Each constraint stands as c <= 0 or c == 0, and c is shown. "
            "What is linearised also lends the subproblem its positive curvature."
        )
    if problem.joined and problem.normal_form.epigraphs:
        yield "A convex maximum or norm is kept through a variable above its pieces: its epigraph."
    if problem.joined and problem.normal_form.each_columns:
        yield (
            "The maximum is taken in each sample, so this is the mean of the worst. For the worst of the "
            "means, minimise a variable t subject to sca.on_average(cost <= t) for each cost."
        )


def _shown(*parts: cp.Expression | None) -> str:
    return " + ".join(brief(part) for part in parts if part is not None).replace("+ -", "- ")


def _separate(problem: ModelledProblem) -> Iterator[Row]:
    for k, cost in enumerate(problem.costs):
        for agent in (agent for agent in problem.agents if k in agent.involved):
            rest = agent.rests.get(k) if k in agent.kept else cost
            yield f"costs[{k}]", f"user {agent.index}", _shown(agent.kept.get(k)), _shown(rest)


def _joint(problem: ModelledProblem) -> Iterator[Row]:
    parts = {f"costs[{k}]": cost for k, cost in enumerate(problem.costs)}
    for name, part in (parts | {c.name: c.excess() for c in problem.constraints}).items():
        kept, rest = split(part, lambda term: bool(kink(term)))
        exact = rest is not None and rest.is_affine()  # its linearisation is itself
        yield name, TOGETHER, _shown(kept, rest if exact else None), _shown(None if exact else rest)
