"""`global_bound`: refinement gives the lower end of the bracket, and `optimality.bounds` the upper."""

from collections.abc import Iterator
from typing import cast

import numpy as np

from cvx_sca.algorithm.iteration import Algorithm
from cvx_sca.algorithm.refinement import SAMPLE_BYTES, ascend
from cvx_sca.arrays import Array, positive, whole
from cvx_sca.errors import InputError, is_interrupt
from cvx_sca.networks.base import Network
from cvx_sca.optimality.bounds.bracket import Bracket, Finished, GlobalBound
from cvx_sca.optimality.bounds.registry import bound_for
from cvx_sca.problems.base import Linearisation, Problem, require_problem
from cvx_sca.progress_bar import progress_bar


def global_bound(
    problem: Problem,
    tolerance: float = 1e-3,
    time_limit: float = 60,
    *,
    samples: int = 1000,
    seed: int = 0,
    progress: bool = False,
) -> GlobalBound:
    """Find a feasible allocation x and proved bounds: rate(x) = lower ≤ the global optimum ≤ upper.

    The search ends when upper − lower ≤ `tolerance` nats, when the network's method can do no better, after
    `time_limit` seconds, or on Ctrl-C. The bounds hold in every case, and `status` says why it ended.

    With an array of channels, the rate is the mean over all samples. Random channels are drawn `samples`
    times, as in `problem.ergodic_rate(x, samples, seed)`, and the bounds are for the mean over those draws.
    `progress=True` shows the bounds so far, in a terminal or a notebook.

    >>> import numpy as np, cvx_sca as sca
    >>> round(sca.global_bound(sca.SisoIC(np.ones((1, 2, 2, 1)), power=9.0)).upper, 2)  # log 10
    2.3
    """
    require_problem(problem)
    if problem.restricted and problem.measure == "rate":
        raise InputError(
            "global_bound does not take minimum rates; its upper bound without them holds with them too"
        )
    narrow, algorithm = bound_for(problem), Algorithm(problem)
    tolerance, time_limit = positive("tolerance", tolerance), positive("time_limit", time_limit)
    table = fixed_samples(problem, whole("samples", samples), whole("seed", seed, 0))

    def ascent(x: Array) -> Iterator[tuple[Array, Linearisation]]:
        return ((point.x, point.local) for point in ascend(algorithm, table, x))

    bracket = Bracket(cast(Network, problem), table, tolerance, time_limit, ascent)
    try:
        with progress_bar(progress) as bracket.show:
            narrow(problem, bracket)
    except Finished:
        return bracket.result("time-limit")
    except BaseException as error:
        if not is_interrupt(error):
            raise
        return bracket.result("interrupted")
    return bracket.result("loose")


def fixed_samples(problem: Problem, samples: int, seed: int) -> Array:
    """The problem's table, or else the draws that `ergodic_rate` would make."""
    if problem.source.table is not None:
        return problem.source.table
    if samples > (most := max(SAMPLE_BYTES // problem.source.sample_bytes, 1)):
        raise InputError(
            f"{samples} samples of this network take too much memory; pass samples={most} or fewer"
        )
    return np.concatenate(list(problem.held_out(samples, seed)))
