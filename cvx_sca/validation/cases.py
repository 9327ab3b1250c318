"""From a user's choice of families, assumptions and own subproblems to the cases to run."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from importlib.resources import files
from itertools import chain, islice
from types import MappingProxyType

import numpy as np

from cvx_sca.arrays import Array, Shape
from cvx_sca.errors import InputError, choose
from cvx_sca.kinds.base import Kind
from cvx_sca.kinds.registry import KINDS
from cvx_sca.solving import SOLVERS, solve_subproblem
from cvx_sca.subproblems.base import Subproblem
from cvx_sca.subproblems.solution import Solution
from cvx_sca.validation.assumptions import ASSUMPTIONS, meets, narrow
from cvx_sca.validation.reference import BudgetReference, reference_for
from cvx_sca.validation.simplify import dimensions, simpler
from cvx_sca.validation.subproblem_files import as_subproblem
from cvx_sca.validation.suite import (
    Choice,
    Fields,
    Names,
    Simpler,
    Suite,
    generator,
    labelled,
    names,
    per_family,
    require_cases,
)
from cvx_sca.validation.verdicts import Case, Trial

OwnCases = Subproblem | Iterable[Subproblem]

DRAWS_PER_CASE = 6
"""A family that the assumptions rule out is given up after this many draws for each case wanted."""

FRESH = 12
"""How many fresh cases of each smaller size a family is asked for, when a failure is shrunk."""


class KindSuite(Suite):
    """The cases of a kind of subproblem."""

    assumptions = MappingProxyType(
        {name: lambda case, own=own: own.holds(case.sub) for name, own in ASSUMPTIONS.items()}
    )

    def __init__(self, kind: str, choice: Choice) -> None:
        choice.refuse(f"the kind {kind!r}", "user", "sampler")
        super().__init__(choice)
        self.kind, self.assume, self._kind = kind, assumptions(choice.assume), choose("kind", kind, KINDS)

    def draw(self) -> None:
        own = self.choice
        self.cases = select(self.kind, self.assume, own.families, own.masks, own.cases, own.count, own.seed)

    def fields(self, reference: BudgetReference) -> Fields:
        return {key: getattr(reference.sub, key) for key in self._kind.fields()}

    def restore(self, rows: Mapping[str, Fields], skipped: Counter[str]) -> None:
        for name, row in rows.items():
            sub = as_subproblem(self._kind, {key: row[key] for key in self._kind.fields()})
            self.cases.append(Case(name, name.partition("/")[0], reference_for(sub)))

    def optimum(self, reference: BudgetReference) -> Array:
        return reference.oracle.x

    def shapes(self, reference: BudgetReference) -> dict[str, Shape]:
        return {"": reference.sub.linear.shape}

    def function(self, solver: object) -> Callable[[Subproblem], object]:
        if isinstance(solver, str):
            choose("solver", solver, SOLVERS)
            if solver not in ("oracle", *self._kind.solvers):
                raise InputError(f"solver {solver!r} does not take {self.kind} subproblems")
            solver = partial(solve_subproblem, solver=solver)
        if not callable(solver):
            raise InputError(
                f"solver must be a function f(sub) -> array or a name, got {type(solver).__name__}"
            )
        return lambda sub: answer.x if isinstance(answer := solver(sub), Solution) else answer

    def simpler(self, failures: Sequence[Trial]) -> Simpler:
        """Where no move helps, it may be that only these numbers need this size. So the other failures, and
        small fresh cases from the families that failed, are tried as well."""
        start, *others = (case.reference for case, _ in failures)
        assume = tuple(name for name in self.assume if meets(start.sub, [name]))
        families = [name for name, _ in Counter(case.family for case, _ in failures).most_common()]
        pool = [reference.sub for reference in sorted(others, key=lambda other: other.complexity)]
        pool += [narrow(sub, assume) for sub in _small_cases(self._kind, families)]
        centered, tried = _centered(start.sub), set()

        def candidates(best: BudgetReference) -> Iterator[BudgetReference]:
            smaller = sorted((sub for sub in pool if dimensions(sub) < dimensions(best.sub)), key=dimensions)
            for sub in chain(smaller, simpler(best.sub)):
                reference = reference_for(sub)
                if reference not in tried and meets(sub, assume) and (_centered(sub) or not centered):
                    tried.add(reference)
                    yield reference

        return candidates


def _centered(sub: Subproblem) -> bool:
    """Whether the center is feasible, as it is in a real run."""
    return bool(sub.feasible_set.violation(sub.center) <= 1e-12)


def _small_cases(kind: type[Kind], families: Iterable[str]) -> Iterator[Subproblem]:
    rng = np.random.default_rng(0)
    for name in islice((name for name in families if name in kind.families), 3):
        for size, receive in kind.small_sizes:
            yield from islice(kind.draws(kind.families[name], rng, size=size, receive=receive), FRESH)


def assumptions(assume: Names | None) -> tuple[str, ...]:
    """The checked names in `assume`."""
    return names("assumption", () if assume is None else assume, ASSUMPTIONS)


def select(
    kind: str,
    assume: tuple[str, ...],
    families: Names | None,
    masks: bool,
    cases: OwnCases,
    count: int | None,
    seed: int,
) -> list[Case]:
    """The cases of a validation; the arguments are those of `validate`."""
    known = choose("kind", kind, KINDS).families
    if masks and "masks" not in known:
        able = " or ".join(repr(name) for name in KINDS if "masks" in KINDS[name].families)
        raise InputError(f"masks=True needs kind={able}; a {kind} subproblem has no mask")
    asked = () if families is None else names(f"{kind} family", families, known)
    plain = {name for name, family in known.items() if not family.masked}
    wanted = plain if families is None else set(asked)
    if masks:
        wanted |= set(known) if families is None else {"masks"}
    count = per_family(count, len(wanted))
    chosen: list[Case] = []
    for name in known:
        if name in wanted:
            drawn = _family(KINDS[kind], name, assume, count, seed)
            if name in asked and not drawn:
                raise InputError(f"family {name!r} has no case that meets assume={list(assume)}")
            chosen += drawn
    return require_cases(chosen + labelled("custom", map(reference_for, _own(KINDS[kind].subproblem, cases))))


def _family(kind: type[Kind], name: str, assume: tuple[str, ...], count: int, seed: int) -> list[Case]:
    family, rng = kind.families[name], generator(seed, name)
    draws = _recorded(family.stored, kind, rng) if family.stored else kind.draws(family, rng)
    count = max(count, family.least)
    narrowed = (narrow(sub, assume) for sub in islice(draws, DRAWS_PER_CASE * count))
    fitting = (sub for sub in narrowed if meets(sub, assume) and family.belongs(sub))
    return labelled(name, map(reference_for, islice(family.arrange(fitting), count)))


def _recorded(collection: str, kind: type[Kind], rng: np.random.Generator) -> Iterator[Subproblem]:
    """Subproblems as Algorithm 1 met them, with real prices, interference and iterates, in a random order.

    They are stored, by `python -m verification.recorded_cases`, so that a validation never waits for a run.
    """
    with (files(__package__) / f"{collection}_{kind.name}.npz").open("rb") as file:
        batch = kind.subproblem(**np.load(file))
    return (batch[index] for index in rng.permutation(batch.batch_shape[0]))


def _own(wanted: type[Subproblem], cases: OwnCases) -> list[Subproblem]:
    """The user's subproblems, with batches taken apart."""
    listed = list(cases) if isinstance(cases, Iterable) else [cases]
    for sub in listed:
        if not isinstance(sub, wanted):
            raise InputError(f"cases must hold {wanted.__name__}s, got {type(sub).__name__}")
    return [sub[index] for sub in listed for index in np.ndindex(sub.batch_shape)]
