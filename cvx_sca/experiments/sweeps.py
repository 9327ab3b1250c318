"""A scenario run over a grid of settings, into one table."""

import json
import logging
import math
import warnings
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from contextlib import closing, nullcontext, suppress
from functools import cache
from itertools import product

import pandas as pd

from cvx_sca.algorithm.iteration import METHODS
from cvx_sca.arrays import whole
from cvx_sca.errors import InputError, TheoryWarning
from cvx_sca.experiments import schema, sweep_folder
from cvx_sca.experiments import workers as places
from cvx_sca.experiments.cells import Cell, Record, digest_file
from cvx_sca.experiments.limits import MAX_CELLS, plain
from cvx_sca.experiments.scenarios import Scenario, check_grid, load_scenario
from cvx_sca.files.paths import FilePath, as_path

COLUMNS = {
    "status": "str",
    **dict.fromkeys(("ergodic_rate", "gap", "relative_gap"), "float64"),
    **dict.fromkeys(("iterations_run", "unconverged"), "Int64"),
    "seconds": "float64",
    "error": "str",
}


def sweep(
    scenario: FilePath | Mapping[str, object] | Scenario,
    grid: Mapping[str, object] | None = None,
    *,
    out: FilePath | None = None,
    overwrite: bool = False,
    workers: int | None = None,
    executor: Executor | None = None,
    scheduler: str | None = None,
    callback: Callable[[int, int], object] | None = None,
) -> pd.DataFrame:
    """Run a scenario at every combination of the values in `grid`, and return one row for each.

    scenario: a built-in name, a TOML file or a dictionary of its keys.
    grid:     a list of values for each key, as in {"snr_db": [0, 10], "seed": range(5)}. It adds to the
              scenario's own [sweep] table.
    out:      a folder for the table and for each finished cell, which a later call does not run again.
              `overwrite` allows dropping the cells there that are not in this sweep.
    workers:  how many local processes, by default one per core; 1 runs in this process. Or give a
              `concurrent.futures` executor or Dask client as `executor`, or a Dask `scheduler`'s address.
    callback: called as callback(done, total) at the start and after each cell.

    A cell is one combination. One that fails has the status "failed" and an `error`; the others continue.
    """
    run = _place(workers, executor, scheduler)
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be a function of (done, total), got {type(callback).__name__}")
    base = scenario if isinstance(scenario, Scenario) else load_scenario(scenario)
    points, digest = _points(base, grid), cache(digest_file)
    cells = [Cell(changed, digest(changed.file())) for changed in map(base.changed, points)]
    _warn_of_theory(cells)

    folder = None if out is None else as_path("out", out)
    with sweep_folder.claimed(folder) if folder else nullcontext():
        distinct = dict(named := sweep_folder.named(cells, folder))
        records = sweep_folder.finished_cells(folder, distinct.keys(), overwrite) if folder else {}
        if records:
            logging.getLogger("cvx_sca").info(f"{len(records)} of {len(distinct)} cells are already finished")
        tell = callback or (lambda done, total: None)
        tell(len(records), len(distinct))
        with closing(run({name: cell for name, cell in distinct.items() if name not in records})) as finished:
            for name, record in finished:
                records[name] = record
                if folder and record["status"] != "failed":
                    sweep_folder.write_cell(folder, distinct[name], record)
                tell(len(records), len(distinct))

        table = _table(points, [records[name] for name, _ in named])
        if folder:
            sweep_folder.write_table(folder, table)
    if failed := int((table["status"] == "failed").sum()):
        warnings.warn(f"{failed} of {len(table)} cells failed; see the column 'error'", stacklevel=2)
    return table


def _place(
    workers: int | None, executor: Executor | None, scheduler: str | None
) -> Callable[..., places.Finished]:
    if sum(option is not None for option in (workers, executor, scheduler)) > 1:
        raise InputError("give only one of workers, executor and scheduler")
    if scheduler is not None:
        if not isinstance(scheduler, str) or not scheduler.strip():
            raise InputError(f"scheduler must be an address such as tcp://HOST:8786, got {scheduler!r}")
        return lambda cells: places.on_scheduler(cells, scheduler)
    if executor is not None:
        if not hasattr(executor, "submit"):
            raise InputError(f"executor must be an Executor or a Dask Client, got {type(executor).__name__}")
        return lambda cells: places.on_executor(cells, executor)
    if workers is not None and whole("workers", workers) == 1:
        return places.in_this_process
    return lambda cells: places.in_processes(cells, workers)


def _points(base: Scenario, grid: Mapping[str, object] | None) -> list[schema.Table]:
    """Every combination, the last key changing fastest."""
    extra = {} if grid is None else plain(grid)
    check_grid(extra)
    axes = base.grid | extra
    if not axes:
        raise InputError("there is nothing to sweep; give a grid (--over KEY=A,B,...) or a table [sweep]")
    if (count := math.prod(map(len, axes.values()))) > MAX_CELLS:
        raise InputError(f"the grid has {count:,} cells, above the limit of {MAX_CELLS:,}")
    return [dict(zip(axes, values, strict=True)) for values in product(*axes.values())]


def _warn_of_theory(cells: list[Cell]) -> None:
    """Workers keep quiet, so step sizes that break Theorem 1 are named here, each condition once."""
    broken: dict[str, None] = {}
    for cell in cells:
        with suppress(InputError):  # The cell will fail, and say why.
            options = cell.scenario.options()
            if "steps" in options:
                averaging = METHODS[options.get("method", "best-response")].tracks is not None
                broken |= dict.fromkeys(options["steps"].broken_conditions(averaging))
    if broken:
        message = (
            f"some cells' step sizes violate Theorem 1, so convergence is not guaranteed: {'; '.join(broken)}"
        )
        warnings.warn(message, TheoryWarning, stacklevel=3)


def _table(points: list[schema.Table], records: list[Record]) -> pd.DataFrame:
    """The swept keys, and then the results. A list or a table as a key's value is shown as JSON."""
    keys = pd.DataFrame(
        {key: json.dumps(value) if isinstance(value, list | dict) else value for key, value in point.items()}
        for point in points
    )
    results = pd.DataFrame([{"error": ""} | record for record in records])
    columns = COLUMNS | ({"audit_difference": "float64"} if "audit_difference" in results else {})
    return keys.join(results.reindex(columns=list(columns)).astype(columns))
