"""`solve_each`: every sample as a separate network, solved with full knowledge of its channel.

Compiled code refines slices of the samples on all threads. What it leaves open, as rounding may at a very
high SNR, goes to the refinement of `solve`, one network at a time. So does a network with no compiled form.
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from threading import Lock
from typing import Literal

import numpy as np
import pandas as pd

from cvx_sca.algorithm.batched.ascent import FAILED, PASSED, Answers
from cvx_sca.algorithm.batched.registry import batch_for
from cvx_sca.algorithm.bound import fixed_samples
from cvx_sca.algorithm.iteration import Algorithm
from cvx_sca.algorithm.refinement import Refinement, settle
from cvx_sca.algorithm.starts import Starts
from cvx_sca.arrays import Array, whole
from cvx_sca.errors import ConvergenceWarning, InputError, is_interrupt
from cvx_sca.networks.base import Network
from cvx_sca.problems.base import Problem, require_problem
from cvx_sca.progress_bar import progress_bar
from cvx_sca.solvers.compiled import in_parallel, thread_count
from cvx_sca.text import counted

SLICE_ENTRIES = 2**14
"""A slice holds about this many entries of channels and allocations, and at least one network."""
SLICES_PER_THREAD = 4


@dataclass(frozen=True, eq=False, repr=False)
class EachResult:
    """An allocation for each sample. Printing it gives a summary."""

    x: Array
    """(sample, ...), where x[s] is an allocation for sample s alone."""
    table: pd.DataFrame
    """One row per sample: the `rate` and the stationarity `gap` of x[s] in nats, the `status`, and the
    `iterations` from the best start. The status is "stationary" if x[s] passes `stationarity`, or else
    "refinement-limit", "refinement-stalled", "infeasible" (for minimum rates), or "interrupted", which has no
    rate."""

    def __repr__(self) -> str:
        rate, counts = self.table["rate"].mean(), self.table["status"].value_counts()
        statuses = ", ".join(f"{count:,} {status}" for status, count in counts.items())
        mean = f" The mean sum-rate is {rate:.7g} nats ({rate / np.log(2):.7g} bits)." if rate >= 0 else ""
        return f"{counted(len(self.table), 'network')}: {statuses}.{mean}"


def solve_each(
    problem: Problem,
    starts: int | Literal["auto"] = 1,
    *,
    tolerance: float = Refinement.tolerance,
    iterations: int = Refinement.iterations,
    samples: int = 1000,
    seed: int = 0,
    progress: bool = True,
) -> EachResult:
    """Treat each sample as a separate network, and refine it until it is stationary at `tolerance`.

    `starts` is as for `solve`, and "auto" picks them for each sample. Each start runs at most `iterations`.
    Random channels are drawn `samples` times, as `problem.ergodic_rate(x, samples, seed)` draws them.
    A terminal or notebook shows a bar, unless `progress` is False. Ctrl-C returns the finished networks.
    """
    network, seed = require_network(problem), whole("seed", seed, 0)
    settings, table = (
        Refinement(tolerance, iterations),
        fixed_samples(problem, whole("samples", samples), seed),
    )
    run = _Run(network, table, starts, seed, settings)
    finished = 0

    def advance(count: int) -> None:
        nonlocal finished
        with run.lock:
            finished += count
            show(f"{finished:,} of {len(table):,} networks", finished, len(table))

    try:
        with progress_bar(progress) as show:
            if batch_for(network):
                in_slices(table, run.x, lambda part: advance(run.ascend(part)))
            for s in np.flatnonzero(run.status == "interrupted").tolist():
                run.settle(s)
                advance(1)
    except BaseException as error:
        if not is_interrupt(error):
            raise
    finally:
        run.stop()
    result = run.result()
    if (result.table["status"] != "stationary").any():
        warnings.warn(f"not every network is stationary. {result}", ConvergenceWarning, stacklevel=2)
    return result


class _Run:
    """The networks' answers so far."""

    def __init__(
        self, problem: Network, table: Array, starts: int | Literal["auto"], seed: int, settings: Refinement
    ) -> None:
        self.problem, self.table, self.settings = problem, table, settings
        count, self.uniform = len(table), problem.feasible_set.uniform()
        self.auto = isinstance(starts, str) and starts == "auto"
        common = Starts(problem, 1 + problem.random_starts if self.auto else starts, seed)
        self.common = np.array([self.uniform, *map(common.point, range(1, common.count))])
        """The starts that do not depend on the channel."""
        self.x = np.tile(self.uniform, (count,) + (1,) * self.uniform.ndim)
        self.rate, self.gap = np.full((2, count), np.nan)
        self.status, self.iterations = np.full(count, "interrupted", object), np.zeros(count, int)
        self.lock, self.limit = Lock(), np.array([min(settings.iterations, 2**62)])
        """The limit on iterations drops to zero at the end, so that a slice still under way gives up."""

    def _starts(self, part: slice) -> Array:
        """(network, start, ...). A network with fewer starts than another takes the first again."""
        samples = self.table[part]
        own = [self.problem.suggested_starts(sample[None]) for sample in samples] if self.auto else [[]]
        starts = np.empty(
            (len(samples), len(self.common) + max(map(len, own)), *self.uniform.shape), self.x.dtype
        )
        starts[:], starts[:, : len(self.common)] = self.uniform, self.common
        for row, points in zip(starts, own, strict=False):
            for number, point in enumerate(points, len(self.common)):
                row[number] = point
        return starts

    def ascend(self, part: slice) -> int:
        """Refine some networks in compiled code, and return how many of them are finished."""
        limit = self.limit
        found = ascended(self.problem, self.table[part], self._starts(part), self.settings.tolerance, limit)
        passed, spent = found.outcome == PASSED, (found.outcome == FAILED) & (found.iterations == limit)
        with self.lock:
            if limit[0]:
                self.x[part], self.rate[part], self.gap[part], self.iterations[part], _ = found
                self.status[part][passed], self.status[part][spent] = "stationary", "refinement-limit"
        return int((passed | spent).sum())

    def settle(self, s: int) -> None:
        """Refine one network as `solve` does: from where compiled code left it, or else from every start."""
        algorithm, sample, resumed = Algorithm(self.problem), self.table[s : s + 1], self.rate[s] >= 0
        done = self.iterations[s] if resumed else 0
        tolerance, left = self.settings.tolerance, self.settings.iterations - done
        with naming(s):
            points = [self.problem.feasible("x", self.x[s])] if resumed else self._starts(slice(s, s + 1))[0]
            ends = [settle(algorithm, sample, x, tolerance, left, lambda *_: None) for x in points]
        point, self.gap[s], status, used = max(
            ends, key=lambda end: (end[2] != "infeasible", end[0].local.value)
        )
        self.x[s], self.rate[s], self.iterations[s] = point.x, point.local.value, done + used
        self.status[s] = status

    def stop(self) -> None:
        """After this, no thread writes to the answers."""
        with self.lock:
            self.limit[0] = 0

    def result(self) -> EachResult:
        unfinished = self.status == "interrupted"
        self.x[unfinished], self.rate[unfinished], self.gap[unfinished] = self.uniform, np.nan, np.nan
        columns = {"rate": self.rate, "gap": self.gap, "status": self.status, "iterations": self.iterations}
        return EachResult(self.x, pd.DataFrame(columns).rename_axis("sample"))


def require_network(problem: Problem) -> Network:
    """Refuse anything but a network."""
    require_problem(problem)
    if not isinstance(problem, Network):
        raise InputError(f"only a network can be solved sample by sample, not a {type(problem).__name__}")
    return problem


def ascended(problem: Network, samples: Array, starts: Array, tolerance: float, limit: Array) -> Answers:
    """`Batch.ascend` for a network that has a compiled form. What overflows gets no finite rate."""
    batch = batch_for(problem)
    assert batch is not None
    with np.errstate(all="ignore"):
        return batch(problem, samples).ascend(starts, tolerance, limit)


def in_slices(table: Array, x: Array, work: Callable[[slice], object]) -> None:
    """Call `work` for slices that cover the samples and their allocations x, on all threads.

    No one knows how long an ascent takes, so every slice counts as long, and Ctrl-C never waits for one.
    """
    most = SLICE_ENTRIES // (table[0].size + x[0].size)
    size = max(min(most, len(table) // (SLICES_PER_THREAD * thread_count())), 1)
    firsts = range(0, len(table), size)

    def some(first: int, stride: int) -> None:
        for start in firsts[first::stride]:
            work(slice(start, start + size))

    in_parallel(some, len(firsts), float(len(firsts)))


@contextmanager
def naming(sample: int) -> Iterator[None]:
    """Say which sample an error is about."""
    try:
        yield
    except InputError as error:
        raise InputError(f"sample {sample}: {error}") from None
