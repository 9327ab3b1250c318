"""A KKT point as users see it: with the multiplier of each of their constraints, and the four residuals."""

from dataclasses import dataclass, field
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cvx_sca.arrays import Allocation, Array
from cvx_sca.errors import InputError
from cvx_sca.text import printable

if TYPE_CHECKING:
    from cvx_sca.nonlinear.newton import Certificate
    from cvx_sca.programs.normal_form import Instance, NormalForm

SHOWN = 12
"""A table is printed with at most this many rows, and a message names at most this many entries."""


@dataclass(frozen=True, eq=False, repr=False)
class KKT:
    """A point that meets the Karush-Kuhn-Tucker conditions, with what is needed to check that again."""

    x: Allocation
    """The point, laid out as `result.x`."""
    table: pd.DataFrame
    """For each constraint: its largest multiplier, its least slack, and how many of its entries are
    active."""
    residuals: pd.Series
    """The four conditions' residuals, each relative to the terms that it adds up."""
    _multipliers: dict[int, Array] = field(default_factory=dict)

    def multiplier(self, constraint: Any) -> Array:
        """The multiplier of one of the problem's constraints, in its shape and with CVXPY's signs.

        A `Maximize` counts as minimising the negative. Then a ≤ b and a = b add multiplier·(a − b) to the
        Lagrangian, and X ⪰ 0 adds −⟨multiplier, X⟩.
        """
        key = getattr(getattr(constraint, "constraint", constraint), "id", None)
        if key not in self._multipliers:
            raise InputError(f"{constraint} is not one of the problem's own constraint objects")
        return self._multipliers[key].copy()

    def _parts(self) -> list[pd.DataFrame]:
        return [self.table] * bool(len(self.table)) + [self.residuals.to_frame()]

    def __repr__(self) -> str:
        shown = {"float_format": "{:.4g}".format, "max_rows": SHOWN, "max_colwidth": 44}
        return printable("\n\n".join(part.to_string(**shown) for part in self._parts()))

    def _repr_html_(self) -> str:
        tables = (part.to_html(float_format="{:.4g}".format, max_rows=SHOWN) for part in self._parts())
        return f"<p>{escape('The KKT conditions at this point')}</p>{''.join(tables)}"


def by_entry(
    form: "NormalForm", k: int, rows: Array, combine: np.ufunc = np.add, empty: float = 0.0
) -> Array:
    """Numbers for the rows, combined for each entry of constraint k and in its shape."""
    from cvx_sca.nonlinear.cones import HERMITIAN, SYMMETRIC, as_matrices

    comparison, (where, entries) = form.constraints[k], form.owned[k]
    if comparison.form != "semidefinite":
        found = np.full(comparison.low.size, empty)
        combine.at(found, entries, rows[where])
        return found.reshape(comparison.shape, order="F")
    if combine is not np.add:
        return combine.reduce(rows[where])
    kind, count = (
        HERMITIAN if comparison.high.is_complex() else SYMMETRIC,
        int(np.prod(comparison.shape[:-2])),
    )
    return as_matrices(rows[where].reshape(count, -1), kind).reshape(comparison.shape)


def for_users(model: "Instance", certificate: "Certificate", x: Allocation) -> KKT:
    """The certificate in the terms of the problem as it was written. `x` is its point."""
    from cvx_sca.nonlinear.cones import SECOND_ORDER, Frame

    form, point, multipliers, rows = model.form, certificate.point, {}, []
    slacks = model.cones.over_each(Frame(model.cones, point.here.rows).second, np.min)
    for where in (where for kind, where in model.cones.families if kind == SECOND_ORDER):
        slacks[where] *= np.sqrt(2)
    tight = model.cones.zero | (
        slacks <= max(*certificate.residuals, model.precision) * 10 * point.changes(certificate.lengths)
    )
    slacks = np.where(tight, 0.0, slacks)
    for k, comparison in enumerate(form.constraints):
        y, slack = by_entry(form, k, point.y), by_entry(form, k, slacks, np.minimum, np.inf)
        if comparison.equation and len(comparison.shape) > len(comparison.constraint.shape):
            y, slack = y[..., 0] + 1j * y[..., 1], slack[..., 0]
        multipliers[comparison.constraint.id] = y
        if y.size:
            sizes = (
                np.linalg.eigvalsh(y)
                if comparison.form == "semidefinite"
                else abs(y)
                if np.iscomplexobj(y)
                else y
            )
            active = (
                f"{np.sum(slack == 0)} of {slack.size}" if slack.size > 1 else "yes" if slack == 0 else "no"
            )
            rows.append(
                (
                    comparison.text,
                    sizes.flat[np.abs(sizes).argmax()],
                    _least_slack(model, k, slack, point.here.v),
                    active,
                )
            )
    table = pd.DataFrame(rows, columns=["constraint", "multiplier", "slack", "active"])
    names = [name.replace("_", " ") for name in certificate.residuals._fields]
    return KKT(x, table, pd.Series(certificate.residuals, names, name="relative residual"), multipliers)


def _least_slack(model: "Instance", k: int, slack: Array, v: Array) -> float:
    """An inactive norm's row is a difference of squares, so its slack comes from the sides themselves."""
    from cvx_sca.expressions.tape import Tape

    comparison, blocks = model.form.constraints[k], model.form.coordinates.blocks
    if (
        not slack.min()
        or comparison.form != "inequality"
        or comparison.averaged
        or comparison.low.is_affine()
    ):
        return float(slack.min())
    leaves = {block.variable.id: block.unpack(v[None]) for block in blocks if block.where.stop <= model.size}
    low, high = Tape([comparison.low, comparison.high]).values(leaves)
    return float((high - low).real.min())


def blame(form: "NormalForm", violations: Array, limit: float = 0.0) -> str:
    """A sentence on the constraints whose violation is above the limit, the worst first."""
    each = [by_entry(form, k, violations, np.maximum) for k in range(len(form.constraints))]
    order = sorted((k for k, own in enumerate(each) if (own > limit).any()), key=lambda k: -each[k].max())

    def named(k: int) -> str:
        comparison, places = form.constraints[k], np.argwhere(each[k] > limit)[:8]
        printed = comparison.text if len(comparison.text) <= 80 else f"{comparison.text[:77]}..."
        listed = ", ".join(str(e.tolist() if len(e) > 1 else e.item()) for e in places if each[k].size > 1)
        return f"{comparison.name} ({printed})" + (f" at {listed}" if listed else "")

    listed = "; ".join([*map(named, order[:8])] + [f"and {len(order) - 8} more"] * (len(order) > 8))
    listed = listed or "the domain of an atom"
    return f"x violates {listed}, by up to {violations.max():.3g} of the constraint's size"
