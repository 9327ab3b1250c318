"""Sets with closed forms: boxes, simplices, balls, spheres and trace budgets, in real coordinates."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy.optimize import brentq

from cvx_sca.arrays import Array, adjoint, from_spectrum
from cvx_sca.convex.separable import Distances, NotSimple, Sums, grouped, read_separable, require
from cvx_sca.errors import InputError
from cvx_sca.expressions.coordinates import Block
from cvx_sca.programs.constraints import SEMIDEFINITE, read_constraint
from cvx_sca.subproblems.sets import PowerSet

RANK_FLOOR = 1e-6
"""A factor of X starts with no eigenvalue below this fraction of the largest, or its rank could not grow."""

Pullback = Callable[[Array], Array]


class Chart(NamedTuple):
    """A smooth map u ↦ z from the box low ≤ u ≤ high onto a set. `at(u)` gives z, and g ↦ (∂z/∂u)ᵀg."""

    start: Array
    low: Array
    high: Array
    at: Callable[[Array], tuple[Array, Pullback]]


class SimpleSet(ABC):
    """The feasible values of one variable, in the `size` coordinates of its `Block`."""

    size: int
    bounded = True
    convex = True
    length = 0.0
    """For a set without bounds, the magnitude of its own numbers, if it has any."""

    @abstractmethod
    def project(self, v: Array) -> Array:
        """A point of the set that is nearest to v."""

    @abstractmethod
    def maximise_linear(self, g: Array) -> Array:
        """A point y of the set that maximises ⟨g, y⟩. It is not finite if there is none."""

    @abstractmethod
    def interior(self, unit: float) -> Array:
        """A point in the relative interior of a convex set; `unit` away from an end that has no opposite."""

    @abstractmethod
    def chart(self, z: Array, unit: float) -> Chart:
        """A parametrisation that starts at or next to z. A step of 1 in it moves z by about `unit`."""


@dataclass
class Box(SimpleSet):
    """low ≤ z ≤ high, where either end may be infinite."""

    low: Array
    high: Array

    def __post_init__(self) -> None:
        self.size, self.bounded = len(self.low), bool(np.isfinite(self.high - self.low).all())
        ends = np.abs([self.low, self.high])
        ends = ends[(ends > 0) & (ends < np.inf)]
        self.length = float(np.exp(np.median(np.log(ends)))) if len(ends) else 0.0

    def project(self, v: Array) -> Array:
        return np.clip(v, self.low, self.high)

    def interior(self, unit: float) -> Array:
        margin = np.minimum((self.high - self.low) / 2, np.inf if self.bounded else unit)
        return np.clip(0.0, self.low + margin, self.high - margin)

    def maximise_linear(self, g: Array) -> Array:
        return self.project(np.where(g == 0, 0.0, np.copysign(np.inf, g)))

    def chart(self, z: Array, unit: float) -> Chart:
        units = 2.0 ** np.round(
            np.log2(np.where(self.high > self.low, self.high - self.low, unit).clip(max=unit))
        )
        return Chart(z / units, self.low / units, self.high / units, lambda u: (units * u, units.__mul__))


class Simplex(SimpleSet):
    """A box with finite lower ends, in which each row of `groups` sums to its total, or to at most that."""

    def __init__(self, box: Box, groups: Array, totals: Array, equation: bool) -> None:
        self.size, self.low, self.groups, self.equation = box.size, box.low, groups, equation
        self.above = PowerSet(totals - box.low[groups].sum(axis=1), (box.high - box.low)[groups])
        """The set of z − low, with ≤ for the sums."""

    def project(self, v: Array) -> Array:
        v = (v - self.low)[self.groups]
        if self.equation:  # A shift changes nothing, and after this one the budget is spent.
            pivot = np.where(self._vertex(v) > 0, v, v.max(axis=1, keepdims=True)).min(axis=1, keepdims=True)
            v = v - pivot + self.above.power[:, None]
        return self.low + _scattered(self.groups, self.above.project(v))

    def interior(self, unit: float) -> Array:
        caps, total = self.above.caps, self.above.power[:, None]
        filled = total / np.where(total > 0, caps.sum(axis=1, keepdims=True), 1.0).clip(min=total)
        filled = filled if self.equation else np.minimum(filled * caps.shape[1] / (caps.shape[1] + 1), 0.5)
        return self.low + _scattered(self.groups, filled * caps)

    def _vertex(self, g: Array) -> Array:
        return self.above.maximise_linear(1.0 + g.argsort().argsort() if self.equation else g)

    def maximise_linear(self, g: Array) -> Array:
        return self.low + _scattered(self.groups, self._vertex(g[self.groups]))

    def chart(self, z: Array, unit: float) -> Chart:
        """z − low = s·u / (1 + (s − 1)·u/cap) for 0 ≤ u ≤ cap, where s makes the sum with a slack right."""
        total, start = self.above.power[:, None] / unit, (z - self.low)[self.groups] / unit
        start = np.hstack(
            [start, np.maximum(total - start.sum(axis=1, keepdims=True), 0.0) * (not self.equation)]
        )
        caps = np.hstack([self.above.mask / unit, np.full(total.shape, 0.0 if self.equation else np.inf)])

        def at(u: Array) -> tuple[Array, Pullback]:
            u = u.reshape(start.shape)
            full = u / np.where(caps > 0, caps, np.inf)
            s = np.array([[_stretch(*row)] for row in zip(u, full, total[:, 0], strict=True)])
            divisor = 1 + (s - 1) * full
            by_s = u * (1 - full) / divisor**2

            def pullback(g: Array) -> Array:
                g = np.pad(g[self.groups], ((0, 0), (0, 1)))
                level = (g * by_s).sum(axis=1) / np.where(by_s.any(axis=1), by_s.sum(axis=1), 1.0)
                return (unit * s / divisor**2 * (g - level[:, None])).ravel()

            return self.low + unit * _scattered(self.groups, (s * u / divisor)[:, :-1]), pullback

        return Chart(start.ravel(), np.zeros(start.size), caps.ravel(), at)


def _stretch(u: Array, full: Array, total: float) -> float:
    """The s with Σ s·u / (1 + (s − 1)·full) = total; NaN if there is none within a factor of e³⁰ from 1."""
    if not full.any():
        return total / u.sum() if total else 0.0

    def excess(log: float) -> float:
        return float(np.sum(u / (full + np.exp(-log) * (1 - full))) - total)

    return float(np.exp(brentq(excess, -30, 30, xtol=1e-15))) if excess(-30) < 0 < excess(30) else np.nan


class Ball(SimpleSet):
    """A ball for each group of entries, or its sphere; within a box whose only ends are at the centre."""

    def __init__(self, box: Box, distances: Distances) -> None:
        self.groups, self.centre, self.radii, sphere = distances
        self.size, self.convex = box.size, not sphere
        self.low, self.high = ((end - self.centre)[self.groups] for end in (box.low, box.high))

    def _polar(self, offset: Array) -> tuple[Array, Array]:
        """The length and the direction of each group's offset, once it is clipped to the box."""
        offset = np.clip(offset[self.groups], self.low, self.high)
        lengths, inward = (
            np.hypot.reduce(offset, axis=1, keepdims=True),
            np.where(self.high > 0, 1.0, self.low.clip(-1)),
        )
        offset = np.where(lengths > 0, offset, inward)
        return lengths, offset / np.hypot.reduce(offset, axis=1, keepdims=True)

    def project(self, v: Array) -> Array:
        lengths, directions = self._polar(v - self.centre)
        inside = (lengths < self.radii) & self.convex
        edge = self.centre[self.groups] + self.radii * directions
        clipped = np.clip(v[self.groups], *(self.centre[self.groups] + end for end in (self.low, self.high)))
        return _scattered(self.groups, np.where(inside, clipped, edge))

    def maximise_linear(self, g: Array) -> Array:
        lengths, directions = self._polar(g)
        return self.centre + _scattered(
            self.groups, self.radii * directions * ((lengths > 0) | (not self.convex))
        )

    def interior(self, unit: float) -> Array:
        inward = self._polar(np.zeros(self.size))[1] * np.isfinite([self.low, self.high]).any(axis=0)
        return self.centre + _scattered(self.groups, self.radii / 2 * inward)

    def chart(self, z: Array, unit: float) -> Chart:
        """z − centre = t·w/‖w‖, with t no longer than the radius. On a circle, u is the angle."""
        lengths, directions = self._polar(z - self.centre)
        if not self.convex and self.groups.shape[1] == 2:
            free = np.full(len(lengths), np.inf)
            return Chart(np.arctan2(directions[:, 1], directions[:, 0]), -free, free, self._at_angles)
        units = np.where(self.radii > 0, self.radii, unit).clip(max=unit)
        top, signed = self.radii / units, np.isinf([self.low, self.high]).all()

        def at(u: Array) -> tuple[Array, Pullback]:
            t, w = np.hsplit(u.reshape(len(units), -1), [1])
            w = w / (norms := np.linalg.norm(w, axis=1, keepdims=True))

            def pullback(g: Array) -> Array:
                radial = (g[self.groups] * w).sum(axis=1, keepdims=True)
                return (units * np.hstack([radial, t / norms * (g[self.groups] - radial * w)])).ravel()

            return self.centre + _scattered(self.groups, units * t * w), pullback

        parts = (
            [lengths / units, directions],
            [-top * signed if self.convex else top, self.low],
            [top, self.high],
        )
        start, low, high = (np.hstack(part).ravel() for part in parts)
        return Chart(start, low, high, at)

    def _at_angles(self, angles: Array) -> tuple[Array, Pullback]:
        offset = self.radii * np.column_stack([np.cos(angles), np.sin(angles)])
        z = self.centre + _scattered(self.groups, offset)
        return z, lambda g: (g[self.groups] * offset[:, ::-1]) @ [-1.0, 1.0]


class Spectral(SimpleSet):
    """The symmetric or Hermitian matrices X ⪰ 0 whose trace is `total`, or at most that; it may be ∞."""

    def __init__(self, block: Block, total: float, equation: bool) -> None:
        n = block.variable.shape[0]
        self.block, self.size, self.total, self.equation = block, block.where.stop, total, equation
        self.bounded, signs = total < np.inf, Box(np.zeros(n), np.full(n, np.inf))
        self.spectra = (
            Simplex(signs, np.arange(n)[None], np.array([total]), equation) if self.bounded else signs
        )

    def _on_eigenvalues(self, change: Callable[[Array], Array], z: Array) -> Array:
        values, vectors = np.linalg.eigh(self.block.unpack(z))
        with np.errstate(invalid="ignore"):
            return self.block.pack(from_spectrum(change(values), vectors))

    def project(self, v: Array) -> Array:
        return self._on_eigenvalues(self.spectra.project, v)

    def maximise_linear(self, g: Array) -> Array:
        return self._on_eigenvalues(self.spectra.maximise_linear, g)

    def interior(self, unit: float) -> Array:
        return self.block.pack(np.diag(self.spectra.interior(unit)))

    def chart(self, z: Array, unit: float) -> Chart:
        """X = t·FFᴴ/‖F‖², the factorisation of Burer and Monteiro, with t as the trace."""
        values, vectors = np.linalg.eigh(self.block.unpack(z))
        roots = np.sqrt(values.clip(min=RANK_FLOOR * values.max() if values.max() > 0 else 1.0))
        factor = np.ascontiguousarray(vectors * roots / np.linalg.norm(roots))

        def at(u: Array) -> tuple[Array, Pullback]:
            f, squares = u[1:].view(factor.dtype).reshape(factor.shape), u[1:] @ u[1:]
            direction = self.block.pack(f @ adjoint(f)) / squares

            def pullback(g: Array) -> Array:
                turn = 2 * u[0] / squares * (self.block.unpack(g) @ f - (g @ direction) * f)
                return unit * np.append(g @ direction, turn.ravel().view(float))

            return unit * u[0] * direction, pullback

        start, top = np.append(values.sum() / unit, factor.ravel().view(float)), self.total / unit
        free = np.full(len(start) - 1, np.inf)
        return Chart(start, np.append(top if self.equation else 0.0, -free), np.append(top, free), at)


def _scattered(groups: Array, values: Array) -> Array:
    """The z with z[groups] = values."""
    z = np.empty(groups.size)
    z[groups] = values
    return z


def recognise(variable: cp.Variable, constraints: Sequence[cp.Constraint]) -> SimpleSet | None:
    """The set that its attributes and these constraints leave a variable; None unless simple and nonempty."""
    try:
        require(not variable.attributes["boolean"] and not variable.attributes["integer"])
        return _assembled(Block(variable, 0), [*constraints, *variable.domain])
    except (NotSimple, InputError):
        return None


def _assembled(block: Block, constraints: Sequence[cp.Constraint]) -> SimpleSet:
    """Limits on single entries make up a box, and there may be one limit on groups of entries."""
    size, semidefinite, joint = block.where.stop, False, list[Sums | Distances]()
    low, high = np.full(size, -np.inf), np.full(size, np.inf)
    for constraint in constraints:
        require(not constraint.parameters() and [v.id for v in constraint.variables()] == [block.variable.id])
        comparison = read_constraint("the constraint", constraint)
        semidefinite |= comparison.form == SEMIDEFINITE
        for limit in read_separable(comparison, block):
            if isinstance(limit, Sums) and np.bincount(limit.rows + 1)[1:].max(initial=0) <= 1:
                (at,) = np.nonzero(limit.rows >= 0)
                ends, upper = limit.limits[limit.rows[at]] / limit.slopes[at], limit.slopes[at] > 0
                floor = np.where(~upper | limit.equation, ends, -np.inf)
                ceiling = np.where(upper | limit.equation, ends, np.inf)
            elif isinstance(limit, Distances) and limit.groups.shape[1] == 1 and not limit.equation:
                at = limit.groups[:, 0]
                floor, ceiling = limit.centre[at] - limit.radii[:, 0], limit.centre[at] + limit.radii[:, 0]
            else:
                joint.append(limit)
                continue
            low[at], high[at] = np.maximum(low[at], floor), np.minimum(high[at], ceiling)
    require(len(joint) <= 1 and low <= high)
    box, free = Box(low, high), np.isinf([low, high]).all()
    require(free or not semidefinite)
    if not joint:
        return Spectral(block, np.inf, False) if semidefinite else box
    (limit,) = joint
    if isinstance(limit, Distances):
        require(
            limit.groups.size == size > len(limit.groups)
            and not semidefinite
            and (free or not limit.equation)
        )
        require((low < high) & np.all([np.isinf(end) | (end == limit.centre) for end in (low, high)], axis=0))
        return Ball(box, limit)
    groups = grouped(limit.rows, limit.slopes)
    totals = limit.limits[limit.rows[groups[:, 0]]] / limit.slopes[groups[:, 0]]
    require(limit.equation or limit.slopes[groups] > 0)
    if semidefinite:
        diagonal = np.flatnonzero(block.pack(np.eye(block.variable.shape[0])))
        require(np.array_equal(groups, [diagonal]) and totals[0] >= 0)
        return Spectral(block, float(totals[0]), limit.equation)
    require(groups.size == size and np.isfinite(low).all() and low[groups].sum(axis=1) <= totals)
    require(not limit.equation or totals <= high[groups].sum(axis=1))
    return Simplex(box, groups, totals, limit.equation)
