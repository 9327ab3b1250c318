"""The site's settings, for Sphinx. `make docs` builds it, without running the pages' code."""

import os
import re
import sys
from pathlib import Path

from sphinx.application import Sphinx

DOCS = Path(__file__).parent
sys.path[:0] = [str(DOCS.parent), str(DOCS / "_site")]

from cvx_sca import __version__  # noqa: E402
from verification.notebooks import write_notebook  # noqa: E402

project, release = "cvx_sca", __version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.mathjax",
    "sphinx-mathjax-offline",
    "sphinx_copybutton",
    "docstrings",
]

myst_enable_extensions = ["dollarmath"]
myst_dmath_double_inline = True
myst_heading_anchors = 4
smartquotes = False

default_role = "py:obj"
add_module_names = False
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_default_options = {"undoc-members": True}
python_maximum_signature_line_length = 200
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"{project} {release}"
html_static_path = ["_site/style.css"]
html_css_files = ["style.css"]
html_show_copyright = html_copy_source = False


def adapt(app: Sphinx, name: str, source: list[str]) -> None:
    """The pages are written for a repository. A site cannot show a folder, but it can offer a notebook."""
    page = DOCS / f"{name}.md"
    source[0] = re.sub(
        r"\[([^][]+)\]\(([\w./-]+)\)",
        lambda link: link[1] if (page.parent / link[2]).is_dir() else link[0],
        source[0],
    )
    if page.parent.name == "lessons":
        folder = Path(app.outdir).parent / "notebooks"
        solved, homework = (
            Path(os.path.relpath(write_notebook(page, folder, blank), page.parent)).as_posix()
            for blank in (False, True)
        )
        offer = (
            f"As a Jupyter notebook: {{download}}`with solutions <{solved}>`, "
            f"or {{download}}`without, for homework <{homework}>`."
        )
        source[0] = source[0].replace("\n", f"\n\n{offer}\n", 1)


def setup(app: Sphinx) -> None:
    app.connect("source-read", adapt)
