"""A sweep on disk: a JSON file for each finished cell, and the table."""

import csv
import json
from collections.abc import Collection
from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path

import pandas as pd

from cvx_sca.errors import InputError
from cvx_sca.experiments.cells import Cell, Record
from cvx_sca.files.atomic import locked, replacing
from cvx_sca.files.paths import require_vacant, require_writable
from cvx_sca.text import no_formula

FORMAT = "cvx-sca sweep cell 1"
CELLS, TABLE, PLOT = "cells", "sweep.csv", "sweep.png"


def claimed(folder: Path) -> AbstractContextManager[None]:
    """Make the folder, and keep other commands out of it."""
    require_writable(folder)
    return locked(folder)


def named(cells: list[Cell], folder: Path | None) -> list[tuple[str, Cell]]:
    """The cells, each with the name of its file.

    A record without a "batch_size" is from a release whose default was 1. Its sweep goes on with that.
    """
    names = [cell.name() for cell in cells]
    earlier = set()
    for number, cell in enumerate(cells):
        if folder and cell.scenario.in_force().get("batch_size", 1) == 1:
            file = folder / CELLS / f"{cell.name(without='batch_size')}.json"
            if file.is_file() and (record := _read(file)) and "batch_size" not in record:
                earlier.add(number)
    if earlier:
        pinned = (replace(c.scenario, settings={"batch_size": 1} | c.scenario.settings) for c in cells)
        cells = [cell._replace(scenario=scenario) for cell, scenario in zip(cells, pinned, strict=True)]
        names = [cell.name("batch_size" * (number in earlier)) for number, cell in enumerate(cells)]
    return list(zip(names, cells, strict=True))


def finished_cells(folder: Path, names: Collection[str], overwrite: bool) -> dict[str, Record]:
    """The records of those cells that an earlier call finished. A sweep may grow, but not shrink unasked."""
    if not overwrite and not (folder / CELLS).is_dir():
        require_vacant(folder, (TABLE, PLOT))
    require_writable(folder / CELLS)
    files = {file.stem: file for file in (folder / CELLS).glob("*.json")}
    records = {name: record for name, file in files.items() if (record := _read(file))}
    others = records.keys() - names
    if others and not overwrite:
        raise InputError(
            f"{folder} holds a sweep with other settings, channels or grid values: {len(others)} of its "
            "cells are not in this one. Use another folder, or drop them with overwrite=True (--overwrite)"
        )
    for name in others:
        files[name].unlink()
        del records[name]
    return records


def remove_if_fruitless(folder: Path) -> None:
    """Remove a sweep with no finished cell, which --resume would otherwise take for the newest."""
    if not any((folder / CELLS).iterdir()):
        (folder / TABLE).unlink(missing_ok=True)
        (folder / CELLS).rmdir()


def _read(file: Path) -> Record | None:
    """None for a damaged file, whose cell is then run again."""
    try:
        content = json.loads(file.read_bytes())
        return content["record"] if content["format"] == FORMAT else None
    except (ValueError, LookupError, TypeError):
        return None


def write_cell(folder: Path, cell: Cell, record: Record) -> None:
    content = {"format": FORMAT, "settings": cell.scenario.in_force(), "record": record}
    with replacing(folder / CELLS / f"{cell.name()}.json") as file:
        file.write_text(json.dumps(content, indent=2), encoding="utf-8")


def write_table(folder: Path, table: pd.DataFrame) -> None:
    """Text is quoted and numbers are not. The plot of an earlier table goes with that table."""
    with replacing(folder / TABLE) as file:
        text = {name: table[name].map(no_formula) for name in table if table[name].dtype.kind == "O"}
        table.assign(**text).to_csv(file, index=False, quoting=csv.QUOTE_NONNUMERIC)
        (folder / PLOT).unlink(missing_ok=True)
