"""One cell of a sweep: what identifies it, and how any worker runs it."""

import hashlib
import json
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path
from threading import Lock
from time import perf_counter
from typing import NamedTuple

from threadpoolctl import ThreadpoolController

from cvx_sca.algorithm.result import package_versions
from cvx_sca.algorithm.solve import solve
from cvx_sca.errors import ConvergenceWarning, InputError, TheoryWarning, silenced
from cvx_sca.experiments.scenarios import Scenario, final_check
from cvx_sca.solvers.compiled import one_thread

Record = dict[str, object]
"""A cell's columns in the table, its "batch_size", and the package "versions" that computed them."""


class Cell(NamedTuple):
    scenario: Scenario
    file_digest: str | None
    """Of the channel file, as the process that began the sweep sees it."""

    def name(self, without: str = "") -> str:
        """The same for the same settings and channels, wherever the file lies and whatever the label."""
        settings = self.scenario.in_force() | {"file": self.file_digest, "label": None}
        settings.pop(without, None)
        return hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()[:24]


def digest_file(path: Path | None) -> str | None:
    """None if there is no such file; reading the channels then says so."""
    if path is None or not path.is_file():
        return None
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def failure(error: BaseException) -> Record:
    """The record of a cell that gave no result."""
    return {"status": "failed", "error": " ".join(f"{type(error).__name__}: {error}".split())}


def run_cell(cell: Cell) -> Record:
    """Run on one thread, and evaluate only at the end. A failure is returned, not raised."""
    try:
        with _one_thread(), silenced(ConvergenceWarning), silenced(TheoryWarning):  # The table says it.
            return _measure(cell)
    except Exception as error:
        return failure(error)


def _measure(cell: Cell) -> Record:
    began, scenario = perf_counter(), cell.scenario
    problem, options = scenario.network(), scenario.options()
    if digest_file(scenario.file()) != cell.file_digest:
        raise InputError(f"{scenario.file()} has changed, or is another file on this worker")
    options |= {"evaluate_every": max(options.get("iterations", 200), 1), "record": ()}
    if "audit_every" not in scenario.settings:
        options["audit_every"] = None
    result = solve(problem, **options)
    report, history = final_check(problem, result), result.history
    record: Record = {
        "status": result.status,
        "ergodic_rate": result.value,
        "gap": report.gap,
        "relative_gap": report.relative_gap,
        "iterations_run": len(history),
        "unconverged": int(history["unconverged"].sum()),
        "seconds": perf_counter() - began,
        "batch_size": result.settings["batch_size"],
        "versions": package_versions(),
    }
    if "audit_difference" in history:
        record["audit_difference"] = float(history["audit_difference"].max())
    return record


_lock, _process_settings, _running = Lock(), ExitStack(), 0


@contextmanager
def _one_thread() -> Iterator[None]:
    """Cells are the parallelism, so none starts threads of its own.

    BLAS limits belong to the whole process, which may run cells on several threads: the first cell in sets
    them, and the last one out restores them. The other limits belong to the thread.
    """
    global _running
    libraries = ThreadpoolController()
    with _lock:
        if not _running:
            # Only the thread that set a BLAS limit may lift it, and the first cell may not be the last.
            owner = _process_settings.enter_context(ThreadPoolExecutor(1))
            blas = owner.submit(libraries.select(user_api="blas").limit, limits=1).result()
            _process_settings.callback(lambda: owner.submit(blas.restore_original_limits).result())
        _running += 1
    try:
        with one_thread(), libraries.select(user_api="openmp").limit(limits=1):
            yield
    finally:
        with _lock:
            _running -= 1
            if not _running:
                _process_settings.close()
