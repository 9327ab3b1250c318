"""`check_surrogate`."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.random import Generator

from cvx_sca.arrays import positive, whole
from cvx_sca.errors import InputError
from cvx_sca.text import counted
from cvx_sca.validation.display import CheckReport
from cvx_sca.validation.isolation import isolated
from cvx_sca.validation.suite import TOLERANCE, generator, tolerance
from cvx_sca.validation.surrogates import expansions
from cvx_sca.validation.surrogates.conditions import Evidence, examine
from cvx_sca.validation.surrogates.counterexample import Counterexamples
from cvx_sca.validation.surrogates.expansions import Expansion
from cvx_sca.validation.surrogates.mistakes import likely_mistake
from cvx_sca.validation.surrogates.pairs import Expressions, Functions, Pair, stacked
from cvx_sca.validation.surrogates.sets import Constrained, Region, Sampled
from cvx_sca.validation.traits import ranges
from cvx_sca.validation.verdicts import FAIL, INCONCLUSIVE, PASS

DRAWN, SAMPLED = 32, 12
"""The expansion points, without and with a sampler."""
COVERED = (1 / 8, 1 / 2)
"""The fraction of them at which a pass must see past rounding. Without a sampler, most are in other units."""
CURVATURES = {"lower": ["concave"], "upper": ["convex"], None: ["convex", "concave"]}
FAILURES = {
    "value": "g differs from f at the expansion point",
    "gradient": "the gradient of g differs from that of f at the expansion point",
    "lower": "g is not a lower bound of f",
    "upper": "g is not an upper bound of f",
    "convex": "g is not convex",
    "concave": "g is not concave",
}


def check_surrogate(
    f: cp.Expression | Callable[[Any], object],
    g: cp.Expression | Callable[[Any, Any], object],
    *,
    at: Mapping[cp.Variable, cp.Parameter] | None = None,
    bound: str | None = None,
    constraints: Sequence[cp.Constraint] = (),
    sampler: Callable[[Generator], Any] | None = None,
    count: int | None = None,
    seed: int = 0,
    tol: float = TOLERANCE,
    time_limit: float = 60.0,
    shrink: bool = True,
    isolate: bool = True,
) -> CheckReport:
    """Test the value, gradient, bound and curvature of a surrogate g(x; x0) of f(x), and report the first
    that fails. A pass covers the points tried, and says what DCP proves beyond them.

    f, g: two CVXPY expressions, or functions f(x) and g(x, x0). Each gives one real number.
    at: for expressions, the Parameter that holds the expansion point of each Variable. Any other Parameter
        keeps its value, or is drawn if it has none.
    bound: "lower" for a concave g ≤ f, or "upper" for a convex g ≥ f. None asks only what the paper's method
        needs: the gradient of f, and a g that is convex or concave.
    constraints: for expressions, the set on which g must be valid.
    sampler: a function from a NumPy generator to a point: an array, a number, or a tuple or dict of them.
        Functions need one. The set is then the convex hull of its draws.
    count: the number of expansion points: by default 32, or 12 from a sampler.
    tol: the relative violation up to which a condition holds.
    time_limit: the seconds for all the calls at one expansion point.
    shrink, isolate: as for `validate`.

    The tangent of x² lies below it:

        >>> import cvxpy as cp, cvx_sca as sca
        >>> x, x0 = cp.Variable(), cp.Parameter()
        >>> sca.check_surrogate(x**2, x0**2 + 2 * x0 * (x - x0), at={x: x0}, bound="lower").verdict
        'pass'
        >>> sca.check_surrogate(x**2, x0**2 + x0 * (x - x0), at={x: x0}, bound="lower").condition
        'gradient'
    """
    if not isinstance(bound, str | None) or bound not in CURVATURES:
        raise InputError(f"bound must be 'lower', 'upper' or None, got {bound!r}")
    tol, limit = tolerance(tol), positive("time_limit", time_limit)
    count = whole("count", (SAMPLED if sampler else DRAWN) if count is None else count)
    with np.errstate(all="ignore"):
        pair, region, cases = _read(f, g, at, constraints, sampler, count, generator(seed, "surrogate"))
    examined, seen = [], []
    with closing(isolated(lambda case: examine(pair, region, case, bound, tol), isolate)) as call:
        for case in cases:
            if (reply := call(case, limit)).fault:
                return CheckReport.of({}, FAIL, f"f or g {reply.message}", condition=reply.fault)
            if isinstance(reply.answer, Evidence):
                examined.append(case)
                seen.append(reply.answer)
    if not seen:
        raise InputError(
            "f has no finite value at any expansion point; narrow the sampler or the constraints"
        )

    def failing(kind: str) -> list[tuple[Expansion, Evidence]]:
        return [(case, one) for case, one in zip(examined, seen, strict=True) if kind in one.violations]

    curvature = min(CURVATURES[bound], key=lambda kind: (len(failing(kind)), kind not in pair.proved))
    kinds = {"value": bound and "value", "gradient": "gradient", "bound": bound, "curvature": curvature}
    asked = {condition: kind for condition, kind in kinds.items() if kind}
    rows = {name: _row(kind, len(failing(kind)), seen, pair) for name, kind in asked.items()}
    notes = _notes(pair, region, [c for c, one in zip(examined, seen, strict=True) if one.resolved], seen)
    if condition := next((name for name, kind in asked.items() if failing(kind)), ""):
        kind = asked[condition]
        headline = "g is neither convex nor concave" if not bound and kind == curvature else FAILURES[kind]
        example = Counterexamples(pair, region, kind, tol).shown(failing(kind), shrink, isolate, limit)
        example |= {"condition": condition, "slip": likely_mistake(pair, kind, seen)}
        return CheckReport.of(rows, FAIL, f"{headline} (tol {tol:g})", notes=notes, **example)
    if sum(one.resolved for one in seen) < COVERED[bool(sampler)] * len(seen):
        headline = "nothing is refuted, but rounding or noise in f and g hides their slopes"
        rows = {name: (INCONCLUSIVE, evidence) for name, (_, evidence) in rows.items()}
        return CheckReport.of(rows, INCONCLUSIVE, headline, notes=notes)
    claim = f"a {curvature} {bound} bound that touches f" if bound else f"{curvature} with the gradient of f"
    return CheckReport.of(rows, PASS, f"in all cases run, g is {claim} (tol {tol:g})", notes=notes)


def _read(
    f: Any, g: Any, at: object, constraints: Any, sampler: Any, count: int, rng: Generator
) -> tuple[Pair, Region, list[Expansion]]:
    if not isinstance(constraints, list | tuple) or not all(
        isinstance(c, cp.Constraint) for c in constraints
    ):
        raise InputError("constraints must be a list of CVXPY constraints")
    if sampler is not None and (constraints or not callable(sampler)):
        raise InputError(
            "sampler must be a function from a NumPy generator to a point, and replaces constraints"
        )
    draws = [sampler(rng) for _ in range(max(expansions.DRAWS, count))] if sampler else []
    pair: Pair
    if isinstance(f, cp.Expression) and isinstance(g, cp.Expression):
        pair = Expressions(f, g, at, constraints)
        if not sampler:
            region = Constrained(pair, constraints)
            if not (cases := list(expansions.drawn(region, count, rng))):
                raise InputError(
                    "no two points were found that satisfy the constraints and lie in the domain of f. If "
                    "there are some, give the expansion point a value strictly inside, or give a sampler"
                )
            return pair, region, cases
        data, stacks = expansions.held(pair), stacked([pair.ordered(draw) for draw in draws])
        if unset := [p.name() for key, p in pair.parameters.items() if key not in data]:
            raise InputError(f"with a sampler, the Parameter {unset[0]} needs a value")
    elif callable(f) and callable(g) and sampler and at is None:
        pair, data, stacks = Functions(f, g, draws), {}, stacked(draws)
    else:
        raise InputError(
            "give two CVXPY expressions with at={x: x0}, or two functions f(x) and g(x, x0) with a sampler"
        )
    hull = Sampled(pair, pair.pack(list(stacks.values())))
    return pair, hull, list(expansions.sampled(hull, count, data, rng))


def _row(kind: str, failures: int, seen: Sequence[Evidence], pair: Pair) -> tuple[str, str]:
    resolved = [one for one in seen if one.resolved]
    if failures:
        return FAIL, f"refuted at {failures} of {counted(len(seen), 'expansion point')}"
    if kind in ("convex", "concave"):
        searched = f"not refuted on {sum(one.chords for one in resolved):,} segments"
        return PASS, f"proved {kind} by DCP" if kind in pair.proved else searched
    if kind in pair.proved and (tangent := sum(one.tangent for one in resolved)):
        return PASS, f"proved by DCP for all x, at {counted(tangent, 'expansion point')} where g is tangent"
    if kind in ("value", "gradient"):
        return PASS, f"agrees at {counted(len(resolved), 'expansion point')}"
    return PASS, f"not refuted at {sum(one.tried for one in resolved):,} points"


def _notes(pair: Pair, region: Region, cases: Sequence[Expansion], seen: Sequence[Evidence]) -> list[str]:
    notes = []
    if cases:
        parts = pair.parts(np.array([case.x0 for case in cases]))
        notes.append(f"Expansion points: {ranges(dict(zip(pair.names, map(list, parts), strict=True)))}.")
    if hidden := len(seen) - len(cases):
        notes.append(f"Rounding hid the slopes at {counted(hidden, 'more expansion point')}.")
    if undefined := sum(one.undefined for one in seen):
        notes.append(f"At {counted(undefined, 'more point')}, f has a value and g has none.")
    if isinstance(region, Sampled) and region.spheres:
        notes.append(
            "All draws have one norm or modulus, so value, gradient and bound were tested on that set."
        )
    if isinstance(pair, Expressions) and (fixed := expansions.held(pair)):
        names = ", ".join(pair.parameters[key].name() for key in fixed)
        notes.append(f"These Parameters kept their values, and did not follow the expansion point: {names}.")
    return notes
