"""The one test of stationarity for problems that are written in CVXPY, and for minimum rates.

1. Find a KKT point x* near x: by Newton's method, or else by descent.
2. Certify x* by the residuals of the four KKT conditions.
3. x is stationary if |x_i − x*_i| ≤ tolerance · scale_i for every entry.
4. Look for descent from x*. That tells a saddle from a local optimum, and leaves the verdict alone.

Without a certificate, x is "not stationary" if a better feasible point is known, and otherwise "undecided".
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from cvx_sca.arrays import EPSILON, Array
from cvx_sca.deadline import check_deadline
from cvx_sca.line_search import step_lengths
from cvx_sca.nonlinear.interior_point import FINISHED, WARM, finite, iterates
from cvx_sca.nonlinear.model import Local, Scale
from cvx_sca.nonlinear.newton import RESIDUAL, Certificate, certified, first_multipliers
from cvx_sca.subproblems.sets import FEASIBILITY_TOLERANCE

if TYPE_CHECKING:
    from cvx_sca.programs.normal_form import Instance

STEPS = 200
"""The test's own descent takes at most this many steps."""
EARLY = 2e-6
"""The μ at which Newton's method is first tried on the KKT conditions."""
CAUTIOUS = 1e-8
"""A first μ that keeps the descent in the valley where it starts."""
DESCENTS = ((WARM, 0.0), (CAUTIOUS, 0.0), (WARM, 1e-3))
"""The test descends until it knows a better point: from each μ, and this fraction towards the default
start."""
ROUNDING = 100 * EPSILON
"""The error of a value, relative to what it changes by when each entry moves by its magnitude."""
NUDGES = (0.0, 1e-60, 1e-30, 1e-15, 1e-12, 1e-9)
"""At an infinite slope, x moves towards the default start, or else upwards, by the first fraction that
helps."""
FLOOR = 1e-3
"""A violation is relative to what its row changes by when each entry moves by its magnitude, or by this
fraction of the solver's unit for it."""
CANCELLED = 1e-2
"""Far from the origin that change is huge. So the row's own terms count instead, down to this fraction of
it."""
REACH = (1e-4, 0.25)
"""The shortest and longest steps away from a possible saddle, in the solver's units."""

NO_CERTIFICATE = "no KKT point was found near x, and no better feasible point either"


class Found(NamedTuple):
    """Where a search ended: the point, its multipliers, and the certificate if it is a KKT point."""

    here: Local
    y: Array
    certificate: Certificate | None = None

    @classmethod
    def of(cls, certificate: Certificate) -> "Found":
        """The certificate's own point."""
        return cls(certificate.point.here, certificate.point.y, certificate)


class Judgement(NamedTuple):
    """The verdict, and its evidence."""

    verdict: str
    violations: Array
    """Each row's, relative to what the row changes by."""
    compared: Found | None = None
    """The point that x was compared with."""
    better: Array | None = None
    loss: float = 0.0
    local_optimum: bool | None = None
    reason: str = ""


def inside(model: "Instance", x: Array, nudges: tuple[float, ...] = NUDGES) -> Local:
    """The program at x or, if a slope is infinite there, a hair's breadth away."""
    ways = (model.form.usual - x, np.full(len(x), np.abs(x).max() or 1.0))
    tried = (model.lift(x + fraction * way) for way in ways for fraction in nudges)
    return next((here for here in tried if here.finite), None) or model.lift(x)


@np.errstate(all="ignore")
def violations(
    model: "Instance", here: Local, lengths: Array | None = None, slack: Array | float = 0.0
) -> Array:
    """Each row's violation beyond `slack`, relative to what it changes by when the entries move by
    `lengths`."""
    if not np.isfinite(here.rows).all():
        return np.where(np.isfinite(here.rows), 0.0, np.inf)
    missed = (model.cones.violations(here.rows) - slack).clip(min=0.0)
    if not missed.any():
        return missed
    slopes = abs(finite(here.slopes[1].copy()))
    changes = model.cones.over_each(slopes @ (model.magnitudes(here.v) if lengths is None else lengths))
    relative = missed / model.cones.over_each(here.sizes).clip(CANCELLED * changes, changes)
    if lengths is None and here.finite and (relative > FEASIBILITY_TOLERANCE).any():
        none = np.zeros(len(missed))
        units = Scale(model, here, here.terms(none), finite(here.hessian(none))).lengths
        return violations(model, here, np.maximum(model.magnitudes(here.v), FLOOR * units), slack)
    return np.where(missed > 0, np.minimum(relative, 1 / EPSILON), 0.0)


def _polished(model: "Instance", found: Found, tolerance: float) -> Found:
    """The KKT point next to the end of a descent, unless Newton's method goes back uphill."""
    certificate = certified(model, found.here, found.y, tolerance) if found.here.finite else None
    if certificate is None:
        return found
    point, missed = certificate.point, model.cones.violations(found.here.rows)
    rise = point.here.cost - found.here.cost - 2 * np.abs(point.y) @ missed - ROUNDING * abs(found.here.cost)
    return found if rise > tolerance * point.scale.cost else Found.of(certificate)


def descent(
    model: "Instance",
    start: Local,
    mu: float,
    tolerance: float,
    steps: int = STEPS,
    hear: Callable[[Array, float], bool] = lambda x, length: False,
) -> Found:
    """Where descent leads from here: by L-BFGS where that applies, and else or then by the interior-point
    method, from this μ. `hear` gets each iterate and its step length, and may end the latter with True."""
    if model.form.quasi_newton and start.finite:

        def listen(x: Array) -> None:
            check_deadline()
            hear(x, 1.0)

        left = RESIDUAL * tolerance * (tolerance > WARM)
        x = model.form.quasi_newton(start.v[: model.size], model.samples, 5 * steps, listen, left)
        start, mu = model.lift(x), min(mu, WARM)
        if (
            polished := _polished(model, Found(start, first_multipliers(model, start)), tolerance)
        ).certificate:
            return polished
    found, attempts = Found(start, np.zeros(model.cones.size)), [EARLY, FINISHED]
    for count, iterate in enumerate(iterates(model, start.v, mu), 1):
        found = Found(iterate.here, iterate.y)
        if hear(iterate.here.v[: model.size], iterate.length) or count >= steps:
            break
        if attempts and iterate.solved <= attempts[0]:
            attempts = [limit for limit in attempts if limit < iterate.solved]
            if (polished := _polished(model, found, tolerance)).certificate:
                return polished
    if (polished := _polished(model, found, tolerance)).certificate or not found.here.finite:
        return polished
    polished = _polished(model, found._replace(y=first_multipliers(model, found.here)), tolerance)
    other = None if polished.certificate else snapped(model, found.here, tolerance)
    return other if other and other.here.cost <= found.here.cost else polished


def nearest(model: "Instance", here: Local, tolerance: float) -> Found | None:
    """The KKT point that Newton's method finds from here."""
    certificate = certified(model, here, first_multipliers(model, here), tolerance) if here.finite else None
    return certificate and Found.of(certificate)


def snapped(model: "Instance", here: Local, tolerance: float) -> Found | None:
    """`nearest`, with rounding noise set to zero: on a bound it can send Newton's method far away."""
    x = here.v[: model.size]
    noise = np.abs(x) < ROUNDING * model.extents(here.v)[: len(x)]
    return nearest(model, model.lift(x * ~noise), tolerance) if x[noise].any() else None


def distance(model: "Instance", x: Array, certificate: Certificate) -> float:
    """The largest |x_i − x*_i| / scale_i."""
    return float(
        (np.abs(x - certificate.point.here.v[: model.size]) / certificate.lengths[: model.size]).max()
    )


@np.errstate(all="ignore")
def gain(model: "Instance", here: Local, found: Found) -> float:
    """By how much the point that was found is cheaper; 0 unless it is feasible, and cheaper beyond rounding.

    Each point pays for its violations, at the multipliers. A gain too small to show in the two values is the
    trapezoid rule's integral of the Lagrangian's gradient, plus the price of the slack here.
    """
    there, y, cones = model.lift(found.here.v[: model.size]), found.y, model.cones
    lengths = found.certificate.lengths if found.certificate else model.magnitudes(there.v)
    if (
        not there.defined
        or not violations(model, there, lengths).max(initial=0.0) <= RESIDUAL * FEASIBILITY_TOLERANCE
    ):
        return 0.0
    size = model.magnitudes(found.here.v)
    rounding = ROUNDING * (abs(there.cost) + found.here.terms(y) @ size + np.abs(y) @ there.sizes)
    doubt = 2 * np.abs(y) @ cones.violations(there.rows) + rounding
    direct = here.cost + np.abs(y) @ cones.violations(here.rows) * cones.zero.any() - there.cost
    if abs(direct) > doubt or not (found.certificate and here.finite):
        return float(direct) if direct > doubt else 0.0
    step, residual = here.v - found.here.v, found.here.residual(y)
    slack = (y * here.rows)[~cones.zero].sum() - ROUNDING * np.abs(y) @ here.sizes
    small = (here.residual(y) + residual) @ step / 2 + max(slack, 0.0)
    return (
        float(small)
        if small > (10 * np.abs(residual) + ROUNDING * found.certificate.point.terms) @ np.abs(step)
        else 0.0
    )


def beyond(model: "Instance", certificate: Certificate, tolerance: float) -> tuple[bool | None, Found | None]:
    """Whether a KKT point is a local optimum; and if it is not, a better point."""
    point = certificate.point
    if (direction := point.least_curvature()) is None:
        return True, None
    here, level = point.here, point.here.cost - point.y @ point.here.rows
    rounding = ROUNDING * (abs(level) + point.terms @ point.scale.lengths)
    for way in (direction, -direction):
        best, lowest = None, level
        for length in reversed(list(step_lengths(REACH[1], REACH[0], 0.25))):
            there = model.at(here.v + length * way)
            value = there.cost - point.y @ there.rows - length * here.residual(point.y) @ way
            if not value < lowest + rounding:
                break
            if value < lowest - rounding:
                best, lowest = there, value
        if best is not None:
            found = descent(model, inside(model, best.v[: model.size]), WARM, tolerance)
            if gain(model, here, found):
                return False, found
    return None, None


def judge_kkt(model: "Instance", x: Array, tolerance: float, convex: bool = False) -> Judgement:
    """The verdict on x, for the mean over the model's samples. In a `convex` model each KKT point is
    optimal."""
    given, here = model.lift(x), inside(model, x)

    def near(found: Found | None) -> bool:
        return bool(found and found.certificate and distance(model, x, found.certificate) <= tolerance)

    if not near(found := nearest(model, here, tolerance)) and near(other := snapped(model, here, tolerance)):
        found = other
    lengths = found.certificate.lengths if found and found.certificate and near(found) else None
    if (missed := violations(model, here, lengths)).max(initial=0.0) > FEASIBILITY_TOLERANCE:
        return Judgement("infeasible", missed, found)
    for mu, fraction in DESCENTS:
        if near(found):
            break
        known = found.certificate if found and gain(model, given, found) else None
        if known and (convex or known.point.least_curvature() is None):
            break
        start = inside(model, x + fraction * (model.form.usual - x), (0.0, *NUDGES[-1:]))
        first, found = found, descent(model, start, mu, tolerance)
        if not near(found) and first and gain(model, given, first) > gain(model, given, found):
            found = first
        if not near(found) and gain(model, given, found):
            break
    assert found is not None
    optimum, better = None, None
    if found.certificate:
        optimum, better = (True, None) if convex else beyond(model, found.certificate, tolerance)
    best = better or found
    loss, point = gain(model, given, best), best.here.v[: model.size]
    if near(found):
        return Judgement("stationary", missed, found, point if better else None, loss, optimum)
    if loss:
        return Judgement("not stationary", missed, found, point, loss, False)
    return Judgement("undecided", missed, found, reason=NO_CERTIFICATE)
