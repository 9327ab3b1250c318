"""The KKT test of a problem's point, and its report in the terms in which the problem was written."""

from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd

from cvx_sca.arrays import Allocation, Array
from cvx_sca.errors import InputError
from cvx_sca.nonlinear.newton import Certificate
from cvx_sca.optimality.certificate import blame, by_entry, for_users
from cvx_sca.optimality.evidence import Evidence
from cvx_sca.optimality.gaps import gap_report
from cvx_sca.optimality.kkt import ROUNDING, Judgement, distance, judge_kkt
from cvx_sca.optimality.kkt_sampled import judge_sampled
from cvx_sca.optimality.report import Stationarity
from cvx_sca.subproblems.sets import FEASIBILITY_TOLERANCE

if TYPE_CHECKING:
    from cvx_sca.convex.product import ProductSet
    from cvx_sca.programs.normal_form import Instance


def kkt_judgement(
    evidence: Evidence, point: Array, tolerance: float, confirm: bool = True
) -> tuple["Instance", Judgement]:
    """The normal form on the evidence's samples, and the verdict on a point in the users' sets."""
    problem = evidence.problem
    x, model = (
        cast("ProductSet", problem.feasible_set).inward(point),
        problem.normal_form.on(evidence.samples),
    )
    if evidence.exact:
        return model, judge_kkt(model, x, tolerance, problem.concave)
    return model, judge_sampled(evidence, model, x, tolerance, problem.concave, confirm)


def kkt_report(evidence: Evidence, point: Array, tolerance: float, confirm: bool) -> Stationarity:
    """The report of the KKT test."""
    problem, space = evidence.problem, cast("ProductSet", evidence.problem.feasible_set)
    value = problem.report(problem.mean_value(point, evidence.groups))
    model, found = kkt_judgement(evidence, point, tolerance, confirm)
    form, loss, certificate = model.form, found.loss, found.compared and found.compared.certificate
    y = found.compared.y if found.compared else np.zeros(model.cones.size)
    multipliers = [by_entry(form, k, y) for k in range(len(form.shared))]
    pairs = zip(multipliers, form.shared, strict=True)
    multipliers = [np.asarray(np.trace(m).real) if c.form == "semidefinite" else m for m, c in pairs]
    columns = {
        "violation": [
            by_entry(form, k, found.violations, np.maximum).max(initial=0.0) for k in range(len(multipliers))
        ],
        "multiplier": [m.flat[np.abs(m).argmax()] if m.size else 0.0 for m in multipliers],
    }
    gap, users = (
        loss if problem.joined else np.inf,
        pd.DataFrame(index=pd.RangeIndex(problem.users, name=problem.holder)),
    )
    relative = gap / abs(value) if value else np.inf if gap else 0.0
    report = Stationarity(found.verdict, gap, (gap, gap), relative, value, None, users)
    if not problem.joined:
        with suppress(InputError):  # An infinite slope makes an infinite gap.
            report = gap_report(evidence, point)[0]
    if problem.concave and certificate and evidence.exact:
        best = problem.report(
            problem.value(space.outward(certificate.point.here.v[: model.size]), model.samples)
        )
        report = replace(report, optimum=(best - _duality_gap(certificate), max(best, value)))
    report = replace(
        report,
        verdict=found.verdict,
        multipliers=multipliers,
        constraints=pd.DataFrame(columns, pd.Index([c.name for c in form.shared], name="constraint")),
    )
    if found.verdict == "infeasible":
        message = f"Infeasible: {blame(form, found.violations, FEASIBILITY_TOLERANCE)}."
        return replace(report, value=None, optimum=None, message=message)

    def exported(v: Array) -> Allocation:
        return problem.export(space.settle(space.outward(v[: model.size])))

    report = replace(
        report,
        better=None if found.better is None else exported(found.better),
        improvement=0.0 if found.better is None else loss,
        loss=loss,
        local_optimum=found.local_optimum,
        kkt=certificate and for_users(model, certificate, exported(certificate.point.here.v)),
    )
    apart = distance(model, space.inward(point), certificate) if certificate else np.nan
    return replace(report, message=_words(report, evidence, found, apart, tolerance))


def _duality_gap(certificate: Certificate) -> float:
    """How far the Lagrangian can fall below the cost at x*, while each entry moves by its scale."""
    here, y = certificate.point.here, certificate.point.y
    return float(
        abs(y @ here.rows) + np.abs(here.residual(y)) @ certificate.lengths + ROUNDING * abs(here.cost)
    )


def _words(report: Stationarity, evidence: Evidence, found: Judgement, apart: float, tolerance: float) -> str:
    measure, verdict = evidence.problem.measure, report.verdict.capitalize()
    words = [f"{verdict}, because {found.reason}." if found.reason else f"{verdict}."]
    if found.compared and (certificate := found.compared.certificate):
        basis = "" if evidence.exact else f" for {evidence.count} samples"
        allowed = f"{tolerance:g}" + ("" if evidence.exact else ", or what the noise hides")
        words[0] = (
            f"{words[0][:-1]}: x differs from a certified KKT point{basis} by up to {apart:.3g} of an "
            f"entry's scale, and the tolerance is {allowed}."
        )
        if certificate.zero[: certificate.point.model.size].all():
            words.append("Every entry of that point is zero, so the scale is 1.")
    if report.stationary and report.local_optimum is False:
        words.append("But it is a saddle point or a maximum, and no local optimum.")
    if report.better is not None:
        words.append(f"A feasible point improves the {measure} by {report.loss:.3g}.")
    if report.optimum:
        words.append("The global optimum lies between {:.7g} and {:.7g}.".format(*report.optimum))
    elif not evidence.problem.concave:
        words.append("The problem is not known to be convex, so stationary does not mean globally optimal.")
    return " ".join(words)
