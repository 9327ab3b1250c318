"""The cases of a plain CVXPY model: which are run, how they shrink, and what is said of those left out."""

import inspect
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import chain
from types import MappingProxyType, SimpleNamespace

import cvxpy as cp
import numpy as np

from cvx_sca.arrays import Array, Shape
from cvx_sca.errors import InputError
from cvx_sca.text import counted
from cvx_sca.validation.models.drawing import NAMES, STATES, Drawing
from cvx_sca.validation.models.families import full_rank
from cvx_sca.validation.models.model import Model
from cvx_sca.validation.models.parameters import allows, fitted, symmetric
from cvx_sca.validation.models.reference import UNSOLVED, ModelReference
from cvx_sca.validation.models.statement import Statement, Unsolvable, Values
from cvx_sca.validation.roundness import bolder, digits, rounder, subsets
from cvx_sca.validation.suite import (
    Choice,
    Fields,
    Outcome,
    Simpler,
    Suite,
    generator,
    labelled,
    names,
    per_family,
    require_cases,
)
from cvx_sca.validation.traits import of_values
from cvx_sca.validation.verdicts import Case, Reference, Trial

SAMPLED = 64
"""The cases from a user's sampler, unless they give a count."""
OWN = "of your own "
SET_ASIDE = 0.2
"""Up to this fraction of the default cases may be beyond proof, and the others still make a pass."""


class ModelSuite(Suite):
    """The default families, a sampler's cases and the user's own."""

    kind = "model"
    assumptions = MappingProxyType({"full-rank": lambda reference: full_rank(reference.values)})

    def __init__(self, model: cp.Problem | Callable[[int], cp.Problem], choice: Choice) -> None:
        choice.refuse(
            "a cp.Problem: declare what holds in its Parameters, or give a sampler", "user", "masks"
        )
        super().__init__(choice)
        self.assume = names("assumption for a cp.Problem", choice.assume or (), self.assumptions)
        self.model = Model(model)
        self.drawing = Drawing(self.model, self.skipped, self._allowed)

    def _allowed(self, values: Values) -> bool:
        return not self.assume or full_rank(values)

    def draw(self) -> None:
        choice, sampler, own = self.choice, self.choice.sampler, self.choice.cases
        own = [own] if isinstance(own, Mapping) or not isinstance(own, Iterable) else own
        if sampler is not None and not callable(sampler):
            raise InputError(f"sampler must be a function f(rng) -> dict, got {type(sampler).__name__}")
        asked = (() if sampler else NAMES) if choice.families is None else choice.families
        families = names("family", asked, dict.fromkeys(NAMES))
        count = per_family(choice.count, len(families) + bool(sampler))
        read = [self.model.read(f"cases[{k}]", given) for k, given in enumerate(own)]
        for name in families:
            self.cases += labelled(name, self.drawing.family(name, generator(choice.seed, name), count))
        if sampler:
            rng = generator(choice.seed, "sampler")
            draws = (self.model.read("a sample", sampler(rng)) for _ in range(choice.count or SAMPLED))
            self.cases += labelled("sampler", filter(None, (self._own(*draw) for draw in draws)))
        self.cases += labelled("custom", filter(None, (self._own(*case, always=True) for case in read)))
        self._require_cases()

    def _own(self, statement: Statement, values: Values, always: bool = False) -> ModelReference | None:
        """A case that the user chose, if it has an optimum. If it is `always` to be run, it must have one."""
        try:
            return self.drawing.noted(ModelReference(statement, values))
        except Unsolvable as error:
            (cause,) = error.args
            self.skipped[f"{OWN}{cause}" if always or cause == UNSOLVED else cause] += 1
            return None

    def _require_cases(self) -> None:
        if not self.cases and self._skips:
            raise InputError(
                f"no case of the model has an optimum: {self._skips}. Declare the Parameters' signs, "
                "as in cp.Parameter(nonneg=True), or give a sampler of values for which it has one"
            )
        require_cases(self.cases)

    @property
    def _skips(self) -> str:
        return ", ".join(f"{count} {why}" for why, count in self.skipped.most_common() if count)

    def fields(self, reference: ModelReference) -> Fields:
        return reference.values

    def restore(self, rows: Mapping[str, Fields], skipped: Counter[str]) -> None:
        self.skipped.update(skipped)
        for name, row in rows.items():
            complete = {key: row[key] for key in self.model.statement.parameters} | dict(row)
            if found := self._own(*self.model.read(name, complete, squeezed=True)):
                self.cases.append(Case(name, name.partition("/")[0], found))
        self._require_cases()

    def optimum(self, reference: ModelReference) -> Array:
        return reference.point(reference.optimum.scale.z)

    def shapes(self, reference: ModelReference) -> dict[str, Shape]:
        statement = reference.statement
        return dict(zip(statement.names or [""], (v.shape for v in statement.variables), strict=True))

    def function(self, solver: object) -> Callable[[SimpleNamespace], object]:
        wanted = ", ".join(self.model.statement.parameters)
        if not callable(solver):
            raise InputError(f"solver must be a function f({wanted}) of the Parameters, got {solver!r}")
        try:
            signature = inspect.signature(solver)
            signature.bind(**self.model.statement.parameters)
        except TypeError:
            raise InputError(
                f"the solver takes {signature}, but it is called with the model's Parameters by name: "
                f"({wanted}). Rename its arguments or the Parameters"
            ) from None
        except ValueError:  # A compiled function may have no signature.
            pass
        return lambda values: solver(**vars(values))

    def outcome(self, results: Sequence[Trial]) -> Outcome:
        """A few default cases that no answer could pass are set aside, unless the answer fails them."""
        loose = [case for case, found in results if found.agrees and case.family in NAMES]
        unsolved, notes = self.skipped[UNSOLVED], []
        few = len(loose) + unsolved <= SET_ASIDE * (len(results) + unsolved)
        if self._skips:
            notes.append(f"Skipped because no optimum is known: {self._skips}.")
        if loose and few:
            results = [result for result in results if result[0] not in loose]
            families = ", ".join(dict.fromkeys(case.family for case in loose))
            notes.append(
                f"On {counted(len(loose), 'more case')} ({families}) no bound is tight enough for a proof, "
                "and the solver only agrees with numerical solvers."
            )
        seen = self.drawing.seen
        for state in STATES:
            if never := list(dict.fromkeys(words for words, _ in seen if not seen[words, state])):
                more = f"; and {len(never) - 3} more" * (len(never) > 3)
                notes.append(f"Never seen {state}: {'; '.join(never[:3])}{more}.")
        lost = any(count and cause.startswith(OWN) for cause, count in self.skipped.items())
        return Outcome(results, notes + self.advice(results), not lost and (few or not unsolved))

    def simpler(self, failures: Sequence[Trial]) -> Simpler:
        """A trait that all cases share, such as having no zero, may be the sampler's promise: it is kept."""
        every = [of_values({k: np.asarray(v) for k, v in case.reference.sub.items()}) for case in self.cases]
        shared = set.intersection(*(set(traits.items()) for traits in every)) if len(every) > 1 else set()
        shared = {
            (phrase, holds) for phrase, holds in shared if "ties" not in phrase and "size" not in phrase
        }
        others = sorted((case.reference for case, _ in failures), key=lambda other: other.complexity)
        tried: set[bytes] = set()

        def candidates(best: ModelReference) -> Iterator[Reference]:
            limit = best.complexity
            while others and (other := others.pop(0)).complexity < limit:
                yield other
            for statement, values in chain(self._smaller(best), _plainer(best)):
                key, leaves = b"".join(v.tobytes() for v in values.values()), statement.parameters
                if key in tried or (statement.size, digits(values.values())) >= limit:
                    continue
                tried.add(key)
                if (
                    all(allows(leaves[k], v) for k, v in values.items())
                    and self._allowed(values)
                    and shared <= of_values(values).items()
                ):
                    with suppress(Unsolvable):
                        yield ModelReference(statement, values)

        return candidates

    def _smaller(self, best: ModelReference) -> Iterator[tuple[Statement, Values]]:
        """Some of the entries, in the model of that size."""
        size = best.statement.size
        for kept in subsets(size):
            if self.model.problem(len(kept)) is None:
                continue
            statement, values = self.model.at(len(kept)), {}
            with suppress(IndexError, KeyError):  # The Parameters may depend on the size in any way.
                for name, leaf in statement.parameters.items():
                    lengths = zip(best.values[name].shape, leaf.shape, strict=True)
                    axes = [
                        kept if (old, new) == (size, len(kept)) else np.arange(new) for old, new in lengths
                    ]
                    values[name] = fitted(leaf, best.values[name][np.ix_(*axes)])
                yield statement, values


def _plainer(best: ModelReference) -> Iterator[tuple[Statement, Values]]:
    hermitian = [name for name, leaf in best.statement.parameters.items() if symmetric(leaf)]
    for change in chain(bolder(best.values, hermitian), rounder(best.values, hermitian)):
        yield best.statement, {**best.values, **{name: np.asarray(value) for name, value in change.items()}}
