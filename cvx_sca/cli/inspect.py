"""`cvx-sca inspect`: what a file holds, and the `solve` command to try on it."""

import math
import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cvx_sca.cli import common, options
from cvx_sca.errors import InputError, choose
from cvx_sca.networks.registry import NETWORKS
from cvx_sca.text import aligned, literal, quoted

if TYPE_CHECKING:
    from cvx_sca.networks.inspection import Entry, Options

SUGGESTED_SNR_DB = 10


def inspect(
    file: options.ChannelFile,
    problem: Annotated[str | None, common.option(options.PROBLEMS, "a guess from the file")] = None,
    axes: options.Axes = None,
    variable: options.Variable = None,
    values: options.Values = None,
    as_json: common.Json = False,
) -> None:
    """Show what a file holds, and the solve command to try. Lists each variable's shape and range."""
    from cvx_sca.networks.inspection import Options, list_variables

    if problem is not None:
        choose("problem", problem, NETWORKS)
    if file.suffix.lower() == ".toml":
        raise InputError(
            f"{file} is a scenario, not a file of channels; try: cvx-sca run {quoted(str(file))}"
        )
    given = Options(problem, axes, variable, values)
    entries, likeliest = list_variables(file, given)
    notes: list[str] = []
    found = dict.fromkeys(("channels", "direct_gain_db", "cross_gain_db", "command"))
    try:
        lines = _try_reading(file, given._replace(variable=variable or likeliest), found, notes)
    except InputError as error:
        if any(given):
            raise
        lines = ["Found no way to read channels from this file."]
        notes.append(str(error))
    notes = [note.removeprefix(f"{file}: ") for note in notes]
    payload = {"file": file, "variables": [entry._asdict() for entry in entries], **found, "notes": notes}
    lines += [f"Note: {note}." for note in notes]
    common.emit(as_json, payload, "\n".join([_table(entries), "", *map(literal, lines)]))


def _try_reading(file: Path, given: "Options", found: dict[str, object], notes: list[str]) -> list[str]:
    """Read the channels as guessed. Fills in `found` and `notes`, and gives the same in words."""
    import numpy as np

    from cvx_sca.networks.channels import describe_channels, read_channels
    from cvx_sca.networks.inspection import guess_options
    from cvx_sca.networks.snr import in_db, link_gains

    chosen, guesses = guess_options(file, given)
    problem = str(chosen.problem)
    reading = read_channels(file, problem, chosen.axes, chosen.variable, chosen.values, chosen.nan or "error")
    channels, layout = reading.channels, reading.layout
    lengths, links = dict(zip(layout, channels.shape, strict=True)), link_gains(channels, layout)
    serving = links.argmax(axis=1) if "station" in lengths else np.arange(links.shape[1])
    gains = in_db(links, serving)
    flags = common.given(**chosen._asdict())
    if lengths.get("station", 1) > 1:
        flags["serving"] = ",".join(map(str, serving))
        guesses.append("--serving is a guess: each user's strongest station")
    noise = gains.direct - 10 * math.log10(lengths.get("subcarrier", 1)) - SUGGESTED_SNR_DB
    flags |= {"power": "1", "noise": f"{noise:z.0f}dB" if math.isfinite(noise) else "1"}
    name = f".{os.sep}{file}" if str(file).startswith("-") else str(file)
    words = [quoted(name), *(f"--{key} {quoted(value)}" for key, value in flags.items())]
    command = f"cvx-sca solve {' '.join(words)} --refine"
    sizes = describe_channels(channels, problem)
    found.update(channels=sizes, direct_gain_db=gains.direct, cross_gain_db=gains.cross, command=command)
    notes += [*guesses, *reading.remarks, *reading.doubts]
    notes.append(
        f"this power and noise make the direct SNR about {SUGGESTED_SNR_DB} dB; replace them with your own"
    )
    return [f"As {problem}: {sizes}", f"Mean gain: {gains}", f"Try: {command}"]


def _table(entries: list["Entry"]) -> str:
    def span(entry: "Entry") -> str:
        text = " to ".join(dict.fromkeys(f"{end:.4g}" for end in entry.range or ()))
        return "|h| " * (entry.type == "complex") + text + f", {entry.nan or 0:,} NaN" * bool(entry.nan)

    columns = {
        "variable": [literal(entry.name) for entry in entries],
        "shape": ["" if entry.shape is None else str(entry.shape) for entry in entries],
        "type": [entry.type or "" for entry in entries],
        "range": [span(entry) for entry in entries],
        "likely meaning": [literal(entry.meaning) for entry in entries],
    }
    return aligned(columns, [False] * len(columns))
