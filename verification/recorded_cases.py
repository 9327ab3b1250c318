"""Record the validator's cases from runs of Algorithm 1: python -m verification.recorded_cases

`recorded` is the family of that name, and `loud` the family `recorded-high-snr`. A stored collection is kept,
so that a seed goes on giving the same cases: delete its file to record it again.
"""

from collections.abc import Callable
from dataclasses import fields
from functools import partial
from pathlib import Path

import numpy as np

import cvx_sca as sca

FOLDER = Path(__file__).parents[1] / "cvx_sca" / "validation"
KEPT = (1, 2, 3, 5, 10, 20, 50, 200)
"""The iterations at which the subproblems of two users, or stations, are kept."""

LOUD = [10 ** (db / 10) for db in (40, 50, 60, 70, 80)]
TWO_CELLS = partial(sca.Downlink, serving=[0, 0, 0, 1, 1, 1], weights=[1, 2, 0.5, 1, 1, 1])

# For each collection and kind: the iterations kept, and each run's network, shape and budget.
COLLECTIONS = {
    "recorded_power": (KEPT, [(sca.SisoIC, (5, 5, 64), 10.0), (sca.SisoIC, (20, 20, 64), 10.0)]),
    "recorded_covariance": (KEPT, [(sca.MimoIC, (10, 10, 4, 4), 10.0), (sca.MimoMAC, (10, 4, 4), 10.0)]),
    "loud_power": ((2, 10, 40), [(sca.SisoIC, (3, 3, 8), power) for power in LOUD]),
    "loud_covariance": ((2, 10, 40), [(sca.MimoIC, (3, 3, 3, 3), power) for power in LOUD]),
    "recorded_blocks": (KEPT, [(TWO_CELLS, (6, 2, 1, 2, 4), power) for power in (10.0, 100.0)]),
    "loud_blocks": ((2, 10, 40), [(TWO_CELLS, (6, 2, 1, 1, 4), power) for power in LOUD]),
}


def record(
    network: Callable,
    shape: tuple[int, ...],
    power: float,
    iterations: tuple[int, ...],
    rng: np.random.Generator,
) -> list:
    """Subproblems from one run: with the paper's channel model, or above 30 dB with fixed channels."""
    mean, kept = (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2), []

    def keep(state: sca.State) -> None:
        if state.iteration in iterations:
            kept.extend(
                state.solution.subproblem[user] for user in rng.choice(problem.users, 2, replace=False)
            )

    problem = network(mean[None] if power > 1e3 else sca.GaussianChannels(mean, 0.2), power=power)
    sca.solve(problem, iterations=iterations[-1], batch_size=1, evaluate_every=None, callback=keep)
    return kept


def resolvable(sub) -> bool:
    """Beside a dense price of more than 1e8·ρ/power, double precision has too few digits for the rate."""
    return sub.linear.ndim == 1 or sub.feasible_set.norm(sub.linear) * sub.power <= 1e8 * sub.weight


def main() -> None:
    rng = np.random.default_rng(0)
    for name, (iterations, runs) in COLLECTIONS.items():
        subs = [sub for run in runs for sub in record(*run, iterations, rng) if resolvable(sub)]
        batch = {
            field.name: np.stack([getattr(sub, field.name) for sub in subs]) for field in fields(subs[0])
        }
        if not (path := FOLDER / f"{name}.npz").exists():
            np.savez_compressed(path, **batch)
            print(f"{name}: {len(subs)} subproblems")


if __name__ == "__main__":
    main()
