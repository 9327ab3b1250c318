"""python -m verification.spellings: one problem, written in many ways, must get one verdict.

Each problem has a KKT point by construction: the point and its multipliers are drawn first, and the cost's
linear term is then chosen to cancel the rest of the Lagrangian's gradient. The wrong points lie 0.01% to 10%
from it, along the active constraints, or in the flattest direction of the cost where there is none.
"""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pandas as pd

import cvx_sca as sca
from verification.output import write_table

KINDS = ("valley", "polytope", "sphere", "outside a ball", "sparse", "saddle")
SPELLINGS = ("plain", "scalars", "users", "one side", "units", "constant", "far constraint", "many unknowns")
SIZE, SEEDS = 5, 16


@dataclass
class Planted:
    """minimise (x − p)ᵀH(x − p)/2 + Σ(x − p)⁴/10 + cᵀx, with a term or constraints that `kind` names."""

    kind: str
    seed: int

    def __post_init__(self) -> None:
        rng = np.random.default_rng([self.seed, KINDS.index(self.kind)])
        self.p = p = rng.uniform(0.5, 2, SIZE) * rng.choice([-1, 1], SIZE)
        self.axes = np.linalg.qr(rng.normal(size=(SIZE, SIZE)))[0]
        condition = 10 ** rng.uniform(4, 10) if self.kind == "valley" else 10.0
        self.curvatures = (
            np.geomspace(1, condition, SIZE) * np.r_[-1 if self.kind == "saddle" else 1, [1] * 4]
        )
        self.rows, self.multipliers = rng.normal(size=(2, SIZE)), rng.uniform(0.1, 0.4, 2)
        self.c, way = np.zeros(SIZE), self.axes[0]
        if self.kind == "polytope":
            self.c, way = -self.multipliers @ self.rows, np.linalg.svd(self.rows)[2][-1]
        elif self.kind in ("sphere", "outside a ball"):
            self.c = 2 * self.multipliers[0] * p
        elif self.kind == "sparse":
            p[:2] = 0
            self.c = -np.r_[rng.uniform(-0.9, 0.9, 2), np.sign(p[2:])]
        wrong = [p + distance * way for distance in 10 ** rng.uniform([-4, -2.5], [-2.5, -1])]
        round_ = self.kind in ("sphere", "outside a ball")
        self.wrong = [x * np.linalg.norm(p) / np.linalg.norm(x) if round_ else x for x in wrong]

    def written(self, spelling: str) -> tuple[object, object]:
        """The problem, and a function that lays out a point for it."""
        rng = np.random.default_rng(self.seed)
        units, price = (
            (10 ** rng.uniform(-7, 7, SIZE), 10 ** rng.uniform(-7, 7)) if spelling == "units" else (1.0, 1.0)
        )
        apart = spelling in ("scalars", "users")
        variables = [cp.Variable() for _ in range(SIZE)] if apart else [cp.Variable(SIZE)]
        x = cp.hstack(variables) if apart else variables[0] / units
        cost = (
            self.curvatures @ cp.square(self.axes @ (x - self.p)) / 2 + cp.sum(cp.power(x - self.p, 4)) / 10
        )
        cost += self.c @ x + (cp.norm1(x) if self.kind == "sparse" else 0) + 1e12 * (spelling == "constant")
        sides = {
            "polytope": (self.rows @ x, self.rows @ self.p),
            "sphere": (cp.sum_squares(x), self.p @ self.p),
            "outside a ball": (self.p @ self.p, cp.sum_squares(x)),
        }
        constraints = []
        if self.kind in sides:
            low, high = sides[self.kind]
            low, high = (0, high - low) if spelling == "one side" else (low, high)
            constraints.append(low == high if self.kind == "sphere" else low <= high)
        constraints += [x[0] * x[1] <= 1e4] * (spelling == "far constraint")
        more = [cp.Variable(300, nonneg=True)] * (spelling == "many unknowns")
        cost = price * (cost + sum(cp.sum_squares(y - 1) for y in more))

        def point(values: np.ndarray) -> dict:
            parts = list(values) if apart else [values * units]
            return dict(zip(variables + more, parts + [np.ones(300)] * len(more), strict=True))

        if spelling == "users":
            return sca.ModelledProblem([*map(sca.User, variables)], [cost], constraints=constraints), point
        return cp.Problem(cp.Minimize(cost), constraints), point


def verdicts(kind: str, seed: int) -> Iterator[dict[str, object]]:
    """A row for each spelling and point. The right point is off by up to 1e-8, as a solver's would be."""
    planted = Planted(kind, seed)
    right = planted.p + 1e-8 * np.random.default_rng(seed).uniform(-1, 1, SIZE) * (seed % 2)
    for spelling in SPELLINGS:
        with warnings.catch_warnings(action="ignore", category=sca.TheoryWarning):
            problem, point = planted.written(spelling)
        for x in (right, *planted.wrong):
            report = sca.stationarity(problem, point(x))
            row = {"kind": kind, "seed": seed, "spelling": spelling, "right": x is right}
            yield row | {"verdict": report.verdict, "local_optimum": report.local_optimum}


if __name__ == "__main__":
    table = pd.DataFrame(row for kind in KINDS for seed in range(SEEDS) for row in verdicts(kind, seed))
    counts = pd.crosstab([table.right, table.kind], table.verdict)
    write_table("spellings", counts.reset_index())
    print(counts, f"\n{len(table)} points", sep="\n")
    print(table[table.verdict != np.where(table.right, "stationary", "not stationary")].to_string())
    saddles = table[table.right & (table.kind == "saddle")]
    print(f"{(saddles.local_optimum == False).sum()} of {len(saddles)} saddles were known to be.")  # noqa: E712
