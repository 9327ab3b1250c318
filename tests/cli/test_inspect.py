import json
import shlex
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.io import savemat

from cvx_sca import load_channels
from cvx_sca.cli import running
from tests.sample_runs import DATA, command

H = np.random.default_rng(0).normal(size=(6, 3, 3, 4, 2)) @ [1, 1j]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def inspect(*words):
    done = command("inspect --json", *words)
    assert done.exit_code == 0, done.output
    return json.loads(done.stdout)


def as_suggested(found):
    """The channels that the suggested command reads."""
    _, _, file, *flags, refine = shlex.split(found["command"])
    assert refine == "--refine"
    options = {flag[2:]: value for flag, value in zip(flags[::2], flags[1::2], strict=True)}
    return load_channels(
        file, **{key: options[key] for key in options.keys() - {"power", "noise", "serving"}}
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({"H": H, "positions": np.ones((500, 2))}, H),
        ({"H": H.transpose(1, 2, 3, 0)}, H),
        ({"H_re": H.real, "H_im": H.imag, "tones": np.arange(4)}, H),
        ({"H": np.stack([H.real, H.imag], -1)}, H),
        ({"G": 80 - 20 * np.log10(abs(H))}, abs(H) / 1e4),
        ({"gain": abs(H) ** 2}, abs(H)),
        ({"H": np.column_stack([np.arange(6), H[..., 0].reshape(6, 9)])}, H[..., :1]),
        ({"H": H * [np.nan, 1, 1, 1]}, H * [0, 1, 1, 1]),
    ],
)
def test_the_suggested_command_reads_the_channels(variables, expected):
    savemat("my file.mat", variables)
    found = inspect("my file.mat")
    assert [entry["name"] for entry in found["variables"]] == list(variables)
    assert_allclose(as_suggested(found), expected)


@pytest.mark.parametrize(
    ("shape", "given", "problem", "expected"),
    [
        ((5, 3, 16), "", "downlink", (5, 3, 1, 1, 1, 16)),
        ((3, 4), "--problem downlink", "downlink", (1, 3, 1, 1, 1, 4)),
        ((5, 5), "--problem mimo-mac", "mimo-mac", (5, 5, 1, 1)),
        ((5, 3, 2, 4), "", "mimo-mac", (5, 3, 2, 4)),
        ((5, 3, 2, 4), "--problem downlink", "downlink", (5, 3, 1, 1, 2, 4)),
        ((5, 4, 2, 8, 3, 3), "", "downlink", (5, 4, 2, 8, 3, 3)),
        ((5, 3, 3, 8, 2, 4), "", "mimo-ic", (5, 3, 3, 8, 2, 4)),
        ((1, 8, 4, 2), "--axes sample,tx_ant,user,station", "downlink", (1, 4, 2, 1, 1, 8)),
        ((2, 3, 1, 3, 1, 2, 6), "", "siso-ic", (4, 3, 3, 6)),
        ((2, 1, 4, 3, 2, 2, 6), "", "mimo-mac", (4, 3, 6, 4, 2)),
        ((2, 3, 2, 1, 4, 2, 6), "", "downlink", (4, 3, 1, 6, 2, 4)),
    ],
)
def test_the_network_that_the_axes_fit(shape, given, problem, expected):
    np.save("H.npy", stored := np.random.default_rng(1).normal(size=(*shape, 2)) @ [1, 1j])
    found = inspect("H.npy", *given.split())
    assert f"--problem {problem} " in found["command"]
    if len(shape) == 7:  # Sionna's batch, rx, rx_ant, tx, tx_ant, symbol, subcarrier
        stored = np.einsum("sratbyn->syrtnab", stored)
    elif "--axes" in given:
        stored = np.moveaxis(stored, 1, -1)
    assert_allclose(as_suggested(found), stored.reshape(expected), strict=True)
    assert ("these axes also fit --problem downlink" in found["notes"]) == (
        shape == (5, 3, 2, 4) and not given
    )


def test_each_user_is_given_its_strongest_station():
    np.save("H.npy", [[0.1j, 1], [1, 0.1], [0.1, 1]])
    found = inspect("H.npy", "--axes", "user,station")
    assert "--serving 1,0,1 " in found["command"]
    assert (found["direct_gain_db"], found["cross_gain_db"]) == pytest.approx((0, -20))


def test_the_report_and_its_command(monkeypatch):
    np.save("H.npy", np.broadcast_to([[0.1j, 0.01], [0.01, 0.1]], (5, 2, 2)))
    found = inspect("H.npy")
    assert (found["direct_gain_db"], found["cross_gain_db"]) == pytest.approx((-20, -40))
    assert found["variables"][0]["range"] == [0.01, 0.1]
    assert found["command"].endswith("--power 1 --noise -30dB --refine")
    assert found["command"] in command("inspect H.npy").stdout
    monkeypatch.setattr(running, "run_scenario", lambda scenario, _: print(scenario.read_channels().shape))
    assert command(found["command"].removeprefix("cvx-sca ")).stdout == "(5, 2, 2, 1)\n"
    manual = (DATA.parent / "docs" / "command-line.md").read_text(encoding="utf-8")
    assert not [key for key in (*found, *found["variables"][0]) if f"`{key}`" not in manual]


def test_a_file_without_channels_is_still_listed_and_its_names_stay_text():
    Path("a.json").write_text(json.dumps({"\x1b[2Jnote": "lobby", "ragged": [[1, 2], [3]]}))
    found = inspect("a.json")
    assert found["command"] is None
    assert "ragged" in found["variables"][1]["meaning"]
    assert r"\x1b[2Jnote" in command("inspect a.json").stdout
    assert command("inspect a.json --variable absent").exit_code == 2
    np.save("one.npy", np.nan)
    assert inspect("one.npy")["notes"] == ["it holds a single number, with no axes"]
    assert command("inspect absent.json").exit_code == 2
