"""`cvx-sca explain`: take one subproblem apart."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cvx_sca.cli import common, folders, options
from cvx_sca.errors import InputError, choose

if TYPE_CHECKING:
    from cvx_sca.teaching.report import Explanation

SOURCE = "A scenario, or a .npz or .mat file with the fields of a subproblem. By default, a small example."

FILES = ("explanation.md", "explanation.png")


def explain(
    source: Annotated[str | None, typer.Argument(help=SOURCE)] = None,
    kind: Annotated[
        str | None, common.option("The kind of example: power, covariance or blocks.", "power")
    ] = None,
    user: Annotated[int | None, common.option("The user in a scenario, counted from 0.", 0)] = None,
    iteration: Annotated[int | None, common.option("The iteration, counted from 1.", 1)] = None,
    method: options.Method = None,
    seed: options.Seed = None,
    assignments: options.Changes = None,
    out: Annotated[Path | None, common.out()] = None,
    overwrite: common.Overwrite = False,
    as_json: common.Json = False,
) -> None:
    """Show a subproblem's terms, CVXPY model and solution. Exits with 1 unless both solvers converge."""
    from cvx_sca.kinds.registry import KINDS
    from cvx_sca.teaching import report
    from cvx_sca.validation.subproblem_files import load_subproblem

    folders.require_room(out, FILES, overwrite)
    changes = options.changes(assignments, method=method, seed=seed)
    if source is not None and kind is not None:
        raise InputError(
            "--kind selects the built-in example, so it cannot be used with a file or a scenario"
        )
    if source is not None and Path(source).suffix.lower() not in (".npz", ".mat"):
        explanation = _in_scenario(source, changes, user or 0, 1 if iteration is None else iteration)
    elif changes or user is not None or iteration is not None:
        raise InputError("--user, --iteration, --method, --seed and --set need a scenario, such as siso-ic")
    elif source is not None:
        explanation = report.explain(load_subproblem(source))
    else:
        chosen = choose("kind", kind or "power", KINDS)
        explanation = report.explain(chosen.subproblem(**chosen.example))
    if out is not None:
        with common.saving():
            with folders.writing(out, FILES) as scratch:
                _save(explanation, scratch)
            common.say(f"Wrote {', '.join(FILES)} to {out}")
    common.emit(
        as_json, explanation.to_dict(), str(explanation), passed=explanation.comparison["converged"].all()
    )


def _in_scenario(source: str, changes: dict[str, object], user: int, iteration: int) -> "Explanation":
    from cvx_sca.experiments.scenarios import load_scenario
    from cvx_sca.teaching import replay, report

    scenario = load_scenario(source).changed(changes)
    settings = {name: value for name, value in scenario.options().items() if name in replay.SETTINGS}
    return report.explain(scenario.network(), user, iteration, **settings)


def _save(explanation: "Explanation", folder: Path) -> None:
    from cvx_sca.plots import approximation, filling, style

    figure, panels = style.panels(1, 2 if explanation.turn else 1)
    filling.solution(explanation, panels[0])
    if explanation.turn:
        approximation.surrogate(explanation, panels[1])
    style.save(figure, folder / "explanation.png")
    (folder / "explanation.md").write_text(f"{explanation._repr_markdown_()}\n", encoding="utf-8")
