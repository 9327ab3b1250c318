"""The kind "power": one power for each subcarrier."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import ClassVar

import numpy as np

from cvx_sca.arrays import Array
from cvx_sca.kinds import optimum
from cvx_sca.kinds.base import Floors, Formula, Kind, Move, Repairs, Traits, Words
from cvx_sca.kinds.families import CHANGING, Family, adapted, one_at_a_time
from cvx_sca.kinds.recipes import Recipe
from cvx_sca.oracle.certified import Models
from cvx_sca.solvers import bisection
from cvx_sca.subproblems.power import PowerSubproblem
from cvx_sca.subproblems.solution import Solution
from cvx_sca.text import counted

FAMILIES = adapted(
    {
        "paper": {"size": [64], "snr_db": [-8.0, -12.0]},
        "large": {"size": [128, 300]},
        "mostly-off": {"size": [8, 16]},
        "physical-units": {"power": [1e-12, 2e-10, 4e-15, 1e-3]},
        "priced-off": {"penalty": [1e7, 1e12, 1e4, 1e9]},
        "dead-rewards": {"size": [8, 16]},
    },
    without=["coloured-noise", "ill-conditioned-noise"],
) | {
    "masks": Family({"mask": ["loose", "tight", "loose", "on-off"]}, masked=True),
    "masked-off": Family({"mask": ["best-off"], "boost": [1e7, 1e12, 1.0, 1e3]}, masked=True),
    "mask-change": Family(
        CHANGING | {"mask": ["loose", "tight"], "center": [0.0]},
        arrange=partial(one_at_a_time, names=["mask"]),
        least=2,
        masked=True,
    ),
}

FORMULAS = {
    "kept rate": Formula("w·Σ log(1 + g·p)", r"w \sum_n \log(1 + g_n p_n)"),
    "linear": Formula("⟨a, p⟩", r"\langle a, p \rangle"),
    "prices": Formula("ρ·⟨π, p⟩", r"\rho \langle \pi, p \rangle"),
    "memory": Formula("(1 − ρ)·⟨f, p⟩", r"(1 - \rho) \langle f, p \rangle"),
    "proximal": Formula("−τ‖p − c‖²", r"-\tau \Vert p - c \Vert^2"),
    "limits": Formula("p ≥ 0, Σ p ≤ P", r"p \geq 0,\ \sum_n p_n \leq P"),
    "masked": Formula("0 ≤ p ≤ mask, Σ p ≤ P", r"0 \leq p \leq \mathrm{mask},\ \sum_n p_n \leq P"),
    "slack": Formula("z = [μ − gradient]⁺", r"z = [\mu - \mathrm{gradient}]^+"),
    "primal feasibility": Formula("p is feasible", r"p \text{ is feasible}"),
    "dual feasibility": Formula("μ ≥ 0, z ≥ 0", r"\mu \geq 0,\ z \geq 0"),
    "stationarity": Formula("gradient − μ + z = 0", r"\mathrm{gradient} - \mu + z = 0"),
    "complementarity": Formula(
        "⟨z, p⟩ = μ·(P − Σ p) = 0", r"\langle z, p \rangle = \mu (P - \sum_n p_n) = 0"
    ),
}


def _fast(sub: PowerSubproblem) -> Solution:
    from cvx_sca.solvers.fast import solve_power

    return solve_power(sub)


class Power(Kind[PowerSubproblem]):
    name, subproblem = "power", PowerSubproblem
    solvers: ClassVar = {"fast": _fast, "bisection": bisection.solve}
    arguments = ("gain", "power", "linear", "center", "rho", "tau", "mask")
    complex_points = False
    families, sizes, small_sizes = FAMILIES, (2, 3, 4, 8, 16), [(1, 1), (2, 1), (3, 1)]
    words = Words("subcarrier", "subcarrier", "subcarrier", "when a gain is zero", "with equal gains", "c")
    formulas, picture = FORMULAS, Floors
    example: ClassVar = {
        "gain": [4, 2, 3, 1, 0.5],
        "power": 2,
        "linear": [-1, 0, -0.2, 0, 0],
        "center": 0.4,
        "tau": 0.1,
    }

    def models(self) -> Models:
        from cvx_sca.oracle.power import MODELS

        return MODELS

    @staticmethod
    def reshaped(name: str, value: Array) -> Array:
        return np.atleast_1d(value.squeeze()) if name == "gain" else value.squeeze()

    @staticmethod
    def make(recipe: Recipe, rng: np.random.Generator) -> PowerSubproblem:
        gain, linear, penalty, center, best, tau = recipe.modes(rng)
        draws = rng.random(recipe.size)
        mask = {
            "none": draws + np.inf,
            "loose": 0.3 + 2 * draws,
            "tight": draws,
            "on-off": np.where(rng.permutation(recipe.size) % 2, 0.0, np.inf),
            "best-off": np.where(best, 0.0, np.inf),
        }[recipe.mask] * (recipe.power / recipe.size)
        center = np.minimum(center, mask)
        return PowerSubproblem(gain, recipe.power, linear - penalty, center, recipe.rho, tau, mask)

    def gains(self) -> Array:
        return np.sort(self.sub.gain)[::-1]

    def full_rank(self) -> bool:
        return bool(self.sub.gain.all())

    def without_rewards(self) -> PowerSubproblem:
        return self.sub._replace(linear=-np.abs(self.sub.linear))

    def traits(self, shared: Traits) -> Traits:
        return shared | {"with a mask": self.masked()}

    def flat_modes(self, least: float) -> tuple[Array, bool]:
        sub = self.sub
        return sub.linear[(sub.rho * sub.gain <= least) & (sub.mask > 0)], True

    def repairs(self, x: Array, best: Array) -> Repairs:
        gain = self.sub.gain
        yield "is a row or a column, not a flat array", x.squeeze
        yield "holds amplitudes, the square roots of the powers", lambda: np.abs(x) ** 2
        yield "is in dB", lambda: 10 ** (x / 10)
        yield "is in dBm", lambda: 10 ** (x / 10 - 3)
        yield "holds the SNRs gain·p, not the powers", lambda: np.where(gain > 0, x / gain, 0.0)
        yield "has the right powers in another order", lambda: np.sort(x)[best.argsort().argsort()]

    def misreadings(self) -> dict[str, Move]:
        sub = self.sub
        return {"takes the gains for amplitudes, and squares them": lambda: sub._replace(gain=sub.gain**2)}

    def dimensions(self) -> tuple[int, ...]:
        return self.sub.gain.shape

    def dead(self) -> bool:
        return not self.full_rank()

    def reductions(self, subsets: Callable[[int], Iterator[Array]]) -> Iterator[Move]:
        sub, vectors = self.sub, ("gain", "mask", "linear", "center")
        for keep in subsets(len(sub.gain)):
            yield partial(sub._replace, **{name: getattr(sub, name)[keep] for name in vectors})
        for level in (1.0, 0.1):
            yield partial(sub._replace, gain=np.where(sub.gain > 0, sub.gain, level))

    def in_units(self, unit: float) -> dict[str, Array]:
        return {"gain": self.sub.gain * unit, "mask": self.sub.mask / unit}

    def describe(self, in_run: bool) -> tuple[str, str]:
        return counted(len(self.sub.gain), "subcarrier"), "g is the gain" + ", a the linear term" * (
            not in_run
        )

    def modes(self, solution: Solution, linear: dict[str, Array]) -> dict[str, Array]:
        """A subcarrier is filled from its floor 1/gain up to its `level`, which is ρ/cost."""
        sub, x = self.sub, solution.x
        gradient, costs = sub.gradient(x), optimum.cost(solution)
        state = np.where(self._at_mask(x), "at mask", optimum.states(solution, x, gradient))
        level = np.divide(sub.rho, costs, out=np.full(len(x), np.inf), where=costs > 0)
        # Under water the level is floor + power, which keeps its digits where the terms of the cost cancel.
        wet = (state == "active") & (sub.rho * sub.gain > 0)
        level[wet] = 1 / sub.gain[wet] + x[wet]
        return {"gain": sub.gain, **linear, "power": x, "level": level, "gradient": gradient, "state": state}

    def plot_data(self, solution: Solution) -> Floors:
        return Floors(self.sub.gain, self.sub.mask, solution.x, self.modes(solution, {})["level"])

    def masked(self) -> bool:
        return bool(np.isfinite(self.sub.mask).any())

    def lifted(self, slack: Array, x: Array) -> Array:
        return np.where(self._at_mask(x), np.maximum(slack, 0.0), slack)

    def _at_mask(self, x: Array) -> Array:
        return x >= self.sub.mask * (1 - 1e-9)
