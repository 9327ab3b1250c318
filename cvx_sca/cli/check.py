"""`cvx-sca check`: is anyone's allocation stationary?"""

from pathlib import Path
from typing import Annotated

import typer

from cvx_sca.cli import common, options
from cvx_sca.errors import InputError


def check(
    network: options.RememberedOptions,
    allocation: Annotated[
        Path,
        typer.Argument(help="A file of powers or covariances, with users on the first axis, or a saved run."),
    ],
    allocation_variable: Annotated[
        str | None, common.option("The array to read from the allocation's file.", "the only one")
    ] = None,
    beamformers: Annotated[
        bool, typer.Option("--beamformers", help="The file holds beamformers (user, ..., tx_ant, stream).")
    ] = False,
    tolerance: Annotated[
        float | None, common.option("The largest stationarity gap, relative to each user's rate.", 1e-6)
    ] = None,
    bound: Annotated[
        bool, typer.Option("--bound", help="Also bound the loss against the global optimum.")
    ] = False,
    time_limit: options.TimeLimit = None,
    each: options.Each = False,
    out: Annotated[
        Path | None, common.option("With --each, the folder for check.csv.", "no files", metavar="DIR")
    ] = None,
    overwrite: common.Overwrite = False,
    as_json: common.Json = False,
) -> None:
    """Test whether an allocation, or one per sample, is stationary. Exits with 1 if it is not."""
    from cvx_sca.algorithm.allocations import load_allocation
    from cvx_sca.algorithm.bound import global_bound
    from cvx_sca.cli.reading import Reading
    from cvx_sca.optimality.stationarity import stationarity

    if bound and each:
        raise InputError(
            "--bound applies to one allocation for all samples, so it cannot be used with --each"
        )
    for flag, value, needed, present in (
        ("time-limit", time_limit, "bound", bound),
        ("out", out, "each", each),
    ):
        if value is not None and not present:
            raise InputError(f"--{flag} has no effect without --{needed}")
    reading = Reading.of(network.file.stem, network.with_run(allocation))
    x = load_allocation(allocation, reading.problem, allocation_variable, beamformers, each)
    if each:
        from cvx_sca.cli.each import check as check_each

        return check_each(reading, x, tolerance, out, overwrite=overwrite, as_json=as_json)
    report = stationarity(reading.problem, x, tolerance=tolerance)
    rate = "" if report.value is None else f"Ergodic sum-rate: {report.value:.6f} nats\n"
    facts, words = reading.facts | report.to_dict(), f"{rate}{report}"
    if bound:
        found = global_bound(reading.problem, **common.given(time_limit=time_limit), progress=True)
        loss = (
            None
            if report.value is None
            else [max(end - report.value, 0.0) for end in (found.lower, found.upper)]
        )
        facts |= {"bound": vars(found), "loss": loss}
        words += f"\n\n{found.words(_loss(loss, found.upper))}"
    common.emit(as_json, facts, f"{reading.words}\n{words}", passed=bool(report.stationary))


def _loss(loss: list[float] | None, upper: float) -> str:
    if loss is None:
        return "The allocation is infeasible, so it has no rate to compare."
    share = f", or {100 * loss[1] / upper:.3g}%" if 0 < upper < float("inf") else ""
    return f"The allocation loses at least {loss[0]:.3g} and at most {loss[1]:.3g} nats{share}."
