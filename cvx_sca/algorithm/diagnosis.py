"""Whether a run ended poorly, and what to change. The evidence is a better point."""

from contextlib import suppress
from itertools import islice

from cvx_sca.algorithm.history import Recorder
from cvx_sca.algorithm.iteration import Algorithm
from cvx_sca.algorithm.progress import Ending
from cvx_sca.algorithm.refinement import FIRST_SAMPLES, ascend
from cvx_sca.arrays import Array
from cvx_sca.deadline import TimeUp
from cvx_sca.errors import InputError
from cvx_sca.problems.sources import stream

WORSE, FAR = 1e-3, 2e-2
"""A run is poor if its start, or a point nearby, is better by these fractions of the value's magnitude."""
STEPS = 10
"""The point nearby takes one step of refinement for each ten iterations of the run, and at most this many."""


def diagnosis(recorder: Recorder, start: Array, end: Ending) -> str:
    """What is poor about the end of a run, judged on the held-out samples; empty if nothing is."""
    algorithm, problem = recorder.algorithm, recorder.problem
    if end.value is None or not end.rows or not recorder.evaluate_every or problem.joined:
        return ""
    measure, sign = problem.measure, problem.report(1.0)
    with suppress(InputError, TimeUp):  # A cost may have no value at these other points.
        before = recorder.ergodic_value(start)
        # A cost may be zero at its minimum, so the default start counts towards its magnitude.
        usual = recorder.ergodic_value(problem.start()) if measure == "cost" else 0.0
        magnitude, refined = max(abs(before), abs(end.value), abs(usual)), end.refined_value is not None
        if sign * (before - end.value) > WORSE * magnitude:
            noisy = problem.source.table is None or len(problem.source.table) > 1
            other = f"a batch_size above {algorithm.batch_size}" if noisy else "shorter steps"
            remedy = "set iterations=0 to refine from the start" if refined else f"use refine, or {other}"
            return (
                f"The run ended worse than it began, with a {measure} of {end.value:.5g} against "
                f"{before:.5g}; {remedy}"
            )
        if not refined:
            nearby = recorder.ergodic_value(_nearby(algorithm, end))
            if sign * (nearby - end.value) > FAR * magnitude:
                return (
                    f"The run ended far from stationary, with a {measure} of {end.value:.5g} where a point "
                    f"nearby has {nearby:.5g}; use refine, or more iterations"
                )
    return ""


def _nearby(algorithm: Algorithm, end: Ending) -> Array:
    problem, steps = algorithm.problem, min(1 + len(end.rows) // 10, STEPS)
    samples = next(problem.source.chunks(stream(algorithm.seed, "refinement"), FIRST_SAMPLES))
    *_, last = islice(ascend(Algorithm(problem), samples, end.point), 1 + steps)
    return last.x
