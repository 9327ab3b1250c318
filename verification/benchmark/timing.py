"""Timing, and the work that is timed."""

import tracemalloc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import fields
from time import perf_counter

import numba
import numpy as np
import pandas as pd

import cvx_sca as sca

Row = tuple[str, str, float, float, str]
"""The work, what it is compared with, the seconds of each, and the target for their ratio."""


def table(rows: list[Row]) -> pd.DataFrame:
    """`ratio` is a speed-up where the target is a least value, and a cost where it is a greatest."""
    frame = pd.DataFrame(rows, columns=["work", "against", "seconds", "their_seconds", "target"])
    speed_up, bound = frame["their_seconds"] / frame["seconds"], frame["target"].str[2:].astype(float)
    least = frame["target"].str.startswith(">")
    frame["ratio"] = speed_up.where(least, 1 / speed_up)
    return frame.assign(met=(frame["ratio"] >= bound) == least)


@contextmanager
def threads(count: int) -> Iterator[None]:
    """Run the kernels on this many threads, as NUMBA_NUM_THREADS would."""
    before, numba.config.NUMBA_NUM_THREADS = numba.config.NUMBA_NUM_THREADS, count
    try:
        yield
    finally:
        numba.config.NUMBA_NUM_THREADS = before


def peak_megabytes(work: Callable[[], object]) -> float:
    """The most that the work allocates at once in NumPy and in the kernels, beyond what it is given."""
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def race(*contestants: Callable[[], object], rounds: int = 7) -> list[float]:
    """Each contestant's median seconds. They take turns, after one untimed round, so that drift hits all."""
    seconds = np.zeros((rounds + 1, len(contestants)))
    for turn, index in np.ndindex(seconds.shape):
        began = perf_counter()
        contestants[index]()
        seconds[turn, index] = perf_counter() - began
    return np.median(seconds[1:], axis=0).tolist()


def solving(subs: list, solver: str = "fast") -> Callable[[], None]:
    """The work of solving each of `subs` and certifying its answer."""

    def work() -> None:
        if not all(np.all(sca.solve_subproblem(sub, solver).converged) for sub in subs):
            raise AssertionError(f"solver {solver!r} gave an answer that its certificate does not support")

    return work


def iterating(problem: object, iterations: int) -> Callable[[], None]:
    """The work of a run of single samples, without evaluation. A run certifies every answer."""

    def work() -> None:
        result = sca.solve(problem, iterations=iterations, batch_size=1, evaluate_every=None)
        if result.history["unconverged"].any():
            raise AssertionError("an iteration has an uncertified answer")

    return work


def covariance(antennas: int, rank: int, tau: float) -> sca.CovarianceSubproblem:
    """A subproblem with a Rayleigh channel of this rank, power 10 and random prices."""
    prices = normal(antennas, antennas + 1)
    return sca.CovarianceSubproblem(
        normal(rank, antennas),
        power=10.0,
        linear=-0.1 * prices @ prices.conj().T / antennas,
        center=10 / antennas,
        tau=tau,
    )


def recorded(problem: object, count: int, **changes: object) -> object:
    """The first `count` subproblems of a run as one batch, with some fields changed."""
    subs = []
    note = lambda state: subs.append(state.solution.subproblem)  # noqa: E731
    sca.solve(problem, iterations=count // problem.users, batch_size=1, evaluate_every=None, callback=note)
    data = {
        field.name: np.concatenate([getattr(sub, field.name) for sub in subs]) for field in fields(subs[0])
    }
    return type(subs[0])(**data | changes)


def normal(*shape: int) -> np.ndarray:
    """CN(0, 1) entries, the same on every call."""
    return sca.GaussianChannels(np.zeros(shape), 1.0).draw(np.random.default_rng(shape), 1)[0]
