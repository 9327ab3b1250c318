"""The functions of a joint problem, as rows: the cost, then each constraint c ≤ 0 or c = 0, then the pieces.

A maximum is a variable u of its own, a peak, with a row piece − u ≤ 0 for each of its pieces. If a piece is
random, there is a peak for each sample. Arrays have a leading axis of samples then, and of length 1
otherwise.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Inequality

from cvx_sca.arrays import Array
from cvx_sca.expressions.coordinates import Coordinates
from cvx_sca.expressions.internals import own_domain
from cvx_sca.expressions.sampling import Sampling
from cvx_sca.expressions.splitting import Choice, Peak, as_sums_of_kinks, lifted, split
from cvx_sca.expressions.squares import flat
from cvx_sca.expressions.stack import Stack
from cvx_sca.expressions.tape import mapped
from cvx_sca.expressions.terms import kink, summands, without_constants
from cvx_sca.problems.sources import Samples
from cvx_sca.programs.constraints import Comparison

HESSIAN_SAMPLES = 256
"""Curvature only shapes the steps, so it is taken on at most this many samples."""


class Label(NamedTuple):
    """A constraint as users know it."""

    name: str
    text: str
    shape: tuple[int, ...]
    equation: bool = False


class Local(NamedTuple):
    """The rows near x."""

    x: Array
    values: Array
    """The mean cost and the mean of each constraint."""
    gradients: Array
    """Theirs, as (row, coordinate); at a kink, those of one side."""
    rest: Array
    """The Jacobian in x and the peaks of what is never kept: (sample, row, coordinate or peak)."""
    smooth: Array
    """The Jacobian of the convex summands that have no kink: (row, coordinate)."""
    kept: Array
    """The values of those summands, and of the convex ones with kinks: (2, row)."""
    peaks: Array
    """(sample, peak)"""
    pieces: Array
    """The values of the pieces' rows: (sample, piece)."""
    rises: Array
    """The gradient of each peak: (sample, peak, coordinate)."""

    @property
    def finite(self) -> bool:
        """Whether the point lies in the rows' domain, and where their slopes are finite."""
        return all(np.isfinite(part).all() for part in self)


class Rows(ABC):
    """What the joint subproblems need of a cost and its constraints."""

    labels: Sequence[Label]
    smooth: Sequence[cp.Expression | None] = ()
    kinked: Sequence[cp.Expression | None] = ()
    """The convex summands, without and with kinks, of the cost, each constraint and each piece."""
    sizes: Sequence[int]
    """The number of rows that each of those has."""
    peaks: Sequence[Peak] = ()
    domain: Sequence[cp.Constraint] = ()
    """Convex constraints outside which a row has no value."""
    convex: Array
    """Which constraints' rows are convex."""
    random: Array
    """Which rows depend on the sample, among those of the cost and the constraints."""
    rough: Array
    """Which rows have a kink in what is never kept."""

    @abstractmethod
    def values(self, x: Array, samples: Samples) -> Array:
        """The mean cost and the mean of each constraint; not finite outside their domain."""

    def swings(self, here: Local, lengths: Array) -> Array | float:
        """By how much each row's convex kinks change within `lengths`. Their slopes may not tell."""
        return 0.0

    def summand_slopes(self, here: Local, samples: Samples) -> Array:
        """The gradient of each summand of the cost, as (summand, coordinate)."""
        return here.gradients[:1]

    @abstractmethod
    def sides(self, x: Array, samples: Samples) -> Array:
        """The size of the numbers that each constraint compares."""

    @abstractmethod
    def at(self, x: Array, samples: Samples) -> Local:
        """The values and the slopes."""

    @abstractmethod
    def slopes(self, here: Local, steps: Array, weights: Array, samples: Samples, smooth: bool) -> Array:
        """The gradient of the weighted rows after each of the steps, without the summands that are kept.

        `weights` are (sample, row). The `smooth` convex summands count as kept if that is true.
        """


class ExpressionRows(Rows):
    """Rows that are written in CVXPY. A summand can be kept if it is convex, fixed and `allowed`."""

    def __init__(
        self,
        costs: Sequence[cp.Expression],
        comparisons: Sequence[Comparison],
        coordinates: Coordinates,
        sampling: Sampling,
        allowed: Sequence[Choice],
    ) -> None:
        self._sampling, self._size = sampling, coordinates.size
        self.labels = [Label(c.name, c.text, c.shape, c.equation) for c in comparisons]
        self.peaks: list[Peak] = []
        self.costs = [self._parted(without_constants(c), may) for c, may in zip(costs, allowed, strict=True)]
        """(smooth, kinked, rest) for each cost."""
        differences = [sampling.filled(c.low - c.high) for c in comparisons]
        self.constraints = [
            (None, None, row) if c.equation else self._parted(row)
            for c, row in zip(comparisons, differences, strict=True)
        ]
        pieces = [piece for peak in self.peaks for piece in peak.pieces]
        self.pieces = [self._parted(piece, lift=False) for piece in pieces]
        total = [_total(column) for column in zip(*self.costs, strict=True)]
        self.smooth, self.kinked, rest = zip(total, *self.constraints, *self.pieces, strict=True)
        self.sizes = [1, *(row.size for row in differences), *(piece.size for piece in pieces)]
        self._means = 1 + sum(row.size for row in differences)
        wide = Coordinates([b.variable for b in coordinates.blocks] + [peak.variable for peak in self.peaks])
        self._rest = Stack(rest, self.sizes, wide)
        self._kept = [Stack(part, self.sizes, coordinates) for part in (self.smooth, self.kinked)]
        self._summands = [term for cost in costs for term in summands(cost) if term.variables()]
        self._ways = np.random.default_rng(0).uniform(-1, 1, (3, self._size))
        sides = [c.low for c in comparisons] + [c.high for c in comparisons]
        self._sides = Stack(sides, [side.size for side in sides], coordinates)
        firsts = [block.where.start - self._size for block in wide.blocks[len(coordinates.blocks) :]]
        under = [first + part for first, peak in zip(firsts, self.peaks, strict=True) for part in peak.under]
        self._under = np.concatenate([np.zeros(0, int), *under])
        ids = {peak.variable.id for peak in self.peaks}
        self._depth = bool(pieces) + sum(
            any(v.id in ids for piece in peak.pieces for v in piece.variables()) for peak in self.peaks
        )
        self._each = bool(self._rest.random[self._means :].any())
        self.random = self._rest.random[: self._means] | self._each
        self.rough = np.repeat([part is not None and bool(kink(part)) for part in rest], self.sizes)
        convex = [
            r.is_affine() if c.equation else r.is_convex()
            for c, r in zip(comparisons, differences, strict=True)
        ]
        self.convex = np.repeat(np.array(convex, bool), self.sizes[1 : 1 + len(convex)])
        self.domain = domain_of([*map(sampling.filled, costs), *differences])

    def _parted(
        self, row: cp.Expression, allowed: Choice = lambda term: True, lift: bool = True
    ) -> tuple[cp.Expression | None, ...]:
        row = mapped(self._sampling.filled(row), as_sums_of_kinks)
        smooth, rest = split(row, lambda term: not term.parameters() and not kink(term) and allowed(term))
        peaks = {peak.variable.id for peak in self.peaks}
        kinked, rest = split(
            rest, lambda t: not t.parameters() and bool(kink(t)) and peaks.isdisjoint(_ids(t))
        )
        if smooth is not None and not peaks.isdisjoint(_ids(smooth)):
            smooth, rest = None, _total([smooth, rest])
        return smooth, kinked, lifted(rest, self.peaks) if lift and rest is not None else rest

    def _raised(self, x: Array, samples: Samples) -> tuple[Array, Array, Array]:
        """x with each peak on its highest piece, as (sample, entry); every row there; and the kept values."""
        leaves, count = self._sampling.leaves(samples), len(samples) if self._each else 1
        kept = np.array([stack.values(x[None, None], {})[0, 0] for stack in self._kept])
        point = np.zeros((count, self._rest.coordinates.size))
        point[:, : self._size] = x
        with np.errstate(invalid="ignore"):
            for depth in range(self._depth + 1):
                rows = self._rest.values(point[None], leaves)[0] + kept.sum(axis=0)
                if depth < self._depth:
                    point[:, self._size :] = -np.inf
                    np.maximum.at(point.T, self._size + self._under, rows[:count, self._means :].T)
        return point, rows, kept

    @np.errstate(invalid="ignore")
    def values(self, x: Array, samples: Samples) -> Array:
        return self._raised(x, samples)[1][:, : self._means].mean(axis=0)

    def swings(self, here: Local, lengths: Array) -> Array | float:
        points = here.x + lengths * self._ways
        return np.nan_to_num(
            np.abs(self._kept[1].values(points[:, None], {})[:, 0] - here.kept[1]), posinf=0
        ).max(0)

    def summand_slopes(self, here: Local, samples: Samples) -> Array:
        if len(terms := self._summands) < 2:
            return here.gradients[:1]
        stack = Stack(terms, [1] * len(terms), self._sides.coordinates)
        return stack.jacobian(here.x[None], self._sampling.leaves(samples), mean=True)[0]

    def sides(self, x: Array, samples: Samples) -> Array:
        values = self._sides.values(x[None, None], self._sampling.leaves(samples))[0]
        return np.abs(values).mean(axis=0).reshape(2, -1).max(axis=0)

    @np.errstate(invalid="ignore")
    def at(self, x: Array, samples: Samples) -> Local:
        (point, rows, kept), size, means = self._raised(x, samples), self._size, self._means
        rest = self._rest.jacobian(point, self._sampling.leaves(samples), mean=not self._each)
        smooth, kinked = (stack.jacobian(x[None], {}, mean=True)[0] for stack in self._kept)
        peaks, whole = point[:, size:], rest[..., :size] + smooth + kinked
        pieces = rows[: len(point), means:] - peaks[:, self._under]
        highest, rises = np.zeros(peaks.shape, int), np.zeros((*peaks.shape, size))
        sample, piece = np.nonzero(pieces == 0)
        highest[sample, self._under[piece]] = means + piece
        for _ in range(self._depth):
            rises = np.take_along_axis(whole + rest[..., size:] @ rises, highest[..., None], axis=1)
        gradients = (whole[:, :means] + rest[:, :means, size:] @ rises).mean(axis=0)
        rest[:, means + np.arange(len(self._under)), size + self._under] -= 1.0
        return Local(x, rows[:, :means].mean(axis=0), gradients, rest, smooth, kept, peaks, pieces, rises)

    @np.errstate(invalid="ignore")
    def slopes(self, here: Local, steps: Array, weights: Array, samples: Samples, smooth: bool) -> Array:
        chosen = np.unique(np.arange(HESSIAN_SAMPLES) * len(samples) // HESSIAN_SAMPLES)
        peaks, rises, some = (a[chosen] if len(a) > 1 else a for a in (here.peaks, here.rises, weights))
        moved = np.broadcast_to((here.x + steps)[:, None], (len(steps), len(peaks), self._size))
        points = np.concatenate([moved, peaks + np.einsum("spc,kc->ksp", rises, steps)], axis=2)
        wide = self._rest.slopes(points, some[None], self._sampling.leaves(samples[chosen]), not self._each)
        found = (wide[..., : self._size] + np.einsum("ksp,spc->ksc", wide[..., self._size :], rises)).mean(1)
        if not smooth:
            found += self._kept[0].slopes(moved[:, :1], weights.mean(axis=0)[None, None], {}, True)[:, 0]
        return found


def _ids(node: cp.Expression) -> list[int]:
    return [variable.id for variable in node.variables()]


def _total(parts: Sequence[cp.Expression | None]) -> cp.Expression | None:
    present = [
        flat(part) if part.ndim > 1 or (part.size == 1 and len(parts) > 1) else part
        for part in parts
        if part is not None
    ]
    return sum(present[1:], present[0]) if present else None


def domain_of(expressions: Sequence[cp.Expression]) -> list[cp.Constraint]:
    """The affine conditions, among those for the expressions to have a value, that no sign implies."""
    found, seen = [], dict[int, cp.Expression]()

    def note(node: cp.Expression) -> cp.Expression:
        for condition in own_domain(node):
            plain = isinstance(condition, Inequality) and condition.variables() and not condition.parameters()
            if plain and condition.expr.is_affine() and not condition.expr.is_nonpos():
                found.append(condition)
        return node

    for expression in expressions:
        mapped(expression, note, seen)
    return found
