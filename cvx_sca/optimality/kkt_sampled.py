"""The KKT test for random samples. x* is a KKT point for their mean, and its groups show how uncertain that
is.

Let σ_i be the standard deviation that entry i of x* would have if it came from one sample, and σ that of one
sample's cost. Then x is stationary if, with the confidence margins added,

    |x_i − x*_i| ≤ tolerance·scale_i for every i; or else
    |x_i − x*_i| ≤ max(tolerance·scale_i, √tolerance·σ_i) for every i, and cost(x) − cost(x*) ≤ tolerance·σ.

Where KKT points are not isolated, x* may slide away from x at no cost. So the test of the entries may be
replaced by that of the Lagrangian's gradient at x, against √tolerance times its deviation in one sample.

It is not stationary if that fails with the margins taken off, and x* is also better on fresh samples.
"""

from typing import TYPE_CHECKING

import numpy as np

from cvx_sca.arrays import Array
from cvx_sca.nonlinear.interior_point import FINISHED, WARM, minimise
from cvx_sca.nonlinear.model import Local, positive
from cvx_sca.nonlinear.newton import RESIDUAL, Certificate, proximal_step
from cvx_sca.optimality.evidence import FEW_SAMPLES, HEAVY_TAILS, Evidence, outliers
from cvx_sca.optimality.kkt import NO_CERTIFICATE, Judgement, beyond, descent, inside, nearest, violations
from cvx_sca.subproblems.sets import FEASIBILITY_TOLERANCE

if TYPE_CHECKING:
    from cvx_sca.programs.normal_form import Instance


def sampled_violations(evidence: Evidence, model: "Instance", x: Array, tolerance: float) -> Array:
    """Each row's violation. That of a mean counts only beyond its margin, and then beyond `tolerance`."""
    here, random = inside(model, x), np.flatnonzero(model.form.random)
    slack, limits = np.zeros(model.cones.size), np.full(model.cones.size, FEASIBILITY_TOLERANCE)
    if len(random) and not evidence.exact:
        rows = np.array([model.form.on(group).lift(x).rows[random] for group in evidence.groups])
        slack[random], limits[random] = evidence.margin(rows, len(random)), tolerance
    return np.where(violations(model, here, slack=slack) > limits, violations(model, here), 0.0)


def _costs(evidence: Evidence, model: "Instance", x: Array, y: Array) -> Array:
    """Each group's cost at x, with the constraints on means priced at y."""
    random = np.flatnonzero(model.form.random)
    points = (model.form.on(group).lift(x) for group in evidence.groups)
    return np.array([here.cost - y[random] @ here.rows[random] for here in points])


def _errors(evidence: Evidence, model: "Instance", certificate: Certificate) -> tuple[Array, Array, Array]:
    """How far each group's own KKT point is from x*; how far each entry alone would move, if it were free;
    and how far x* would move if the extreme groups of a heavy tail were the typical ones."""
    point, groups = certificate.point, [model.form.on(group) for group in evidence.groups]
    star = point.here.v[: model.size]
    if model.form.each_columns:  # A maximum within each sample has no linear response.
        found = [minimise(group, group.lift(star).v, WARM, 1e3 * FINISHED) for group in groups]
        moves = np.array([np.nan * star if own is None else own.here.v[: model.size] - star for own in found])
        return moves, 0 * moves, np.abs(outliers(moves))
    points: list[Local] = [group.at(point.here.v) for group in groups]
    slopes = np.array([here.residual(point.y) for here in points]) - point.here.residual(point.y)
    moves = np.array(
        [point.response(g, here.rows - point.here.rows) for g, here in zip(slopes, points, strict=True)]
    )
    stiffness = np.abs(point.hessian.diagonal()) + point.terms / certificate.lengths
    heavy = np.abs(outliers(moves))
    if (shift := outliers(slopes)).any():
        shifted = proximal_step(model, point.here, point.here.slopes[0] + shift, positive(stiffness))
        heavy += np.abs(shifted.here.v - point.here.v) * (shift != 0) if shifted else np.inf
    heavy *= heavy > RESIDUAL**2 * certificate.lengths
    return (
        moves[:, : model.size],
        (slopes / positive(stiffness, np.inf))[:, : model.size],
        heavy[: model.size],
    )


def judge_sampled(
    evidence: Evidence, model: "Instance", x: Array, tolerance: float, convex: bool, confirm: bool
) -> Judgement:
    """The verdict on x. The model is that of all the evidence's samples. Refinement only asks whether x is
    stationary, so it need not `confirm` a better point on fresh samples."""
    if (missed := sampled_violations(evidence, model, x, tolerance)).any():
        return Judgement("infeasible", missed)
    here = inside(model, x)
    found = None if model.form.each_columns or model.form.quasi_newton else nearest(model, here, tolerance)
    if not (found and found.certificate and _is_close(model, x, found.certificate, tolerance)):
        found = descent(model, here, WARM, tolerance)
    star, y, certificate = found.here.v[: model.size], found.y, found.certificate
    near = far = False
    reason, losses = (
        NO_CERTIFICATE,
        _costs(evidence, model, x, y) - (costs := _costs(evidence, model, star, y)),
    )
    if certificate:
        (moves, alone, heavy), root = _errors(evidence, model, certificate), np.sqrt(len(evidence.groups[0]))
        apart = np.abs(x - star)
        margins, close = (
            evidence.margin(moves) + heavy,
            tolerance * certificate.lengths[: model.size],
        )
        spreads = root * np.maximum(moves.std(axis=0), alone.std(axis=0)) * (heavy == 0)
        allowed, affordable = np.maximum(close, np.sqrt(tolerance) * spreads), tolerance * root * costs.std()
        cheap = losses.mean() + evidence.margin(losses) <= affordable and not outliers(costs[:, None]).any()
        dear = losses.mean() - evidence.margin(losses) > affordable
        balanced = _balanced(evidence, model, here, certificate, tolerance)
        near = (apart + margins <= close).all() or (
            cheap and ((apart + margins <= allowed).all() or balanced is True)
        )
        far = (
            not near
            and (dear or balanced is False)
            and (apart - margins > (close if dear else allowed)).any()
        )
        reason = HEAVY_TAILS if heavy.any() or outliers(costs[:, None]).any() else FEW_SAMPLES
    if not confirm and (near or far):
        return Judgement("stationary" if near else "not stationary", missed, found)
    optimum, best = None, found
    if certificate and (near or far):
        optimum, better = (True, None) if convex else beyond(model, certificate, tolerance)
        best = better or found
    if near and best is found:
        return Judgement("stationary", missed, found, None, max(float(losses.mean()), 0.0), optimum)
    point, fresh = best.here.v[: model.size], evidence.fresh
    if (
        near
        or far
        or (not certificate and violations(model, best.here).max(initial=0.0) <= FEASIBILITY_TOLERANCE)
    ):
        gains = _costs(fresh, model, x, 0 * y) - _costs(fresh, model, point, 0 * y)
        if gains.mean() > fresh.margin(gains):
            return Judgement(
                "stationary" if near else "not stationary", missed, found, point, float(gains.mean()), False
            )
    return (
        Judgement("stationary", missed, found)
        if near
        else Judgement("undecided", missed, found, reason=reason)
    )


def _balanced(
    evidence: Evidence, model: "Instance", here: Local, certificate: Certificate, tolerance: float
) -> bool | None:
    """Whether the multipliers of x* meet the KKT conditions here too; None if the noise hides that."""
    point, y = certificate.point, certificate.point.y
    slack = np.abs(y * here.rows) > tolerance * np.abs(y) * point.changes(certificate.lengths)
    if model.form.each_columns or slack[~model.cones.zero].any():
        return False
    slopes = np.array([model.form.on(group).at(here.v).residual(y) for group in evidence.groups])
    allowed = (
        np.sqrt(tolerance * len(evidence.groups[0])) * slopes.std(axis=0) + RESIDUAL * tolerance * point.terms
    )
    means, margins = np.abs(slopes.mean(axis=0)), evidence.margin(slopes)
    if (means - evidence.margin(slopes, model.size) > allowed).any():
        return False
    return True if (means + margins <= allowed).all() and not outliers(slopes).any() else None


def _is_close(model: "Instance", x: Array, certificate: Certificate, tolerance: float) -> bool:
    """Whether Newton's method stayed near x, or else found a minimum."""
    point = certificate.point
    moved = np.abs(x - point.here.v[: model.size]) / point.scale.lengths[: model.size]
    return bool(moved.max() <= np.sqrt(tolerance)) or point.least_curvature() is None
