"""Turn a lesson's page into a Jupyter notebook. `make docs` writes them all to build/notebooks/.

The ```python blocks become cells, and so do the ```py blocks, which need Jupyter and do not run with the
page. Printed output and pictures are left for the cells to make. Solutions stay folded away as text, so that
running every cell does not replace a student's answers. The homework copy has none.
"""

import re
from pathlib import Path

import nbformat
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook

KERNEL = {"name": "python3", "display_name": "Python 3", "language": "python"}
OUTPUT_OR_PICTURE = re.compile(r"^```text\n.*?^```\n+|^!\[[^\n]*\n+", re.MULTILINE | re.DOTALL)
SOLUTIONS = re.compile(r"^<details>.*?^</details>", re.MULTILINE | re.DOTALL)
PIECE = re.compile(rf"{SOLUTIONS.pattern}|^```(?:python|py)\n(?P<code>.*?)^```", re.MULTILINE | re.DOTALL)
LOCAL_LINK = re.compile(r"\[([^][]+)\]\([\w./-]+\.md(?:#[\w-]+)?\)")
SAVING = re.compile(r"^figure\.savefig\(.*\)$", re.MULTILINE)


def notebook(page: Path, homework: bool = False) -> nbformat.NotebookNode:
    text = LOCAL_LINK.sub(r"\1", OUTPUT_OR_PICTURE.sub("", page.read_text(encoding="utf-8")))
    text = SOLUTIONS.sub("", text) if homework else text
    cells, start = [], 0
    for piece in PIECE.finditer(text):
        if piece["code"]:
            code = SAVING.sub("plt.show()", piece["code"])
            cells += [new_markdown_cell(text[start : piece.start()].strip()), new_code_cell(code.strip())]
            start = piece.end()
    cells.append(new_markdown_cell(text[start:].strip()))
    return new_notebook(cells=[cell for cell in cells if cell.source], metadata={"kernelspec": KERNEL})


def write_notebook(page: Path, folder: Path, homework: bool = False) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / f"{page.stem}{'-homework' * homework}.ipynb"
    nbformat.write(notebook(page, homework), path)
    return path
