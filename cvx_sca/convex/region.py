"""One user's feasible set, given by CVXPY constraints. Points are in the user's real coordinates."""

import warnings
from collections.abc import Sequence
from itertools import islice
from typing import Any

import cvxpy as cp
import numpy as np

from cvx_sca.arrays import Array
from cvx_sca.convex.conic import Attempt, Cones
from cvx_sca.convex.program import Program
from cvx_sca.errors import ConvergenceWarning, InputError
from cvx_sca.expressions.coordinates import Coordinates
from cvx_sca.expressions.internals import reserve_ids
from cvx_sca.expressions.squares import rooted
from cvx_sca.expressions.tape import substitute
from cvx_sca.programs.residuals import Residuals
from cvx_sca.subproblems.sets import FEASIBILITY_TOLERANCE

PROBES = 4
"""The set is surveyed along this many random directions, both ways."""
AGREEMENT = 0.05
"""Answers within this share of each other mark the same corner."""
THIN = "an inequality leaves it no interior and should be an equation"
NUDGE = 1e-7
"""The largest share of the way to the centre by which an answer is moved to bring it strictly inside."""
SMALLEST = 0.01
"""A zero has no size of its own, so it borrows at most this share of the largest free entry."""
NOISE = 1e-10
"""Below this share of a solver's largest entry, an entry cannot be told from zero."""
ZERO = 1e-13
"""Nor can it below this share of its range over the set."""

Probes = dict[tuple[object, ...], tuple[Array, float]]
"""The answers to scaled programs, each with its unit."""


class _Unbounded(InputError):
    """The set has no extreme point in some direction."""


class Region:
    """A convex and nonempty set. Anything else is refused, in the name of its `owner`.

    If it is not `bounded`, its corners and sizes are those of its part within about `unit` of zero.
    """

    def __init__(
        self,
        owner: str,
        coordinates: Coordinates,
        constraints: Sequence[cp.Constraint],
        noun: str = "feasible set",
        shared: Probes | None = None,
    ) -> None:
        self.owner, self.coordinates, self._noun = owner, coordinates, noun
        self._shared = {} if shared is None else shared
        self.constraints = [*constraints, *(c for b in coordinates.blocks for c in b.variable.domain)]
        self.residuals = Residuals(owner, coordinates, self.constraints)
        self.z = cp.Variable(coordinates.size, "z")
        self.expressions = {block.variable.id: block.expression(self.z) for block in coordinates.blocks}
        """The user's variables as functions of z, by id."""
        self.compiled = [rooted(substitute(c, self.expressions)) for c in self.residuals.constraints]
        self.program = Program.of_set(self.z, self.compiled)
        self.compiled = self.compiled or self.program.problem.constraints
        typical, furthest = self._distances() if self.constraints else (1.0, 1.0)
        self.bounded, refusal = bool(self.constraints), None
        # To a solver, a bound that is far beyond its unit is no bound.
        for unit in ((typical, furthest) if furthest >= 1e3 * typical else (typical,)) * self.bounded:
            try:
                self._survey(unit)
                return
            except InputError as error:
                refusal = error
        self.bounded = False
        if refusal and not isinstance(refusal, _Unbounded):
            self.unit = 1e4 * max(typical, furthest)
            directions = np.random.default_rng(0).standard_normal((PROBES, coordinates.size))
            if (
                max(np.abs(self._probe(way * g)).max() for g in directions for way in (1, -1))
                < 1e-2 * self.unit
            ):
                raise refusal
        self._survey(typical)

    def resize(self, unit: float) -> None:
        """Tell a set without bounds how large the points that matter are."""
        if not self.bounded and unit > 0 and not 1 / 30 < unit / self.unit < 30:
            before = vars(self).copy()
            try:
                self._survey(unit)
            except InputError:  # the set's own numbers are of quite another size
                vars(self).update(before)

    @property
    def width(self) -> float:
        """The set's diameter, roughly."""
        return 2 * self.radius if self.bounded else np.inf

    def __setstate__(self, state: dict[str, Any]) -> None:
        """In another process CVXPY counts its ids from 1 again, and must not give ours out twice."""
        reserve_ids(state.pop("_next_id"))
        vars(self).update(state)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_next_id": reserve_ids()}

    def _survey(self, unit: float) -> None:
        """Find the set's size, a point inside it, and the size of each constraint.

        An unbounded convex set holds a ray, along which almost every linear function is unbounded.
        """
        rng, size = np.random.default_rng(0), self.coordinates.size
        directions = rng.standard_normal((PROBES, size))
        self.unit = unit
        for _ in range(4):
            corners = np.array([self._probe(-way * g) for g in directions for way in (1, -1)])
            extent = float(np.abs(corners).max())
            if not self.bounded or not 1e-9 * self.unit < extent or 0.1 < extent / self.unit < 10:
                break
            self.unit = extent
        middle = rng.dirichlet(np.ones(len(corners))) @ corners
        inside = self._probe(np.zeros(size)) if self.bounded else self._interior(corners)
        self.centre: Array = (inside + middle) / 2
        """A point well inside, and off any centre of symmetry, where a nonconvex cost tends to be flat."""
        radius = float(np.linalg.norm(corners - corners.mean(axis=0), axis=1).max())
        self.radius = radius if radius > 1e-9 * self.unit else self.unit
        self.corners = corners
        self.magnitudes: Array = np.abs([*corners, self.centre]).max(axis=0)
        """How large each entry gets on the set, roughly."""
        self._ends, self._directions = np.array([corners.min(axis=0), corners.max(axis=0)]), directions[:2]
        self._movable = np.ptp(corners, axis=0) > FEASIBILITY_TOLERANCE * self.magnitudes
        self._fixed_noise = 1e-15 * self.magnitudes[~self._movable].max(initial=0.0)
        around = np.vstack([corners, self.centre + self.radius * directions / np.sqrt(size)])
        sizes = zip(*(self.residuals.at(z, sizes=True) for z in around), strict=True)
        largest = [np.nan_to_num(np.array(rows), posinf=0.0).max(axis=0) for rows in sizes]
        self._sizes = np.concatenate([np.where(rows > 0, rows, 1.0) for rows in largest])
        self._starts = np.cumsum([0] + [len(rows) for rows in largest[:-1]])
        self._roomy = self._excess(self.centre) < -1e-6
        if self._excess(self.centre).max() > FEASIBILITY_TOLERANCE:
            raise self._refusal(f"is empty, or {THIN}")

    def _interior(self, corners: Array) -> Array:
        """A point inside a set without bounds. An interior-point solver finds one, but perhaps far out."""
        if not self.constraints:
            return corners[0]
        middle, found = corners.mean(axis=0), self._minimise(np.zeros(corners.shape[1]), 0.0, False).z
        return middle + (found - middle) * self.unit / max(np.abs(found - middle).max(), self.unit)

    def _distances(self) -> tuple[float, float]:
        """The typical distance from the origin at which a constraint bites, and the greatest."""
        cones = self.program.load({}, 1.0)
        own, every = (abs(a).max(axis=1).toarray().ravel() for a in (cones.a[:, cones.layout.where], cones.a))
        near, far = (np.abs(cones.b[s * cones.b != 0] / s[s * cones.b != 0]) for s in (own, every))
        return float(np.exp(np.median(np.log(near)))) if len(near) else 1.0, float(far.max(initial=0.0))

    @property
    def cones(self) -> Cones:
        """The set's cone program, which has no cost."""
        return self.program.load({}, self.unit)

    def _probe(self, linear: Array) -> Array:
        """A minimiser of linear@z; without bounds, the feasible point nearest to −unit·linear.

        Users mostly have the same set up to its size, and a semidefinite one is slow to solve. So they share.
        """
        if not self.constraints:
            return -self.unit * linear
        cones, shared = self.cones, self._shared
        numbers = (cones.a.data.round(12), cones.a.indices, cones.a.indptr, cones.b.round(12), linear)
        key = (
            self.bounded,
            str(cones.layout.dims),
            cones.layout.where.start,
            *(a.tobytes() for a in numbers),
        )
        if key not in shared:
            shared[key] = self._solved_probe(linear), self.unit
        z, unit = shared[key]
        return z if unit == self.unit else z * (self.unit / unit)

    def _solved_probe(self, linear: Array) -> Array:
        """On a thin set the solvers vouch for no answer, and agreeing is enough."""
        answers, curvature = [], 0.0 if self.bounded else 0.5 / self.unit
        for z, status, *_ in self.cones.attempts(0.0, linear, curvature, rough=True):
            if status == "solved":
                return z
            if status == "empty":
                raise self._refusal("is empty: its constraints contradict each other")
            if status == "unbounded":
                raise _Unbounded(f"{self.owner}'s feasible set is unbounded")
            answers.append(z)
        answers = [z for z in answers if np.isfinite(z).all()]
        if len(answers) > 1 and np.ptp(answers, axis=0).max() < AGREEMENT * np.abs(answers).max():
            return np.median(answers, axis=0)
        raise self._refusal(f"is too hard for the solvers: it is badly scaled, or {THIN}")

    def _refusal(self, cause: str) -> InputError:
        return InputError(f"{self.owner}'s {self._noun} {cause}")

    def _excess(self, z: Array) -> Array:
        return np.concatenate(self.residuals.at(z)) / self._sizes

    def _noise(self, z: Array) -> Array:
        return ZERO * self.magnitudes + NOISE * np.abs(z[self._movable]).max(initial=0.0) + self._fixed_noise

    def nonzero(self, z: Array) -> Array:
        """Which entries can be told from zero."""
        return np.abs(z) > self._noise(z)

    def free(self, z: Array) -> Array:
        """Which entries are neither zero nor at an end of their range."""
        apart = np.abs(z - self._ends).min(axis=0) > FEASIBILITY_TOLERANCE * np.abs(z) + self._noise(z)
        return apart & self.nonzero(z)

    def _breach(self, z: Array) -> Array:
        """The excess, as a share of the numbers compared around z. A far bound does not add to them."""
        excess = np.concatenate(self.residuals.at(z))
        if not (excess > 0).any():
            return np.zeros(len(excess))
        free, least = (
            np.abs(z[self.free(z) & (z > self._ends[0])]),
            ZERO / FEASIBILITY_TOLERANCE * self.magnitudes,
        )
        if len(free):
            least = np.minimum(np.clip(free.min(), 1e-6 * free.max(), SMALLEST * free.max()), self.magnitudes)
        lengths = np.maximum(np.abs(z), least)
        around = [
            np.concatenate(self.residuals.at(z + lengths * way, sizes=True)) for way in (0, *self._directions)
        ]
        sizes = np.minimum(np.nan_to_num(around, posinf=0.0).max(axis=0), self._sizes)
        return np.maximum(excess, 0.0) / np.maximum(sizes, ZERO * self._sizes)

    def violations(self, z: Array) -> Array:
        """Each constraint's violation, as a share of the numbers that it compares around z."""
        return np.maximum.reduceat(self._breach(z), self._starts)

    def violation(self, z: Array) -> float:
        """The largest of `violations`."""
        return float(self._breach(z).max())

    def binds(self, z: Array) -> bool:
        """Whether z lies on the boundary of an inequality."""
        return bool((self._excess(z)[self._roomy] > -FEASIBILITY_TOLERANCE).any())

    def settle(self, z: Array) -> Array:
        """A solver's answer, moved strictly inside if a hair will do: log and sqrt have no value outside."""
        worst = self._excess(z)[self._roomy].max(initial=-1.0)
        share = 4 * worst if 0 < worst < np.inf else 1e-28
        while worst >= 0 and share <= NUDGE:
            moved = z + share * (self.centre - z)
            if (self._excess(moved)[self._roomy] < 0).all():
                return moved
            share *= 8
        return z

    def _minimise(self, linear: Array, curvature: float, polish: bool, cones: Cones | None = None) -> Attempt:
        """The first answer that a solver vouches for; or else the last feasible one, or the centre."""
        last = Attempt(getattr(self, "centre", 0 * linear), "failed")
        for attempt in (cones or self.cones).attempts(0.0, linear, curvature, rough=not polish):
            if attempt.status == "solved":
                return attempt
            if np.isfinite(attempt.z).all() and self.violation(attempt.z) <= FEASIBILITY_TOLERANCE:
                last = Attempt(attempt.z, "inexact")
        self._warn()
        return last

    def _warn(self) -> None:
        message = f"the solvers could not optimise accurately over {self.owner}'s feasible set"
        warnings.warn(message, ConvergenceWarning, stacklevel=3)

    def project(self, v: Array) -> Array:
        """The feasible point nearest to v."""
        if (self._excess(v)[self._roomy] < 0).all() and self.violation(v) < 1e-14:
            return v
        z = self._minimise(-2 * v, 1.0, polish=True).z
        if 0 < (size := np.abs([z, v]).max()) < SMALLEST * self.unit:
            z = self._minimise(-2 * v, 1.0, True, self.cones.zoomed(size)).z
        return self.settle(z)

    def maximise_linear(self, g: Array) -> Array:
        """A feasible y that maximises ⟨g, y⟩; in a set without bounds, one that lies a unit along g."""
        if not self.bounded:
            return self.project(self.centre + self.unit * g / (np.abs(g).max() or 1.0))
        return self.settle(self._minimise(-g, 0.0, polish=False).z)

    def gap(self, z: Array, g: Array) -> float:
        """An upper bound on max over feasible y of ⟨g, y − z⟩, by weak duality; infinite if there is none."""
        best = np.inf if g.any() else 0.0
        if not self.bounded:
            return best
        cones = self.cones
        for y, _, v, multipliers in islice(cones.attempts(0.0, -g, 0.0, rough=True), 4 * int(g.any())):
            if v is not None and multipliers is not None:
                gain = max(float(g @ (y - z)), 0.0)
                enough = 1e-9 * max(gain, float(np.abs(g) @ np.abs(y)))
                doubt = sum(cones.lagrangian(v, 0.0, -g[None], 0.0).best_gap(multipliers, enough))
                best = min(best, max(float(g @ (y - z)) + doubt, 0.0))
                if doubt <= 10 * enough:
                    break
        if best == np.inf:
            self._warn()
        return best

    def random(self, rng: np.random.Generator) -> Array:
        """A random point between the centre and a random extreme point."""
        corner = self.maximise_linear(rng.standard_normal(len(self.centre)))
        return self.centre + np.sqrt(rng.uniform()) * (corner - self.centre)
