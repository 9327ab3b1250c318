"""The time at which a call with a `timeout` must end. Long work anywhere below it calls `check_deadline`."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from math import inf
from time import monotonic

_END = ContextVar("deadline", default=inf)


class TimeUp(BaseException):
    """The deadline has passed. Like Ctrl-C, this is no error for a handler on the way to take."""


@contextmanager
def deadline(seconds: float | None) -> Iterator[None]:
    """Give this thread so many seconds from now, or with None all the time that it needs."""
    token = _END.set(inf if seconds is None else monotonic() + seconds)
    try:
        yield
    finally:
        _END.reset(token)


def seconds_left() -> float:
    """For a solver that takes a time limit of its own; infinite if there is no deadline."""
    return _END.get() - monotonic()


def check_deadline() -> None:
    """Raise `TimeUp` if the deadline has passed."""
    if seconds_left() <= 0:
        raise TimeUp
