"""Steps of all users together, for constraints that join them or are not convex, and for a maximum of costs.

On fixed samples, a subproblem may break a constraint at a price, which rises until none is broken (Lipp and
Boyd, "Variations and extension of the convex-concave procedure", 2016). So the start need not be feasible. A
step must lower the cost plus those penalties. With random samples, the constraints' values and gradients are
averaged as Algorithm 1 averages the cost's (Liu, Lau and Kananian, "Stochastic successive convex
approximation for non-convex constrained stochastic optimization", 2019).
"""

from collections import deque
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from cvx_sca.algorithm.methods import Iteration, Method, Move
from cvx_sca.arrays import EPSILON, Array
from cvx_sca.expressions.curvature import convexified
from cvx_sca.optimality.kkt import joint_of
from cvx_sca.problems.sources import Samples

if TYPE_CHECKING:
    from cvx_sca.modelled.joint import Joint, Step
    from cvx_sca.modelled.rows import Local

SOFT, FIRM, HARDEST = 0.1, 100.0, 1e8
"""The penalties on a breach, where 1 makes a row as steep as the cost: at an infeasible start, while nothing
is broken, and at most."""
DAMPING = (1e-10, 0.1)
"""The proximal term at its least and at first, where 1 holds a gradient step to the size of the variables."""
LONG_STEP, KEPT_STEPS = 0.03, 25
"""All convex summands are kept while the steps are above this share of x, for at most this many steps."""
ARMIJO = 0.05
"""A step must gain this share of what the subproblem promises."""
PATIENCE = 8
"""At the hardest penalties, the breaches must fall by 1% within so many steps."""
DEPTH = 6
"""How many earlier steps Anderson's extrapolation combines."""


def averaged_step(now: Iteration) -> Move:
    """Algorithm 1 with a surrogate for each constraint too. Rows that are not random stay exact."""
    joint = joint_of(now.problem)
    here, memory = joint.rows.at(joint.inward(now.x), now.samples), now.memory
    size, means, rho = len(here.x), len(here.values), np.where(joint.rows.random, now.rho, 1.0)
    kept, rest = here.kept.sum(axis=0)[:means], here.rest.copy()
    values = (1 - rho) * memory.get("values", 0.0) + rho * (here.values - kept)
    earlier = (1 - rho[:, None]) * memory.get("gradients", 0.0)
    rest[:, :means] *= rho[:, None]
    rest[:, :means, :size] += earlier
    gradients = (rest[:, :means, :size] + rest[:, :means, size:] @ here.rises).mean(axis=0)
    weights, lengths, smooth = joint.plain_weights(here), joint.lengths(here.x), joint.has_smooth
    weights[:, 1:means] = memory.get("multipliers", 0.0)
    hessian = now.averaged("hessian", joint.hessian(here, weights, now.samples, smooth))
    tau = np.repeat(now.tau, joint.space.sizes)
    model = here._replace(values=values + kept, rest=rest)
    scale = max(np.abs(here.gradients[0] * lengths).max(), (tau * lengths**2).max()) or 1.0
    curvature = convexified(hessian, lengths) + np.diag(2 * tau)
    found = joint.steps(
        model, curvature, lengths, FIRM * scale / _steepness(model, lengths), smooth=smooth, polish=False
    )
    move = now.gamma * found[0].move if found else np.zeros(size)
    met = found and not found[0].breaches.any()
    memory = {
        "values": values + gradients @ move,
        "gradients": gradients,
        "hessian": hessian,
        "multipliers": now.averaged("multipliers", found[0].multipliers if met else weights[0, 1:means]),
    }
    return Move(joint.outward(joint.settled(here.x + move)), memory)


AVERAGED = Method(averaged_step, takes=frozenset({"tau"}), tracks="rows")
"""What "best-response" is for a problem with constraints."""


def _steepness(here: "Local", lengths: Array, share: float = 1.0) -> Array:
    """By how much each constraint changes within `lengths`, but at least a `share` of its value."""
    found = np.maximum(np.abs(here.gradients[1:] * lengths).max(axis=1), share * np.abs(here.values[1:]))
    return np.where(found > 0, found, 1.0)


class Descent:
    """The iteration on fixed samples. It ends where it converges, or finds no way on."""

    def __init__(self, joint: "Joint", samples: Samples, x: Array, tolerance: float, soft: bool) -> None:
        self.joint, self.samples, self.tolerance = joint, samples, tolerance
        self.here = here = joint.rows.at(x, samples)
        self.lengths = np.maximum(joint.lengths(x), joint.usual if soft else 0.0)
        self.weights, self.share = joint.plain_weights(here), 1.0 if soft else 0.0
        self.shorts = 0
        self.broken: deque[Array] = deque(maxlen=PATIENCE)
        self.normals: Array | None = None
        self.damping, self.smooth = DAMPING[1], joint.has_smooth and soft
        self.firmness = SOFT if soft and joint.violations(here, samples).max(initial=0.0) > 1e-6 else FIRM
        self.penalties = self.prices = np.zeros(len(here.values) - 1)
        self._limits = np.full(len(self.prices), np.inf)
        self.past: deque[tuple[Array, Array]] = deque(maxlen=DEPTH + 1)

    def __iter__(self) -> Iterator[tuple[Array, float]]:
        """Each new point, and the share of the subproblem's step that led to it."""
        failures, count, last = 0, 0, None
        while failures < 4 and self.here.finite:
            before, count = self.here, count + 1
            step = self._solve(before, last)
            length = self._advance(step) if step else 0.0
            failures = 0 if length else failures + 1
            if length:
                yield self.here.x, length
            if step is None:
                self.damping, self.smooth = 100 * max(self.damping, 1e-4), False
                continue
            last, self.share = step, float(np.abs(step.move / self.lengths).max())
            if step.breaches.any():
                if self.firmness == HARDEST and self._stuck(before, step):
                    return
                failures *= self.firmness == HARDEST
            elif self.smooth and (self.share < LONG_STEP or count >= KEPT_STEPS or not length):
                self.smooth = False
                self.past.clear()
            elif not self.smooth and self._converged(step):
                return

    def _stuck(self, before: "Local", step: "Step") -> bool:
        """Whether the breaches have stopped falling: in the subproblem, or over the last steps."""
        self.broken.append(self.joint.breaches(before.values))
        first, now, promised = (self.penalties @ b for b in (self.broken[0], self.broken[-1], step.breaches))
        return bool(now < 1.0001 * promised or (len(self.broken) == PATIENCE and first < 1.01 * now))

    def _converged(self, step: "Step") -> bool:
        short = (np.abs(step.move) <= 0.3 * self.tolerance * self.joint.sizes(self.here.x)).all()
        feasible = self.joint.violations(self.here, self.samples).max(initial=0.0) < 1e-7
        self.shorts += bool(short)
        done = self.damping < 1 and self._promise < 1e-9 * abs(self.here.values[0])
        spent = self.shorts > (0 if done or self.share < 1e-11 else 6)
        return bool(spent or (feasible and self._promise < 1e-13 * step.answer.unit))

    def _solve(self, here: "Local", last: "Step | None") -> "Step | None":
        """Set the scales and the penalties for this point, and solve its subproblem."""
        joint = self.joint
        self.lengths = lengths = np.maximum(joint.lengths(here.x), self.lengths / 4)
        hessian = joint.hessian(here, self.weights, self.samples, self.smooth)
        self._scale = float(np.abs(here.gradients[0] * lengths).max())
        if joint.rows.labels:  # where the cost is flat, the constraints must still be worth meeting
            self._scale = max(self._scale, 1e-6 * joint.usual_slope(self.samples))
        self._scale = self._scale or 1.0
        steepness, breaches = _steepness(here, lengths), joint.breaches(here.values)
        self._level = level = self._scale / _steepness(here, lengths, 1e-3)
        # Far outside, a cost can fall faster than any penalty rises. So the breaches are limited.
        near = last is None or (breaches < 0.1 * steepness).all()
        self._limits = 3 * steepness if near else self._limits
        if last is None:
            self.penalties = level * np.where(joint.rows.convex, FIRM, self.firmness)
        elif last.breaches.any():
            growth = 2.0 if self.firmness < 0.1 * FIRM else 10.0
            self.firmness = min(growth * self.firmness, HARDEST)
            self.penalties = (growth * self.penalties).clip(self.firmness * level, HARDEST * level)
            self.damping = max(self.damping, DAMPING[1] if self.firmness < FIRM else 0.0)
        else:
            self.firmness, self.penalties = FIRM, np.maximum(FIRM * level, 10 * np.abs(last.multipliers))
        damping = np.diag(self.damping * self._scale / lengths**2)
        self._curvature = convexified(hessian, lengths, self.normals) + damping
        return self._step(here)

    def _step(self, here: "Local") -> "Step | None":
        settings = {"smooth": self.smooth, "polish": self.share < 1e-2 and not self.smooth}
        rounds = 1 + (self.share < 1e-4)
        found = self.joint.steps(
            here, self._curvature, self.lengths, self.penalties, rounds=rounds, **settings
        )
        return found[-1]._replace(answer=found[0].answer) if found else None

    def _merit(self, values: Array) -> float:
        merit = values[0] + self.prices @ self.joint.breaches(values)
        allowed = np.isfinite(values).all() and (self.joint.breaches(values) <= self._limits).all()
        return float(merit) if allowed else np.inf

    def _advance(self, step: "Step") -> float:
        """Move to the first candidate that gains enough. Returns its share of the step, or 0."""
        joint, here, rows = self.joint, self.here, self.joint.rows
        wanted = np.maximum(2 * np.abs(step.multipliers), np.maximum(self.prices / 2, SOFT * self._level))
        self.prices = np.minimum(wanted, self.penalties)
        self._promise = promise = step.gain + self.prices @ (joint.breaches(here.values) - step.breaches)
        merit, terms = self._merit(here.values), np.abs(here.values) + np.abs(here.gradients) @ np.abs(here.x)
        rounding = 64 * EPSILON * (terms[0] + self.prices @ terms[1:]) + step.answer.error * step.answer.unit
        self.weights, self.normals = step.weights, step.answer.normals
        self.past.append((here.x + step.move, step.move))
        for x, length in self._candidates(step):
            x = joint.settled(x)
            gain = merit - self._merit(rows.values(x, self.samples))
            unseen = length == 1 and gain == 0 and self.share < 1e-2  # as when log(1 + x²) rounds to 0
            if unseen or gain > ARMIJO * length * promise - rounding * (length == 1):
                if not (there := rows.at(x, self.samples)).finite or self._cliff(there):
                    continue
                self.here = there
                if length < 0.9:
                    self._damp(step, length)
                elif gain > 0.3 * promise:
                    self.damping = max(self.damping / 6, DAMPING[0])
                return length if gain > 0 or promise > -rounding else 0.0
        self._damp(step, 1e-3)
        return 0.0

    def _cliff(self, there: "Local") -> bool:
        """Whether the step lands where a slope is all but infinite, as that of a root is at zero."""
        before, after = (np.abs(at.gradients * self.lengths).max(axis=1) for at in (self.here, there))
        moved = np.abs(there.values - self.here.values)
        return bool(
            (after > 1e4 * np.maximum(before, moved))[before > 0].any()
            and np.abs(there.x - self.here.x).max() > 0
        )

    def _damp(self, step: "Step", length: float) -> None:
        """Make the next step about as short as this one had to be."""
        square = np.sum((step.move / self.lengths) ** 2) * self._scale
        enough = 0.5 * max(self._promise, 0.0) / (length * square) if square else 0.0
        self.damping = max(2 * self.damping, min(enough, 1e3 * max(self.damping, 1e-3)))
        self.past.clear()

    def _candidates(self, step: "Step") -> Iterator[tuple[Array, float]]:
        """An extrapolation if the steps shrink slowly, the step, its correction, and then shorter steps."""
        here, rows = self.here, self.joint.rows
        if len(self.past) > 3 and not step.breaches.any() and (x := self._extrapolated(step)) is not None:
            yield x, 1.0
        yield here.x + step.move, 1.0
        there = rows.values(self.joint.settled(here.x + step.move), self.samples)
        if np.isfinite(there).all() and (
            (self.joint.breaches(there) > step.breaches).any()
            or step.multipliers @ (step.values - there[1:]) > ARMIJO * self._promise
        ):
            # The constraints curve away from their model, into a breach or into slack that the cost pays
            # for. Aiming off by as much corrects for that.
            shifted = here._replace(values=here.values + np.append(0.0, there[1:] - step.values))
            if corrected := self._step(shifted):
                yield here.x + corrected.move, 1.0
        for length in (0.95, *0.5 ** np.arange(1, 24)):
            yield here.x + length * step.move, length

    def _extrapolated(self, step: "Step") -> Array | None:
        """The answer to the subproblem at Anderson's extrapolation, if that beats the plain step."""
        targets, moves = (np.array(column) / self.lengths for column in zip(*self.past, strict=True))
        if np.linalg.norm(moves[-1]) < 0.3 * np.linalg.norm(moves[-2]):
            return None
        weights = np.linalg.lstsq(np.diff(moves, axis=0).T, moves[-1], rcond=1e-7)[0]
        jump = -weights @ np.diff(targets, axis=0)
        if jump @ moves[-1] < 0:  # it heads for a saddle that the steps are leaving
            jump = len(self.past) * moves[-1]
        rows, plain = self.joint.rows, self.joint.settled(self.here.x + step.move)
        there = rows.at(self.lengths * (targets[-1] + jump), self.samples)
        if there.finite and (further := self._step(there)):
            x = self.joint.settled(there.x + further.move)
            if self._merit(rows.values(x, self.samples)) < self._merit(rows.values(plain, self.samples)):
                self.past.append((x, further.move))
                return x
        return None
