import ast
import re
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import cvx_sca as sca
from cvx_sca.kinds.registry import KINDS
from cvx_sca.subproblems.surrogate import Surrogate

PACKAGE = Path(sca.__file__).parent
LAYERS = [
    {"text"},
    {"errors", "progress_bar", "deadline"},
    {"arrays"},
    {"line_search"},
    {"files"},
    {"subproblems"},
    {"oracle", "solvers"},
    {"kinds"},
    {"solving"},
    {"problems"},
    {"expressions", "nonlinear"},
    {"programs"},
    {"convex"},
    {"modelled"},
    {"networks"},
    {"optimality"},
    {"algorithm"},
    {"validation", "teaching"},
    {"plots"},
    {"experiments"},
    {"cli"},
]
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_only_to_earlier_layers():
    wrong = []
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for name in imports(path):
            package, other, *_ = [*name.split("."), ""]
            foreign = package == "cvx_sca" and other not in (own, "__version__")
            if foreign and HEIGHT.get(other, len(LAYERS)) >= HEIGHT[own]:
                wrong.append(f"{path.relative_to(PACKAGE)} imports {name}")
    assert not wrong


def test_no_modules_import_each_other_in_a_circle():
    """Imports inside functions and for type checking count too."""
    paths = {".".join(p.relative_to(PACKAGE.parent).with_suffix("").parts): p for p in PACKAGE.rglob("*.py")}
    graph = {
        module: {found for name in imports(path) for found in (name, name.rpartition(".")[0])} & paths.keys()
        for module, path in paths.items()
    }
    assert set(TopologicalSorter(graph).static_order()) == set(paths)  # A circle raises, and is named.


def asks_for_a_kind(node):
    """Whether this is a test for a kind's class, name or own fields."""
    classes = {kind.subproblem.__name__ for kind in KINDS.values()}
    own_fields = {name for kind in KINDS.values() for name in kind.fields()} - set(
        vars(Surrogate)["__annotations__"]
    )
    words = {getattr(part, key, None) for part in ast.walk(node) for key in ("id", "attr")}
    if isinstance(node, ast.Call) and getattr(node.func, "id", "") in ("isinstance", "issubclass", "hasattr"):
        return bool(words & classes) or getattr(node.args[1], "value", None) in own_fields
    if isinstance(node, ast.Compare) and isinstance(node.ops[0], ast.Eq | ast.NotEq | ast.Is | ast.IsNot):
        return bool(words & classes) or getattr(node.comparators[0], "value", None) in KINDS
    return isinstance(node, ast.MatchClass) and bool(words & classes)


@pytest.mark.parametrize(
    "code", ["isinstance(s, int | PowerSubproblem)", "hasattr(s, 'channel')", "kind == 'covariance'"]
)
def test_a_branch_on_a_kind_is_noticed(code):
    assert asks_for_a_kind(ast.parse(code, mode="eval").body)


def test_only_a_kinds_own_modules_ask_for_it():
    wrong = [
        f"{path.relative_to(PACKAGE)}:{node.lineno}"
        for path in PACKAGE.rglob("*.py")
        if path.stem not in KINDS and path != PACKAGE / "cli" / "explain.py"
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Call | ast.Compare | ast.MatchClass) and asks_for_a_kind(node)
    ]
    assert not wrong


@pytest.mark.parametrize(
    ("code", "unwanted"),
    [
        ("import cvx_sca", "cvxpy numba matplotlib pandas"),
        (
            "from cvx_sca.cli.app import app; app(['--help'], standalone_mode=False)",
            "cvxpy numba matplotlib pandas",
        ),
        (
            "import cvx_sca; cvx_sca.PowerSubproblem([1.0], 1.0).certify([1.0])",
            "cvxpy numba matplotlib scipy",
        ),
        ("import cvx_sca; cvx_sca.solve, cvx_sca.SisoIC, cvx_sca.stationarity", "cvxpy matplotlib"),
    ],
)
def test_heavy_libraries_load_only_when_needed(code, unwanted):
    probe = f"{code}; import sys; print([name for name in {unwanted.split()} if name in sys.modules])"
    output = subprocess.run([sys.executable, "-c", probe], capture_output=True, text=True, check=True).stdout
    assert output.splitlines()[-1] == "[]"


def test_the_paper_is_cited_by_its_printed_numbers_and_not_by_latex_labels():
    label = re.compile(r"\b(eq|lem|thm|prop|alg|sec|sub|fig|tab):[A-Za-z]|\bLemma_|\\(eq)?ref\{")
    found = [
        f"{path}:{number}"
        for folder in (PACKAGE, Path(__file__).parent, Path(__file__).parents[1] / "verification")
        for path in folder.rglob("*.py")
        for number, line in enumerate(path.read_text(encoding="utf-8").splitlines(), 1)
        if label.search(line)
    ]
    assert not found


def test_every_public_name_resolves_and_is_documented():
    for module in (sca, sca.plots):
        assert not [name for name in module.__all__ if not getattr(module, name).__doc__]
