"""docs/gallery.md on one seed. `python -m verification.gallery` runs 20."""

import pytest

import cvx_sca as sca
from verification.gallery import entries

ENTRIES = entries()


@pytest.mark.parametrize("name", ENTRIES)
def test_the_solver_passes_and_the_mistake_fails(name):
    model, solver, mistake = ENTRIES[name]
    sca.assert_valid(solver, model, count=2)
    families = ["ordinary", "zeros", "inside"]
    assert sca.validate(mistake, model, families=families, count=5, shrink=False).verdict == "fail"


def test_a_reference_point_gains_nothing_by_overspending():
    """In one of these cases the solvers overspend by 1e-9, and their multipliers prove nothing."""
    model, solver, _ = ENTRIES["The WMMSE beamformer update"]
    sca.assert_valid(solver, model, families="mixed-scales", seed=4)
