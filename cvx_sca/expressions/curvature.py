"""Curvature from differences of gradients, and the convex part of it that a subproblem can use."""

from collections.abc import Callable, Iterator

import numpy as np

from cvx_sca.arrays import Array

DIFFERENCE = 1e-6
"""The gradients are taken this share of an entry's size apart."""
FLAT = 1e-8
"""A negative curvature below this share of the largest is an error of the differences."""
ACROSS = (1, -1, 10, -10)
"""The multiples of a short step at which `jumps` takes a gradient."""


def jumps(*slopes: Array) -> bool:
    """Whether a gradient has a kink: it changes as much over a short way as over a long one."""
    with np.errstate(invalid="ignore"):
        short, long = np.abs(slopes[0] - slopes[1]), np.abs(slopes[2] - slopes[3])
    return bool((short > 0.5 * long + 1e-9 * np.nan_to_num(long).max()).any())


def differenced(slopes: Callable[[Array], Array], sizes: Array) -> Array:
    """The Hessian, from the gradients after each row of steps. At a domain's end it looks to one side."""
    steps = DIFFERENCE * sizes
    found = slopes(np.vstack([np.diag(steps), -np.diag(steps), np.zeros(len(steps))]))
    with np.errstate(all="ignore"):
        up, down = (found[:-1].reshape(2, len(steps), -1) - found[-1]) / steps[:, None]
        hessian = np.where(np.isfinite(up - down), (up - down) / 2, np.where(np.isfinite(up), up, -down))
    hessian[~np.isfinite(hessian)] = 0.0
    return (hessian + hessian.T) / 2


def _bases(normals: Array | None, size: int) -> list[Array]:
    """Orthonormal bases of the ways along the constraints with these normals, and of the ways across them."""
    if normals is None or not len(normals):
        return [np.eye(size)]
    _, levels, rows = np.linalg.svd(normals)
    ways, shares, _ = np.linalg.svd(rows[(levels > 1e-9 * levels[0]).sum() :, :size].T)
    return np.hsplit(ways, [int((shares > 1e-6).sum())])


def _indefinite(scaled: Array) -> bool:
    return bool(np.linalg.eigvalsh(scaled)[0] < -FLAT * np.abs(scaled).max())


def convexified(hessian: Array, lengths: Array, normals: Array | None = None) -> Array:
    """A semidefinite matrix with the Hessian's curvature along the constraints, where that is positive.

    Curvature across them does not change a step. Their `normals` are in units of `lengths`.
    """
    size = np.sqrt(np.abs(np.diagonal(hessian)))
    if not hessian.any() or (size.all() and np.linalg.eigvalsh(hessian / np.outer(size, size))[0] >= 0):
        return hessian
    scaled, found = hessian * np.outer(lengths, lengths), np.zeros_like(hessian)
    for basis in _bases(normals if _indefinite(scaled) else None, len(lengths)):
        values, vectors = np.linalg.eigh(basis.T @ scaled @ basis)
        vectors = basis @ vectors
        found += (vectors * values.clip(min=0.0)) @ vectors.T
    return found / np.outer(lengths, lengths)


def along(step: Array, lengths: Array, normals: Array) -> Array:
    """The part of a step that runs along the constraints."""
    basis = _bases(normals, len(lengths))[0]
    return lengths * (basis @ (basis.T @ (step / lengths)))


def downward(hessian: Array, lengths: Array, normals: Array) -> Array | None:
    """The step along the constraints, of about `lengths`, that curves down most; None if none does."""
    scaled = hessian * np.outer(lengths, lengths)
    if not _indefinite(scaled) or not (basis := _bases(normals, len(lengths))[0]).size:
        return None
    values, vectors = np.linalg.eigh(basis.T @ scaled @ basis)
    return lengths * (basis @ vectors[:, 0]) if values[0] < -100 * FLAT * np.abs(scaled).max() else None


def valleys(
    hessian: Array, lengths: Array, normals: Array, slopes: Callable[[Array], Array]
) -> Iterator[tuple[Array, Array]]:
    """For each valley within the constraints, two matrices that take a gradient to a step: down its floor,
    and by Newton's method across its walls.

    The Hessian loses a floor's curvature in that of the walls, so each floor is differenced on its own.
    """
    bends = np.abs(np.diagonal(hessian)) * lengths**2
    shrunk = np.maximum(bends / bends[bends > 0].min(initial=np.inf), 1.0) ** -0.5
    normals = normals * np.append(shrunk, np.ones(normals.shape[1] - len(shrunk)))
    normals = normals / np.abs(normals).max(axis=1, keepdims=True).clip(min=1e-300)
    floor = (lengths * shrunk)[:, None] * _bases(normals, len(lengths))[0]
    curvature, across = floor.T @ hessian @ floor, np.zeros_like(hessian)
    for _ in range(3):
        values, vectors = np.linalg.eigh(curvature)
        if not (steep := values > 100 * FLAT * np.abs(values).max(initial=0.0)).any():
            break
        walls, floor = floor @ vectors[:, steep], floor @ vectors[:, ~steep]
        newton = -walls / values[steep] @ walls.T
        if across.any():
            yield newton, across
        if not floor.size:
            return
        across, curvature = across + newton, _within(slopes, floor)
    if across.any():
        yield -floor @ floor.T, across


def _within(slopes: Callable[[Array], Array], basis: Array) -> Array:
    return differenced(lambda steps: slopes(steps @ basis.T) @ basis, np.ones(basis.shape[1]))


def drift(step: Array, curvature: Array, damping: Array) -> Array:
    """The part of a step that has almost no curvature, as when a beam turns its phase.

    A solver's noise goes far along such a flat valley, which says nothing about the way across it.
    """
    damping = damping + 100 * FLAT * np.diagonal(curvature)
    return np.linalg.solve(curvature + np.diag(damping), damping * step)
