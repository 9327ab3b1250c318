"""`solve` and `check`. The public files' expected rates are those of the README that comes with them."""

import json

import numpy as np
import pytest

import cvx_sca as sca
from tests.sample_networks import plain_rate
from tests.sample_runs import DATA, command

ATHEROS = "atheros_mac.npy", "--problem mimo-mac --power 1 --noise 1e4"
NIST = "nist_60ghz_ic.npz", "--problem siso-ic --power 1 --noise -70dBm"
WIFI = (
    "wifi_4x4_raw.mat",
    "--problem siso-ic --power 1 --noise 20dB --axes sample,subcarrier,rx,tx --variable csi_data",
)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def solved(folder, case, options=""):
    done = command(f"solve {case[1]} {options} --json --out run", folder / case[0])
    assert done.exit_code == 0
    return json.loads(done.stdout)


def checked(folder, case, allocation="run"):
    done = command(f"check {case[1]} --json", folder / case[0], allocation)
    return done.exit_code, json.loads(done.stdout)


def test_the_summary_says_how_the_file_was_read_and_ends_with_the_gap():
    options = "--problem mimo-ic --power 10dB --noise 1 --weights 1,2,3 --axes rx_ant,tx_ant,rx,tx,sample"
    done = command(f"solve {options} --iterations 5 --audit-every 0", DATA / "mimo_channels.mat")
    channels = sca.load_channels(DATA / "mimo_channels.mat", "mimo-ic", axes="rx_ant,tx_ant,rx,tx,sample")
    problem, x = sca.MimoIC(channels, 10, 1, weights=[1, 2, 3]), sca.load_result("runs/mimo_channels-1").x
    assert "40 samples, 3 users, 2 receive antennas" in done.stderr
    assert f"{plain_rate(problem, channels, x):#.7g} nats" in done.stdout
    assert done.stdout.splitlines()[-1] == sca.stationarity(problem, x).message


def test_check_takes_a_saved_run_or_its_matlab_file():
    case = "mac_channels.csv", "--problem mimo-mac --power 1,2,3 --noise 0.5"
    facts = solved(DATA, case, "--iterations 5 --refine --mat --audit-every 0")
    for allocation in ("run", "run/allocation.mat"):
        status, report = checked(DATA, case, allocation)
        assert (status, report["gap"]) == (0, facts["stationarity"]["gap"])
    np.save("double.npy", 2 * sca.load_result("run").x)
    status, report = checked(DATA, case, "double.npy")
    assert (status, report["verdict"]) == (1, "infeasible")


@pytest.mark.parametrize(
    ("file", "options", "message"),
    [
        ("missing.npy", "--problem siso-ic", "no such file"),
        ("mimo_channels.mat", "--problem siso-ic", "--axes"),
        ("mac_channels.csv", "--problem mimo-mac --weights 1,2,3", "does not take the key weights"),
    ],
)
def test_bad_input_exits_with_2(file, options, message):
    done = command(f"solve --power 1 --noise 1 {options}", DATA / file)
    assert (done.exit_code, message in done.stderr) == (2, True)


def test_algorithm_1_comes_near_the_atheros_optimum(shared_data):
    facts = solved(shared_data, ATHEROS, "--iterations 300 --set evaluate_every=0")
    assert facts["uniform_rate"] == pytest.approx(4.531934, abs=1e-6)
    assert 0.975 * 5.145538 < facts["ergodic_rate"] < 5.145538 < facts["stationarity"]["optimum"][1]
    assert facts["audit"]["worst_difference"] < 1e-6
    assert checked(shared_data, ATHEROS)[0] == 1


def test_refinement_finds_the_atheros_optimum(shared_data):
    facts = solved(
        shared_data, ATHEROS, "--set refine={tolerance=1e-8} --audit-every 0 --set evaluate_every=0"
    )
    assert facts["ergodic_rate"] == pytest.approx(5.145538, abs=1e-6)
    status, report = checked(shared_data, ATHEROS)
    assert (status, [user["rank"] for user in report["table"]]) == (0, [1, 1, 1])


def test_algorithm_1_beats_plain_ascent_on_the_nist_file(shared_data):
    facts = solved(shared_data, NIST, "--refine")
    assert facts["uniform_rate"] == pytest.approx(9.216468, abs=1e-6)
    assert 19.555390 < sca.load_result("run").history["ergodic_rate"][199] <= facts["ergodic_rate"]
    assert checked(shared_data, NIST)[0] == 0


def test_a_typical_seed_ends_in_the_known_range_on_the_nist_file(shared_data):
    """The range is that of four seeds, so single seeds do fall outside it."""
    scenario = {
        "problem": "siso-ic",
        "file": shared_data / NIST[0],
        "power": 1,
        "noise": 1e-10,
        "batch_size": 1,
    }
    assert 21.8 < sca.sweep(scenario, {"seed": range(9)}, workers=1)["ergodic_rate"].median() < 22.4


def test_the_raw_wifi_file_is_refined_to_a_stationary_point(shared_data):
    facts = solved(shared_data, WIFI, "--refine")
    assert facts["channels"].endswith("98 samples, 4 users, 256 subcarriers")
    assert facts["uniform_rate"] == pytest.approx(383.523074, abs=1e-6)
    assert facts["ergodic_rate"] == pytest.approx(1222.0963, rel=0.01)  # Another stationary point will do.
    assert checked(shared_data, WIFI)[0] == 0


@pytest.mark.filterwarnings("ignore::cvx_sca.errors.ConvergenceWarning")
def test_minimum_rates_are_met_or_else_the_run_fails():
    """With gains 1 and cross gains 4, user 0 sends at full power and user 1 just reaches its SINR of 1/10."""
    np.save("H.npy", np.array([[1.0, 2.0], [2.0, 1.0]]).reshape(1, 2, 2, 1))
    words = "solve H.npy --problem siso-ic --power 1 --noise 1 --weights 10,1 --json --set minimum_rates="
    met = command(f"{words}[0,{np.log(1.1)}]")
    assert met.exit_code == 0
    assert json.loads(met.stdout)["user_rates"] == pytest.approx(np.log([1 + 1 / 3, 1.1]), abs=1e-5)
    unmet = command(f"{words}[1,1]")
    assert (unmet.exit_code, json.loads(unmet.stdout)["status"]) == (1, "infeasible")
