"""Functions in .m files, run by the real GNU Octave."""

import json
import pickle
import re
import shlex
import shutil
import subprocess
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from scipy.io import loadmat
from typer.testing import CliRunner

import cvx_sca as sca
from cvx_sca.cli.app import app
from cvx_sca.validation import matlab_code, matlab_process

needs_octave = pytest.mark.skipif(not shutil.which("octave-cli"), reason="GNU Octave is not installed")
PAGE = Path(__file__).parents[2] / "docs" / "matlab.md"
PLAIN = {"assume": ["no-proximal", "no-linear", "full-rank"], "families": "generic", "count": 3}
RIGHT = "p = max(min((power + cumsum(sort(1 ./ gain))) ./ (1:numel(gain))') - 1 ./ gain, 0);"
CLIPPED = "p = max((power + sum(1 ./ gain)) / numel(gain) - 1 ./ gain, 0);"
y, t, v = cp.Variable(2, name="y"), cp.Variable(name="t"), cp.Parameter(2, name="v")
TWO = cp.Problem(cp.Minimize(cp.sum_squares(y - v) + cp.square(t - v[0])), [y >= 0])


@pytest.fixture(autouse=True)
def in_a_folder_with_octave_alone(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delitem(matlab_process.PROGRAMS, "matlab")


def write(body, head="p = wf(power, gain)", folder="."):
    Path(folder).mkdir(exist_ok=True)
    (path := Path(folder, "wf.m")).write_text(
        f"% A comment.\nfunction {head}\n{body}\nend\n", encoding="utf-8"
    )
    return path


def octave(code):
    subprocess.run(["octave-cli", "--norc", "--eval", code], check=True, timeout=120, capture_output=True)


@needs_octave
@pytest.mark.parametrize(
    ("head", "body"),
    [
        ("p = wf(power, gain)", RIGHT),
        ("[p, level] = wf(gain, ... a note\n  power, ~, varargin)", f"{RIGHT} p = sparse(p');"),
        ("p = wf(c)", f"gain = c.gain; power = c.power; {RIGHT}"),
    ],
)
def test_arguments_go_by_name_or_in_a_struct(head, body):
    sca.assert_valid(write(body, head, 'it\'s: 100% "odd"' if shutil.which("sh") else "."), "power", **PLAIN)


@needs_octave
def test_one_process_answers_all_cases():
    count = "persistent n; n(end + 1) = 1; f = fopen('calls', 'w'); fprintf(f, '%d', numel(n)); fclose(f);"
    assert sca.validate(write(count + RIGHT), "power", **PLAIN)
    assert Path("calls").read_text() == "3"


@needs_octave
def test_the_counterexample_is_shrunk_and_runs_as_matlab_code():
    report = sca.validate(write(CLIPPED), "power", **PLAIN | {"count": 8})
    sub = report.counterexample
    assert (report.condition, sub.gain.shape) == ("budget", (2,))
    octave(f"{report.code}\nsave('-v7', 'out.mat', 'yours')")
    floors = 1 / sub.gain
    assert loadmat("out.mat")["yours"].ravel() == pytest.approx(
        np.maximum((sub.power + floors.sum()) / 2 - floors, 0)
    )
    assert str(pickle.loads(pickle.dumps(report))) == str(report)


@needs_octave
@pytest.mark.parametrize(
    ("body", "condition", "words"),
    [
        ("p = gain(99);", "error", "(wf.m, line 3)"),
        ("error(sprintf('τ\\rdisp(1)'));", "error", "raised an error: τ disp(1)"),
        ("p = (;", "error", "parse error"),
        ("p = @sin;", "error", "function_handle"),
        ("p.x = 1;", "shape", "struct"),
        ("p = [];", "missing", "no answer"),
        ("p = eye(2);", "shape", "returned shape (2, 2)"),
        ("p = NaN * gain;", "nan", "NaN"),
        ("exit(3);", "crash", "exit status 3"),
        ("while true, end;", "timeout", "no answer within 1 s"),
    ],
)
def test_a_fault_fails_only_its_own_case(body, condition, words):
    cases = [sca.PowerSubproblem([1.0, 2, 3], power) for power in (2.0, 1.0)]
    file = write(f"if power > 1, {body} return; end\n{RIGHT}")
    report = sca.validate(
        file, "power", families=[], cases=cases, shrink=False, time_limit=1 if "while" in body else 60
    )
    assert list(report.table.condition) == [condition, condition if "(;" in body else ""]
    assert words in report.table.message.iloc[0]


@needs_octave
@pytest.mark.parametrize(
    ("head", "body", "verdict"),
    [
        ("[t, extra, y] = wf(v)", "y = max(v, 0); t = v(1); extra = 0;", "pass"),
        ("s = wf(c)", "s.y = max(c.v, 0); s.t = c.v(1);", "pass"),
        ("[y, t] = wf(v)", "y = abs(v); t = v(1);", "fail"),
    ],
)
def test_a_model_with_two_variables(head, body, verdict):
    report = sca.validate(write(body, head), TWO, families="ordinary", count=3)
    assert report.verdict == verdict
    assert report.passed or "[y, t] = wf(v)\n% y = [" in report.code


@needs_octave
def test_numbers_and_text_read_back_exactly():
    values = [
        np.array(1 / 3 - 2j),
        np.array([np.inf, -1e-300]),
        np.arange(12.0).reshape(2, 3, 2) * 1j,
        np.ones((1, 2)),
    ]
    words = ["it's", "a\nexit(1) % τ"]
    code = [
        *map(matlab_code.number, values),
        *(f"double(unicode2native({matlab_code.text(w)}, 'UTF-8'))" for w in words),
    ]
    octave(f"x = {{{', '.join(code)}}}; save('-v7', 'out.mat', 'x')")
    wanted = [values[0].reshape(1, 1), values[1][:, None], *values[2:], *([list(w.encode())] for w in words)]
    assert all(map(np.array_equal, loadmat("out.mat")["x"][0], wanted))


@needs_octave
@pytest.mark.parametrize(("body", "status"), [(RIGHT, 0), ("p = 0 * gain;", 1)])
def test_without_either_program_the_printed_steps_give_the_verdict(monkeypatch, body, status):
    monkeypatch.setattr(matlab_process, "PROGRAMS", {})
    file = write(body, folder="Jo's τ")
    options = "--kind power --assume no-proximal,no-linear --family generic --count 2 --out sent --json"
    result = CliRunner().invoke(app, ["validate", str(file), *options.split()])
    said = json.loads(result.stdout)
    assert (result.exit_code, Path(said["script"]).name) == (1, "answer_wf.m")
    octave("cd sent; answer_wf")
    assert CliRunner().invoke(app, shlex.split(said["command"])[1:]).exit_code == status
    with pytest.raises(sca.InputError, match="neither MATLAB nor GNU Octave"):
        sca.validate(file, "power", **PLAIN)


@needs_octave
@pytest.mark.parametrize(("mistake", "status"), [("* V';", 0), ("* V.';", 1)])
def test_the_documented_listing_and_command(mistake, status):
    page = PAGE.read_text(encoding="utf-8")
    Path("waterfill.m").write_text(
        re.findall(r"```matlab\n(.*?)```", page, re.DOTALL)[0].replace("* V';", mistake)
    )
    command = re.findall(r"^cvx-sca (validate waterfill.m .*)", page, re.MULTILINE)[0]
    result = CliRunner().invoke(app, [*command.split(), "--count", "1", "--no-shrink"])
    assert result.exit_code == status, result.output


@pytest.mark.parametrize(
    ("head", "model", "message"),
    [
        ("p = wf(g, P)", "power", "takes P, g, but arguments are matched by name to power"),
        ("wf(gain, power)", "power", "must return the answer"),
        ("[a, b] = wf(v)", TWO, "must return y, t"),
    ],
)
def test_a_signature_that_does_not_fit_is_refused(head, model, message):
    with pytest.raises(sca.InputError, match=message):
        sca.validate(write("", head), model, count=1, families="generic" if model == "power" else "ordinary")


@pytest.mark.parametrize(
    ("name", "message"), [("a'b.m", "a function's name"), ("run.m", "must begin with a function")]
)
def test_a_file_that_is_no_function_is_refused(name, message):
    Path(name).write_text("p = 1;")
    with pytest.raises(sca.InputError, match=message):
        sca.validate(name, "power", **PLAIN)
