"""python -m verification.benchmark.defaults [--quick]: the default run against the paper's one sample.

Each loss is against a sample-average solution: the start refined on 1,000 other draws, or on the whole table.
All points are judged on 4,000 further draws, or on the table. The runs are timed as they are by default, and
without the evaluation of each iterate. Use a quiet machine.
"""

import sys
from collections.abc import Iterator
from itertools import islice, product
from time import process_time

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import cvx_sca as sca
from cvx_sca.errors import silenced
from verification.benchmark.timing import threads
from verification.output import write_table

USERS, SNR_DB = 4, (0, 10, 25)
FADING = {"Rayleigh": 0, "Rician, K = 3": 3, "the paper's spread": 25, "correlated": 0, "table": 1}
"""The Rician factor K of each kind: the power of the mean over that of the fading."""
CORRELATION, ROWS = 0.7, 50


def networks() -> Iterator[tuple[str, int, sca.SisoIC]]:
    """Each user has its own path losses, and cross links are 10 dB below direct ones."""
    rng = np.random.default_rng(7)
    links = np.where(np.eye(USERS), 1, 0.1)
    kinds = [
        (sca.SisoIC, links[..., None], (USERS, USERS, 16), 16),
        (sca.MimoIC, links[..., None, None], (USERS, USERS, 2, 4), 1),
        (sca.MimoMAC, 1.0, (USERS, 4, 4), 1),
        (sca.Downlink, 1.0, (USERS, 1, 1, 1, 8), 1),
    ]
    for (fading, factor), db, (kind, gain, shape, budget) in product(FADING.items(), SNR_DB, kinds):
        size = np.sqrt(gain * rng.uniform(0.2, 1.8, shape) / (factor + 1))
        mean = np.sqrt(factor) * size * sca.GaussianChannels(np.zeros(shape), 1.0).draw(rng, 1)[0]
        channels = sca.GaussianChannels(mean, size)
        if fading == "table":
            channels = channels.draw(rng, ROWS)
        elif fading == "correlated":
            channels = correlated(channels)
        yield fading, db, kind(channels, power=budget * 10 ** (db / 10))


def correlated(model: sca.GaussianChannels) -> object:
    """The exponential model along the last axis: the subcarriers, or the transmit antennas."""
    index = np.arange(model.shape[-1])
    root = np.linalg.cholesky(CORRELATION ** abs(index[:, None] - index))
    return lambda rng: model.draw(rng, 1)[0] @ root.T


def timed(problem: sca.SisoIC, **settings: object) -> tuple[sca.Result, float]:
    began = process_time()
    return sca.solve(problem, **settings), process_time() - began


def compare(fading: str, db: int, problem: sca.SisoIC) -> dict[str, object]:
    """One network's losses in per cent, and the seconds of its runs."""
    best = sca.solve(problem, iterations=0, evaluate_every=None, refine=sca.Refinement(1e-4, 200, 1000))
    sca.solve(problem, iterations=1)  # Whatever must be compiled or loaded is not timed.
    row, points = (
        {"network": type(problem).__name__, "fading": fading, "snr_db": db},
        {"start": problem.start()},
    )
    for name, batch_size in (("paper", 1), ("default", None)):
        result, row[f"{name}_seconds_bare"] = timed(problem, batch_size=batch_size, evaluate_every=None)
        points[name] = result.x
        if db == SNR_DB[1]:  # The SNR does not change what an evaluation costs.
            row[f"{name}_seconds"] = timed(problem, batch_size=batch_size)[1]
    samples = list(problem.held_out(4000, seed=5))
    top = problem.mean_value(best.x, samples)
    losses = {f"{name}_loss": 100 * (1 - problem.mean_value(x, samples) / top) for name, x in points.items()}
    return row | {"batch_size": result.settings["batch_size"]} | losses


def summary(table: pd.DataFrame) -> pd.Series:
    figures = {"median batch": table["batch_size"].median()}
    for name in ("paper", "default"):
        loss = table[f"{name}_loss"]
        figures |= {f"{name}: mean loss": loss.mean(), f"{name}: worst loss": loss.max()}
        figures[f"{name}: below the start"] = (loss > table["start_loss"]).sum()
    for name, column in (("time ratio", "seconds"), ("time ratio without evaluation", "seconds_bare")):
        ours, paper = table[f"default_{column}"], table[f"paper_{column}"]
        figures |= {f"{name}, in total": ours.sum() / paper.sum(), f"{name}, worst": (ours / paper).max()}
    return pd.Series(figures)


def main(quick: bool) -> None:
    with threads(1), threadpool_limits(1), silenced(sca.ConvergenceWarning):
        cases = islice(networks(), 5, None, 13) if quick else networks()
        table = pd.DataFrame(compare(*case) for case in cases)
    if not quick:
        write_table("defaults", table)
    print(summary(table).to_string(float_format="{:.3g}".format))


if __name__ == "__main__":
    main("--quick" in sys.argv[1:])
