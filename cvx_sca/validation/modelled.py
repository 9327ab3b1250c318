"""Cases for a closed form of a `ModelledProblem`: subproblems recorded from runs, judged by its own model."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from types import SimpleNamespace
from typing import ClassVar

import numpy as np

from cvx_sca.algorithm.iteration import Algorithm
from cvx_sca.arrays import Array, whole
from cvx_sca.errors import InputError
from cvx_sca.expressions.terms import text
from cvx_sca.modelled.problem import ModelledProblem
from cvx_sca.modelled.user import ModelledSubproblem
from cvx_sca.problems.sources import stream
from cvx_sca.validation.models.parameters import allows
from cvx_sca.validation.roundness import bolder, digits, rounder
from cvx_sca.validation.snippet import comment
from cvx_sca.validation.suite import Choice, Simpler, Suite, labelled, names, per_family, require_cases
from cvx_sca.validation.verdicts import Judgement, Trial, Unreadable

ASSUMPTIONS = {"no-proximal": "tau", "no-linear": "linear"}
"""The number that each one sets to 0."""
FAMILIES = {"recorded": 1.0, "small-tau": 0.01, "large-tau": 100.0}
"""Each family is one run, with this multiple of the default τ. All but the first start at a random point."""


def numbers(sub: ModelledSubproblem) -> dict[str, Array]:
    """The subproblem's data. The samples, and the other users' variables, go by their ids."""
    own = {"tau": sub.tau, "linear": sub.slope, "center": sub.origin, "rho": sub.rho}
    others = {str(key): v for key, v in sub.iterate.items() if key not in sub.region.coordinates.ids}
    samples = {str(parameter.id): stack for parameter, stack in sub.samples.items()}
    return {name: np.array(value) for name, value in (own | others | samples).items()}


def with_numbers(sub: ModelledSubproblem, changed: dict[str, Array]) -> ModelledSubproblem:
    """The subproblem with some of its `numbers` changed."""
    if not changed:
        return sub
    data = {name: np.array(value) for name, value in (numbers(sub) | changed).items()}
    for value in data.values():
        value.flags.writeable = False
    own = sub.region.coordinates.leaves(data["center"])
    return replace(
        sub,
        slope=data["linear"],
        origin=data["center"],
        rho=float(data["rho"]),
        tau=float(data["tau"]),
        iterate={key: own[key] if key in own else data[str(key)] for key in sub.iterate},
        samples={parameter: data[str(parameter.id)] for parameter in sub.samples},
    )


@dataclass(frozen=True, eq=False)
class ModelledReference:
    """The `Reference` of one user's subproblem. A point is in that user's real coordinates."""

    original: ModelledSubproblem
    changed: dict[str, Array]
    """The `numbers` that differ from the original's."""

    unit: ClassVar[str] = "cost"

    @cached_property
    def sub(self) -> ModelledSubproblem:
        return with_numbers(self.original, self.changed)

    @property
    def argument(self) -> SimpleNamespace:
        """A closed form must meet its author's own CVXPY objects, and not copies. So it gets a ticket."""
        return SimpleNamespace(key=id(self.original), changed=self.changed)

    @property
    def complexity(self) -> float:
        return digits(numbers(self.sub).values())

    @cached_property
    def scale(self) -> float:
        """The cost per unit of relative loss."""
        return float(self.sub.best[1].scale) or float(np.finfo(float).tiny)

    def read(self, answer: object) -> Array:
        try:
            return self.sub.region.coordinates.read("the answer", answer)
        except InputError as error:
            condition = "nan" if " contains " in str(error) else "shape"
            raise Unreadable("constraint" if "declared" in str(error) else condition, str(error)) from None

    def violation(self, x: Array) -> tuple[float, str, str]:
        region = self.sub.region
        sizes = region.violations(x)
        size = float(sizes.max())
        constraint = text(region.constraints[sizes.argmax()]) if region.constraints else "no constraint"
        return size, "constraint", f"violates {constraint} by {size:.3g} of its size"

    def loss(self, x: Array, tol: float) -> tuple[float, float]:
        """The nearest feasible point is judged, so that a violation within the tolerance earns nothing."""
        sub, (best, proof) = self.sub, self.sub.best
        lost, rounding = sub.excess(sub.inside(x), best)
        lost -= rounding + (proof.gap if proof.violation else 0.0)
        return max(lost, 0.0) / self.scale, max(sub.proof(x).gap, lost) / self.scale

    def beyond_proof(self, x: Array, tol: float) -> bool:
        return not self.sub.best[1].within(tol)

    def absolute_loss(self, found: Judgement, tol: float) -> tuple[float, float]:
        return (found.lost * self.scale, found.bound * self.scale) if found.lost >= 0 else (np.nan, np.nan)

    def slips(self, found: Judgement, tol: float) -> list[str]:
        return []

    def diagnose(self, x: Array) -> tuple[str, str]:
        lost = self.sub.excess(self.sub.inside(x), self.sub.best[0])[0]
        return "optimality", f"a feasible point costs {lost:.3g} less"

    def distance(self, x: Array) -> float:
        best = self.sub.best[0]
        size = np.linalg.norm(best) if self.sub.region.free(best).any() else self.sub.region.radius
        return float(np.linalg.norm(x - best) / size)

    def changes(self, other: "ModelledReference") -> list[str]:
        """No family changes one field at a time."""
        return []

    def traits(self) -> dict[str, bool]:
        sub = self.sub
        binds = sub.region.binds(sub.best[0])
        return {
            "when rho is below 1": sub.rho < 1,
            "when the linear term is not zero": bool(sub.slope.any()),
            "when a constraint binds": binds,
            "when no constraint binds": not binds,
        }

    def snippet(self, solver: str, x: Array | None, message: str) -> str:
        sub, export = self.sub, self.sub.region.coordinates.export
        with np.printoptions(precision=6):
            right = f"{export(sub.best[0])}: objective {sub.cost(sub.best[0]):.7g}"
            yours = message if x is None else f"{export(x)}: {message}"
        steps = {
            "sub = report.counterexample": repr(sub),
            'right = sca.solve_subproblem(sub, "oracle").x': right,
            f"yours = {solver}(sub)": yours,
        }
        return "\n".join(f"{code}\n{comment(note)}" for code, note in steps.items())


class ModelledSuite(Suite):
    """`count` subproblems in each family, of one user or of each in turn; then the caller's own."""

    kind = "modelled"

    def __init__(self, problem: ModelledProblem, choice: Choice) -> None:
        choice.refuse("a ModelledProblem", "masks", "sampler")
        super().__init__(choice)
        self.problem = problem
        self.assume = names("assumption for a ModelledProblem", choice.assume or (), ASSUMPTIONS)

    def draw(self) -> None:
        problem, choice, user, own = self.problem, self.choice, self.choice.user, self.choice.cases
        if user is not None and whole("user", user, 0) >= problem.users:
            raise InputError(f"user must be below {problem.users}, the number of users; got {user}")
        own = [own] if isinstance(own, ModelledSubproblem) else own
        if not isinstance(own, Sequence) or not all(isinstance(sub, ModelledSubproblem) for sub in own):
            raise InputError("cases must be a list of single subproblems, as in state.solution.subproblem[0]")
        families = names("family", FAMILIES if choice.families is None else choice.families, FAMILIES)
        users = list(range(problem.users)) if user is None else [user]
        count, seed = max(per_family(choice.count, len(families)), len(users)), whole("seed", choice.seed, 0)
        runs = {family: list(_run(problem, family, users, count, seed)) for family in families}
        self._originals = {id(sub): sub for sub in chain(own, *runs.values())}
        cases = [case for family, run in runs.items() for case in labelled(family, map(self._narrowed, run))]
        self.cases = require_cases(cases + labelled("custom", (ModelledReference(sub, {}) for sub in own)))

    def _narrowed(self, sub: ModelledSubproblem) -> ModelledReference:
        zeroed = (ASSUMPTIONS[name] for name in self.assume)
        return ModelledReference(sub, {name: np.zeros_like(numbers(sub)[name]) for name in zeroed})

    def function(self, solver: object) -> Callable[[SimpleNamespace], object]:
        if not callable(solver):
            raise InputError(f"solver must be a function f(sub) -> value, got {solver!r}")
        return lambda ticket: solver(with_numbers(self._originals[ticket.key], ticket.changed))

    def simpler(self, failures: Sequence[Trial]) -> Simpler:
        tried = set()

        def candidates(best: ModelledReference) -> Iterator[ModelledReference]:
            data, limit = numbers(best.sub), best.complexity
            for change in chain(bolder(data), rounder(data)):
                key = b"".join(value.tobytes() for value in (data | change).values())
                if key not in tried and digits((data | change).values()) < limit:
                    tried.add(key)
                    reference = ModelledReference(best.original, data | change)
                    if self._could_occur(reference.sub, best.sub):
                        yield reference

        return candidates

    def _could_occur(self, sub: ModelledSubproblem, before: ModelledSubproblem) -> bool:
        """Whether a run could meet it: with a feasible iterate, ρ in (0, 1], and τ > 0 unless that was 0.

        The sampler's range is not known, so a sample keeps its signs.
        """
        if not 0 < sub.rho <= max(before.rho, 1) or (sub.tau > 0) != (before.tau > 0):
            return False
        for parameter, stack in sub.samples.items():
            signs = np.array_equal(np.sign(stack.real), np.sign(before.samples[parameter].real))
            if not signs or not all(allows(parameter, value) for value in stack):
                return False
        for region in (agent.region for agent in self.problem.agents):
            blocks = [block for block in region.coordinates.blocks if block.variable.id in sub.iterate]
            values = [sub.iterate[block.variable.id][0] for block in blocks]
            if all(map(np.array_equal, values, (before.iterate[b.variable.id][0] for b in blocks))):
                continue
            try:
                z = region.coordinates.read("", values if region.coordinates.listed else values[0])
            except InputError:
                return False
            if region.violation(z) > 1e-12:
                return False
        return bool(np.isfinite(sub.cost(sub.origin)))


def _run(
    problem: ModelledProblem, family: str, users: list[int], count: int, seed: int
) -> Iterator[ModelledSubproblem]:
    number = list(FAMILIES).index(family)
    tau = FAMILIES[family] * problem.default_tau
    algorithm = Algorithm(problem, solver="oracle", tau=tau, seed=len(FAMILIES) * seed + number)
    start = problem.export(problem.feasible_set.random(stream(seed, "starts", number))) if number else None
    state = algorithm.init(start)
    for k in range(count):
        state = algorithm.step(state)
        assert state.solution is not None
        yield state.solution.subproblem[users[k % len(users)]]
