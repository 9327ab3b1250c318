"""From the families' values to cases that have an optimum, and on to the active sets not yet seen."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from itertools import count as counting

import numpy as np
from numpy.random import Generator

from cvx_sca.validation.models import families
from cvx_sca.validation.models.model import Model
from cvx_sca.validation.models.parameters import fitted
from cvx_sca.validation.models.reference import UNSOLVED, ModelReference
from cvx_sca.validation.models.statement import Statement, Unsolvable, Values

NAMES = (*families.FAMILIES, "one-change", "inside", "active-sets")
REACHES = (1.0, 0.5, 0.25, 0.1)
"""A draw whose scales are too wide for double precision is repeated with these fractions of their decades."""
STATES = ("binding", "slack")
OFTEN = 3
"""Steering ends once each constraint has been seen binding, and slack, so many times."""


class Drawing:
    """Makes cases of a model, and counts what it skips and what it sees."""

    def __init__(self, model: Model, skipped: Counter[str], allowed: Callable[[Values], bool]) -> None:
        self.model, self.skipped, self.allowed = model, skipped, allowed
        self.seen: Counter[tuple[str, str]] = Counter()
        """For each inequality, the cases in which it is "binding" somewhere, and "slack" throughout."""
        self._active_sets: set[tuple[object, ...]] = set()

    def solved(self, statement: Statement, values: Values) -> ModelReference | None:
        """The case, if it has an optimum."""
        try:
            return ModelReference(statement, values)
        except Unsolvable as error:
            self.skipped[error.args[0]] += 1
            return None

    def noted(self, reference: ModelReference) -> ModelReference:
        """The case, counted as one that will be run."""
        self.seen.update(_states(reference))
        self._active_sets.add(_active_set(reference))
        return reference

    def family(self, name: str, rng: Generator, count: int) -> Iterator[ModelReference]:
        """The cases of one of `NAMES`."""
        leaves = self.model.statement.parameters
        special = {"one-change": self._one_change, "inside": self._inside, "active-sets": self._steered}
        found: Iterable[ModelReference | None]
        if not leaves:
            found = [self.solved(self.model.at(size), {}) for size in self.model.sizes if name == NAMES[0]]
        elif name in special:
            found = special[name](rng, count)
        elif not families.applies(name, leaves):
            found = []
        else:
            count = max(count, len(leaves) + 3) if name == "zeros" else count
            found = (self._drawn(families.FAMILIES[name], rng, number) for number in range(count))
        return map(self.noted, (case for case in found if case and self.allowed(case.values)))

    def _drawn(self, family: families.Family, rng: Generator, number: int) -> ModelReference | None:
        sizes = self.model.sizes
        statement = self.model.at(sizes[0] if family is families.zeros else sizes[number % len(sizes)])
        found, fault = None, ""
        for reach in REACHES:
            raw = family(statement.parameters, rng, number, reach)
            values: Values = {name: fitted(leaf, raw[name]) for name, leaf in statement.parameters.items()}
            values = families.loosened(statement, values, rng) if fault == "infeasible" else values
            if not self.allowed(values):
                break
            try:
                found = ModelReference(statement, values)
            except Unsolvable as error:
                fault = error.args[0]
                self.skipped[fault] += fault != UNSOLVED or (reach == REACHES[-1] and not found)
                continue
            if found.comfortable or family not in families.SCALED:
                break
        return found

    def _one_change(self, rng: Generator, count: int) -> Iterator[ModelReference | None]:
        """Each case is the one before with one Parameter changed, which exposes a stale cache."""
        if (last := self._drawn(families.ordinary, rng, 0)) is None:
            return
        yield last
        leaves = last.statement.parameters
        for number in range(max(count - 1, len(leaves))):
            name = list(leaves)[number % len(leaves)]
            changed = {**last.values, name: families.ordinary(leaves, rng)[name]}
            yield (found := self.solved(last.statement, changed))
            last = found or last

    def _inside(self, rng: Generator, count: int) -> Iterator[ModelReference | None]:
        """A Parameter in a Variable's shape gets a fraction of its optimum: on the set's edge, or inside."""
        statement = self.model.statement
        pairs = [
            (name, k)
            for name, leaf in statement.parameters.items()
            for k, variable in enumerate(statement.variables)
            if leaf.shape == variable.shape
        ]
        for number in range(count if pairs else 0):
            if start := self._drawn(families.ordinary, rng, number):
                name, k = pairs[number // 2 % len(pairs)]
                leaf, best = (
                    start.statement.parameters[name],
                    start.parts(start.point(start.optimum.scale.z)),
                )
                if best[k].shape == leaf.shape:
                    tidy = best[k] * (np.abs(best[k]) > 1e-6 * np.abs(best[k]).max())
                    value = fitted(leaf, tidy * (rng.uniform(0.5, 1) if number % 2 else 1))
                    yield self.solved(start.statement, {**start.values, name: value})

    def _steered(self, rng: Generator, count: int) -> Iterator[ModelReference]:
        """A guess is kept if its active set is new, or shows a constraint in a state that is rare."""
        for number in counting():
            rare = {(words, state) for words, _ in self.seen for state in STATES}
            rare = {state for state in rare if self.seen[state] < OFTEN}
            if number >= count * (6 if rare else 2):
                return
            found = self._drawn(families.roaming, rng, number)
            if found and (rare & _states(found) or _active_set(found) not in self._active_sets):
                yield found


def _states(reference: ModelReference) -> set[tuple[str, str]]:
    return {(words, STATES[not binds.any()]) for words, binds in reference.activity().items()}


def _active_set(reference: ModelReference) -> tuple[object, ...]:
    """How many entries of each inequality bind; and how many of the optimum are 0, where most kinks lie."""
    counts = (int(binds.sum()) for binds in reference.activity().values())
    return reference.statement.size, *counts, np.count_nonzero(reference.optimum.scale.z)
