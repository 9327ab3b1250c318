"""What is proved about an answer, and the one meaning of "within tolerance" for every kind of subproblem."""

from dataclasses import dataclass
from math import nan
from typing import Any

import numpy as np

from cvx_sca.arrays import PerMember, unwrap

FORGIVEN = 1e-6
"""Rounding is left out of the relative gap only up to this fraction of the scale, so it hides no real
loss."""


@dataclass(frozen=True, repr=False)
class Certificate:
    """What can be proved about a point without trusting any solver. Floats, or arrays for a batch."""

    violation: Any
    """The largest constraint violation, relative to the size of the answer, such as the power it spends."""
    gap: Any
    """An upper bound on the loss against the optimum, in the objective's units, with `rounding` included."""
    relative_gap: Any
    """gap / scale, without the part of the gap that comes from rounding alone."""
    scale: Any = nan
    """The scale of `relative_gap`. Unused modes, loose bounds and constant terms do not add to it."""
    rounding: Any = 0.0
    """The part of `gap` that allows for double precision, and that no better answer would remove."""

    @classmethod
    def of(
        cls,
        violation: PerMember,
        bound: PerMember,
        scale: PerMember,
        rounding: PerMember,
        unspent: PerMember = 0.0,
        worth: PerMember = 0.0,
    ) -> "Certificate":
        """From a computed `bound` on the loss, and the `rounding` error of that bound.

        `unspent` is a further loss, from missing a budget whose whole `worth` is μP. It is compared with that
        worth too, so that under a huge reward spending 1e-9 too little is as harmless as 1e-9 too much.
        """
        with np.errstate(all="ignore"):
            rest = np.maximum(bound, 0.0) + rounding
            counted = rest - np.minimum(3 * rounding, FORGIVEN * scale)
            relative = np.where(counted <= 0, 0.0, np.divide(counted, scale))
            relative = relative + np.where(unspent == 0, 0.0, np.divide(unspent, scale + worth))
        gap, relative = (np.where(part >= 0, part, np.inf) for part in (rest + unspent, relative))
        return cls(*(unwrap(np.asarray(part, float)) for part in (violation, gap, relative, scale, rounding)))

    def __repr__(self) -> str:
        worst = ", ".join(
            f"{name}={np.max(getattr(self, name)):.3g}" for name in ("violation", "gap", "relative_gap")
        )
        return f"Certificate({worst})" + f", the worst of {np.size(self.gap)}" * (np.ndim(self.gap) > 0)

    def within(self, tolerance: float) -> Any:
        """Whether the point is proved feasible and optimal, both to `tolerance`."""
        return (self.violation <= tolerance) & (self.relative_gap <= tolerance)

    def limited_by_rounding(self, tolerance: float) -> Any:
        """Whether the point may well be optimal, and double precision alone prevents the proof."""
        unproved = (self.violation <= tolerance) & (self.relative_gap > tolerance) & np.isfinite(self.gap)
        return unproved & (self.gap <= tolerance * self.scale + 100 * self.rounding)

    def describe(self, tolerance: float, unit: str = " nats") -> str:
        """The verdict in words; for a batch, that of its worst member."""
        errors = np.maximum(self.violation, self.relative_gap)
        if np.ndim(errors):
            if not errors.size:
                return "The batch is empty."
            index = np.unravel_index(errors.argmax(), errors.shape)
            worst = Certificate(*(np.broadcast_to(part, errors.shape)[index] for part in vars(self).values()))
            proved = f"{np.sum(self.within(tolerance))} of {errors.size} answers are proved optimal."
            return f"{proved} The worst is {list(map(int, index))}. {worst.describe(tolerance, unit)}"
        loss = f"it loses at most {self.gap:.3g}{unit}, a relative gap of {self.relative_gap:.3g}"
        if not self.violation <= tolerance:
            return f"Infeasible: it violates a constraint by {self.violation:.3g} of its size."
        if self.within(tolerance):
            return f"Proved optimal: {loss}."
        if self.limited_by_rounding(tolerance):
            return f"Rounding alone prevents a proof to {tolerance:g} in double precision: {loss}."
        return f"Not proved optimal to {tolerance:g}: {loss}."
