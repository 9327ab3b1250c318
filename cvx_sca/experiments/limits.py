"""What a scenario may ask for. Anything that could not fit in memory or come to an end is refused at once."""

import re
import tomllib
from collections.abc import Mapping
from os import PathLike
from typing import Any

from cvx_sca.errors import InputError

MAX_ITERATIONS = 10**8
"""Of all starts together. Each iteration adds a row to the history."""
MAX_SAMPLES = 10**8
MAX_CELLS = 10**6
MAX_DEPTH = 32
TOO_DEEP = f"lists and tables are nested more deeply than the limit of {MAX_DEPTH} levels"
LONG_KEY = re.compile(
    r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+)""" + f"{{{MAX_DEPTH}}}"
)
"""A key such as a.b.c with too many parts. The parser's memory grows with the square of their number."""


def parse_toml(text: str) -> dict[str, Any]:
    """`tomllib.loads`, for text that is not nested too deeply to handle."""
    if LONG_KEY.search(text):
        raise InputError(TOO_DEEP)
    try:
        table = tomllib.loads(text)
    except RecursionError:
        raise InputError(TOO_DEEP) from None
    return plain(table)


def plain(value: object, depth: int = 0) -> Any:
    """A value from Python in the types that TOML has."""
    if depth > MAX_DEPTH:
        raise InputError(TOO_DEEP)
    if isinstance(value, Mapping):
        return {key: plain(item, depth + 1) for key, item in value.items()}
    if isinstance(value, range) and value[MAX_CELLS:]:
        raise InputError(f"{value} has more values than the limit of {MAX_CELLS:,}")
    if isinstance(value, list | tuple | range):
        return [plain(item, depth + 1) for item in value]
    if isinstance(value, PathLike):
        return str(value)
    return value.tolist() if hasattr(value, "tolist") else value


def require_an_end(options: Mapping[str, Any]) -> None:
    """Refuse options of `solve` that ask for too many iterations, unless a rule may stop them sooner."""
    starts = options["starts"] if isinstance(options.get("starts"), int) else 1
    each = 1 if options.keys() & {"tolerance", "time_limit"} else max(options.get("iterations", 200), 1)
    if starts * each > MAX_ITERATIONS and "timeout" not in options:
        raise InputError(
            f"the run would take {starts * each:,} iterations, above the limit of {MAX_ITERATIONS:,}; "
            "ask for fewer iterations or starts, or set a time_limit or a tolerance"
        )
