"""`solve --each` and `check --each`: every sample in the file as a separate network."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import typer

from cvx_sca.algorithm.allocations import EACH_FILE
from cvx_sca.algorithm.each import EachResult, solve_each
from cvx_sca.algorithm.each_check import check_each
from cvx_sca.arrays import Array
from cvx_sca.cli import common, folders, summary
from cvx_sca.cli.options import RunOptions
from cvx_sca.cli.reading import Reading
from cvx_sca.errors import ConvergenceWarning, InputError, silenced
from cvx_sca.experiments import schema
from cvx_sca.files.atomic import publishing
from cvx_sca.files.paths import require_vacant
from cvx_sca.networks.base import Network
from cvx_sca.networks.beamformers import beamformers
from cvx_sca.text import counted

TABLE, MATLAB = "each.csv", "allocations.mat"
SETTINGS = ("starts", "seed", "iterations", "tolerance")
"""The keys of a run that `solve_each` has too."""
SHOWN = 5
"""How many of the worst samples `check --each` prints."""


def solve(name: str, settings: dict[str, Any], given: RunOptions) -> None:
    """Solve and save. Exits with 1 unless every network is stationary."""
    run = {key: settings.pop(key) for key in (*schema.METHOD, *schema.RUN) if key in settings}
    if run.get("refine") is True:
        del run["refine"]
    if unused := [key for key in run if key not in SETTINGS] + ["resume"] * given.resume:
        raise InputError(f"--each refines every sample, and does not take the setting {unused[0]}")
    options = schema.read_table(run)
    with folders.chosen(given.out, f"{name}-each", False, TABLE) as folder:
        if not given.overwrite:
            require_vacant(folder, (TABLE, EACH_FILE, MATLAB))
        reading = Reading.of(name, settings)
        common.say(reading.words)
        each = _solved(reading.problem, **options)
        with common.saving():
            _save(each, folder, given.mat, reading.problem)
    table, hint = each.table, summary.other_starts(reading.problem, options.get("starts", 1) != 1)
    passed = bool((table["status"] == "stationary").all())
    facts = {"passed": passed, "mean_rate": table["rate"].mean(), "table": table, "folder": folder}
    words = [str(each), *[f"{hint}."] * bool(hint), *common.saved_in(folder)]
    interrupted = (table["status"] == "interrupted").any()
    common.emit(given.as_json, reading.facts | facts, "\n".join(words), passed or interrupted)
    if interrupted:
        raise typer.Exit(130)


def check(reading: Reading, x: Array, tolerance: float | None, out: Path | None, **how: bool) -> None:
    """Judge x[s] on sample s, beside our own best. Exits with 1 unless all are stationary."""
    folders.require_room(out, ["check.csv"], how["overwrite"])
    problem = reading.problem
    assert problem.source.table is not None
    table = check_each(problem, problem.source.table, x, tolerance)
    best = table["best"] = _solved(problem, starts="auto").table["rate"]
    if best.isna().any():
        raise KeyboardInterrupt
    table["share"] = (table["rate"] / best).where(best > 0, 1.0)
    if out is not None:
        with common.saving(), folders.writing(out, ["check.csv"]) as scratch:
            table.to_csv(scratch / "check.csv")
    passed, means = bool((table["verdict"] == "stationary").all()), table[["rate", "best"]].mean()
    facts = {"stationary": passed, "mean_rate": means["rate"], "mean_best": means["best"], "table": table}
    common.emit(how["as_json"], reading.facts | facts, f"{reading.words}\n{_words(table)}", passed)


def _solved(problem: Network, **options: Any) -> EachResult:
    with silenced(ConvergenceWarning):  # The table says it.
        return solve_each(problem, **options)


def _save(each: EachResult, folder: Path, mat: bool, problem: Network) -> None:
    with publishing(folder, TABLE, (EACH_FILE, MATLAB)) as scratch:
        each.table.to_csv(scratch / TABLE)
        np.save(scratch / EACH_FILE, each.x)
        if mat:
            from scipy.io import savemat

            beams = {"V": beamformers(each.x)} if problem.allocation_axes[-1] == "tx_ant" else {}
            savemat(scratch / MATLAB, {"x": each.x} | beams)


def _words(table: pd.DataFrame) -> str:
    """The verdicts, the spread of each column, and the samples that lose most."""
    rate, best = table["rate"].mean(), table["best"].mean()
    verdicts = ", ".join(f"{count:,} {name}" for name, count in table["verdict"].value_counts().items())
    share = f", or {100 * rate / best:.4g}% of" if best > 0 else ", the same as"
    spread = table.drop(columns="verdict").agg(["mean", "min", "median", "max"])
    lines = [
        f"{counted(len(table), 'allocation')}: {verdicts}.",
        f"The mean sum-rate is {rate:.7g} nats ({rate / np.log(2):.7g} bits){share} the {best:.7g} nats "
        "that solve --each --starts auto reaches.",
        *["An infeasible allocation gets the rate of the nearest feasible one."] * ("infeasible" in verdicts),
        f"\n{spread.to_string(float_format='{:.4g}'.format)}",
        "\nThe samples with the lowest share of the best rate:",
        table.nsmallest(SHOWN, "share").reset_index().to_string(index=False, float_format="{:.4g}".format),
    ]
    return "\n".join(lines)
