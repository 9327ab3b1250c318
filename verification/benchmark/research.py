"""python -m verification.benchmark.research [NAME ...]: problems of the size that papers have.

Each is solved by `sca.solve` with its defaults, and by a baseline that knows its structure, in a new process
with one thread. `excess` is our cost above the baseline's, relative to that. `ratio` compares the processor
times, where a baseline that is quicker than `FLOOR` counts as that. `limit` is the ratio that we aim for.
"""

import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from itertools import pairwise
from multiprocessing import get_context
from time import process_time
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import pandas as pd
from scipy import optimize, sparse
from threadpoolctl import threadpool_limits

import cvx_sca as sca
from verification.benchmark.timing import threads
from verification.modelled import siso_ic
from verification.output import write_table

FLOOR = 0.05
Rng = np.random.Generator


class Race(NamedTuple):
    """`ours` gives a result, `cost` judges that, and `baseline` gives a cost."""

    ours: Callable[[], sca.Result]
    baseline: Callable[[], float]
    limit: float
    cost: Callable[[sca.Result], float] = lambda result: result.value


def gaussian(rng: Rng, *shape: int) -> np.ndarray:
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def phases(rng: Rng, *shape: int) -> np.ndarray:
    return np.exp(1j * rng.uniform(0, 2 * np.pi, shape))


def lbfgs(function: Callable, start: np.ndarray) -> optimize.OptimizeResult:
    options = {"ftol": 1e-15, "gtol": 1e-10, "maxiter": 3000}
    return optimize.minimize(function, start, jac=True, method="L-BFGS-B", options=options)


def surface(rng: Rng, n: int = 225) -> Race:
    """A 4×8 link through a surface. The baseline has angles, and Q = FFᴴ/‖F‖²."""
    d, r, t = 0.3 * gaussian(rng, 4, 8), 0.3 * gaussian(rng, 4, n), 0.05 * gaussian(rng, n, 8)
    theta, q = cp.Variable(n, complex=True), cp.Variable((8, 8), hermitian=True)
    h = d + r @ cp.diag(theta) @ t
    limits = [cp.abs(theta) == 1, q >> 0, cp.real(cp.trace(q)) <= 1]
    model = cp.Problem(cp.Minimize(-cp.log_det(np.eye(4) + h @ q @ h.H)), limits)

    def cost(z: np.ndarray) -> tuple[float, np.ndarray]:
        turns, f = np.exp(1j * z[:n]), z[n:].view(complex).reshape(8, 4)
        h, u = d + (r * turns) @ t, f / np.linalg.norm(f)
        heard = np.eye(4) + h @ u @ (h @ u).conj().T
        g = 2 * np.linalg.solve(heard, h @ u)
        in_u, in_turns = h.conj().T @ g, ((r.conj().T @ g) * (t @ u).conj()).sum(axis=1)
        in_f = (in_u - u * np.vdot(u, in_u).real) / np.linalg.norm(f)
        return -np.linalg.slogdet(heard)[1], -np.r_[(in_turns * turns.conj()).imag, in_f.ravel().view(float)]

    start = np.r_[np.zeros(n), np.eye(8, 4, dtype=complex).ravel().view(float)]
    return Race(lambda: sca.solve(model), lambda: lbfgs(cost, start).fun, 60)


def ergodic_phases(rate: Callable, draw: Callable, term: Callable, n: int, rows: int, rng: Rng) -> Race:
    """Phases for the mean of `rate`. The baseline has a table of `rows`; both are judged on other draws."""
    theta, held_out = cp.Variable(n, complex=True), draw(rng, 4000)
    channels = [cp.Parameter(part.shape[1:], complex=True) for part in held_out]

    def baseline() -> float:
        table = draw(rng, rows)

        def cost(angles: np.ndarray) -> tuple[float, np.ndarray]:
            rates, gradients = rate(turns := np.exp(1j * angles), *table)
            return -rates.mean(), -(gradients.mean(axis=0) * turns.conj()).imag

        return -rate(np.exp(1j * lbfgs(cost, np.zeros(n)).x), *held_out)[0].mean()

    def ours() -> sca.Result:
        problem = sca.ModelledProblem(
            [sca.User(theta)],
            [-term(theta, *channels)],
            lambda rng: dict(zip(channels, draw(rng), strict=True)),
            constraints=[cp.abs(theta) == 1],
        )
        return sca.solve(problem, evaluate_every=None)

    return Race(ours, baseline, 50, lambda result: -rate(result.x[0], *held_out)[0].mean())


def surface_from_statistics(rng: Rng, n: int = 40) -> Race:
    """One stream to four antennas, over five reflected paths."""
    feed, paths = phases(rng, n), phases(rng, 5, n)

    def draw(rng: Rng, *count: int) -> list[np.ndarray]:
        return [
            0.3 * (0.95 * feed + 0.3 * gaussian(rng, *count, 4, n)) * (gaussian(rng, *count, 1, 5) @ paths)
        ]

    def rate(theta: np.ndarray, h: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        total = 1 + (abs(heard := h @ theta) ** 2).sum(axis=1)
        return np.log(total), 2 * np.einsum("smn,sm->sn", h.conj(), heard) / total[:, None]

    return ergodic_phases(rate, draw, lambda theta, h: cp.log1p(cp.sum_squares(h @ theta)), n, 2000, rng)


def two_timescales(rng: Rng, n: int = 32) -> Race:
    """Slow phases, and zero forcing for three users in each channel: a rate that only NumPy can state."""
    feed, reflected = phases(rng, n, 4), phases(rng, 3, n)

    def draw(rng: Rng, *count: int) -> list[np.ndarray]:
        r, t = (0.9 * mean + 0.44 * gaussian(rng, *count, *mean.shape) for mean in (reflected, feed))
        return [0.3 * gaussian(rng, *count, 3, 4), 0.1 * r, t]

    def rate(theta: np.ndarray, d: np.ndarray, r: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        h = d + (r * theta[..., None, :]) @ t
        inverse = np.linalg.inv(h @ h.conj().mT)
        power = np.trace(inverse, axis1=1, axis2=2).real
        in_turns = (r.conj() * (inverse @ inverse @ h @ t.conj().mT)).sum(axis=1)
        return 3 * np.log1p(10 / power), in_turns * (60 / power / (power + 10))[:, None]

    def term(*args: cp.Expression) -> cp.Expression:
        return sca.function(lambda *a: rate(*a)[0], *args, gradient=lambda *a: rate(*a)[1], batched=True)

    return ergodic_phases(rate, draw, term, n, 1000, rng)


def cell_free(rng: Rng, n: int = 20) -> Race:
    """Max-min rates for n users of n access points. The baseline bisects on a cone program."""
    gain = 0.02 / (0.02 + np.linalg.norm(rng.random((n, 1, 2)) - rng.random((n, 2)), axis=2)) ** 3
    x, norms, root = cp.Variable((n, n), nonneg=True), cp.Variable(n), cp.Parameter(nonneg=True)
    signal, power = cp.sum(cp.multiply(2 * gain / np.sqrt(1 + gain), x), axis=0), cp.sum(x**2, axis=1)
    model = cp.Problem(cp.Minimize(cp.max(-cp.log1p(signal**2 / (1 + power @ gain)))), [power <= 1])

    def baseline() -> float:
        heard = cp.norm(cp.vstack([np.ones((1, n)), cp.diag(norms) @ np.sqrt(gain)]), axis=0)
        least = cp.Problem(cp.Minimize(cp.max(norms)), [cp.norm(x, axis=1) <= norms, root * heard <= signal])

        def excess(sinr: float) -> float:
            root.value = np.sqrt(sinr)
            return min(least.solve(cp.CLARABEL), 2.0) - 1

        return -np.log1p(optimize.bisect(excess, 0.0, 100.0, xtol=1e-4))

    return Race(lambda: sca.solve(model), baseline, 20)


def per_antenna_power(rng: Rng) -> Race:
    """A `Downlink` with 4 users and 8 antennas at 20 dB. The baseline is our own run in beamformers."""
    h, w = gaussian(rng, 4, 8), cp.Variable((8, 4), complex=True)
    total = 1 + cp.sum(heard := cp.abs(h @ w) ** 2, axis=1)
    cost = cp.sum(cp.log(total - cp.diag(heard)) - cp.log(total))
    model = cp.Problem(cp.Minimize(cost), [cp.norm(w, axis=1) <= np.sqrt(100 / 8)])
    capped = sca.Downlink(
        h, 100, axes="user,tx_ant", constraints=lambda _, q: [cp.real(cp.diag(sum(q))) <= 12.5]
    )
    return Race(
        lambda: sca.solve(capped, iterations=0, refine=True),
        lambda: sca.solve(model).value,
        5,
        lambda r: -r.value,
    )


def banded(rng: Rng, n: int = 1500) -> Race:
    """A cart that tracks a speed and a position. The baseline eliminates p, and is sparse least squares."""
    x = np.linspace(0, 1.5, n)
    speed, place, c = np.minimum(0.5, 1.6 - 2 * abs(x - 0.75)), np.round(2 * x) / 2, 9.81 * x[1]
    v, p = cp.Variable(n), cp.Variable(n)
    limits = [v >= 0.005, cp.diff(v) == c * (x - p)[:-1] / v[:-1]]
    model = cp.Problem(cp.Minimize(cp.sum_squares(v - speed) + cp.sum_squares(p - place)), limits)

    def residuals(v: np.ndarray) -> np.ndarray:
        return np.r_[v - speed, (x - place)[:-1] - v[:-1] * np.diff(v) / c]

    bands = sparse.vstack([sparse.eye(n), sparse.diags([1.0, 1.0], [0, 1], (n - 1, n))])
    options = {"bounds": (0.005, np.inf), "jac_sparsity": bands, "max_nfev": 60}
    return Race(
        lambda: sca.solve(model), lambda: 2 * optimize.least_squares(residuals, speed, **options).cost, 50
    )


def convex(cost: cp.Expression, limits: list[cp.Constraint]) -> Race:
    """The baseline is Clarabel, with CVXPY's compilation."""
    first, second = (cp.Problem(cp.Minimize(cost), limits) for _ in range(2))
    return Race(lambda: sca.solve(first), lambda: second.solve(cp.CLARABEL), 10)


def lasso(rng: Rng) -> Race:
    x = cp.Variable(200)
    return convex(
        cp.sum_squares(rng.normal(size=(100, 200)) @ x - rng.normal(size=100)) + 5 * cp.norm1(x), []
    )


def logistic_regression(rng: Rng) -> Race:
    w, a = cp.Variable(20), rng.normal(size=(1000, 20))
    labels = np.sign(a @ rng.normal(size=20) / 2 + rng.logistic(size=1000))
    return convex(cp.mean(cp.logistic(-(labels[:, None] * a) @ w)) + cp.sum_squares(w) / 100, [])


def python_loop(rng: Rng, n: int = 200) -> Race:
    """A control problem with a Variable for each step."""
    path, pushes = [cp.Variable(2) for _ in range(n)], [cp.Variable(2) for _ in range(n - 1)]
    limits = [path[0] == [-1, 0.1], path[-1] == [1, 0]]
    for (here, there), push in zip(pairwise(path), pushes, strict=True):
        limits += [there == here + push, cp.norm_inf(push) <= 0.1]
    return convex(sum(map(cp.sum_squares, pushes)), limits)


def sum_rate_by_hand(rng: Rng, users: int = 5, n: int = 16) -> Race:
    """The SISO network in CVXPY, on 200 samples. The baseline is SLSQP with the built-in gradient."""
    h = np.sqrt(1 + 9 * np.eye(users))[..., None] * gaussian(rng, 200, users, users, n)
    network, sums = sca.SisoIC(h, n), np.repeat(np.eye(users), n, axis=1)

    def cost(p: np.ndarray) -> tuple[float, np.ndarray]:
        local = network.linearise(p.reshape(users, n), network.source.table)
        return -local.value, -local.gradient.ravel()

    settings = {"jac": True, "bounds": optimize.Bounds(0), "tol": 1e-12, "method": "SLSQP"}
    budgets, start = optimize.LinearConstraint(sums, ub=n), np.ones(users * n)
    cost(start)  # Its kernel is loaded.
    return Race(
        lambda: sca.solve(siso_ic(h, n), x0=np.split(start, users), iterations=0, refine=True),
        lambda: optimize.minimize(cost, start, constraints=budgets, **settings).fun,
        30,
    )


RACES = (surface, surface_from_statistics, two_timescales, cell_free, per_antenna_power, banded)
RACES += (lasso, logistic_regression, python_loop, sum_rate_by_hand)


def measured(make: Callable[[Rng], Race]) -> dict[str, object]:
    with threads(1), threadpool_limits(1):
        z, race = cp.Variable(2), make(np.random.default_rng(0))
        sca.solve(cp.Problem(cp.Minimize(z[0] * z[1]), [cp.norm(z) <= 1]))  # Loading is not measured.
        sca.solve(sca.Downlink(np.eye(2), 1.0, axes="user,tx_ant"), iterations=1)
        began = process_time()
        best, theirs = race.baseline(), process_time() - began
        result, seconds = race.ours(), process_time() - began - theirs
    return {
        "problem": make.__name__,
        "status": result.status,
        "excess": (race.cost(result) - best) / abs(best),
        "seconds": seconds,
        "baseline_seconds": theirs,
        "ratio": seconds / max(theirs, FLOOR),
        "limit": race.limit,
    }


if __name__ == "__main__":
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        chosen = [make for make in RACES if make.__name__ in sys.argv[1:]]
        table = pd.DataFrame(pool.map(measured, chosen or RACES))
    if chosen:
        print(table.to_string(index=False))
    else:
        write_table("research", table)
