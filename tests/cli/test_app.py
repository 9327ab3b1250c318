"""What holds for every command."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

from cvx_sca.cli import running
from cvx_sca.cli.app import app
from cvx_sca.teaching import report
from tests.sample_runs import DATA, command

COMMANDS = [registered.callback.__name__ for registered in app.registered_commands]
QUICK = "--set iterations=2 --set users=2 --set evaluation_samples=20 --set audit_every=0"
VALIDATE = "validate bisection --kind power --family single --count 1"
LINKS = "--problem siso-ic --power 16 --noise 1"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def error_of(words, *more, status=2):
    done = command(f"{words} --json", *more)
    assert done.exit_code == status
    return json.loads(done.stdout)["error"]


def raising(error):
    def fail(*_, **__):
        raise error

    return fail


@pytest.mark.parametrize("name", ["", *COMMANDS])
def test_an_unknown_option_gets_json(name):
    assert "--nonsense" in error_of(f"{name} --nonsense")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("rnu", "rnu"),
        ("run", "SCENARIO"),
        ("run siso-ic --iterations many", "--iterations"),
        ("run siso-ic --set users=1e9", "above the limit"),
        ("run siso-ic --set refine={samples=1e15}", "above the limit"),
        ("run ~no-such-user/a.toml", "no such scenario file"),
        ("explain ~no-such-user/a.npz", "no such file"),
        ("sweep siso-ic --over power=1,2 --set snr_db=3", "leave one out"),
        ("sweep siso-ic --over seed=0,1 --set rx_antennas=2 --workers 1", "no cell could run"),
        ("validate fast --out a/b", "--kind is needed"),
    ],
)
def test_bad_input_gets_json_and_leaves_nothing(words, message):
    assert message in error_of(words)
    assert not list(Path().iterdir())


def test_a_run_too_large_for_memory_leaves_no_checkpoint_to_refuse_a_smaller_one(monkeypatch):
    monkeypatch.setattr("cvx_sca.algorithm.loop.Loop.finish", raising(MemoryError()))
    assert "does not fit in memory" in error_of(f"run siso-ic {QUICK} --out here")
    assert not list(Path().iterdir())


def test_an_interrupt_gets_json_even_when_compiled_code_wraps_it(monkeypatch):
    wrapped = SystemError()
    wrapped.__cause__ = KeyboardInterrupt()
    monkeypatch.setattr(report, "explain", raising(wrapped))
    monkeypatch.setattr(running, "solve", raising(wrapped))
    assert error_of("explain", status=130) == "Interrupted."
    assert error_of("run siso-ic", "--out", "my run", status=130).endswith("--resume --out 'my run'")


@pytest.mark.parametrize(
    ("words", "name"),
    [
        ("explain", "explanation.md"),
        (VALIDATE, "cases.csv"),
        ("validate --kind power --family single --export cases.mat", "cases.mat"),
        (f"run siso-ic {QUICK}", "history.csv"),
        (f"sweep siso-ic {QUICK} --over seed=0 --workers 1", "sweep.csv"),
    ],
)
def test_a_file_is_replaced_only_when_asked(words, name, monkeypatch):
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(Path.cwd()))
    mine = Path("here", name)
    mine.parent.mkdir()
    mine.write_bytes(b"mine")
    assert "--overwrite" in error_of(f"{words} --out=~/here")
    assert (list(mine.parent.iterdir()), mine.read_bytes()) == ([mine], b"mine")
    assert "cannot write" in error_of(f"{words} --out {mine}")
    assert command(f"{words} --out=~/here --overwrite").exit_code == 0
    assert mine.read_bytes() != b"mine"


@pytest.mark.parametrize("label", ["001", "=1+1", "[red]x", "NA", "true", "débit δ"])
@pytest.mark.parametrize("quote", ["", '"'])
def test_a_label_is_text_with_or_without_quotes(label, quote):
    done = command(f"run siso-ic {QUICK} --json --set", f"label={quote}{label}{quote}")
    assert json.loads(done.stdout)["label"] == label


def test_check_takes_a_cell_array_of_vectors_and_names_a_transpose():
    savemat("cells.mat", {"p": np.fromiter([np.ones(16)] * 3, object)})
    savemat("turned.mat", {"p": np.ones((16, 3))})
    np.save("plain.npy", np.ones((3, 16)))
    file = DATA / "siso_channels.npy"
    cells, plain = (command(f"check {LINKS} --json", file, name) for name in ("cells.mat", "plain.npy"))
    assert (cells.exit_code, cells.stdout) == (1, plain.stdout)
    assert "Put the users first" in error_of(f"check {LINKS}", file, "turned.mat")
    savemat("two.mat", {"p": np.ones((3, 16)), "q": np.ones((3, 16))})
    assert error_of(f"check {LINKS}", file, "two.mat").endswith("--allocation-variable")


@pytest.mark.parametrize(
    "words",
    [
        f"run siso-ic {QUICK}",
        f"sweep siso-ic {QUICK} --over seed=0 --workers 1",
        f"check {LINKS} H.npy p.npy",
        VALIDATE,
        "explain",
    ],
)
def test_the_manual_lists_the_json_keys(words):
    np.save("H.npy", np.ones((1, 1, 1, 2)))
    np.save("p.npy", np.ones((1, 2)))
    page = (DATA.parent / "docs" / "command-line.md").read_text(encoding="utf-8").partition("## JSON")[2]
    [row] = [line for line in page.splitlines() if line.startswith(f"| `{words.split()[0]}`")]
    assert not [key for key in json.loads(command(f"{words} --json").stdout) if f"`{key}`" not in row]


def test_a_run_loads_no_library_before_it_needs_it():
    words = ["solve", str(DATA / "siso_channels.npy"), *LINKS.split(), "--iterations=2", "--audit-every=0"]
    probe = f"""
import sys
from cvx_sca.cli import app, running
running._plot = lambda *_: None
app.app({words}, standalone_mode=False)
print([name for name in ("cvxpy", "matplotlib", "h5py", "loky", "dask", "scipy.io") if name in sys.modules])
"""
    done = subprocess.run([sys.executable, "-c", probe], capture_output=True, text=True, check=True)
    assert done.stdout.splitlines()[-1] == "[]"


def test_a_narrow_console_gets_symbols_spelt_out_on_both_streams():
    Path("a.json").write_text(json.dumps({"τ≤1": [1, 2]}))
    program = [sys.executable, "-c", "from cvx_sca.cli.app import main; main()", "inspect", "a.json"]
    console = {"env": os.environ | {"PYTHONIOENCODING": "cp1252"}, "capture_output": True}
    assert b"tau<=1" in subprocess.run(program, check=True, **console).stdout
    refused = subprocess.run([*program, "--variable", "H"], check=False, **console)
    assert (refused.returncode, b"tau<=1" in refused.stderr) == (2, True)


@pytest.mark.parametrize("name", ["gain", "gain_dB", "H"], ids=["warning", "log", "error"])
def test_a_name_from_a_file_cannot_steer_the_terminal(name):
    Path("a.json").write_text(json.dumps({f"\x1b]0;{name}": {"gain": [1], "gain_dB": [-80], "H": []}[name]}))
    np.save("p.npy", np.ones((1, 1)))
    done = command(f"check {LINKS} a.json p.npy --axes sample")
    assert rf"\x1b]0;{name}" in done.stderr
    assert "\x1b" not in done.output
