"""The likely mistake in a surrogate. One is named only if it explains the numbers at every x0."""

from collections.abc import Iterator, Sequence

import numpy as np

from cvx_sca.arrays import Array
from cvx_sca.validation.surrogates.conditions import RESOLVED, Evidence
from cvx_sca.validation.surrogates.pairs import Pair

FACTORS = {
    -1.0: "has the wrong sign",
    0.0: "is missing",
    0.5: "lacks a factor of 2",
    2.0: "is too large by a factor of 2",
    np.log(2): "lacks a factor of 1/ln 2, as if in nats and not in bits",
    1 / np.log(2): "is too large by a factor of 1/ln 2, as if in bits and not in nats",
}


@np.errstate(all="ignore")
def likely_mistake(pair: Pair, kind: str, seen: Sequence[Evidence]) -> str:
    """A sentence, or "", about the violations of one kind."""
    if kind in ("lower", "upper"):
        other = "upper" if kind == "lower" else "lower"
        if not any(other in one.violations for one in seen):
            return f"g bounds f from the other side, as with bound={other!r}"
        return "g crosses f, so a linearised term has the wrong curvature or a proximal weight is too small"
    if kind in ("convex", "concave"):
        return "a term of the other curvature was kept, and must be linearised too"
    seen = [one for one in seen if one.resolved]
    return next(_of_tangency(pair, kind, seen), "") if len(seen) > 1 else ""


def _of_tangency(pair: Pair, kind: str, seen: Sequence[Evidence]) -> Iterator[str]:
    """The numbers at each expansion point are taken in units of the slopes there."""
    units = np.array([np.abs(one.slopes[:, :2]).sum() for one in seen])
    values = np.array([one.values for one in seen]) / units[:, None]
    slopes = np.array([one.slopes for one in seen]) / units[:, None, None]
    f, g, *terms = np.vstack([*slopes, *([values] if kind == "value" else [])]).T
    if parallel := not any("gradient" in one.violations for one in seen):
        offset = np.diff(seen[int(units.argmin())].values[:2]).item()
        if _close(values[:, 1] - values[:, 0], offset / units):
            yield f"a constant is lost: g − f is {offset:.4g} at every x0"
        if _close(values[:, 1], 0 * units):
            yield "the term f(x0) is left out"
    if words := _factor(g, f):
        yield f"{'g' if kind == 'value' else 'the gradient of g'} {words}"
    for name, term in zip(pair.terms, terms, strict=True):
        if not _close(term, 0 * term) and (words := _factor(term, f - g + term)):
            yield f"the term {name} {words}"
    if parallel:
        yield "the gradient is right, so a term that does not depend on x is wrong or missing"
    if slopes.shape[1] == pair.coordinates.size:  # Each direction is one coordinate.
        lengths = np.array([one.lengths for one in seen])
        gradients = (pair.parts(slopes[..., k] / lengths) for k in (0, 1))
        for name, f, g in zip(pair.names, *gradients, strict=True):
            yield from _of_gradient(f"the gradient in {name}" if pair.names[1:] else "the gradient", f, g)


def _of_gradient(subject: str, f: Array, g: Array) -> Iterator[str]:
    unit = (np.abs(f) + np.abs(g)).sum(axis=tuple(range(1, f.ndim)), keepdims=True)
    if _close(f := np.nan_to_num(f / unit), g := np.nan_to_num(g / unit)):
        return
    if words := _factor(g, f):
        yield f"{subject} {words}"
    if _close(g, f.conj()):
        yield f"{subject} is conjugated" + " or transposed" * (f.ndim == 3)
    if f.ndim == 3 and f.shape == f.mT.shape and _close(g, f.mT):
        yield f"{subject} is transposed"
    if np.iscomplexobj(f) and _close(np.abs(g), np.abs(f)):
        yield f"a conjugate is lost: {subject} has the right moduli, but the wrong phases"


def _close(found: Array, wanted: Array) -> bool:
    return np.allclose(found, wanted, rtol=RESOLVED**2, atol=RESOLVED)


def _factor(found: Array, wanted: Array) -> str:
    """Words for found = c·wanted, if that holds for a c other than 1."""
    if _close(found, wanted):
        return ""
    factor = np.vdot(wanted, found).real / np.vdot(wanted, wanted).real
    known = (words for c, words in FACTORS.items() if _close(found, c * wanted))
    return next(known, f"is {factor:.4g} times what it should be" * _close(found, factor * wanted))
