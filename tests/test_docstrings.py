import doctest

import pytest

import cvx_sca as sca

NAMES = """solve stationarity explain validate check_surrogate check_iteration check_gradient global_bound
function solve_subproblem ModelledProblem SisoIC MimoIC MimoMAC Downlink"""


@pytest.mark.parametrize("name", NAMES.split())
def test_the_example_gives_what_it_shows(name):
    (example,) = doctest.DocTestFinder(recurse=False).find(getattr(sca, name), globs={})
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted > failed == 0
