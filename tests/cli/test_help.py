"""--help shows every option's choices and default, and they are the library's."""

import re
from inspect import signature

import pytest
from typer.main import get_command

import cvx_sca as sca
from cvx_sca.algorithm.iteration import METHODS
from cvx_sca.cli.app import app
from cvx_sca.kinds.registry import KINDS
from cvx_sca.networks.registry import NETWORKS
from tests.sample_runs import command

OPTIONS = {
    (name, option.name): option
    for name, each in get_command(app).commands.items()
    for option in each.params
    if option.param_type_name == "option"
}
ABSENT_UNLESS_GIVEN = {"assignments", "over", "kind", "model", "sampler", "export", "cases", "answers"}


def test_the_version_is_the_packages():
    done = command("--version")
    assert (done.exit_code, done.stdout) == (0, f"cvx-sca {sca.__version__}\n")


def test_every_option_with_a_value_has_a_default_or_is_required():
    silent = [
        key
        for key, option in OPTIONS.items()
        if option.default is None and not option.required and "default" not in option.help
    ]
    assert [key for key in silent if key[1] not in ABSENT_UNLESS_GIVEN] == []


@pytest.mark.parametrize(
    ("name", "function", "options"),
    [
        ("run", "solve", "method solver seed starts"),
        ("validate", "validate", "seed tol time_limit"),
        ("bound", "global_bound", "time_limit"),
    ],
)
def test_the_defaults_shown_are_the_librarys(name, function, options):
    for option in options.split():
        shown = re.search(r"(\S+)\]$", OPTIONS[name, option].help)[1]
        default = signature(getattr(sca, function)).parameters[option].default
        assert type(default)(shown) == default


def test_the_iterations_shown_are_those_that_a_network_runs():
    history = sca.solve(sca.SisoIC([[[[1.0]]]], 1.0)).history
    assert OPTIONS["run", "iterations"].help.endswith(f" {len(history)}]")


@pytest.mark.parametrize(
    ("name", "option", "choices"),
    [
        ("run", "method", METHODS),
        ("run", "solver", {solver for kind in KINDS.values() for solver in kind.solvers}),
        ("solve", "problem", NETWORKS),
        ("inspect", "problem", NETWORKS),
        ("explain", "kind", KINDS),
        ("validate", "kind", KINDS),
    ],
)
def test_every_choice_is_listed(name, option, choices):
    assert set(choices) <= set(re.findall(r"[\w-]+", OPTIONS[name, option].help))
