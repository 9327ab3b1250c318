"""Options and output that the commands share."""

import json
import math
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Annotated, Any

import typer

from cvx_sca.text import literal

Json = Annotated[bool, typer.Option("--json", help="Print only JSON on standard output.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace earlier results.")]


def option(text: str, default: object, *names: str, metavar: str | None = None) -> typer.models.OptionInfo:
    """An option that is None unless it is given, with the `default` that then holds shown as Typer would."""
    return typer.Option(*names, metavar=metavar, help=f"{text}  [default: {default}]")


def out(default: str = "no files") -> typer.models.OptionInfo:
    return option("The folder to write to.", default, "--out", metavar="DIR")


def say(text: str) -> None:
    """Tell the user something on standard error, which leaves standard output to the result."""
    typer.echo(text, err=True)


class Command(ExitStack):
    """What the running command holds until it ends, such as its folder's lock; and what it could not save."""

    unsaved = ""


running: ContextVar[Command] = ContextVar("running")


@contextmanager
def saving() -> Iterator[None]:
    """If this block cannot write, the command still prints its result, and then exits with 2."""
    try:
        yield
    except OSError as error:
        running.get().unsaved = f"the result was not saved: {error}"


def saved_in(folder: Path) -> list[str]:
    """A line that says so, if it is true."""
    return [] if running.get().unsaved else [f"Saved in {literal(folder)}"]


def emit(as_json: bool, payload: Mapping[str, object], text: str, passed: bool = True) -> None:
    """Print `payload` as strict JSON, or else `text` with no markup applied. Exit with 1 unless `passed`."""
    unsaved = running.get(Command()).unsaved
    payload = {**payload, "error": unsaved} if unsaved else payload
    typer.echo(json.dumps(plain(payload), indent=2, allow_nan=False) if as_json else text)
    if unsaved:
        say(f"Error: {literal(unsaved)}")
        raise typer.Exit(2)
    if not passed:
        raise typer.Exit(1)


def plain(value: Any) -> object:
    """`value` in JSON's types: a table is a list of rows, and NaN or infinity is null."""
    if hasattr(value, "columns"):
        value = value.reset_index(drop=value.index.names == [None]).to_dict("records")
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, complex):
        return {"real": value.real, "imag": value.imag}
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value


def given(**options: object) -> dict[str, Any]:
    """Only the options that were set, so that the defaults stay the library's."""
    return {name: value for name, value in options.items() if value is not None}
