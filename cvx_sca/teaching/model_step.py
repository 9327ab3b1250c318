"""One step of a run on a problem that is written in CVXPY."""

from dataclasses import dataclass
from html import escape

import numpy as np

from cvx_sca.arrays import Allocation
from cvx_sca.teaching.display import Text
from cvx_sca.teaching.replay import Turn


@dataclass(frozen=True, eq=False, repr=False)
class ModelStep:
    """What a user solved at one iteration. `plots.surrogate` draws it."""

    turn: Turn

    @property
    def subproblem(self) -> object:
        """The user's subproblem; None where all users solve one together."""
        return self.turn.subproblem

    @property
    def x(self) -> Allocation:
        """The user's part of the solution."""
        return self.turn.problem.part(self.turn.target, self.turn.user)

    def __repr__(self) -> str:
        turn = self.turn
        words = (
            f"Iteration {turn.iteration} of {turn.method} on {turn.problem}. The newest sample has the "
            f"weight ρ = {turn.rho:.4g}, and the step goes a fraction γ = {turn.gamma:.4g} of the way to the "
            "solution."
        )
        together = "All users minimise one quadratic surrogate of the cost, over the linearised constraints."
        with np.printoptions(precision=4, threshold=40, linewidth=90):
            solution = f"{turn.problem.holder.capitalize()} {turn.user}'s solution is {self.x}"
        return "\n\n".join(
            [
                Text().paragraph(words),
                together if self.subproblem is None else repr(self.subproblem),
                solution,
            ]
        )

    def _repr_html_(self) -> str:
        return f"<pre>{escape(repr(self))}</pre>"
