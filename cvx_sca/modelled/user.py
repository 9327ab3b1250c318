"""One user of a modelled problem: what it controls, which terms it keeps, and its subproblem."""

from collections.abc import Collection, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property, partial
from numbers import Integral

import cvxpy as cp
import numpy as np

from cvx_sca.arrays import Array
from cvx_sca.convex.parametric import Parametric
from cvx_sca.convex.program import Program
from cvx_sca.convex.region import Probes, Region
from cvx_sca.errors import InputError
from cvx_sca.expressions.coordinates import Coordinates
from cvx_sca.expressions.rewriting import provably_convex
from cvx_sca.expressions.splitting import Halves, split
from cvx_sca.expressions.tape import Leaves, Tape
from cvx_sca.expressions.terms import held_fixed, kink, summands, text, without_constants
from cvx_sca.modelled.subproblem import CompiledSubproblem
from cvx_sca.solving import SolverFunction
from cvx_sca.text import printable


@dataclass(frozen=True, eq=False)
class User:
    """A CVXPY Variable (or a list of them), with constraints that make its set convex. It may have none.

    keep: the costs that this user keeps in its subproblem, by their places in `costs` or as expressions,
        which may be summands of a cost. By default it keeps all that is convex in its own variables.
    solver: a closed form f(sub) -> value for this user's subproblem, to use in place of CVXPY.
    """

    variable: cp.Variable | Sequence[cp.Variable]
    constraints: Sequence[cp.Constraint] = ()
    _: KW_ONLY
    keep: Sequence[cp.Expression | int] | None = None
    solver: SolverFunction | None = None

    def __post_init__(self) -> None:
        if not self.variables or not all(isinstance(v, cp.Variable) and v.size for v in self.variables):
            raise InputError(f"variable must be a CVXPY Variable or a list of them, got {self.variable!r}")
        for variable in self.variables:
            if variable.attributes["boolean"] or variable.attributes["integer"]:
                raise InputError(f"{variable} is boolean or integer, so its feasible set is not convex")
        for name, value in (
            ("constraints", self.constraints),
            ("keep", () if self.keep is None else self.keep),
        ):
            if not isinstance(value, Sequence) or isinstance(value, str):
                raise InputError(f"{name} must be a list, got {type(value).__name__}")
        if self.solver is not None and not callable(self.solver):
            raise InputError(f"solver must be a function of the subproblem, got {type(self.solver).__name__}")

    @property
    def variables(self) -> list[cp.Variable]:
        """The user's variables, as a list."""
        return list(self.variable) if isinstance(self.variable, list | tuple) else [self.variable]


def owned_by(users: object) -> list[int]:
    """The ids of all the users' variables."""
    if not isinstance(users, list | tuple) or not users or not all(isinstance(u, User) for u in users):
        raise InputError("users must be a nonempty list of User objects")
    owners: dict[int, int] = {}
    for index, user in enumerate(users):
        for variable in user.variables:
            if variable.id in owners:
                raise InputError(
                    f"{variable} belongs to user {owners[variable.id]}, and again to user {index}"
                )
            owners[variable.id] = index
    return list(owners)


class Agent:
    """A `User` within a problem. It splits the costs when they are first needed, and compiles its kept terms
    once for each number of samples."""

    def __init__(self, index: int, user: User, costs: Sequence[cp.Expression], probes: Probes) -> None:
        self.index, self.solver, self._costs, self._keep = index, user.solver, costs, user.keep
        self.region = Region(f"user {index}", Coordinates(user.variable), user.constraints, shared=probes)
        _ = self.chosen  # A wrong `keep` is refused here.
        self._models: dict[int, tuple[Program, list[Parametric]]] = {}

    def __getstate__(self) -> dict[str, object]:
        """Only what was given: tapes and compiled models hold closures, and a deep copy has new ids."""
        return {name: value for name, value in vars(self).items() if name not in vars(Agent)} | {
            "_models": {}
        }

    def choose(self, others: Sequence["Agent"], whole_only: Collection[int]) -> None:
        """Make all the problem's agents known, and the costs that must not be split."""
        self._others, self._whole_only = others, set(whole_only)

    @cached_property
    def chosen(self) -> dict[int, Halves] | None:
        """What `keep` names: by cost, its kept summands and the rest."""
        return None if self._keep is None else self._vouched(self._keep, self._costs)

    @cached_property
    def involved(self) -> list[int]:
        """The costs that have this user's variables."""
        own = self.region.coordinates.ids
        return [k for k, cost in enumerate(self._costs) if any(v.id in own for v in cost.variables())]

    @cached_property
    def _held(self) -> dict[int, cp.Expression]:
        return {k: held_fixed(self._costs[k], self.region.coordinates.ids) for k in self.involved}

    @cached_property
    def whole(self) -> list[int]:
        """The costs that this user keeps whole."""
        if self.chosen is not None:
            return [k for k, (_, rest) in self.chosen.items() if rest is None]
        return [k for k, term in self._held.items() if term.is_convex()]

    @cached_property
    def _halves(self) -> dict[int, Halves]:
        """The costs that are not convex are split. A summand that another user keeps as part of its own whole
        cost stays a price to this one, as in the paper's networks."""
        if self.chosen is not None:
            return self.chosen
        parts: dict[int, Halves] = {k: (self._held[k], None) for k in self.whole}
        for k in set(self.involved) - set(self.whole) - self._whole_only:
            taken = {i for other in self._others if k in other.whole for i in other.region.coordinates.ids}
            parts[k] = split(self._held[k], partial(_lacks, taken))
        return parts

    @cached_property
    def kept(self) -> dict[int, cp.Expression]:
        """What is kept of each cost."""
        return {k: kept for k, (kept, _) in sorted(self._halves.items()) if kept is not None}

    @cached_property
    def rests(self) -> dict[int, cp.Expression]:
        """What is left to linearise of the costs that are kept in part."""
        return {k: rest for k, (_, rest) in self._halves.items() if k in self.kept and rest is not None}

    @cached_property
    def sampled(self) -> list[int]:
        """The costs whose kept terms are random."""
        random = {k: {parameter.id for parameter in self._costs[k].parameters()} for k in self.kept}
        return [k for k, term in self.kept.items() if not _lacks(random[k], term)]

    @cached_property
    def smooth(self) -> bool:
        """Whether the kept terms are differentiable."""
        return not any(map(kink, self._varying.values()))

    @cached_property
    def _varying(self) -> dict[int, cp.Expression]:
        return {k: without_constants(term) for k, term in self.kept.items()}

    @cached_property
    def _tapes(self) -> dict[str, Tape]:
        sums, own = (
            {"kept": self.kept, "varying": self._varying, "rests": self.rests},
            self.region.coordinates.ids,
        )
        return {
            name: Tape([sum(map(cp.sum, terms.values()), cp.Constant(0.0))], own)
            for name, terms in sums.items()
        }

    def _vouched(
        self, keep: Sequence[cp.Expression | int], costs: Sequence[cp.Expression]
    ) -> dict[int, Halves]:
        """The costs, or summands of costs, that `keep` names, in a form that CVXPY can solve."""
        named: dict[int, list[cp.Expression]] = {}
        for entry in keep:
            index = isinstance(entry, Integral) and not isinstance(entry, bool)
            for k, cost in enumerate(costs):
                wanted = summands(cost) if index and entry == k else [] if index else summands(entry)
                if wanted and all(any(term is own for own in summands(cost)) for term in wanted):
                    named.setdefault(k, []).extend(wanted)
                    if index or entry is cost or not any(entry is other for other in costs):
                        break
                    del named[k][-len(wanted) :]
            else:
                raise InputError(
                    f"user {self.index} keeps {entry}, which is neither one of the costs, nor a summand or "
                    "an index of one"
                )
        own, found = self.region.coordinates.ids, dict[int, Halves]()
        for k in (k for k in self.involved if named.get(k)):
            kept, rest = (
                [term for term in summands(costs[k]) if any(term is t for t in named[k]) == side]
                for side in (True, False)
            )
            term = held_fixed(sum(kept[1:], kept[0]), own) if rest else self._held[k]
            subject = f"user {self.index} cannot keep costs[{k}]"
            found[k] = (
                provably_convex(subject, term),
                held_fixed(sum(rest[1:], rest[0]), own) if rest else None,
            )
        return found

    def rest_gradient(self, leaves: Leaves) -> Array:
        """The mean gradient of `rests`."""
        return self.region.coordinates.gather(self._tapes["rests"].gradient(leaves)[1])

    def evaluate(self, z: Array, leaves: Leaves) -> tuple[float, Array]:
        """The mean of the kept terms at z, and its gradient."""
        coordinates = self.region.coordinates
        value, gradients = self._tapes["kept"].gradient({**leaves, **coordinates.leaves(z)})
        return value, coordinates.gather(gradients) if np.isfinite(value) else np.full(len(z), np.nan)

    def values(self, points: Array, leaves: Leaves) -> Array:
        """The kept terms at each row of `points`, for one sample and without their constants."""
        (values,) = self._tapes["varying"].values({**leaves, **self.region.coordinates.leaves(points)})
        return np.broadcast_to(values.real, len(points))

    def compiled(self, count: int) -> tuple[Program, list[Parametric]]:
        """The mean of the kept terms over `count` samples: the fixed terms, then the others for each."""
        count = count if self.sampled else 0
        if count not in self._models:
            fixed = [term for k, term in self._varying.items() if k not in self.sampled]
            parts = [Parametric(fixed, self.region)]
            parts += [Parametric([self._varying[k] for k in self.sampled], self.region) for _ in range(count)]
            cost = sum((part.cost / count for part in parts[1:]), parts[0].cost)
            constraints = self.region.compiled + [c for part in parts for c in part.constraints]
            self._models[count] = Program(self.region.z, cost, constraints), parts
        return self._models[count]


def _lacks(ids: set[int], term: cp.Expression) -> bool:
    return ids.isdisjoint(parameter.id for parameter in term.parameters())


@dataclass(frozen=True, eq=False, repr=False)
class ModelledSubproblem(CompiledSubproblem):
    """minimise ρ·kept(x) + Re⟨linear, x⟩ + τ‖x − center‖² over one user's set. Print it to see the terms.

    `kept` is the sum of the user's kept costs, with the other users at the iterate; if there are several
    `samples`, it is the mean over them.
    """

    agent: Agent
    iterate: Leaves
    samples: dict[cp.Parameter, Array]
    """Each Parameter's values, along a leading axis of samples."""

    @cached_property
    def _leaves(self) -> Leaves:
        return {**self.iterate, **{parameter.id: values for parameter, values in self.samples.items()}}

    def value(self, expression: cp.Expression) -> Array:
        """An expression of the problem's Variables and Parameters at the iterate: its mean on `samples`."""
        if not isinstance(expression, cp.Expression):
            raise InputError(f"expression must be a CVXPY expression, got {type(expression).__name__}")
        for leaf in expression.variables() + expression.parameters():
            if leaf.id not in self._leaves:
                raise InputError(f"{leaf} is not part of the problem")
        return Tape([expression]).values(self._leaves)[0].mean(axis=0)

    def kept(self, z: Array) -> tuple[float, Array]:
        return self.agent.evaluate(z, self._leaves)

    def kept_values(self, points: Array) -> Array:
        count = max(map(len, self.samples.values()), default=1) if self.agent.sampled else 1
        rows = ({p.id: stack[k : k + 1] for p, stack in self.samples.items()} for k in range(count))
        return np.mean([self.agent.values(points, {**self.iterate, **row}) for row in rows], axis=0)

    def model(self) -> tuple[Program, dict[cp.Parameter, Array]]:
        program, parts = self.agent.compiled(max(map(len, self.samples.values()), default=1))
        values = parts[0].values(self.iterate)
        for row, part in enumerate(parts[1:]):
            sample = {parameter.id: stack[row : row + 1] for parameter, stack in self.samples.items()}
            values |= part.values({**self.iterate, **sample})
        return program, values

    @property
    def smooth(self) -> bool:
        return self.agent.smooth

    @property
    def closed_form(self) -> SolverFunction | None:
        return self.agent.solver

    def __repr__(self) -> str:
        names = ", ".join(block.variable.name() for block in self.region.coordinates.blocks)
        x = f"({names})" if self.region.coordinates.listed else names
        kept = " + ".join(map(text, self.agent.kept.values()))
        kept = f"rho * ({kept}) + " if kept else ""
        lines = [
            f"user {self.user} minimises {kept}<linear, {x}> + tau * |{x} - center|^2",
            f"  subject to {', '.join(map(text, self.region.constraints)) or 'nothing'}",
            f"  rho = {self.rho:.6g}, tau = {self.tau:.6g}",
        ]
        fixed = {p.id: p.name() for term in self.agent.kept.values() for p in term.parameters()}
        data = [("linear", self.linear), ("center", self.center)]
        data += [(name, v[0] if len(v := self._leaves[leaf]) == 1 else v) for leaf, name in fixed.items()]
        with np.printoptions(precision=4, suppress=False):
            lines += [f"  {name} = {value}".replace("\n", "\n    ") for name, value in data]
        return printable("\n".join(lines))
