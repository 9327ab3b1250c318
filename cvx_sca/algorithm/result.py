"""What a run returns, and how it is saved and opened again. docs/saved-runs.md describes the folder."""

import json
import platform
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from importlib import metadata
from pathlib import Path
from textwrap import fill
from typing import Any

import numpy as np
import pandas as pd

from cvx_sca.arrays import Allocation, Array
from cvx_sca.errors import InputError
from cvx_sca.files import nested
from cvx_sca.files.atomic import publishing, write_json
from cvx_sca.files.paths import FilePath, as_path, require_vacant, require_writable
from cvx_sca.networks.beamformers import beamformers
from cvx_sca.text import counted, printable

FORMAT, FORMAT_VERSION = "cvx-sca run", 1
MANIFEST, CHECKPOINT = "run.json", "checkpoint.npz"
FILES = (
    MANIFEST,
    "history.csv",
    *("allocation.npy", "allocation.npz", "allocation.mat"),
    *("iterates.npy", "iterates.npz"),
    *("convergence.png", "summary.json"),
)
"""Every file that a saved run may own. The last two come from the command line."""

PACKAGES = ("cvx-sca", "numpy", "scipy", "pandas", "numba", "cvxpy", "scs")
SCALARS = ("status", "value", "refined_value", "refined_gap")

MESSAGES = {
    "iteration-limit": "the requested iterations are done; the result need not be stationary",
    "step-tolerance": "the step became smaller than the tolerance",
    "time-limit": "the time limit was reached",
    "timeout": "the time for the whole call ran out; this is the best feasible point so far",
    "callback": "the callback asked to stop",
    "stationary": "refinement reached a point that passes the stationarity test",
    "infeasible": "the run found no point that meets the constraints",
    "diverged": "x grows without bound: the cost has no minimum in that direction, or tau is too small",
    "refinement-limit": "refinement ran out of iterations before reaching its tolerance; allow more",
    "refinement-stalled": "refinement found no better point, and has not reached its tolerance",
    "refinement-sample-limit": "refinement reached its limit on samples, and the check on fresh ones "
    "does not pass; raise max_samples",
}
SHORT = ("infeasible", "diverged", "refinement-limit", "refinement-stalled", "refinement-sample-limit")
"""The statuses of a run that fell short of what was asked."""


@cache
def package_versions() -> dict[str, str]:
    """The versions of Python and of the packages that a run's numbers depend on."""
    versions = {"python": platform.python_version()}
    for name in PACKAGES:
        try:
            versions[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            versions[name] = "not installed"
    return versions


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The result of a run, as plain data."""

    x: Allocation
    """The allocation."""
    history: pd.DataFrame
    """One row per iteration."""
    status: str
    """Why the run stopped; `message` says it in words."""
    value: float | None
    """The ergodic rate (or cost) at x: exact for a table, else on held-out samples. None if not evaluated."""
    refined_value: float | None = None
    """The rate (or cost) on the samples that refinement used. For random samples it is optimistic."""
    refined_gap: float | None = None
    """The stationarity gap on those samples; None where it has no finite value."""
    starts: pd.DataFrame = field(default_factory=pd.DataFrame)
    """The value and status that each start ended with. `history` is that of the best."""
    settings: dict[str, Any] = field(default_factory=dict)
    """The run's settings, the seed among them, as plain numbers and text."""
    versions: dict[str, str] = field(default_factory=lambda: dict(package_versions()))
    """The versions of Python and the packages that computed it."""
    detail: str = field(default="")
    """For the status "infeasible", the constraints at fault. For a run that ended poorly, what to change."""
    _start: Array | None = None
    _assignments: list[tuple[Any, Array]] = field(default_factory=list, repr=False)

    def __repr__(self) -> str:
        refined = int((self.history["phase"] == "refinement").sum()) if "phase" in self.history else 0
        value = "" if self.value is None else f", value={self.value:.7g}"
        steps = (
            f"{counted(len(self.history) - refined, 'iteration')}"
            + f" and {refined} of refinement" * bool(refined)
        )
        return f"Result(status={self.status!r}{value})\n" + fill(f"After {steps}, {self.message}.", 100)

    def assign(self) -> None:
        """Write x into the `.value` of each of the problem's Variables. Nothing else ever does."""
        if not self._assignments:
            raise InputError(
                "this result has no CVXPY Variables: it is a network's, or was loaded from a file"
            )
        for variable, value in self._assignments:
            variable.value = variable.project(value.copy())

    @property
    def message(self) -> str:
        """Why the run stopped."""
        fixed = self.status == "stationary" and (self.settings.get("refine") or {}).get("samples")
        joint = ": " if self.status == "infeasible" else ". "
        detail = self.detail and joint + printable(self.detail)
        return MESSAGES[self.status] + " on its own samples" * bool(fixed) + detail

    def save(self, folder: FilePath, *, overwrite: bool = False, mat: bool = False) -> Path:
        """Write the run to `folder`, for `load_result`. `mat` adds a MATLAB file with the allocation x and,
        for covariances, their beamformers V.

        An earlier run there is replaced only with `overwrite`, and stays whole if writing fails.
        """
        path = as_path("folder", folder)
        with saving(self, path, overwrite=overwrite, mat=mat):
            return path


def require_no_run(folder: Path) -> None:
    """Refuse a folder in which saving would replace something."""
    require_vacant(folder, FILES, "a saved run")


@contextmanager
def saving(result: Result, folder: Path, *, overwrite: bool, mat: bool) -> Iterator[Path]:
    """Save a run, together with whatever the caller adds to the scratch folder that this yields."""
    require_writable(folder)
    history, layout = result.history, nested.layout_of(result.x)
    manifest = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        **{name: getattr(result, name) for name in SCALARS},
        **({"detail": result.detail} if result.detail else {}),
        "settings": result.settings,
        "versions": result.versions,
        "starts": result.starts.to_dict("list"),
        "allocation_layout": layout,
        "history_rows": len(history),
        "history_columns": {name: _column_type(history[name]) for name in history},
    }
    with publishing(folder, MANIFEST, FILES) as scratch:
        write_json(scratch / MANIFEST, manifest)
        history.drop(columns="x", errors="ignore").to_csv(scratch / "history.csv", index=False)
        nested.write(scratch / "allocation", nested.flatten(result.x, layout))
        if "x" in history:
            rows = [nested.flatten(x, layout) for x in history["x"]]
            stacks = {
                name: np.array([row[name] for row in rows]) for name in nested.flatten(result.x, layout)
            }
            nested.write(scratch / "iterates", stacks)
        if mat:
            from scipy.io import savemat

            variables = {"x": nested.as_cells(result.x)}
            if isinstance(result.x, np.ndarray) and result.x.ndim > 2:
                variables["V"] = beamformers(result.x)
            savemat(scratch / "allocation.mat", variables, oned_as="column")
        yield scratch
        if not overwrite:
            require_no_run(folder)


def _column_type(column: pd.Series) -> str:
    if column.name == "x":
        return "iterates"
    return str(column.dtype) if column.dtype.kind in "biuf" else "str"


def load_result(folder: FilePath) -> Result:
    """Open a run that `Result.save`, `cvx-sca run` or `cvx-sca solve` wrote. Nothing is unpickled."""
    path = as_path("folder", folder)
    path = path.parent if path.name == MANIFEST else path
    if not (path / MANIFEST).is_file():
        cause = f"it has no {MANIFEST}" if path.is_dir() else "there is no such folder"
        if (path / CHECKPOINT).exists():
            cause = "the run is unfinished; repeat its command with --resume"
        raise InputError(f"{path} is not a saved run: {cause}")
    try:
        return _read(path)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except Exception as error:  # JSON, pandas, NumPy and zipfile report damage with many kinds of error.
        raise InputError(f"{path}: the saved run is damaged: {type(error).__name__}: {error}") from error


def _read(folder: Path) -> Result:
    manifest = json.loads((folder / MANIFEST).read_bytes())
    if not isinstance(manifest, dict) or manifest.get("format") != FORMAT:
        raise InputError(f"its {MANIFEST} was not written by cvx-sca")
    if manifest["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"it has format version {manifest['format_version']}, and this cvx-sca reads up to "
            f"{FORMAT_VERSION}; upgrade cvx-sca"
        )
    starts, layout = pd.DataFrame(manifest["starts"]), manifest["allocation_layout"]
    return Result(
        x=nested.unflatten(nested.read(folder / "allocation", layout), layout),
        history=_read_history(folder, manifest),
        starts=starts.rename_axis("start") if len(starts) else starts,
        detail=manifest.get("detail", ""),
        **{name: manifest[name] for name in (*SCALARS, "settings", "versions")},
    )


def _read_history(folder: Path, manifest: dict[str, Any]) -> pd.DataFrame:
    columns, layout = manifest["history_columns"], manifest["allocation_layout"]
    types = {name: kind for name, kind in columns.items() if kind != "iterates"}
    floats = {name: kind for name, kind in types.items() if kind.startswith("float")}
    history = pd.read_csv(
        folder / "history.csv",
        dtype={name: kind for name, kind in types.items() if name not in floats},
        converters=dict.fromkeys(
            floats, lambda text: float(text or "nan")
        ),  # pandas 2 can miss a last digit.
        keep_default_na=False,
        na_values="",
    )
    if len(history) != manifest["history_rows"] or list(history) != list(types):
        raise InputError(
            f"history.csv was cut off or edited: it should have {manifest['history_rows']} rows "
            f"and the columns {', '.join(types)}"
        )
    if "x" in columns:
        stacks = nested.read(folder / "iterates", layout)
        history["x"] = np.fromiter(
            (nested.unflatten(stacks, layout, row) for row in history.index), dtype=object
        )
    return history.astype(floats)[list(columns)]
