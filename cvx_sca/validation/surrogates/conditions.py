"""The conditions on a surrogate at one expansion point x0. A search can refute each, and confirms none.

    value       g(x0) = f(x0)
    gradient    ∇g(x0) = ∇f(x0)
    lower       g(x) ≤ f(x), and the reverse for "upper"
    convex      g((x + y)/2) ≤ (g(x) + g(y))/2, and the reverse for "concave"

A violation counts if it exceeds tol times the changes that it compares, plus the measured rounding error.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from cvx_sca.arrays import EPSILON, Array
from cvx_sca.validation.surrogates.expansions import Expansion
from cvx_sca.validation.surrogates.pairs import Pair
from cvx_sca.validation.surrogates.sets import Constrained, Region

SIGNS = {"lower": 1, "upper": -1, "convex": 1, "concave": -1}
STEPS = 10.0 ** -np.arange(2, 7)
"""The relative steps of the difference quotients."""
ALONG = np.array([1, 0.3, 0.1, 0.01])
"""The fractions of the way from x0 to another point at which a bound is tested."""
DIRECTIONS = 32
"""With more coordinates than this, each direction moves several at once."""
ASCENT = (5, 16)
"""The rounds of the ascent on a bound's violation, and the points in each."""
RESOLVED = 1e-3
"""An expansion point counts only if rounding hides less than this fraction of the slopes of f."""


class Violation(NamedTuple):
    """A relative size, the points in rows, and the numbers that show it."""

    size: float
    points: Array
    words: str


@dataclass(frozen=True)
class Evidence:
    """What was seen at one expansion point."""

    violations: dict[str, Violation]
    values: Array
    """f, g and the terms of g at x0."""
    slopes: Array
    """Their slopes, in a row for each direction."""
    lengths: Array
    """The length of those directions in each coordinate."""
    resolved: bool
    tangent: bool
    """Whether the value and the gradient agree, the first to rounding and the second by exact formulas."""
    tried: int
    chords: int
    undefined: int
    """The points tried at which f has a value, and g has none."""


class Site:
    """f and g around an expansion point. `spread` is the size of the set along each coordinate."""

    def __init__(self, pair: Pair, region: Region, case: Expansion, tol: float, spread: Array) -> None:
        self.pair, self.region, self.x0, self.data = pair, region, case.x0, case.data
        self.tol, self.spread = tol, spread
        self.here = self.at(self.x0[None])[0]
        self.noise = self.rounding(self.x0)

    def at(self, points: Array) -> Array:
        """f, g and its terms."""
        return self.pair.values(points, self.x0, self.data)

    def onto(self, points: Array) -> Array:
        """The points, on the set's equations."""
        return self.region.onto(points, self.x0, self.data)

    def feasible(self, points: Array) -> Array:
        """The points that satisfy the constraints. Those from a sampler's hull do so by construction."""
        points = self.onto(points)
        tested = isinstance(self.region, Constrained)
        return points[self.region.contains(points, self.x0, self.data)] if tested else points

    def rounding(self, x: Array) -> float:
        """A generous bound on the rounding error of f and g at x, from fourth differences.

        Over a short step those cancel all that is smooth. A step that changes nothing is too short.
        """
        errors, ways = np.zeros(2), np.random.default_rng(0).uniform(0.5, 1.5, (2, len(x)))
        for step in (1e-7, 1e-5, 1e-3):
            shifts = step * np.arange(9)[:, None]
            points, centers = (
                z + shifts * way * np.clip(z, -self.spread, self.spread)
                for z, way in zip((x, self.x0), ways, strict=True)
            )
            values = self.pair.values(points, centers, self.data, rounded=True)[:, :2]
            errors = np.where(errors > 0, errors, np.abs(np.diff(values, 4, axis=0)).max(axis=0))
            if errors.all():
                break
        return float(10 * errors.sum() + 16 * EPSILON * np.abs(values[0]).sum())

    def _confirmed(self, excess: Array, sizes: Array, points: Array) -> int | None:
        """The row with the largest relative excess, if the rounding at its `points` does not explain it."""
        margins = excess - self.tol * sizes - self.noise
        rows = np.flatnonzero(margins > 0)
        for k in rows[np.argsort(-margins[rows] / sizes[rows])][:3]:
            if margins[k] > sum(map(self.rounding, points[k])):
                return int(k)
        return None

    def value(self, points: Array) -> Violation | None:
        """The difference at x0 is compared with the typical change of f."""
        (f, g), changes = self.here[:2], np.abs(self.at(points)[:, 0] - self.here[0])
        k = np.argsort(changes)[np.isfinite(changes).sum() // 2]
        if np.isfinite(f) and np.isnan(g):
            return Violation(1.0, points[[k]], f"f(x0) = {f:.7g}, but g(x0) has no value")
        if abs(g - f) > self.tol * changes[k] + self.noise:
            size = abs(g - f) / (abs(g - f) + changes[k])
            return Violation(
                size, points[[k]], f"f(x0) = {f:.7g}, but g(x0) = {g:.7g}: they differ by {abs(g - f):.3g}"
            )
        return None

    def slopes(self, directions: Array) -> tuple[Array, Array]:
        """Central differences at the step with the least error, and that error for the slope of g − f.

        The error adds rounding, the change at the next step, and the jump at a nondifferentiable point.
        """
        steps = STEPS[:, None, None] * directions
        values = self.at(self.onto(self.x0 + np.vstack([*steps, *-steps])))
        up, down = (values - self.here).reshape(2, *steps.shape[:2], -1) / STEPS[:, None, None]
        slopes, bends = (up - down) / 2, up + down
        errors = np.abs(np.diff(slopes, axis=0)) + np.abs(bends[1:] - bends[:-1] / 10)
        errors = 2 * errors[..., :2].sum(axis=-1) + self.noise / STEPS[:-1, None]
        best = np.nan_to_num(errors, nan=np.inf).argmin(axis=0), np.arange(len(directions))
        return slopes[best], errors[best]

    def gradient(self, points: Array, found: tuple[Array, Array] | None = None) -> Violation | None:
        """The slopes from x0 towards the points, unless they have been `found` already."""
        slopes, errors = found or self.slopes(points - self.x0)
        f, g = slopes.T[:2]
        sizes = np.nan_to_num((np.abs(g - f) - errors) / (np.abs(f) + np.abs(g)), neginf=0.0)
        if sizes[k := sizes.argmax()] <= self.tol:
            return None
        f, g = (0.0 if abs(slope) < errors[k] else slope for slope in slopes[k, :2])
        return Violation(
            sizes[k], points[[k]], f"along x0 + t·(x − x0), f has the slope {f:.7g} and g has {g:.7g}"
        )

    def bound(self, kind: str, points: Array, values: Array) -> Violation | None:
        """An offset at x0 is left to `value`."""
        f, g = (values - self.here).T[:2]
        excess, sizes = SIGNS[kind] * (g - f), np.abs(f) + np.abs(g)
        if (k := self._confirmed(excess, sizes, points[:, None])) is None:
            return None
        side = "above" if kind == "lower" else "below"
        words = f"f(x) = {values[k, 0]:.7g}, and g(x) = {values[k, 1]:.7g} lies {excess[k]:.3g} {side} it"
        return Violation(excess[k] / sizes[k], points[[k]], words)

    def curvature(self, kind: str, chords: Array, values: Array) -> Violation | None:
        """Each chord is a pair of points. `values` holds g at the first, the second and the middle."""
        rises = values[:, :2] - values[:, 2:]
        excess, sizes = -SIGNS[kind] * rises.mean(axis=1), np.abs(rises).sum(axis=1)
        if (k := self._confirmed(excess, sizes, chords)) is None:
            return None
        words = "g(x) = {:.7g} and g(y) = {:.7g}, but g((x + y)/2) = {:.7g}".format(*values[k])
        return Violation(excess[k] / sizes[k], chords[k], f"{words}, so g is not {kind}")

    def along(self, chords: Array) -> Array:
        """The `values` of `curvature`."""
        return self.at(np.vstack([chords[:, 0], chords[:, 1], chords.mean(axis=1)]))[:, 1].reshape(3, -1).T

    def principal(self, directions: Array) -> Array:
        """The directions in which g − f and g curve most and least, from a Hessian by differences."""
        steps, (i, j) = 1e-3 * directions, np.triu_indices(len(directions))
        f, g = (self.at(self.onto(self.x0 + np.vstack([steps, steps[i] + steps[j]]))) - self.here).T[:2]
        hessians = np.zeros((2, len(steps), len(steps)))
        for hessian, change in zip(hessians, (g - f, g), strict=True):
            hessian[j, i] = np.nan_to_num(change[len(steps) :] - change[i] - change[j])
        return np.vstack([vectors.T[[0, -1]] for vectors in np.linalg.eigh(hessians)[1]]) @ directions

    def ascent(self, kind: str, points: Array, values: Array, rng: Generator) -> tuple[Array, Array]:
        """More points, from a random search that raises the bound's violation per squared distance."""
        others = points
        for _ in range(ASCENT[0]):
            distances = (((points - self.x0) / self.spread) ** 2).sum(axis=1)
            excess = SIGNS[kind] * np.diff(values[:, :2] - self.here[:2])[:, 0] - self.noise
            best = points[np.nan_to_num(excess / distances, nan=-np.inf).argmax()]
            steps = 10 ** rng.uniform(-2, 0, (ASCENT[1], 1)) * (rng.choice(others, ASCENT[1]) - best)
            if len(new := self.feasible(best + steps)):
                points, values = np.vstack([points, new]), np.vstack([values, self.at(new)])
        return points, values


@np.errstate(all="ignore")
def examine(pair: Pair, region: Region, case: Expansion, bound: str | None, tol: float) -> Evidence | None:
    """Test every condition at one expansion point; None if f has no value there."""
    x0, rng = case.x0, np.random.default_rng(0)
    spread = np.median(np.abs(case.points - x0), axis=0)
    spread = np.where(spread > 1e-12 * np.abs(x0), spread, np.abs(x0) + (x0 == 0) * (spread.max() or 1.0))
    site, lengths = (
        Site(pair, region, case, tol, spread),
        np.minimum(np.where(x0, np.abs(x0), np.inf), spread) / 2,
    )
    if np.isnan(site.here[0]):
        return None
    groups = np.arange(len(x0)) % DIRECTIONS == np.arange(min(len(x0), DIRECTIONS))[:, None]
    axes = groups * lengths * (rng.choice([-1, 1], len(x0)) if len(x0) > DIRECTIONS else 1)
    slopes, errors = site.slopes(axes)

    ends = case.points
    if region.extent(x0, axes[:1], case.data).any():
        ways = np.vstack([axes, site.principal(axes)])
        ways = site.onto(x0 + np.vstack([ways, -ways])) - x0
        reach = region.extent(x0, ways, case.data)[:, None]
        ends = np.vstack([ends, x0 + np.minimum(reach, 1) * ways, (x0 + reach * ways)[reach[:, 0] > 1]])
    points = site.feasible(np.vstack([x0[None], *(x0 + t * (ends - x0) for t in ALONG)]))
    values = site.at(points)
    if bound:
        points, values = site.ascent(bound, points, values, rng)
    ends, others = site.feasible(np.vstack([x0, ends])), rng.choice(points, (2, len(case.points)))
    chords = np.vstack([np.stack([0 * ends + x0, ends], axis=1), others.swapaxes(0, 1)])
    along = site.along(chords)

    found = {
        "value": site.value(case.points),
        "gradient": site.gradient(site.onto(x0 + axes), (slopes, errors)),
    }
    found |= {kind: site.bound(kind, points, values) for kind in ("lower", "upper")}
    found |= {kind: site.curvature(kind, chords, along) for kind in ("convex", "concave")}
    return Evidence(
        {kind: violation for kind, violation in found.items() if violation},
        site.here,
        slopes,
        lengths,
        bool(errors.sum() <= RESOLVED * np.abs(slopes[:, 0]).sum()),
        bool(abs(site.here[1] - site.here[0]) <= site.noise) and pair.tangent(x0, case.data, tol),
        int(np.isfinite(values[:, :2]).all(axis=1).sum()),
        int(np.isfinite(along).all(axis=1).sum()),
        int((np.isfinite(values[:, 0]) & np.isnan(values[:, 1])).sum()),
    )


@np.errstate(all="ignore")
def retest(pair: Pair, region: Region, case: Expansion, kind: str, tol: float) -> Violation | None:
    """Test one condition at just the points of a counterexample."""
    site, points = Site(pair, region, case, tol, np.full(len(case.x0), np.inf)), case.points
    if kind in ("convex", "concave"):
        return site.curvature(kind, points[None], site.along(points[None]))
    if kind in ("lower", "upper"):
        return None if site.value(points) else site.bound(kind, points, site.at(points))
    return site.value(points) if kind == "value" else site.gradient(points)
