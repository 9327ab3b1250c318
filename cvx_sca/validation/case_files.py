"""The layout of files of cases and of answers, in MATLAB's format and NumPy's."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import savemat

from cvx_sca.arrays import Array, Shape
from cvx_sca.errors import InputError
from cvx_sca.files.atomic import replacing
from cvx_sca.files.contents import Unusable
from cvx_sca.files.paths import FilePath, as_path, require_writable
from cvx_sca.files.reading import read_variables
from cvx_sca.validation.isolation import Reply
from cvx_sca.validation.suite import Fields, Suite

MODEL = "model"
VERSIONS = (1, 2)
"""The cases of a kind of subproblem have format 1. Those of a model have format 2, which adds `skipped`."""


def checked_path(path: FilePath) -> Path:
    """The path, if it has the suffix of one of the two formats."""
    file = as_path("a file of cases or answers", path)
    if file.suffix.lower() not in (".mat", ".npz"):
        raise InputError(f"a file of cases or answers must end in .mat or .npz, got {path!s}")
    return file


def is_matlab(path: Path) -> bool:
    """Whether it is a .mat file."""
    return path.suffix.lower() == ".mat"


def write_cases(path: Path, suite: Suite) -> None:
    """Write each case's fields under its name."""
    kind, rows = suite.kind, {case.name: suite.fields(case.reference) for case in suite.cases}
    header: dict[str, Any] = {"format_version": VERSIONS[0], "kind": kind, "assume": " ".join(suite.assume)}
    if kind == MODEL:
        counts = ", ".join(f"{count} {why}" for why, count in (+suite.skipped).items())
        header |= {"format_version": VERSIONS[1], "skipped": counts}
    keys = list(next(iter(rows.values())))
    for key in keys if is_matlab(path) else ():
        if key == "name" or not re.fullmatch(r"[A-Za-z]\w{0,62}", key, re.ASCII):
            raise InputError(f"the Parameter {key!r} cannot be a field of a case in MATLAB; rename it")
    require_writable(path.parent)
    with replacing(path) as scratch, scratch.open("wb") as file:
        if is_matlab(path):
            records = [(name, *row.values()) for name, row in rows.items()]
            structs = np.array(records, [(key, object) for key in ("name", *keys)])
            savemat(file, header | {"cases": structs}, oned_as="column", long_field_names=True)
        else:
            for index, row in enumerate(rows.values()):
                header |= {f"{key}_{index}": value for key, value in row.items()}
            np.savez(file, names=list(rows), **header)


@dataclass(frozen=True)
class StoredCases:
    """What a file of cases holds."""

    kind: str
    assume: list[str]
    skipped: Counter[str]
    """The drawn cases that were left out of the file, by cause."""
    rows: dict[str, Fields]


def read_cases(path: Path) -> StoredCases:
    """The contents of a file from `write_cases`."""
    stored: dict[str, Any] = read_variables(path)
    if "format_version" not in stored:
        raise InputError(f"{path}: it has no format_version, so it is not a file of cases from export_cases")
    if (version := np.ravel(stored["format_version"]).tolist()) not in [[known] for known in VERSIONS]:
        raise InputError(f"{path}: its format_version is {version}; this release reads {list(VERSIONS)}")
    try:
        kind, assume = _text(stored["kind"]), _text(stored["assume"]).split()
        counts = re.findall(r"(\d+) ([^,]+)", _text(stored["skipped"]) if version > [1] else "")
        rows = _struct_rows(stored) if is_matlab(path) else _numbered_rows(stored)
    except KeyError as error:
        raise InputError(f"{path}: it lacks the variable {error}") from None
    except (ValueError, IndexError, TypeError) as error:
        raise InputError(f"{path}: its cases are damaged: {error}") from None
    if not rows or len(dict(rows)) < len(rows):
        raise InputError(f"{path}: it must hold at least one case, and no name twice")
    return StoredCases(kind, assume, Counter({why: int(count) for count, why in counts}), dict(rows))


def _text(value: Array) -> str:
    return "".join(np.ravel(value).tolist())


def _struct_rows(stored: dict[str, Any]) -> list[tuple[str, Fields]]:
    if "cases.name" not in stored:
        raise ValueError("they are not a struct array with names") if "cases" in stored else KeyError("cases")
    keys = [key.removeprefix("cases.") for key in stored if key.startswith("cases.") and key != "cases.name"]
    columns = [stored[f"cases.{key}"] for key in ("name", *keys)]
    several = np.asarray(columns[0]).dtype == object  # One struct is not read as an array of them.
    rows = zip(*columns, strict=True) if several else [tuple(columns)]
    return [(_text(name), dict(zip(keys, values, strict=True))) for name, *values in rows]


def _numbered_rows(stored: dict[str, Any]) -> list[tuple[str, Fields]]:
    keys = [key.removesuffix("_0") for key in stored if key.endswith("_0")]
    names = enumerate(stored["names"])
    return [(_text(name), {key: stored[f"{key}_{index}"] for key in keys}) for index, name in names]


def read_answers(path: Path, count: int, keys: Sequence[str]) -> list[Fields]:
    """Each case's answer by the Variables' names, or under the key "" if it is one array or a message."""
    stored = read_variables(path)
    if is_matlab(path):
        return _cells(path, stored, count, keys)
    numbers = [int(match[1]) for key in stored if (match := re.fullmatch(r"answer_(\d+)(_.+)?", key))]
    if not numbers or max(numbers) >= count:
        found = f"answer_{max(numbers)}" if numbers else "none of them"
        raise InputError(f"{path}: the {count} cases need answer_0 to answer_{count - 1}, but it has {found}")
    for name, answer in stored.items():
        if name.startswith("answer_") and isinstance(answer, Unusable):
            raise InputError(f"{path}: {name} {answer.reason}")
    return [
        {"": stored[name]}
        if name in stored
        else {key: stored.get(f"{name}_{key}", np.empty(0)) for key in keys}
        for name in map("answer_{}".format, range(count))
    ]


def _cells(path: Path, stored: Fields, count: int, keys: Sequence[str]) -> list[Fields]:
    columns = {}
    for key in ("", *keys):
        cells = stored.get(f"answers.{key}" if key else "answers")
        if isinstance(cells, np.ndarray) and cells.dtype == object:
            columns[key] = cells
    if not columns:
        each = f", a struct with the fields {', '.join(keys)}" if any(keys) else ""
        raise InputError(
            f"{path}: it must hold a cell array named answers, with one cell for each case{each}"
        )
    if (length := len(next(iter(columns.values())))) != count:
        raise InputError(f"{path}: it has {length} answers, but there are {count} cases")

    def cell(key: str, index: int) -> Array | Unusable:
        found = columns[key][index] if key in columns else None
        return np.empty(0) if found is None or (key and isinstance(found, Unusable)) else found

    return [
        {"": cell("", k)}
        if "" in columns and isinstance(cell("", k), np.ndarray)
        else {key: cell(key, k) for key in keys}
        for k in range(count)
    ]


def as_reply(answer: Fields, shapes: Mapping[str, Shape], seconds: float = np.nan) -> Reply:
    """A row or a column will do for a vector, and a scalar for a matrix of one entry."""
    parts = {}
    for key, array in answer.items():
        which = f" for {key}" if key else ""
        if isinstance(array, Unusable) or array.dtype == object:
            reason = array.reason if isinstance(array, Unusable) else "is a cell array"
            return Reply(fault="shape", message=f"gave an answer{which} that {reason}")
        if array.size == 0:
            return Reply(fault="missing", message=f"gave no answer{which}")
        if array.dtype.kind == "U":
            return Reply(fault="error", message=f"raised {' '.join(' '.join(array.flat).split())}")
        shape = shapes.get(key, array.shape)
        fits = array.squeeze().shape == tuple(length for length in shape if length > 1)
        parts[key] = array.reshape(shape) if fits else array
    return Reply(parts.get("", parts), seconds=seconds)
