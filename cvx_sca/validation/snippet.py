"""A case as Python code that rebuilds it exactly."""

import re
from typing import Any

import numpy as np

from cvx_sca import text
from cvx_sca.arrays import Array
from cvx_sca.kinds.registry import kind_of
from cvx_sca.subproblems.base import Subproblem

DEFAULTS = {"mask": np.inf, "noise": 1.0, "linear": 0.0, "center": 0.0, "rho": 1.0, "tau": 0.0}
SHOWN = 16
"""An answer with more entries than this is left out of the comments."""


def given(sub: Subproblem) -> dict[str, Array]:
    """The fields that differ from their defaults."""
    kind = kind_of(sub)

    def differs(name: str, value: Array) -> bool:
        unit = np.eye(value.shape[-1]) if name in kind.hermitian else 1.0
        return bool((value != DEFAULTS.get(name, np.nan) * unit).any())

    return {name: getattr(sub, name) for name in kind.arguments if differs(name, getattr(sub, name))}


def _real(number: float) -> str:
    if np.isinf(number):
        return 'float("inf")'
    short = f"{number + 0.0:g}"
    return short if float(short) == number else repr(number)


def literal(value: Array) -> str:
    """Nested lists that read back as exactly `value`."""
    if np.ndim(value):
        return "[" + ", ".join(literal(row) for row in value) + "]"
    number = complex(value)
    if not number.imag:
        return _real(number.real)
    sign = "-" if number.imag < 0 else "+" if number.real else ""
    return f"{_real(number.real) if number.real else ''}{sign}{_real(abs(number.imag))}j"


def array_literal(value: Any) -> str:
    """Code that reads back exactly, in its type: a number, an array, or a list, tuple or dict of those."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{name!r}: {array_literal(part)}" for name, part in value.items()) + "}"
    if isinstance(value, list | tuple):
        listed = ", ".join(map(array_literal, value))
        return f"[{listed}]" if isinstance(value, list) else listed + "," * (len(value) == 1)
    code, kind = literal(value), {"c": "complex", "f": "float"}.get(value.dtype.kind)
    plain = not kind or re.search("j" if kind == "complex" else "[.e]", code)
    if np.ndim(value):
        return f"np.array({code})" if plain else f"np.array({code}, {kind})"
    return code if plain else f"{code} + 0j" if kind == "complex" else f"{code}.0"


def _as_complex(source: str, depth: int) -> str:
    """Code for the nested lists in `source`, with complex entries."""
    if depth == 1:
        return f"[complex(h) for h in {source}]"
    return f"[{_as_complex('row', depth - 1)} for row in {source}]"


def rounded(x: Array, unit: float) -> str:
    """x to five digits of `unit`."""
    if x.size > SHOWN:
        return f"an array of shape {x.shape}"
    decimals = 5 - int(np.ceil(np.log10(max(np.abs(x).max(), 1e-3 * unit) or 1.0)))
    tidy = np.vectorize(lambda z: complex(round(float(z.real), decimals), round(float(z.imag), decimals)))
    return literal(tidy(x))


def comment(words: str) -> str:
    """Text as a comment, which no character in it can end."""
    return "\n".join(f"# {text.literal(line)}" for line in words.split("\n"))


def _listed(arguments: dict[str, str]) -> str:
    listed = [f"{name}={code}" for name, code in arguments.items()]
    call = ", ".join(listed)
    return call if len(call) <= 70 else "".join(f"\n    {argument}," for argument in listed) + "\n"


def write_call(solver: str, values: dict[str, Array], yours: str, right: str) -> str:
    """Code that calls a solver with named values, with the two answers as comments."""
    call = _listed({name: array_literal(value) for name, value in values.items()})
    return f"import numpy as np\n\nyours = {solver}({call})\n{comment(yours)}\n{comment(right)}"


def write(sub: Subproblem, solver: str, x: Array | None, message: str, best: Array, value: float) -> str:
    """Code that builds `sub` and solves it both ways, with the answers as comments."""
    arguments = {name: literal(field) for name, field in given(sub).items()}
    if np.iscomplexobj(sub.linear) and not any("j" in code for code in arguments.values()):
        first, channel = next(iter(given(sub).items()))
        arguments[first] = _as_complex(arguments[first], channel.ndim)
    unit = float(sub.power)
    yours = message if x is None else f"{rounded(x, unit)}: {message}"
    return (
        "import cvx_sca as sca\n\n"
        f"sub = sca.{type(sub).__name__}({_listed(arguments)})\n"
        f'right = sca.solve_subproblem(sub, "oracle").x\n'
        f"# {rounded(best, unit)}: objective {value:.6g}\n"
        f"yours = {solver}(sub)\n"
        f"{comment(yours)}"
    )
