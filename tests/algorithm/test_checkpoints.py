import json
import shutil
from functools import partial
from itertools import count
from pathlib import Path

import numpy as np
import pytest

import cvx_sca as sca
from cvx_sca.algorithm import checkpoints
from cvx_sca.algorithm.iteration import METHODS
from tests.algorithm import stored_runs
from tests.sample_models import tracking
from tests.sample_networks import network
from tests.sample_runs import assert_same_run, modelled_problem


@pytest.fixture
def checkpoint(tmp_path):
    return sca.Checkpoint(tmp_path / "deep" / "progress")


def stop_at(call):
    """A callback that presses Ctrl-C in its `call`-th iteration."""
    calls = count(1)

    def callback(state):
        if next(calls) == call:
            raise KeyboardInterrupt

    return callback


def assert_resumes(make, checkpoint, stops, **settings):
    """Each of `stops` loses only the iteration under way, and the end is that of an unbroken run."""
    for stop in stops:
        with pytest.raises(KeyboardInterrupt):
            sca.solve(make(), checkpoint=checkpoint, callback=stop_at(stop), **settings)
    rest = []
    resumed = sca.solve(make(), checkpoint=checkpoint, callback=rest.append, **settings)
    assert len(rest) == settings["iterations"] * settings.get("starts", 1) - sum(stops) + len(stops)
    assert_same_run(resumed, sca.solve(make(), **settings), ignore=["seconds"])
    assert resumed.history["seconds"].is_monotonic_increasing


@pytest.mark.parametrize("kind", ["siso-ic", "mimo-ic"])
@pytest.mark.parametrize("method", METHODS)
def test_every_method_resumes_bit_for_bit(checkpoint, kind, method):
    noise = 0.1 * ("pricing" in method)
    settings = {"method": method, "iterations": 12, "price_noise": noise, "record": ["iterates"]}
    assert_resumes(lambda: network(kind)[0], checkpoint, [1, 4, 5], **settings)


@pytest.mark.parametrize("stops", [[3], [7], [8, 6], [18]])
def test_several_refined_starts_on_random_channels_resume(checkpoint, stops):
    def make():
        return sca.SisoIC(sca.GaussianChannels(network("siso-ic")[1][0], 0.3), 5.0)

    settings = {"starts": 3, "refine": sca.Refinement(samples=5), "evaluation_samples": 9, "batch_size": 2}
    assert_resumes(make, checkpoint, stops, iterations=6, record=["gap", "user_rates"], **settings)


@pytest.mark.parametrize("settings", [{"solver": "oracle"}, {"audit_every": 2}])
def test_runs_with_the_oracle_resume(checkpoint, settings):
    assert_resumes(lambda: network("siso-ic")[0], checkpoint, [3], iterations=4, **settings)


def test_a_modelled_problem_resumes(checkpoint):
    settings = {"iterations": 4, "batch_size": 1, "evaluation_samples": 5, "record": ["iterates"]}
    assert_resumes(modelled_problem, checkpoint, [3], **settings)
    with pytest.raises(sca.InputError, match="cannot resume"):
        sca.solve(modelled_problem(2.0), **settings, checkpoint=checkpoint)


def test_an_interrupted_refinement_is_done_again(checkpoint):
    calls, limit = count(), [20]

    def solver(sub):
        if next(calls) == limit[0]:
            raise KeyboardInterrupt
        return sca.solve_subproblem(sub).x

    run = partial(sca.solve, network("siso-ic")[0], solver=solver, iterations=4, refine=True)
    with pytest.raises(KeyboardInterrupt):
        run(checkpoint=checkpoint)
    assert_same_run(run(checkpoint=checkpoint, callback=stop_at(1)), run(), ignore=["seconds"])


def test_a_finished_run_is_not_run_again(checkpoint):
    run = partial(sca.solve, network("mimo-mac")[0], iterations=4, checkpoint=checkpoint)
    assert_same_run(run(), run(callback=stop_at(1)))


def own_steps(exponent):
    """Rules that differ in their values, but not in their names."""
    return sca.StepSizes(gamma=lambda t: t**-exponent)


def one_entry_changed(channels):
    changed = channels.copy()
    changed[-1, 0, 0, 0] *= 1 + 1e-12
    return changed


@pytest.mark.parametrize(
    ("model", "settings", "message"),
    [
        ({}, {"seed": 1}, r"seed 0 \(now 1\)"),
        ({}, {"iterations": 9}, r"iterations 4 \(now 9\)"),
        ({}, {"method": "proximal-gradient"}, "method best-response"),
        ({}, {"x0": np.zeros((3, 5))}, "other x0"),
        ({}, {"steps": own_steps(0.8)}, "other step sizes"),
        ({"channels": one_entry_changed(network("siso-ic")[1])}, {}, "other channels"),
        ({"power": 2.0}, {}, "other power"),
        ({"noise": 2.0}, {}, "other noise"),
        ({"weights": 2.0}, {}, "other weights"),
        ({"mask": 0.9}, {}, "other mask"),
    ],
)
def test_another_run_is_refused_and_the_file_kept(checkpoint, model, settings, message):
    base = {"channels": network("siso-ic")[1], "power": 1.0}
    usual = {"iterations": 4, "steps": own_steps(0.7), "checkpoint": checkpoint}
    sca.solve(sca.SisoIC(**base), **usual)
    before = checkpoint.path.read_bytes()
    with pytest.raises(sca.InputError, match=f"cannot resume.*{message}"):
        sca.solve(sca.SisoIC(**base | model), **usual | settings)
    assert checkpoint.path.read_bytes() == before


def test_other_package_versions_get_a_warning(checkpoint, monkeypatch):
    run = partial(sca.solve, network("siso-ic")[0], iterations=2, checkpoint=checkpoint)
    versions = run().versions
    monkeypatch.setattr(checkpoints, "package_versions", lambda: versions | {"numpy": "99"})
    with pytest.warns(UserWarning, match=r"numpy .* \(now 99\)"):
        run()


@pytest.mark.parametrize("damage", [lambda old: old[:-40], lambda old: b"", lambda old: b"my notes"])
def test_a_damaged_or_foreign_file_is_refused_and_kept(checkpoint, damage):
    run = partial(sca.solve, network("siso-ic")[0], iterations=2, checkpoint=checkpoint)
    run()
    checkpoint.path.write_bytes(damaged := damage(checkpoint.path.read_bytes()))
    with pytest.raises(sca.InputError, match="damaged, or not a checkpoint"):
        run()
    assert checkpoint.path.read_bytes() == damaged


def test_a_full_disk_does_not_end_the_run(checkpoint, monkeypatch):
    def fill(state):
        monkeypatch.setattr(checkpoints, "_write", full_disk)

    def full_disk(*_):
        raise OSError("No space left on device")

    with pytest.warns(UserWarning, match="could not update the checkpoint"):
        result = sca.solve(network("siso-ic")[0], iterations=3, checkpoint=checkpoint, callback=fill)
    assert len(result.history) == 3


def test_bad_input_leaves_no_file_to_block_the_corrected_call(checkpoint):
    with pytest.raises(sca.InputError, match="wmmse"):
        sca.solve(network("mimo-mac")[0], method="wmmse", checkpoint=checkpoint)
    assert not checkpoint.path.exists()
    with pytest.raises(sca.InputError, match="must be a Checkpoint"):
        sca.solve(network("mimo-mac")[0], checkpoint="run.npz")
    with pytest.raises(sca.InputError, match="seconds"):
        sca.Checkpoint("run.npz", seconds=-1)


@pytest.mark.parametrize("refine", [True, sca.Refinement(samples=200)])
def test_a_checkpoint_that_stored_the_default_samples_as_200_resumes(checkpoint, refine):
    run = partial(sca.solve, network("siso-ic")[0], iterations=4, checkpoint=checkpoint)
    first, arrays = run(refine=refine), dict(np.load(checkpoint.path))
    record = json.loads(arrays["record"].tobytes())
    record["identity"]["refine"] = {"tolerance": 1e-6, "iterations": 5000, "samples": 200}
    np.savez(checkpoint.path, **arrays | {"record": np.frombuffer(json.dumps(record).encode(), np.uint8)})
    assert run(refine=refine).history.equals(first.history)
    with pytest.raises(sca.InputError, match="refine"):
        run(refine=sca.Refinement(samples=100))


def test_a_modelled_run_begun_with_other_defaults_resumes_with_those(checkpoint):
    """Earlier versions started at the centre of each set, and took τ from the set's size."""
    problem = tracking(np.arange(12.0).reshape(6, 2), radius=50.0)
    then = {"tau": 0.3, "x0": problem.export(problem.feasible_set.uniform())}

    with pytest.raises(KeyboardInterrupt):
        sca.solve(problem, iterations=6, checkpoint=checkpoint, callback=stop_at(3), **then)
    whole = sca.solve(problem, iterations=6, **then)
    for _ in range(2):
        resumed = sca.solve(problem, iterations=6, checkpoint=checkpoint)
        assert np.array_equal(resumed.x, whole.x)
        assert resumed.settings["tau"] == [0.3]


@pytest.mark.filterwarnings("ignore:.*was written with")
@pytest.mark.parametrize("name", ["sets", "averaged", "minimum rates"])
def test_a_checkpoint_of_the_last_release_resumes_its_own_problem_alone(name, tmp_path):
    path = shutil.copy(Path(__file__).with_name("checkpoints_0_2") / f"{name.split()[0]}.npz", tmp_path)
    seen, settings = [], stored_runs.SETTINGS | {"checkpoint": sca.Checkpoint(path)}
    with pytest.raises(sca.InputError, match="cannot resume"):
        sca.solve(stored_runs.problem(name, weight=0.4), **settings)
    result = sca.solve(
        stored_runs.problem(name), callback=lambda state: seen.append(state.iteration), **settings
    )
    assert seen == list(range(6, 13))
    assert result.settings["batch_size"] == 1
    assert result.status == ("iteration-limit" if name == "sets" else "stationary")
