"""python -m verification.surrogates [seeds]: the gallery of docs/surrogates.md, on 20 seeds."""

import re
import sys
from typing import NamedTuple

import pandas as pd

import cvx_sca as sca
from verification.output import ROOT, write_table

PAGE = ROOT / "docs" / "surrogates.md"
IMPORTS = "import cvxpy as cp\nimport numpy as np\n"
ENTRY = re.compile(
    r"^\*\*([^*]+)\.\*\*.*?Writing\s+`([^`]+)`\s+for\s+`([^`]+)`\s+fails\s+the\s+(\w+)\.\s+```python\n(.*?)```",
    re.MULTILINE | re.DOTALL,
)


class Entry(NamedTuple):
    """The code of a surrogate, the same with its mistake, and the condition which that breaks."""

    opening: str
    right: str
    wrong: str
    condition: str

    def arguments(self, code: str) -> dict:
        """What `check_surrogate` gets from this code."""
        names: dict = {}
        exec(IMPORTS + self.opening + code, names)
        return {"f": names["f"], "g": names["g"], **names["options"]}


def entries() -> dict[str, Entry]:
    """The gallery by name. A mistake replaces the last place at which its words stand."""
    gallery = PAGE.read_text(encoding="utf-8").partition("## A gallery of surrogates")[2]
    opening = gallery.partition("```python\n")[2].partition("```")[0]
    return {
        name: Entry(opening, code, wrong.join(code.rsplit(right, 1)), condition)
        for name, wrong, right, condition, code in ENTRY.findall(gallery)
    }


def measure(seeds: int) -> pd.DataFrame:
    """For each entry: on how many seeds it is judged rightly."""
    rows = []
    for name, entry in entries().items():
        right, wrong = (
            [sca.check_surrogate(**entry.arguments(code), seed=seed, shrink=False) for seed in range(seeds)]
            for code in (entry.right, entry.wrong)
        )
        rows.append(
            {
                "surrogate": name,
                "seeds": seeds,
                "passes": sum(report.passed for report in right),
                "mistake": entry.condition,
                "caught as that": sum(report.condition == entry.condition for report in wrong),
            }
        )
    return pd.DataFrame(rows)


if __name__ == "__main__":
    write_table("surrogates", measure(int(sys.argv[1]) if sys.argv[1:] else 20))
