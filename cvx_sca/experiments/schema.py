"""The keys of a scenario, and the kind of value that each takes. docs/scenarios.md says what they mean."""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import fields
from difflib import get_close_matches
from typing import Any, TypeVar

from cvx_sca.algorithm.history import EXTRAS
from cvx_sca.algorithm.iteration import METHODS
from cvx_sca.algorithm.refinement import Refinement
from cvx_sca.algorithm.step_sizes import PowerLaw, Shrinking
from cvx_sca.arrays import Array, caps, nonnegative, positive, real, whole
from cvx_sca.errors import InputError, choose
from cvx_sca.experiments.limits import MAX_SAMPLES
from cvx_sca.files.units import read_level
from cvx_sca.networks.registry import NETWORKS
from cvx_sca.solving import SOLVERS

MAX_COUNT = 10**10

Settings = TypeVar("Settings", PowerLaw, Shrinking, Refinement)
Table = dict[str, object]
"""Values by key, in the types that TOML has."""
Reader = Callable[[str, object], object]
"""reader(key, value) gives the value as the library takes it, or raises InputError."""


def _text(key: str, value: object) -> str:
    if not isinstance(value, str):
        raise InputError(f"{key} must be text in quotes, got {value!r}")
    return value


def _refuse_text(key: str, value: object) -> None:
    if isinstance(value, str):
        raise InputError(f"{key} must be a number without quotes, got the text {value!r}")


def _one_of(names: Collection[str]) -> Reader:
    return lambda key, value: choose(key, value, {name: name for name in names})


def _count(least: int, most: float = MAX_COUNT) -> Callable[[str, object], int]:
    """A whole number, which may be written 1e4."""

    def read(key: str, value: object) -> int:
        _refuse_text(key, value)
        if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
            value = int(value)
        if (count := whole(key, value, least)) > most:
            raise InputError(f"{key} is {count:,}, above the limit of {most:,}")
        return count

    return read


def _numbers(reader: Callable[[str, object], float | Array], single: bool = False) -> Reader:
    def read(key: str, value: object) -> float | Array:
        _refuse_text(key, value)
        if isinstance(value, bool | Mapping) or (single and isinstance(value, list)):
            raise InputError(f"{key} must be {'one number' if single else 'numeric'}, got {value!r}")
        return float(reader(key, value)) if single else reader(key, value)

    return read


def _level(key: str, value: object) -> float | Array:
    if isinstance(value, str) and "," in value and "db" not in value.lower():
        raise InputError(f"{key} {value!r} is ambiguous: write a list as [2, 5], and a decimal as 2.5")
    return read_level(key, value)


def _period(key: str, value: object) -> int | None:
    """TOML has no None, so 0 is never."""
    return _count(0)(key, value) or None


def _starts(key: str, value: object) -> object:
    if isinstance(value, str) and value != "auto":
        raise InputError(f"{key} must be a whole number without quotes, or 'auto'; got the text {value!r}")
    return value if value == "auto" else _count(1)(key, value)


def _stations(key: str, value: object) -> object:
    """A list, or text with commas between as on the command line. The network checks the numbers."""
    try:
        return [int(part) for part in value.strip("[]").split(",")] if isinstance(value, str) else value
    except ValueError:
        raise InputError(f"{key} must give each user's station, such as 0,0,1,1; got {value!r}") from None


def _record(key: str, value: object) -> list[object]:
    return [_one_of(EXTRAS)(key, name) for name in (value if isinstance(value, list) else [value])]


def _build(key: str, kind: type[Settings], table: Mapping[str, object]) -> Settings:
    """A dataclass from a table of its fields."""
    readers: dict[str, Callable[[str, object], Any]] = {
        item.name: _count(0) if item.type in (int, int | None) else _numbers(real, single=True)
        for item in fields(kind)
        if item.init
    }
    try:
        return kind(**{name: choose("key", name, readers)(name, value) for name, value in table.items()})
    except InputError as error:
        raise InputError(f"in {key}: {error}") from None


def _rule(key: str, value: object) -> object:
    if not isinstance(value, Mapping):
        return _numbers(positive, single=True)(key, value)
    if not value.keys() & {"exponent", "decay"}:
        raise InputError(f"{key} needs an exponent (a power law) or a decay, got {dict(value)!r}")
    return _build(key, Shrinking, value) if "decay" in value else _build(key, PowerLaw, value)


def _refinement(key: str, value: object) -> bool | Refinement:
    if not isinstance(value, bool | Mapping):
        raise InputError(f"{key} must be true, false or a table such as {{tolerance = 1e-8}}, got {value!r}")
    return value if isinstance(value, bool) else _build(key, Refinement, value)


NETWORK: dict[str, Reader] = {
    "problem": _one_of(NETWORKS),
    "power": _level,
    "snr_db": _numbers(real, single=True),
    "noise": _level,
    "weights": _level,
    "serving": _stations,
    "mask": lambda key, value: caps(key, value) if isinstance(value, list) else _level(key, value),
}
# Every other argument that a network takes goes to it as it was written, for it to check.
NETWORK |= {key: NETWORK.get(key, lambda _, value: value) for kind in NETWORKS.values() for key in kind.takes}
RANDOM_CHANNELS: dict[str, Reader] = {
    "users": _count(1),
    "stations": _count(1),
    "subcarriers": _count(1),
    "rx_antennas": _count(1),
    "tx_antennas": _count(1),
    "spread": _numbers(nonnegative, single=True),
    "channel_seed": _count(0, math.inf),
}
FILE_CHANNELS: dict[str, Reader] = dict.fromkeys(("file", "axes", "variable", "values", "nan"), _text)
METHOD: dict[str, Reader] = {
    "solver": _one_of(SOLVERS),
    "tau": _numbers(nonnegative),
    "rho": _rule,
    "gamma": _rule,
    "batch_size": _count(1),
    "price_noise": _numbers(nonnegative, single=True),
}
"""These may also stand in a table [methods.NAME], which counts for that method alone."""
RUN: dict[str, Reader] = {
    "method": _one_of(METHODS),
    "iterations": _count(0),
    "seed": _count(0, math.inf),
    "starts": _starts,
    "refine": _refinement,
    "tolerance": _numbers(positive, single=True),
    "time_limit": _numbers(positive, single=True),
    "timeout": _numbers(positive, single=True),
    "evaluate_every": _period,
    "evaluation_samples": _count(1, MAX_SAMPLES),
    "audit_every": _period,
    "record": _record,
}
KEYS: dict[str, Reader] = {"label": _text} | NETWORK | RANDOM_CHANNELS | FILE_CHANNELS | METHOD | RUN


def read_table(table: object, keys: Mapping[str, Reader] = KEYS, where: str = "") -> dict[str, Any]:
    """Every value of a table as the library takes it. `where` names the table in an error."""
    return {key: keys[key](key, value) for key, value in require_known(table, keys, where).items()}


def require_known(table: object, keys: Collection[str], where: str = "") -> Table:
    """Refuse anything but a table of these keys; an unknown key gets the nearest valid one."""
    if not isinstance(table, Mapping):
        raise InputError(f"{where or 'a scenario'} must be a table of keys, got {table!r}")
    for key in table:
        if key in keys:
            continue
        if key in KEYS:
            raise InputError(f"{key} is not allowed in {where}; move it to the top, above the first table")
        nearest = get_close_matches(str(key).lower(), list(keys), n=1, cutoff=0.5)
        advice = f"Did you mean {nearest[0]!r}?" if nearest else f"The keys are {', '.join(keys)}."
        if isinstance(table[key], Mapping) and table[key].keys() & KEYS.keys() and not where:
            advice += " Settings belong at the top of the file, outside any table."
        raise InputError(f"unknown key {key!r}{where and f' in {where}'}. {advice}")
    return dict(table)
