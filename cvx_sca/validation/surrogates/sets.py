"""The set on which a surrogate is checked: the convex hull of a sampler's draws, or CVXPY constraints."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import Protocol

import cvxpy as cp
import numpy as np
from numpy.random import Generator

from cvx_sca.arrays import Array, hermitian_part
from cvx_sca.errors import InputError, silenced
from cvx_sca.expressions.tape import Tape, substitute, with_constants
from cvx_sca.programs.constraints import EQUATION, SEMIDEFINITE, read_constraint
from cvx_sca.validation.models.parameters import symmetric
from cvx_sca.validation.surrogates.pairs import Data, Expressions, Pair

EXACT = 1e-12
"""An equation holds if it does so to this fraction of its terms."""
FAR = 1e3
"""A step in an unbounded direction ends at this multiple of the direction."""


class Region(Protocol):
    """A set of points. Constraints may mention the expansion point x0, as a trust region does."""

    def contains(self, points: Array, x0: Array, data: Data) -> Array:
        """Which rows are in the set, as far as one can tell."""

    def onto(self, points: Array, x0: Array, data: Data) -> Array:
        """The points, moved so that they satisfy the set's equations, as x0 does."""

    def extent(self, x0: Array, directions: Array, data: Data) -> Array:
        """For each direction d, a t for which x0 + t·d is in the set."""


class Sampled:
    """The convex hull of the draws. A variable that has one norm, or one modulus, in all draws keeps it."""

    def __init__(self, pair: Pair, draws: Array) -> None:
        self.pair, self.draws, self.mean = pair, draws, draws.mean(axis=0)
        spread = np.ptp(draws, axis=0)
        self._unit = np.where(spread > EXACT * np.abs(self.mean), spread, np.inf)
        if np.isinf(self._unit).all():
            raise InputError("the sampler returns the same point every time; draw from the rng that it gets")
        left, levels, right = np.linalg.svd((draws - self.mean) / self._unit, full_matrices=False)
        rank = int((levels > 1e3 * EXACT * levels[0]).sum())
        self._span, self._weights = right[:rank], left[:, :rank] / levels[:rank]
        self._parts = pair.parts(draws)
        self.spheres = {k: axes for k, part in enumerate(self._parts) if (axes := _sphere(part)) is not None}
        """For each variable on a sphere, the axes over which its norm is constant."""

    def contains(self, points: Array, x0: Array, data: Data) -> Array:
        """Whether the entries, norms and least eigenvalues are within the ranges of the draws."""
        low, high = self._ranges
        features, slack = self._features(points), EXACT * np.maximum(np.abs(low), np.abs(high))
        moved = np.abs(self.onto(points, self.draws[0], data) - points)
        inside = ((low - slack <= features) & (features <= high + slack)).all(axis=1)
        return inside & (moved.max(axis=1) <= EXACT * np.abs(points).max(axis=1))

    @cached_property
    def _ranges(self) -> tuple[Array, Array]:
        features = self._features(self.draws)
        return features.min(axis=0), features.max(axis=0)

    def _features(self, points: Array) -> Array:
        columns = [points]
        for k, (block, part) in enumerate(
            zip(self.pair.coordinates.blocks, self.pair.parts(points), strict=True)
        ):
            if symmetric(block.variable):
                columns.append(
                    np.minimum(np.linalg.eigvalsh(part)[:, :1], EXACT * np.abs(self._parts[k]).max())
                )
            norms = np.linalg.norm(points[:, block.where], axis=1, keepdims=True)
            columns.append(np.maximum(norms, np.linalg.norm(self.draws[0, block.where])))
        return np.hstack(columns)

    def onto(self, points: Array, x0: Array, data: Data) -> Array:
        if len(self._span) < len(x0):
            steps = (points - x0) / self._unit @ self._span.T @ self._span
            points = x0 + steps * np.nan_to_num(self._unit, posinf=0.0)
        parts = self.pair.parts(points) if self.spheres else []
        for k, axes in self.spheres.items():
            parts[k] *= _norms(self._parts[k][:1], axes) / _norms(parts[k], axes)
        return self.pair.pack(parts) if parts else points

    def inner(self, draw: Array) -> Array:
        """A point at which every draw has a weight of at least 1/2N, so that the hull surrounds it."""
        return self.onto((draw + self.mean)[None] / 2, draw, {})[0]

    def extent(self, x0: Array, directions: Array, data: Data) -> Array:
        """From an `inner` point, the step at which a draw may lose all its weight. A draw may be a vertex."""
        if (self.draws == x0).all(axis=1).any():
            return np.zeros(len(directions))
        losses = -(directions / self._unit @ self._span.T @ self._weights.T).min(axis=1)
        return np.fmin(0.5 / len(self.draws) / np.abs(losses), FAR)


def _norms(stack: Array, axes: tuple[int, ...]) -> Array:
    return np.sqrt((np.abs(stack) ** 2).sum(axis=axes, keepdims=True))


def _sphere(stack: Array) -> tuple[int, ...] | None:
    every = tuple(range(1, stack.ndim))
    for axes in ((), *((axis,) for axis in every), every):
        norms = _norms(stack, axes)
        if norms.all() and np.allclose(norms, norms[0], 1e3 * EXACT, 0.0):
            return axes if axes or np.iscomplexobj(stack) else None
    return None


class Constrained:
    """The points that satisfy the constraints and the Variables' attributes, and lie in the domain of f."""

    def __init__(self, pair: Expressions, constraints: Sequence[cp.Constraint]) -> None:
        self.pair = pair
        given = [read_constraint(f"constraints[{k}]", constraint) for k, constraint in enumerate(constraints)]
        for one in given:
            if strays := [v for v in one.constraint.variables() if v.id not in pair.coordinates.ids]:
                raise InputError(f"{one.name} has the Variable {strays[0]}, which f has not")
            if one.equation and not (one.low - one.high).is_affine():
                raise InputError(
                    f"{one.name}, {one.text}, is not affine. For a sphere, give a sampler instead"
                )
        domain = [*pair.domain, *(c for variable in pair.variables for c in variable.domain)]
        implied = [read_constraint("the domain of f", c) for c in domain if c.variables()]
        self._all = [one for one in given + [c for c in implied if not c.equation] if one.high.size]
        self._inequalities = [one for one in self._all if not one.equation]
        self._tape = Tape([one.high - one.low for one in self._inequalities])
        residuals = [cp.vec(one.low - one.high, order="F") for one in self._all if one.form == EQUATION]
        self._rows = sum(residual.size for residual in residuals)
        self._equations = Tape([cp.hstack(residuals)] if residuals else [], pair.coordinates.ids)

    def _linear(self, x0: Array, data: Data) -> tuple[Array, Array]:
        """The equations as A·z + b = 0."""
        leaves = self.pair.leaves(np.zeros((self._rows, len(x0))), x0, data)
        slopes = self._equations.pullback(leaves, [np.eye(self._rows)])
        a = self.pair.pack([slopes.get(key, leaves[key]) for key in self.pair.coordinates.ids])
        return a, self._equations.values(leaves)[0][0].real

    def contains(self, points: Array, x0: Array, data: Data) -> Array:
        inside = self._satisfied(points, x0, data)
        if self._rows:
            a, b = self._linear(np.atleast_2d(x0)[0], data)
            inside &= (np.abs(points @ a.T + b) <= EXACT * (np.abs(points) @ np.abs(a.T) + np.abs(b))).all(
                axis=1
            )
        return inside

    def _satisfied(self, points: Array, x0: Array, data: Data) -> Array:
        inside = np.asarray(np.isfinite(points).all(axis=1))
        slacks = self._tape.values(self.pair.leaves(points, x0, data)) if self._inequalities else []
        for one, slack in zip(self._inequalities, slacks, strict=True):
            if one.form == SEMIDEFINITE:
                slack = np.linalg.eigvalsh(hermitian_part(np.nan_to_num(slack, posinf=0.0, neginf=0.0)))
            inside &= (slack.real >= 0).reshape(len(slack), -1).all(axis=1)
        return inside

    def onto(self, points: Array, x0: Array, data: Data) -> Array:
        if not self._rows:
            return points
        (a, b), unit = self._linear(x0, data), np.where(x0 == 0, np.abs(x0).max() or 1.0, np.abs(x0))
        sizes = np.linalg.norm(a * unit, axis=1).clip(min=1e-300)
        inverse = np.linalg.pinv(a * unit / sizes[:, None]).T * unit / sizes[:, None]
        for _ in range(2):  # The second pass removes the rounding error of the first.
            points = points - (points @ a.T + b) @ inverse
        return points

    def extent(self, x0: Array, directions: Array, data: Data) -> Array:
        """Bisection on the logarithm of t."""
        low, high = np.full(len(directions), -100.0), np.full(len(directions), np.log(FAR))
        for _ in range(12 if self._inequalities else 0):
            middle = (low + high) / 2
            inside = self._satisfied(x0 + np.exp(middle)[:, None] * directions, x0, data)
            low, high = np.where(inside, middle, low), np.where(inside, high, middle)
        return np.exp(low if self._inequalities else high)

    def points(self, wanted: Array, fallback: Array, data: Data, rng: Generator) -> Array:
        """The rows of `wanted` that are in the set. If few are, random points around a feasible one."""
        wanted = self.onto(wanted, np.abs(wanted).mean(axis=0), data)
        found = wanted[self.contains(wanted, wanted, data)]
        if 4 * len(found) >= len(wanted):
            return found
        if not len(found := found if len(found) else self._feasible(fallback, data)):
            return found
        center, sizes = found[0], np.maximum(np.abs(wanted).mean(axis=0), np.abs(found[0]))
        for _ in range(3):  # Move to the middle of the set, and measure it along each axis.
            ends = self._ends(center, np.vstack([np.diag(sizes), -np.diag(sizes)]), 1.0, data)
            center, sizes = ends.mean(axis=0), np.maximum(np.ptp(ends, axis=0), 1e-3 * sizes)
        ends = self._ends(center, rng.normal(size=wanted.shape) * sizes, 10.0, data)
        found = center + rng.random((len(ends), 1)) ** 0.25 * (ends - center)
        return found[self.contains(found, found, data)]

    def _ends(self, center: Array, directions: Array, most: float, data: Data) -> Array:
        directions = self.onto(center + directions, center, data) - center
        return center + np.minimum(self.extent(center, directions, data), most)[:, None] * directions

    def _feasible(self, guesses: Array, data: Data) -> Array:
        """The guesses that are feasible, or else a solver's point if that is."""
        guesses = self.onto(guesses, np.ones(guesses.shape[1]), data)
        if (inside := self.contains(guesses, guesses, data)).any():
            return guesses[inside]
        z = cp.Variable(guesses.shape[1])
        parts = {block.variable.id: block.expression(z) for block in self.pair.coordinates.blocks}
        known = [with_constants(substitute(one.constraint, parts), data) for one in self._all]
        with suppress(cp.SolverError, ValueError), silenced():
            convex = [
                constraint for constraint in known if constraint.is_dcp() and not constraint.parameters()
            ]
            cp.Problem(cp.Minimize(0 * cp.sum(z)), convex).solve(cp.CLARABEL)
        found = guesses[:0] if z.value is None else self.onto(z.value[None], z.value, data)
        return found[self.contains(found, found, data)] if len(found) else found
