"""The paper's general problem (1): minimise E Σ_j f_j(x, ξ), where each user has its own feasible set."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import cvxpy as cp
import numpy as np
import pandas as pd

from cvx_sca.arrays import Allocation, Array, numeric
from cvx_sca.convex.product import ProductSet
from cvx_sca.convex.quasi_newton import descend
from cvx_sca.convex.region import Probes
from cvx_sca.convex.simple_sets import SimpleSet, recognise
from cvx_sca.errors import InputError, TheoryWarning
from cvx_sca.expressions.rewriting import with_whole_powers
from cvx_sca.expressions.sampling import Sample, Sampling
from cvx_sca.expressions.splitting import maxima
from cvx_sca.expressions.stack import PASS_ENTRIES
from cvx_sca.expressions.tape import Leaves, Tape
from cvx_sca.expressions.terms import kink, read_costs, text, without_constants
from cvx_sca.modelled.defaults import defaults
from cvx_sca.modelled.importing import taken_apart
from cvx_sca.modelled.subproblem import Batch
from cvx_sca.modelled.user import Agent, ModelledSubproblem, User, owned_by
from cvx_sca.problems.base import Linearisation, Problem
from cvx_sca.problems.sources import Samples
from cvx_sca.programs.constraints import OnAverage, read_constraints
from cvx_sca.programs.normal_form import NormalForm

MANY = 48
"""With more unknowns than this, over simple sets, L-BFGS goes first: its steps need no Hessian."""
KEPT_SAMPLES = 8
"""A subproblem holds at most this many samples; its price makes up the difference from the mean gradient."""


class ModelledProblem(Problem):
    """minimise the expected sum of `costs`, which are scalar CVXPY expressions, over the `users`' variables.

    sampler: f(rng) -> {Parameter: value}, one random sample.
    samples: instead of a sampler, {Parameter: values along a leading axis} or a list of samples. With
        neither, the problem is deterministic.
    gradients: {index of a cost: f(x, sample)} replaces that cost's automatic gradient. x has a value for each
        user; the answer has for each user the g with cost(x + d) ≈ cost(x) + Re⟨g, d⟩, or None for zero.

    constraints: those that no `User` can hold, since they are nonconvex, couple users, or hold `on_average`.

    Each user keeps what is convex in its own variables and linearises the rest: see `split` and `explain`.

    >>> import cvxpy as cp, cvx_sca as sca
    >>> x, a = cp.Variable(), cp.Parameter()
    >>> problem = sca.ModelledProblem([sca.User(x, [x >= 0])], [(x - a) ** 2], samples={a: [1, 3]})
    >>> float(sca.solve(problem, refine=True).x[0].round(6))
    2.0
    """

    measure = "cost"
    feasible_set: ProductSet

    def __init__(
        self,
        users: Sequence[User],
        costs: Sequence[cp.Expression],
        sampler: Callable[[np.random.Generator], Sample] | None = None,
        *,
        samples: Sample | Sequence[Sample] | None = None,
        gradients: Mapping[int, Callable[[list[Allocation], Sample], Sequence["Allocation | None"]]]
        | None = None,
        constraints: Sequence[cp.Constraint | OnAverage] = (),
    ) -> None:
        owned = owned_by(users)
        self.users, self.costs = len(users), read_costs(costs, owned)
        self.constraints = read_constraints(constraints, owned)
        if not all(cost.is_convex() for cost in self.costs) or not all(
            c.constraint.is_dcp() for c in self.constraints
        ):
            named = {k for user in users for k in user.keep or () if isinstance(k, int)}
            self.costs = [
                cost if k in named else with_whole_powers(cost) for k, cost in enumerate(self.costs)
            ]
            self.constraints = [
                replace(c, low=with_whole_powers(c.low), high=with_whole_powers(c.high))
                for c in self.constraints
            ]
        self._variables = [variable for user in users for variable in user.variables]
        self._by_hand = {} if gradients is None else gradients
        if not isinstance(self._by_hand, Mapping) or not all(
            k in range(len(self.costs)) and callable(f) for k, f in self._by_hand.items()
        ):
            raise InputError("gradients must be a dict from the index of a cost to a function f(x, sample)")
        self._tapes = [Tape([cost], owned) for cost in self.costs]
        sides = [side for c in self.constraints for side in (c.low, c.high)]
        parameters = {
            parameter.id: parameter for part in self.costs + sides for parameter in part.parameters()
        }
        self._sampling = Sampling(list(parameters.values()), sampler, samples)
        self.source = self._sampling.source
        probes: Probes = {}
        self.agents = [Agent(index, user, self.costs, probes) for index, user in enumerate(users)]
        for agent in self.agents:
            agent.choose(self.agents, whole_only=self._by_hand)
        self.feasible_set = ProductSet([agent.region for agent in self.agents])
        self._coordinates = [agent.region.coordinates for agent in self.agents]
        self._priced = np.array(
            [
                self.feasible_set.expand(np.array([k not in a.kept for a in self.agents]))
                for k in range(len(self.costs))
            ]
        )
        self.concave = all(cost.is_convex() for cost in self.costs) and all(
            c.convex for c in self.constraints
        )
        self.closed_forms = bool(self._by_hand) or any(agent.solver for agent in self.agents)
        if self.constraints and self.closed_forms:
            raise InputError(
                "with constraints, all users solve one subproblem: it takes no closed forms or gradients"
            )
        self.bounded = all(agent.region.bounded for agent in self.agents)
        self.restricted = bool(self.constraints)
        self.joined = self.restricted or (not self.closed_forms and any(map(self._has_worst, self.costs)))
        rows = [c.excess() for c in self.constraints if c.high.size]
        self._start, self.default_tau = defaults(
            self.feasible_set, self.costs, rows, self._sampling, self._parts
        )
        for k, cost in enumerate(self.costs):
            if not (self.joined or self.imported) and (atom := kink(cost)):
                message = f"costs[{k}] is not differentiable (it has {atom}), so Theorem 1 does not cover it"
                warnings.warn(message, TheoryWarning, stacklevel=2)

    @classmethod
    def from_cvxpy(
        cls, model: cp.Problem, sampler: Callable[[np.random.Generator], Sample] | None = None
    ) -> "ModelledProblem":
        """A CVXPY problem as it stands, convex or not. A `Maximize` becomes the negated cost.

        Each variable is a user, so `result.x` follows `model.variables()`. The Parameters that `sampler`
        gives are random, and the others keep the values that they hold.
        """
        drawn = sampler(np.random.default_rng(0)) if callable(sampler) else {}
        random = [getattr(key, "id", -1) for key in drawn] if isinstance(drawn, Mapping) else []
        users, cost, shared = taken_apart(model, random)
        problem = cls.__new__(cls)
        problem.imported = True
        cls.__init__(problem, users, [cost], sampler, constraints=cast(Sequence[cp.Constraint], shared))
        problem._variables = model.variables()
        return problem

    def __getstate__(self) -> dict[str, object]:
        """The normal form holds closures, and is built again."""
        return {
            name: value for name, value in vars(self).items() if name not in ("normal_form", "simple_sets")
        }

    def __deepcopy__(self, memo: object) -> "ModelledProblem":
        """A problem never changes, and a copy must answer to the same Variables and Parameters."""
        return copy(self)

    def _has_worst(self, cost: cp.Expression) -> bool:
        """Whether the cost has a maximum that no single user can keep."""
        return any(not term.is_convex() or len(self._owners(term)) > 1 for term in maxima(cost))

    def _parts(self, x: Array, samples: Array) -> Array:
        """The mean gradients of what the users keep, and of what they linearise."""
        each = self._terms(x, samples, check=False)[1]
        with np.errstate(invalid="ignore"):
            return np.array([each.sum(axis=0) - (price := self._price(x, samples, each)), price])

    def start(self) -> Array:
        return self._start.copy()

    @cached_property
    def normal_form(self) -> NormalForm:
        space, terms = (
            self.feasible_set,
            [cp.sum(c) if c.ndim else c for c in map(without_constants, self.costs)],
        )
        cost = sum(terms[1:], terms[0])
        form = NormalForm(
            space.coordinates, cost, space.comparisons(), self.constraints, self._sampling.leaves, self._start
        )
        if len(self._start) > MANY and not self.concave and self.simple_sets:
            form.quasi_newton = lambda x, samples, *rest: descend(
                lambda z: self.cost_and_gradient(z, samples), self.simple_sets, x, *rest
            )
        return form

    @cached_property
    def simple_sets(self) -> list[SimpleSet]:  # type: ignore[override]
        regions, shared = self.feasible_set.regions, [c.constraint for c in self.constraints]
        given = [*(c for region in regions for c in region.given), *shared]
        if any(map(kink, self.costs)) or any(len(c.variables()) != 1 or c.parameters() for c in given):
            return []
        own: dict[int, list[cp.Constraint]] = {}
        for constraint in given:
            own.setdefault(constraint.variables()[0].id, []).append(constraint)
        found = [
            recognise(b.variable, own.get(b.variable.id, [])) for b in self.feasible_set.coordinates.blocks
        ]
        return [each for each in found if each] if all(found) else []

    def cost_and_gradient(self, x: Array, samples: Samples) -> tuple[float, Array]:
        """NaN where there is no value."""
        values, gradients = self._terms(x, samples, check=False)
        return float(values.sum()), gradients.sum(axis=0)

    def assignments(self, x: Array) -> list[tuple[cp.Variable, Array]]:
        return [
            (v, block.unpack(x))
            for v, block in zip(self._variables, self.feasible_set.coordinates.blocks, strict=True)
        ]

    @property
    def split(self) -> pd.DataFrame:
        """One row per cost and one column per user: "kept", "partly kept", "linearised", or "" if the
        cost lacks that user's variables."""
        rows = range(len(self.costs))
        columns = {
            f"user {a.index}": [
                "partly kept" if k in a.rests else "kept" if k in a.kept else "linearised" * (k in a.involved)
                for k in rows
            ]
            for a in self.agents
        }
        return pd.DataFrame(columns | {"expression": [text(cost) for cost in self.costs]}).rename_axis("cost")

    def _price(self, x: Array, samples: Array, gradients: Array) -> Array:
        """The gradient of what each user linearises, from each cost's whole gradient."""
        with np.errstate(invalid="ignore"):
            price = (gradients * self._priced).sum(axis=0)
            for share, leaves in self._passes(x, samples) if any(a.rests for a in self.agents) else ():
                price += share * np.concatenate([agent.rest_gradient(leaves) for agent in self.agents])
        return price

    def _leaves(self, x: Array) -> dict[int, Array]:
        parts = zip(self._coordinates, self.feasible_set.split(x), strict=True)
        return {leaf: value for coordinates, z in parts for leaf, value in coordinates.leaves(z).items()}

    def _passes(self, x: Array, samples: Array) -> Iterator[tuple[float, Leaves]]:
        """The leaves for a piece of the samples at a time, with that piece's share."""
        iterate, size = self._leaves(x), max(PASS_ENTRIES // max(tape.entries for tape in self._tapes), 1)
        for first in range(0, len(samples), size):
            rows = samples[first : first + size]
            yield len(rows) / len(samples), iterate | self._sampling.leaves(rows)

    def _terms(self, x: Array, samples: Array, check: bool = True) -> tuple[Array, Array]:
        """Each cost's mean value (cost,) and gradient (cost, coordinate)."""
        values, gradients = np.zeros(len(self.costs)), np.zeros((len(self.costs), len(x)))
        with np.errstate(invalid="ignore"):
            for share, leaves in self._passes(x, samples):
                for k, tape in enumerate(self._tapes):
                    value, parts = (
                        (tape.values(leaves)[0].mean(), {}) if k in self._by_hand else tape.gradient(leaves)
                    )
                    values[k] += share * value
                    gradients[k] += share * np.concatenate([c.gather(parts) for c in self._coordinates])
        if not np.isfinite(values).all():
            gradients[:] = np.nan
        else:
            for k in self._by_hand:
                gradients[k] = np.mean([self._hand_gradient(k, x, row) for row in samples], axis=0)
        if check:
            self._require_finite("costs[{}]", values, x)
            self._require_finite("the gradient of costs[{}]", gradients.sum(axis=1), x)
        return values, gradients

    def _hand_gradient(self, k: int, x: Array, row: Array) -> Array:
        parts = self._by_hand[k](self.export(x.copy()), self._sampling.by_parameter(row))
        if not isinstance(parts, list | tuple) or len(parts) != self.users:
            raise InputError(f"gradients[{k}] must return a list of {self.users} gradients, one per user")
        return np.concatenate(
            [
                np.zeros(c.size)
                if part is None
                else c.read(f"gradients[{k}] for user {i}", part, strict=False)
                for i, (c, part) in enumerate(zip(self._coordinates, parts, strict=True))
            ]
        )

    def _require_finite(self, subject: str, values: Array, x: Array) -> None:
        if not np.isfinite(values).all():
            k = int(np.argmin(np.isfinite(values)))
            with np.printoptions(precision=4, threshold=12):
                raise InputError(
                    f"{subject.format(k)} is not finite at x = {self.export(x)}. It must be finite on the "
                    f"whole feasible set, for every sample; keep x in the domain of {text(self.costs[k])}"
                )

    def value(self, x: Array, samples: Array) -> float:
        values = np.zeros(len(self.costs))
        with np.errstate(invalid="ignore"):
            for share, leaves in self._passes(x, samples):
                values += [share * tape.values(leaves)[0].real.mean() for tape in self._tapes]
        self._require_finite("costs[{}]", values, x)
        return -float(values.sum())

    def linearise(self, x: Array, samples: Array) -> Linearisation:
        values, gradients = self._terms(x, samples)
        gradient, price = gradients.sum(axis=0), self._price(x, samples, gradients)
        iterate = self._leaves(x)
        if len(samples) > KEPT_SAMPLES:
            samples = samples[np.arange(KEPT_SAMPLES) * len(samples) // KEPT_SAMPLES]
            leaves = iterate | self._sampling.leaves(samples)
            for agent, where in zip(self.agents, self.feasible_set.slices, strict=True):
                if agent.sampled:
                    price[where] = gradient[where] - agent.evaluate(x[where], leaves)[1]
        kept = (iterate, self._sampling.by_parameter(samples))
        return Linearisation(-float(values.sum()), -gradient, -price, kept, np.empty(0))

    def subproblem(self, local: Linearisation, linear: Array, center: Array, rho: float, tau: Array) -> Batch:
        space, (iterate, samples) = self.feasible_set, local.kept
        members = [
            ModelledSubproblem(
                i,
                agent.region,
                -linear[at],
                center[at],
                rho,
                float(tau[i]),
                agent,
                iterate,
                samples,
            )
            for i, (agent, at) in enumerate(zip(self.agents, space.slices, strict=True))
        ]
        return Batch(members, space)

    def read(self, name: str, x: Any) -> Array:
        if isinstance(x, pd.DataFrame | pd.Series):  # A row for each user, whatever the labels are.
            x = numeric(name, x)
        if x is None or isinstance(x, Mapping):
            x = self._by_user(name, {v: v.value for v in self._variables} if x is None else x)
        if not (isinstance(x, list | tuple) or np.ndim(x)) or len(x) != self.users:
            raise InputError(
                f"{name} must be a list of {self.users} values, one per user, or a dict by Variable"
            )
        return np.concatenate([c.read(f"{name}[{i}]", x[i]) for i, c in enumerate(self._coordinates)])

    def _by_user(self, name: str, values: Mapping[cp.Variable, Any]) -> list[Any]:
        """A point by Variable as a list by user. What a start leaves out is as in the default start."""
        given = {getattr(key, "id", None): value for key, value in values.items() if value is not None}
        ids = set(self.feasible_set.coordinates.ids)
        if strays := [key for key in values if not isinstance(key, cp.Variable) or key.id not in ids]:
            raise InputError(f"{name} has the key {strays[0]!r}, which is none of the problem's Variables")
        for variable, usual in self.assignments(self._start):
            if variable.id not in given and name != "x0":
                raise InputError(f"{name} has no value for {variable}; give one, or set its .value")
            given.setdefault(variable.id, usual)
        return [[given[k] for k in c.ids] if c.listed else given[c.ids[0]] for c in self._coordinates]

    def read_sample(self, sample: object) -> Array:
        return self._sampling.read("sample", sample)

    def export(self, x: Array) -> list[Allocation]:
        return [c.export(z) for c, z in zip(self._coordinates, self.feasible_set.split(x), strict=True)]

    def _owners(self, term: cp.Expression) -> list[Agent]:
        ids = {variable.id for variable in term.variables()}
        return [agent for agent in self.agents if ids.intersection(agent.region.coordinates.ids)]

    def conditions(self, x: Array, gradient: Array) -> dict[str, Array]:
        return {"gradient_norm": np.sqrt(self.feasible_set.inner(gradient, gradient))}

    def ergodic_cost(self, x: object, samples: int = 1000, seed: int = 0) -> float:
        """The expected cost: exact for a table, and otherwise over `samples` draws."""
        return -self.mean_value(self.read("x", x), self.held_out(samples, seed))

    def gradient(self, x: object, samples: int = 1000, seed: int = 0) -> list[Allocation]:
        """Each user's gradient g, such that ergodic_cost(x + d) ≈ ergodic_cost(x) + Re⟨g, d⟩."""
        return self.export(-self.mean_gradient(self.read("x", x), self.held_out(samples, seed))[1])

    def __repr__(self) -> str:
        origin = "a sampler" if self.source.table is None else f"{len(self.source.table)} samples"
        return f"ModelledProblem(users={self.users}, costs={len(self.costs)}, {origin})"
