"""How often the 95% interval covers the true gap, at a stationary point and away from one.

The random source draws from a table, so the true gap is the table's exact one. For the i.i.d. Rayleigh MAC,
uniform power is optimal and the true gap is 0.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

import cvx_sca as sca
from cvx_sca.optimality.stationarity import judged
from verification.output import write_table

SHAPES = {sca.SisoIC: (3, 3, 8), sca.MimoIC: (3, 3, 2, 2), sca.MimoMAC: (3, 2, 2)}


def cases() -> Iterator[tuple[str, str, object, np.ndarray, float]]:
    """The network's name, the point's name, the problem, the point and its true gap."""
    rng = np.random.default_rng(0)
    for network, shape in SHAPES.items():
        mean = sca.GaussianChannels(np.zeros(shape), 1.0).draw(rng, 1)[0]
        table = sca.GaussianChannels(mean, 0.5).draw(rng, 500)
        exact, hidden = network(table, 10.0), network(table, 10.0)
        hidden.source = replace(exact.source, table=None)
        points = {
            "stationary": sca.solve(exact, batch_size=1, evaluate_every=None, refine=True).x,
            "after 200 iterations": sca.solve(exact, batch_size=1, evaluate_every=None).x,
            "uniform": exact.feasible_set.uniform(),
        }
        for name, x in points.items():
            yield network.__name__, name, hidden, x, sca.stationarity(exact, x).gap
    rayleigh = sca.MimoMAC(sca.GaussianChannels(np.zeros((3, 2, 2)), 1.0), 10.0)
    yield "Rayleigh MAC", "stationary", rayleigh, rayleigh.feasible_set.uniform(), 0.0


def coverage(problem: object, x: np.ndarray, truth: float, samples: int) -> tuple[float, float]:
    """The share of 200 seeded intervals that hold the truth, and their mean width."""
    low, high = np.array(
        [judged(problem, x, samples=samples, seed=s, climb=False).interval for s in range(200)]
    ).T
    return float(np.mean((low <= truth) & (truth <= high))), float(np.mean(high - low))


if __name__ == "__main__":
    rows = [(kind, point, gap, *coverage(problem, x, gap, 2000)) for kind, point, problem, x, gap in cases()]
    write_table("coverage", pd.DataFrame(rows, columns=["network", "point", "true_gap", "coverage", "width"]))
