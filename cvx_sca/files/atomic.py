"""Writing so that a crash or a full disk leaves the earlier contents, never half of the new ones."""

import glob
import json
import os
import shutil
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from secrets import token_hex

from filelock import FileLock, Timeout

from cvx_sca.errors import InputError

LOCK = ".cvx-sca.lock"


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep other commands from writing to the folder. The system frees the lock if this process dies."""
    lock = FileLock(folder.resolve() / LOCK, is_singleton=True)
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise InputError(f"another command is writing to {folder}; wait for it, or write elsewhere") from None
    try:
        yield
    finally:
        if lock.lock_counter == 1:
            with suppress(OSError):  # Windows removes the file on release instead
                (folder / LOCK).unlink()
        lock.release()


@contextmanager
def _scratch(folder: Path, name: str) -> Iterator[Path]:
    """Not from `tempfile`, whose private folders hand their permissions on to the files in them.

    An error in writing names the file as its user knows it.
    """
    scratch = folder / f".partial-{name}-{token_hex(4)}"
    scratch.mkdir()
    try:
        yield scratch
    except OSError as error:
        if error.errno is None or (error.filename and scratch not in Path(error.filename).parents):
            raise
        newest = max(scratch.glob("*"), key=lambda file: file.stat().st_mtime_ns, default=Path(name))
        raise OSError(
            error.errno, error.strerror, str(folder / Path(error.filename or newest).name)
        ) from None
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _sync(file: Path) -> None:
    with file.open("rb+") as stream:
        os.fsync(stream.fileno())


@contextmanager
def publishing(folder: Path, last: str, replaces: Collection[str] = ()) -> Iterator[Path]:
    """A scratch folder whose files move into `folder` once all of them are on disk.

    The file `last` vouches for the files named in `replaces`: it is removed before them and arrives after
    them, so a reader never takes a mixture of old and new for a whole. Other files are left alone.

    Windows cannot replace a file that another program has open. The old files then stay as they were, and
    the new ones are kept in a folder of their own, which the error names.
    """
    with locked(folder), _scratch(folder, last) as aside, _scratch(folder, last) as scratch:
        yield scratch
        files = sorted(scratch.iterdir(), key=lambda file: file.name == last)
        for file in files:
            _sync(file)
        try:
            for name in (last, *replaces, *(file.name for file in files)):
                if (folder / name).is_file():
                    (folder / name).replace(aside / name)
        except PermissionError:
            for old in sorted(aside.iterdir(), key=lambda file: file.name == last):
                old.replace(folder / old.name)
            kept = scratch.rename(folder / f"unsaved-{token_hex(4)}")
            cause = f"cannot replace {folder / name}, which another program may have open"
            raise PermissionError(f"{cause}; the new results are kept in {kept}") from None
        for file in files:
            file.replace(folder / file.name)


def remove_leftovers(path: Path) -> None:
    """Remove the scratch folders that a killed process left while it was writing `path`."""
    for scratch in path.parent.glob(f".partial-{glob.escape(path.name)}-*"):
        shutil.rmtree(scratch, ignore_errors=True)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A scratch file that takes the place of `path` in one step, once it is complete."""
    with _scratch(path.parent, path.name) as scratch:
        yield scratch / path.name
        _sync(scratch / path.name)
        (scratch / path.name).replace(path)


def write_json(path: Path, content: object) -> None:
    """Strict JSON. Floats are written with every digit, so they read back exactly."""
    text = json.dumps(content, indent=2, allow_nan=False, default=lambda value: value.tolist())
    path.write_text(text + "\n", encoding="utf-8")
