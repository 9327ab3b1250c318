"""The package in other people's programs and batch systems: copies, tables, caches, signals and full
disks."""

import copy
import errno
import json
import os
import pickle
import signal
import subprocess
import sys
import time
from pathlib import Path

import cvxpy as cp
import h5py
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.io import savemat

import cvx_sca as sca
from cvx_sca.files.atomic import locked
from cvx_sca.solvers import kernel_cache
from tests.sample_runs import command

H = np.random.default_rng(0).rayleigh(size=(3, 2, 2, 2))
NETWORK = "--problem siso-ic --power 10 --noise 1"
COPIES = [copy.deepcopy, lambda thing: pickle.loads(pickle.dumps(thing))]
x, a = cp.Variable(2), cp.Parameter(2, name="a")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("h.npy", H)
    return tmp_path


@pytest.mark.parametrize("twin", COPIES)
def test_problems_results_and_reports_can_be_copied(twin):
    model = cp.Problem(cp.Minimize(x[0] * x[1]), [cp.norm(x) <= 1])
    problems = [
        sca.ModelledProblem([sca.User(x)], [cp.sum_squares(x - a)], samples={a: np.eye(2)}),
        sca.ModelledProblem.from_cvxpy(model),
        sca.SisoIC(H, 10.0, minimum_rates=0.1),
        sca.SisoIC(H, 10.0),
    ]
    for problem in problems:
        result = sca.solve(problem, iterations=2, refine=True)
        assert sca.solve(twin(problem), iterations=2, refine=True).value == pytest.approx(result.value)
        for thing in (result, sca.stationarity(problem, result.x), sca.explain(problem, 0, 1)):
            assert repr(twin(thing)) == repr(thing)
    others = [
        sca.global_bound(problem, 1.0),
        sca.solve_each(problem),
        sca.check_iteration(lambda p: p, problem),
    ]
    assert [repr(twin(thing)) for thing in others] == list(map(repr, others))


def test_a_deep_copy_still_answers_to_its_sampler():
    problem = sca.ModelledProblem([sca.User(x)], [cp.sum_squares(x - a)], lambda rng: {a: rng.normal(size=2)})
    assert copy.deepcopy(problem).ergodic_cost({x: [1, 2]}) == problem.ergodic_cost([[1, 2]])


def test_a_table_as_a_point_has_a_row_for_each_user():
    y = cp.Variable(2)
    problem = sca.ModelledProblem([sca.User(x), sca.User(y)], [x @ [1, 10] + y @ [100, 1000]])
    assert problem.ergodic_cost(pd.DataFrame([[1, 2], [3, 4]], index=[1, 0])) == 4321


def test_samples_may_be_mixed_nullable_or_sparse():
    def cost(table):
        return sca.ModelledProblem([sca.User(x)], [a @ x], samples={a: table}).ergodic_cost([[1, 10]])

    mixed = pd.DataFrame({"size": [1.0, 3.0], "flag": [True, False]})
    assert [cost(t) for t in (mixed, mixed.convert_dtypes(), sparse.coo_array(mixed.astype(float)))] == [
        7
    ] * 3
    with pytest.raises(sca.InputError, match="NaN"):
        cost(pd.DataFrame({"size": [1, None], "flag": [True, False]}).convert_dtypes())


def test_no_weights_are_equal_weights():
    assert sca.SisoIC(H, 1.0, weights=None).weights.tolist() == [1, 1]


def test_the_caches_key_follows_every_kernel_and_what_it_imports(tmp_path, monkeypatch):
    files = {"one.py": "\nfrom cvx_sca.two import K\n@kernel\n", "two.py": "K = 1", "three.py": ""}
    monkeypatch.setattr(kernel_cache, "PACKAGE", tmp_path)
    digests = []
    for changed in (None, *files):
        for name, text in files.items():
            (tmp_path / name).write_text(text + "#" * (name == changed))
        digests.append(kernel_cache.sources_digest.__wrapped__())
    assert [digest == digests[0] for digest in digests[1:]] == [False, False, True]


def test_a_cache_that_cannot_be_written_costs_only_the_compilation(monkeypatch):
    from cvx_sca.solvers.compiled import kernel

    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("numba.core.caching.IndexDataCacheFile.save", full)
    twice = kernel(lambda number: 2 * number)
    assert twice(21) == 42
    assert twice._cache._cache_file._source_stamp[1] == kernel_cache.sources_digest()


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no SIGTERM to catch")
def test_sigterm_acts_as_ctrl_c_in_any_command(folder, monkeypatch):
    monkeypatch.setattr("cvx_sca.cli.reading.Reading.of", lambda *_: os.kill(os.getpid(), signal.SIGTERM))
    before = signal.getsignal(signal.SIGTERM)
    assert command(f"bound h.npy {NETWORK}").exit_code == 130
    assert signal.getsignal(signal.SIGTERM) == before


def test_a_folder_is_locked_during_the_work(folder, monkeypatch):
    def try_to_lock(*_):
        code = "import pathlib, cvx_sca.files.atomic as a; a.locked(pathlib.Path('out')).__enter__()"
        raise sca.InputError(
            subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
        )

    monkeypatch.setattr("cvx_sca.cli.reading.Reading.of", try_to_lock)
    assert "another command is writing" in command(f"bound h.npy {NETWORK} --out out").stderr
    with locked(folder):
        assert not Path("out").exists()


@pytest.mark.parametrize(
    ("words", "file"), [("bound --tolerance 1", "bound.npy"), ("solve", "allocation.npy")]
)
def test_a_result_that_cannot_be_saved_is_printed(folder, monkeypatch, words, file):
    def full(path, *_, **__):
        Path(path).touch()
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(np, "save", full)
    run = command(f"{words} h.npy {NETWORK} --out out --json")
    printed = json.loads(run.stdout)
    assert run.exit_code == 2
    assert printed["status"]
    assert file in printed["error"]
    assert ".partial" not in printed["error"]


@pytest.mark.skipif(not Path("/proc").is_dir(), reason="it reads the state of a process from /proc")
def test_a_busy_worker_ends_with_its_sweep():
    worker = "from cvx_sca.experiments.workers import _watch; import os, time; _watch(os.getppid()); "
    worker += "print(os.getpid(), flush=True); time.sleep(99)"
    code = f"import subprocess, sys; subprocess.run([sys.executable, '-c', {worker!r}])"
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE) as sweep:
        assert int(sweep.stdout.readline())
        began, _ = time.monotonic(), sweep.kill()
        assert sweep.stdout.read() == b""  # The pipe closes when the worker has ended.
    assert time.monotonic() - began < 90


def test_hdf5_elements_may_be_arrays(folder):
    with h5py.File("h.h5", "w") as file:
        file.create_dataset("H", (3, 2), np.dtype((float, (2, 2))))[...] = H
    assert np.array_equal(sca.load_channels("h.h5", "siso-ic"), H)


def test_a_file_that_is_open_elsewhere_is_not_called_damaged(folder):
    with h5py.File("h.h5", "w") as file:
        file["H"] = H
        file.flush()
        code = "import cvx_sca; cvx_sca.load_channels('h.h5', 'siso-ic')"
        said = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    assert "another program has it open" in said


def test_inspect_says_what_a_file_is_not_and_what_else_it_could_be(folder):
    savemat("sweep.mat", {"power_dB": np.arange(0.0, 30, 5), "rate": np.log1p(np.arange(6.0))})
    assert json.loads(command("inspect sweep.mat --json").stdout)["command"] is None
    Path("own.toml").write_text('problem = "siso-ic"')
    assert "cvx-sca run own.toml" in command("inspect own.toml").stderr
    savemat("down.mat", {"H": np.ones((2, 16, 3, 50)) * 1j})
    said = command("inspect down.mat").stdout
    assert "--problem downlink --axes rx_ant,tx_ant,user,sample" in said
    assert "--problem mimo-mac" in said


def test_check_remembers_the_options_of_a_saved_run(folder):
    np.save("turned.npy", H.transpose(1, 2, 3, 0))
    options = f"{NETWORK} --axes rx,tx,subcarrier,sample --weights 1,3"
    solved = json.loads(command(f"solve turned.npy {options} --refine --out run --json").stdout)
    checked = json.loads(command("check turned.npy run --json").stdout)
    assert (checked["verdict"], checked["value"]) == ("stationary", pytest.approx(solved["ergodic_rate"]))
    assert json.loads(command("check turned.npy run --power 20 --json").stdout)["verdict"] == "not stationary"
    assert "--problem and --power and --noise" in command("check h.npy run/allocation.npy").stderr
    assert "cvx-sca run siso-ic" in command("--help").stdout
