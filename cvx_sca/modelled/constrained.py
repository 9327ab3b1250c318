"""A built-in network with extra CVXPY constraints: its feasible set and its subproblems."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import cvxpy as cp
import numpy as np

from cvx_sca.arrays import Allocation, Array, adjoint
from cvx_sca.convex.parametric import Parametric
from cvx_sca.convex.product import ProductSet
from cvx_sca.convex.program import Program
from cvx_sca.convex.region import Region
from cvx_sca.errors import InputError
from cvx_sca.expressions.coordinates import Coordinates
from cvx_sca.expressions.terms import text
from cvx_sca.modelled.subproblem import Batch, CompiledSubproblem
from cvx_sca.problems.base import Subproblems
from cvx_sca.subproblems.base import Subproblem
from cvx_sca.subproblems.blocks import BlockSubproblem
from cvx_sca.subproblems.covariance import CovarianceSubproblem
from cvx_sca.subproblems.power import PowerSubproblem
from cvx_sca.subproblems.sets import BudgetSet, CovarianceSet, PowerSet
from cvx_sca.text import printable

Extra = Callable[[int, Any], Sequence[cp.Constraint]]
"""The constraints that are added to a user's CVXPY variable, or list of them, from its index and that."""


class Link(ABC):
    """One user in CVXPY: its feasible region, and its rate with a Parameter in `gains` for each channel.

    A part is the user's share of a point, as its unconstrained subproblem takes it; `where` indexes it.
    """

    def __init__(
        self,
        user: int,
        x: cp.Variable | list[cp.Variable],
        budget: list[cp.Constraint],
        constraints: Extra,
        owner: str | None = None,
    ) -> None:
        if not callable(constraints):
            raise InputError(
                "constraints must be a function (user, variable) -> list of CVXPY constraints, "
                f"got {type(constraints).__name__}"
            )
        self.where: int | Array = user
        owner, coordinates = owner or f"user {user}", Coordinates(x)
        self.extra = extra = constraints(user, x)
        if not isinstance(extra, list | tuple):
            raise InputError(f"constraints must return a list, but gave {extra!r} for {owner}")
        self.region = Region(owner, coordinates, [*extra, *budget])
        self.variables = [block.variable for block in coordinates.blocks]
        self.gains = [cp.Parameter(each.shape, complex=each.is_complex()) for each in self.variables]
        _ = self.region.extent  # An empty set is refused here.

    def __getstate__(self) -> dict[str, object]:
        """The compiled model holds closures, and is compiled again."""
        return {name: value for name, value in vars(self).items() if name != "compiled"}

    @cached_property
    def compiled(self) -> tuple[Program, Parametric]:
        """The negated rate over the region."""
        model = Parametric([-term for term in self.rates()], self.region)
        return Program(self.region.z, model.cost, self.region.compiled + model.constraints), model

    @abstractmethod
    def rates(self) -> list[cp.Expression]:
        """The terms of the rate."""

    @abstractmethod
    def gains_of(self, plain: Any) -> Sequence[Array]:
        """The values of `gains` in the user's unconstrained subproblem."""

    def pack(self, part: Array) -> Array:
        """The region's coordinates of a part."""
        return self.region.coordinates.blocks[0].pack(part)

    def unpack(self, z: Array) -> Array:
        """The inverse of `pack`."""
        return self.region.coordinates.blocks[0].unpack(z)

    def rate_at(self, plain: Any, part: Array) -> float:
        """The sum of `rates` in NumPy; −inf outside its domain."""
        return float(plain._rate(part))

    def slope_at(self, plain: Any, part: Array) -> Array:
        """Its gradient."""
        return plain._rate_gradient(part)


class PowerLink(Link):
    """Σ log(1 + gain∘p), over 0 ≤ p ≤ mask and Σ p ≤ power."""

    def __init__(self, budgets: PowerSet, user: int, constraints: Extra) -> None:
        power, mask = budgets.power[user], budgets.mask[user]
        p, capped = cp.Variable(mask.shape, "p"), np.flatnonzero(mask < power)
        caps = [p[capped] <= mask[capped]] if len(capped) else []
        super().__init__(user, p, [cp.sum(p) <= power, p >= 0, *caps], constraints)

    def rates(self) -> list[cp.Expression]:
        return [cp.sum(cp.log1p(cp.multiply(self.gains[0], self.variables[0])))]

    def gains_of(self, plain: PowerSubproblem) -> Sequence[Array]:
        return [plain.gain]


class CovarianceLink(Link):
    """logdet(I + G Q Gᴴ) with G the whitened channel, over Q ⪰ 0 and tr Q ≤ power."""

    def __init__(self, budgets: CovarianceSet, user: int, constraints: Extra) -> None:
        q = cp.Variable(budgets.shape[1:], "Q", hermitian=True)
        super().__init__(user, q, [cp.real(cp.trace(q)) <= budgets.power[user], q >> 0], constraints)

    def rates(self) -> list[cp.Expression]:
        return [_log_det(self.gains[0], self.variables[0])]

    def gains_of(self, plain: CovarianceSubproblem) -> Sequence[Array]:
        return [_square_channel(plain)]


class BlockLink(Link):
    """Σ_b w_b logdet(I + G_b Q_b G_bᴴ), over Q_b ⪰ 0 and Σ_b tr Q_b ≤ power. The largest weight is 1."""

    def __init__(
        self,
        budgets: BudgetSet,
        user: int,
        constraints: Extra,
        owner: str,
        where: int | Array,
        weights: Array,
    ) -> None:
        self.weights = weights / weights.max() if weights.any() else np.ones(len(weights))
        q = [cp.Variable(budgets.shape[-2:], f"Q{block}", hermitian=True) for block in range(len(weights))]
        budget = sum(cp.real(cp.trace(each)) for each in q) <= budgets.power[user]
        super().__init__(user, q, [budget, *(each >> 0 for each in q)], constraints, owner)
        self.where = where

    def rates(self) -> list[cp.Expression]:
        blocks = zip(self.weights, self.gains, self.variables, strict=True)
        return [weight * _log_det(gain, q) for weight, gain, q in blocks if weight]

    def gains_of(self, plain: BlockSubproblem) -> Sequence[Array]:
        return list(_square_channel(_apart(plain)))

    def pack(self, part: Array) -> Array:
        blocks = zip(self.region.coordinates.blocks, part.reshape(-1, *part.shape[-2:]), strict=True)
        return np.concatenate([block.pack(q) for block, q in blocks])

    def unpack(self, z: Array) -> Array:
        return np.array(self.region.coordinates.export(z))

    def rate_at(self, plain: BlockSubproblem, part: Array) -> float:
        return float(self.weights @ np.where(self.weights > 0, _apart(plain)._rate(part), 0.0))

    def slope_at(self, plain: BlockSubproblem, part: Array) -> Array:
        return self.weights[:, None, None] * _apart(plain)._rate_gradient(part)


def _log_det(gain: cp.Parameter, q: cp.Variable) -> cp.Expression:
    return cp.log_det(np.eye(q.shape[0]) + gain @ q @ gain.H)


def _square_channel(plain: CovarianceSubproblem) -> Array:
    """A square G with GᴴG = Hᴴ noise⁻¹ H."""
    gains, directions = plain.eigenmodes
    return np.sqrt(gains)[..., None] * adjoint(directions)


@lru_cache(maxsize=1)
def _apart(plain: BlockSubproblem) -> CovarianceSubproblem:
    """The blocks' log dets, as a batch."""
    return CovarianceSubproblem(plain.channel, plain.noise, power=plain.power)


class ConstrainedSet(ProductSet):
    """The budgets, cut down by each user's extra constraints. A point is the network's own array."""

    def __init__(self, budgets: BudgetSet, links: Sequence[Link]) -> None:
        super().__init__([link.region for link in links])
        self.budgets, self.links = budgets, links

    def split(self, x: Array) -> list[Array]:
        return [link.pack(x[link.where]) for link in self.links]

    def join(self, parts: Sequence[Array]) -> Array:
        values = [link.unpack(z) for link, z in zip(self.links, parts, strict=True)]
        x = np.empty(self.budgets.shape, values[0].dtype)
        for link, value in zip(self.links, values, strict=True):
            x[link.where] = value.reshape(x[link.where].shape)
        return x

    def part(self, x: Array, user: int) -> Allocation:
        """The value of one user's variable, or list of them."""
        return self.regions[user].coordinates.export(self.split(x)[user])

    def expand(self, values: Array) -> Array:
        return self.budgets.expand(values)

    def violations(self, x: Array) -> dict[str, Array]:
        rows = zip(self._each(Region.violations, x), self.links, strict=True)
        extra = np.array([row[: len(link.extra)].max(initial=0.0) for row, link in rows])
        return self.budgets.violations(x) | {"extra": extra}

    def uniform(self) -> Array:
        """The feasible point nearest to the budget spread evenly."""
        return self.project(self.budgets.uniform())

    def batch(self, plain: Subproblems) -> Batch:
        """The network's subproblems, over this set."""
        members = []
        for user, link in enumerate(self.links):
            sub = plain[user]
            slope, center, rho = -link.pack(sub.linear), link.pack(sub.center), float(np.max(sub.rho))
            members.append(
                ConstrainedSubproblem(user, link.region, slope, center, rho, float(sub.tau), sub, link)
            )
        return Batch(members, self)


@dataclass(frozen=True, eq=False, repr=False)
class ConstrainedSubproblem(CompiledSubproblem):
    """maximise the objective of `unconstrained`, a subproblem with a power budget, over a smaller set."""

    unconstrained: Subproblem
    link: Link

    sign = -1.0

    def kept(self, z: Array) -> tuple[float, Array]:
        x = self.link.unpack(z)
        rate = self.link.rate_at(self.unconstrained, x)
        if not np.isfinite(rate):
            return np.inf, np.full(len(z), np.nan)
        return -rate, -self.link.pack(self.link.slope_at(self.unconstrained, x))

    def kept_values(self, points: Array) -> Array:
        return -np.array([self.link.rate_at(self.unconstrained, self.link.unpack(z)) for z in points])

    def scale_at(self, z: Array, measured: float) -> float:
        """The scale is that of the plain subproblem, unless that vanishes because nothing is sent."""
        scale = float(self.unconstrained.certify(self.link.unpack(z)).scale)
        return scale if self.region.nonzero(z).any() and scale > 0 else min(measured, self.rho or np.inf)

    def model(self) -> tuple[Program, dict[cp.Parameter, Array]]:
        gains = zip(self.link.gains, self.link.gains_of(self.unconstrained), strict=True)
        program, model = self.link.compiled
        return program, model.values({gain.id: value[None] for gain, value in gains})

    def __repr__(self) -> str:
        limits = ", ".join(map(text, self.region.constraints))
        return printable(f"{self.unconstrained!r}\n  subject to {limits}")
