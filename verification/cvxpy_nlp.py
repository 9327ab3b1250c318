"""python -m verification.cvxpy_nlp [pytest's arguments]: the nonconvex problems in CVXPY's own tests.

The installed tests run as they are, with `sca.solve` answering where they ask for IPOPT. Their assertions
check the answers, and CVXPY measures each violation. An assertion may also fail at another local optimum, or
because it reads IPOPT's statistics, so the table keeps the two apart.
"""

import sys
import warnings
from pathlib import Path
from time import perf_counter

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from cvxpy.reductions.solvers.defines import INSTALLED_SOLVERS
from cvxpy.tests.nlp_tests import derivative_checker

import cvx_sca as sca
from verification.output import write_table

SKIPPED = "not KNITRO and not COPT and not UNO and not interfaces and not best_of and not initialization"
"""The other solvers' copies of a test, and the tests of CVXPY's own machinery."""
ALLOWED = 1e-6
"""The violation that counts as feasible, relative to the largest entry or to 1."""


class Harness:
    """A pytest plugin that answers the solves, and keeps a row for each."""

    def __init__(self) -> None:
        self.rows: list[dict[str, object]] = []
        self.test, self.convex_solve = "", cp.Problem.solve

    def solve(self, model: cp.Problem, *args: object, nlp: bool = False, **options: object) -> object:
        if not nlp:
            return self.convex_solve(model, *args, **options)
        start = {variable: variable.value for variable in model.variables() if variable.value is not None}
        self.rows.append(row := {"test": self.test, "unknowns": sum(v.size for v in model.variables())})
        row["status"], began = "error", perf_counter()
        with warnings.catch_warnings(action="ignore"):
            result = sca.solve(model, x0=start or None, timeout=60)
            row.update(status=result.status, seconds=perf_counter() - began, cost=result.value)
            row["checked"] = sca.stationarity(model, result.x).verdict
        result.assign()
        largest = max(1.0, *(np.abs(part).max() for part in result.x))
        row["violation"] = max((np.max(c.violation()) / largest for c in model.constraints), default=0.0)
        model._status = cp.OPTIMAL if result.status == "stationary" else cp.SOLVER_ERROR
        model._value = model.objective.value
        return model.value

    def pytest_runtest_setup(self, item: pytest.Item) -> None:
        self.test = f"{item.path.stem}::{item.name}"

    def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
        for row in self.rows if report.when == "call" else ():
            if row["test"] == self.test:
                row["failure"] = (
                    report.longrepr.reprcrash.message.splitlines()[0][:70] if report.failed else ""
                )


def main(arguments: list[str]) -> None:
    harness, folder = Harness(), Path(derivative_checker.__file__).parent
    INSTALLED_SOLVERS.append("IPOPT")
    cp.Problem.solve = lambda model, *args, **options: harness.solve(model, *args, **options)
    for name in ("__init__", "run", "run_and_assert"):  # It tests CVXPY's own derivatives.
        setattr(derivative_checker.DerivativeChecker, name, lambda *args, **options: None)
    quiet = ["-q", "--tb=no", "-rN", "-p", "no:cacheprovider", "-W", "ignore", "-c", "/dev/null"]
    pytest.main([str(folder), *quiet, "-k", SKIPPED, *arguments], [harness])
    table = pd.DataFrame(harness.rows)
    converged = table.status == "stationary"
    wrong = converged & ((table.violation > ALLOWED) | (table.checked != "stationary"))
    if not arguments:
        write_table("cvxpy_nlp", table.drop(columns="seconds"))
    print(table[~converged | wrong | (table.failure != "")].to_string(index=False))
    print(f"{converged.sum()} of {len(table)} solves converged, and {wrong.sum()} of those are in doubt.")
    print(f"All converged in {converged.groupby(table.test).all().sum()} of {table.test.nunique()} tests.")
    print(f"The tests' assertions hold in {table[table.failure == ''].test.nunique()}.")


if __name__ == "__main__":
    main(sys.argv[1:])
