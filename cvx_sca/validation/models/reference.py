"""What can be proved about an answer to one case of a model.

For multipliers μ that passed the check, L(x) = f(x) + μᵀg(x) is nowhere below the optimum less its gap. So
the loss of x is L(x) − f*, plus the worth −μᵀg(x) of what it leaves unspent. Breaking a constraint within the
tolerance earns nothing, since L charges for it.
"""

from collections.abc import Iterator, Mapping
from copy import deepcopy
from types import SimpleNamespace
from typing import ClassVar, NamedTuple

import numpy as np

from cvx_sca.arrays import EPSILON, Array, numeric
from cvx_sca.convex.duality import ROUNDINGS
from cvx_sca.convex.problem import FEASIBLE, Evaluation
from cvx_sca.convex.scale import NOISE, RESOLVED
from cvx_sca.convex.search import Optimum, Search
from cvx_sca.errors import InputError
from cvx_sca.expressions.coordinates import STRUCTURES
from cvx_sca.subproblems.certificate import Certificate
from cvx_sca.validation.isolation import Reply
from cvx_sca.validation.models.statement import Instance, OwnValues, Statement, Unsolvable, Values
from cvx_sca.validation.roundness import digits
from cvx_sca.validation.snippet import rounded, write_call
from cvx_sca.validation.traits import of_values
from cvx_sca.validation.verdicts import PASS, Judgement, Unreadable, judge

SETTLED = 1e-9
"""The optimum is first sought to this relative gap, and further only for an answer that needs it."""
UNSOLVED = "beyond the solvers"
LEAST = 1e-12
"""A small cost lowers the scale to no less than this fraction, so that nine right digits always pass."""
COMFORT = 1e9
"""A drawn case is made milder unless its scale is this many rounding errors."""
LARGEST = 1e100


class Loss(NamedTuple):
    """Two bounds on a loss, in the objective's units and relative."""

    least: float
    most: float
    relative_least: float
    relative_most: float


class ModelReference:
    """The `Reference` of one value of the Parameters. A point is all the Variables' entries, end to end.

    Raises `Unsolvable` if the case has no optimum.
    """

    unit: ClassVar[str] = "cost"

    def __init__(self, statement: Statement, values: Values) -> None:
        self.statement, self.values, self.problem = statement, values, Instance(statement, values)
        self._search = search = Search(self.problem, SETTLED)
        best = search.improve(lambda best: "solved" in search.statuses or best.gap < np.inf)
        if best is None and "empty" in search.statuses:
            raise Unsolvable("infeasible")
        if best is None or not ("solved" in search.statuses or best.gap < np.inf):
            raise Unsolvable("unbounded" if search.statuses.count("unbounded") > 2 else UNSOLVED)
        self._first = best

    @property
    def sub(self) -> dict[str, Array]:
        """A copy of the values, with a number for a scalar."""
        whole = {name for name, leaf in self.statement.parameters.items() if leaf.attributes["integer"]}
        found = {name: v.astype(int if name in whole else v.dtype)[()] for name, v in self.values.items()}
        return found | (deepcopy(self.values.given) if isinstance(self.values, OwnValues) else {})

    @property
    def argument(self) -> SimpleNamespace:
        return SimpleNamespace(**self.sub)

    @property
    def optimum(self) -> Optimum:
        """The best point known, with its proof."""
        return self._search.improve(lambda best: best.settles(SETTLED)) or self._first

    @property
    def scale(self) -> float:
        return self.optimum.scale.value

    @property
    def comfortable(self) -> bool:
        """Whether rounding is so far below the scale that a proof can be expected."""
        return COMFORT * self._first.rounding <= self._first.scale.value

    @property
    def complexity(self) -> tuple[int, float]:
        return self.statement.size, digits(self.values.values())

    def read(self, answer: object) -> Array:
        names, variables = self.statement.names, self.statement.variables
        if not isinstance(answer, Mapping) and not names:
            answer = {variables[0].name(): answer}
        if not isinstance(answer, Mapping) or set(answer) != {variable.name() for variable in variables}:
            what = f"the keys {list(answer)}" if isinstance(answer, Mapping) else f"a {type(answer).__name__}"
            wanted = f"a dict with the keys {names}" if names else "an array"
            raise Unreadable("shape", f"returned {what}; expected {wanted}")
        parts = []
        for variable in variables:
            given, which = answer[variable.name()], f" for {variable.name()}" if names else ""
            try:
                value = numeric("answer", given.toarray() if hasattr(given, "toarray") else given)
            except (InputError, TypeError):
                what = "None" if given is None else f"a {type(given).__name__} that is not a numeric array"
                raise Unreadable(
                    "shape", f"returned {what}{which}; expected shape {variable.shape}"
                ) from None
            if value.shape != variable.shape and not value.size == variable.size == 1:
                raise Unreadable("shape", f"returned shape {value.shape}{which}; expected {variable.shape}")
            if not (np.abs(value) < LARGEST).all():
                what = "NaN" if np.isnan(value).any() else "an infinite or huge value"
                raise Unreadable("nan", f"returned {what}{which}")
            parts.append(value.ravel())
        return np.concatenate(parts)

    def parts(self, x: Array) -> list[Array]:
        """Each Variable's value."""
        variables = self.statement.variables
        parts = np.split(x, np.cumsum([variable.size for variable in variables])[:-1])
        return [part.reshape(variable.shape) for part, variable in zip(parts, variables, strict=True)]

    def _coordinates(self, x: Array) -> Array:
        blocks = self.statement.coordinates.blocks
        return np.concatenate([block.pack(part) for block, part in zip(blocks, self.parts(x), strict=True)])

    def point(self, z: Array) -> Array:
        """The point with coordinates z."""
        return np.concatenate([block.unpack(z).ravel() for block in self.statement.coordinates.blocks])

    def _at(self, z: Array) -> Evaluation:
        return Evaluation(*(part[0] for part in self.problem.evaluate(z[None])))

    def _defined(self, z: Array) -> Array:
        """z; or if the cost has no value there, as √x has none at −1e-17, z with its noise set to 0."""
        noise = np.abs(z) < FEASIBLE * self.optimum.scale.magnitudes
        return z * ~noise if z[noise].any() and not np.isfinite(self._at(z).cost) else z

    def _misfits(self, x: Array, z: Array) -> Iterator[tuple[float, str, str]]:
        """How far each Variable's value is from being real, symmetric or whatever else is declared."""
        magnitudes = self.optimum.scale.magnitudes
        for block, part in zip(self.statement.coordinates.blocks, self.parts(x), strict=True):
            own, variable = magnitudes[block.where], block.variable
            misfit = np.abs(block.unpack(z) - part).ravel()
            fractions = (misfit - NOISE * np.abs(part).max()) / np.maximum(abs(block.basis) @ own, own.min())
            kind = next((kind for kind in STRUCTURES if variable.attributes[kind]), "real")
            kind = {"PSD": "hermitian", "NSD": "hermitian"}.get(kind, kind)
            kind = "symmetric" if kind == "hermitian" and not variable.is_complex() else kind
            kind = "real" if np.iscomplex(part).any() and not variable.is_complex() else kind
            yield (
                float(fractions.max().clip(0, 1)),
                "constraint",
                f"is {misfit.max():.3g} away from being {kind}",
            )

    @np.errstate(all="ignore")
    def violation(self, x: Array) -> tuple[float, str, str]:
        """A violation counts relative to the constraint's scale, or by what it gains at its multiplier."""
        z, best = self._defined(self._coordinates(x)), self.optimum
        at, around, found = self._at(z), best.scale, list(self._misfits(x, z))
        gains = around.multipliers * at.g - ROUNDINGS * best.rounding
        felt = np.where(gains > 0, np.fmin(gains / (around.value + around.worth), 1.0), 0.0)
        sizes = around.violations(at)
        sizes = np.maximum(sizes, felt * (sizes > 0) * (around.value > 0))
        if sizes.any():
            row = sizes.argmax()
            broken = self.statement.texts[self.statement.rows.owners[row]]
            found.append(
                (float(sizes[row]), "constraint", f"violates {broken} by {sizes[row]:.3g} of its size")
            )
        if not np.isfinite(at.cost):
            found.append((1.0, "constraint", "lies outside the domain of the objective"))
        return max(found, key=lambda each: each[0])

    def _scale(self, z: Array) -> float:
        """The scale towards z, lowered to the cost's magnitude, which is less if entries share an offset."""
        best = self.optimum
        error, size = best.gap + best.rounding, float(best.scale.here.cost_terms)
        cap = max(size, RESOLVED * error, LEAST * best.scale.value) if size > 1e3 * error else np.inf
        return min(best.scale_towards(z), cap)

    @np.errstate(all="ignore")
    def _loss(self, x: Array) -> Loss:
        z, best = self._defined(self._coordinates(x)), self.optimum
        at, around, scale = self._at(z), best.scale, self._scale(z)
        if not around.value and not self.problem.kept(z)[1].any():
            return Loss(0.0, 0.0, 0.0, 0.0)  # A convex function is least where it has the subgradient 0.
        more, charges = float(at.cost - around.here.cost), around.multipliers * at.g
        rounding = best.rounding + 2 * EPSILON * float(
            at.cost_terms + np.abs(around.multipliers) @ at.g_terms
        )
        unspent = np.where(around.worth > 0, np.maximum(-charges, 0.0), 0.0)
        total, fractions = unspent.sum(), np.where(unspent > 0, unspent / (scale + around.worth), 0.0).sum()
        worth = total / fractions - scale if fractions else 0.0
        rest = more + np.maximum(charges, 0.0).sum() - total
        # An answer below the bound refutes it: the model is then not what CVXPY compiled.
        refuted = more + charges.sum() < -(best.gap + 100 * rounding + SETTLED * scale)
        most = Certificate.of(
            0.0, np.inf if refuted else max(rest, 0.0) + best.gap, scale, rounding, total, worth
        )
        lost = max(more - best.gain - ROUNDINGS * rounding, 0.0)
        least = Certificate.of(0.0, lost - min(total, lost), scale, 0.0, min(total, lost), worth)
        return Loss(lost, most.gap, least.relative_gap, most.relative_gap)

    def loss(self, x: Array, tol: float) -> tuple[float, float]:
        found = self._loss(x)
        if found.relative_least <= tol < found.relative_most:
            self._search.improve(lambda best: best.settles(0.0) or self._loss(x).relative_most <= tol)
            found = self._loss(x)
        return found.relative_least, max(found.relative_least, found.relative_most)

    def beyond_proof(self, x: Array, tol: float) -> bool:
        """Whether the fault is the reference's: its own gap and rounding use up much of the tolerance."""
        best = self.optimum
        return not best.gap + 100 * best.rounding < tol * self._scale(self._coordinates(x)) / 2

    def absolute_loss(self, found: Judgement, tol: float) -> tuple[float, float]:
        return self._loss(found.x)[:2] if found.x is not None and found.lost >= 0 else (np.nan, np.nan)

    def slips(self, found: Judgement, tol: float) -> list[str]:
        best = self.point(self.optimum.scale.z)
        if (x := found.x) is None or not x.any() or not best.any():
            return []
        flipped = np.concatenate([(p.T if p.shape == p.T.shape else p).ravel() for p in self.parts(x)])
        repairs = {"has the wrong sign": -x, "is conjugated": x.conj(), "is transposed": flipped}
        return [
            slip
            for slip, point in repairs.items()
            if np.linalg.norm(point - best) < 1e-2 * np.linalg.norm(best)
            and judge(self, Reply(self.answer(point)), tol).verdict == PASS
        ]

    def answer(self, x: Array) -> Array | dict[str, Array]:
        """A point as a solver returns it."""
        parts, names = self.parts(x), self.statement.names
        return dict(zip(names, parts, strict=True)) if names else parts[0]

    def diagnose(self, x: Array) -> tuple[str, str]:
        return "optimality", f"a feasible point is better by {self._loss(x).least:.3g}"

    @np.errstate(all="ignore")
    def distance(self, x: Array) -> float:
        """Relative to the optimum's size; NaN if x differs from it in a way that costs nothing."""
        around = self.optimum.scale
        step = self._coordinates(x) - around.z
        ratio = float(np.linalg.norm(step) / np.linalg.norm(around.magnitudes))
        return np.nan if ratio > 1e-3 and self._loss(x).relative_most <= SETTLED else ratio

    def changes(self, other: "ModelReference") -> list[str]:
        return [name for name, value in self.values.items() if not np.array_equal(value, other.values[name])]

    def activity(self) -> dict[str, Array]:
        """For each inequality, which of its entries bind at the optimum."""
        active, statement = self.optimum.scale.active, self.statement
        limits = zip(statement.texts, statement.limits, statement.rows.slices, strict=True)
        return {words: active[rows] for words, limit, rows in limits if not limit.equation}

    def traits(self) -> dict[str, bool]:
        facts: dict[str, object] = {}
        for words, binds in self.activity().items():
            facts |= {f"when {words} binds": binds.any(), f"when {words} is slack": not binds.any()}
        zeros = self.optimum.scale.z == 0
        facts |= {"when the optimum is 0": zeros.all(), "when the optimum is not 0": not zeros.all()}
        facts |= {"when the optimum has a zero": zeros.any(), "when the optimum has no zero": not zeros.any()}
        return {phrase: bool(holds) for phrase, holds in facts.items()} | of_values(self.values)

    def snippet(self, solver: str, x: Array | None, message: str) -> str:
        around = self.optimum.scale

        def shown(point: Array) -> str:
            parts = [rounded(part, around.magnitudes.max()) for part in self.parts(point)]
            named = [f"{name} = {part}" for name, part in zip(self.statement.names, parts, strict=False)]
            return ", ".join(named or parts)

        best = "the optimum" if self.optimum.settles(1e-6) else "the best point found"
        yours = message if x is None else f"{shown(x)}: {message}"
        return write_call(solver, self.sub, yours, f"{shown(self.point(around.z))} is {best}")
