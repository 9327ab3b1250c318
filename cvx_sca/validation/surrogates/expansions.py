"""The cases of a check: expansion points, each with other points of the set to compare f and g at."""

from collections.abc import Iterator
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from numpy.random import Generator

from cvx_sca.arrays import Array
from cvx_sca.expressions.rules import dense
from cvx_sca.validation.models import families
from cvx_sca.validation.models.parameters import allows, fitted, symmetric
from cvx_sca.validation.surrogates.pairs import Data, Expressions
from cvx_sca.validation.surrogates.sets import Constrained, Sampled

DRAWS = 256
"""How often a sampler is called."""
OTHERS = 48
"""The most points that go with one expansion point."""
DECADES = {"ordinary": (0, 0), "tiny": (-15, -1), "huge": (1, 12), "mixed-scales": (-6, 6)}
"""The families, with the powers of ten by which they scale Gaussian entries."""


@dataclass(frozen=True, eq=False)
class Expansion:
    """An expansion point x0, and other points in rows."""

    x0: Array
    points: Array
    data: Data


def held(pair: Expressions) -> dict[int, Array]:
    """The Parameters that have a value keep it."""
    return {key: dense(p.value) for key, p in pair.parameters.items() if p.value is not None}


def sampled(region: Sampled, count: int, data: Data, rng: Generator) -> Iterator[Expansion]:
    """The draws in turn. Every second one is moved inside their hull, where all directions can be tried."""
    for k, draw in enumerate(region.draws[:count]):
        others = rng.choice(np.delete(region.draws, k, axis=0), OTHERS, replace=False)
        yield Expansion(region.inner(draw) if k % 2 else draw, others, data)


def drawn(region: Constrained, count: int, rng: Generator) -> Iterator[Expansion]:
    """Points from `DECADES`, since the units are not known. A value of x0 comes first, and sets the unit."""
    pair, fixed = region.pair, held(region.pair)
    free = {str(key): p for key, p in pair.parameters.items() if key not in fixed}
    bank, given = _bank(pair, rng), [getattr(pair.at.get(v), "value", None) for v in pair.variables]
    units = np.array([1.0 if value is None else np.abs(dense(value)).max() or 1.0 for value in given])
    own = pair.pack([dense(v)[None] for v in given]) if all(v is not None for v in given) else bank[:0]
    lengths = [block.where.stop - block.where.start for block in pair.coordinates.blocks]
    guesses = np.vstack([own, bank * 10 ** rng.uniform(-15, 12, (len(bank), 1))])
    for k in range(count):
        family, leaves = list(DECADES)[k * len(DECADES) // count], len(units) + len(free)
        decades = rng.uniform(
            DECADES[family][0], DECADES[family][1], leaves if family == "mixed-scales" else 1
        )
        scales = np.broadcast_to(10**decades, leaves)
        raw, alike = families.ordinary(free, rng), scales[len(units) :] ** (k % 2)
        data = fixed | {int(key): fitted(free[key], s * raw[key]) for key, s in zip(free, alike, strict=True)}
        wanted = rng.choice(bank, OTHERS + 1) * np.repeat(units * scales[: len(units)], lengths)
        wanted *= 10 ** rng.uniform(-1, 1, (len(wanted), 1)) ** 3
        wanted[3 * OTHERS // 4 :] *= 10 ** rng.uniform(-3, 3, (len(wanted) - 3 * OTHERS // 4, 1))
        points = region.points(wanted, guesses, data, rng)
        starts = [*(own[region.contains(own, own, data)] if len(own) and not k else ()), *points]
        x0 = next((start for start in starts if fits(pair, start)), None)
        if x0 is not None and len(points) > 1:
            yield Expansion(x0, points[(points != x0).any(axis=1)], data)


def _bank(pair: Expressions, rng: Generator) -> Array:
    """Points of about unit size. In most, real variables are positive and symmetric ones definite."""

    def draw(k: int, leaf: cp.Variable) -> Array:
        positive = k % 4 and rng.random() < 0.8 and (symmetric(leaf) or not leaf.is_complex())
        return fitted(leaf, (families.signs if positive else families.ordinary)({"": leaf}, rng, 0, 1.0)[""])

    return pair.pack([np.array([draw(k, leaf) for k in range(DRAWS)]) for leaf in pair.variables])


def fits(pair: Expressions, x0: Array) -> bool:
    """Whether the Parameters of the expansion point can take this value."""
    parts = zip(pair.variables, pair.parts(x0), strict=True)
    return all(allows(pair.at[variable], part) for variable, part in parts if variable in pair.at)
