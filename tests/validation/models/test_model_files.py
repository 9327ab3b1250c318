"""The cases of a model, answered in another language."""

import shutil
import subprocess
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from scipy.io import loadmat, savemat

import cvx_sca as sca

TESTS = Path(__file__).parents[2]
FEW = {"families": ["ordinary", "zeros"], "count": 5}


def parts(n):
    """The positive part of v, and the matrix C itself."""
    x, Y = cp.Variable(n, name="x"), cp.Variable((n, 2), complex=True, name="Y")
    v, C = cp.Parameter(n, name="v"), cp.Parameter((n, 2), complex=True, name="C")
    return cp.Problem(cp.Minimize(cp.sum_squares(x - v) + cp.sum_squares(Y - C)), [x >= 0])


def solver(v, C):
    return {"x": np.maximum(v, 0), "Y": C}


def save(path, answers):
    if path.suffix == ".mat":
        savemat(path, {"answers": np.array([*answers, None], object)[:-1]})
    else:
        named = [{f"_{k}": v for k, v in a.items()} if isinstance(a, dict) else {"": a} for a in answers]
        np.savez(path, **{f"answer_{k}{key}": v for k, each in enumerate(named) for key, v in each.items()})
    return path


@pytest.mark.parametrize("suffix", [".mat", ".npz"])
def test_the_file_holds_the_cases_of_validate_and_a_bad_answer_fails_its_own(tmp_path, suffix):
    direct, path = sca.validate(solver, parts, **FEW), tmp_path / f"cases{suffix}"
    assert sca.export_cases(path, parts, **FEW) == len(direct.cases)
    answers = [solver(**case) for case in direct.cases.values()]
    answers[:3] = ["out of range", {"x": answers[1]["x"]}, answers[2] | {"Y": answers[2]["Y"].conj()}]
    report = sca.validate_answers(path, save(tmp_path / f"answers{suffix}", answers), parts)
    np.testing.assert_equal(report.cases, direct.cases)
    assert list(report.table.condition) == ["error", "missing", "optimality"] + [""] * 7


@pytest.mark.parametrize("suffix", [".mat", ".npz"])
def test_format_2_keeps_opening(tmp_path, suffix):
    """The files must never be written again. They hold v = (1, −2), with C = [[1, j], [0, 2]]."""
    answers = save(tmp_path / "a.mat", [{"x": [1, 0], "Y": [[1, 1j], [0, 2]]}])
    assert sca.validate_answers(TESTS / "files" / "format_2" / f"model{suffix}", answers, parts).passed


def test_the_file_needs_its_own_model(tmp_path):
    sca.export_cases(cases := tmp_path / "cases.mat", parts(2), families="ordinary", count=1)
    assert loadmat(cases)["format_version"] == 2
    answers = save(tmp_path / "a.mat", [np.zeros(2)])
    with pytest.raises(sca.InputError, match="give that model too"):
        sca.validate_answers(cases, answers)
    with pytest.raises(sca.InputError, match=r"do not fit this model: .* v has shape"):
        sca.validate_answers(cases, answers, parts(3))
    assert "expected a dict with the keys" in sca.validate_answers(cases, answers, parts(2)).code


@pytest.mark.skipif(not shutil.which("octave-cli"), reason="GNU Octave is not installed")
def test_answers_from_a_script_in_octave(tmp_path):
    (tmp_path / "answer.m").write_text(
        "load cases.mat; answers = arrayfun(@(c) {struct('x', max(c.v, 0), 'Y', c.C)}, cases);"
        "save -v7 answers.mat answers"
    )
    sca.export_cases(tmp_path / "cases.mat", parts, **FEW)
    subprocess.run(["octave-cli", "--norc", "answer.m"], cwd=tmp_path, check=True, timeout=120)
    assert sca.validate_answers(tmp_path / "cases.mat", tmp_path / "answers.mat", parts).passed
