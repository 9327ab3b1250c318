"""The options that describe a network or a run. Each setting is a scenario key."""

import json
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import typer

from cvx_sca.cli import common
from cvx_sca.cli.common import option
from cvx_sca.errors import InputError
from cvx_sca.experiments.limits import parse_toml, plain
from cvx_sca.networks.registry import NETWORKS

ChannelFile = Annotated[
    Path, typer.Argument(metavar="FILE", help="A file of channels: .npy, .npz, .mat, HDF5, CSV or JSON.")
]
PROBLEMS = "The type of network: " + " or ".join(", ".join(NETWORKS).rsplit(", ", 1)) + "."
METHODS = (
    "The method: best-response (Algorithm 1), proximal-gradient, conditional-gradient, gradient-projection, "
    "wmmse, pricing or robust-pricing."
)
SOLVERS = "The solver of the subproblems: fast, oracle, bisection (powers) or dual-newton (covariances)."
Problem = Annotated[str, typer.Option(help=PROBLEMS)]
POWER = "Each user's or station's power budget, such as 10, 10dB, 20dBm or 1,2,4."
NOISE = "The noise power, in the same forms as --power."
NAN = "How to treat NaN: error, zero (a dead subcarrier) or drop (the sample)."
Power = Annotated[str, typer.Option(help=POWER)]
Noise = Annotated[str, typer.Option(help=NOISE)]
Weights = Annotated[str | None, option("Each user's weight in the sum-rate, separated by commas.", 1)]
Serving = Annotated[
    str | None,
    option("On a downlink, each user's station, counted from 0, such as 0,0,1,1.", "the only station"),
]
Axes = Annotated[
    str | None,
    option("The file's axes in order, such as rx,tx,subcarrier,sample; or sionna.", "the network's layout"),
]
Variable = Annotated[str | None, option("The array to read, if the file holds several.", "the only one")]
Values = Annotated[
    str | None,
    option(
        "What the file holds: amplitude, power, db or loss-db.",
        "amplitude, unless the names in the file say otherwise",
    ),
]
Nan = Annotated[str, typer.Option(help=NAN)]

Scenario = Annotated[
    str,
    typer.Argument(metavar="SCENARIO", help="A TOML file, or siso-ic, mimo-ic, mimo-mac or noisy-prices."),
]
Method = Annotated[str | None, option(METHODS, "the scenario's, or best-response")]
Solver = Annotated[
    str | None,
    option(SOLVERS, "the scenario's, or fast"),
]
Iterations = Annotated[int | None, option("How many iterations each start runs.", "the scenario's, or 200")]
Seed = Annotated[int | None, option("The seed of every random draw.", "the scenario's, or 0")]
BatchSize = Annotated[
    int | None,
    option("How many samples each iteration draws; the paper has 1.", "the scenario's, or by the noise"),
]
Timeout = Annotated[float | None, option("End the run after this many seconds, with its best point.", "none")]
STARTS = "Keep the best of N starting points; auto picks those that suit the network."
Starts = Annotated[str | None, option(STARTS, "the scenario's, or 1", metavar="N|auto")]
Refine = Annotated[
    bool | None,
    option(
        "Refine the result until it is stationary.", "the scenario's, or no-refine", "--refine/--no-refine"
    ),
]
AUDIT = "Check one subproblem with the CVXPY oracle every N iterations; 0 turns this off."
AuditEvery = Annotated[int | None, option(AUDIT, "the scenario's, or a tenth of the iterations", metavar="N")]
Changes = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Set any scenario key, such as tau=1e-6. Repeatable."),
]
Resume = Annotated[bool, typer.Option("--resume", help="Continue where the same command was interrupted.")]
Mat = Annotated[bool, typer.Option("--mat", help="Also write the allocation as allocation.mat.")]
CheckpointSeconds = Annotated[float, typer.Option(min=0, help="The time between checkpoints, in seconds.")]
Each = Annotated[bool, typer.Option("--each", help="Treat each sample as a separate network.")]
TimeLimit = Annotated[float | None, option("The time limit for the bound, in seconds.", 60)]

TEXT_KEYS = ("label", "file", "axes", "variable", "values", "nan")


@dataclass(frozen=True, kw_only=True)
class NetworkOptions:
    """A network over the channels in a file, for `solve`, `check` and `bound`."""

    file: ChannelFile
    problem: Problem
    power: Power
    noise: Noise
    weights: Weights = None
    serving: Serving = None
    axes: Axes = None
    variable: Variable = None
    values: Values = None
    nan: Nan = "error"

    def settings(self) -> dict[str, object]:
        """The same as the keys of a scenario."""
        from cvx_sca.files.units import read_level

        given = common.given(**vars(self))
        levels = {key: read_level(key, given[key]) for key in ("power", "noise", "weights") if key in given}
        return plain(given | levels)


@dataclass(frozen=True, kw_only=True)
class RememberedOptions(NetworkOptions):
    """The same for `check`, where a saved run supplies those that are left out."""

    problem: Annotated[str | None, option(PROBLEMS, "the saved run's")] = None  # type: ignore[assignment]
    power: Annotated[str | None, option(POWER, "the saved run's")] = None  # type: ignore[assignment]
    noise: Annotated[str | None, option(NOISE, "the saved run's")] = None  # type: ignore[assignment]
    nan: Annotated[str | None, option(NAN, "error")] = None  # type: ignore[assignment]

    def with_run(self, run: Path) -> dict[str, object]:
        """The settings, completed by those of the network that this saved run was solved on."""
        from cvx_sca.algorithm.result import MANIFEST, load_result
        from cvx_sca.experiments.schema import FILE_CHANNELS, NETWORK

        given, folder = self.settings(), run.parent if run.name == MANIFEST else run
        stored = load_result(folder).settings.get("scenario", {}) if (folder / MANIFEST).is_file() else {}
        missing = [f"--{key}" for key in ("problem", "power", "noise") if key not in given]
        if missing and "file" not in stored:
            raise InputError(
                f"give {' and '.join(missing)}; only a run that `solve` saved remembers its options"
            )
        kept = {key: stored[key] for key in stored if missing and (key in NETWORK or key in FILE_CHANNELS)}
        return json.loads(json.dumps(kept).replace('"Infinity"', "Infinity")) | given


@dataclass(frozen=True, kw_only=True)
class RunOptions:
    """The options of both `run` and `solve`."""

    method: Method = None
    solver: Solver = None
    iterations: Iterations = None
    seed: Seed = None
    batch_size: BatchSize = None
    starts: Starts = None
    refine: Refine = None
    timeout: Timeout = None
    audit_every: AuditEvery = None
    assignments: Changes = None
    out: Annotated[Path | None, common.out("a new runs/NAME-N")] = None
    mat: Mat = False
    overwrite: common.Overwrite = False
    resume: Resume = False
    checkpoint_seconds: CheckpointSeconds = 10.0
    as_json: common.Json = False

    def changes(self, **more: object) -> dict[str, object]:
        """The scenario keys among them, together with `more`."""
        from cvx_sca.experiments.schema import KEYS

        own = {key: value for key, value in vars(self).items() if key in KEYS}
        if self.starts is not None:
            own["starts"] = value_of("starts", self.starts)
        return changes(self.assignments, **more, **own)


def split(option: str, text: str) -> tuple[str, str]:
    """The two sides of KEY=VALUE."""
    key, sign, value = text.partition("=")
    if not sign or not value.strip():
        raise InputError(f"{option} takes KEY=VALUE, got {text!r}")
    return key.strip().replace("-", "_"), value.strip()


def value_of(key: str, text: str) -> object:
    """A value as in TOML, where text needs no quotes, and a file's name is relative to the current folder."""
    try:
        value = parse_toml(f"value = {text}")["value"]
    except InputError as error:
        raise InputError(f"in the value of {key or 'an option'}, {error}") from None
    except ValueError:
        value = text
        with suppress(ValueError):
            value = float(text)  # TOML does not have .5
    if key in TEXT_KEYS and not isinstance(value, str):
        value = text
    if key == "file":
        from cvx_sca.files.paths import as_path

        return str(as_path(key, value).absolute())
    return value


def changes(assignments: list[str] | None, **options: object) -> dict[str, object]:
    """The scenario keys that the command line sets, through --set or options of their own."""
    given = common.given(**options)
    for assignment in assignments or ():
        key, text = split("--set", assignment)
        if key in given:
            raise InputError(f"{key} is set twice")
        given[key] = value_of(key, text)
    return given
