"""HDF5 files: plain ones, MATLAB's `save -v7.3` and Octave's `save -hdf5`.

MATLAB and Octave store an array with its axes reversed, and a complex number as a (real, imag) pair.
"""

import math
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np

from cvx_sca.arrays import Array
from cvx_sca.errors import InputError
from cvx_sca.files.contents import (
    EMPTY,
    MAX_CELLS,
    MAX_DEPTH,
    OBJECT,
    Catalogue,
    Contents,
    Unusable,
    Variable,
    check_size,
    prefixed,
    read_item,
    sparse,
    stacked,
    text,
)

PAIRS = (("real", "imag"), ("re", "im"), ("r", "i"))
MATLAB_NUMBERS = re.compile(r"double|single|logical|u?int\d+")
OCTAVE_NUMBERS = re.compile(r"((float|complex|bool|u?int\d+) )*(matrix|scalar)|bool")

MAX_REPEATS = 10**5
"""Fields and cells that are reached through a group that was already seen."""

Scan = Callable[[h5py.HLObject], Contents]


@contextmanager
def open_hdf5(path: Path) -> Iterator[Catalogue]:
    """The datasets, or MATLAB's or Octave's variables."""
    with _open(path) as file:
        members = _members(file)
        contents: Contents = {}
        matlab = True
        if any("MATLAB_class" in node.attrs for node in members.values()):
            walk = _Walk(_matlab)
            for name, node in members.items():
                if not name.startswith("#"):  # MATLAB's own stores of cells and objects.
                    contents |= prefixed(name, walk(node))
        elif any("OCTAVE_NEW_FORMAT" in node.attrs for node in members.values()):
            walk = _Walk(_octave)
            for name, node in members.items():
                contents |= prefixed(name, walk(node))
        else:
            contents, matlab = _plain(file, {_address(file["/"])}, depth=0), False
        yield Catalogue(contents, matlab)


def _open(path: Path) -> h5py.File:
    try:
        return h5py.File(path, "r", locking="best-effort")
    except OSError as error:
        if "truncated file" in str(error):
            raise InputError(f"it is cut off at byte {path.stat().st_size:,}") from None
        if "unable to lock" in str(error):
            raise InputError(
                "another program has it open for writing; close it there, or read a copy"
            ) from None
        raise


def _members(group: h5py.Group) -> dict[str, h5py.HLObject]:
    """Links are not followed, so no other file is opened."""
    return {name: group[name] for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink)}


def _member(group: h5py.HLObject, name: str) -> h5py.HLObject:
    if not isinstance(group, h5py.Group) or not isinstance(group.get(name, getlink=True), h5py.HardLink):
        raise InputError(f"{group.name}/{name} is missing or a link, and links are not followed")
    return group[name]


def _address(node: h5py.HLObject) -> int:
    """The same for every name and reference that leads to the node."""
    return int(h5py.h5o.get_info(node.id).addr)


def _plain(group: h5py.Group, seen: set[int], depth: int) -> Contents:
    """A dataset with several names is listed under the first."""
    _check_depth(depth)
    contents: Contents = {}
    for name, node in sorted(_members(group).items()):
        if _address(node) not in seen:
            seen.add(_address(node))
            if isinstance(node, h5py.Group):
                contents |= prefixed(f"{name}.", _plain(node, seen, depth + 1))
            elif isinstance(node, h5py.Dataset):
                contents[name] = _dataset(node, reverse=False)
    return contents


class _Walk:
    """Scans MATLAB's or Octave's variables, and limits how often it returns to a node.

    Thirty groups that each hold the next one twice make a small file with a billion fields.
    """

    def __init__(self, scan: Callable[[h5py.HLObject, Scan], Contents]) -> None:
        self._scan = scan
        self._known: dict[int, tuple[Contents, int]] = {}
        self._depth = self._visits = self._repeats = 0

    def __call__(self, node: h5py.HLObject) -> Contents:
        if known := self._known.get(_address(node)):
            contents, size = known
            self._visits += size
            self._repeats += size - 1  # MATLAB itself shares single empty arrays.
            if self._repeats > MAX_REPEATS:
                raise InputError(f"its cells or structs share members more than {MAX_REPEATS:,} times")
            return contents
        _check_depth(self._depth)
        before = self._visits
        self._visits += 1
        self._depth += 1
        contents = self._scan(node, self)
        self._depth -= 1
        self._known[_address(node)] = contents, self._visits - before
        return contents


def _matlab(node: h5py.HLObject, scan: Scan) -> Contents:
    kind = _text(node.attrs.get("MATLAB_class", ""))
    if "MATLAB_sparse" in node.attrs:
        return {"": _sparse(node, logical=kind == "logical")}
    if node.attrs.get("MATLAB_empty"):  # The dataset then holds the shape, not numbers.
        return {"": EMPTY}
    if kind == "struct":
        return _struct(node, scan)
    # Cells are references, and so is each field of a struct array, which has no class of its own.
    if isinstance(node, h5py.Dataset) and h5py.check_ref_dtype(node.dtype):
        file = node.file
        elements = [scan(file[reference]) for reference in _small(node, MAX_CELLS).ravel()]
        return stacked(elements, node.shape[::-1], struct=kind != "cell")
    if isinstance(node, h5py.Dataset) and (not kind or MATLAB_NUMBERS.fullmatch(kind)):
        return {"": _dataset(node, reverse=True, logical=kind == "logical")}
    return {"": _characters(node, "utf-16-le") if kind == "char" else OBJECT}


def _octave(node: h5py.HLObject, scan: Scan) -> Contents:
    kind, value = _text(_small(_member(node, "type"), 1)[()]), _member(node, "value")
    if kind == "scalar struct":
        return _struct(value, scan)
    if "OCTAVE_EMPTY_MATRIX" in node.attrs or "OCTAVE_EMPTY_MATRIX" in value.attrs:
        return {"": EMPTY}
    if kind == "cell":
        grid = tuple(_small(_member(value, "dims"), MAX_DEPTH)[::-1].tolist())
        cells = _members(value)  # Their names, _00, _01 and so on, sort in column-major order.
        del cells["dims"]
        if math.prod(grid) != len(cells):
            raise InputError(
                f"{node.name} should have {grid} cells, but {len(cells):,} are in the file itself"
            )
        return stacked([scan(cells[name]) for name in sorted(cells)], grid)
    if OCTAVE_NUMBERS.fullmatch(kind):
        return {"": _dataset(value, reverse=True, logical=kind.startswith("bool"))}
    if "string" in kind:
        return {"": _characters(value, "utf-8")}
    numeric = "function" not in kind and "bool" not in kind
    return {"": Unusable(f"is an Octave {kind}; save it with -v7", numeric)}


def _struct(group: h5py.Group, scan: Scan) -> Contents:
    fields = {name: scan(field) for name, field in _members(group).items()}
    return {f".{name}{rest}": item for name in fields for rest, item in fields[name].items()}


def _small(node: h5py.Dataset, limit: int) -> Array:
    """A dataset that describes others, with at most `limit` entries."""
    _require_own_data(node)
    check_size("a cell array or a header", node.shape[::-1], limit)
    if node.dtype.itemsize > 1024:
        raise InputError(f"{node.name} is damaged: each entry claims {node.dtype.itemsize:,} bytes")
    return np.asarray(_written(node)[...]) if node.size else np.empty(node.shape, node.dtype)


def _characters(node: h5py.Dataset, encoding: str) -> Unusable:
    codes = _dataset(node, reverse=True)
    if isinstance(codes, Unusable):
        return Unusable("is text")
    return text(codes.shape, lambda: _read(codes).tobytes("F").decode(encoding, "replace"))


def _sparse(group: h5py.Group, logical: bool) -> Unusable:
    """A matrix of zeros has neither `ir` nor `data`."""
    stored = {name: _dataset(node, reverse=False) for name, node in _members(group).items()}

    def part(name: str) -> Array:
        return _read(stored[name]).ravel() if name in stored else np.empty(0, int)

    shape = (int(group.attrs["MATLAB_sparse"]), _require_own_data(_member(group, "jc")).size - 1)
    return sparse(shape, lambda: (part("ir"), part("jc"), part("data")), logical)


def _read(item: Variable | Unusable) -> Array:
    return read_item("an array", item)


def _check_depth(depth: int) -> None:
    if depth > MAX_DEPTH:
        raise InputError(f"its cells, structs or groups are nested more than {MAX_DEPTH} deep")


def _text(value: object) -> str:
    return value.decode("latin-1") if isinstance(value, bytes) else str(value)


def _dataset(node: h5py.Dataset, reverse: bool, logical: bool = False) -> Variable | Unusable:
    if node.is_virtual:  # Even asking for its shape can open the files that it draws on.
        return Unusable("keeps its data in other files; copy it into one", numeric=True)
    if node.shape is None:
        return EMPTY
    fields = {name.lower(): name for name in node.dtype.base.names or ()}
    pair = next(([fields[name] for name in pair] for pair in PAIRS if set(pair) == set(fields)), None)
    if not pair and node.dtype.base.kind not in "biufc":
        return Unusable(f"is not numeric: its dtype is {node.dtype}")
    shape = node.shape + node.dtype.shape  # An element may itself be an array.
    shape = (shape[::-1] or (1, 1)) if reverse else shape  # Octave's scalars have no axes.
    file, reference = node.file, node.ref  # An open dataset for each of many cells would fill the memory.

    def read() -> Array:
        values = _written(file[reference])[...]
        if pair:
            real, imaginary = (values[name] for name in pair)
            values = real.astype(complex)
            values.imag = imaginary
        values = values != 0 if logical else values
        return np.transpose(values).reshape(shape) if reverse else values

    return Variable(shape, read)


def _require_own_data(node: h5py.Dataset) -> h5py.Dataset:
    if node.is_virtual or node.external:
        raise InputError(f"{node.name} keeps its data in other files; copy it into one")
    return node


def _written(node: h5py.Dataset) -> h5py.Dataset:
    """Refuse a dataset with parts that are not in the file, which HDF5 would read as zeros."""
    _require_own_data(node)
    if node.chunks:
        if math.prod(node.chunks) > max(MAX_CELLS, 64 * node.size):  # A chunk is inflated whole.
            raise InputError(
                f"{node.name} has shape {node.shape}, but chunks of {node.chunks}; use smaller chunks"
            )
        total = math.prod(-(-length // chunk) for length, chunk in zip(node.shape, node.chunks, strict=True))
        if (written := node.id.get_num_chunks()) < total:
            raise InputError(f"{node.name} is incomplete: {written:,} of its {total:,} chunks were written")
    elif node.id.get_storage_size() == 0:
        raise InputError(f"{node.name} was created but never written")
    return node
