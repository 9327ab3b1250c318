"""What the subproblems of a `ModelledProblem` keep, and what they linearise."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import cvxpy as cp
import pandas as pd

from cvx_sca.expressions.splitting import split
from cvx_sca.expressions.terms import brief, kink
from cvx_sca.modelled.problem import ModelledProblem
from cvx_sca.text import printable

Row = tuple[str, str, str, str]
COLUMNS = ["part", "solved by", "kept", "linearised"]
TOGETHER = "all users"


@dataclass(frozen=True, eq=False, repr=False)
class ModelParts:
    """A modelled problem taken apart. `table` has a row for each cost and constraint, by user."""

    table: pd.DataFrame
    notes: Sequence[str]

    def __repr__(self) -> str:
        lines = []
        for part, solver, kept, linearised in self.table.itertuples(index=False):
            lines.append(f"{part}, for {solver}")
            lines += [f"  kept:       {kept}"] * bool(kept) + [f"  linearised: {linearised}"] * bool(
                linearised
            )
        return printable("\n".join([*lines, "", *self.notes]))

    def _repr_html_(self) -> str:
        return self.table.to_html(index=False) + "".join(f"<p>{note}</p>" for note in self.notes)


def model_parts(problem: ModelledProblem) -> ModelParts:
    """Each user's own subproblem; or the joint one, if that decides the problem."""
    rows, notes = list(_joint(problem) if problem.joined else _separate(problem)), []
    for agent in problem.agents:
        if limits := agent.region.constraints:
            rows.append(
                (f"the set of user {agent.index}", f"user {agent.index}", ", ".join(map(brief, limits)), "")
            )
    if problem.joined:
        notes.append(
            "All users solve one subproblem. Each constraint stands as c <= 0 or c == 0, and c is shown. "
            "What is linearised also lends the subproblem its positive curvature."
        )
    if problem.joined and problem.normal_form.epigraphs:
        notes.append("A convex maximum or norm is kept through a variable above its pieces: its epigraph.")
        if problem.normal_form.each_columns:
            notes.append(
                "The maximum is taken in each sample, so this is the mean of the worst. For the worst of the "
                "means, minimise a variable t subject to sca.on_average(cost <= t) for each cost."
            )
    return ModelParts(pd.DataFrame(rows, columns=COLUMNS), notes)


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
