import json

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import cvx_sca as sca
from cvx_sca.cli.app import app
from cvx_sca.experiments import reproduction
from cvx_sca.experiments.paper import paper_network


def test_reproduce_writes_every_experiment_and_does_not_overwrite(tmp_path, monkeypatch):
    monkeypatch.setattr(reproduction, "QUICK", reproduction.Effort(seeds=1, iterations=10, samples=20))
    monkeypatch.setattr(reproduction, "BUDGETS", reproduction.POWERS)
    command = ["reproduce", "--quick", "--out", str(tmp_path), "--json"]
    claims = pd.DataFrame(
        json.loads(CliRunner().invoke(app, command, catch_exceptions=False).stdout)["claims"]
    )
    assert set(claims["verdict"]) <= {"reproduced", "partly", "not reproduced"}
    prices = pd.read_csv(tmp_path / "noisy-prices.csv").query("iteration == 10 and price_noise > 0")
    ends = prices.query("power == 100 and entries == 'real'").set_index("method")["ergodic_rate"]
    gain = claims.set_index("claim").loc["Noisy prices: robust pricing ends 50% above plain", "P=100, real"]
    assert gain == pytest.approx(100 * (ends["robust-pricing"] / ends["pricing"] - 1))
    pictures = "siso-ic-5 siso-ic-20 mimo-ic-50 mimo-mac-5 mimo-mac-20 mimo-mac-50 noisy-prices-5"
    assert {file.stem for file in tmp_path.glob("*.png")} == set(pictures.split())

    rows = pd.read_csv(tmp_path / "siso-ic.csv").query("users == 5 and power == 10 and entries == 'complex'")
    assert rows.query("iteration == 1")["achievable_rate"].nunique() == 1  # the methods share their draws
    alone = sca.solve(
        paper_network("siso-ic", 5), iterations=10, tau=5e-9, evaluation_samples=20, batch_size=1
    )
    last = rows.query("method == 'best-response' and iteration == 10")
    assert last["ergodic_rate"].item() == pytest.approx(alone.value)

    again = CliRunner().invoke(app, command)
    assert again.exit_code == 2
    assert "--overwrite" in again.stderr


def test_the_real_reading_draws_as_randn_does():
    problem = reproduction.network(reproduction.Trial("mimo-mac", 20, 10.0, "real", 0))
    draws = np.concatenate(list(problem.held_out(200, 0)))
    assert not draws.imag.any()
    assert draws.mean(axis=0).var() == pytest.approx(1, abs=0.2)
    assert draws.std(axis=0).mean() == pytest.approx(0.2, abs=0.01)
