"""Validation across languages: write the cases to a file, and judge a file of answers."""

import os
from pathlib import Path
from typing import Any

from cvx_sca.errors import InputError
from cvx_sca.files.atomic import replacing
from cvx_sca.files.paths import FilePath, require_vacant
from cvx_sca.validation import case_files
from cvx_sca.validation.findings import main_failures
from cvx_sca.validation.matlab_code import MatlabFunction, text
from cvx_sca.validation.report import ValidationReport
from cvx_sca.validation.suite import TOLERANCE, Choice, Names, Sampler, Suite, tolerance
from cvx_sca.validation.validator import Subject, suite_for
from cvx_sca.validation.verdicts import judge


def export_cases(
    path: FilePath,
    kind: Subject,
    *,
    assume: Names | None = None,
    families: Names | None = None,
    masks: bool = False,
    cases: object = (),
    sampler: Sampler | None = None,
    count: int | None = None,
    seed: int = 0,
    overwrite: bool = False,
) -> int:
    """Write the cases that `validate` would run with these arguments, and return how many there are.

    `kind` is a kind of subproblem or a CVXPY model. A case's fields are the subproblem's, or the Parameters.
    A .mat file gets the struct array `cases`, with `name` and the fields; vectors are columns.
    A .npz file gets `names`, and each field with the case's number from 0: `gain_0`, `power_0`, ....
    Both get `format_version`, `kind` and `assume`. An existing file is replaced only with `overwrite`,
    since someone may already have answers to it.
    """
    target = case_files.checked_path(path)
    if not overwrite:
        require_vacant(target.parent, [target.name])
    suite = suite_for(kind, Choice(None, assume, families, masks, cases, sampler, count, seed))
    suite.draw()
    case_files.write_cases(target, suite)
    return len(suite.cases)


def export_script(
    folder: Path, file: str, kind: Subject, overwrite: bool, **choice: Any
) -> tuple[Path, Path]:
    """For a machine without MATLAB or Octave: write cases, and a script that answers them with a .m file."""
    suite = suite_for(kind, Choice(**choice))
    suite.draw()
    function = MatlabFunction(file, suite)
    cases, script = folder / "cases.mat", folder / f"answer_{function.name}"[:63]
    script = script.with_suffix(".m")
    if not overwrite:
        require_vacant(folder, [cases.name, script.name])
    case_files.write_cases(cases, suite)
    search = f"addpath({text(os.path.relpath(function.folder, folder))});\n"
    with replacing(script) as scratch:
        scratch.write_text(search + function.script("'cases.mat'", "'answers.mat'"), encoding="ascii")
    return cases, script


def validate_answers(
    cases: FilePath, answers: FilePath, model: "Subject | None" = None, *, tol: float = TOLERANCE
) -> ValidationReport:
    """Validate the answers to a file from `export_cases`. The cases of a CVXPY model need that `model` again.

    In a .mat file they are the cell array `answers`, in the order of the cases; in a .npz file, `answer_0`,
    `answer_1`, .... With several Variables, a cell is a struct, and the names are `answer_0_x`, ....
    An empty or absent answer fails its case, and so does text, such as an error's message.
    There is no solver to call again, so the counterexample is the simplest failing case, not a shrunk one.
    """
    tol, (suite, order) = tolerance(tol), read_cases(cases, model)
    source = case_files.checked_path(answers)
    keys = list(suite.shapes(suite.cases[0].reference))
    given = dict(zip(order, case_files.read_answers(source, len(order), keys), strict=True))
    results = [
        (
            case,
            judge(case.reference, case_files.as_reply(given[case.name], suite.shapes(case.reference)), tol),
        )
        for case in suite.cases
    ]
    example, origin = None, ""
    if failures := main_failures(results):
        case, found = min(failures, key=lambda failure: failure[0].reference.complexity)
        place = order.index(case.name)
        where = (
            f"cases({place + 1})"
            if case_files.is_matlab(case_files.checked_path(cases))
            else f"number {place}"
        )
        example = case.reference, found
        origin = f"The simplest failure, {case.name}, is {where} in the file"
    return ValidationReport(
        source.name, suite.kind, suite.assume, tol, suite.outcome(results), example, origin
    )


def read_cases(file: FilePath, model: "Subject | None" = None) -> tuple[Suite, list[str]]:
    """The cases in a file from `export_cases`; and all its names in order, even those with no optimum."""
    stored = case_files.read_cases(case_files.checked_path(file))
    if (model is None) == (stored.kind == case_files.MODEL):
        advice = "; give that model too, as model= (--model)" if model is None else ", which take no model"
        raise InputError(f"{file}: it holds {stored.kind} cases{advice}")
    suite = suite_for(stored.kind if model is None else model, Choice(assume=stored.assume or None))
    try:
        suite.restore(stored.rows, stored.skipped)
    except KeyError as error:
        raise InputError(f"{file}: its cases lack the field {error}") from None
    except (ValueError, IndexError, TypeError) as error:
        cause = "are damaged" if model is None else "do not fit this model"
        raise InputError(f"{file}: its cases {cause}: {error}") from None
    return suite, list(stored.rows)
