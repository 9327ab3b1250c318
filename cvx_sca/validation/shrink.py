"""The search for the smallest, roundest case that shows the same fault."""

import time
from collections.abc import Callable, Iterable
from typing import TypeVar

from cvx_sca.validation.isolation import Reply
from cvx_sca.validation.verdicts import Judgement, Reference, Unreadable

T = TypeVar("T")

OPTIMALITY = {"stationarity", "complementarity", "optimality"}

PLAIN = 1e-3
"""A failure is not shrunk to less than this size, or a tenth of its own: it must stay plain to see."""

SECONDS = 20.0
"""The search ends after this long, with the best so far."""

COMPILING = 2.0
"""A verdict that takes longer is waiting for Numba's compiler, and the wait does not count."""


def shrink(
    failure: tuple[T, Judgement],
    simpler: Callable[[T], Iterable[T]],
    call: Callable[[T], Reply],
    verdict: Callable[[T, Reply], Judgement | None],
) -> tuple[T, Judgement]:
    """Take the first simpler case that still fails, until there is none."""
    best, found = failure, failure[1]
    floor, deadline = min(PLAIN, found.severity / 10), time.monotonic() + SECONDS
    candidates = iter(simpler(best[0]))
    while time.monotonic() < deadline and (case := next(candidates, None)):
        reply, began = call(case), time.monotonic()
        judgement = verdict(case, reply)
        deadline += max(time.monotonic() - began - COMPILING, 0.0)
        if judgement and same_fault(judgement, found) and judgement.severity >= floor:
            best, candidates = (case, judgement), iter(simpler(case))
    return best


def same_fault(one: Judgement, other: Judgement) -> bool:
    """Which optimality condition a wrong formula breaks depends on the case, so they count as one."""
    return one.condition == other.condition or {one.condition, other.condition} <= OPTIMALITY


def may_break(reference: Reference, reply: Reply, found: Judgement, tol: float) -> bool:
    """False where that is clear without bounding the loss, which is the slow part."""
    if reply.fault == "error":  # the same class of exception
        return reply.message.partition(":")[0] == found.message.partition(":")[0]
    if reply.fault:
        return reply.fault == found.condition
    try:
        x = reference.read(reply.answer)
    except Unreadable:
        return True
    return found.x is not None and (reference.violation(x)[0] <= tol) == (found.condition in OPTIMALITY)
