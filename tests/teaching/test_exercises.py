"""Each exercise marks fairly. Its page runs one wrong answer and one right one, and here is a second of
each."""

import re

import cvxpy as cp
import numpy as np
import pytest
from matplotlib import pyplot

import cvx_sca as sca
from verification.output import ROOT
from verification.pages import blocks


def oracle(sub):
    return sca.solve_subproblem(sub, "oracle").x


def without(**terms):
    """The answer of a student who forgets a term."""
    return lambda sub: sca.solve_subproblem(sub._replace(**terms)).x


def step_by_oracle(c, f, g, rho, gamma, memory=None):
    response = oracle(
        sca.PowerSubproblem(g, 10.0, (1 - rho if memory is None else memory) * f, c, rho, tau=0.1)
    )
    return (1 - gamma) * c + gamma * response, f + rho * (g / (1 + g * c) - f)


def log_bound(x, c):
    """log(1 + s) lies above its tangent in log s."""
    s = c[0] / (1 + c[1])
    return cp.log1p(s) + s / (1 + s) * (cp.log(x[0] / c[0]) - (x[1] - c[1]) / (1 + c[1]))


def answers(lesson, page):
    """By the name of each function: a right answer, and a wrong one."""
    return {
        "0": {
            "rate_bound": (log_bound, lambda x, c: cp.log1p(cp.sum(x)) - cp.log1p(c[1])),
            "ratio_bound": (
                lambda x, c: c[0] ** 2 / c[1] * (2 + 2 * cp.log(x[0] / c[0]) - x[1] / c[1]),
                lambda x, c: cp.quad_over_lin(x[0], x[1]),
            ),
        },
        "1": {"priced": (oracle, without(linear=0.0)), "proximal": (oracle, without(center=0.0))},
        "2": {
            "projection": (oracle, without(center=0.0)),
            "generalised_filling": (oracle, without(linear=0.0)),
        },
        "3": {
            "projected_step": (oracle, without(center=0.0)),
            "step": (step_by_oracle, lambda *given: step_by_oracle(*given, memory=1.0)),
        },
        "4": {
            "best_vertex": (oracle, without(mask=np.inf)),
            "polish": (
                lambda p: sca.solve(page["problem"], iterations=0, x0=p, refine=True).x,
                lambda p: sca.solve(page["problem"], iterations=20, x0=p, batch_size=1).x,
            ),
        },
        "5": {
            "shared_level": (oracle, without(rho=1.0)),
            "take_turns": (
                lambda: sca.solve(sca.MimoMAC(page["H"][None], power=1.0), refine=True).x,
                lambda: np.broadcast_to(np.eye(2) / 8, page["H"].shape),
            ),
        },
    }[lesson.name[0]]


@pytest.mark.parametrize(
    "lesson", sorted((ROOT / "docs" / "lessons").glob("*.md")), ids=lambda path: path.stem
)
def test_another_right_answer_passes_and_another_wrong_one_fails(lesson, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    page, (first, *_, exercises, _) = {}, list(blocks(lesson))
    for block in (first, exercises):
        exec(block.code, page)
    pyplot.close("all")
    for k, expected in enumerate([{"PASS", "Stationary"}, {"FAIL", "Not stationary"}]):
        capsys.readouterr()
        page.update({name: pair[k] for name, pair in answers(lesson, page).items()})
        page["mark"]()
        marks = re.findall(r"^\d: ([A-Za-z ]+): \w", capsys.readouterr().out, re.MULTILINE)
        assert len(marks) == 2
        assert set(marks) <= expected
