"""The kind "blocks": several covariances under one budget. Each block is of the kind "covariance"."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import ClassVar

import numpy as np

from cvx_sca.arrays import EPSILON, Array, adjoint
from cvx_sca.kinds import covariance, optimum
from cvx_sca.kinds.base import Floors, Formula, Kind, Move, Repairs, Traits
from cvx_sca.kinds.covariance import Covariance
from cvx_sca.kinds.families import Family, adapted, white
from cvx_sca.kinds.recipes import Recipe
from cvx_sca.oracle.certified import Models
from cvx_sca.subproblems.blocks import BlockSubproblem
from cvx_sca.subproblems.covariance import CovarianceSubproblem
from cvx_sca.subproblems.solution import Solution
from cvx_sca.text import counted

MATRICES = ("channel", "noise", "linear", "center")
BY_BLOCK = (*MATRICES, "rho")

FAMILIES = adapted(
    covariance.SETTINGS
    | {
        "paper": {"blocks": [4], "size": [4], "receive": [1, 1, 2], "real": [False]},
        "single": {"receive": [1, 1, 3], "blocks": [1, 4, 2, 8]},
        "large": {"blocks": [12, 2, 24, 3], "size": [2, 6, 1, 5], "receive": [1, 2, 1, 5]},
        "one-change": {"blocks": [2], "size": [3], "receive": [3], "weights": ["unequal"]},
    },
) | {
    "one-block": Family({"blocks": [1]}),
    "equal-blocks": Family({"channel": ["repeated"], "weights": ["equal"], "prices": ["none", "tied"]}),
    "wide-weights": Family({"weights": ["wide"], "decades": [2.0, 6.0, 4.0]}),
    "idle-blocks": Family({"first_block": ["dead", "unweighted", "padding", "priced-off"], "blocks": [3]}),
}

FORMULAS = covariance.FORMULAS | {
    "kept rate": Formula(
        "Σ w_b·logdet(I + R_b⁻¹ H_b X_b H_bᴴ)", r"\sum_b w_b \log\det(I + R_b^{-1} H_b X_b H_b^H)"
    ),
    "limits": Formula("X_b ⪰ 0, Σ tr X_b ≤ P", r"X_b \succeq 0,\ \sum_b \mathrm{tr}(X_b) \leq P"),
    "complementarity": Formula(
        "⟨Z, X⟩ = μ·(P − Σ tr X_b) = 0", r"\langle Z, X \rangle = \mu (P - \sum_b \mathrm{tr}(X_b)) = 0"
    ),
}


def _fast(sub: BlockSubproblem) -> Solution:
    from cvx_sca.solvers.fast import solve_covariance

    return solve_covariance(sub)


def _stacked(parts: Iterable[CovarianceSubproblem], power: Array | float) -> BlockSubproblem:
    """Covariance subproblems with one τ, as the blocks of one."""
    listed = list(parts)
    fields = {name: np.array([getattr(part, name) for part in listed]) for name in BY_BLOCK}
    return BlockSubproblem(**fields, power=power, tau=listed[0].tau)


def _bent(part: CovarianceSubproblem, how: str) -> CovarianceSubproblem:
    """See `Recipe.first_block`."""
    dead, steep = 0 * part.channel, np.abs(part.gradient(0 * part.center)).sum()
    if how == "padding":
        return Covariance(part._replace(channel=dead, rho=0.0, center=0.0)).without_rewards()
    if how == "priced-off":
        return part._replace(rho=1e6 * part.rho, linear=part.feasible_set.shifted(part.linear, -1e9 * steep))
    if how == "dead":
        return part._replace(channel=dead, rho=1e6 * part.rho)
    return part._replace(rho=0.0) if how == "unweighted" else part


class Blocks(Kind[BlockSubproblem]):
    name, subproblem = "blocks", BlockSubproblem
    solvers: ClassVar = {"fast": _fast}
    arguments, hermitian, complex_points = Covariance.arguments, Covariance.hermitian, True
    families, sizes, small_sizes = FAMILIES, (2, 2, 3), Covariance.small_sizes
    words = Covariance.words._replace(
        part="eigenmode",
        cones=f"{Covariance.words.cones} A row with the index b stands for one for each block.",
        level=" A mode of block b has the floor 1/(w_b·gain), and its power is w_b times its depth.",
    )
    formulas, picture = FORMULAS, Floors
    example: ClassVar = {
        "channel": np.array([[[2, 1j], [0, 1]], [[1, 0], [1j, 1]], [[1, 1], [0, 0.5]]]),
        "power": 4,
        "linear": np.array([np.diag([-0.3, 0]), np.zeros((2, 2)), np.diag([0, -0.1])]),
        "center": 0.5,
        "rho": np.array([1, 2, 0.5]),
        "tau": 0.02,
    }

    def _apart(self, power: Array) -> CovarianceSubproblem:
        """The blocks as a batch, each with a budget of its own."""
        return CovarianceSubproblem(**self.sub._fields() | {"power": power})

    @cached_property
    def _parts(self) -> list[Covariance]:
        batch = self._apart(self.sub.power)
        return [Covariance(batch[b]) for b in range(len(self.sub.rho))]

    def _each(self, change: Callable[[Covariance], CovarianceSubproblem]) -> BlockSubproblem:
        return _stacked(map(change, self._parts), self.sub.power)

    def models(self) -> Models:
        from cvx_sca.oracle.blocks import MODELS

        return MODELS

    @staticmethod
    def reshaped(name: str, value: Array) -> Array:
        """A vector in place of square matrices has a 1×1 matrix for each block, as MATLAB stores them."""
        if name == "channel" or (name in MATRICES and value.size > 1):
            vector = name != "channel" and value.ndim < 3 and value.size == max(value.shape)
            return value.reshape(-1, 1, 1) if vector else value
        return value.squeeze()

    @staticmethod
    def make(recipe: Recipe, rng: np.random.Generator) -> BlockSubproblem:
        count = recipe.blocks or int(rng.integers(2, 4))
        weights = {
            "equal": np.ones(count),
            "unequal": rng.uniform(0.3, 2.0, count),
            "wide": 10 ** (-recipe.decades * rng.permutation(count) / max(count - 1, 1)),
        }[recipe.weights or ("equal" if rng.random() < 0.4 else "unequal")]
        parts = [Covariance.make(replace(recipe, power=recipe.power / count), rng) for _ in weights]
        parts = [part._replace(rho=weight * part.rho) for part, weight in zip(parts, weights, strict=True)]
        return _stacked([_bent(parts[0], recipe.first_block), *parts[1:]], recipe.power)

    def gains(self) -> Array:
        return np.sort(self.sub.eigenmodes[0], axis=None)[::-1]

    def full_rank(self) -> bool:
        return all(part.full_rank() for part in self._parts)

    def white(self) -> bool:
        return white(self.sub.noise)

    def whitened(self) -> BlockSubproblem:
        return self._each(Covariance.whitened)

    def without_rewards(self) -> BlockSubproblem:
        return self._each(Covariance.without_rewards)

    def traits(self, shared: Traits) -> Traits:
        """A trait of a channel or a noise holds if any block has it."""
        rho, (receive, transmit) = self.sub.rho, self.sub.channel.shape[1:]
        each = [part.traits({}) for part in self._parts]
        return (
            {
                "with more than one block": len(rho) > 1,
                "with unequal weights": bool(np.ptp(rho) > 0),
                "when a block has no weight": not rho.all(),
                "when a block has no channel": self.dead(),
                "with more than one transmit antenna": transmit > 1,
                "with more than one receive antenna": receive > 1,
            }
            | {phrase: any(traits[phrase] for traits in each) for phrase in each[0]}
            | shared
        )

    def flat_modes(self, least: float) -> tuple[Array, bool]:
        each = [part.flat_modes(least) for part in self._parts]
        pinned = all(alone or not len(levels) for levels, alone in each)
        return np.concatenate([levels for levels, _ in each]), pinned

    def repairs(self, x: Array, best: Array) -> Repairs:
        def diagonal_blocks() -> Array:
            return np.einsum("bibj->bij", x.reshape(best.shape[:2] * 2))

        def squared(beams: Array) -> Array:
            columns = beams.reshape(*best.shape[:2], -1)
            return columns @ adjoint(columns)

        yield "is the transpose, or complex conjugate, of the optimum", lambda: x.swapaxes(-1, -2)
        yield "has the block axis last, not first", lambda: np.moveaxis(x, -1, 0)
        yield "is one block-diagonal matrix, not an array of blocks", diagonal_blocks
        yield "holds beamformers or square roots V, where X = V Vᴴ is wanted", lambda: squared(x)
        if x.ndim == 2:
            yield "holds beamformers v as columns, where X = v vᴴ is wanted", lambda: squared(x.T)

    def misreadings(self) -> dict[str, Move]:
        sub, h = self.sub, self.sub.channel
        channels = {"Hᴴ, not H": adjoint(h), "Hᵀ, not H": h.swapaxes(1, 2), "conjugated": h.conj()}
        apart = partial(self._apart, sub.power / len(h))
        return {
            "splits the budget evenly, and finds a water level for each block": apart,
            "is optimal without the weights rho": partial(sub._replace, rho=1.0),
            **{
                f"is optimal for the channels {name}": partial(sub._replace, channel=channel)
                for name, channel in channels.items()
            },
        }

    def dimensions(self) -> tuple[int, ...]:
        blocks, receive, transmit = self.sub.channel.shape
        return blocks, transmit, receive

    def dead(self) -> bool:
        return not self.sub.channel.any(axis=(1, 2)).all()

    def _together(self, moves: Callable[[Covariance], Iterator[Move]]) -> Iterator[Move]:
        """Each move of a covariance, made in all blocks at once."""

        def made(row: tuple[Callable[..., CovarianceSubproblem], ...]) -> BlockSubproblem:
            return _stacked((move() for move in row), self.sub.power)

        return (partial(made, row) for row in zip(*map(moves, self._parts), strict=True))

    def reductions(self, subsets: Callable[[int], Iterator[Array]]) -> Iterator[Move]:
        sub = self.sub
        for keep in subsets(len(sub.rho)):
            yield partial(sub._replace, **{name: getattr(sub, name)[keep] for name in BY_BLOCK})
        yield from self._together(lambda part: part.reductions(subsets))

    def in_units(self, unit: float) -> dict[str, Array]:
        return {"channel": self.sub.channel * np.sqrt(unit)}

    def rewritings(self) -> Iterator[Move]:
        return self._together(Covariance.rewritings)

    def describe(self, in_run: bool) -> tuple[str, str]:
        blocks, receive, transmit = self.sub.channel.shape
        symbols = f"X lists the blocks. In each, {self._parts[0].describe(in_run)[1]}"
        return f"{counted(blocks, 'channel')} of {receive}×{transmit}", symbols

    def modes(self, solution: Solution, linear: dict[str, Array]) -> dict[str, Array]:
        """A mode's gain is the one that it has while its block's other modes are sent. Then the rate's slope
        along it is gain/(1 + gain·power), as on a subcarrier, and it is filled up to its `level`, 1/cost."""
        sub, x = self.sub, solution.x
        powers, vectors = optimum.beams(sub, x)
        slopes, gradient, costs = (
            optimum.along(vectors, matrix)
            for matrix in (sub.tangent(x).slope, sub.gradient(x), optimum.cost(solution))
        )
        slopes = np.where(slopes > 1e-14 * slopes.max(axis=1, keepdims=True), slopes, 0.0)
        gain, weight = slopes / np.maximum(1 - slopes * powers, EPSILON), sub.rho[:, None] + 0 * powers
        state = optimum.states(solution, powers, gradient)
        # Under water the cost is the rate's slope, which keeps its digits where the cost's own terms cancel.
        costs = np.where((state == "active") & (weight * slopes > 0), weight * slopes, costs)
        level = np.divide(1.0, costs, out=np.full(costs.shape, np.inf), where=costs > 0)
        columns = {"block": np.indices(powers.shape)[0], "weight": weight, "gain": gain}
        columns |= {name: optimum.along(vectors, term) for name, term in linear.items()}
        columns |= {"power": powers, "level": level, "gradient": gradient, "state": state}
        return {name: column.ravel() for name, column in columns.items()}

    def plot_data(self, solution: Solution) -> Floors:
        """A block shows as many modes as its channel can carry, or as have power. One without weight has no
        width, unless none has any."""
        modes, (_, receive, transmit) = self.modes(solution, {}), self.sub.channel.shape
        widths = modes["weight"] if self.sub.rho.any() else np.ones(len(modes["weight"]))
        merit = np.where(modes["power"] > 0, np.inf, modes["gain"]).reshape(-1, transmit)
        places = np.argsort(np.argsort(-merit, kind="stable")).ravel()
        shown = (widths > 0) & ((places < receive) | (modes["power"] > 0))
        gain, power, level, block, weight = (
            modes[name][shown] for name in ("gain", "power", "level", "block", "weight")
        )
        return Floors(weight * gain, gain + np.inf, power / widths[shown], level, widths[shown], block)

    def level_weight(self) -> float:
        return 1.0

    def semidefinite_cones(self) -> list[str]:
        return ["the determinants"] * len(self.sub.rho) + ["X_b ⪰ 0"] * len(self.sub.rho)
