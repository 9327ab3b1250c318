import shutil
import subprocess
from dataclasses import fields
from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy.io import loadmat, savemat
from scipy.sparse import csc_array

import cvx_sca as sca
from cvx_sca.files.reading import read_variables
from verification.channel_writers import write_matlab_73

FORMAT_1 = Path(__file__).parents[1] / "files" / "format_1" / "cases"
CLASSIC = ["no-proximal", "no-linear"]
TEXTBOOK = sca.PowerSubproblem(1 / np.array([0.8, 1.0, 1.2]), 1.0)
OPTIMUM = np.array([8, 5, 2]) / 15


def save_answers(path, answers, write=savemat):
    if path.suffix == ".npz":
        np.savez(path, **{f"answer_{index}": answer for index, answer in enumerate(answers)})
    else:
        cells = np.empty(len(answers), object)
        for index, answer in enumerate(answers):
            cells[index] = answer
        write(path, {"answers": cells})
    return path


@pytest.mark.parametrize("suffix", [".mat", ".npz"])
@pytest.mark.parametrize("kind", ["power", "covariance"])
def test_the_file_holds_exactly_the_cases_of_validate(tmp_path, kind, suffix):
    families = ["single", "rank-deficient"]
    options = {
        "families": families,
        "masks": kind == "power",
        "count": 3,
        "seed": 4,
        "assume": "negative-linear",
    }
    direct = sca.validate("oracle", kind, isolate=False, **options)
    path = tmp_path / "new" / f"cases{suffix}"
    assert sca.export_cases(path, kind, **options) == len(direct.cases)
    answers = [sca.solve_subproblem(sub, "oracle").x for sub in direct.cases.values()]
    report = sca.validate_answers(path, save_answers(tmp_path / f"answers{suffix}", answers))
    assert (report.passed, report.kind, report.assume) == (True, kind, ("negative-linear",))
    assert list(report.cases) == list(direct.cases)
    for name, sub in direct.cases.items():
        for field in fields(sub):
            read, written = getattr(report.cases[name], field.name), getattr(sub, field.name)
            np.testing.assert_array_equal(read, written, strict=True)


@pytest.mark.parametrize(("suffix", "write"), [(".mat", savemat), (".mat", write_matlab_73), (".npz", None)])
def test_a_bad_answer_fails_only_its_own_case(tmp_path, suffix, write):
    answers = [OPTIMUM[:, None], OPTIMUM[None], [], "index out of range", np.eye(3), 2 * OPTIMUM, 3 * OPTIMUM]
    sca.export_cases(tmp_path / "cases.mat", "power", families=[], cases=[TEXTBOOK] * len(answers))
    report = sca.validate_answers(
        tmp_path / "cases.mat", save_answers(tmp_path / f"a{suffix}", answers, write)
    )
    assert list(report.table.condition) == ["", "", "missing", "error", "shape", "budget", "budget"]
    assert "index out of range" in report.table.message["custom/3"]
    assert "custom/6, is cases(7)" in str(report)


@pytest.mark.parametrize("suffix", [".mat", ".npz"])
def test_format_1_keeps_opening(tmp_path, suffix):
    """The files were written by version 0.1.0, and must never be written again."""
    optima = {"power": [OPTIMUM, np.array([1, 5])], "covariance": [np.array([[1, 1j], [-1j, 1]]) / 2]}
    for kind, answers in optima.items():
        report = sca.validate_answers(FORMAT_1 / f"{kind}{suffix}", save_answers(tmp_path / "a.mat", answers))
        assert (report.passed, report.kind, len(report.cases)) == (True, kind, len(answers))


def test_a_sparse_answer_is_judged_and_a_struct_or_cell_is_not(tmp_path):
    sca.export_cases(tmp_path / "cases.mat", "power", families=[], cases=[TEXTBOOK] * 3)
    answers = [csc_array(OPTIMUM[None]), {"p": OPTIMUM}, OPTIMUM.astype(object)]
    report = sca.validate_answers(tmp_path / "cases.mat", save_answers(tmp_path / "a.mat", answers))
    assert list(report.table.condition) == ["", "shape", "shape"]


@pytest.mark.parametrize("matrix", [np.array([[0, 0, 2j], [1, 0, 3]]), np.zeros((2, 3))])
def test_sparse_matrices_read_the_same_from_both_matlab_formats(tmp_path, matrix):
    stored = csc_array(matrix)
    savemat(tmp_path / "7.mat", {"X": stored})
    with h5py.File(tmp_path / "73.mat", "w") as file:
        file["X/jc"] = np.uint64(stored.indptr)
        if stored.nnz:
            file["X/ir"] = np.uint64(stored.indices)
            file["X/data"] = stored.data.view([("real", float), ("imag", float)])
        file["X"].attrs.update(MATLAB_class="double", MATLAB_sparse=np.uint64(2))
    for name in ("7.mat", "73.mat"):
        np.testing.assert_array_equal(read_variables(tmp_path / name)["X"], matrix, strict=True)


def test_exported_cases_are_not_replaced_unasked(cases):
    before = cases.read_bytes()
    with pytest.raises(sca.InputError, match="overwrite=True"):
        sca.export_cases(cases, "power", families=[], cases=[TEXTBOOK] * 2)
    assert cases.read_bytes() == before
    assert sca.export_cases(cases, "power", families=[], cases=[TEXTBOOK] * 2, overwrite=True) == 2


@pytest.fixture
def cases(tmp_path):
    sca.export_cases(tmp_path / "cases.mat", "power", families=[], cases=TEXTBOOK)
    return tmp_path / "cases.mat"


@pytest.mark.parametrize(
    ("name", "write", "message"),
    [
        ("a.mat", lambda path: None, "no such file"),
        ("a.txt", lambda path: None, "must end in .mat or .npz"),
        ("a.mat", lambda path: path.write_text("# Created by Octave\n" * 20), "-v7"),
        ("a.npz", lambda path: np.savez(path, answer_0=np.array([{}])), "plain arrays"),
        ("a.mat", lambda path: savemat(path, {"answers": OPTIMUM}), "cell array named answers"),
        ("a.mat", lambda path: save_answers(path, [OPTIMUM] * 2), "2 answers, but there are 1 cases"),
        ("a.npz", lambda path: save_answers(path, [OPTIMUM] * 2), "it has answer_1"),
        ("a.npz", lambda path: np.savez(path, x=OPTIMUM), "none of them"),
    ],
)
def test_a_bad_file_of_answers_is_refused(cases, name, write, message):
    write(cases.with_name(name))
    with pytest.raises(sca.InputError, match=message):
        sca.validate_answers(cases, cases.with_name(name))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format_version": 3}, "format_version is"),
        ({"format_version": None}, "not a file of cases"),
        ({"cases": None}, "lacks the variable 'cases'"),
        ({"cases": np.eye(2)}, "damaged"),
    ],
)
def test_a_bad_file_of_cases_is_refused(cases, changes, message):
    stored = loadmat(cases) | changes
    savemat(cases, {key: value for key, value in stored.items() if value is not None and key[0] != "_"})
    with pytest.raises(sca.InputError, match=message):
        sca.validate_answers(cases, save_answers(cases.with_name("a.mat"), [OPTIMUM]))


@pytest.mark.skipif(not shutil.which("octave-cli"), reason="GNU Octave is not installed")
@pytest.mark.parametrize("option", ["-v6", "-v7", "-hdf5"])
def test_octaves_kinds_of_answer(tmp_path, option):
    sca.export_cases(tmp_path / "cases.mat", "power", families=[], cases=[TEXTBOOK] * 4)
    script = f"answers = {{[8 5 2] / 15, [], 'τ is 0', ['not'; 'now']}}; save {option} a.mat answers"
    subprocess.run(["octave-cli", "--norc", "--eval", script], cwd=tmp_path, check=True, timeout=120)
    table = sca.validate_answers(tmp_path / "cases.mat", tmp_path / "a.mat").table
    assert list(table.condition) == ["", "missing", "error", "error"]
    assert list(table.message[2:]) == ["raised τ is 0", "raised not now"]
