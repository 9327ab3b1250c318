"""python -m verification.gallery [seeds]: each solver and each mistake of docs/gallery.md, on 20 seeds."""

import re
import sys
from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import pandas as pd

import cvx_sca as sca
from verification.output import write_table
from verification.pages import ROOT, blocks

PAGE = ROOT / "docs" / "gallery.md"


class Entry(NamedTuple):
    """What one section of the page defines."""

    model: cp.Problem
    solver: Callable[..., object]
    mistake: Callable[..., object]


def entries() -> dict[str, Entry]:
    """The page's sections by their headings. Each is run on its own, after the opening lines."""
    opening, *sections = blocks(PAGE)
    headings, found = re.findall(r"^## (.+)", PAGE.read_text(encoding="utf-8"), re.MULTILINE), {}
    for heading, section in zip(headings, sections, strict=True):
        names: dict = {}
        exec(opening.code + section.code, names)
        found[heading] = Entry(*(names[name] for name in Entry._fields))
    return found


def measure(seeds: int) -> pd.DataFrame:
    """For each entry: on how many seeds it is judged rightly, and what became of the cases."""
    rows = []
    for name, (model, solver, mistake) in entries().items():
        right = [sca.validate(solver, model, seed=seed, shrink=False) for seed in range(seeds)]
        wrong = [sca.validate(mistake, model, seed=seed, shrink=False) for seed in range(seeds)]
        rows.append(
            {
                "closed form": name,
                "seeds": seeds,
                "solver passes": sum(report.passed for report in right),
                "mistake fails": sum(report.verdict == "fail" for report in wrong),
                "cases proved": sum(report.summary["pass"].sum() for report in right),
                "cases set aside": sum(int(n) for r in right for n in re.findall(r"On (\d+) more", str(r))),
                "fewest cases that catch the mistake": min(report.summary["fail"].sum() for report in wrong),
            }
        )
    return pd.DataFrame(rows)


if __name__ == "__main__":
    write_table("gallery", measure(int(sys.argv[1]) if sys.argv[1:] else 20))
