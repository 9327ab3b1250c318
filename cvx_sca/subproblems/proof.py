"""The certificate of a subproblem with a power budget: its scale, its rounding and its first-order bound.

Nothing here evaluates the objective itself, because a constant in it, such as τ·center² on an idle mode,
would swamp the differences that matter.
"""

from dataclasses import replace

import numpy as np

from cvx_sca.arrays import EPSILON, Array, unwrap
from cvx_sca.subproblems.certificate import Certificate
from cvx_sca.subproblems.surrogate import Surrogate, Tangent

LEAN = 2e-11
"""A tangent of the log term that is flatter by this share costs about as much of the scale. In return, an
error of that size in the gradient promises nothing, however loose the budget."""

FAINTEST = 1e-20
"""The least rate, in nats, that a loss is compared with, on a channel that can carry so much."""


def improvement(sub: Surrogate, here: Tangent, there: Tangent, shift: Array | float = 0.0) -> Array:
    """objective(there) − objective(here), if each unit of power is charged `shift`."""
    space, x, y = sub.feasible_set, here.point, there.point
    pull = space.expand(sub.tau) * ((sub.center - x) + (sub.center - y))
    return sub.total(there.rate - here.rate) + space.inner(space.shifted(sub.linear, -shift) + pull, y - x)


def gradient(sub: Surrogate, here: Tangent, shift: Array | float = 0.0) -> tuple[Array, Array]:
    """The objective's gradient less `shift` per unit of power, and the margin that covers its rounding."""
    space = sub.feasible_set
    rate, linear = sub.weighted(here.slope), space.shifted(sub.linear, -shift)
    proximal = space.expand(2 * sub.tau) * (sub.center - here.point)
    return rate + linear + proximal, sub.margin(here.point, abs(rate) + abs(linear) + abs(proximal))


def common_reward(sub: Surrogate, x: Array) -> Array:
    """The linear term on the fullest mode that has room, if it is positive.

    While the budget binds, a reward that all modes share is a constant. It is taken out of the linear term
    and of the multiplier alike, so that it costs the other terms no digits.
    """
    space = sub.feasible_set
    fullest = space.free_powers(x).argmax(axis=-1)[..., None]
    return np.maximum(np.take_along_axis(space.diagonal(sub.linear), fullest, axis=-1)[..., 0], 0.0)


def settled(sub: Surrogate, x: Array) -> Array:
    """x made feasible: negative powers go, masks hold, and an excess is scaled away.

    Unlike a projection, this leaves the last digits of a nearly idle mode alone.
    """
    space, point = sub.feasible_set, sub.tangent(x).point
    spent = space.spent(point)
    return point * space.expand(np.divide(sub.power, spent, out=np.ones_like(spent), where=spent > sub.power))


def yardsticks(sub: Surrogate, here: Tangent) -> tuple[Array, Array]:
    """What a loss is compared with, and what a violation of a constraint is compared with.

    These are ρ·rate + min(gain over silence, ρ) and the power spent. If silence is optimal they would vanish,
    and are ρ and the power that could change the objective by ρ. With a weight for each block, the lone ρ is
    `sub.weight`.
    """
    space, x, rate, rho = sub.feasible_set, here.point, sub.total(here.rate), sub.weight
    gain = rate + space.inner(sub.linear + space.expand(sub.tau) * (2 * sub.center - x), x)
    floor = np.minimum(FAINTEST * rho, space.norm(sub.weighted(here.slope)) * sub.power)
    scale = rate + floor + np.clip(gain, 0.0, np.where(rho > 0, rho, np.inf))
    unit = space.spent(x)
    if (idle := (gain <= 0) | (sub.power == 0)).any():
        origin = sub.tangent(np.zeros_like(x))
        g, margin = gradient(sub, origin)
        # A direction with neither gain nor price has a slope of zero, to which rounding gives either sign.
        silent = idle & (space.gap(origin.point, g - 2 * margin) <= 0)
        steepest = space.norm(g) + space.norm(sub.weighted(origin.slope))
        reach = np.divide(rho, steepest, out=np.full(unit.shape, np.inf), where=rho * steepest > 0)
        scale = np.where(silent, rho, scale)
        unit = np.where(
            silent, np.maximum(unit, np.minimum(reach, np.where(sub.power, sub.power, 1.0))), unit
        )
    return scale, np.where(sub.power > 0, np.minimum(unit, sub.power), unit)


def violations(sub: Surrogate, x: Array, unit: Array) -> dict[str, Array]:
    """Each constraint's breach as a fraction of `unit`, and at most 1 where that is zero."""
    excesses = sub.feasible_set.excesses(x)
    return {
        name: np.divide(excess, unit, out=np.array(excess > 0, float), where=(excess > 0) & (unit > 0))
        for name, excess in excesses.items()
    }


def rounding(sub: Surrogate, here: Tangent) -> Array:
    """What rounding the answer's last bits, and the gradient's, can change in a bound."""
    margin = gradient(sub, here, common_reward(sub, here.point))[1]
    powers = sub.feasible_set.diagonal(margin) * sub.feasible_set.free_powers(here.point)
    return 2 * powers.sum(axis=-1) + sub.total(here.rate * (2 * EPSILON + here.error**2))


def certify(sub: Surrogate, x: Array, tolerance: float, sharpen_below: float = np.inf) -> Certificate:
    """See `Subproblem.certify`. A relative gap above `sharpen_below` keeps its first-order bound."""
    space = sub.feasible_set
    with np.errstate(all="ignore"):  # whatever overflows ends as an infinite gap
        here = sub.tangent(x)
        scale, unit = yardsticks(sub, here)
        violation = np.max(list(violations(sub, x, unit).values()), axis=0)
        noise, (g, margin) = rounding(sub, here), gradient(sub, here)
        outside, raised = outside_effect(sub, x, here), space.safely_above(g + margin)
        # Raising the gradient also overstates what x earns; `noise` allows for only a part of that.
        overstated = (space.diagonal(raised - g + margin) * space.free_powers(here.point)).sum(axis=-1)
        bound = np.full(sub.batch_shape, np.inf)
        for attempt in (_linear_bound, _leaning_bound, _proximal_bound):
            bound = np.fmin(bound, attempt(sub, here, raised) + np.maximum(overstated - noise, 0.0))
            proof = Certificate.of(violation, bound + outside, scale, noise)
            left = np.asarray(proof.relative_gap > tolerance) & np.isfinite(outside)
            if not left.any():
                return proof
        if not (left := left & (proof.relative_gap <= sharpen_below)).any():
            return proof
        wanted = tolerance * scale / 2 + noise
        shortfall, mu = np.full(bound.shape, np.inf), np.zeros(bound.shape)
        shortfall[left], mu[left] = sub.where(left).lagrangian_bound(
            Tangent(*(np.asarray(part)[left] for part in here)), bound[left], wanted[left]
        )
        unspent = mu * (abs(sub.power - space.spent(here.point)) + 2 * EPSILON * sub.power)
        second = Certificate.of(violation, shortfall + outside, scale, noise, unspent, mu * sub.power)
        return replace(
            proof,
            gap=unwrap(np.minimum(proof.gap, second.gap)),
            relative_gap=unwrap(np.minimum(proof.relative_gap, second.relative_gap)),
        )


def outside_effect(sub: Surrogate, x: Array, here: Tangent) -> Array:
    """How far the objective at x can lie from that at `here.point`: a negative power earns no credit."""
    space = sub.feasible_set
    moved = space.symmetrised(x) - here.point
    if not moved.any():
        return np.zeros(sub.batch_shape)
    pull = sub.linear + space.expand(sub.tau) * (2 * (sub.center - here.point) - moved)
    drop = abs((here.slope.conj() * moved).real.reshape(*sub.rho.shape, -1).sum(axis=-1))
    return abs(space.inner(pull, moved)) + sub.total(
        np.where(drop < 1, -np.log1p(-drop * (drop < 1)), np.inf)
    )


def _linear_bound(sub: Surrogate, here: Tangent, g: Array) -> Array:
    """By concavity, the loss is at most the largest ⟨g, y − x⟩ over feasible y."""
    return sub.feasible_set.gap(here.point, g)


def _leaning_bound(sub: Surrogate, here: Tangent, g: Array) -> Array:
    """logdet M ≤ tr(W M) − logdet W − n for any W ≻ 0. Here W is (1 − LEAN)·M(x)⁻¹."""
    space = sub.feasible_set
    flatter = g - LEAN * sub.weighted(here.slope)
    return space.gap(here.point, flatter) + sub.total(space.shape[-1] * LEAN**2)


def _proximal_bound(sub: Surrogate, here: Tangent, g: Array) -> Array:
    """The largest ⟨g, y − x⟩ − τ‖y − x‖², with the error of the projection that finds y.

    Blocks are projected one by one, so their number counts only in the error of the power spent.
    """
    space = sub.feasible_set
    error = space.shape[-1] * EPSILON * sub.power
    bound = space.gap(here.point, g, sub.tau) + error * (space.norm(g) + sub.tau * error)
    others = space.diagonal(g).shape[-1] / space.shape[-1] - 1
    return bound + others * error * space.multiplier(g) if others else bound
