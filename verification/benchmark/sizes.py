"""python -m verification.benchmark.sizes: how time and peak memory grow with the number of unknowns.

Each problem is solved in a process of its own, beside a baseline that knows its structure. The times include
building the problem, and the memory is the growth of the process's peak.
"""

import resource
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from time import process_time

import cvxpy as cp
import numpy as np
import pandas as pd
from scipy.optimize import minimize

import cvx_sca as sca
from verification.output import write_table

SIZES = (100, 300, 1000, 3000, 10_000)
Race = tuple[cp.Problem, Callable[[], float]]


def lbfgs(function: Callable, start: np.ndarray, bounds: object = None) -> float:
    options = {"ftol": 1e-15, "gtol": 1e-10, "maxiter": 20_000, "maxfun": 40_000}
    return minimize(function, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options).fun


def separable(n: int, rng: np.random.Generator) -> Race:
    """A difference of squares over a box."""
    x, a = cp.Variable(n, bounds=[-1, 1]), rng.normal(size=n)
    model = cp.Problem(cp.Minimize(cp.sum_squares(x - a) - cp.sum_squares(x) / 4))
    return model, lambda: lbfgs(
        lambda z: ((z - a) @ (z - a) - z @ z / 4, 1.5 * z - 2 * a), 0 * a, [(-1, 1)] * n
    )


def chain(n: int, rng: np.random.Generator) -> Race:
    """Tracking with the dynamics s' = s − s³/10 + u. The baseline eliminates u."""
    s, u, target = cp.Variable(n // 2 + 1), cp.Variable(n // 2), np.sin(np.arange(n // 2 + 1) / 9)
    dynamics = s[1:] == s[:-1] - s[:-1] ** 3 / 10 + u

    def reduced(z: np.ndarray) -> tuple[float, np.ndarray]:
        push = np.diff(z) + z[:-1] ** 3 / 10
        gradient = z - target + np.r_[0, push] + np.r_[push * (0.3 * z[:-1] ** 2 - 1), 0]
        return (z - target) @ (z - target) + push @ push, 2 * gradient

    model = cp.Problem(cp.Minimize(cp.sum_squares(s - target) + cp.sum_squares(u)), [dynamics])
    return model, lambda: lbfgs(reduced, target)


def denoising(n: int, rng: np.random.Generator) -> Race:
    """Total variation, which is convex and not differentiable. The baseline is Clarabel."""
    x, signal = cp.Variable(n), np.sign(np.sin(np.arange(n) / 20)) + 0.3 * rng.normal(size=n)
    objective = cp.Minimize(cp.sum_squares(x - signal) + cp.norm1(cp.diff(x)))
    return cp.Problem(objective), lambda: cp.Problem(objective).solve(cp.CLARABEL)


def measured(make: Callable[[int, np.random.Generator], Race], n: int) -> dict[str, object]:
    small, baseline = make(10, np.random.default_rng(0))
    sca.solve(small), baseline()  # Loading the modules is not measured.
    model, baseline = make(n, np.random.default_rng(0))
    peak, began = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, process_time()
    result = sca.solve(model)
    ours, megabytes = (
        process_time() - began,
        (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - peak) / 1024,
    )
    best, theirs = baseline(), process_time() - began - ours
    row = {
        "problem": make.__name__,
        "unknowns": n,
        "status": result.status,
        "excess": result.value / best - 1,
    }
    return row | {"seconds": ours, "baseline_seconds": theirs, "megabytes": megabytes}


if __name__ == "__main__":
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        jobs = [pool.submit(measured, make, n) for make in (separable, chain, denoising) for n in SIZES]
        table = pd.DataFrame(job.result() for job in jobs)
    write_table("sizes", table)
