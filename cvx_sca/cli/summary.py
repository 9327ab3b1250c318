"""What `run` and `solve` report: the facts, which are also the JSON, and the same in words."""

import math
from typing import Any

from cvx_sca.algorithm.result import SHORT, Result
from cvx_sca.cli.common import running
from cvx_sca.experiments.scenarios import Scenario
from cvx_sca.networks.base import Network
from cvx_sca.networks.snr import Snr
from cvx_sca.optimality.stationarity import Stationarity
from cvx_sca.text import counted, literal


def heading(scenario: Scenario, problem: Network, snr: Snr | None) -> str:
    """What is about to run, so that a misread file shows before the wait."""
    return literal(f"Solving {scenario.kind} on {scenario.describe(problem)}") + (
        f"\nSNR: {snr}" if snr else ""
    )


def other_starts(problem: Network, tried: bool) -> str | None:
    """Advice, if the network may have a better stationary point than one start finds."""
    if tried or problem.concave:
        return None
    return "With interference, a single start can miss the best point; try --starts auto"


def facts(
    scenario: Scenario, problem: Network, result: Result, report: Stationarity, snr: Snr | None
) -> dict[str, object]:
    """Rates are in nats. All are on the same samples, apart from `refined_rate` and the stationarity's."""
    history, settings = result.history, result.settings
    samples = {"samples": settings["evaluation_samples"], "seed": settings["seed"]}
    refined = int((history["phase"] == "refinement").sum())
    audits = history["audit_difference"].dropna() if "audit_difference" in history else []
    unconverged = int(history["unconverged"].sum())
    rate = problem.ergodic_rate(result.x, **samples) if result.value is None else result.value
    return {
        "label": literal(scenario.settings.get("label", scenario.name)),
        "problem": scenario.kind,
        "channels": scenario.describe(problem),
        "snr_db": snr and snr._asdict(),
        **{name: settings[name] for name in ("method", "seed", "batch_size")},
        "iterations": len(history) - refined,
        "refinement_iterations": refined,
        "status": result.status,
        "message": result.message,
        "ergodic_rate": rate,
        "ergodic_rate_bits": rate / math.log(2),
        "uniform_rate": problem.ergodic_rate(problem.feasible_set.uniform(), **samples),
        "user_rates": problem.user_rates(result.x, **samples),
        "evaluation_samples": samples["samples"] if problem.source.table is None else None,
        "refined_rate": result.refined_value,
        "refined_gap": result.refined_gap,
        "starts": result.starts,
        "advice": other_starts(problem, len(result.starts) > 1),
        "audit": {"subproblems": len(audits), "worst_difference": max(audits)} if len(audits) else None,
        "unconverged": unconverged,
        "passed": not unconverged and result.status not in SHORT,
        "stationarity": report.to_dict(),
    }


def words(facts: dict[str, Any]) -> str:
    """A few lines, the last of which is the stationarity gap."""
    drawn, starts, audit = facts["evaluation_samples"], facts["starts"]["value"], facts["audit"]
    method = f"{facts['method']}, seed {facts['seed']}, {facts['iterations']} iterations"
    method += f" of {counted(facts['batch_size'], 'sample')}" * bool(facts["iterations"])
    if facts["refined_rate"] is not None:
        method += f", then {facts['refinement_iterations']} of refinement"
    lines = {
        "Channels": literal(facts["channels"]),
        **({"SNR": Snr(**facts["snr_db"])} if facts["snr_db"] else {}),
        "Method": method,
        "Stopped": facts["message"],
        "Sum-rate": f"{facts['ergodic_rate']:#.7g} nats ({facts['ergodic_rate_bits']:#.7g} bits), "
        + (f"the mean over {drawn} fresh samples" if drawn else "the exact mean over the samples"),
        "Uniform power": f"{facts['uniform_rate']:#.7g} nats",
    }
    if len(starts) > 1:
        lines["Starts"] = (
            f"the best of {len(starts)}, with rates from {min(starts):.7g} to {max(starts):.7g} nats"
        )
    if facts["advice"]:
        lines["Starts"] = facts["advice"]
    if drawn and facts["refined_rate"] is not None:
        lines["Refinement"] = (
            f"{facts['refined_rate']:#.7g} nats and a gap of {facts['refined_gap']:.2g} on the samples used; "
            "the gap below is on fresh samples"
        )
    if audit:
        lines["Audit"] = (
            f"the oracle solved {audit['subproblems']} of the subproblems again; "
            f"the largest difference is {audit['worst_difference']:.2g} nats"
        )
    if facts["audit_skipped"]:
        lines["Audit"] = facts["audit_skipped"]
    if facts["unconverged"]:
        lines["Unproved"] = f"{facts['unconverged']} subproblem answers could not be proved optimal"
    if facts["stationarity"]["verdict"] == "undecided" and drawn and facts["refined_rate"] is None:
        lines["More samples"] = f"--set evaluation_samples={10 * drawn} narrows the interval below"
    if facts["status"] == "timeout":
        lines["To continue"] = "repeat the command with --resume"
    if not running.get().unsaved:
        lines["Saved in"] = literal(facts["folder"])
    table = "\n".join(f"  {name:<15}{text}" for name, text in lines.items())
    return f"{facts['label']}\n{table}\n\n{facts['stationarity']['message']}"
