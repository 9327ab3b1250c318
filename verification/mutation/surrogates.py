"""python -m verification.mutation.surrogates: every small mechanical change to the gallery's surrogates.

A mutant that `check_surrogate` passes may still be valid, as a larger Lipschitz constant is. So each survivor
is tried at 300 random pairs of points, with CVXPY's own values and none of the package's code.
"""

import warnings
from collections.abc import Callable
from time import perf_counter

import cvxpy as cp
import numpy as np
import pandas as pd

import cvx_sca as sca
from verification.mutation.mutants import changed
from verification.output import write_table
from verification.surrogates import entries

PAIRS, STEP, MATERIAL = 300, 1e-6, 1e-4


def as_functions(f: object, g: object, at: dict | None = None, sampler: Callable | None = None, **_: object):
    """f(x), g(x, x0) and a sampler, for lists of arrays."""
    if at is None:
        return lambda x: f(x[0]), lambda x, x0: g(x[0], x0[0]), lambda rng: [sampler(rng)]

    def value(expression: cp.Expression, x: list, x0: list) -> float:
        for leaf, part in zip([*at, *at.values()], x + x0, strict=True):
            leaf.value = part
        return float(np.real(expression.value))

    def draw(rng: np.random.Generator) -> list:
        size = 10 ** rng.uniform(-1, 2)
        return [
            size
            * (rng.normal(size=(*v.shape, 2)) @ [1, 1j] if v.is_complex() else rng.uniform(0.1, 2, v.shape))
            for v in at
        ]

    return lambda x: value(f, x, x), lambda x, x0: value(g, x, x0), draw


def worst_fault(bound: str | None, **given: object) -> float:
    """The largest relative error found in the slope and, if there is a bound, in the value and the bound."""
    (f, g, draw), rng, worst = as_functions(**given), np.random.default_rng(0), 0.0
    for _ in range(PAIRS):
        x0, x = draw(rng), draw(rng)
        up, down = (
            [a + t * b * np.abs(a).max() / np.abs(b).max() for a, b in zip(x0, x, strict=True)]
            for t in (STEP, -STEP)
        )
        slopes, size = ((f(up) - f(down)) / STEP, (g(up, x0) - g(down, x0)) / STEP), abs(f(x0)) + abs(f(x))
        errors = [abs(slopes[0] - slopes[1]) / (size + abs(slopes[0]))]
        if bound:
            errors += [
                abs(f(x0) - g(x0, x0)) / size,
                (g(x, x0) - f(x)) / size * (1 if bound == "lower" else -1),
            ]
        worst = max(worst, *errors)
    return worst


def main() -> None:
    rows = []
    for name, entry in entries().items():
        body, _, options = entry.right.rpartition("options =")
        sampler, body = body[: (start := max(body.find("f = lambda"), 0))], body[start:]
        began, row = perf_counter(), {"surrogate": name, "mutants": 0, "survivors": 0, "materially wrong": 0}
        sca.check_surrogate(**entry.arguments(entry.right))
        seconds = perf_counter() - began
        for change, source in changed(body):
            try:
                arguments = entry.arguments(f"{sampler}{source}\noptions ={options}")
                passed = sca.check_surrogate(**arguments, shrink=False).passed
            except Exception:  # The change does not run, or is refused.
                continue
            wrong = passed and worst_fault(**arguments) > MATERIAL
            row.update({key: row[key] + n for key, n in zip(list(row)[1:], (1, passed, wrong), strict=True)})
            if wrong:
                print(f"{name}: {change} survives")
        rows.append(row | {"seconds": round(seconds, 1)})
    write_table("surrogate_mutants", pd.DataFrame(rows))


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"):
        main()
