"""A scenario: a network and a run on it, as plain settings from a TOML file or a dictionary."""

import codecs
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from importlib.resources import files
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from cvx_sca.algorithm.iteration import METHODS
from cvx_sca.algorithm.refinement import fresh_check
from cvx_sca.algorithm.result import Result
from cvx_sca.algorithm.step_sizes import StepSizes
from cvx_sca.errors import InputError, choose
from cvx_sca.experiments import limits, paper, schema
from cvx_sca.experiments.schema import Table
from cvx_sca.files.contents import check_size
from cvx_sca.files.delimited import MARKS
from cvx_sca.files.paths import FilePath, as_path
from cvx_sca.files.units import read_level
from cvx_sca.networks.base import Channels, Network
from cvx_sca.networks.channels import describe_channels, load_channels
from cvx_sca.networks.registry import NETWORKS
from cvx_sca.optimality.evidence import GROUPS
from cvx_sca.optimality.stationarity import Stationarity, stationarity

Value = TypeVar("Value")
Grid = dict[str, list[object]]
"""The values that a sweep gives each key."""

BUILT_IN = ("siso-ic", "mimo-ic", "mimo-mac", "noisy-prices")
MAX_BYTES = 2**24
EVALUATIONS, AUDITS = 200, 10
"""Unless the scenario says otherwise, a run has about this many of each."""

RIVALS = {"power": "snr_db", "snr_db": "power"}


@dataclass(frozen=True)
class Scenario:
    """Settings as they were written, every one of a known key and of the right kind."""

    name: str
    settings: Table
    methods: dict[str, Table] = field(default_factory=dict)
    """Settings that count for one method alone."""
    grid: Grid = field(default_factory=dict)
    """The table [sweep], which a single run passes over."""
    folder: Path = field(default_factory=Path)
    """Where a relative `file` is looked for."""

    def __post_init__(self) -> None:
        schema.read_table(self.settings)
        schema.require_known(self.methods, METHODS, "[methods]")
        for method, table in self.methods.items():
            schema.read_table(table, schema.METHOD, f"[methods.{method}]")
        check_grid(self.grid)

    def changed(self, changes: Mapping[str, object]) -> "Scenario":
        """The scenario with other values, which win over those for one method and those of [sweep] too."""
        gone = {*changes, *(RIVALS[key] for key in changes if key in RIVALS)}

        def kept(table: dict[str, Value]) -> dict[str, Value]:
            return {key: value for key, value in table.items() if key not in gone}

        methods = {method: kept(table) for method, table in self.methods.items()}
        settings = kept(self.settings) | limits.plain(changes)
        return replace(self, settings=settings, methods=methods, grid=kept(self.grid))

    def in_force(self) -> Table:
        """The settings, with those of the chosen method among them."""
        return self.settings | self.methods.get(str(self.settings.get("method", "best-response")), {})

    def file(self) -> Path | None:
        """The file of channels, if there is one."""
        return self.folder / as_path("file", self.settings["file"]) if "file" in self.settings else None

    @property
    def kind(self) -> str:
        """The network's name in the registry."""
        return str(self.settings["problem"])

    def read_channels(self) -> Channels:
        """The file's channels, or else the paper's random ones."""
        given, file = schema.read_table(self.in_force()), self.file()
        _require_consistent(given)
        if file is not None:
            return load_channels(file, self.kind, **_only(given, schema.FILE_CHANNELS.keys() - {"file"}))
        sizes = _only(given, schema.RANDOM_CHANNELS)
        seed = sizes.pop("channel_seed", given.get("seed", 0))
        return paper.paper_channels(self.kind, seed=seed, **sizes)

    def build(self, channels: Channels) -> Network:
        """The network on these channels."""
        given, kind = schema.read_table(self.in_force()), NETWORKS[self.kind]
        arguments = paper.LEVELS | _only(given, ("power", "noise", *kind.takes))
        if "stations" in given and "users" in given:  # random users are dealt to the stations in turn
            arguments.setdefault("serving", np.arange(given["users"]) % given["stations"])
        if "snr_db" in given:
            arguments["power"] = arguments["noise"] * read_level("snr_db", f"{given['snr_db']!r}dB")
        problem = kind.load()(channels, **arguments)
        check_size("a batch of samples", (given.get("batch_size", 1), *problem.shape))
        if problem.source.table is None and (count := getattr(given.get("refine"), "samples", None)):
            check_size("the set of samples to refine on", (count, *problem.shape))
        return problem

    def network(self) -> Network:
        """The network on the scenario's own channels."""
        return self.build(self.read_channels())

    def describe(self, problem: Network) -> str:
        """Where the channels of `network()` come from, and their sizes."""
        table, file = problem.source.table, self.file()
        shaped = np.broadcast_to(0.0, (1 if table is None else len(table), *problem.shape))
        sizes = describe_channels(shaped, self.kind)
        if file:
            return f"{file.name}: {sizes}"
        return f"{'random' if table is None else 'fixed'} channels: {sizes.partition(', ')[2]}"

    def options(self) -> dict[str, Any]:
        """The keyword arguments of `solve`."""
        options = _only(schema.read_table(self.in_force()), schema.METHOD | schema.RUN)
        limits.require_an_end(options)
        method, iterations = METHODS[options.get("method", "best-response")], options.get("iterations", 200)
        if rules := {name: options.pop(name) for name in ("rho", "gamma") if name in options}:
            options["steps"] = replace(method.steps or StepSizes(), **rules)
        options.setdefault("evaluate_every", max(iterations // EVALUATIONS, 1))
        conic = options.get("solver") == "oracle" or "minimum_rates" in self.in_force()
        if "solver" in method.takes and not conic:
            options.setdefault("audit_every", max(iterations // AUDITS, 1))
        return options


def final_check(problem: Network, result: Result) -> Stationarity:
    """The stationarity of a run's end: the check that refinement had to pass, if there was one.

    Otherwise random channels are drawn afresh, twice `evaluation_samples` times.
    """
    refine = result.settings["refine"]
    if refine and problem.source.table is not None:
        return stationarity(problem, result.x, tolerance=refine["tolerance"])
    if refine and refine["samples"] is None and result.status != "timeout":
        return fresh_check(problem, result.x)
    samples = max(2 * result.settings["evaluation_samples"], GROUPS)
    return stationarity(problem, result.x, samples=samples, seed=result.settings["seed"])


def _only(table: Mapping[str, Value], keys: Collection[str]) -> dict[str, Value]:
    return {key: value for key, value in table.items() if key in keys}


def _require_consistent(given: Mapping[str, object]) -> None:
    """Refuse a missing key, and a key that would be passed over in silence."""
    if "problem" not in given:
        raise InputError(f"the scenario needs a problem: {', '.join(NETWORKS)}")
    kind = NETWORKS[str(given["problem"])]
    unused = {key for other in NETWORKS.values() for key in other.takes if key not in kind.takes}
    unused |= {key for key, (axis, _) in paper.SIZES.items() if axis not in kind.layouts[-1]}
    for key in _only(given, unused):
        raise InputError(f"{given['problem']} does not take the key {key}")
    if "snr_db" in given and ("power" in given or not isinstance(given.get("noise", 1.0), float)):
        raise InputError("snr_db sets the power from the noise: leave out power, and give one noise level")
    if "file" in given:
        for key in _only(given, schema.RANDOM_CHANNELS):
            raise InputError(f"{key} describes random channels, but these come from a file; leave one out")
        if "noise" not in given or not given.keys() & RIVALS.keys():
            raise InputError("channels from a file need noise, and power or snr_db, in the file's units")
    else:
        for key in _only(given, schema.FILE_CHANNELS):
            raise InputError(f"{key} says how to read a file of channels, but the scenario names no file")
        if "users" not in given:
            raise InputError("the scenario needs users, for random channels, or a file of channels")


def check_grid(grid: object) -> None:
    """Refuse anything but lists of valid values, none of them twice, under known keys."""
    for key, values in schema.require_known(grid, schema.KEYS, "the sweep").items():
        if not isinstance(values, list) or not values:
            raise InputError(
                f"{key} in the sweep must be a list of values, got {values!r}; "
                "a fixed setting belongs at the top, above [sweep]"
            )
        seen = set()
        for value in values:
            schema.KEYS[key](key, value)
            if (mark := repr(value) if isinstance(value, list | dict) else value) in seen:
                raise InputError(f"{key} in the sweep has {value!r} twice")
            seen.add(mark)


def load_scenario(source: FilePath | Mapping[str, object]) -> Scenario:
    """A built-in scenario by its name, a TOML file, or a dictionary with the same keys."""
    if isinstance(source, Mapping):
        return _from_table("scenario", limits.plain(source), Path.cwd())
    if source in BUILT_IN:
        text = (files(__package__) / "builtin" / f"{source}.toml").read_text(encoding="utf-8")
        return _from_table(str(source), limits.parse_toml(text), Path.cwd())
    path = as_path("scenario", source)
    if not path.is_file():
        if path.suffix or path.name != str(source):
            raise InputError(f"{path}: there is no such scenario file")
        choose("scenario", str(source), dict.fromkeys((*BUILT_IN, "or a TOML file")))
    try:
        return _from_table(path.stem, _read_toml(path), path.absolute().parent)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _from_table(name: str, table: dict[str, Any], folder: Path) -> Scenario:
    schema.require_known(table, [*schema.KEYS, "methods", "sweep"])
    methods, grid = table.pop("methods", {}), table.pop("sweep", {})
    return Scenario(name, table, methods, grid, folder)


def _read_toml(path: Path) -> Table:
    """TOML is UTF-8, but a byte-order mark is believed: Windows editors write them."""
    if path.stat().st_size > MAX_BYTES:
        raise InputError("it is too large for a scenario; for a file of channels, use cvx-sca solve")
    content = path.read_bytes()
    encoding = next((name for mark, name in MARKS.items() if content.startswith(mark)), "utf-8-sig")
    try:
        text = codecs.decode(content, encoding)
    except UnicodeDecodeError as error:
        number = content[: error.start].count(b"\n") + 1
        raise InputError(
            f"line {number} is not UTF-8 text. Save a scenario as UTF-8; for channels, use cvx-sca solve"
        ) from None
    if "\0" in text:
        raise InputError("it is not UTF-8 text. Save a scenario as UTF-8; for channels, use cvx-sca solve")
    lines = re.split(r"\r\n?|\n", text)
    try:
        return limits.parse_toml("\n".join(lines))
    except InputError:
        raise
    except ValueError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = lines[int(place[1]) - 1 if place else -1][:80]
        advice = ". A path with backslashes needs single quotes" if "\\" in line else ""
        raise InputError(f"it is not valid TOML: {error}: {line!r}{advice}") from None
