"""The kind "covariance": one transmit covariance."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import ClassVar

import numpy as np

from cvx_sca.arrays import Array, adjoint, from_spectrum
from cvx_sca.kinds import optimum
from cvx_sca.kinds.base import Beams, Formula, Kind, Move, Repairs, Traits, Words
from cvx_sca.kinds.families import Settings, adapted, real_part, white
from cvx_sca.kinds.recipes import Recipe
from cvx_sca.oracle.certified import Models
from cvx_sca.subproblems.covariance import CovarianceSubproblem
from cvx_sca.subproblems.solution import Solution

SETTINGS: dict[str, Settings] = {
    "paper": {"size": [4], "receive": [4], "noise": ["coloured"], "real": [False]},
    "rank-deficient": {"size": [2, 4, 3, 4], "receive": [1, 2, 3, 4]}
    | {"channel": ["fading"] * 2 + ["deficient"] * 2},
    "single": {"receive": [1, 1, 3]},
    "large": {"size": [5, 6, 5, 8], "receive": [5, 6, 8, 8]},
    "mostly-off": {"size": [4], "receive": [4]},
    "physical-units": {"power": [0.2, 40.0, 1e-3], "noise_power": [1e-13, 4e-15, 1e-10, 4e-21]},
    "wide-spread": {"decades": [12.0, 24.0, 12.0, 12.0]},  # 24 decades of gains are 12 of singular values
    "priced-off": {"penalty": [1e7, 1e5, 1e3, 1e6]},
}
FAMILIES = adapted(SETTINGS)

FORMULAS = {
    "kept rate": Formula("w·logdet(I + R⁻¹ H X Hᴴ)", r"w \log\det(I + R^{-1} H X H^H)"),
    "linear": Formula("⟨A, X⟩", r"\langle A, X \rangle"),
    "prices": Formula("ρ·⟨Π, X⟩", r"\rho \langle \Pi, X \rangle"),
    "memory": Formula("(1 − ρ)·⟨F, X⟩", r"(1 - \rho) \langle F, X \rangle"),
    "proximal": Formula("−τ‖X − C‖²", r"-\tau \Vert X - C \Vert_F^2"),
    "limits": Formula("X ⪰ 0, tr X ≤ P", r"X \succeq 0,\ \mathrm{tr}(X) \leq P"),
    "slack": Formula("Z = [μI − gradient]⁺", r"Z = [\mu I - \mathrm{gradient}]^+"),
    "primal feasibility": Formula("X is feasible", r"X \text{ is feasible}"),
    "dual feasibility": Formula("μ ≥ 0, Z ⪰ 0", r"\mu \geq 0,\ Z \succeq 0"),
    "stationarity": Formula("gradient − μI + Z = 0", r"\mathrm{gradient} - \mu I + Z = 0"),
    "complementarity": Formula(
        "⟨Z, X⟩ = μ·(P − tr X) = 0", r"\langle Z, X \rangle = \mu (P - \mathrm{tr}(X)) = 0"
    ),
}


def _fast(sub: CovarianceSubproblem) -> Solution:
    from cvx_sca.solvers.fast import solve_covariance

    return solve_covariance(sub)


def _dual_newton(sub: CovarianceSubproblem) -> Solution:
    from cvx_sca.solvers.dual_newton import solve

    return solve(sub)


class Covariance(Kind[CovarianceSubproblem]):
    name, subproblem = "covariance", CovarianceSubproblem
    solvers: ClassVar = {"fast": _fast, "dual-newton": _dual_newton}
    arguments = ("channel", "noise", "power", "linear", "center", "rho", "tau")
    hermitian, complex_points = ("noise", "linear", "center"), True
    families, sizes, small_sizes = FAMILIES, (2, 2, 3, 4), [(1, 1), (1, 2), (2, 1), (2, 2)]
    words = Words(
        part="transmit antenna",
        mode="mode",
        row="eigenmode",
        deficient="on rank-deficient channels",
        repeated="with repeated eigenvalues",
        center="C",
        cones=" Complex matrices become real ones of twice the size.",
    )
    formulas, picture = FORMULAS, Beams
    example: ClassVar = {
        "channel": np.array([[2, 1j, 0], [0, 1, 1]]),
        "power": 2,
        "linear": np.diag([-0.5, 0, -0.1]),
        "center": 0.5,
        "tau": 0.1,
    }

    def models(self) -> Models:
        from cvx_sca.oracle.covariance import MODELS

        return MODELS

    @staticmethod
    def reshaped(name: str, value: Array) -> Array:
        if value.size != 1:
            return value
        return np.atleast_2d(value) if name == "channel" else value.squeeze()

    @staticmethod
    def make(recipe: Recipe, rng: np.random.Generator) -> CovarianceSubproblem:
        gain, linear, penalty, center, _, tau = recipe.modes(rng)
        size, rank = recipe.size, min(recipe.receive, recipe.size)
        left, right = recipe.unitary(rng, recipe.receive)[:, :rank], recipe.unitary(rng, size)[:, :rank]
        whitened = (left * np.sqrt(np.sort(gain)[::-1][:rank])) @ adjoint(right)
        noise = recipe.noise_covariance(rng) * recipe.noise_power
        return CovarianceSubproblem(
            np.linalg.cholesky(noise) @ whitened,
            noise,
            linear=from_spectrum(linear, recipe.unitary(rng, size)) - np.diag(penalty),
            center=from_spectrum(center, recipe.unitary(rng, size)),
            power=recipe.power,
            rho=recipe.rho,
            tau=tau,
        )

    def gains(self) -> Array:
        return self.sub.eigenmodes[0]

    def full_rank(self) -> bool:
        return bool(self.gains()[-1] > 1e-20 * self.gains()[0])

    def white(self) -> bool:
        return white(self.sub.noise)

    def whitened(self, level: float | None = None) -> CovarianceSubproblem:
        """The noise becomes level·I, by default at the level of the first antenna."""
        sub, level = self.sub, level or self.sub.noise[0, 0].real
        channel = np.linalg.solve(np.linalg.cholesky(sub.noise / level), sub.channel)
        return sub._replace(channel=channel, noise=level)

    def without_rewards(self) -> CovarianceSubproblem:
        values, vectors = np.linalg.eigh(self.sub.linear)
        return self.sub._replace(linear=from_spectrum(-np.abs(values), vectors))

    def traits(self, shared: Traits) -> Traits:
        channel, noise = self.sub.channel, self.sub.noise
        return {
            "on complex channels": np.iscomplexobj(channel),
            "on real channels": not np.iscomplexobj(channel),
            "with coloured noise": not self.white(),
            "when the noise is not the identity": not self.white() or bool(noise[0, 0] != 1),
            "when the noise power is below 1e-6": bool(np.diagonal(noise).real.min() < 1e-6),
            "on channels that are not square": len(channel) != len(channel.T),
        } | shared

    def flat_modes(self, least: float) -> tuple[Array, bool]:
        """A dead direction is not pinned down beside a live one, with which it can correlate at no cost."""
        gains, directions = self.sub.eigenmodes
        dead = directions[:, self.sub.rho * gains <= least]
        return np.linalg.eigvalsh(adjoint(dead) @ self.sub.linear @ dead), dead.shape[1] == len(gains)

    def repairs(self, x: Array, best: Array) -> Repairs:
        def in_right_basis(powers: Array) -> Array:
            return from_spectrum(np.sort(powers.real), np.linalg.eigh(best)[1][:, -len(powers) :])

        def positive_part() -> Array:
            vectors, powers, _ = np.linalg.svd(x)
            return from_spectrum(powers, vectors)

        columns = x.reshape(len(x), -1)
        yield "is the transpose, or complex conjugate, of the optimum", lambda: x.T
        yield "is a beamformer or square root V, where X = V Vᴴ is wanted", lambda: columns @ adjoint(columns)
        yield "is a beamformer or square root V, where X = Vᴴ V is wanted", lambda: adjoint(columns) @ columns
        if x.shape == best.shape and np.abs(x - x.T).max() < np.abs(x - adjoint(x)).max():
            yield "is V P Vᵀ, with a transpose in place of the conjugate transpose", positive_part
        if x.ndim == 1:
            yield "holds the powers of the modes, not the matrix", lambda: in_right_basis(x)
        yield "has the right eigenvalues in another basis", lambda: in_right_basis(np.linalg.eigvalsh(x))

    def misreadings(self) -> dict[str, Move]:
        h = self.sub.channel
        channels = {"channel Hᴴ, not H": adjoint(h), "channel Hᵀ, not H": h.T, "conjugate channel": h.conj()}
        return {
            f"is optimal for the {name}": partial(self.sub._replace, channel=channel)
            for name, channel in channels.items()
        }

    def dimensions(self) -> tuple[int, ...]:
        return self.sub.channel.shape[::-1]

    def dead(self) -> bool:
        return not self.sub.channel.any()

    def reductions(self, subsets: Callable[[int], Iterator[Array]]) -> Iterator[Move]:
        sub, h = self.sub, self.sub.channel
        for keep in subsets(len(h.T)):
            block = np.ix_(keep, keep)
            yield partial(
                sub._replace, channel=h[:, keep], linear=sub.linear[block], center=sub.center[block]
            )
        for keep in subsets(len(h)):
            yield partial(sub._replace, channel=h[keep], noise=sub.noise[np.ix_(keep, keep)])
        for level in (1.0, 0.1):
            yield partial(sub._replace, channel=level * np.eye(len(h), len(h.T)))

    def in_units(self, unit: float) -> dict[str, Array]:
        return {"channel": self.sub.channel * np.sqrt(unit)}

    def rewritings(self) -> Iterator[Move]:
        yield partial(self.whitened, 1.0)
        yield self._in_eigenbasis
        yield lambda: real_part(self._in_eigenbasis())

    def _in_eigenbasis(self) -> CovarianceSubproblem:
        """The same subproblem with a diagonal channel and unit noise."""
        sub, (gains, basis) = self.sub, self.sub.eigenmodes
        linear, center = (adjoint(basis) @ matrix @ basis for matrix in (sub.linear, sub.center))
        channel = np.eye(len(sub.channel), len(gains)) * np.sqrt(gains)
        return sub._replace(channel=channel, noise=1.0, linear=linear, center=center)

    def describe(self, in_run: bool) -> tuple[str, str]:
        rank = (self.gains() > 1e-24 * self.gains()[0]).sum()
        symbols = "H is the channel, R the noise" + (
            " plus interference" if in_run else ", A the linear term"
        )
        return "a {}×{} channel of rank {}".format(*self.sub.channel.shape, rank), symbols

    def _beams(self, x: Array) -> tuple[Array, Array, Array]:
        """The eigenvalues of X, largest first; eigenvectors that it shares with the gradient; and the share
        of each along each mode of the channel."""
        powers, vectors = optimum.beams(self.sub, x)
        return powers, vectors, np.abs(adjoint(self.sub.eigenmodes[1]) @ vectors) ** 2

    def modes(self, solution: Solution, linear: dict[str, Array]) -> dict[str, Array]:
        powers, vectors, shares = self._beams(solution.x)
        gradient = optimum.along(vectors, self.sub.gradient(solution.x))
        columns = {"gain": self.gains() @ shares} | {
            name: optimum.along(vectors, a) for name, a in linear.items()
        }
        state = optimum.states(solution, powers, gradient)
        return columns | {"power": powers, "gradient": gradient, "state": state}

    def plot_data(self, solution: Solution) -> Beams:
        powers, _, shares = self._beams(solution.x)
        return Beams(powers, shares * powers, self.gains())

    def semidefinite_cones(self) -> list[str]:
        return ["the determinant", "X ⪰ 0"]
