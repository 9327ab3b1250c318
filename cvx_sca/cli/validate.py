"""`cvx-sca validate`: is anyone's solver right, and if not, where does it go wrong?"""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from functools import cache
from importlib import import_module
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Annotated, Any

import typer

from cvx_sca.cli import common, folders
from cvx_sca.errors import InputError
from cvx_sca.text import literal, no_formula, quoted

if TYPE_CHECKING:
    from cvx_sca.validation.report import ValidationReport

ASSUME = (
    "What the solver may assume: no-proximal, no-linear, negative-linear, full-rank, real or white-noise. "
    "Repeat the option, or use commas."
)
SOLVER = "The solver: file.py:function, module:function, file.m, fast, oracle, bisection or dual-newton."
FAMILY = "Run only these families, such as generic,high-snr. An unknown name lists the valid ones."
MODEL = "Instead of --kind: a cp.Problem with Parameters, or a function from a size to one."
SAMPLER = "For --model: a function from a random generator to the Parameters' values."
FILES = ("report.txt", "cases.csv", "validation.png")
COLOURS = {"pass": "green", "fail": "red", "inconclusive": "yellow"}


def _file(text: str) -> typer.models.OptionInfo:
    return typer.Option(metavar="FILE", help=f"{text} (.mat or .npz).")


def validate(
    solver: Annotated[
        str | None,
        typer.Argument(help=SOLVER),
    ] = None,
    kind: Annotated[str | None, typer.Option(help="The subproblem: power, covariance or blocks.")] = None,
    model: Annotated[str | None, typer.Option(metavar="FILE.py:NAME", help=MODEL)] = None,
    sampler: Annotated[str | None, typer.Option(metavar="FILE.py:NAME", help=SAMPLER)] = None,
    assume: Annotated[list[str] | None, common.option(ASSUME, "none")] = None,
    family: Annotated[list[str] | None, common.option(FAMILY, "all without masks")] = None,
    masks: Annotated[bool, typer.Option("--masks", help="Add cases with spectral masks.")] = False,
    count: Annotated[
        int | None, common.option("The number of cases per family.", "8, or 64 from a sampler")
    ] = None,
    seed: Annotated[int | None, common.option("The seed of the cases.", 0)] = None,
    tol: Annotated[float | None, common.option("The relative violation or loss allowed.", 1e-6)] = None,
    time_limit: Annotated[float | None, common.option("The time limit for one call, in seconds.", 10)] = None,
    shrink: Annotated[bool, typer.Option(help="Simplify the worst failure.")] = True,
    isolate: Annotated[bool, typer.Option(help="Call the solver in a forked process.")] = True,
    export: Annotated[Path | None, _file("Only write the cases, for a solver in another language")] = None,
    cases: Annotated[Path | None, _file("Exported cases, to go with --answers or to add to a run")] = None,
    answers: Annotated[Path | None, _file("Validate these answers to --cases")] = None,
    out: Annotated[Path | None, common.out()] = None,
    overwrite: common.Overwrite = False,
    as_json: common.Json = False,
) -> None:
    """Prove a solver right or wrong on seeded cases. Exits with 1 unless every case passes."""
    from cvx_sca.validation import validator
    from cvx_sca.validation.exchange import export_cases, export_script, read_cases, validate_answers
    from cvx_sca.validation.matlab_code import is_m_file
    from cvx_sca.validation.matlab_process import program

    if sum(mode is not None for mode in (solver, export, answers)) != 1:
        raise InputError("give exactly one of a solver (file.py:function), --export FILE and --answers FILE")
    if export is None:
        folders.require_room(out, FILES, overwrite)
    choice = common.given(
        assume=_split(assume), families=_split(family), masks=masks or None, count=count, seed=seed
    )
    if model is not None and kind is not None:
        raise InputError("give --model or --kind, but not both")
    files = None
    with _output_to_stderr():
        load = cache(_module)  # A file is run once, so that its sampler and its model share their Parameters.
        problem = None if model is None else _load(model, "model", load)
        choice |= {} if sampler is None else {"sampler": _load(sampler, "sampler", load)}
        if answers is not None:
            if cases is None or choice:
                raise InputError("--answers needs --cases FILE, and takes no other option that chooses cases")
            report = validate_answers(cases, answers, problem, **common.given(tol=tol))
            if kind not in (None, report.kind):
                raise InputError(f"--kind is {kind}, but {cases} holds {report.kind} cases")
        elif (subject := problem or kind) is None:
            raise InputError(
                "--kind is needed, such as power or covariance, unless you give --model file.py:name"
            )
        else:
            if cases is not None:
                choice["cases"] = [case.reference.sub for case in read_cases(cases, problem)[0].cases]
            if export is not None:
                export = (out or Path()) / export
                written = export_cases(export, subject, overwrite=overwrite, **choice)
            elif is_m_file(solver) and program() is None:
                files = export_script(out or Path(), str(solver), subject, overwrite, **choice)
            else:
                choice |= common.given(tol=tol, time_limit=time_limit)
                named = is_m_file(solver) or (":" not in str(solver) and not str(solver).endswith(".py"))
                function = str(solver) if named else _load(str(solver), "function", load)
                report = validator.validate(
                    function, subject, shrink=shrink, isolate=isolate, progress=True, **choice
                )
    if files is not None:
        _hand_over(*files, model, tol, as_json)
    if export is not None:
        common.emit(as_json, {"file": export, "cases": written}, f"Wrote {written} cases to {export}")
        return
    if out is not None:
        with common.saving():
            with folders.writing(out, FILES) as scratch:
                _save(report, scratch)
            common.say(f"Wrote {', '.join(FILES)} to {out}")
    common.emit(as_json, report.to_dict(), _coloured(report), passed=report.passed)


def _hand_over(cases: Path, script: Path, model: str | None, tol: float | None, as_json: bool) -> None:
    """Say how to go on with a .m file that cannot be run here. Nothing has passed, so this exits with 1."""
    options = common.given(model=model, tol=tol, cases=cases, answers=cases.with_name("answers.mat"))
    command = " ".join(
        ["cvx-sca validate", *(f"--{name} {quoted(str(value))}" for name, value in options.items())]
    )
    words = (
        f"Neither MATLAB nor GNU Octave is on the PATH. Wrote {literal(cases)} and {literal(script)}.\n"
        f"Run {script.stem} in its folder with either program, and then:\n\n{literal(command)}"
    )
    common.emit(as_json, {"file": cases, "script": script, "command": command}, words, passed=False)


def _split(values: list[str] | None) -> list[str] | None:
    return [name.strip() for value in values for name in value.split(",")] if values else None


@contextmanager
def _output_to_stderr() -> Iterator[None]:
    """Keep what a solver prints, from compiled code too, out of the result."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        os.dup2(saved, 1)
        os.close(saved)


def _load(target: str, role: str, load: Callable[[str], ModuleType]) -> Any:
    """The function or the model that `target` names."""
    source, colon, name = target.rpartition(":")
    if target.endswith(".py") or not colon:
        raise InputError(f"name the {role} too, as in {target}:my_{'solver' if role == 'function' else role}")
    module = load(source)

    def fits(value: object) -> bool:
        return callable(value) or (role == "model" and type(value).__name__ == "Problem")

    if not fits(getattr(module, name, None)):
        homes = (module.__name__, "cvxpy.problems.problem")
        own = [key for key, v in vars(module).items() if fits(v) and getattr(v, "__module__", "") in homes]
        raise InputError(f"{source} has no {role} {name!r}; it defines {', '.join(own) or 'none'}")
    return getattr(module, name)


def _module(source: str) -> ModuleType:
    """A module, or a file. That can import its neighbours, as it could when run."""
    path, is_file = Path(source), source.endswith(".py")
    if is_file and not path.is_file():
        raise InputError(f"{source}: there is no such file")
    sys.path.insert(0, str(path.resolve().parent if is_file else Path.cwd()))
    try:
        spec = spec_from_file_location(path.stem, path) if is_file else None
        module = module_from_spec(spec) if spec else import_module(source)
        if spec and spec.loader:
            sys.modules.setdefault(spec.name, module)
            spec.loader.exec_module(module)
    except (Exception, SystemExit) as error:
        raise InputError(f"importing {source} raised {type(error).__name__}: {error}") from None
    return module


def _coloured(report: "ValidationReport") -> str:
    """The report with its verdict and failing families in colour, which is dropped outside a terminal."""
    headline, *lines = str(report).split("\n")
    failing = tuple(f"{literal(name)}  " for name in report.summary.index[report.summary["fail"] > 0])
    lines = [typer.style(line, fg="red") if line.startswith(failing) else line for line in lines]
    return "\n".join([typer.style(headline, fg=COLOURS[report.verdict], bold=True), *lines])


def _save(report: "ValidationReport", folder: Path) -> None:
    from cvx_sca.plots import style
    from cvx_sca.plots.validation import size, validation

    figure, (ax,) = style.panels(size=size(report))
    validation(report, ax)
    style.save(figure, folder / "validation.png")
    cells = report.table.reset_index().map(
        lambda cell: no_formula(literal(cell)) if isinstance(cell, str) else cell
    )
    cells.to_csv(folder / "cases.csv", index=False)
    (folder / "report.txt").write_text(f"{report}\n", encoding="utf-8")
