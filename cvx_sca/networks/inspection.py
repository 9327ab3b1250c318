"""What a file holds, and a guess at how to read channels from it."""

import math
from typing import NamedTuple

import numpy as np

from cvx_sca.arrays import Array, Shape
from cvx_sca.errors import InputError
from cvx_sca.files.contents import Stored, Unusable, Variable, read_item
from cvx_sca.files.names import words
from cvx_sca.files.paths import FilePath
from cvx_sca.files.reading import open_catalogue, read_stored
from cvx_sca.files.variables import arrays_in
from cvx_sca.networks.axes import COMPLEX, FOLD, SIONNA, arrange, parse_axes
from cvx_sca.networks.layouts import fitting_layout, layout_with
from cvx_sca.networks.meaning import DESCRIPTIONS, READABLE, by_name, by_values, labelled_edges
from cvx_sca.networks.registry import NETWORKS

MAX_LISTED = 200
"""Variables that are read to be described."""

AXIS_NAMES = tuple(dict.fromkeys(name for kind in NETWORKS.values() for name in kind.layout))
DOWNLINK = {
    2: ("user", "tx_ant"),
    3: ("sample", "user", "tx_ant"),
    4: ("sample", "user", "rx_ant", "tx_ant"),
    5: ("sample", "user", "station", "rx_ant", "tx_ant"),
}
"""The usual axes of a downlink's channels, where they are fewer than its layout has."""
MATLAB_DOWNLINK = (
    *("tx_ant,user", "rx_ant,tx_ant,user", "tx_ant,user,sample", "user,tx_ant,sample"),
    *("rx_ant,tx_ant,user,sample", "user,rx_ant,tx_ant,sample"),
)
"""MATLAB's users tend to put the users or the samples last."""

CHANNEL_WORDS = {"h", "csi", "channel", "channels", "chan", "cfr", "gain", "gains"}


class Entry(NamedTuple):
    """One variable. All but the name and the meaning are None if it cannot be read."""

    name: str
    meaning: str
    shape: Shape | None = None
    type: str | None = None
    range: tuple[float, float] | None = None
    """Of its finite values, or of their magnitudes if they are complex."""
    nan: int | None = None


class Options(NamedTuple):
    """Those of `load_channels`."""

    problem: str | None = None
    axes: str | None = None
    variable: str | None = None
    values: str | None = None
    nan: str | None = None


def list_variables(path: FilePath, given: Options) -> tuple[list[Entry], str | None]:
    """The file's variables, and which of several arrays most likely holds the channels."""
    with open_catalogue(path) as catalogue:
        if catalogue:
            items = list(catalogue.contents.items())
            entries = [_describe_item(*item) for item in items[:MAX_LISTED]]
            entries += [Entry(name, "not looked at") for name, _ in items[MAX_LISTED:]]
            sizes = {name: size for name, size in arrays_in(catalogue.contents).items() if size > 1}
            return entries, _likeliest(sizes, entries) if len(sizes) > 1 else None
    stored = _read(path, given)
    titles = () if stored.array.dtype.kind == "c" else stored.titles  # They would name the real parts.
    return [_describe(", ".join(titles) or "the array", stored.array)], None


def _read(path: FilePath, given: Options) -> Stored:
    axes = parse_axes(given.axes)
    picks = [int(choice) if choice.isdecimal() else None for choice in axes.values()]
    return read_stored(path, given.variable, (*AXIS_NAMES, *axes), picks)


def _describe_item(name: str, item: Variable | Unusable) -> Entry:
    try:
        return _describe(name, read_item("it", item))
    except InputError as error:
        return Entry(name, str(error), getattr(item, "shape", None))


def _describe(name: str, array: Array) -> Entry:
    kind = {"c": "complex", "b": "logical"}.get(array.dtype.kind, "real")
    with np.errstate(all="ignore"):
        values = np.abs(array) if kind == "complex" else array.astype(float, copy=False)
    known = values[np.isfinite(values)]
    span = (float(known.min()), float(known.max())) if known.size else None
    if array.size == 1:
        meaning = "a single number"
    elif kind != "real":
        meaning = "amplitudes" if kind == "complex" else "a mask"
    elif guess := by_name(name.rpartition(".")[2]) or by_values(values):
        meaning = DESCRIPTIONS[(guess in READABLE and by_values(values)) or guess]
    elif _rises(array):
        meaning = DESCRIPTIONS["label"]
    elif not (known % 1).any():
        meaning = "whole numbers: settings, counts or quantised values"
    else:
        meaning = "amplitudes, or their parts" if (known < 0).any() else "amplitudes or power gains"
    return Entry(name, meaning, array.shape, kind, span, int(np.isnan(values).sum()))


def _likeliest(sizes: dict[str, float], entries: list[Entry]) -> str:
    """Readable first, then complex, then named like channels, then large."""
    types = {entry.name: entry.type for entry in entries}

    def merit(name: str) -> tuple[bool, bool, bool, float]:
        is_complex = types.get(name, "complex") == "complex"  # A pair of parts has no entry of its own.
        return math.isfinite(sizes[name]), is_complex, not CHANNEL_WORDS.isdisjoint(words(name)), sizes[name]

    return max(sizes, key=merit)


def guess_options(path: FilePath, given: Options) -> tuple[Options, list[str]]:
    """`given` with the rest filled in, and a note on each guess."""
    stored = _read(path, given)
    array, axes, notes = stored.array, given.axes, []
    if not array.ndim:
        raise InputError("it holds a single number, with no axes")
    if not (axes or given.problem) and _rises(array):
        raise InputError(
            "its likeliest array only rises, as a sweep's axis or its results do, and no channel"
        )
    if axes is None and not _is_labelled(stored):
        axes = ",".join(_guess_axes(stored, given.problem))
        notes.append(f"the axes are a guess from the shape: {axes}. Check them")
    problem, *others = [given.problem] if given.problem else _problems_for(stored, axes)
    notes += [f"these axes also fit --problem {other}" for other in others]
    if (
        given.axes is None
        and axes
        and (readings := _other_readings(stored, given.problem, [problem, *others], axes))
    ):
        notes.append(f"the shape also fits {'; '.join(readings)}")
    if given.axes is None and axes == ",".join(NETWORKS[problem].layout):
        axes = None
    values = given.values
    if values is None and array.dtype.kind == "f":
        named = {by_name(title) for title in stored.titles}
        values = by_values(array) or ("power" if "power" in named and not (array < 0).any() else None)
    if values != given.values:
        notes.append(f"--values {values} is a guess from the names and the range")
    nan = None
    if (missing := np.isnan(array)).any():  # Dead subcarriers are missing from every sample.
        nan = "zero" if missing.reshape(len(missing), -1).any(axis=1).all() else "drop"
    return Options(problem, axes, given.variable, values, nan), notes


def _rises(array: Array) -> bool:
    vector = array.dtype.kind in "fiu" and array.size == max(array.shape) > 3
    return bool(vector and (array.ravel()[1:] > array.ravel()[:-1]).all())


def _other_readings(stored: Stored, problem: str | None, listed: list[str], axes: str) -> list[str]:
    """The other networks that the shape fits, and a downlink in MATLAB's usual orders, as options."""
    tried = [
        (other, ",".join(_guess_axes(stored, other)))
        for other in NETWORKS
        if not problem and other not in listed
    ]
    if stored.matlab and problem in (None, "downlink"):
        tried += [
            ("downlink", order) for order in MATLAB_DOWNLINK if order.count(",") == stored.array.ndim - 1
        ]
    fitting = [
        (p, a) for p, a in tried if "=" not in a and (p, a) != (listed[0], axes) and _fits(stored, a, p)
    ]
    return [f"--problem {other} --axes {order}" for other, order in fitting]


def _is_labelled(stored: Stored) -> bool:
    return all(stored.names or [""]) or (len(set(stored.hints)) > 1 and all(stored.hints))


def _kept(axes: str | None) -> list[str]:
    """The names that `axes` leaves as axes of the problem."""
    parts = (choice if choice.isidentifier() else name for name, choice in parse_axes(axes).items())
    return [factor.partition("(")[0] for part in parts for factor in part.split("*")]


def _problems_for(stored: Stored, axes: str | None) -> list[str]:
    """The simplest network that these axes fit. An axis of users fits both an uplink and a downlink."""
    names = {*(stored.names or ()), *stored.hints, *_kept(axes)}
    fitting = [problem for problem in NETWORKS if _fits(stored, axes, problem)]
    if not fitting:  # The nearest one gives the most helpful error.
        return [max(NETWORKS, key=lambda problem: len(names & set(NETWORKS[problem].layout)))]
    if {"user", "tx_ant"} <= names and "rx_ant" not in names:  # The antenna array is likely a station's.
        fitting.sort(key=lambda problem: "station" not in NETWORKS[problem].layout)
    return fitting if "user" in names else fitting[:1]


def _fits(stored: Stored, axes: str | None, problem: str) -> bool:
    named = parse_axes(axes)
    try:
        layout = fitting_layout(stored, named, NETWORKS[problem].layouts)
        lengths = dict(zip(layout, arrange(stored, named, layout).shape, strict=True))
    except InputError:
        return False
    return lengths.get("rx") == lengths.get("tx")


def _guess_axes(stored: Stored, problem: str | None) -> list[str]:
    array = stored.array
    if stored.names:
        return [_columns_axis(array.shape[-1], stored.names)]
    if array.ndim == 2 and (not problem or "rx" in NETWORKS[problem].layout):
        return _matrix_axes(stored)
    parts = array.ndim > 3 and array.dtype.kind == "f" and array.shape[-1] == 2 != array.shape[-2]
    if parts and (array < 0).any() and not by_values(array):
        return [*_by_shape(np.hypot(array[..., 0], array[..., 1]), stored.matlab, problem), COMPLEX]
    return _by_shape(array, stored.matlab, problem)


def _columns_axis(length: int, taken: tuple[str, ...]) -> str:
    if "rx" in taken and "tx" not in taken:
        return "tx"
    square = math.isqrt(length) ** 2 == length and 4 < length < 50
    return "sample" if "subcarrier" in taken else "rx*tx" if square and "rx" not in taken else "subcarrier"


def _matrix_axes(stored: Stored) -> list[str]:
    """With a range that leaves out a row or column of labels."""
    edges, ranges, shape = labelled_edges(stored), ["", ""], list(stored.array.shape)
    for axis, edge in dict(reversed(edges)).items():
        shape[axis] -= 1
        ranges[axis] = f"=:{shape[axis]}" if edge else "=1:"
    rows, columns = stored.hints or ("", "")
    if shape[0] == shape[1] and {rows, columns} <= {"", "rx", "tx"}:
        rows, columns = ("tx", "rx") if rows == "tx" or columns == "rx" else ("rx", "tx")
    rows = rows or ("subcarrier" if columns == "sample" else "sample")
    columns = columns if columns not in ("", rows) else _columns_axis(shape[1], (rows,))
    return [rows + ranges[0], columns + ranges[1]]


def _by_shape(array: Array, matlab: bool, problem: str | None) -> list[str]:
    """Two neighbouring axes of one length are rx and tx. MATLAB users tend to put the samples last."""
    shape = array.shape
    if array.ndim == len(SIONNA):
        return [f"{name}={FOLD}" if name == "symbol" else name for name in SIONNA]
    squares = [axis for axis in range(array.ndim - 1) if shape[axis] == shape[axis + 1] > 1]
    few_users_then_antennas = array.ndim == 4 and squares == [2] and shape[1] < 12
    if not problem and not squares and array.ndim == 4 and shape[3] > 16:  # One link, from a Wi-Fi card.
        return ["sample", "rx_ant", "tx_ant", "subcarrier"]
    if not problem and (not squares or (few_users_then_antennas and _dominance(array, 2) < 2)):
        problem = {1: "siso-ic", 4: "mimo-mac"}.get(array.ndim, "downlink")
    elif not problem and array.ndim == 6 and min(squares) > 2:  # Only the antennas are equal in number.
        problem = "downlink"
    layout = layout_with(NETWORKS[problem].layouts, array.ndim) if problem else ()
    if "station" in layout:
        layout = DOWNLINK.get(array.ndim, layout)
    if layout and ("rx" not in layout or not squares):
        extra = [f"axis{axis}={FOLD}" for axis in range(len(layout), array.ndim)]
        return [*layout[: array.ndim], *extra]
    pair = max(squares, key=lambda axis: (round(math.log2(_dominance(array, axis))), axis == 1))
    free = [axis for axis in range(array.ndim) if axis not in (pair, pair + 1)]
    last = matlab and shape[free[-1]] > shape[free[0]] and (pair == 0 or array.ndim > 4)
    names = {pair: "rx", pair + 1: "tx", free.pop(-1 if last else 0): "sample"}
    antennas = "rx_ant" in layout if layout else len(free) > 1
    inner = ("subcarrier",) * (not antennas or len(free) > 2) + ("rx_ant", "tx_ant") * antennas
    names |= zip(free, inner, strict=False)
    return [names.get(axis, f"axis{axis}={FOLD}") for axis in range(array.ndim)]


def _dominance(array: Array, axis: int) -> float:
    """How much stronger the diagonal over this axis and the next is than the rest; from 1 to 1024."""
    others = tuple(other for other in range(array.ndim) if other not in (axis, axis + 1))
    with np.errstate(all="ignore"):
        gains = np.nansum(np.abs(array.astype(complex)) ** 2, axis=others)
        ratio = gains.diagonal().mean() / gains[~np.eye(len(gains), dtype=bool)].mean()
    return float(np.clip(np.nan_to_num(ratio), 1, 1024))
