import doctest

import pytest

import cvx_sca as sca


@pytest.mark.parametrize("name", ["validate", "check_surrogate", "check_iteration"])
def test_the_example_gives_what_it_shows(name):
    (example,) = doctest.DocTestFinder().find(getattr(sca, name), globs={})
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted > failed == 0
