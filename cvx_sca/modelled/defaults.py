"""The default start and τ, from the cost's own scale and curvature. A bound that is far away plays no part.

The scale is found on the way from the feasible point nearest to zero out into each user's set. It is the
distance at which the cost's gradient stops following the power law with which it sets out.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from cvx_sca.arrays import Array
from cvx_sca.convex.product import ProductSet
from cvx_sca.convex.region import Region
from cvx_sca.expressions.sampling import Sampling
from cvx_sca.expressions.squares import flat
from cvx_sca.expressions.stack import Stack
from cvx_sca.expressions.tape import Leaves
from cvx_sca.expressions.terms import without_constants
from cvx_sca.problems.sources import Samples
from cvx_sca.programs.epigraphs import domain_of

PILOT = 32
"""The defaults are chosen on this many samples."""
SHARES = 2.0 ** np.arange(-48, 49)
"""The fractions of the way that are tried. Only a set without bounds goes on beyond 1."""
BEND = 0.4
"""The gradient has left its power law once it differs from that by this share."""
KEPT, LINEARISED, NOISE = 0.1, 2.0, 0.5
"""τ·scale² is at least these multiples of what a step of the scale's length changes the cost by: through its
mean gradient, through that of its linearised part, and through the gradient's standard deviation."""


class Way(NamedTuple):
    """A path through the users' sets."""

    points: Array
    """A row for each of `SHARES`."""
    origin: Array
    bounded: bool


def defaults(
    space: ProductSet,
    costs: Sequence[cp.Expression],
    constraints: Sequence[cp.Expression],
    sampling: Sampling,
    parts: Callable[[Array, Samples], Array],
) -> tuple[Array, Array]:
    """The start, and each user's τ.

    `parts` gives the gradients of what is kept and of what is linearised. A set without bounds is told the
    scale that was found.
    """
    table, coordinates = sampling.source.table, space.coordinates
    small = table is not None and len(table) <= PILOT
    pilot = table if table is not None and small else sampling.source.draw(np.random.default_rng(0), PILOT)
    total = sum((flat(without_constants(cost)) for cost in costs), cp.Constant(np.zeros(1)))
    rows, leaves = (
        Stack([total, *constraints], coordinates),
        sampling.leaves(pilot),
    )
    found = _choose_start(way := _way_out(space), rows, leaves)
    if found is None and (domain := domain_of([*map(sampling.filled, [total, *constraints])])):
        limits = [*domain, *(c for region in space.regions for c in region.constraints)]
        way = _way_out(ProductSet([Region("the problem", coordinates, limits, "domain")]))
        found = _choose_start(way, rows, leaves)
    start, far = found or (coordinates.signed(space.uniform()),) * 2
    for region, z in zip(space.regions, space.split(np.maximum(abs(start), abs(far))), strict=True):
        region.resize(float(z.max()))
    gradients = rows.slopes(start[None, None], np.eye(1, rows.size)[None], leaves, mean=False)[0]
    reach = np.maximum(abs(far - way.origin), abs(start - way.origin))
    gradients = np.nan_to_num(gradients, posinf=0.0, neginf=0.0)
    near = abs(far - way.origin)
    noise = NOISE * space.inner(gradients.std(axis=0), near) / np.maximum(space.inner(near, near), 1e-300)
    return start, _tau(space, start, reach, noise, lambda x: parts(x, pilot))


def _way_out(space: ProductSet) -> Way:
    """From the point nearest to zero through a point inside, which differs for each user."""
    columns, origins, bounded = [], list[Array](), True
    for user, region in enumerate(space.regions):
        origin = np.zeros(len(region.centre))
        if region.violation(origin) > 0:
            origin = region.project(origin)
            origin *= np.abs(origin) > 1e-9 * np.abs(origin).max()
        target = _apart(region, user)
        endless = not region.bounded and region.violation(origin + 1e6 * (target - origin)) < 1e-12
        columns.append(origin + np.outer(SHARES if endless else SHARES.clip(max=1.0), target - origin))
        origins, bounded = [*origins, origin], bounded and not endless
    return Way(np.hstack(columns), np.concatenate(origins), bounded)


def _apart(region: Region, user: int) -> Array:
    """A point well inside. Equal users often sit on a saddle, so those with equal sets start apart."""
    mixed = np.random.default_rng(user).dirichlet(np.full(len(region.corners), 0.5)) @ region.corners
    return (region.centre + mixed) / 2 if user else region.centre


@np.errstate(all="ignore")
def _choose_start(way: Way, rows: Stack, samples: Leaves) -> tuple[Array, Array] | None:
    """The start, and the point at the scale's distance; None if the rows have no value on the whole way.

    The first row is the cost, and the others are constraints. Their scale is where they have changed by as
    much as they are at first. The start is the cheapest point from the scale outwards, or
    without constraints from 1/16 of it.
    """
    points = way.points[: np.searchsorted(SHARES, 1.0) + 1] if way.bounded else way.points
    values = rows.values(points[:, None], samples).mean(axis=1)
    slopes = rows.slopes(points[:, None], np.eye(1, rows.size)[None], samples, mean=False)
    finite = np.isfinite(values).all(axis=1) & np.isfinite(slopes).all(axis=(1, 2))
    resolved = np.abs(points - way.origin).max(axis=1) >= 1e-7 * np.abs(way.origin).max()
    usable = np.flatnonzero(finite & (resolved | (SHARES[: len(points)] == 1)))
    if not len(usable):
        return None
    points, values, slopes = points[usable], values[usable], slopes[usable]
    scales = _bend(slopes) if len(usable) > 2 else []
    felt = np.abs(values[1:, 1:] - values[0, 1:]) > np.abs(values[0, 1:])
    if (known := felt.any(axis=0) & ~felt[:6].any(axis=0)).any():
        scales.append(1 + int(np.median(felt.argmax(axis=0)[known])))
    unit = int(np.abs(np.log(SHARES[usable])).argmin())
    least, most = min(scales, default=unit), max(scales, default=unit)
    first, last = max(least - 4 * (rows.size == 1), 0), max(unit if way.bounded else 0, most)
    return points[first + int(values[first : last + 1, 0].argmin())], points[least]


def _bend(slopes: Array) -> list[int]:
    """Where the typical entry of the gradients (point, sample, entry) leaves its power law, if any does."""
    norms = np.linalg.norm(slopes, axis=1)
    growth = 2.0 ** (np.round(2 * np.log2(norms[1] / norms[0])) / 2)
    law = slopes[1] * growth ** (np.arange(len(slopes)) - 1.0)[:, None, None]
    bent = (np.linalg.norm(slopes - law, axis=1) > BEND * np.linalg.norm(law, axis=1))[2:]
    return [2 + int(np.median(bent.argmax(axis=0)[bent.any(axis=0)]))] if bent.any() else []


def _tau(
    space: ProductSet, start: Array, reach: Array, least: Array, parts: Callable[[Array], Array]
) -> Array:
    """For each user, enough to match the curvature of what it linearises, and to keep a step near the scale.

    `reach` is a step as long as the scale, `least` is what the noise calls for, and `parts`
    gives the mean gradients of what is kept and of what is linearised.
    """

    def norms(v: Array) -> Array:
        return np.sqrt(space.inner(v, v))

    radii = np.array([region.radius for region in space.regions])
    lengths = np.where(norms(reach) > 0, norms(reach), radii)
    lengths = np.where([region.bounded for region in space.regions], np.minimum(lengths, radii), lengths)
    here, bends = parts(start), []
    for corner in np.hstack([region.corners[:4] for region in space.regions]):
        step = corner - start
        step *= space.expand(0.1 * np.minimum(lengths / np.maximum(norms(step), 1e-300), 1.0))
        with np.errstate(all="ignore"):
            bends.append(
                [space.inner(turn, step) / norms(step) ** 2 / 2 for turn in parts(start + step) - here]
            )
    kept, linearised = np.nan_to_num(bends, posinf=0.0, neginf=0.0).swapaxes(0, 1)
    # Where what is kept curves about as much as the rest, it limits the step by itself.
    free = kept.min(axis=0) <= np.abs(linearised).max(axis=0) / 2
    slopes = np.abs(np.nan_to_num([here.sum(axis=0), here[1]], posinf=0.0, neginf=0.0))
    whole, priced = (space.inner(g, reach) / (lengths * np.maximum(norms(reach), 1e-300)) for g in slopes)
    needs = [KEPT * whole, LINEARISED * priced * free]
    tau = np.vstack([needs, linearised, least]).max(axis=0)
    return np.where(tau > 0, tau, (tau * lengths**2).max() / lengths**2 if tau.any() else 1 / lengths)
