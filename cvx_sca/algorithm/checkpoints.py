"""A run's progress in one .npz file, from which it goes on bit for bit. Nothing is pickled."""

import hashlib
import json
import re
import warnings
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from time import monotonic
from typing import Any

import numpy as np

from cvx_sca.algorithm.loop import Loop
from cvx_sca.algorithm.progress import Ending, Progress
from cvx_sca.algorithm.result import package_versions
from cvx_sca.arrays import Array, nonnegative
from cvx_sca.errors import InputError
from cvx_sca.files.atomic import remove_leftovers, replacing
from cvx_sca.files.paths import FilePath, as_path, require_writable
from cvx_sca.networks.base import Network
from cvx_sca.problems.base import Problem
from cvx_sca.subproblems.sets import FEASIBILITY_TOLERANCE
from cvx_sca.text import printable

FORMAT = "cvx-sca checkpoint 1"
RUN_PER_WRITE = 20
"""A run goes on for at least this many times as long as its last checkpoint took to write."""
PROBES = ("step sizes", "objective or constraints")
"""These change with other settings, so they are named only if nothing else differs."""
CAREFUL = "default tau and steps"
CLOSED_FORMS = "sets in closed form"
"""Files without this mark found their default start, and the point of their probe, by cone solvers."""

Record = dict[str, Any]
"""A JSON object."""


@dataclass(frozen=True)
class Checkpoint:
    """For `solve(checkpoint=)`: keep the progress in the file `path`, and resume from it if it is there.

    It is written about every `seconds`, on Ctrl-C or an error, and at the end. A file from a run with other
    settings or other channels is refused, and left as it is. A refinement that was under way is repeated.
    """

    path: FilePath
    seconds: float = 10.0

    def __post_init__(self) -> None:
        as_path("path", self.path)
        if nonnegative("seconds", self.seconds).ndim:
            raise InputError(f"seconds must be one number, got {self.seconds!r}")

    def drive(self, loop: Loop, first: Progress) -> Progress:
        """Run the loop to its end, from the file or else from `first`."""
        path, identity = as_path("path", self.path), _identity(loop, first.state.point)
        require_writable(path.parent)
        latest = written = _read(path, identity, loop) if path.exists() else first
        remove_leftovers(path)
        if latest is first:
            _write(path, identity, first)
        due = monotonic() + self.seconds

        def keep() -> None:
            nonlocal written, due
            began = monotonic()
            try:
                if latest is not written:
                    _write(path, identity, latest)
                    written = latest
            except OSError as error:  # A full disk may be mended before the run ends.
                warnings.warn(printable(f"could not update the checkpoint {path}: {error}"), stacklevel=2)
            due = monotonic() + (self.seconds and max(self.seconds, RUN_PER_WRITE * (monotonic() - began)))

        def note(progress: Progress) -> None:
            nonlocal latest
            latest = progress
            if monotonic() >= due:
                keep()

        try:
            return loop.finish(latest, note)
        except (InputError, MemoryError):
            if latest is first:  # Nothing is lost, and the file would only refuse the corrected call.
                path.unlink(missing_ok=True)
            raise
        finally:
            keep()

    def stored_settings(self) -> Record:
        """The settings of the run in the file; empty if there is none."""
        path = as_path("path", self.path)
        return (_record(path).get("identity") if path.is_file() else None) or {}

    def stored_defaults(self, problem: Problem) -> Record:
        """What the stored run had for the settings whose defaults depend on the problem or on the release."""
        stored = self.stored_settings()
        found = {"batch_size": stored.get("batch_size")}
        found["max_samples"] = (stored.get("refine") or {}).get("max_samples")
        if not stored or problem.measure != "cost":
            return found
        found["tau"] = stored.get("tau")
        if CAREFUL in stored:
            return found
        found["tuned"] = True
        found |= {"iterations": 200} if stored.get("iterations") == 200 else {}
        found |= {} if stored.get("refine") else {"refine": False}
        return found


def _identity(loop: Loop, x0: Array) -> Record:
    """What must be the same for a run to be the same run. Functions are known by what they give."""
    problem, steps = loop.algorithm.problem, loop.algorithm.steps
    source, rng = problem.source, np.random.default_rng(0)
    identity = loop.settings() | {"x0": _digest(x0)}
    if problem.measure == "cost" and not loop.algorithm.tuned:
        identity[CAREFUL] = True
    if _in_cvxpy(problem):
        identity[CLOSED_FORMS] = True
    if steps:
        identity["step sizes"] = _rounded(*steps.at(2), *steps.at(max(loop.iterations, 2)))
    samples = source.draw(rng, 2)
    known = samples if source.table is None else source.table
    identity["channels" if isinstance(problem, Network) else "samples"] = _digest(known)
    for name in ("power", "noise", "weights", "mask", "minimum_rates"):
        if getattr(problem, name, None) is not None:
            identity[name] = _digest(getattr(problem, name))
    if isinstance(problem, Network) and problem.budget_axis:
        identity["serving"] = _digest(problem.serving)
    identity["objective or constraints"] = _rounded(problem.value(problem.feasible_set.random(rng), samples))
    text = json.dumps(identity, default=lambda value: value.tolist())
    return json.loads(re.sub(r" at 0x[0-9a-fA-F]+", "", text))  # An object's address differs in each process.


def _in_cvxpy(problem: Problem) -> bool:
    return not isinstance(problem, Network) or problem.constrained


def _digest(array: Array) -> str:
    return "#" + hashlib.sha256(np.ascontiguousarray(array).view(np.uint8).data).hexdigest()


def _rounded(*values: float) -> str:
    """To eight digits, since another processor may differ in the last ones."""
    return "#" + " ".join(f"{value:.8g}" for value in values)


def _write(path: Path, identity: Record, progress: Progress) -> None:
    """JSON under "record", in which an array is a reference into a stack of arrays like it."""
    state, stacks = progress.state, dict[str, list[Array]]()

    def refer(value: Array | np.generic) -> object:
        if not isinstance(value, np.ndarray):
            return value.item()
        name = "_".join(map(str, (value.dtype, *value.shape)))
        stacks.setdefault(name, []).append(value)
        return {"stack": name, "index": len(stacks[name]) - 1}

    record = progress._asdict() | {
        "state": {"iteration": state.iteration, "point": state.point, "memory": state.memory},
        "rows": progress.rows[: state.iteration],
        "format": FORMAT,
        "identity": identity,
        "versions": package_versions(),
    }
    text = json.dumps(record, default=refer)
    arrays: Record = {"record": np.frombuffer(text.encode(), np.uint8), **stacks}
    with replacing(path) as scratch, scratch.open("wb") as file:
        np.savez(file, **arrays)


def _read(path: Path, identity: Record, loop: Loop) -> Progress:
    record = _record(path)
    if record.get("format") != FORMAT:
        raise InputError(
            f"{path} is damaged, or not a checkpoint of this cvx-sca; remove it, or choose another path"
        )
    stored = _migrated(record["identity"], identity)
    if CLOSED_FORMS in identity and CLOSED_FORMS not in stored:
        stored |= {name: identity[name] for name in _vouched(record, identity, loop)}
    if differences := _differences(stored, identity):
        raise InputError(f"cannot resume from {path}: it belongs to a run with {', '.join(differences)}")
    if changed := _differences(record["versions"], package_versions()):
        message = f"{path} was written with {', '.join(changed)}; the result may differ in its last digits"
        warnings.warn(printable(message), stacklevel=2)
    state, best = loop.algorithm.state_at(**record["state"]), record["best"] and Ending(*record["best"])
    return Progress(state, record["rows"], record["status"], [tuple(end) for end in record["ends"]], best)


def _vouched(record: Record, now: Record, loop: Loop) -> list[str]:
    """What counts as the same, in a file without `CLOSED_FORMS`: a start that the package chose or moved; and
    the objective and sets, if the stored point is feasible and has the value that the history gives it."""
    problem, point, last = loop.algorithm.problem, record["state"]["point"], (record["rows"] or [{}])[-1]
    names = [CLOSED_FORMS] + ["x0"] * (problem.imported or now["x0"] == _digest(problem.start()))
    if (
        point.shape != problem.start().shape
        or problem.feasible_set.violation(point).max() > FEASIBILITY_TOLERANCE
    ):
        return names
    value = last.get(loop.recorder.ergodic)
    same = value is None or np.isclose(loop.recorder.ergodic_value(point), value, rtol=1e-7, atol=0)
    return names + [PROBES[1]] * bool(same)


def _migrated(then: Record, now: Record) -> Record:
    """A file without `max_samples` wrote the default of `samples` as 200, so 200 matches the default."""
    stored, wanted = then.get("refine"), now["refine"]
    if not stored or not wanted or "max_samples" in stored:
        return then
    samples = None if stored["samples"] == 200 and wanted["samples"] is None else stored["samples"]
    return then | {"refine": stored | {"samples": samples, "max_samples": wanted["max_samples"]}}


def _record(path: Path) -> Record:
    """What `_write` was given, or nothing. NumPy and zipfile report damage with many kinds of error."""
    with path.open("rb") as file, suppress(Exception):
        arrays = dict(np.load(file, allow_pickle=False))

        def follow(item: Record) -> Array | Record:
            return arrays[item["stack"]][item["index"], ...].copy() if "stack" in item else item

        return dict(json.loads(arrays["record"].tobytes(), object_hook=follow))
    return {}


def _differences(then: Record, now: Record) -> list[str]:
    names = [name for name in then | now if then.get(name) != now.get(name)]
    names = [name for name in names if name not in PROBES] or names
    return [
        f"other {name}" if str(then.get(name))[0] == "#" else f"{name} {then.get(name)} (now {now.get(name)})"
        for name in names
    ]
