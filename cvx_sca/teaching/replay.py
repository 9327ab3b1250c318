"""One user's part in one iteration of a run, found by running it again."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from inspect import signature
from typing import Any

import numpy as np

from cvx_sca.algorithm.iteration import METHODS, Algorithm
from cvx_sca.arrays import Array, whole
from cvx_sca.errors import InputError, choose
from cvx_sca.networks.base import Network
from cvx_sca.problems.base import Problem
from cvx_sca.problems.sources import Samples
from cvx_sca.subproblems.base import Subproblem

SETTINGS = dict.fromkeys([*list(signature(Algorithm).parameters)[1:], "x0"])
"""The arguments of `solve` that decide a run's path."""


@dataclass(frozen=True, eq=False)
class Turn:
    """Where a subproblem comes from. Its linear term is `prices + memory`."""

    problem: Problem
    method: str
    user: int
    iteration: int
    rho: float
    gamma: float
    point: Array = field(repr=False)
    """Every user's allocation before the step."""
    samples: Samples = field(repr=False)
    """The channels that the iteration drew."""
    subproblem: Any = field(repr=False)
    """None where all users solve one together."""
    prices: Array = field(repr=False)
    """ρπ: how the user's allocation changes the others' rates, to first order."""
    memory: Array = field(repr=False)
    """(1 − ρ)f: what earlier iterations have averaged."""
    target: Array = field(repr=False)
    """The point with the subproblem's solution in it."""
    _solved: Any = field(repr=False)
    """All users' subproblems; or else the joint surrogate's slope and curvature along the step."""

    def sample_rate(self, x: Array) -> float:
        """The true sum-rate on these channels if the user moves to x and the others stay."""
        assert isinstance(self.problem, Network)
        return self.problem.value(self.problem.with_part(self.point, self.user, x), self.samples)

    def tangent_subproblem(self) -> Subproblem:
        """The subproblem with ρ = 1 and exact prices: it has the gradient of `sample_rate` at the iterate."""
        return self._tangent()[self.user]

    def _tangent(self) -> Any:
        local, tau = self.problem.linearise(self.point, self.samples), self.subproblem.tau
        return self.problem.subproblem(local, local.price, self.point, 1.0, self.problem.per_user("tau", tau))

    def at(self, step: float) -> Array:
        """The point that lies this fraction of the way to the target."""
        return self.point + step * (self.target - self.point)

    @np.errstate(all="ignore")
    def along(self, steps: Array) -> tuple[Array, Array | None, Array]:
        """At these steps: the sample's rate or cost, the surrogate for ρ = 1, and the one that was solved."""

        def heights(function: Callable[[Array], float]) -> Array:
            found = np.full(len(steps), np.nan)
            for k, step in enumerate(steps):
                with suppress(InputError, np.linalg.LinAlgError):
                    found[k] = function(self.at(step))
            holes = np.cumsum(~np.isfinite(found))  # Beyond a pole, a formula's values mean nothing.
            return np.where(np.isfinite(found) & (holes == holes[np.abs(steps).argmin()]), found, np.nan)

        def touching(batch: Any) -> Array:
            return (
                base
                + heights(lambda x: batch.objective(x)[self.user])
                - batch.objective(self.point)[self.user]
            )

        problem = self.problem
        base = problem.report(problem.value(self.point, self.samples))
        truth = heights(lambda x: problem.report(problem.value(x, self.samples)))
        if self.subproblem is None:
            return (
                truth,
                None,
                base + problem.report(-1.0) * (self._solved[0] + self._solved[1] * steps / 2) * steps,
            )
        return truth, *(
            np.where(np.isnan(truth), np.nan, touching(batch)) for batch in (self._tangent(), self._solved)
        )  # type: ignore[return-value]


def replay(problem: Problem, user: int, iteration: int, settings: dict[str, Any]) -> Turn:
    """Run `iteration` steps as `solve` would with these settings, and keep what `user` saw in the last."""
    for name in settings:
        choose("setting", name, SETTINGS)
    if whole("user", user, 0) >= problem.users:
        raise InputError(
            f"user must be below {problem.users}, as {problem.holder}s are counted from 0; got {user}"
        )
    method = settings.get("method", "best-response")
    if "solver" not in choose("method", method, METHODS).takes:
        able = ", ".join(name for name in METHODS if "solver" in METHODS[name].takes)
        raise InputError(f"method {method!r} solves no subproblem to explain; these do: {able}")
    own: dict[str, Any] = {"batch_size": None} | {name: settings[name] for name in settings if name != "x0"}
    algorithm = Algorithm(problem, **own)
    before = algorithm.init(settings.get("x0"))
    for _ in range(whole("iteration", iteration) - 1):
        before = algorithm.step(before)
    state = algorithm.step(before)
    estimate = before.memory.get(algorithm.method.tracks or "", np.zeros_like(before.point))
    plain = isinstance(problem, Network) and not problem.constrained
    solved: Any
    if state.solution is None:
        sub, solved = None, state.memory.get("along", np.zeros(2))
        target = before.point + (state.point - before.point) / (state.gamma or 1.0)
    else:
        sub, solved = state.solution.subproblem[user], state.solution.subproblem
        moves = problem.feasible_set.expand(np.arange(problem.users) == user)
        target = np.where(moves, state.solution.x, before.point)
    return Turn(
        problem,
        method,
        int(user),
        state.iteration,
        state.rho,
        state.gamma,
        before.point,
        algorithm.draw(state.iteration),
        sub,
        state.rho * np.asarray(problem.part(state.local.price, user)) if plain else np.empty(0),
        (1 - state.rho) * np.asarray(problem.part(estimate, user)) if plain else np.empty(0),
        target,
        solved,
    )
