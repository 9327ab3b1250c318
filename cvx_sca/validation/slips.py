"""The likely slip behind a wrong answer. A slip is named only if undoing it gives a proved optimum."""

from contextlib import suppress

import numpy as np
from numpy.linalg import norm

from cvx_sca.arrays import Array, numeric
from cvx_sca.errors import InputError
from cvx_sca.kinds.registry import kind_of
from cvx_sca.validation.isolation import Reply
from cvx_sca.validation.verdicts import PASS, Judgement, Reference, judge

NEAR = 0.03
"""A repair further than this fraction of the optimum from it is not judged. That also keeps a slip from being
named where every point is optimal."""

SCALED = "has the right shape, but the wrong scale"


def slips(reference: Reference, best: Array, found: Judgement, tol: float) -> list[str]:
    """Every slip that would turn the optimum `best` into a failed answer, the more telling first."""
    try:
        x = np.atleast_1d(numeric("answer", found.answer))
    except (InputError, TypeError):
        return []
    sub, kind, named = reference.sub, kind_of(reference.sub), []
    repairs = [
        ("is in fractions of the budget", lambda: x * sub.power),
        ("is 1000 times too large, as in mW for W", lambda: x / 1000),
        ("is 1000 times too small, as in W for mW", lambda: x * 1000),
        (SCALED, lambda: x * sub.feasible_set.spent(best) / sub.feasible_set.spent(x)),
    ]
    with np.errstate(all="ignore"):
        for slip, repair in [*kind.repairs(x, best), *repairs] if x.size else ():
            with suppress(ValueError, IndexError, TypeError):  # The answer has another shape.
                point = repair()
                near = point.shape == best.shape and norm(point - best) < NEAR * norm(best)
                if near and judge(reference, Reply(point), tol).verdict == PASS:
                    named.append(slip)
    if found.x is not None and found.lost > 0:
        bits = {"is optimal for a rate in bits, not nats": lambda: sub._replace(rho=sub.rho / np.log(2))}
        for slip, misread in (bits | kind.misreadings()).items():
            with suppress(InputError):  # A channel that is not square has no such misreading.
                if np.all(misread().certify(found.x).within(min(tol, found.lost / 1000))):
                    named.append(slip)
    return named


def scaled_back(reference: Reference, found: Judgement, tol: float) -> str:
    """For an answer that overspends: what it scores once it is scaled down to the budget."""
    if found.condition != "budget":
        return ""
    sub = reference.sub
    again = judge(reference, Reply(found.x * sub.power / sub.feasible_set.spent(found.x)), tol)
    if not again.lost >= 0:
        return f"; scaled back, it still {again.message}"
    lost, bound = reference.absolute_loss(again, tol)
    if again.verdict == PASS:
        return f"; scaled back, it passes, losing at most {bound:.1g} nats"
    return f"; scaled back, it loses {lost:.2g} nats, a relative loss of {again.lost:.2g}"
