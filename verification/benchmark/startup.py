"""Wall time of new processes, with an empty cache of compiled kernels and then with a full one."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import median
from time import perf_counter

import pandas as pd

COMMAND = str(Path(sys.executable).with_name("cvx-sca"))
DEMO = (COMMAND, "run", "siso-ic", "--refine")
FIRST_STEP = """
import numpy as np, cvx_sca as sca
h = sca.GaussianChannels(np.zeros((3, 3, 2, 2)), 1.0).draw(np.random.default_rng(0), 2)
for problem in {problems}:
    sca.solve(problem, iterations=1, batch_size=1, tau={tau})
"""
SISO = FIRST_STEP.format(problems="[sca.SisoIC(h[..., 0], 1.0)]", tau=None)
NETWORKS = FIRST_STEP.format(
    problems="sca.SisoIC(h[..., 0], 1.0), sca.MimoIC(h, 1.0), sca.MimoMAC(h[0], 1.0)", tau=10.0
)


def measure() -> pd.DataFrame:
    """The demo's compile time is its first run less a later one."""
    with tempfile.TemporaryDirectory() as folder:

        def seconds(cache: str, *command: str) -> float:
            environment, began = os.environ | {"NUMBA_CACHE_DIR": str(Path(folder, cache))}, perf_counter()
            subprocess.run(command, env=environment, cwd=folder, check=True, capture_output=True)
            return perf_counter() - began

        def later(cache: str, *command: str) -> float:
            return median(seconds(cache, *command) for _ in range(3))

        first, again = seconds("demo", *DEMO), later("demo", *DEMO)
        rows = {
            "cvx-sca --help": later("demo", COMMAND, "--help"),
            "make demo, first run": first,
            "make demo, later run": again,
            "make demo, compiling (target: 10)": first - again,
            "later process: import and one SISO iteration": later("demo", sys.executable, "-c", SISO),
            "first process: SISO, MIMO IC and MAC at a large tau": seconds(
                "all", sys.executable, "-c", NETWORKS
            ),
            "later process: the same": later("all", sys.executable, "-c", NETWORKS),
        }
    return pd.DataFrame(rows.items(), columns=["what", "seconds"])
