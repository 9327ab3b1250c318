"""python -m verification.nonconvex: cvx_sca, dccp and SciPy's SLSQP on the same problems and starts.

cvx_sca and dccp keep their default settings, and their times include compiling the model. SLSQP takes finite
differences, with room for 1000 iterations. Plain NumPy gives each answer's cost and largest violation.
A problem's cost is the median over its starts, where an infeasible answer costs infinity.
"""

import warnings
from time import perf_counter

import cvxpy as cp
import dccp
import numpy as np
import pandas as pd
from scipy.optimize import Bounds, minimize

import cvx_sca as sca
from verification.nonconvex_problems import PROBLEMS, Case
from verification.output import write_table

Point = list[np.ndarray]

STARTS = 5
ALLOWED = {"cvx_sca": 1e-6, "dccp": 1e-3, "slsqp": 1e-6}
"""The violation that counts as feasible. dccp is held only to its own default."""
TIE = 1e-4
"""Costs within this share of each other are equally good."""


def cost_expression(case: Case) -> cp.Expression:
    parts = [part for part in (case.convex, case.concave) if part is not None]
    return sum(parts[1:], parts[0])


def by_sca(case: Case, start: Point) -> tuple[Point, str]:
    model = cp.Problem(cp.Minimize(cost_expression(case)), case.constraints)
    given = {variable.id: value for variable, value in zip(case.variables, start, strict=True)}
    order = [variable.id for variable in model.variables()]
    result = sca.solve(sca.ModelledProblem.from_cvxpy(model), x0=[given[key] for key in order])
    return [result.x[order.index(variable.id)] for variable in case.variables], result.status


def by_dccp(case: Case, start: Point) -> tuple[Point, str]:
    """dccp needs an objective of one curvature, so the convex part of a mixed one becomes a bound."""
    for variable, value in zip(case.variables, start, strict=True):
        variable.value = value
    if case.convex is None or case.concave is None:
        model = cp.Problem(cp.Minimize(cost_expression(case)), case.constraints)
    else:
        level = cp.Variable(value=case.convex.value)
        model = cp.Problem(cp.Minimize(level + case.concave), [*case.constraints, case.convex <= level])
    dccp.dccp(model)
    return [variable.value for variable in case.variables], model.status


def by_slsqp(case: Case, start: Point) -> tuple[Point, str]:
    def point(flat: np.ndarray) -> Point:
        pieces = np.split(flat, np.cumsum([value.size for value in start])[:-1])
        return [piece.reshape(value.shape) for piece, value in zip(pieces, start, strict=True)]

    result = minimize(
        lambda flat: case.cost(*point(flat)),
        np.concatenate([value.ravel() for value in start]),
        method="SLSQP",
        bounds=Bounds(*case.bounds),
        constraints=[
            {"type": "ineq", "fun": lambda flat: case.nonnegative(*point(flat))},
            {"type": "eq", "fun": lambda flat: case.zero(*point(flat))},
        ],
        options={"maxiter": 1000, "ftol": 1e-9},
    )
    return point(result.x), "converged" if result.success else "failed"


SOLVERS = {"cvx_sca": by_sca, "dccp": by_dccp, "slsqp": by_slsqp}


def violation(case: Case, x: Point) -> float:
    flat, (low, high) = np.concatenate([np.ravel(value) for value in x]), case.bounds
    return float(np.max(np.r_[0, low - flat, flat - high, -case.nonnegative(*x), abs(case.zero(*x))]))


def run(name: str, solver: str, seed: int) -> dict[str, object]:
    """One solver from one start. An error of the solver's is a row with no answer."""
    case = PROBLEMS[name]()
    start = case.start(np.random.default_rng([100, seed]))
    began = perf_counter()
    try:
        with warnings.catch_warnings(action="ignore"):
            x, status = SOLVERS[solver](case, start)
    except Exception as error:
        x, status = [None], type(error).__name__
    seconds = perf_counter() - began
    answered = all(value is not None for value in x)
    excess, cost = (violation(case, x), float(case.cost(*x))) if answered else (np.nan, np.nan)
    return {
        "problem": name,
        "solver": solver,
        "start": seed,
        "status": status,
        "feasible": excess <= ALLOWED[solver],
        "violation": excess,
        "cost": cost,
        "seconds": seconds,
    }


def summary(runs: pd.DataFrame) -> pd.DataFrame:
    """A row per problem: each solver's feasible starts, median cost and mean time; then we against dccp."""
    table = (
        runs.assign(cost=runs.cost.where(runs.feasible, np.inf))
        .groupby(["problem", "solver"], sort=False)
        .agg(feasible=("feasible", "sum"), cost=("cost", "median"), seconds=("seconds", "mean"))
        .unstack(sort=False)
    )
    table.columns = [f"{solver}_{column}" for column, solver in table.columns]
    ours, theirs = table.cvx_sca_cost, table.dccp_cost
    table["as_good"] = np.isfinite(ours) & (ours <= theirs + TIE * abs(theirs))
    table["time_ratio"] = table.cvx_sca_seconds / table.dccp_seconds
    return table.reset_index()


if __name__ == "__main__":
    for solver in SOLVERS:
        run("depot", solver, 0)  # Loads each solver's modules.
    runs = pd.DataFrame(run(name, by, seed) for name in PROBLEMS for seed in range(STARTS) for by in SOLVERS)
    table = summary(runs)
    write_table("nonconvex_runs", runs)
    write_table("nonconvex", table)
    print(
        f"As good as dccp on {table.as_good.sum()} of {len(table)}. Share of its time: "
        f"{table.cvx_sca_seconds.sum() / table.dccp_seconds.sum():.2f} in total, "
        f"{table.time_ratio.median():.2f} on the median problem."
    )
