"""The samples that a point is judged on, the doubt that they leave, and what a test finds."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from cvx_sca.arrays import Array
from cvx_sca.deadline import check_deadline
from cvx_sca.errors import InputError
from cvx_sca.problems import sources
from cvx_sca.problems.base import Linearisation, Problem
from cvx_sca.problems.sources import Samples, stream

GROUPS = 40
"""Random samples are drawn in this many groups, whose means are taken as independent normal estimates."""
SAMPLE_BYTES = 2**30
"""Samples that are needed all at once may take this much memory."""
HEAVY = 10.0
"""A group this many median deviations from the median marks a heavy tail. Normal groups reach 3 to 5."""
ROUNDING = 1e-14
"""Values this close, relative to their size, are compared by their gradients."""

HEAVY_TAILS = "the samples have heavy tails, so the mean gradient rests on a few rare draws"
FEW_SAMPLES = "the sampling error is too large (take more samples)"


class Finding(NamedTuple):
    """A test's verdict. "Not stationary" has a better point, and "undecided" has a reason."""

    verdict: str
    user: int = 0
    """The user who is furthest from its best."""
    better: Array | None = None
    improvement: float = 0.0
    reason: str = ""


@dataclass(frozen=True, eq=False)
class Evidence:
    """A `table` of samples, on which every mean is exact; or else `count` draws, the same at every use."""

    problem: Problem
    table: Samples | None
    count: int = 0
    confidence: float = 0.95
    seed: int = 0
    counters: tuple[int, ...] = ()

    @property
    def exact(self) -> bool:
        """Whether the means have no sampling error."""
        return self.table is not None

    @cached_property
    def fresh(self) -> "Evidence":
        """Independent evidence, on which to confirm a point that was chosen on this."""
        return self if self.exact else replace(self, counters=(*self.counters, 1))

    def _draw(self) -> Iterator[Iterable[Samples]]:
        rng = stream(self.seed, "stationarity", *self.counters)
        source = replace(self.problem.source, table=self.table)
        for group in range(1 if self.exact else GROUPS):
            yield source.chunks(rng, (self.count + group) // GROUPS)

    @cached_property
    def _kept(self) -> list[list[Samples]]:
        small = self.count * self.problem.source.sample_bytes <= sources.CHUNK_BYTES
        return [list(group) for group in self._draw()] if small else []

    @cached_property
    def samples(self) -> Samples:
        """All the samples at once."""
        if self.table is not None:
            return self.table
        if self.count * self.problem.source.sample_bytes > SAMPLE_BYTES:
            raise InputError(f"{self.count} samples would take more than 1 GiB; ask for fewer with samples=")
        return np.concatenate([chunk for group in self._kept or self._draw() for chunk in group])

    @cached_property
    def groups(self) -> list[Samples]:
        """The same, by group."""
        sizes = [len(self.samples)] if self.exact else [(self.count + k) // GROUPS for k in range(GROUPS)]
        return np.split(self.samples, np.cumsum(sizes)[:-1])

    def at(self, x: Array) -> "Estimate":
        """The objective near x."""
        groups = [_mean(self._pieces(x, group)) for group in self._kept or self._draw()]
        values, gradients = np.array([g.value for g in groups]), np.array([g.gradient for g in groups])
        return Estimate(x, _mean((group, 1) for group in groups), values, gradients)

    def _pieces(self, x: Array, group: Iterable[Samples]) -> Iterator[tuple[Linearisation, int]]:
        for chunk in group:
            check_deadline()
            yield self.problem.linearise(x, chunk), len(chunk)

    def margin(self, estimates: Array, tests: int = 1) -> Array:
        """The half-width of Student's interval for the mean along axis 0, as one of several `tests`."""
        count = len(estimates)
        if self.exact:
            return np.zeros(estimates.shape[1:])
        quantile = stdtrit(count - 1, 1 - (1 - self.confidence) / (2 * tests))
        return quantile * estimates.std(axis=0, ddof=1) / np.sqrt(count)


class Estimate(NamedTuple):
    """The objective near x: its mean, and each group's value and gradient."""

    x: Array
    local: Linearisation
    values: Array
    gradients: Array

    @classmethod
    def exactly(cls, x: Array, local: Linearisation) -> "Estimate":
        """From a mean over a whole table."""
        return cls(x, local, np.array([local.value]), local.gradient[None])

    def gains_over(self, other: "Estimate", rounding: float = 0.0, step: Array | None = None) -> Array:
        """How much higher each group's objective is here. Below rounding, the trapezoid rule says.

        `step` is the step as it was meant: on a huge slope, the rounding of the two points would outweigh it.
        """
        differences, step = self.values - other.values, (self.x - other.x if step is None else step).ravel()
        slopes = ((self.gradients + other.gradients).reshape(len(differences), -1) @ step.conj()).real
        clear = abs(differences) > np.maximum(ROUNDING * abs(other.values), rounding)
        return np.where(clear, differences, slopes / 2)


def _mean(pieces: Iterable[tuple[Linearisation, int]]) -> Linearisation:
    """A weighted mean. It keeps the first piece's terms, and its price makes up the mean gradient."""
    rest = iter(pieces)
    mean, total = next(rest)
    for local, count in rest:
        total += count
        change = (local.gradient - mean.gradient) * (count / total)
        mean = Linearisation(
            mean.value + (local.value - mean.value) * (count / total),
            mean.gradient + change,
            mean.price + change,
            mean.kept,
            mean.user_rates + (local.user_rates - mean.user_rates) * (count / total),
        )
    return mean


def affordable(problem: Problem, usual: tuple[int, ...]) -> list[int]:
    """The usual numbers of draws, and then those that deep fading or a flat valley calls for. A network's may
    take 4 GiB, a piece at a time. The KKT test needs them all at once."""
    size = problem.source.sample_bytes
    if problem.test != "KKT":
        return [*usual, *(count for count in (128_000, 512_000) if count * size <= 2**32)]
    return [count for count in (*usual, 128_000) if count * size <= SAMPLE_BYTES] or [SAMPLE_BYTES // size]


def outliers(estimates: Array) -> Array:
    """For each entry with a heavy tail, how far its most extreme group lies from the median; otherwise zero.

    Such a mean has no Student interval: the draws that decide it may not have come yet. So a verdict of
    "stationary" must survive a shift of the mean by this much, as if the extreme group were the typical one.
    """
    deviations = estimates - np.median(estimates.real, axis=0)
    if np.iscomplexobj(estimates):
        deviations -= 1j * np.median(estimates.imag, axis=0)
    extreme = np.take_along_axis(deviations, abs(deviations).argmax(axis=0)[None], axis=0)[0]
    return np.where(abs(extreme) > HEAVY * np.median(abs(deviations), axis=0), extreme, 0.0)
