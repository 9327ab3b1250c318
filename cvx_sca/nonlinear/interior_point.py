"""A primal-dual interior-point method for nonconvex programs over cones. It proposes points, and proves
nothing.

For a falling μ it takes Newton steps on: minimise cost(v) − μ·Σ log λ(s) subject to rows(v) = s. The line
search, the inertia correction and the constants are those of Wächter and Biegler (Mathematical Programming
106, 2006). Cones are scaled as by Nesterov and Todd (SIAM Journal on Optimization 8, 1998).
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cvx_sca.arrays import EPSILON, Array
from cvx_sca.deadline import check_deadline
from cvx_sca.line_search import step_lengths
from cvx_sca.nonlinear.cones import Frame, Matrix
from cvx_sca.nonlinear.linear_system import Solve, System
from cvx_sca.nonlinear.model import Elastic, Local, Model, Scale, positive, row_maxima, scaled

COLD, WARM = 0.1, 1e-4
"""The first μ, in the unit of cost: from an arbitrary point, and from one that is not to be lost."""
FINISHED, LEAST = 1e-9, 1e-14
"""The μ at which the active constraints can usually be told, and the last one."""
SOLVED, SHRINK, SUPERLINEAR = 10.0, 0.2, 1.5
"""Once the error is below SOLVED·μ, μ becomes the lesser of SHRINK·μ and μ^SUPERLINEAR."""
PUSH = 1e-2
"""A start is moved this far inside its cones, or 10μ if that is less."""
BOUNDARY = 0.99
"""A step goes at most this fraction of the way to the boundary, or 1 − μ if that is more."""
DAMPING, PULL = 0.1, 0.1
"""The barrier would drive a variable that costs nothing to infinity. A proximal term DAMPING·μ slows that,
and a cost PULL·μ for each slack stops it: the paper's κ_d."""
DELTAS = (1e-10, 1e-4, 1e20)
"""The multiple of the identity that is added to the Hessian: always, when first needed, and at most."""
ARMIJO, MARGIN, SWITCH = 1e-4, 1e-5, (2.3, 1.1)
"""The paper's η, γ and (s_φ, s_θ)."""
VIOLATIONS = (1e-4, 2.0)
"""Its θ_min, and the most that any row may be violated by; relative to the first violation or to 1."""
RADIUS, SHORTENINGS = 1.0, 3
"""Where the Hessian is not convex, δ is raised up to so often, until no entry moves by more than this."""
IDLE = 1e-4
"""A multiplier below this fraction of its slack is reported as zero."""
PATIENCE = 15
"""Once μ is `FINISHED`, the method ends after so many steps that neither lower it nor gain."""
CORRECTIONS, SHORTEST = 4, 1e-10
"""The most second-order corrections, and the shortest step."""
JAMMED = (1e-3, 8)
"""After so many steps in a row that are this short, feasibility is restored."""
RESTORATIONS, RESTORATION_STEPS, RESTORED = 8, 100, 1e-2
"""That is done at most so often, in at most so many steps, until this fraction of the violation is left."""


class Iterate(NamedTuple):
    """A point, its multipliers, the step length that led to it, and the μ that it has solved for."""

    here: Local
    y: Array
    length: float
    solved: float


class Direction(NamedTuple):
    """The steps of the variables, of the slacks and of the multipliers."""

    v: Array
    s: Array
    y: Array


def iterates(model: Model, v: Array, mu: float) -> Iterator[Iterate]:
    """The iterates from v, which need not be feasible, until μ is `LEAST` or no step can be found."""
    for _ in range(RESTORATIONS):
        if not (here := model.at(v)).finite:
            return
        run = _Barrier(model, here, mu)
        yield from run
        if not run.violation(run.here, run.s) > FINISHED or run.mu == LEAST or model.hard.all():
            return
        v, mu = restored(model, run.here, run.scale.rows), max(run.mu, min(mu, WARM))
        yield Iterate(model.at(v), run.multipliers, 1.0, np.inf)
        if _violation(model, model.at(v), run.scale.rows) > 0.9 * _violation(model, run.here, run.scale.rows):
            return


def minimise(model: Model, v: Array, mu: float, until: float, steps: int = 100) -> Iterate | None:
    """The first iterate that has solved for μ = `until`, or else the last; None if there is none."""
    last = None
    for count, last in enumerate(iterates(model, v, mu), 1):
        if last.solved <= until or count == steps:
            break
    return last


def _violation(model: Model, here: Local, units: Array) -> float:
    return float(np.linalg.norm(model.cones.violations(here.rows / units)))


def restored(model: Model, here: Local, units: Array) -> Array:
    """A point nearby with far less violation, or else a local minimum of the violation."""
    elastic, before = Elastic(model, units), _violation(model, here, units)
    excess = model.cones.project_dual(-here.rows / units)
    run = _Barrier(elastic, elastic.at(np.r_[here.v, excess[elastic.soft]]), WARM * 100)
    v = here.v
    for count, (there, _, _, solved) in enumerate(run, 1):
        v = there.v[: len(v)]
        done = _violation(model, model.at(v), units) <= RESTORED * before
        if done or solved <= FINISHED or count == RESTORATION_STEPS:
            break
    return v


class _Barrier:
    """The iteration between two restorations. Slacks s and multipliers y are in the units of `scale`."""

    @np.errstate(all="ignore")
    def __init__(self, model: Model, here: Local, mu: float) -> None:
        self.model, self.cones, self.mu, self.inequality = model, model.cones, mu, ~model.cones.zero
        self.delta = 0.0
        push, none = min(PUSH, 10 * mu), np.zeros(model.cones.size)
        self.here, self.scale = here, Scale(model, here, here.terms(none), finite(here.hessian(none)))
        self._move_inside(push)
        self.scale = Scale(model, self.here, self.here.terms(none), finite(self.here.hessian(none)))
        least = 1 / positive(
            self.cones.over_each(row_maxima(self.here.slopes[1] != 0, 1 / self.scale.importance))
        )
        self.weights = np.minimum(model.weights, least) * self.inequality
        self.pull = PULL * self.weights * self._frame(none).function(np.ones_like)
        self.lengths, rows = self.scale.lengths, Frame(self.cones, self.here.rows / self.scale.rows)
        self.s = self.inequality * rows.function(lambda values: np.where(values > push / 10, values, push))
        self.y = mu * self.weights * self._frame(self.s).function(np.reciprocal)
        if self.cones.zero.any():  # The first multipliers of the equations are a least-squares fit.
            gradient, jacobian = self._slopes()
            solve = System(self._identity(), jacobian, 1.0 * self.inequality).factorise(0.0)[0]
            fit = solve(np.r_[gradient - self.y @ jacobian, none])[len(gradient) :]
            self.y += self.cones.zero * fit * (np.abs(fit).max() < 1 / JAMMED[0])
        first = [self.violation(self.here, self.s), self._worst(self.here, self.s)]
        self.limits = np.maximum(first, 1.0) * VIOLATIONS
        self.filter: list[tuple[float, float]] = []

    def _identity(self) -> Matrix:
        return (sparse.eye_array if sparse.issparse(self.here.slopes[1]) else np.eye)(len(self.here.v))

    def _move_inside(self, push: float) -> None:
        """Take least-squares steps until the rows near the boundary are inside: a log has no value on it."""
        self.lengths, near = self.scale.lengths, np.zeros(self.cones.size, bool)
        for _ in range(CORRECTIONS):
            frame = Frame(self.cones, self.here.rows / self.scale.rows)
            low = self.inequality & (frame.second < push / 2) & (self.model.hard | (frame.second > -push))
            if not low.any():
                return
            near |= low
            target = np.where(frame.eigenvectors & near, (push - frame.first).clip(min=0.0), 0.0)
            held, jacobian = near | (self.cones.zero & self.model.hard), frame.rotated(self._slopes()[1])
            system = System(self._identity(), jacobian[held], np.full(held.sum(), PUSH**2))
            step = system.factorise(0.0)[0](np.r_[0 * self.lengths, target[held]])[: len(self.lengths)]
            if not (there := self.model.at(self.here.v + self.lengths * step)).finite:
                return
            self.here = there

    @property
    def multipliers(self) -> Array:
        """y in the program's own units."""
        return self.y * self.scale.cost / self.scale.rows

    def _frame(self, vector: Array) -> Frame:
        return Frame(self.cones, np.where(self.inequality, vector, 1.0))

    def _slopes(self) -> tuple[Array, Matrix]:
        gradient, jacobian = self.here.slopes
        return gradient * self.lengths / self.scale.cost, scaled(jacobian, 1 / self.scale.rows, self.lengths)

    def violation(self, here: Local, s: Array) -> float:
        """θ = ‖rows − s‖₁"""
        return float(self.model.weights @ np.abs(here.rows / self.scale.rows - s))

    def _worst(self, here: Local, s: Array) -> float:
        units = np.maximum(self.scale.rows, row_maxima(self.here.slopes[1], self.lengths))
        return float(np.abs((here.rows - s * self.scale.rows) / units).max(initial=0.0))

    def _barrier(self, here: Local, s: Array) -> float:
        frame, pulled = self._frame(s), self.pull @ (here.rows / self.scale.rows)
        logs = (self.weights * frame.eigenvectors) @ np.log(frame.first)
        return float(here.cost / self.scale.cost + self.mu * (pulled - logs))

    def _longest(self, frame: Frame, step: Array) -> float:
        """The step length that goes `BOUNDARY` of the way to the cones' boundary, or 1."""
        lowest = Frame(self.cones, frame.congruence(self.inequality * step, -0.5)).second.min(initial=0.0)
        return min(1.0, max(BOUNDARY, 1 - self.mu) / -lowest) if lowest < 0 else 1.0

    def __iter__(self) -> Iterator[Iterate]:
        short, vain, solved, length = 0, 0, np.inf, 1.0
        while short < JAMMED[1] and vain < PATIENCE and solved > LEAST:
            before = self.here.cost - FINISHED * self.scale.cost, self.mu
            check_deadline()
            with np.errstate(all="ignore"):
                try:
                    length, solved = self._step(solved)
                except np.linalg.LinAlgError:  # Rounding has put a matrix on the boundary of its cone.
                    length = 0.0
            if not length:
                return
            vain = vain + 1 if before[0] <= self.here.cost and before[1] == self.mu < 10 * FINISHED else 0
            short = short + 1 if length < JAMMED[0] and self.violation(self.here, self.s) > FINISHED else 0
            idle = self.cones.over_each(np.abs(self.y)) < IDLE * self.weights * self.cones.over_each(
                self._frame(self.s).second, np.min
            )
            yield Iterate(self.here, self.multipliers * ~idle, length, solved)

    def _step(self, solved: float) -> tuple[float, float]:
        """Lower μ if it is time, and take a step. Returns its length, or 0, and the last μ solved for."""
        here, size = self.here, len(self.here.v)
        self.lengths = np.maximum(self.lengths, np.abs(here.v))
        (gradient, jacobian), rows = self._slopes(), here.rows / self.scale.rows
        gradient = gradient + self.mu * self.pull @ jacobian
        slacks, duals = self._frame(self.s), self._frame(self.y)
        products = self._frame(slacks.congruence(self.y, 0.5))
        pairs = (products.first / self.weights)[self.inequality & products.eigenvectors]
        largest = max(1.0, float(np.abs(self.y).max(initial=0.0)) * PUSH)
        error = max(
            np.abs((gradient - self.y @ jacobian) / self.scale.importance).max() / largest,
            np.abs(rows - self.s).max(initial=0.0),
        )
        while (
            max(error, np.abs(pairs - self.mu).max(initial=0.0) / largest)
            <= SOLVED * self.mu
            < SOLVED * solved
        ):
            solved = self._lower()

        # The scaling point w has w·y·w = s. In its frame, the condition s·y = μ is diagonal.
        frame = self._frame(slacks.congruence(products.function(lambda values: values**-0.5), 0.5))
        hessian = scaled(finite(here.hessian(self.multipliers)), self.lengths / self.scale.cost, self.lengths)
        system = System(hessian, frame.rotated(jacobian), self.inequality * frame.first * frame.second)
        centre = self.mu * self.weights * duals.function(np.reciprocal)

        def side(excess: Array) -> Array:
            return np.r_[self.y @ jacobian - gradient, frame.inward(centre - self.s - excess)]

        if (solve := self._convexified(system, side(rows - self.s))) is None:
            return 0.0, solved

        def direction(excess: Array) -> Direction:
            z = solve(side(excess))
            dy = -frame.outward(z[size:])
            return Direction(z[:size], self.inequality * (centre - self.s - frame.congruence(dy, 1.0)), dy)

        if not np.isfinite((step := direction(rows - self.s)).v).all():
            return 0.0, solved
        slope = gradient @ step.v - self.mu * (self.weights * slacks.function(np.reciprocal)) @ step.s
        length, taken = self._search(direction, step, float(slope), slacks)
        self.y = self.y + np.where(self.inequality, self._longest(duals, taken.y), length) * taken.y
        if length and np.abs(taken.v).max() < LEAST and self.mu < solved:  # Rounding hides the error.
            solved = self._lower()
        return length, solved

    def _lower(self) -> float:
        solved, self.mu = self.mu, max(min(SHRINK * self.mu, self.mu**SUPERLINEAR), LEAST)
        self.mu, self.filter = max(self.mu, FINISHED) if solved > FINISHED else self.mu, []
        return solved

    def _convexified(self, system: System, b: Array) -> Solve | None:
        """A solver for the system, with so much added to the Hessian that the step descends."""
        delta = least = max(DAMPING * self.mu, DELTAS[0])
        shortened, concave = 0, system.diagonal[: system.variables].clip(max=0.0)
        metric = self.scale.importance / self.model.counts - concave
        while delta < DELTAS[2]:
            solve, convex = system.factorise(delta * metric)
            if (
                convex
                and delta > least
                and shortened < SHORTENINGS
                and np.abs(solve(b)[: system.variables]).max() > RADIUS
            ):
                delta, shortened = 3 * delta, shortened + 1
                continue
            if convex:
                self.delta = self.delta if delta == least else delta
                return system.refined(solve, delta * metric)
            delta = max(8 * delta, self.delta / 3 if self.delta else DELTAS[1])
        return None

    def _search(
        self, direction: Callable[[Array], Direction], step: Direction, slope: float, slacks: Frame
    ) -> tuple[float, Direction]:
        """Move to the first trial point that lowers the barrier function φ or the violation θ enough."""
        theta, phi = self.violation(self.here, self.s), self._barrier(self.here, self.s)
        rounding = 10 * EPSILON * (abs(phi) + 1)
        tiny = np.abs(step.v).max() < np.sqrt(EPSILON) and theta < self.limits[0]
        for length, taken, there, s in self._trials(direction, step, slacks, theta):
            new_theta, new_phi = self.violation(there, s), self._barrier(there, s) - rounding
            if not (np.isfinite(new_phi) and self._worst(there, s) < self.limits[1]):
                continue
            descends = (
                slope < 0
                and theta < self.limits[0]
                and length * np.float64(-slope) ** SWITCH[0] > theta ** SWITCH[1]
            )
            if descends:
                better = new_phi <= phi + ARMIJO * length * slope
            else:
                better = new_theta < (1 - MARGIN) * theta or new_phi <= phi - MARGIN * theta
            novel = all(new_theta < old_theta or new_phi < old_phi for old_theta, old_phi in self.filter)
            if (tiny or (better and novel)) and there.finite:
                if not descends:
                    self.filter.append(((1 - MARGIN) * theta, phi - MARGIN * theta))
                self.here, self.s = there, s
                return length, taken
        return 0.0, step

    def _trials(
        self, direction: Callable[[Array], Direction], step: Direction, slacks: Frame, theta: float
    ) -> Iterator[tuple[float, Direction, Local, Array]]:
        """The longest step, its corrections for the curvature of the rows, and then shorter steps."""

        def trial(length: float, step: Direction) -> tuple[float, Direction, Local, Array]:
            there = self.model.at(self.here.v + length * self.lengths * step.v)
            s, alone = self.s + length * step.s, self.cones.pattern[0]
            s[alone] = np.fmax(s, self.inequality * there.rows / self.scale.rows)[alone]
            return length, step, there, s

        longest, excess = self._longest(slacks, step.s), self.here.rows / self.scale.rows - self.s
        yield (last := trial(longest, step))
        limit = np.inf if self.violation(*last[2:]) > max(theta, LEAST) else 0.0
        for _ in range(CORRECTIONS):
            if not (violation := self.violation(*last[2:])) < limit:
                break
            excess, limit = last[0] * excess + last[2].rows / self.scale.rows - last[3], BOUNDARY * violation
            corrected = direction(excess)
            yield (last := trial(self._longest(slacks, corrected.s), corrected))
        for length in step_lengths(longest / 2, SHORTEST):
            yield trial(length, step)


def finite(hessian: Matrix) -> Matrix:
    """The Hessian with zero for each infinite curvature, such as that of x^1.5 at 0."""
    entries = hessian.data if sparse.issparse(hessian) else hessian
    entries[~np.isfinite(entries)] = 0.0
    return hessian
