"""What the site adds to the pages: notebooks and the reference. `make docs` tests the build."""

import re
import runpy

import pytest

import cvx_sca as sca
from verification.pages import ROOT, blocks

nbclient = pytest.importorskip("nbclient", reason="needs the extra dev")

from verification.notebooks import notebook  # noqa: E402

LESSONS = sorted((ROOT / "docs" / "lessons").glob("*.md"))
each_lesson = pytest.mark.parametrize("lesson", LESSONS, ids=lambda lesson: lesson.stem)


@each_lesson
def test_a_notebook_runs_all_code_but_the_solutions_and_needs_no_other_file(lesson):
    cells = notebook(lesson).cells
    code, words = (
        "\n".join(cell.source for cell in cells if cell.cell_type == kind) for kind in ("code", "markdown")
    )
    *taught, solutions = blocks(lesson)
    lines = [line for block in taught for line in block.code.splitlines() if "savefig" not in line]
    assert set(lines) <= set(code.splitlines())
    assert solutions.code in words
    assert solutions.code not in code
    assert not re.search(r"\]\(|```text|savefig", words + code)


@each_lesson
def test_the_homework_has_the_same_code_and_no_solutions(lesson):
    solved, homework = notebook(lesson).cells, notebook(lesson, homework=True).cells
    assert [cell.source for cell in homework] == [cell.source for cell in solved[:-1]]
    assert solved[-1].source.startswith("<details>")
    assert "def mark()" in homework[-1].source


def test_each_slider_redraws_the_water_filling_in_a_kernel():
    book = notebook(ROOT / "docs/lessons/1-water-filling.md")
    del book.cells[1 + next(n for n, cell in enumerate(book.cells) if "interact(" in cell.source) :]
    book.cells[-1].source += """
solved, plot = [], sca.plots.water_filling
sca.plots.water_filling = lambda sub, ax: solved.append(sub) or plot(sub, ax)
for slider, value in zip(sliders.widget.children, (4.0, 2.0, 0.5)):
    slider.value = value
[(float(sub.power), abs(sub.linear[0].item()), float(sub.tau)) for sub in solved]"""
    nbclient.execute(book, timeout=300)
    shown = book.cells[-1].outputs[-1].data["text/plain"]
    assert shown == "[(4.0, 0.0, 0.0), (4.0, 2.0, 0.0), (4.0, 2.0, 0.5)]"


def test_the_reference_lists_every_public_name():
    listed = re.findall(
        r"^\.\. auto\w+:: (?:cvx_sca\.)?(\w+)", (ROOT / "docs/api.md").read_text("utf-8"), re.M
    )
    assert sorted(set(sca.__all__) - set(listed)) == []


def test_a_docstring_gets_a_formula_arguments_and_no_accidental_markup():
    pytest.importorskip("sphinx")
    typeset = runpy.run_path(str(ROOT / "docs/_site/docstrings.py"))["typeset"]
    docstring = "maximise |x_i|  over x ≥ 0.\n\na, b: (n,).  c_d: one\n    or two.\nSee `e` or f*g_."
    assert typeset(docstring).split("\n\n") == [
        ".. container:: formula",
        "   | maximise \\|x\\ :sub:`i`\\ \\|\n   | over x ≥ 0.",
        "``a, b``\n   (n,).",
        "``c_d``\n   one or two.",
        "See \\ `e`\\  or f\\*g\\_.",
    ]
