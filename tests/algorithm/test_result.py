import json
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.io import loadmat

import cvx_sca as sca
from cvx_sca.algorithm.allocations import load_allocation
from tests.sample_networks import KINDS, network, plain_rate
from tests.sample_runs import assert_same_allocation, assert_same_run, modelled_problem

FORMAT_1 = Path(__file__).parents[1] / "files" / "format_1"
EVERYTHING = {"record": ["iterates", "user_rates", "gap"], "refine": True, "starts": 2, "evaluate_every": 3}


@pytest.fixture(scope="module")
def result():
    return sca.solve(network("siso-ic")[0], iterations=5, seed=3)


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("settings", [EVERYTHING, {"evaluate_every": None}, {"iterations": 0}])
def test_a_run_comes_back_exactly(tmp_path, kind, settings):
    result = sca.solve(network(kind)[0], **{"iterations": 7} | settings)
    loaded = sca.load_result(result.save(tmp_path / "new" / "run"))
    assert_same_run(loaded, result)
    assert_same_run(sca.load_result(loaded.save(tmp_path / "again")), result)


def test_a_modelled_problems_nested_lists_come_back(tmp_path):
    result = sca.solve(
        modelled_problem(), iterations=3, batch_size=1, record=["iterates"], evaluation_samples=5
    )
    assert_same_run(sca.load_result(result.save(tmp_path, mat=True)), result)
    cells = loadmat(tmp_path / "allocation.mat", simplify_cells=True)["x"]
    assert_same_allocation([cells[0], cells[1][1]], [result.x[0], result.x[1][1]])
    with pytest.raises(sca.InputError, match="modelled problem"):
        load_allocation(tmp_path, network("siso-ic")[0])


def test_the_files_open_without_the_package(tmp_path, result):
    result.save(tmp_path, mat=True)
    manifest = json.loads((tmp_path / "run.json").read_text())
    assert (manifest["format_version"], manifest["settings"]["seed"]) == (1, 3)
    assert manifest["versions"]["numpy"] == version("numpy")
    assert pd.read_csv(tmp_path / "history.csv")["iteration"].tolist() == [1, 2, 3, 4, 5]
    assert_same_allocation(np.load(tmp_path / "allocation.npy"), result.x)
    assert_same_allocation(loadmat(tmp_path / "allocation.mat")["x"], result.x)
    for source in (tmp_path, tmp_path / "run.json", tmp_path / "allocation.mat"):
        assert_same_allocation(load_allocation(source, network("siso-ic")[0]), result.x)


def test_format_1_keeps_opening():
    """The folders were written by version 0.1.0, and must never be written again."""
    loaded, (problem, channels) = sca.load_result(FORMAT_1 / "network"), network("mimo-mac")
    assert (loaded.status, loaded.settings["seed"], loaded.versions["cvx-sca"]) == ("stationary", 5, "0.1.0")
    assert loaded.value == pytest.approx(plain_rate(problem, channels, loaded.x), rel=1e-12)
    assert loaded.value == loaded.history["ergodic_rate"].iloc[-1] == loaded.starts["value"].max()
    assert_same_allocation(loaded.history["x"].iloc[-1], loaded.x)

    loaded = sca.load_result(FORMAT_1 / "modelled")
    assert modelled_problem().ergodic_cost(loaded.x, samples=5) == pytest.approx(loaded.value, rel=1e-12)
    assert_same_allocation(loaded.history["x"].iloc[-1], loaded.x)


def test_overwriting_must_be_asked_for_and_touches_only_the_run(tmp_path, result):
    sca.solve(network("mimo-ic")[0], iterations=2, record=["iterates"]).save(tmp_path, mat=True)
    (tmp_path / "notes.txt").write_text("mine")
    before = contents(tmp_path)
    with pytest.raises(sca.InputError, match=r"already holds a saved run.*overwrite=True"):
        result.save(tmp_path)
    assert contents(tmp_path) == before
    result.save(tmp_path, overwrite=True)
    assert set(contents(tmp_path)) == {"run.json", "history.csv", "allocation.npy", "notes.txt"}
    assert_same_run(sca.load_result(tmp_path), result)


def test_someone_elses_history_is_not_replaced(tmp_path, result):
    (tmp_path / "history.csv").write_text("mine")
    with pytest.raises(sca.InputError, match=r"already holds history\.csv"):
        result.save(tmp_path)
    with pytest.raises(sca.InputError, match="it is a file"):
        result.save(tmp_path / "history.csv")
    assert contents(tmp_path) == {"history.csv": b"mine"}


def full_disk(*_, **__):
    raise OSError("No space left on device")


def test_a_failed_write_leaves_the_earlier_run(tmp_path, result, monkeypatch):
    before = contents(result.save(tmp_path))
    monkeypatch.setattr(np, "save", full_disk)
    with pytest.raises(OSError, match="No space"):
        sca.solve(network("siso-ic")[0], iterations=2).save(tmp_path, overwrite=True)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("moved", [0, 1, 2])
def test_a_half_moved_run_does_not_open(tmp_path, result, monkeypatch, moved):
    result.save(tmp_path)
    replace, moves = Path.replace, iter([Path.replace] * moved + [full_disk])
    monkeypatch.setattr(
        Path, "replace", lambda a, b: (next(moves) if b.parent == tmp_path else replace)(a, b)
    )
    with pytest.raises(OSError, match="No space"):
        result.save(tmp_path, overwrite=True)
    with pytest.raises(sca.InputError, match="not a saved run"):
        sca.load_result(tmp_path)


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("run.json", lambda old: old.replace(b'_version": 1', b'_version": 2'), "format version 2.*upgrade"),
        ("run.json", lambda old: b"[]", "not written by cvx-sca"),
        ("run.json", lambda old: old[:50], "damaged"),
        ("history.csv", lambda old: b"".join(old.splitlines(True)[:-1]), "cut off or edited"),
        ("history.csv", lambda old: old[:-30], "damaged"),
        ("allocation.npy", lambda old: old[:-8], "damaged"),
    ],
)
def test_damage_is_named(tmp_path, result, name, damage, message):
    file = result.save(tmp_path) / name
    file.write_bytes(damage(file.read_bytes()))
    with pytest.raises(sca.InputError, match=message):
        sca.load_result(tmp_path)


def test_a_pickled_allocation_is_refused(tmp_path, result):
    np.save(result.save(tmp_path) / "allocation.npy", np.array([{}], dtype=object))
    with pytest.raises(sca.InputError, match="allow_pickle=False"):
        sca.load_result(tmp_path)
