"""Newton's method on the KKT conditions, and the certificate that a point meets them.

Feasibility, the multipliers' signs and complementary slackness together say rows = Π(rows − y), where Π
projects onto the cones. Newton's method converges fast on that equation too (Qi and Sun, Mathematical
Programming 58, 1993). It goes to the nearest KKT point, be that a minimum or a saddle.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cvx_sca.arrays import EPSILON, Array
from cvx_sca.deadline import check_deadline
from cvx_sca.nonlinear.cones import Frame, Matrix
from cvx_sca.nonlinear.interior_point import LEAST, WARM, Iterate, finite, minimise
from cvx_sca.nonlinear.linear_system import Solve, System
from cvx_sca.nonlinear.model import (
    Local,
    Model,
    Quadratic,
    Scale,
    curvatures,
    length_that_costs,
    positive,
    row_maxima,
    scaled,
)

STEPS, SETBACKS = 60, 4
"""Newton's method gives up after so many steps, or after so many that are no shorter than the last."""
ERROR, RESIDUAL = 0.1, 1e-3
"""The certificate bounds the Newton step and the four residuals by these fractions of the tolerance."""
SHIFTS, REFINEMENTS = (1e-6, 1e-9, 1e-13), 6
"""Where KKT points are not isolated the system is singular, and the shortest step is wanted. So it is solved
with each of these shifts in turn, refined so often, until what is left of it is rounding error."""
NOISE = 30
"""An entry is zero if it is within this multiple of what rounding errors do to it."""
UNRESOLVED = (1e6, 1e-3)
"""So is one within this multiple, which leaves it under six digits, if it is also this small in its unit."""
NOTHING = 1e-40
"""And so is one below this fraction of its variable's extent. It stands for 0 where the slope is infinite."""
VANISHING = 1e-3
"""An entry that has shrunk to this fraction, and still shrinks, is tried at zero."""
SHORT_OF_EDGE = (1.0, 1 - 1e-8, 0.5)
"""The fractions of a step that are tried, where it would end at an infinite slope or outside the domain."""
BIAS, WEAK = 30.0, 1e-5
"""A row is active if its slack is less than BIAS times the distance that its multiplier would move it. It
binds if that distance is above WEAK times its unit."""
SETTLED = 1e-7
"""Curvature below this, relative to that along the axes, counts as none."""


class Residuals(NamedTuple):
    """How far the four KKT conditions are from holding, each relative to the numbers that it adds up."""

    primal_feasibility: float
    dual_feasibility: float
    stationarity: float
    complementary_slackness: float


class Linearised:
    """The KKT conditions near the point `here` and the multipliers y."""

    @np.errstate(all="ignore")
    def __init__(self, model: Model, here: Local, y: Array) -> None:
        self.model, self.here, self.y, cones = model, here, y, model.cones
        self.hessian, self.terms = finite(here.hessian(y)), here.terms(cones.over_each(np.abs(y)))
        self.sizes = cones.over_each(here.sizes)
        self.scale = scale = Scale(model, here, self.terms, self.hessian)
        stiffness = (self.terms + abs(self.hessian) @ scale.lengths) / scale.lengths
        self.columns = positive(stiffness, scale.cost / scale.lengths**2) ** -0.5
        changes = positive(
            cones.over_each(row_maxima(here.slopes[1], self.columns)), scale.rows / np.sqrt(scale.cost)
        )
        fading = (curvatures(self.hessian, self.terms, here.v) == 0) & (self.hessian.diagonal() < 0)
        reach = np.where(fading, positive(scale.lengths / self.terms) ** 0.5, self.columns)
        self.balance = BIAS * np.maximum(changes, cones.over_each(row_maxima(here.slopes[1], reach))) ** 2
        self.frame = frame = Frame(cones, here.rows - self.balance * y)
        first, second = frame.first, frame.second
        # Π's derivative is diagonal in the frame: 0 for active rows, and 1 for those that drop out.
        slope = np.where(
            first * second < 0, np.maximum(first, second) / np.abs(first - second), first + second > 0
        )
        self.slope = np.where(cones.zero, 0.0, slope)
        self.active = self.slope < 1 - EPSILON
        self.jacobian = frame.rotated(here.slopes[1])[self.active]
        self.bends = (self.balance * self.slope / (1 - self.slope))[self.active]
        self.units = np.r_[self.columns, 1 / np.maximum(changes[self.active], np.sqrt(self.bends))]
        self.epsilon = EPSILON * model.precision / Model.precision
        self._solvers: list[tuple[System, Solve]] = []

    def system(self, kept: Array | slice = slice(None)) -> System:
        """The scaled system of the active rows, or of those of them that are `kept`."""
        rows = self.units[len(self.columns) :]
        jacobian = scaled(self.jacobian, rows, self.columns)[kept]
        return System(
            scaled(self.hessian, self.columns, self.columns),
            jacobian,
            (self.bends * rows**2)[kept],
        )

    def solvers(self) -> Iterator[tuple[System, Solve]]:
        """A solver for each of the `SHIFTS`."""
        for k, shift in enumerate(SHIFTS):
            if k == len(self._solvers):
                system = self._solvers[0][0] if k else self.system()
                self._solvers.append(
                    (system, system.pivoted(shift) if k else system.factorise(shift, shift)[0])
                )
            yield self._solvers[k]

    @cached_property
    def noise(self) -> Array:
        """What rounding errors in the conditions do to the solution, for the variables and active rows."""
        system, solve = next(self.solvers())
        sizes = abs(system.matrix) @ np.abs(
            np.r_[self.here.v, self.frame.inward(self.y)[self.active]] / self.units
        )
        sizes += self.units * np.r_[self.terms, self.sizes[self.active]]
        errors = np.random.default_rng(0).standard_normal((2, len(sizes))) * sizes * self.epsilon
        return self.units * np.nan_to_num(np.maximum(*(np.abs(solve(error)) for error in errors)))

    def lengths(self, v: Array) -> tuple[Array, Array]:
        """Each entry's scale, and whether the entry is zero. The scale is its magnitude. For a zero, it is
        the length that costs as much as moving the cheapest other entry by its magnitude, or else 1."""
        own, bends = self.model.magnitudes(v), curvatures(self.hessian, self.terms, v)
        noise, units = self.noise[: len(v)], self.scale.lengths
        zero = own <= NOISE * (noise + EPSILON * units) + np.minimum(
            UNRESOLVED[0] * noise, UNRESOLVED[1] * units
        )
        zero |= own <= NOTHING * self.scale.extents
        costs = (self.terms * own + bends * own**2 / 2)[: self.model.size][~zero[: self.model.size]]
        cheapest = costs[costs > 0].min(initial=np.inf)
        return np.where(zero, positive(length_that_costs(cheapest, self.terms, bends)), own), zero

    @cached_property
    def swamped(self) -> Array:
        """The entries whose slopes are so large that their curvature is all but lost in rounding."""
        bends = abs(self.hessian) @ self.lengths(self.here.v)[0]
        return (bends > 0) & (self.model.precision * self.terms > SETTLED * bends)

    def changes(self, lengths: Array) -> Array:
        """By how much each row can change when the entries move by these lengths."""
        return self.model.cones.over_each(abs(self.here.slopes[1]) @ lengths)

    @np.errstate(all="ignore")
    def step(self) -> tuple[Array, Array, Array, bool]:
        """The Newton step, its rounding error, the next multipliers, and whether it solves the system."""
        here, frame, size, precision = self.here, self.frame, len(self.columns), self.model.precision
        held = frame.inward(self.y) * self.active
        excess = frame.inward(here.rows) - frame.eigenvectors * self.slope * frame.first
        excess = (excess / (1 - self.slope))[self.active]
        changes = self.changes(np.minimum(self.lengths(here.v)[0], self.scale.lengths))[self.active]
        excess *= np.abs(excess) > EPSILON * (changes + self.sizes[self.active])
        b = -self.units * np.r_[here.residual(frame.outward(held)), excess]
        errors = np.where(self.swamped, 4 * self.epsilon, precision) * self.terms
        allowed = self.units * np.r_[errors, precision * changes]
        z, solved = self._shortest(b, allowed)
        step, errors = self.units * z, precision * np.abs(z).max() * self.units
        held[self.active] -= step[size:]
        y = frame.outward(held)
        noise = np.zeros(len(y))
        noise[self.active] = NOISE * self.noise[size:] + errors[size:]
        y *= self.model.cones.over_each(np.abs(held) > noise)
        return step[:size], errors[:size], y, solved

    def _shortest(self, b: Array, allowed: Array) -> tuple[Array, bool]:
        first = None
        for system, solve in self.solvers():
            z, rest = np.zeros(len(b)), b
            for _ in range(REFINEMENTS):
                z = z + solve(rest)
                rest = b - system.matrix @ z
                if (np.abs(rest) <= allowed + 8 * EPSILON * (abs(system.matrix) @ np.abs(z)).max()).all():
                    return z, True
            first = z if first is None or not np.isfinite(first).all() else first
        assert first is not None
        return first, False

    def determined(self, lengths: Array, tolerance: float) -> bool:
        """Whether rounding leaves each entry that has curvature within the tolerance. A huge slope that a
        constraint cancels, as of 1e15·Σx where Σx = 1, leaves no digits for the rest of the cost."""
        if (self.noise[: len(lengths)] > tolerance * np.maximum(lengths, self.scale.lengths)).any():
            return False
        errors, doubtful = self.epsilon * self.terms, self.swamped
        if not doubtful.any():
            return True
        *_, (_, solve) = self.solvers()
        signs = np.random.default_rng(0).standard_normal(len(errors))
        moves = self.units * solve(self.units * np.pad(signs * errors * doubtful, (0, self.active.sum())))
        return bool((np.abs(moves[: len(errors)]) <= tolerance * lengths)[doubtful].all())

    def response(self, gradient: Array, rows: Array) -> Array:
        """How the solution moves, to first order, when the Lagrangian's gradient and the rows change."""
        b = -self.units * np.r_[gradient, self.frame.inward(rows)[self.active]]
        return (self.units * next(self.solvers())[1](b))[: len(gradient)]

    def residuals(self, lengths: Array, curvature: Matrix) -> Residuals:
        """The four residuals, for entries of this scale and the magnitudes of a Hessian."""
        cones, rows, y = self.model.cones, self.here.rows, self.y
        changes, largest = self.changes(lengths), cones.over_each(np.abs(y))
        rounding = 4 * EPSILON * self.sizes
        products = np.abs(cones.over_each(y * rows, np.sum)) * ~cones.zero
        return Residuals(
            _worst((cones.violations(rows) - rounding).clip(min=0.0), changes),
            _worst(cones.violations(y) * ~cones.zero, largest),
            _worst(np.abs(self.here.residual(y)), self.terms + curvature @ lengths),
            _worst((products - largest * rounding).clip(min=0.0), largest * changes),
        )

    @np.errstate(all="ignore")
    def least_curvature(self) -> Array | None:
        """The direction along the binding constraints in which the Lagrangian curves least; None if it curves
        upwards in all of them, which is the second-order sufficient condition for a local minimum."""
        size = len(self.columns)
        forces = self.balance * np.abs(self.frame.inward(self.y)) / BIAS
        binding = (self.model.cones.zero | ~self.frame.eigenvectors | (forces > WEAK * self.scale.rows))[
            self.active
        ]
        system, delta = self.system(binding), -SETTLED
        while not (found := system.factorise(delta))[1] and delta < size:
            delta = max(4 * delta, SETTLED)
        if delta < 0:
            return None
        direction = np.random.default_rng(0).standard_normal(size)
        for _ in range(STEPS // 2):  # inverse iteration
            direction = found[0](np.r_[direction, np.zeros(binding.sum())])[:size]
            direction /= np.abs(direction).max()
        direction = np.nan_to_num(direction) * self.columns
        return direction / (np.abs(direction / self.scale.lengths).max() or 1.0)


@np.errstate(all="ignore")
def _worst(errors: Array, sizes: Array) -> float:
    return float(np.where(errors == 0, 0.0, errors / sizes).max(initial=0.0))


class Certificate(NamedTuple):
    """A KKT point: its residuals and the next Newton step are far below the tolerance."""

    point: Linearised
    lengths: Array
    zero: Array
    residuals: Residuals


def first_multipliers(model: Model, here: Local) -> Array:
    """The multipliers of the program that is linearised here, and has a proximal term."""
    none = np.zeros(model.cones.size)
    if not len(none):
        return none
    hessian, terms = finite(here.hessian(none)), here.terms(none)
    scale = Scale(model, here, terms, hessian)
    found = proximal_step(
        model, here, here.slopes[0], scale.importance * scale.cost / scale.lengths**2 / BIAS
    )
    return none if found is None else found.y


def proximal_step(model: Model, here: Local, gradient: Array, curvature: Array) -> Iterate | None:
    """The minimum of gradientᵀd + Σ curvature·d²/2 over the linearised constraints."""
    diagonal = (sparse.diags_array if sparse.issparse(here.slopes[1]) else np.diag)(curvature)
    quadratic = Quadratic(model, here.v, here.rows, (gradient, here.slopes[1]), diagonal)
    return minimise(quadratic, here.v, 10 * WARM, 100 * LEAST)


def certified(model: Model, here: Local, y: Array, tolerance: float) -> Certificate | None:
    """The KKT point that Newton's method finds from here, if it finds one."""
    first, last, setbacks, tried = model.magnitudes(here.v), np.inf, 0, False
    units: Array | None = None
    for _ in range(STEPS):
        check_deadline()
        point = Linearised(model, here, y)
        step, errors, following, solved = point.step()
        if not np.isfinite(step).all() or not np.isfinite(following).all():
            return None
        v = np.where(np.abs(here.v + step) > errors, here.v + step, 0.0)
        (lengths, zero), stays = point.lengths(here.v), point.lengths(v)[1]
        moved = (np.abs(step) - 4 * point.noise[: len(step)]).clip(min=0.0)
        near = _worst(moved[: model.size], np.where(zero & ~stays, 0.0, lengths)[: model.size])
        if solved and near <= ERROR * tolerance and (found := _checked(point, step, tolerance)):
            return found
        units = point.scale.lengths if units is None else units
        distance = _worst(np.abs(step), units)
        setbacks, last = setbacks + (distance >= last), distance
        if setbacks > SETBACKS:
            return None
        first, own = np.maximum(first, model.magnitudes(v)), model.magnitudes(v)
        vanishing = (
            (own > 0)
            & (own < VANISHING * first)
            & (own < NOISE * np.abs(step))
            & (own > VANISHING * np.abs(step))
        )
        vanishing |= (own <= 2 * own[point.swamped].max(initial=-1.0)) & (near <= ERROR * tolerance)
        trials = [here.v + fraction * (v - here.v) if fraction < 1 else v for fraction in SHORT_OF_EDGE]
        if vanishing.any() and not tried:
            tried = True
            trials.insert(0, np.where(vanishing, 0.0, v))
        if (there := next((trial for trial in map(model.at, trials) if trial.finite), None)) is None:
            return None
        cut = not np.array_equal(there.v, v) and not vanishing.any()
        here, y = there, first_multipliers(model, there) if cut else following
    return None


def _checked(point: Linearised, step: Array, tolerance: float) -> Certificate | None:
    """The certificate, if the residuals allow it.

    Where the gradient's terms all vanish, it is compared with what it changes by. Beside a pole that change
    is huge, but only there. So the curvature counts only as far as it still holds a little way off.
    """
    model, here, y = point.model, point.here, point.y
    (lengths, zero), limit = point.lengths(here.v), max(RESIDUAL * tolerance, 10 * model.precision)
    curvature = abs(point.hessian)
    if not max(residuals := point.residuals(lengths, curvature)) <= limit or here.at_kink(y):
        return None
    if point.residuals(lengths, 0 * curvature).stationarity > limit:
        away = model.at(here.v + step * (ERROR * tolerance / (_worst(np.abs(step), lengths) or 1.0)))
        if away.finite and point.residuals(lengths, abs(finite(away.hessian(y)))).stationarity > limit:
            return None
    return Certificate(point, lengths, zero, residuals) if point.determined(lengths, tolerance) else None
