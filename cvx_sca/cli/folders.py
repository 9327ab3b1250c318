"""Where a command writes: --out, or else a new numbered folder under runs/."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

from cvx_sca.cli.common import running
from cvx_sca.errors import InputError
from cvx_sca.files.atomic import locked, publishing
from cvx_sca.files.paths import as_path, require_vacant, require_writable

RUNS = Path("runs")


@contextmanager
def chosen(out: Path | None, name: str, resume: bool, mark: str) -> Iterator[Path]:
    """A folder that takes files. To `resume` with no `out`, it is the newest for `name` that holds `mark`.

    If bad input leaves a folder empty that was made here, it is removed again.
    """
    with _tidied(RUNS if out is None else as_path("--out", out)) as folder:
        if out is not None or resume:
            folder = _newest(name, mark) if out is None else folder
            require_writable(folder)
            with locked(folder):
                yield folder
            return
        new = _new(name)
        try:
            with locked(new):
                yield new
        finally:
            with suppress(OSError):
                new.rmdir()


def require_room(out: Path | None, names: Sequence[str], overwrite: bool) -> None:
    """Before the work is done: refuse a folder in which `writing` would fail, and lock it."""
    if out is not None:
        folder = running.get().enter_context(_tidied(as_path("--out", out)))
        require_writable(folder)
        running.get().enter_context(locked(folder))
        if not overwrite:
            require_vacant(folder, names)


@contextmanager
def writing(out: Path, names: Sequence[str]) -> Iterator[Path]:
    """A scratch folder for the files `names`, which move into `out` once they are all whole."""
    with publishing(as_path("--out", out), names[0]) as scratch:
        yield scratch


@contextmanager
def _tidied(folder: Path) -> Iterator[Path]:
    """At the end, remove the folder and its parents if they are new and still empty."""
    new = [each for each in (folder, *folder.parents) if not os.path.exists(each)]  # noqa: PTH110
    try:
        yield folder
    finally:
        with suppress(OSError):
            for each in new:
                each.rmdir()


def _numbered(name: str) -> dict[int, Path]:
    matches = ((re.fullmatch(rf"{re.escape(name)}-([0-9]+)", path.name), path) for path in RUNS.glob("*"))
    return {int(match[1]): path for match, path in matches if match}


def _newest(name: str, mark: str) -> Path:
    for _, folder in sorted(_numbered(name).items(), reverse=True):
        if (folder / mark).exists():
            return folder
    raise InputError(f"there is nothing to resume in {RUNS / name}-*; name the folder with --out")


def _new(name: str) -> Path:
    """Making a folder succeeds for one process only, so runs that start together do not share one."""
    require_writable(RUNS)
    numbers = count(max(_numbered(name), default=0) + 1)
    while True:
        folder = RUNS / f"{name}-{next(numbers)}"
        with suppress(FileExistsError):
            folder.mkdir()
            return folder
