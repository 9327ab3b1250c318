"""One user's feasible set, given by CVXPY constraints. Points are in the user's real coordinates."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from itertools import islice
from operator import attrgetter
from typing import Any

import cvxpy as cp
import numpy as np

from cvx_sca.arrays import EPSILON, Array
from cvx_sca.convex.conic import Cones
from cvx_sca.convex.conic_set import ConicSet, Probes, Unmeasured
from cvx_sca.convex.extent import SMALLEST, Extent, directions
from cvx_sca.convex.program import Program
from cvx_sca.convex.simple_sets import SimpleSet, recognise
from cvx_sca.errors import ConvergenceWarning, InputError
from cvx_sca.expressions.coordinates import Coordinates
from cvx_sca.expressions.internals import reserve_ids
from cvx_sca.expressions.squares import rooted
from cvx_sca.expressions.tape import substitute
from cvx_sca.expressions.terms import brief
from cvx_sca.programs.residuals import Residuals
from cvx_sca.subproblems.sets import FEASIBILITY_TOLERANCE

__all__ = ["SMALLEST", "Probes", "Region"]

NUDGES = (1e-28, 1e-7)
"""An answer on the boundary is moved towards the centre by a fraction of the distance between these."""
RESIZE = 30
"""A unit that is within this factor of the right one serves a solver as well."""
GAP_TOLERANCE = 1e-9
"""A bound on the Frank-Wolfe gap is tightened until it is this close, relative to the terms of the gap."""


class Region:
    """A convex set. Constraints of another kind are refused in the name of its `owner`, and so is an empty
    set once its `extent` is asked for. Nothing is compiled or solved before it is needed.

    Unless `closed_forms` is False, a simple set needs no compilation and no solver at all.
    """

    centre, corners = property(attrgetter("extent.centre")), property(attrgetter("extent.corners"))
    radius, magnitudes = property(attrgetter("extent.radius")), property(attrgetter("extent.magnitudes"))
    unit = property(attrgetter("extent.unit"))

    def __init__(
        self,
        owner: str,
        coordinates: Coordinates,
        constraints: Sequence[cp.Constraint],
        noun: str = "feasible set",
        shared: Probes | None = None,
        closed_forms: bool = True,
    ) -> None:
        self.owner, self.coordinates, self._noun, self.given = owner, coordinates, noun, list(constraints)
        self._shared, self._closed_forms = {} if shared is None else shared, closed_forms
        self._resized = 0.0
        self.constraints = [*constraints, *(c for b in coordinates.blocks for c in b.variable.domain)]
        # A constraint without rows always holds, and CVXPY cannot compile it.
        held = [
            cp.Constant(0.0) <= 1 if isinstance(c, cp.Constraint) and not c.size else c
            for c in self.constraints
        ]
        self.residuals = Residuals(owner, coordinates, held)

    def __getstate__(self) -> tuple[Any, ...]:
        """Only what was given: tapes and compiled models hold closures, and a deep copy has new ids."""
        variables = [block.variable for block in self.coordinates.blocks]
        rest = self.given, self._noun, self._shared, self._closed_forms
        return (
            reserve_ids(),
            self._resized,
            self.owner,
            variables if self.coordinates.listed else variables[0],
            *rest,
        )

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        """In another process CVXPY counts its ids from 1 again, and must not give ours out twice."""
        next_id, resized, owner, variables, *rest = state
        reserve_ids(next_id)
        Region.__init__(self, owner, Coordinates(variables), *rest)
        if resized:
            self._remeasure(resized)

    @cached_property
    def simple(self) -> list[SimpleSet]:
        """The set of each variable, if the region is a product of simple sets; otherwise an empty list."""
        own: dict[int, list[cp.Constraint]] = {leaf: [] for leaf in self.coordinates.ids}
        for constraint in self.given:
            if len(variables := constraint.variables()) != 1:
                return []
            own[variables[0].id].append(constraint)
        blocks = self.coordinates.blocks if self._closed_forms or not self.constraints else []
        found = [recognise(block.variable, own[block.variable.id]) for block in blocks]
        return [each for each in found if each] if all(found) else []

    def closed_form(self, name: str, v: Array) -> Array:
        """The simple sets' `project` or `maximise_linear`, which may lie on the boundary."""
        pairs = zip(self.simple, self.coordinates.blocks, strict=True)
        return np.concatenate([getattr(each, name)(v[block.where]) for each, block in pairs])

    def through_cvxpy(self) -> "Region":
        """The same set without its closed forms."""
        return Region(self.owner, self.coordinates, self.given, self._noun, self._shared, closed_forms=False)

    @cached_property
    def z(self) -> cp.Variable:
        """The coordinates, in CVXPY."""
        return cp.Variable(self.coordinates.size, "z")

    @cached_property
    def expressions(self) -> dict[int, cp.Expression]:
        """The user's variables as functions of z, by id."""
        return {block.variable.id: block.expression(self.z) for block in self.coordinates.blocks}

    @cached_property
    def compiled(self) -> list[cp.Constraint]:
        """The constraints on z, in the order of `constraints`. The whole space has 0 ≤ 1."""
        own = [rooted(substitute(c, self.expressions)) for c in self.residuals.constraints]
        return own or Program.of_set(self.z, []).problem.constraints

    @cached_property
    def program(self) -> Program:
        """The set as a program without a cost."""
        return Program.of_set(self.z, self.compiled)

    @property
    def cones(self) -> Cones:
        """Its cone program."""
        return self.program.load({}, self.unit)

    @cached_property
    def _conic(self) -> ConicSet:
        return ConicSet(self.program, self.residuals, self._shared)

    @cached_property
    def bounded(self) -> bool:
        """Whether the set is."""
        return all(each.bounded for each in self.simple) if self.simple else self.extent.bounded

    @cached_property
    def extent(self) -> Extent:
        """The set's centre, corners and magnitudes."""
        try:
            return self._simple_extent() if self.simple else self._conic.extent()
        except Unmeasured as failure:
            raise InputError(f"{self.owner}'s {self._noun} {self._fault(failure)}") from None

    def _simple_extent(self, unit: float = 0.0) -> Extent:
        """Without bounds, the corners are the projections of points a `unit` away from zero."""
        ways = directions(self.coordinates.size)
        if self.bounded:
            corners = np.array([self.closed_form("maximise_linear", g) for g in ways])
            unit = float(np.abs(corners).max()) or 1.0
        else:
            unit = unit or max(each.length for each in self.simple) or 1.0
            corners = np.array([self.closed_form("project", unit * g) for g in ways])
        inside = (
            np.concatenate([each.interior(unit) for each in self.simple]) if self.constraints else corners[0]
        )
        return Extent(self.residuals, corners, inside, unit, self.bounded)

    def _fault(self, failure: Unmeasured) -> str:
        """Why there is no extent. A deletion filter finds constraints of which none can be spared."""

        def empty(places: list[int]) -> bool:
            cones = Program.of_set(self.z, [self.compiled[k] for k in places]).load({}, unit)
            return next(cones.attempts(0.0, np.zeros(self.z.size), 0.0, rough=True)).status == "empty"

        unit, needed = self._conic.distances()[0], list(range(len(self.constraints)))
        if failure.args != ("empty",) and not empty(needed):
            return "is badly scaled or only just empty: the solvers find no point in it"
        for k in needed.copy():
            needed = rest if empty(rest := [j for j in needed if j != k]) else needed
        return f"is empty: no point satisfies {' and '.join(brief(self.constraints[k]) for k in needed)}"

    def resize(self, unit: float) -> None:
        """Tell a set without bounds how large the points that matter are."""
        if not self.bounded and unit > 0 and not 1 / RESIZE < unit / self.unit < RESIZE:
            with suppress(Unmeasured):  # The set's own numbers may be of quite another magnitude.
                self._remeasure(unit)

    def _remeasure(self, unit: float) -> None:
        self.extent = self._simple_extent(unit) if self.simple else self._conic.measured(unit, bounded=False)
        self._resized = unit

    def nonzero(self, z: Array) -> Array:
        """Which entries can be told from zero."""
        return np.abs(z) > self.extent.noise(z)

    def free(self, z: Array) -> Array:
        """Which entries are neither zero nor at an end of their range."""
        return self.extent.free(z)

    def violations(self, z: Array) -> Array:
        """Each constraint's violation, relative to the numbers that it compares around z."""
        return self.extent.violations(z)

    def violation(self, z: Array) -> float:
        """The largest of `violations`."""
        return float(self.violations(z).max())

    def binds(self, z: Array) -> bool:
        """Whether an inequality is active at z."""
        return self.extent.slack(z) < FEASIBILITY_TOLERANCE

    def settle(self, z: Array, least: float = NUDGES[0]) -> Array:
        """An answer, moved strictly inside if a tiny step will do: log and sqrt have no value outside."""
        slack = self.extent.slack(z)
        step = -4 * slack if -np.inf < slack < 0 else least
        while slack <= 0 and step <= NUDGES[1]:
            if self.extent.slack(moved := z + step * (self.centre - z)) > 0:
                return moved
            step *= 8
        return z

    def settle_exact(self, z: Array) -> Array:
        """`settle` for a closed form. It is off only by rounding, so the next number inwards often serves."""
        moved = np.nextafter(z + NUDGES[0] * (self.centre - z), self.centre)
        return self.settle(np.where(self.extent.movable, moved, z), EPSILON) if self.constraints else z

    def _minimise(self, linear: Array, curvature: float, polish: bool, cones: Cones) -> Array:
        """The first answer that a solver vouches for; or else the last feasible one, or the centre."""
        last: Array = self.centre
        for z, status, *_ in cones.attempts(0.0, linear, curvature, rough=not polish):
            if status == "solved":
                return z
            if np.isfinite(z).all() and self.violation(z) <= FEASIBILITY_TOLERANCE:
                last = z
        self._warn()
        return last

    def _warn(self) -> None:
        message = f"the solvers could not optimise accurately over {self.owner}'s feasible set"
        warnings.warn(message, ConvergenceWarning, stacklevel=3)

    def project(self, v: Array) -> Array:
        """The feasible point nearest to v."""
        if self.extent.slack(v) > 0 and self.violation(v) < 1e-14:
            return v
        if self.simple:
            return self.settle_exact(self.closed_form("project", v))
        z = self._minimise(-2 * v, 1.0, True, self.cones)
        if 0 < (size := np.abs([z, v]).max()) < SMALLEST * self.unit:
            z = self._minimise(-2 * v, 1.0, True, self.cones.zoomed(size))
        return self.settle(z)

    def maximise_linear(self, g: Array) -> Array:
        """A feasible y that maximises ⟨g, y⟩; in a set without bounds, one that lies a unit along g."""
        if not self.bounded:
            return self.project(self.centre + self.unit * g / (np.abs(g).max() or 1.0))
        if self.simple:
            return self.settle_exact(self.closed_form("maximise_linear", g))
        return self.settle(self._minimise(-g, 0.0, False, self.cones))

    def gap(self, z: Array, g: Array) -> float:
        """An upper bound on the Frank-Wolfe gap, max over feasible y of ⟨g, y − z⟩; ∞ without bounds."""
        if not g.any() or not self.bounded:
            return np.inf if g.any() else 0.0
        if self.simple:
            return max(float(g @ (self.closed_form("maximise_linear", g) - z)), 0.0)
        best, cones = np.inf, self.cones
        for y, _, v, multipliers in islice(cones.attempts(0.0, -g, 0.0, rough=True), 4):
            if v is not None and multipliers is not None:
                gain = float(g @ (y - z))
                enough = GAP_TOLERANCE * max(gain, float(np.abs(g) @ np.abs(y)))
                doubt = sum(cones.lagrangian(v, 0.0, -g[None], 0.0).best_gap(multipliers, enough))
                best = min(best, max(gain + doubt, 0.0))
                if doubt <= 10 * enough:
                    break
        if best == np.inf:
            self._warn()
        return best

    def random(self, rng: np.random.Generator) -> Array:
        """A random point between the centre and a random extreme point."""
        corner = self.maximise_linear(rng.standard_normal(len(self.centre)))
        return self.centre + np.sqrt(rng.uniform()) * (corner - self.centre)
