"""`cvx-sca sweep`: a scenario over a grid of settings."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cvx_sca.cli import common, folders, options
from cvx_sca.errors import InputError
from cvx_sca.experiments.limits import MAX_CELLS
from cvx_sca.text import literal

if TYPE_CHECKING:
    import pandas as pd


def sweep(
    scenario: options.Scenario,
    over: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY=VALUES", help="A key to vary, as in snr_db=0,10,20 or seed=0..9. Repeatable."
        ),
    ] = None,
    assignments: options.Changes = None,
    workers: Annotated[int | None, common.option("The number of local processes.", "one per core")] = None,
    scheduler: Annotated[
        str | None, common.option("Run on the Dask cluster with this scheduler.", "none", metavar="ADDRESS")
    ] = None,
    out: Annotated[Path | None, common.out("a new runs/NAME-sweep-N")] = None,
    overwrite: common.Overwrite = False,
    resume: options.Resume = False,
    as_json: common.Json = False,
) -> None:
    """Run a scenario over a grid of settings. Exits with 1 if any run fails or misses its tolerance."""
    from cvx_sca.algorithm.result import SHORT
    from cvx_sca.cli import terminal
    from cvx_sca.experiments import sweep_folder, sweeps
    from cvx_sca.experiments.scenarios import RIVALS, load_scenario
    from cvx_sca.progress_bar import progress_bar

    fixed, grid = options.changes(assignments), dict[str, object]()
    for key, text in (options.split("--over", axis) for axis in over or ()):
        if key in grid or key in fixed:
            raise InputError(f"{key} is set twice")
        if RIVALS.get(key) in fixed.keys() | grid.keys():
            raise InputError("power and snr_db both set the power; leave one out")
        grid[key] = _values(key, text, MAX_CELLS)
    base = load_scenario(scenario).changed(fixed)
    label = literal(base.settings.get("label", base.name))

    with (
        folders.chosen(out, f"{base.name}-sweep", resume, sweep_folder.CELLS) as folder,
        terminal.interruptible(folder),
        progress_bar() as show,
    ):
        table = sweeps.sweep(
            base,
            grid,
            out=folder,
            overwrite=overwrite,
            workers=workers,
            scheduler=scheduler,
            callback=lambda done, total: show(f"{done} of {total} cells", done, total),
        )
        if table["error"].str.startswith("InputError: ").all():
            sweep_folder.remove_if_fruitless(folder)
            raise InputError(f"no cell could run: {table['error'][0].removeprefix('InputError: ')}")
        found = _plot(table, label, folder / sweep_folder.PLOT)

    failed = table["status"] == "failed"
    short = table["status"].isin(SHORT) | (table["unconverged"].fillna(0) > 0)
    lines = [
        f"{label}: the mean ergodic sum-rate in nats, with its 95% confidence margin over the seeds",
        "",
        _shown(found),
    ]
    if failed.any():
        errors = table[failed].loc[:, :"status"].drop(columns="status").assign(error=table["error"])
        lines += ["", f"{failed.sum()} of {len(table)} cells failed:", _shown(errors.head(10))]
    if short.any():
        lines += [
            "",
            f"{short.sum()} cells did not reach a tolerance; see the columns status and unconverged",
        ]
    lines += ["", *common.saved_in(folder)]
    passed = not (failed | short).any()
    payload = {"label": label, "folder": folder, "passed": passed, "means": found}
    payload["cells"] = table.astype(object).where(table.notna(), None)
    common.emit(as_json, payload, "\n".join(lines), passed=passed)


def _plot(table: "pd.DataFrame", title: str, path: Path) -> "pd.DataFrame":
    """Write the plot, and return the means that it shows."""
    from cvx_sca.files.atomic import replacing
    from cvx_sca.plots import style
    from cvx_sca.plots import sweeps as plots

    figure, (ax,) = style.panels()
    style.title(plots.sweep(table, ax=ax), title)
    style.widen(ax)
    with replacing(path) as file:
        style.save(figure, file)
    return plots.means(table, plots.varying_keys(table), "ergodic_rate")


def _values(key: str, text: str, most: int) -> list[object]:
    """Values with commas between, where 0..9 is every whole number from 0 to 9; or a list as in TOML."""
    if text.startswith("[") and isinstance(listed := options.value_of("", text), list):
        return [options.value_of(key, value) for value in listed] if key == "file" else listed
    values: list[object] = []
    for part in (part.strip() for part in text.split(",")):
        span = None if key in options.TEXT_KEYS else re.fullmatch(r"(-?[0-9]{1,18})\.\.(-?[0-9]{1,18})", part)
        if span and not 0 <= int(span[2]) - int(span[1]) < most:
            raise InputError(f"--over {key}={part} must count upwards, through at most {most:,} values")
        values += range(int(span[1]), int(span[2]) + 1) if span else [options.value_of(key, part)]
    return values


def _shown(table: "pd.DataFrame") -> str:
    text = table.map(lambda value: literal(value) if isinstance(value, str) else value)
    return str(text.to_string(index=False, na_rep="-", float_format="{:.6g}".format))
