"""From the violations of one condition to a counterexample that can be checked on paper."""

from collections.abc import Iterator, Sequence
from contextlib import closing
from itertools import chain
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from cvx_sca.arrays import Array
from cvx_sca.validation.isolation import Reply, isolated
from cvx_sca.validation.models.parameters import allows, symmetric
from cvx_sca.validation.roundness import bolder, digits, rounder, to_digits
from cvx_sca.validation.shrink import PLAIN, shrink
from cvx_sca.validation.snippet import array_literal, comment
from cvx_sca.validation.surrogates.conditions import Evidence, Violation, retest
from cvx_sca.validation.surrogates.expansions import Expansion, fits
from cvx_sca.validation.surrogates.pairs import Expressions, Pair
from cvx_sca.validation.surrogates.sets import Region
from cvx_sca.validation.verdicts import FAIL, Judgement

Numbers = dict[str, Array]
"""Each variable at each point, as "x0 1" for the second one at x0; and each drawn Parameter, by its id."""

POINTS = ("x0", "x", "y")
TRIALS = 400
"""The most simpler cases that are tried."""


class Counterexamples:
    """The points at which one `kind` of condition may fail."""

    def __init__(self, pair: Pair, region: Region, kind: str, tol: float) -> None:
        self.pair, self.region, self.kind, self.tol = pair, region, kind, tol
        parameters = pair.parameters if isinstance(pair, Expressions) else {}
        self.drawn = {str(key): p for key, p in parameters.items() if p.value is None}
        self.points = POINTS[: 3 if kind in ("convex", "concave") else 2]
        self.leaves = self.drawn | {
            f"{point} {k}": block.variable
            for point in self.points
            for k, block in enumerate(pair.coordinates.blocks)
        }
        self._tried: set[bytes] = set()

    def shown(
        self, failures: Sequence[tuple[Expansion, Evidence]], shrunk: bool, isolate: bool, limit: float
    ) -> dict[str, Any]:
        """The fields of a report. The first failure that is plain to see has the most ordinary numbers."""
        case, seen = max(failures, key=lambda failure: min(failure[1].violations[self.kind].size, 10 * PLAIN))
        self._data, found = case.data, seen.violations[self.kind]
        parts = [part for z in (case.x0, *found.points) for part in self.pair.parts(z)]
        numbers = dict(zip(self.leaves, [*(case.data[int(key)] for key in self.drawn), *parts], strict=True))
        with closing(isolated(self._work, isolate)) as call:

            def ask(numbers: Numbers, line: bool = False) -> Reply:
                return call(SimpleNamespace(case=self._case(numbers), line=line), limit)

            failure = numbers, self._judged(found)
            if shrunk:
                failure = shrink(failure, self._simpler, ask, lambda _, reply: self._verdict(reply, found))
            numbers, judgement = failure
            line = ask(numbers, line=True).answer
        example = {point: self.pair.export(self._parts(numbers, point)) for point in self.points}
        example |= (
            {"parameters": {p: numbers[key][()] for key, p in self.drawn.items()}} if self.drawn else {}
        )
        code, origin = (
            self._code(numbers, judgement.message),
            "The smallest failure found" if shrunk else "A failure",
        )
        return {"counterexample": example, "code": code, "_origin": origin, "_line": line}

    def _parts(self, numbers: Numbers, point: str) -> list[Array]:
        return [numbers[f"{point} {k}"] for k in range(len(self.pair.names))]

    def _case(self, numbers: Numbers) -> Expansion:
        rows = np.vstack([self.pair.pack([v[None] for v in self._parts(numbers, p)]) for p in self.points])
        return Expansion(rows[0], rows[1:], {**self._data, **{int(key): numbers[key] for key in self.drawn}})

    @np.errstate(all="ignore")
    def _work(self, job: SimpleNamespace) -> Violation | pd.DataFrame | None:
        """A test, or else f and g on the line through the last two points, which are at t = 0 and t = 1."""
        case = job.case
        if not job.line:
            return retest(self.pair, self.region, case, self.kind, self.tol)
        (start, end), t = np.vstack([case.x0, case.points])[-2:], np.arange(-50, 126) / 100
        points = start + t[:, None] * (end - start)
        kept = self.region.contains(points, case.x0, case.data) | ((t >= 0) & (t <= 1))
        values = self.pair.values(points[kept], case.x0, case.data)[:, :2]
        return pd.DataFrame(values, pd.Index(t[kept], name=" ".join(self.points[-2:])), ["f", "g"])

    def _judged(self, found: Violation) -> Judgement:
        return Judgement(FAIL, self.kind, found.words, found.size, x=found.points)

    def _verdict(self, reply: Reply, first: Violation) -> Judgement | None:
        """A round number may be a pole of g, which would be another fault than the first."""
        again = reply.answer
        same = isinstance(again, Violation) and ("no value" in again.words) == ("no value" in first.words)
        return self._judged(again) if same and isinstance(again, Violation) else None

    def _simpler(self, best: Numbers) -> Iterator[Numbers]:
        hermitian, limit = (
            [key for key, leaf in self.leaves.items() if symmetric(leaf)],
            digits(best.values()),
        )
        wholes = ({key: to_digits(value, n)} for n in (1, 2, 4) for key, value in best.items())
        for change in chain(bolder(best, hermitian), wholes, rounder(best, hermitian)):
            numbers = best | {key: np.asarray(value) for key, value in change.items()}
            key = b"".join(value.tobytes() for value in numbers.values())
            if len(self._tried) >= TRIALS:
                return
            if key not in self._tried and digits(numbers.values()) < limit:
                self._tried.add(key)
                if self._admissible(numbers, change):
                    yield numbers

    @np.errstate(all="ignore")
    def _admissible(self, numbers: Numbers, change: Numbers) -> bool:
        """Whether the points that have changed are still in the set, and the last two differ."""
        case = self._case(numbers)
        rows = np.vstack([case.x0, case.points])
        moved = [any(key in self.drawn or key.split()[0] == point for key in change) for point in self.points]
        return bool(
            (rows[-1] != rows[-2]).any()
            and all(allows(self.leaves[key], numbers[key]) for key in change)
            and (not isinstance(self.pair, Expressions) or fits(self.pair, case.x0))
            and self.region.contains(rows, case.x0, case.data)[moved].all()
        )

    def _code(self, numbers: Numbers, words: str) -> str:
        def written(parts: dict[str, Array]) -> str:
            return "{" + ", ".join(f"{name!r}: {array_literal(value)}" for name, value in parts.items()) + "}"

        lines = []
        for point in self.points:
            parts, example = self._parts(numbers, point), self.pair.export(self._parts(numbers, point))
            if isinstance(example, dict):
                lines.append(f"{point} = {written(dict(zip(self.pair.names, parts, strict=True)))}")
            else:
                lines.append(f"{point} = {', '.join(map(array_literal, parts))}")
        if self.drawn:
            lines.append(f"parameters = {written({p.name(): numbers[key] for key, p in self.drawn.items()})}")
        return "\n".join([*lines, comment(words)])
