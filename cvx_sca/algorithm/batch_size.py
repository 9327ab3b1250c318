"""The default batch size, by the norm test of Byrd, Chin, Nocedal and Wu (2012).

The mean of B gradients has the standard error σ/√B, where σ² = E‖g − E g‖². So B = σ²/(θ‖E g‖)² samples bring
it down to θ‖E g‖. A batch is one sample of a less noisy cost with the same mean, so Theorem 1 still holds.
"""

import numpy as np

from cvx_sca.errors import InputError
from cvx_sca.problems.base import Problem
from cvx_sca.problems.sources import CHUNK_BYTES

THETA = 1 / 8
PILOT = 32
"""σ and E g are estimated on this many samples."""
LARGEST = 64
"""Beyond this size a batch costs more than it gains; see `verification.benchmark.defaults`."""


def batch_for_noise(problem: Problem) -> int:
    """The batch that the noisiest user needs at the default start. It depends on the problem alone."""
    source, x, inner = problem.source, problem.start(), problem.feasible_set.inner
    if source.table is not None and len(source.table) == 1:
        return 1
    rng, gradients = np.random.default_rng(0), []
    for _ in range(PILOT):
        sample = source.draw(rng, 1)
        try:
            gradients.append(problem.linearise(x, sample).gradient)
        except InputError:  # The cost has no value here; the run may have a start of its own.
            return 1
    scaled = np.array(gradients) / (np.abs(gradients).max() or 1.0)
    mean = scaled.mean(axis=0)
    variance = sum(inner(g - mean, g - mean) for g in scaled) / (PILOT - 1)
    needed = np.max(variance / np.maximum(THETA**2 * inner(mean, mean), 1e-300))
    return int(np.clip(np.ceil(needed), 1, min(LARGEST, max(4 * CHUNK_BYTES // source.sample_bytes, 1))))
