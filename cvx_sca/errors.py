"""The package's error and warnings."""

import re
import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from difflib import get_close_matches
from typing import Any, TypeVar, cast

from cvx_sca.text import printable

T = TypeVar("T")


class _Printable(Exception):
    """A message may quote the user's names, which a console may be unable to show."""

    def __str__(self) -> str:
        return printable(super().__str__())


class InputError(_Printable, ValueError):
    """An argument, a file or a user's function gave something unusable. The message names which, and why."""


class TheoryWarning(_Printable, UserWarning):
    """A setting falls outside Theorem 1, so convergence is not guaranteed."""


class ConvergenceWarning(_Printable, UserWarning):
    """A solver or a refinement stopped before it reached its tolerance."""


class _ThreadPattern(threading.local):
    """In a warning filter, the pattern of the message. It matches nothing until a thread sets its own."""

    match: Any = re.compile("(?!)").match


@contextmanager
def silenced(category: type[Warning] = Warning, message: str = "") -> Iterator[None]:
    """Ignore this thread's warnings of a category, if their text starts with the pattern `message`.

    `warnings.catch_warnings` restores the whole list of filters, so two threads can leave each other's
    behind. This adds one filter, and takes that one out again.
    """
    pattern = _ThreadPattern()
    pattern.match = re.compile(message).match
    filters = cast(list[object], warnings.filters)
    filters.insert(0, entry := ("ignore", pattern, category, None, 0))
    try:
        yield
    finally:
        del pattern.match
        for held in (filters, cast(list[object], warnings.filters)):  # Other code may have copied the list.
            with suppress(ValueError):
                held.remove(entry)


def is_interrupt(error: BaseException | None) -> bool:
    """Whether this is Ctrl-C, which compiled code wraps in other errors."""
    while isinstance(error, SystemError | ImportError):
        error = error.__cause__
    return isinstance(error, KeyboardInterrupt)


def choose(argument: str, name: object, options: Mapping[str, T]) -> T:
    """Look `name` up in `options`; an unknown name gets the list of valid ones."""
    if isinstance(name, str) and name in options:
        return options[name]
    nearest = get_close_matches(str(name), list(options), n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    raise InputError(f"unknown {argument} {name!r}; choose from {', '.join(options)}.{hint}")
