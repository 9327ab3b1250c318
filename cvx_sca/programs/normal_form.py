"""The one normal form of a problem that is written in CVXPY: minimise cost(v) subject to rows(v) ∈ cones.

v holds the real coordinates x of the variables, then the epigraph variables that all samples share, and then
those of each sample in turn. The rows are in the same order. The cost and the shared rows are sample means.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from cvx_sca.arrays import Array
from cvx_sca.expressions.coordinates import Coordinates
from cvx_sca.expressions.derivatives import FEW, Derivatives, Evaluation
from cvx_sca.expressions.function import functions_in
from cvx_sca.expressions.sparsity import require_room
from cvx_sca.expressions.stack import PASS_ENTRIES
from cvx_sca.expressions.tape import Leaves, Tape
from cvx_sca.nonlinear.cones import Cones, Family, Matrix
from cvx_sca.nonlinear.linear_system import SMALL
from cvx_sca.nonlinear.model import Local, Model, positive
from cvx_sca.problems.sources import Samples
from cvx_sca.programs.constraints import INEQUALITY, Comparison, read_constraint
from cvx_sca.programs.epigraphs import Rows, Term, domain_of

DIFFERENCED = 1e-9
"""The relative error of a gradient that is found by central differences."""


class Group(NamedTuple):
    """Expressions on one tape, and the matrix that takes their entries to the cost and the rows."""

    function: Derivatives
    mixing: sparse.csr_array


class NormalForm:
    """`own` are the constraints of the users' sets, and `shared` the others. `leaves` gives the Parameters'
    values for some samples, and `usual` a point at which the variables have their usual magnitudes."""

    quasi_newton: Callable[[Array, Samples, int, Callable[[Array], object], float], Array] | None = None
    """For a smooth cost over simple sets: L-BFGS from x, on samples, for some steps that a function hears of,
    until this fraction of the gradient is left."""

    def __init__(
        self,
        coordinates: Coordinates,
        cost: cp.Expression,
        own: Sequence[Comparison],
        shared: Sequence[Comparison],
        leaves: Callable[[Samples], Leaves],
        usual: Array,
        sampled: bool = True,
    ) -> None:
        self.size, self.leaves, self.usual = coordinates.size, leaves, usual
        self.shared, self.constraints = shared, [*shared, *own]
        self._given = coordinates, cost, own
        rows = Rows(cost, sampled)
        for comparison in self.constraints:
            rows.constrain(comparison)
        curved = [term.expression for term in rows.terms if not term.expression.is_affine()]
        each = {e.variable.id for e in rows.epigraphs if e.source.parameters()}
        for condition in domain_of(curved, attained=True):
            if each.isdisjoint(variable.id for variable in condition.variables()):
                rows.constrain(read_constraint("the domain", condition))
        self.differenced = any(f.gradient is None for node in curved for f in functions_in(node))
        self.epigraphs = sorted(rows.epigraphs, key=lambda e: e.variable.id in each)
        variables = [*(block.variable for block in coordinates.blocks), *(e.variable for e in self.epigraphs)]
        self.coordinates = Coordinates(variables)
        self.each_columns = sum(
            b.where.stop - b.where.start for b in self.coordinates.blocks if b.variable.id in each
        )
        per_sample = np.array(rows.per_sample)
        places = np.argsort(np.argsort(per_sample, kind="stable"))
        self.rows, self.each_rows = rows.size - 1, int(per_sample.sum())
        self.families = [Family(kind, places[where] - 1) for kind, where in rows.families if where.size]
        require_room(sum(where.size * where.shape[1] for _, where in self.families))
        self.owned = [(places[where] - 1, entries) for where, entries in rows.owned[: len(self.constraints)]]
        """For each of `constraints`: its rows, and the entry of the constraint that each belongs to."""
        kinds: dict[str, list[Term]] = {}
        for term in rows.terms:
            node = term.expression
            if each and (per_sample[term.rows].any() or each.intersection(v.id for v in node.variables())):
                kind = "each"
            elif node.is_affine() and not node.parameters():
                kind = "affine"
            elif self.coordinates.size <= FEW:
                kind = "curved"
            else:  # The cost's gradient is a full row, which would spoil the colouring of the others.
                kind = "cost" if term.rows[0] == 0 else "random" if node.parameters() else "curved"
            kinds.setdefault(kind, []).append(term._replace(rows=places[term.rows]))
        self.groups = {kind: self._group(terms, kind == "each") for kind, terms in kinds.items()}
        self._sources = Tape([e.source for e in self.epigraphs], coordinates.ids)
        self._layouts: dict[int, Layout] = {}

    def _group(self, terms: list[Term], each: bool) -> Group:
        expressions = {id(term.expression): term.expression for term in terms}
        function = Derivatives(list(expressions.values()), self.coordinates, each)
        starts = dict(zip(expressions, function.ends, strict=False))
        parts = [(t.coefficients, t.rows, starts[id(t.expression)] + t.entries) for t in terms]
        weights, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        mixing = sparse.csr_array((weights, (rows, columns)), (1 + self.rows, function.ends[-1]))
        mixing.eliminate_zeros()
        return Group(function, mixing)

    @cached_property
    def random(self) -> Array:
        """Which of the shared rows depend on the samples."""
        found = np.zeros(self.rows - self.each_rows, bool)
        for comparison, (rows, _) in zip(self.shared, self.owned, strict=False):
            found[rows] = comparison.averaged
        return found

    @cached_property
    def with_subgradients(self) -> "NormalForm":
        """The same problem without variables for each sample, so that its slopes can be averaged."""
        return (
            NormalForm(*self._given, self.shared, self.leaves, self.usual, False)
            if self.each_columns
            else self
        )

    @cached_property
    def relaxation(self) -> "NormalForm | None":
        """For a convex cost, the convex problem that keeps of each constraint what is convex: all of it,
        the ≤ of an equation convex = affine, or nothing."""
        shared = []
        for c in self.shared:
            both = [replace(c, form=INEQUALITY), replace(c, form=INEQUALITY, low=c.high, high=c.low)]
            shared += [c] if c.convex else [half for half in both if c.equation and half.convex]
        if all(c.convex for c in self.shared) or not self._given[1].is_convex():
            return None
        return NormalForm(*self._given, shared, self.leaves, self.usual)

    def layout(self, count: int) -> "Layout":
        """The arrays that serve for any `count` samples."""
        count = count if self.each_columns else 1
        if count not in self._layouts:
            self._layouts = {count: Layout(self, count), **dict(list(self._layouts.items())[:1])}
        return self._layouts[count]

    def on(self, samples: Samples) -> "Instance":
        """The program for the mean over these samples."""
        return Instance(self, samples)

    @np.errstate(all="ignore")
    def lift(self, x: Array, samples: Samples) -> Array:
        """x, and the epigraph variables at their best."""
        blocks, pieces = self.coordinates.blocks[len(self.coordinates.blocks) - len(self.epigraphs) :], []
        if not blocks:
            return x
        point = {b.variable.id: b.unpack(x[None]) for b in self.coordinates.blocks[: -len(blocks)]}
        samples, room = (
            samples if self.each_columns else samples[:1],
            max(PASS_ENTRIES // self._sources.entries, 1),
        )
        for part in (samples[first : first + room] for first in range(0, len(samples), room)):
            found = zip(
                blocks, self.epigraphs, self._sources.values(point | dict(self.leaves(part))), strict=True
            )
            columns = [block.pack_rows(epigraph.value(value)) for block, epigraph, value in found]
            pieces.append(np.hstack([np.broadcast_to(c, (len(part), c.shape[1])) for c in columns]))
        shared, each = np.hsplit(np.vstack(pieces), [pieces[0].shape[1] - self.each_columns])
        return np.concatenate([x, shared[0], each.ravel()])


class Layout:
    """Where the entries of the tapes go, for `count` samples. The affine rows are evaluated once."""

    def __init__(self, form: NormalForm, count: int) -> None:
        self.count, self.shared = count, form.coordinates.size - form.each_columns
        self.columns, means = self.shared + count * form.each_columns, form.rows - form.each_rows
        self.rows, offsets = means + count * form.each_rows, np.arange(count)[:, None]
        self.dense = self.rows + self.columns <= SMALL or (self.columns <= FEW and self.rows <= SMALL * 4)

        def spread(places: Array, first: int, stride: int) -> Array:
            """For each sample, where these places are. Those before `first` are shared."""
            return places + stride * offsets * (places >= first)

        families = [
            Family(
                kind,
                rows
                if rows[0, 0] < means
                else spread(rows.ravel(), means, form.each_rows).reshape(-1, rows.shape[1]),
            )
            for kind, rows in form.families
        ]
        self.cones = Cones(self.rows, families)
        self.weights, self.hard = (
            np.where(np.arange(self.rows) < means, 1.0, 1 / count),
            np.ones(self.rows, bool),
        )
        for rows, _ in form.owned[: len(form.shared)]:
            self.hard[rows] = False
        self.hard = self.cones.over_each(self.hard, np.min)
        self.places: dict[str, tuple[Array, ...]] = {}
        self.mixing: dict[str, tuple[Matrix, Matrix]] = {}
        for kind, (function, mixing) in form.groups.items():
            first, second = function.first, function.second
            self.places[kind] = first.rows, first.columns, second.rows, second.columns
            if function.each:
                columns = (spread(c, self.shared, form.each_columns).ravel() for c in self.places[kind][1:])
                self.places[kind] = spread(first.rows, 0, function.ends[-1]).ravel(), *columns
                mean, own = np.full((1, count), 1 / count), sparse.eye_array(count)
                parts = [
                    sparse.kron(mean, mixing[: 1 + means], "csr"),
                    sparse.kron(own, mixing[1 + means :], "csr"),
                ]
                mixing = sparse.csr_array(sparse.vstack(parts))
            else:
                mixing = mixing.copy()
                mixing.resize(1 + self.rows, mixing.shape[1])
            self.mixing[kind] = mixing, sparse.csr_array(mixing.T)
        self.offset, self.matrix = (
            np.zeros(1 + self.rows),
            self.assembled(np.zeros(0), np.zeros(0, int), np.zeros(0, int), 1 + self.rows),
        )
        if "affine" in form.groups:
            origin = Evaluation(form.groups["affine"].function, np.zeros((1, form.coordinates.size)), {})
            self.offset, self.matrix = (
                self.mixing["affine"][0] @ origin.values[0],
                self.jacobian("affine", origin),
            )

    def assembled(self, entries: Array, rows: Array, columns: Array, height: int) -> Matrix:
        """The matrix with these entries, of which those in one place are added."""
        if self.dense:
            return (
                np.bincount(rows * self.columns + columns, entries, height * self.columns)
                .reshape(height, self.columns)
                .astype(float)
            )
        kept = entries != 0
        return sparse.csr_array((entries[kept], (rows[kept], columns[kept])), (height, self.columns))

    def jacobian(self, kind: str, evaluation: Evaluation) -> Matrix:
        """A group's part of the Jacobian of the cost and the rows."""
        mixing, (rows, columns, _, _) = self.mixing[kind][0], self.places[kind]
        return mixing @ self.assembled(evaluation.jacobian.ravel(), rows, columns, mixing.shape[1])


class Instance(Model):
    """A normal form on fixed samples."""

    def __init__(self, form: NormalForm, samples: Samples) -> None:
        self.form, self.samples, self.layout, self.size = form, samples, form.layout(len(samples)), form.size
        self.cones, self.weights, self.hard = self.layout.cones, self.layout.weights, self.layout.hard
        self.leaves = form.leaves(samples)
        self.counts = np.where(np.arange(self.layout.columns) < self.layout.shared, 1.0, self.layout.count)
        self.precision = DIFFERENCED if form.differenced else Model.precision

    def at(self, v: Array) -> Local:
        return _At(self, v)

    def lift(self, x: Array) -> Local:
        """The program at x, with the epigraph variables at their best."""
        return self.at(self.form.lift(x, self.samples))

    def magnitudes(self, v: Array) -> Array:
        found = np.abs(v)
        for block in self.form.coordinates.blocks:
            if block.variable.is_complex() and block.where.stop <= self.layout.shared:
                found[block.where] = block.magnitudes(block.unpack(v[None]))[0]
        return found

    @cached_property
    def _usual(self) -> Array:
        return np.nan_to_num(np.abs(self.form.lift(self.form.usual, self.samples)), posinf=0.0)

    def extents(self, v: Array) -> Array:
        """The largest magnitude in the entry's variable, here or at the usual point."""
        layout, blocks = self.layout, self.form.coordinates.blocks
        shared, each = np.split(np.maximum(np.abs(v), self._usual), [layout.shared])
        starts = [block.where.start for block in blocks]
        largest = np.maximum.reduceat(np.r_[shared, each.reshape(layout.count, -1).max(axis=0)], starts)
        found = np.repeat(positive(largest, largest.max() or 1.0), np.diff([*starts, blocks[-1].where.stop]))
        return np.r_[found[: layout.shared], np.tile(found[layout.shared :], layout.count)]


class _At(Local):
    @np.errstate(all="ignore")
    def __init__(self, model: Instance, v: Array) -> None:
        self.v, self._layout, self._parts = v, model.layout, dict[str, Evaluation]()
        layout, values = model.layout, model.layout.matrix @ v + model.layout.offset
        points = v[None]
        if layout.count > 1:
            shared = np.broadcast_to(v[: layout.shared], (layout.count, layout.shared))
            points = np.hstack([shared, v[layout.shared :].reshape(layout.count, -1)])
        for kind, (function, _) in model.form.groups.items():
            if kind != "affine":
                self._parts[kind] = part = Evaluation(
                    function, points if function.each else points[:1], model.leaves
                )
                values = values + layout.mixing[kind][0] @ part.values.ravel()
        self.cost, self.rows = float(values[0]), values[1:]

    @cached_property
    @np.errstate(all="ignore")
    def slopes(self) -> tuple[Array, Matrix]:
        layout = self._layout
        both = sum((layout.jacobian(kind, part) for kind, part in self._parts.items()), layout.matrix)
        return both[0] if layout.dense else both[:1].toarray()[0], both[1:]

    def _weighted(self, y: Array, weight: float = 1.0) -> list[tuple[str, Evaluation, Array]]:
        """Each tape, and the weights of its entries in the Lagrangian."""
        layout, weights = self._layout, np.r_[weight, -y]
        return [
            (
                kind,
                part,
                (layout.mixing[kind][1] @ weights).reshape(layout.count if part.function.each else 1, -1),
            )
            for kind, part in self._parts.items()
        ]

    def hessian(self, y: Array, weight: float = 1.0) -> Matrix:
        layout, found = self._layout, [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))]
        for kind, part, weights in self._weighted(y, weight):
            if weights.any():
                entries, (rows, columns) = part.hessian(weights).ravel(), layout.places[kind][2:]
                found += [(entries, rows, columns), (np.where(rows == columns, 0.0, entries), columns, rows)]
        entries, rows, columns = map(np.concatenate, zip(*found, strict=True))
        return layout.assembled(entries, rows, columns, layout.columns)

    def terms(self, y: Array) -> Array:
        layout = self._layout
        found = np.r_[1.0, np.abs(y)] @ abs(layout.matrix)
        for kind, part in self._parts.items():
            weights = abs(layout.mixing[kind][1]) @ np.r_[1.0, np.abs(y)]
            shared, each = np.hsplit(
                part.magnitudes(weights.reshape(layout.count if part.function.each else 1, -1)),
                [layout.shared],
            )
            found[: layout.shared] += shared.sum(axis=0)
            found[layout.shared :] += each.ravel() if part.function.each else 0.0
        return np.where(np.isfinite(found), found, super().terms(y))

    @cached_property
    def sizes(self) -> Array:
        layout = self._layout
        found = (
            abs(layout.mixing[kind][0]) @ np.abs(part.values).ravel() for kind, part in self._parts.items()
        )
        return sum(found, abs(layout.matrix) @ np.abs(self.v) + np.abs(layout.offset))[1:]

    def at_kink(self, y: Array) -> bool:
        return any(part.at_kink(weights) for _, part, weights in self._weighted(y))
