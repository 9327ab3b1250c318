"""Problems whose interrupted runs are stored in `checkpoints_0_2/`. Release 03b3f7c wrote those files, each
after five iterations. Never write them again."""

import cvxpy as cp
import numpy as np

import cvx_sca as sca

SETTINGS = {"iterations": 12, "evaluation_samples": 20}


def problem(name, weight=0.3):
    x, y, a = cp.Variable(3), cp.Variable(3), cp.Parameter(3, name="a")
    table = {a: 1 + 0.3 * np.random.default_rng(0).normal(size=(9, 3))}
    if name == "sets":
        users = [sca.User(x, [x >= 0, cp.sum(x) <= 2]), sca.User(y, [cp.norm(y) <= 1])]
        return sca.ModelledProblem(users, [cp.sum_squares(x + y - a) - weight * x @ y], samples=table)
    if name == "averaged":
        limit = sca.on_average(cp.square(a @ x) >= 1)
        return sca.ModelledProblem(
            [sca.User(x)], [weight * cp.sum_squares(x)], samples=table, constraints=[limit]
        )
    channels = np.random.default_rng(0).rayleigh(size=(5, 2, 2, 3))
    return sca.SisoIC(channels, 5.0, weights=weight, minimum_rates=0.5)
