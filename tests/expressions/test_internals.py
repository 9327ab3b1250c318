"""A CVXPY whose internals have changed is refused by name."""

import runpy

import cvxpy as cp
import pytest

from cvx_sca.expressions import internals, rules, terms


@pytest.mark.parametrize("gone", ["cvxpy.settings.PARAM_PROB", "cvxpy.atoms.affine.wraps.nsd_wrap"])
def test_a_change_in_cvxpy_is_named(gone, monkeypatch):
    monkeypatch.delattr(gone)
    with pytest.raises(ImportError, match=f"CVXPY {cp.__version__} has changed internals"):
        runpy.run_path(internals.__file__)


def test_every_atom_in_the_tables_exists():
    def names(kind):
        return {kind.__name__}.union(*map(names, kind.__subclasses__()))

    tables = {*rules.FIXED, *rules.BUILT, *terms.KINKED}
    assert not tables - names(internals.Atom)
