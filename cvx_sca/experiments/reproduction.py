"""The paper's four experiments, with each method at the paper's settings and on the same channel draws."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from cvx_sca.algorithm.iteration import State
from cvx_sca.algorithm.refinement import Refinement
from cvx_sca.algorithm.solve import solve
from cvx_sca.arrays import Array, adjoint, hermitian_part
from cvx_sca.experiments.paper import paper_channels
from cvx_sca.networks.base import Network
from cvx_sca.networks.mimo_ic import MimoIC
from cvx_sca.networks.registry import NETWORKS
from cvx_sca.problems.sources import GaussianChannels
from cvx_sca.solvers.dual_function import Dual
from cvx_sca.subproblems.covariance import CovarianceSubproblem

POWERS = (10.0, 1.0, 100.0)
"""The paper fixes only power/noise, and some methods depend on the unit of power. So all is run in three."""
ENTRIES = ("complex", "real")
"""The paper draws with MATLAB's randn, which is real, in a model that is complex. So all is run both ways."""
BUDGETS = (1.0, 10.0, 20.0, 40.0, 100.0, 200.0, 400.0, 1000.0)
"""The price noise is per unit of power, so its experiment is also shown against the budget."""
SNR, SPREAD, PRICE_NOISE = 10.0, 0.2, 0.05
MARKS = (1, 2, 3, 4, 5, 7, 10, 15, 20, 30, 40, 50, 75, 100, 125, 150, 175, 200)
"""The iterations at which the ergodic rate is evaluated."""

USERS = {"siso-ic": (5, 20), "mimo-ic": (50,), "mimo-mac": (5, 20, 50), "noisy-prices": (5,)}
_GRADIENTS = ("best-response", "conditional-gradient", "gradient-projection")
METHODS = {
    "siso-ic": _GRADIENTS,
    "mimo-ic": ("best-response", "proximal-gradient", "conditional-gradient", "wmmse"),
    "mimo-mac": _GRADIENTS,
    "noisy-prices": ("robust-pricing", "pricing"),
}


@dataclass(frozen=True)
class Effort:
    """How much to compute. Each seed has its own mean channel and its own draws."""

    seeds: int = 5
    iterations: int = 200
    samples: int = 1000


QUICK = Effort(seeds=2, iterations=40, samples=50)


class Trial(NamedTuple):
    """One network, on which all of an experiment's methods are run."""

    experiment: str
    users: int
    power: float
    entries: str
    seed: int


class Contestant(NamedTuple):
    """A method with the paper's settings for it."""

    method: str
    tau: float | None = None
    price_noise: float = 0.0


class _RealPriceNoise(MimoIC):
    def standard_noise(self, rng: np.random.Generator) -> Array:
        """The symmetric part of a matrix of N(0, 1) entries."""
        return hermitian_part(rng.standard_normal(self.budgets.shape))


def trials(effort: Effort) -> list[Trial]:
    """Every network of every experiment."""
    return [
        Trial(experiment, *rest)
        for experiment, counts in USERS.items()
        for rest in product(
            counts, BUDGETS if experiment == "noisy-prices" else POWERS, ENTRIES, range(effort.seeds)
        )
    ]


def network(trial: Trial) -> Network:
    """A fixed mean channel, plus SPREAD times fresh noise unless it is the prices that are noisy."""
    power, noise, real = trial.power, trial.power / SNR, trial.entries == "real"
    fixed = trial.experiment == "noisy-prices"
    kind = "mimo-ic" if fixed else trial.experiment
    mean = np.asarray(paper_channels(kind, trial.users, spread=0.0, seed=trial.seed))
    mean = np.sqrt(2) * mean.real if real else mean  # N(0, 1) from CN(0, 1)
    if fixed:
        return (_RealPriceNoise if real else MimoIC)(mean, power, noise)

    def draw(rng: np.random.Generator) -> Array:
        return mean[0] + SPREAD * rng.standard_normal(mean.shape[1:])

    return NETWORKS[kind].load()(
        draw if real else GaussianChannels(mean[0], SPREAD), power=power, noise=noise
    )


def dual_steps(sub: CovarianceSubproblem, most: int = 100) -> float:
    """The corrected Newton steps from Z = 0 until X(Z) is optimal to 1e-6; infinite beyond `most`.

    The solver "dual-newton" would count none, because its own start is already exact at the paper's τ.
    """
    dual, u = Dual.of(sub), sub.eigenmodes[1]
    now = dual.at_price(np.zeros((len(dual.gains),) * 2))
    for steps in range(most + 1):
        x = hermitian_part(u @ now.x.matrix @ adjoint(u))
        if sub.certify(x).relative_gap <= 1e-6:
            return steps
        now = dual.step(now)[0]
    return np.inf


def run_trial(trial: Trial, effort: Effort) -> pd.DataFrame:
    """The ergodic and achievable rate of each method at each mark, as tidy rows.

    On the MIMO IC, `dual_steps` is the median of `dual_steps` over the five users with the most power. On
    the MAC, `optimum` is the rate of the allocation that is optimal on as many other samples.
    """
    problem = network(trial)
    runs = [_marks(problem, trial, effort, settings) for settings in _contestants(trial.experiment)]
    table = pd.concat(runs, ignore_index=True)
    points, totals, count = table.pop("x"), np.zeros(len(table)), 0
    for chunk in problem.held_out(effort.samples, trial.seed):  # drawn once for all methods and marks
        totals, count = totals + [len(chunk) * problem.value(x, chunk) for x in points], count + len(chunk)
    table["ergodic_rate"] = totals / count
    if trial.experiment == "mimo-mac":
        refine = Refinement(samples=effort.samples)
        best = solve(problem, iterations=0, seed=trial.seed, refine=refine, evaluation_samples=effort.samples)
        table["optimum"] = best.value
    return table.assign(**trial._asdict())[[*trial._fields, *table]]


def _contestants(experiment: str) -> Iterator[Contestant]:
    for method in METHODS[experiment]:
        if experiment == "noisy-prices":
            yield Contestant(method, price_noise=PRICE_NOISE)
        else:  # the paper's SISO subproblem has τ/2 where ours has τ
            halved = (experiment, method) == ("siso-ic", "best-response")
            yield Contestant(method, 5e-9 if halved else None)
    if experiment == "noisy-prices":
        yield Contestant("pricing")


def _marks(problem: Network, trial: Trial, effort: Effort, settings: Contestant) -> pd.DataFrame:
    rows = []

    def note(state: State) -> None:
        if state.iteration in MARKS:
            rows.append({"iteration": state.iteration, "x": state.x})
            if (
                trial.experiment == "mimo-ic"
                and state.solution
                and state.iteration in (1, 10, effort.iterations)
            ):
                batch, loudest = state.solution.subproblem, np.argsort(-np.einsum("kii->k", state.x).real)
                rows[-1]["dual_steps"] = np.median([dual_steps(batch[user]) for user in loudest[:5]])

    result = solve(
        problem,
        iterations=effort.iterations,
        seed=trial.seed,
        batch_size=1,
        evaluate_every=None,
        callback=note,
        **settings._asdict(),
    )
    labels = {"method": settings.method, "price_noise": settings.price_noise}
    table = pd.DataFrame([labels | row for row in rows])
    return table.merge(result.history[["iteration", "achievable_rate"]], on="iteration")
