"""A solver's answer, which judges itself by the subproblem's certificate."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from textwrap import fill
from typing import TYPE_CHECKING, Any, Generic, Self, TypeVar

import numpy as np

from cvx_sca.arrays import Allocation, Array, unwrap
from cvx_sca.subproblems.base import Certifiable, Subproblem
from cvx_sca.subproblems.certificate import Certificate

if TYPE_CHECKING:
    import pandas as pd

C = TypeVar("C", bound=Certifiable)
S = TypeVar("S", bound=Subproblem)
Screen = Callable[[C, Array, float], Array]
"""screen(subproblem, x, tolerance) is a quicker and stricter certificate: it says which answers it proves."""

FAST_TOLERANCE = 1e-9
ORACLE_TOLERANCE = 1e-6
MARGIN = 0.1
"""The oracle retries until its gap is this fraction of its tolerance, so bounds are sharpened that far."""


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Generic[C]):
    """An answer to a subproblem. Numbers are scalars for one subproblem and arrays for a batch.

    `value`, `certificate` and `converged` are computed from `x` when first read, whichever solver gave it.
    """

    subproblem: C = field(repr=False)
    x: Array
    """The answer: powers, or covariances."""
    multiplier: Any
    """The Lagrange multiplier μ of the power budget; NaN for a subproblem written in CVXPY."""
    iterations: Any
    """How many iterations the solver took."""
    tolerance: float
    """The relative gap and violation up to which the answer counts as converged."""
    self_checked: bool = field(default=False, repr=False)
    """Ignored. Only the certificate decides whether an answer has converged."""
    trace: "pd.DataFrame" = field(default=None, repr=False)
    """From "dual-newton", a DataFrame with one row per inner iterate; None from other solvers."""
    screen: Screen[C] | None = field(default=None, repr=False)
    """A quicker test, if there is one. `converged` needs the certificate only where this test fails."""

    def __post_init__(self) -> None:
        self.x.flags.writeable = False

    def __repr__(self) -> str:
        with np.printoptions(precision=4, threshold=24, edgeitems=2, linewidth=90):
            x = f"x = {self.x}".replace("\n", "\n    ")
        return f"{fill(f'Solution: {self.message}', 100)}\n{x}"

    @classmethod
    def proved(cls, subproblem: C, x: Allocation, certificate: Certificate, tolerance: float) -> Self:
        """An answer that the subproblem has certified while searching for it. x may be a list by Variable."""
        solution = cls(subproblem, np.empty(0), np.nan, 0, tolerance)
        vars(solution).update(x=x, certificate=certificate)
        return solution

    @cached_property
    def value(self) -> Any:
        """The objective at x."""
        return self.subproblem.objective(self.x)

    @cached_property
    def certificate(self) -> Certificate:
        """The proof of how good x is."""
        return self.subproblem.certify(
            self.x, max(MARGIN * self.tolerance, min(self.tolerance, FAST_TOLERANCE))
        )

    @cached_property
    def converged(self) -> Any:
        """Whether the certificate proves x feasible and optimal, to `tolerance`."""
        sub = self.subproblem
        if self.screen is None or not isinstance(sub, Subproblem):
            return self.certificate.within(self.tolerance)
        proved = self.screen(sub, self.x, self.tolerance)
        if not proved.all():
            if not proved.any():
                return self.certificate.within(self.tolerance)
            rest = ~proved
            proved[rest] = Solution(sub.where(rest), self.x[rest], np.nan, 0, self.tolerance).converged
        proved.flags.writeable = False
        return unwrap(proved)

    @property
    def message(self) -> str:
        """What the certificate proves, in words."""
        return self.certificate.describe(self.tolerance, self.subproblem.loss_unit)


def solve_each(sub: S, solve_one: Callable[[S], Solution], tolerance: float) -> Solution:
    """Apply a solver of single subproblems to every member of a batch."""
    if not sub.batch_shape:
        return solve_one(sub)
    x = np.zeros(sub.feasible_set.shape, sub.center.dtype)
    multiplier, iterations = np.zeros(sub.batch_shape), np.zeros(sub.batch_shape, int)
    for index in np.ndindex(sub.batch_shape):
        one = solve_one(sub[index])
        x = x.astype(np.result_type(x, one.x), copy=False)
        x[index], multiplier[index], iterations[index] = one.x, one.multiplier, one.iterations
    return Solution(sub, x, unwrap(multiplier), unwrap(iterations), tolerance)
