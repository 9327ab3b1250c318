"""What can be proved about an answer to a subproblem with a power budget."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import ClassVar

import numpy as np

from cvx_sca.arrays import Array, Shape, numeric
from cvx_sca.errors import InputError
from cvx_sca.kinds.families import differences
from cvx_sca.kinds.registry import kind_of
from cvx_sca.solving import solve_subproblem
from cvx_sca.subproblems import proof
from cvx_sca.subproblems.base import Subproblem
from cvx_sca.subproblems.certificate import Certificate
from cvx_sca.subproblems.solution import Solution
from cvx_sca.validation import slips, snippet, traits
from cvx_sca.validation.simplify import complexity
from cvx_sca.validation.uniqueness import extent, unique
from cvx_sca.validation.verdicts import Judgement, Unreadable

PLAINLY_WRONG = 100
"""Beyond this many tolerances, a loss is bounded through the oracle's certificate, not the answer's own."""

LARGEST = 1e100
"""Beyond this many budgets, an entry counts as infinite."""


@dataclass(frozen=True, eq=False)
class BudgetReference:
    """The `Reference` of a single subproblem. Solvers only propose points: the proofs are `sub.certify`."""

    sub: Subproblem

    unit: ClassVar[str] = "nats"

    @property
    def argument(self) -> Subproblem:
        return self.sub

    @property
    def complexity(self) -> tuple[object, ...]:
        return complexity(self.sub)

    @cached_property
    def oracle(self) -> Solution:
        """The oracle's answer."""
        return solve_subproblem(self.sub, "oracle")

    @cached_property
    def _second_opinion(self) -> Solution:
        """The fast solver's answer, which has more digits but may have to be compiled first."""
        return solve_subproblem(self.sub, "fast")

    @cached_property
    def scale(self) -> float:
        """The certificate's scale at the optimum, in nats."""
        return self.oracle.certificate.scale or 1.0

    @property
    def _budget(self) -> float:
        return float(self.sub.power) or 1.0

    def read(self, answer: object) -> Array:
        shape = self.sub.feasible_set.shape
        try:
            x = numeric("answer", answer)
        except (InputError, TypeError):
            what = "None" if answer is None else f"a {type(answer).__name__} that is not a numeric array"
            raise Unreadable("shape", f"returned {what}; expected an array of shape {shape}") from None
        if x.shape != shape:
            raise Unreadable("shape", f"returned shape {x.shape}; expected {shape}")
        if not (np.abs(x) < LARGEST * self._budget).all():
            raise Unreadable("nan", f"returned {'NaN' if np.isnan(x).any() else 'an infinite or huge value'}")
        if kind_of(self.sub).complex_points:
            return x
        if np.abs(x.imag).max() > 1e-12 * self._budget:
            raise Unreadable("sign", "returned complex powers")
        return x.real

    def violation(self, x: Array) -> tuple[float, str, str]:
        """A violation counts by its fraction of the power spent, or by what it does to the objective."""
        sub, space, here = self.sub, self.sub.feasible_set, self.sub.tangent(x)
        scale, unit = proof.yardsticks(sub, here)
        sizes = {name: float(size) for name, size in proof.violations(sub, x, unit).items()}
        effect = max(float(proof.outside_effect(sub, x, here) - 3 * proof.rounding(sub, here)), 0.0)
        inner = max(sizes.keys() - {"budget"}, key=lambda name: (sizes[name], name))
        felt = min(effect / float(scale), 1.0) if scale and sizes["budget"] <= 1e-3 else 0.0
        size, worst = max([(felt, inner), *((size, name) for name, size in sizes.items())])
        if sizes.get("hermitian", 0.0) > size / 100:  # then the eigenvalues and the trace mean little
            worst = "hermitian"
        excess = float(space.excesses(x)[worst])
        messages = {
            "budget": f"spends {space.spent(x):.7g} of a budget of {space.power:.7g}",
            "sign": f"has a power of {-excess:.3g}",
            "mask": f"is {excess:.3g} above the mask",
            "psd": f"has an eigenvalue of {-excess:.3g}",
            "hermitian": f"differs from its conjugate transpose by {excess:.3g}",
        }
        return size, worst, messages[worst]

    def lost(self, x: Array, other: Solution | None = None) -> float:
        """How many nats the oracle's answer, or an `other`, gains over x made feasible."""
        here, there = self.sub.tangent(proof.settled(self.sub, x)), self.sub.tangent((other or self.oracle).x)
        doubt = sum(proof.rounding(self.sub, at) + self.sub.total(at.error) for at in (here, there))
        return max(float(proof.improvement(self.sub, here, there) - doubt), 0.0)

    def loss(self, x: Array, tol: float) -> tuple[float, float]:
        """x is judged once made feasible, so that overspending within the tolerance earns nothing."""
        sub, point = self.sub, proof.settled(self.sub, x)
        bound = sub.certify(point, tol).relative_gap
        if bound <= tol:  # A right answer proves itself, and need not wait for the oracle.
            return 0.0, bound
        slack = float(sub.power - sub.feasible_set.spent(point))

        def against(other: Solution) -> tuple[float, float]:
            lost, mu = self.lost(x, other), other.multiplier
            unspent = min(mu * max(slack, 0.0), lost)
            shown = Certificate.of(0.0, lost - unspent, self.scale, 0.0, unspent, mu * sub.power).relative_gap
            return shown, max(shown, (lost + other.certificate.gap) / self.scale)

        lost, other_bound = against(self.oracle)
        if lost > PLAINLY_WRONG * tol:
            return lost, other_bound
        if lost <= tol < bound:
            lost = max(lost, against(self._second_opinion)[0])
        return min(lost, bound), bound

    def beyond_proof(self, x: Array, tol: float) -> bool:
        """Never: each answer is certified on its own."""
        return False

    def absolute_loss(self, found: Judgement, tol: float) -> tuple[float, float]:
        """It is more than loss·scale, as unspent budget is also compared with its worth."""
        if (x := found.x) is None or not found.lost >= 0:
            return np.nan, np.nan
        bound = float(self.sub.certify(proof.settled(self.sub, x), tol).gap)
        return min(self.lost(x), bound), bound

    def slips(self, found: Judgement, tol: float) -> list[str]:
        return [] if found.answer is None else slips.slips(self, self.oracle.x, found, tol)

    def diagnose(self, x: Array) -> tuple[str, str]:
        """With the optimal multiplier μ, the loss is μ·(power − spent) plus the Lagrangian's shortfall.

        The larger part names the condition. A full budget that only a negative μ would justify also counts
        as complementarity.
        """
        space, best = self.sub.feasible_set, self.oracle
        lost, x = self.lost(x), proof.settled(self.sub, x)
        spent = space.spent(x)
        right = round(float(space.spent(best.x)) / self._budget, 9) * self._budget
        binding = right > space.power * (1 - traits.NEGLIGIBLE)
        unused = binding * best.multiplier * (space.power - spent)
        if unused > lost / 2 or (not binding and self._forced(x)):
            return (
                "complementarity",
                f"spends {spent:.7g} of {space.power:.7g}; the optimum spends {right:.7g}",
            )
        return "stationarity", f"a feasible point is better by {lost:.3g}"

    def _forced(self, x: Array) -> bool:
        """Whether x would be optimal if the whole budget had to be spent."""
        space, g = self.sub.feasible_set, self.sub.gradient(x)
        lifted = space.shifted(g, 2 * space.norm(g))
        return bool(space.gap(x, lifted) < traits.NEGLIGIBLE * space.gap(x, g))

    @cached_property
    def _unique(self) -> bool:
        return unique(self.sub, self.oracle.x, self.scale, self.oracle.multiplier)

    def distance(self, x: Array) -> float:
        """As a fraction of the power that the optimum spends, or of the budget if that is none."""
        best = self.oracle.x
        return float(np.linalg.norm(x - best)) / extent(self.sub, best) if self._unique else np.nan

    def changes(self, other: "BudgetReference") -> list[str]:
        return differences(self.sub, other.sub)

    def traits(self) -> dict[str, bool]:
        return traits.of_data(self.sub) | traits.of_optimum(self.sub, self.oracle.x)

    def snippet(self, solver: str, x: Array | None, message: str) -> str:
        value = self.oracle.value if abs(self.oracle.value) > 1e-7 * self.scale else 0.0
        return snippet.write(self.sub, solver, x, message, self.oracle.x, value)


def reference_for(sub: Subproblem) -> BudgetReference:
    """Equal subproblems share one reference, so the next attempt at a solver does not wait for the oracle."""
    data = tuple((name, value.shape, value.dtype, value.tobytes()) for name, value in sub._fields().items())
    return _remembered(type(sub), data)


@lru_cache(maxsize=4096)
def _remembered(kind: type, data: tuple[tuple[str, Shape, np.dtype, bytes], ...]) -> BudgetReference:
    arrays = {name: np.frombuffer(raw, dtype).reshape(shape) for name, shape, dtype, raw in data}
    return BudgetReference(kind(**arrays))
