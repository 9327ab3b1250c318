"""Each recipe finds its independent value. test_docs.py checks that it prints the output read here."""

import re

from verification.pages import ROOT, blocks


def test_each_recipe_is_stationary_at_its_independent_value():
    _, *recipes = blocks(ROOT / "docs" / "recipes.md")
    assert len(recipes) == 14
    for recipe in recipes:
        assert re.fullmatch(r"stationary: found ([\d.]+), known \1\n", recipe.output), f"line {recipe.line}"
