"""The findings of a validation."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from math import nan
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from cvx_sca.arrays import Array
from cvx_sca.text import literal
from cvx_sca.validation.hints import with_hints
from cvx_sca.validation.patterns import shared_by
from cvx_sca.validation.slips import scaled_back
from cvx_sca.validation.suite import Outcome
from cvx_sca.validation.traits import ranges
from cvx_sca.validation.verdicts import FAIL, INCONCLUSIVE, PASS, Failure, Reference, Trial

NATS = ("lost_nats", "bound_nats")


def main_failures(results: Sequence[Trial]) -> list[Trial]:
    """The failures of the condition that is broken most often, worst first."""
    failed = [result for result in results if result[1].verdict == FAIL]
    counts = Counter(judgement.condition for _, judgement in failed)
    main = [result for result in failed if result[1].condition == counts.most_common(1)[0][0]]
    return sorted(main, key=lambda result: -result[1].severity)


def worst_failure(results: Sequence[Trial]) -> tuple[Failure | None, str]:
    """The first of `main_failures` as a report's example, with its heading."""
    for case, found in main_failures(results):
        return (case.reference, found), f"The worst failure, {case.name}"
    return None, ""


@dataclass(frozen=True, eq=False, repr=False)
class Findings:
    """What `validate` found, as tables. True if it passed."""

    solver: str
    """The solver's name."""
    kind: str
    assume: tuple[str, ...]
    tol: float
    _outcome: Outcome
    _example: Failure | None
    _origin: str = ""
    """Where the counterexample comes from, as a heading."""
    _snippet: Callable[[Reference, Array | None, str], str] | None = None
    """What writes the counterexample, if the solver is not in Python."""

    @property
    def _results(self) -> Sequence[Trial]:
        return self._outcome.results

    def __getstate__(self) -> dict[str, Any]:
        """A copy holds every finding, but not the searches and compiled models that led to them."""
        derived = [name for name, member in vars(Findings).items() if isinstance(member, cached_property)]
        return {
            name: getattr(self, name) for name in ("solver", "kind", "assume", "tol", "_origin", *derived)
        }

    @cached_property
    def _unit(self) -> str:
        return self._results[0][0].reference.unit

    @cached_property
    def _agreed(self) -> int:
        return sum(found.agrees for _, found in self._results)

    @cached_property
    def notes(self) -> list[str]:
        """What the cases did not cover: those skipped, and constraints never seen binding or slack."""
        return list(self._outcome.notes)

    @cached_property
    def ranges(self) -> str:
        """The magnitudes that the cases covered. A pass says nothing beyond them."""
        values: dict[str, list[Array]] = {}
        for sub in self.cases.values():
            for name, value in (
                sub if isinstance(sub, dict) else {f.name: getattr(sub, f.name) for f in fields(sub)}
            ).items():
                value = value.toarray() if hasattr(value, "toarray") else value
                if isinstance(value, np.ndarray | Number) and name != "user":
                    values.setdefault(name, []).append(np.asarray(value))
        return ranges(values)

    @cached_property
    def verdict(self) -> str:
        """The overall verdict: "fail" if any case failed, "pass" if all passed, else "inconclusive"."""
        seen = {judgement.verdict for _, judgement in self._results}
        seen.add(PASS if self._outcome.complete else INCONCLUSIVE)
        return next(verdict for verdict in (FAIL, INCONCLUSIVE, PASS) if verdict in seen)

    @cached_property
    def table(self) -> pd.DataFrame:
        """One row per case, indexed by its name."""
        rows = {
            case.name: {
                "family": case.family,
                "verdict": found.verdict,
                "condition": found.condition,
                "violation": found.violation,
                "lost_objective": found.lost,
                "loss_bound": found.bound,
                "distance": nan if found.x is None else case.reference.distance(found.x),
                "seconds": found.seconds,
                "message": found.message,
                **dict(zip(NATS, case.reference.absolute_loss(found, self.tol), strict=True)),
                "slip": found.slip,
            }
            for case, found in with_hints(self._results, self.tol)
        }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("case")

    @cached_property
    def summary(self) -> pd.DataFrame:
        """One row per family: the count of each verdict, the worst numbers, and the violated conditions."""
        groups = self.table.groupby("family", sort=False)
        counts = groups["verdict"].value_counts().unstack(fill_value=0)
        worst = groups[["violation", "lost_objective", "lost_nats", "distance"]].max()
        counts = counts.reindex(index=worst.index, columns=[PASS, FAIL, INCONCLUSIVE], fill_value=0)
        broken = groups["condition"].agg(lambda names: ", ".join(sorted(set(names) - {""})))
        return pd.concat([counts, worst, broken.rename("conditions")], axis=1)

    @cached_property
    def cases(self) -> dict[str, Any]:
        """The subproblems, or the dicts of Parameters' values, by the names in `table`."""
        return {case.name: case.reference.sub for case, _ in self._results}

    @cached_property
    def counterexample(self) -> Any:
        """A case on which the solver fails, or None."""
        return self._example[0].sub if self._example else None

    @cached_property
    def condition(self) -> str:
        """The condition that is violated most often; "" if none is."""
        return self.findings.index[0] if self._example else ""

    @property
    def slip(self) -> str:
        """The likely mistake, such as "is in dB", if one explains half the wrong answers; else ""."""
        slips = self.table.slip[self.table.verdict == FAIL]
        counts = slips[slips != ""].value_counts()
        return counts.index[0] if len(counts) and 2 * counts.iloc[0] >= len(slips) else ""

    @cached_property
    def pattern(self) -> str:
        """What the failures share, such as "fails only on complex channels"; "" if nothing stands out."""
        return self._pattern(None)

    @cached_property
    def findings(self) -> pd.DataFrame:
        """One row per violated condition, commonest first: how many cases violate it, and what they share."""
        counts = Counter(found.condition for _, found in self._results if found.verdict == FAIL)
        rows = [(name, count, self._pattern(name)) for name, count in counts.most_common()]
        return pd.DataFrame(rows, columns=["condition", "cases", "pattern"]).set_index("condition")

    def _pattern(self, condition: str | None) -> str:
        if self._example is None:
            return ""
        judged = [(case.reference, found) for case, found in self._results] + [self._example]
        failed = [
            ref for ref, found in judged if found.verdict == FAIL and condition in (None, found.condition)
        ]
        others = [ref for ref, found in judged if found.verdict != INCONCLUSIVE and ref not in failed]
        return shared_by([ref.traits() for ref in dict.fromkeys(failed)], [ref.traits() for ref in others])

    @cached_property
    def code(self) -> str:
        """Code that reproduces the counterexample beside the right answer; "" if there is none."""
        if self._example is None:
            return ""
        reference, found = self._example
        message = literal(found.message) + scaled_back(reference, found, self.tol)
        if self._snippet:
            return self._snippet(reference, found.x, message)
        return reference.snippet(self.solver if self.solver.isidentifier() else "solver", found.x, message)

    def to_dict(self) -> dict[str, Any]:
        """Everything as plain data, ready for JSON: a number that does not apply is None."""
        plain = (
            "solver",
            "kind",
            "tol",
            "passed",
            "verdict",
            "condition",
            "pattern",
            "slip",
            "code",
            "notes",
        )
        frames = {name: getattr(self, name).reset_index() for name in ("findings", "summary", "table")}
        return (
            {name: getattr(self, name) for name in plain}
            | {"assume": list(self.assume)}
            | {
                name: frame.astype(object).where(frame.notna(), None).to_dict("records")
                for name, frame in frames.items()
            }
        )
