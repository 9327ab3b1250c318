"""Subproblems that carry their own compiled CVXPY model, and their certified answers."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from cvx_sca.arrays import Allocation, Array
from cvx_sca.convex.duality import EPSILON
from cvx_sca.convex.product import ProductSet
from cvx_sca.convex.projected_gradient import solve_simply
from cvx_sca.convex.surrogate import CompiledSurrogate
from cvx_sca.errors import InputError
from cvx_sca.solving import Oracle, Solver, SolverFunction, solve_by
from cvx_sca.subproblems.certificate import Certificate
from cvx_sca.subproblems.solution import ORACLE_TOLERANCE, Solution


class CompiledSubproblem(CompiledSurrogate):
    """One user's surrogate, as users see it and with its proofs."""

    loss_unit: ClassVar[str] = ""
    sign: ClassVar[float] = 1.0
    """−1 if users know the objective as one to maximise."""

    def __deepcopy__(self, memo: object) -> "CompiledSubproblem":
        """It never changes, and a copy must answer to the same Variables and Parameters."""
        return self

    @property
    def closed_form(self) -> SolverFunction | None:
        """The user's own solver, if it has one."""
        return None

    @property
    def smooth(self) -> bool:
        """Whether the kept cost is differentiable."""
        return True

    @property
    def linear(self) -> Allocation:
        """The objective's linear term, in the shape of the variable."""
        return self.region.coordinates.export(self.sign * self.slope)

    @property
    def center(self) -> Allocation:
        """The user's part of the iterate."""
        return self.region.coordinates.export(self.origin.copy())

    def objective(self, x: object) -> float:
        """The objective at x."""
        return self.sign * self.cost(self.region.coordinates.read("x", x))

    def certify(self, x: object, tolerance: float = ORACLE_TOLERANCE) -> Certificate:
        """Bound how far x is from feasible and from optimal. The bound is the same for every `tolerance`."""
        return self.proof(self.region.coordinates.read("x", x))

    def proof(self, z: Array) -> Certificate:
        """z loses what it costs more than the oracle's answer, and at most that answer's own gap besides."""
        violation, z = self.region.violation(z), self.inside(z)
        best, known = self.compared_with(z)
        more, rounding = self.excess(z, best)
        if np.isfinite(more):  # the tangent bounds it too, and knows nothing of a large constant
            terms = np.array([self.rho * self.kept(z)[1], self.slope, 2 * self.tau * (z - self.origin)])
            terms *= z - best
            if terms.sum() + (error := 2 * EPSILON * np.abs(terms).sum()) < more + rounding:
                more, rounding = terms.sum(), error
        bound = max(more, 0.0) + (known.gap - known.rounding)
        return Certificate.of(violation, bound, known.scale, rounding + known.rounding)

    @cached_property
    def best(self) -> tuple[Array, Certificate]:
        """The default oracle's answer."""
        return self.search(ORACLE_TOLERANCE)

    def _named(self, oracle: Oracle) -> tuple[Array, Certificate]:
        """The first proved answer of a CVXPY solver to the program as it is; or else its best."""
        (program, values), weight = self.model(), self.rho or 1.0
        if not self.rho:
            program, values = self.region.program, {}
        linear, found = (self.slope - 2 * self.tau * self.origin) / weight, []
        for options in oracle.attempts():
            for attempt in program.through_cvxpy(values, linear, self.tau / weight, options):
                z = self.inside(attempt.z)
                found.append((z, self.proof(z)))
                if found[-1][1].within(oracle.tolerance):
                    return found[-1]
        return min(found or [(self.origin, self.proof(self.origin))], key=lambda pair: pair[1].gap)

    def answer(self, solver: Solver) -> tuple[Array, Certificate]:
        """The coordinates of the answer from "fast", an `Oracle` or a function; and its proof."""
        if isinstance(solver, str):
            if solver != "fast":
                raise InputError(
                    f"solver {solver!r} does not take a subproblem written in CVXPY; use fast or oracle"
                )
            if self.closed_form is None and self.smooth and (found := solve_simply(self)):
                return found
            solver = self.closed_form or Oracle()
        if isinstance(solver, Oracle) and solver.solver is not None:
            return self._named(solver)
        if isinstance(solver, Oracle):
            return self.search(solver.tolerance)
        x = solver(self)
        name = f"the solver's answer for user {self.user}"
        z = self.region.coordinates.read(name, x.x if isinstance(x, Solution) else x)
        return z, self.proof(z)


@dataclass(frozen=True, eq=False)
class Batch:
    """Every user's subproblem. A point is the problem's whole point, as one array."""

    members: Sequence[CompiledSubproblem]
    space: ProductSet = field(repr=False)

    loss_unit: ClassVar[str] = ""

    def __getitem__(self, user: int) -> CompiledSubproblem:
        return self.members[user]

    def __len__(self) -> int:
        return len(self.members)

    def objective(self, x: ArrayLike) -> Array:
        """Each user's objective."""
        parts = self.space.split(np.asarray(x))
        return np.array([sub.sign * sub.cost(z) for sub, z in zip(self.members, parts, strict=True)])

    def certify(self, x: ArrayLike, tolerance: float = ORACLE_TOLERANCE) -> Certificate:
        """Each user's certificate."""
        parts = self.space.split(np.asarray(x))
        return _stacked([sub.proof(z) for sub, z in zip(self.members, parts, strict=True)])


@solve_by.register
def _solve_one(sub: CompiledSubproblem, solver: Solver) -> Solution:
    z, proof = sub.answer(solver)
    return Solution.proved(sub, sub.region.coordinates.export(z.copy()), proof, _tolerance(solver))


@solve_by.register
def _solve_batch(batch: Batch, solver: Solver) -> Solution:
    points, proofs = zip(*(sub.answer(solver) for sub in batch.members), strict=True)
    return Solution.proved(batch, batch.space.join(points), _stacked(proofs), _tolerance(solver))


def _stacked(proofs: Sequence[Certificate]) -> Certificate:
    return Certificate(*np.array([list(vars(proof).values()) for proof in proofs]).T)


def _tolerance(solver: Solver) -> float:
    return solver.tolerance if isinstance(solver, Oracle) else ORACLE_TOLERANCE
