"""`cvx-sca reproduce`: the paper's experiments, their figures and the verdict on its claims."""

from pathlib import Path
from typing import Annotated

import typer

from cvx_sca.cli import common, folders


def reproduce(
    quick: Annotated[bool, typer.Option("--quick", help="Use fewer seeds, iterations and samples.")] = False,
    out: Annotated[Path | None, common.out("runs/reproduction, or runs/reproduction-quick")] = None,
    overwrite: common.Overwrite = False,
    as_json: common.Json = False,
) -> None:
    """Repeat the paper's four experiments, and test its claims."""
    import pandas as pd

    from cvx_sca.experiments.claims import READINGS, judge
    from cvx_sca.experiments.reproduction import QUICK, USERS, Effort, run_trial, trials
    from cvx_sca.plots import style
    from cvx_sca.plots.reproduction import figures
    from cvx_sca.progress_bar import progress_bar

    effort, folder = QUICK if quick else Effort(), out or folders.RUNS / ("reproduction" + "-quick" * quick)
    names = ["claims.csv", *(f"{experiment}.csv" for experiment in USERS)]
    names += [f"{experiment}-{users}.png" for experiment in USERS for users in USERS[experiment]]
    folders.require_room(folder, names, overwrite)
    work, tables = trials(effort), []
    with progress_bar() as show:
        for done, trial in enumerate(work):
            show(f"{done} of {len(work)} networks", done, len(work))
            tables.append(run_trial(trial, effort))
    rows = pd.concat(tables, ignore_index=True)
    claims = judge(rows)
    with common.saving(), folders.writing(folder, names) as scratch:
        for experiment, table in rows.groupby("experiment"):
            table.dropna(axis="columns", how="all").to_csv(scratch / f"{experiment}.csv", index=False)
        for name, figure in figures(rows):
            style.save(figure, scratch / f"{name}.png")
        claims.to_csv(scratch / "claims.csv", index=False, float_format="%.4g")
    lines = [
        f"{row['verdict'].upper()}: {row['claim']}\n    {row['figure']} (needs {row['needed']})\n    "
        + "; ".join(f"{row[name]:.3g} at {name}" for name in READINGS)
        for row in claims.to_dict("records")
    ]
    basis = f"{effort.seeds} seeds, {effort.iterations} iterations, {effort.samples} held-out samples"
    caution = ": too few to rely on the verdicts" if quick else ""
    text = "\n".join([*lines, f"From {basis}{caution}.", f"Tables and figures are in {folder}"])
    common.emit(as_json, {"claims": claims, "folder": folder} | vars(effort), text)
