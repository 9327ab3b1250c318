"""What `run` and `solve` both do: read, build, solve, check and save, with a checkpoint and a bar."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np

from cvx_sca.algorithm import result as runs
from cvx_sca.algorithm.checkpoints import Checkpoint
from cvx_sca.algorithm.solve import solve
from cvx_sca.cli import common, folders, summary, terminal
from cvx_sca.cli.options import RunOptions
from cvx_sca.errors import InputError
from cvx_sca.experiments.scenarios import Scenario, final_check
from cvx_sca.files.atomic import remove_leftovers, write_json
from cvx_sca.networks.base import Network
from cvx_sca.networks.snr import checked_snr
from cvx_sca.progress_bar import progress_bar
from cvx_sca.text import literal

AUDIT_POWERS, AUDIT_COVARIANCES = 2048, 150
"""The default audit takes subproblems with up to this many real unknowns. Larger ones take seconds each."""


def run_scenario(scenario: Scenario, given: RunOptions) -> None:
    """Read, build, solve, check and save. Exits with 1 if an answer is unproved or refinement falls short."""
    options = scenario.options()
    with folders.chosen(given.out, scenario.name, given.resume, runs.CHECKPOINT) as folder:
        resuming = _prepare(folder, given.resume, given.overwrite)
        channels = scenario.read_channels()
        problem = scenario.build(channels)
        snr = checked_snr(channels, problem)
        del channels  # The network has its own copy, and a file may fill much of the memory.
        common.say(summary.heading(scenario, problem, snr))
        if not resuming:
            (folder / runs.CHECKPOINT).unlink(missing_ok=True)
        checkpoint = Checkpoint(folder / runs.CHECKPOINT, given.checkpoint_seconds)
        skipped = None
        if options.get("audit_every") and "audit_every" not in scenario.settings:
            skipped = (
                None if checkpoint.stored_settings().get("audit_every") else _too_large_to_audit(problem)
            )
            options |= {"audit_every": None} if skipped else {}
        with terminal.interruptible(folder):
            result = solve(problem, **options, checkpoint=checkpoint, progress=True)
            with progress_bar() as show:
                show("checking stationarity", 1, 1)
                facts = summary.facts(scenario, problem, result, final_check(problem, result), snr)
                facts |= {"audit_skipped": skipped, "folder": folder}
                show("saving", 1, 1)
                with common.saving():
                    _save(
                        folder, scenario, result, facts, overwrite=given.overwrite or resuming, mat=given.mat
                    )
    common.emit(given.as_json, facts, summary.words(facts), passed=bool(facts["passed"]))


def _too_large_to_audit(problem: Network) -> str | None:
    """Why the default audit is skipped, if it is."""
    x = problem.start()
    unknowns = max(np.size(problem.part(x, user)) for user in range(problem.users))
    if unknowns <= (AUDIT_COVARIANCES if np.iscomplexobj(x) else AUDIT_POWERS):
        return None
    return f"skipped, as the oracle is slow on {unknowns:,} unknowns; --audit-every N runs it all the same"


def _prepare(folder: Path, resume: bool, overwrite: bool) -> bool:
    """Whether there is a run to resume. Refuses a folder in which work would be lost unasked."""
    unfinished = (folder / runs.CHECKPOINT).exists()
    if unfinished and resume:
        common.say(f"Resuming the run in {literal(folder)}")
        return True
    if not overwrite:
        if unfinished:
            raise InputError(
                f"{folder} holds an unfinished run; pass --resume to continue it, or --overwrite"
            )
        if resume and (folder / runs.MANIFEST).exists():
            raise InputError(f"the run in {folder} is finished, so there is nothing to resume")
        runs.require_no_run(folder)
    if resume:
        common.say(f"There is no checkpoint in {literal(folder)}, so the run starts from the beginning")
    return False


def _save(
    folder: Path, scenario: Scenario, result: runs.Result, facts: dict[str, object], **how: bool
) -> None:
    """The run with its scenario, plot and summary, in place of its checkpoint unless the time ran out."""
    # JSON has no infinity, which a mask may hold; it becomes the text "Infinity".
    settings = json.loads(json.dumps(scenario.in_force()), parse_constant=str)
    result = replace(result, settings=result.settings | {"scenario": settings})
    with runs.saving(result, folder, **how) as scratch:
        _plot(result, str(facts["label"]), scratch / "convergence.png")
        write_json(scratch / "summary.json", common.plain(facts))
    if not result.starts["status"].eq("timeout").any():
        (folder / runs.CHECKPOINT).unlink()
    remove_leftovers(folder / runs.MANIFEST)


def _plot(result: runs.Result, title: str, file: Path) -> None:
    from cvx_sca.plots import convergence, style  # Not before it is needed: Matplotlib is slow to load.

    figure, (ax,) = style.panels()
    style.title(convergence(result, ax), title)
    style.save(figure, file)
