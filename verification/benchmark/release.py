"""python -m verification.benchmark.release [commit]: the twelve nonconvex problems, against a release.

Both versions run in processes of their own, one after the other, from the same five starts.
"""

import io
import os
import subprocess
import sys
import tarfile
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from verification.nonconvex import STARTS, TIE, run
from verification.nonconvex_problems import PROBLEMS

ROOT = Path(__file__).parents[2]


def measured(package: Path) -> pd.DataFrame:
    """Each problem's median cost and time, with the package that is in this folder."""
    paths = os.pathsep.join([str(package), str(ROOT)])
    command = [sys.executable, "-P", "-m", __spec__.name, "--measure"]
    output = subprocess.check_output(command, env=os.environ | {"PYTHONPATH": paths, "OMP_NUM_THREADS": "1"})
    runs = pd.read_csv(io.BytesIO(output))
    runs = runs.assign(cost=runs.cost.where(runs.feasible, np.inf), stationary=runs.status == "stationary")
    return runs.groupby("problem", sort=False).agg(
        {"cost": "median", "seconds": "median", "stationary": "sum"}
    )


def main(commit: str = "03b3f7c") -> None:
    if commit == "--measure":
        run("depot", "cvx_sca", 0)  # Loading the modules is not timed.
        print(
            pd.DataFrame(run(name, "cvx_sca", seed) for name in PROBLEMS for seed in range(STARTS)).to_csv()
        )
        return
    with TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit, "cvx_sca"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        table = measured(ROOT).join(measured(Path(folder)).add_suffix("_release"))
    table["no_worse"] = table.cost <= table.cost_release + TIE * table.cost_release.abs()
    print(table.to_string(float_format="{:.6g}".format))
    print(
        f"The median time is {table.seconds.median() / table.seconds_release.median():.2f} of the release's."
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
