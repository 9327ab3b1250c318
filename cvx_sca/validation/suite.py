"""What differs between the three things that a solver can be judged against: a kind of subproblem, a
`ModelledProblem` and a plain CVXPY model. Calling, judging, shrinking and reporting are the same for all."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from types import MappingProxyType
from typing import Any, NamedTuple
from zlib import crc32

import numpy as np

from cvx_sca.arrays import Array, Shape, whole
from cvx_sca.errors import InputError, choose
from cvx_sca.files.contents import Unusable
from cvx_sca.validation.verdicts import FAIL, PASS, Case, Reference, Trial

Names = str | Iterable[str]
Fields = Mapping[str, Array | Unusable]
Sampler = Callable[[np.random.Generator], Mapping[Any, object]]
Simpler = Callable[[Any], Iterable[Reference]]
"""From a case's `Reference` to those of simpler cases, boldest first."""

TOLERANCE = 1e-6
CASES_PER_FAMILY = 8
MOST_CASES = 1_000_000
"""So many cases take hours, and gigabytes."""


@dataclass(frozen=True)
class Choice:
    """The arguments of `validate` that choose the cases."""

    user: int | None = None
    assume: Names | None = None
    families: Names | None = None
    masks: bool = False
    cases: Any = ()
    sampler: Sampler | None = None
    count: int | None = None
    seed: int = 0

    def refuse(self, subject: str, *arguments: str) -> None:
        """Raise if one of these arguments, which mean nothing for the subject, was given."""
        owners = {"user": "a ModelledProblem", "sampler": "a cp.Problem", "masks": "the kind 'power'"}
        for name in arguments:
            if getattr(self, name) is not None and getattr(self, name) is not False:
                owner = owners.get(name, "subproblems")
                raise InputError(f"{name} is for {owner}, and does not apply to {subject}")


class Outcome(NamedTuple):
    """The judged cases, and what a report must say of the cases that are not among them."""

    results: Sequence[Trial]
    notes: Sequence[str] = ()
    complete: bool = True
    """False if so much could not be judged that the whole is no pass."""


class Suite(ABC):
    """The cases of one validation."""

    kind: str
    assume: tuple[str, ...] = ()
    assumptions: Mapping[str, Callable[[Any], object]] = MappingProxyType({})
    """What can be assumed, each as a test of a case's `Reference`."""

    def __init__(self, choice: Choice) -> None:
        self.choice = choice
        self.cases: list[Case] = []
        self.skipped: Counter[str] = Counter()
        """The cases that have no known optimum, by cause."""

    @abstractmethod
    def draw(self) -> None:
        """Make the chosen cases."""

    @abstractmethod
    def function(self, solver: object) -> Callable[[Any], object]:
        """The solver, checked, as a function of a `Reference.argument`."""

    @abstractmethod
    def simpler(self, failures: Sequence[Trial]) -> Simpler:
        """The moves that shrink the first of these failures."""

    def outcome(self, results: Sequence[Trial]) -> Outcome:
        """What is reported of the results."""
        return Outcome(results, self.advice(results))

    def advice(self, results: Sequence[Trial]) -> list[str]:
        """A note on the assumptions that each rule out all the failures, and leave some cases."""
        failed, passed = ([c.reference for c, found in results if found.verdict == v] for v in (FAIL, PASS))
        tests = self.assumptions.items() if failed else ()
        found = [
            f'assume=["{name}"]'
            for name, holds in tests
            if not any(map(holds, failed)) and any(map(holds, passed))
        ]
        return [f"If the solver may rely on it, {' or '.join(found)} rules out every failure."] * bool(found)

    def fields(self, reference: Any) -> Fields:
        """What a file holds of a case."""
        raise InputError(f"{self.kind} cases cannot be written to a file")

    def restore(self, rows: Mapping[str, Fields], skipped: Counter[str]) -> None:
        """Take the cases from a file, in place of drawing them."""
        raise InputError(f"{self.kind} cases cannot be read from a file")

    def optimum(self, reference: Any) -> Array:
        """The right answer to a case in a file, as `Reference.read` would give it."""
        raise NotImplementedError

    def shapes(self, reference: Any) -> dict[str, Shape]:
        """The shape of each part of an answer from a file. A single array has the name ""."""
        raise InputError(f"{self.kind} cases cannot be read from a file")


def names(argument: str, given: Names, options: Mapping[str, object]) -> tuple[str, ...]:
    """One name or several, checked, in the order of `options`."""
    listed = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    for name in listed:
        choose(argument, name, options)
    return tuple(name for name in options if name in listed)


def tolerance(tol: object) -> float:
    """`tol`, checked."""
    if not isinstance(tol, Real) or not 1e-12 <= float(tol) < 1:
        raise InputError(
            f"tol must be at least 1e-12, above the rounding of the proofs, and below 1; got {tol!r}"
        )
    return float(tol)


def per_family(count: int | None, families: int) -> int:
    """`count`, checked."""
    count = CASES_PER_FAMILY if count is None else whole("count", count)
    if count * families > MOST_CASES:
        raise InputError(
            f"count = {count:,} asks for {count * families:,} cases, and the limit is {MOST_CASES:,}"
        )
    return count


def generator(seed: int, family: str) -> np.random.Generator:
    """The same seed gives a family the same draws, whichever other families are run."""
    return np.random.default_rng([whole("seed", seed, least=0), crc32(family.encode())])


def labelled(family: str, references: Iterable[Reference]) -> list[Case]:
    """The family's cases, numbered from 0."""
    return [Case(f"{family}/{index}", family, reference) for index, reference in enumerate(references)]


def require_cases(cases: list[Case]) -> list[Case]:
    """The cases, if there are any."""
    if not cases:
        raise InputError("there are no cases to run: families and cases are both empty")
    return cases
