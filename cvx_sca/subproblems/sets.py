"""The feasible sets: powers over subcarriers, and transmit covariances. Leading axes are a batch."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from cvx_sca.arrays import EPSILON, Array, Shape, adjoint, finite, from_spectrum, hermitian_part, real
from cvx_sca.errors import InputError

FEASIBILITY_TOLERANCE = 1e-6
"""A point from outside counts as feasible up to this fraction of its budget: single precision passes."""


@dataclass(frozen=True, eq=False)
class BudgetSet(ABC):
    """Nonnegative allocations that spend at most `power`, which has the batch's shape."""

    power: Array
    point_ndim: ClassVar[int]

    @property
    @abstractmethod
    def shape(self) -> Shape:
        """The shape of a point, batch axes included."""

    @abstractmethod
    def spent(self, x: Array) -> Array:
        """The power that x uses."""

    @abstractmethod
    def levels(self, x: Array) -> Array:
        """The entries of a power vector, or the eigenvalues of a covariance: (..., n)."""

    @abstractmethod
    def diagonal(self, x: Array) -> Array:
        """The entries of a power vector, or the diagonal of a covariance: (..., n)."""

    @abstractmethod
    def shifted(self, g: Array, shift: Array | float) -> Array:
        """The gradient g with `shift` more for each unit of power, wherever it is spent."""

    def free_powers(self, x: Array) -> Array:
        """`diagonal`, with zero for a power that its mask holds in place."""
        return self.diagonal(x)

    def symmetrised(self, x: Array) -> Array:
        """The Hermitian part of a matrix; a vector as it is."""
        return x

    def safely_above(self, g: Array) -> Array:
        """g, raised by the error that finding its best direction can make."""
        return g

    @abstractmethod
    def excesses(self, x: Array) -> dict[str, Array]:
        """By how much x oversteps each constraint, by name, in units of power; negative if it does not."""

    @abstractmethod
    def project(self, v: Array) -> Array:
        """The feasible point nearest to v."""

    @abstractmethod
    def maximise_linear(self, g: Array) -> Array:
        """A feasible y that maximises ⟨g, y⟩."""

    @abstractmethod
    def multiplier(self, g: Array) -> Array:
        """What one more unit of budget adds to max ⟨g, y⟩. At an optimum with gradient g, this is μ."""

    @abstractmethod
    def uniform(self) -> Array:
        """The budget spread evenly."""

    @abstractmethod
    def random(self, rng: np.random.Generator) -> Array:
        """A random feasible point."""

    def read(self, name: str, x: object) -> Array:
        """A user's point as an array of this set's shape; it need not be feasible."""
        point = real(name, x) if self.point_ndim == 1 else finite(name, x)
        if point.shape != self.shape:
            raise InputError(
                f"{name} has shape {point.shape}; expected {self.shape}{self._advice(name, point)}"
            )
        return point

    def _advice(self, name: str, point: Array) -> str:
        """The call that makes covariances of a point whose shape is that of beamformers, but for ones."""
        given, vectors = ([n for n in shape if n > 1] for shape in (point.shape, self.shape[:-1]))
        columns = given != vectors == given[::-1]
        if self.point_ndim == 1 or not (columns or vectors in (given, given[:-1])):
            return ""
        call = f"sca.covariances({name}{'.T' * columns}.reshape{(*self.shape[:-1], -1)})"
        axes = "tx_ant, ..." if columns else "..., tx_ant" + ", stream" * (given != vectors)
        return f". If these are beamformers ({axes}), pass {call}"

    def expand(self, values: Array) -> Array:
        """One number for each member of the batch, shaped to multiply points."""
        return np.reshape(values, np.shape(values) + (1,) * self.point_ndim)

    def inner(self, a: Array, b: Array) -> Array:
        """⟨a, b⟩ = Re Σ conj(a)·b."""
        return (a.conj() * b).real.sum(axis=tuple(range(-self.point_ndim, 0)))

    def norm(self, g: Array) -> Array:
        """The maximum norm of a vector, or the spectral norm of a Hermitian matrix."""
        return np.abs(self.levels(g)).max(axis=-1)

    def violations(self, x: Array) -> dict[str, Array]:
        """Each constraint's violation, by name, as a fraction of the budget.

        A zero budget is measured against 1, or against the batch's largest budget if that is less.
        """
        unit = np.where(self.power > 0, self.power, min(self.power.max(initial=0.0), 1.0) or 1.0)
        return {name: np.maximum(excess, 0.0) / unit for name, excess in self.excesses(x).items()}

    def violation(self, x: Array) -> Array:
        """The largest of `violations`."""
        return np.max(list(self.violations(x).values()), axis=0)

    def gap(self, x: Array, g: Array, tau: Array | float = 0.0) -> Array:
        """max over feasible y of ⟨g, y − x⟩ − τ‖y − x‖².

        If g is the gradient at x of a concave f that includes a term −τ‖·‖², this bounds f* − f(x).
        """
        step = self.maximise_linear(g) - x
        gap = self.inner(g, step)
        # Where the proximal term is below the rounding of the linear one, the linear bound stands.
        curved = tau * self.power**2 > 1e-17 * np.abs(gap)
        if np.any(curved):
            step = self.project(x + g / self.expand(np.where(curved, 2 * tau, 1.0))) - x
            gap = np.where(curved, self.inner(g, step) - tau * self.inner(step, step), gap)
        return np.maximum(gap, 0.0)

    def optimality(self, x: Array, g: Array) -> dict[str, Array]:
        """The linear gap at a feasible x, split into its two KKT conditions, in the objective's units.

        complementarity = μ·(power − spent): budget is left although it has a price.
        stationarity    = the rest, ⟨μ − g, x⟩ without a mask: power sits where it earns less than μ.
        """
        complementarity = np.maximum(self.multiplier(g) * (self.power - self.spent(x)), 0.0)
        stationarity = np.maximum(self.gap(x, g) - complementarity, 0.0)
        return {"stationarity": stationarity, "complementarity": complementarity}


@dataclass(frozen=True, eq=False)
class PowerSet(BudgetSet):
    """{p : 0 ≤ p ≤ mask, Σ p ≤ power}, with mask (..., subcarrier)."""

    mask: Array
    point_ndim = 1

    @property
    def shape(self) -> Shape:
        return self.mask.shape

    @property
    def caps(self) -> Array:
        """The most that each subcarrier can hold: finite, even with no mask."""
        return np.minimum(self.mask, self.power[..., None])

    @property
    def masked(self) -> bool:
        """Whether there is a mask at all. Without one, the maximum and the projection take shorter ways."""
        return bool(self.mask.min(initial=np.inf) < np.inf)

    def spent(self, x: Array) -> Array:
        return x.sum(axis=-1)

    def levels(self, x: Array) -> Array:
        return x

    def diagonal(self, x: Array) -> Array:
        return x

    def shifted(self, g: Array, shift: Array | float) -> Array:
        return g + self.expand(np.asarray(shift))

    def free_powers(self, x: Array) -> Array:
        return np.where(x < self.mask, x, 0.0)

    def excesses(self, x: Array) -> dict[str, Array]:
        return {
            "budget": self.spent(x) - self.power,
            "sign": -x.min(axis=-1),
            "mask": (x - self.mask).max(axis=-1),
        }

    def maximise_linear(self, g: Array) -> Array:
        """Fill the subcarriers with a positive g, best first, until the budget is gone."""
        if not self.masked:
            best = np.arange(g.shape[-1]) == g.argmax(axis=-1)[..., None]
            return np.where(best & (g > 0), self.power[..., None], 0.0)
        order = np.argsort(-g, axis=-1, kind="stable")
        room = np.take_along_axis(np.where(g > 0, self.caps, 0.0), order, axis=-1)
        left = self.power[..., None] - (np.cumsum(room, axis=-1) - room)
        y = np.empty(g.shape)
        np.put_along_axis(y, order, np.clip(left, 0.0, room), axis=-1)
        return y

    def multiplier(self, g: Array) -> Array:
        """The best g among the subcarriers that `maximise_linear` leaves below their mask."""
        return np.where(self.maximise_linear(g) < self.mask, g, 0.0).max(axis=-1, initial=0.0)

    def project(self, v: Array) -> Array:
        """clip(v − θ, 0, mask), with the least θ ≥ 0 that meets the budget.

        θ lies within one budget below `multiplier(v)`. Measuring from there keeps every digit of the
        answer when v is huge, as it is for a gradient step with a tiny τ.
        """
        power, caps = self.power[..., None], self.caps
        origin = self.multiplier(v)[..., None]
        v = np.clip(v - origin, -power, power)
        if self.masked:
            theta = _masked_level(v, caps, power)
        else:  # the largest θ at which the k best subcarriers alone use up the budget
            totals = np.cumsum(np.sort(v, axis=-1)[..., ::-1], axis=-1)
            theta = ((totals - power) / np.arange(1, v.shape[-1] + 1)).max(axis=-1, keepdims=True)
        y = np.clip(v - np.maximum(theta, -origin), 0.0, caps)
        total = y.sum(axis=-1, keepdims=True)
        return y * np.divide(power, total, out=np.ones_like(total), where=total > power)

    def uniform(self) -> Array:
        return self.project(np.broadcast_to(self.power[..., None], self.shape))

    def random(self, rng: np.random.Generator) -> Array:
        shares = rng.dirichlet(np.ones(self.shape[-1] + 1), size=self.shape[:-1])[..., :-1]
        return np.minimum(self.power[..., None] * shares, self.mask)


def _masked_level(v: Array, caps: Array, power: Array) -> Array:
    """The θ at which clip(v − θ, 0, caps) spends `power`, or all that it can."""
    # Lowering θ, the total grows linearly between the kinks where a subcarrier opens or fills up.
    kinks = np.concatenate([v, v - caps], axis=-1)
    order = np.argsort(-kinks, axis=-1, kind="stable")
    kinks = np.take_along_axis(kinks, order, axis=-1)
    filling = np.cumsum(np.where(order < v.shape[-1], 1, -1), axis=-1)[..., :-1]
    widths = -np.diff(kinks, axis=-1)
    left = power - (np.cumsum(filling * widths, axis=-1) - filling * widths)
    last = np.maximum((left > 0).sum(axis=-1, keepdims=True) - 1, 0)
    drops = np.minimum(left / np.maximum(filling, 1), widths)
    return np.take_along_axis(kinks[..., :-1] - drops, last, axis=-1)


@dataclass(frozen=True, eq=False)
class CovarianceSet(BudgetSet):
    """{X Hermitian (size, size) : X ⪰ 0, tr X ≤ power}: the matrices whose eigenvalues lie in a PowerSet."""

    size: int
    point_ndim = 2

    @property
    def shape(self) -> Shape:
        return (*self.power.shape, self.size, self.size)

    @property
    def spectra(self) -> PowerSet:
        """The set that the eigenvalues lie in."""
        return PowerSet(self.power, np.full(self.shape[:-1], np.inf))

    def spent(self, x: Array) -> Array:
        return np.trace(x, axis1=-2, axis2=-1).real

    def levels(self, x: Array) -> Array:
        return np.linalg.eigvalsh(hermitian_part(x))

    def diagonal(self, x: Array) -> Array:
        return np.diagonal(x, axis1=-2, axis2=-1).real

    def shifted(self, g: Array, shift: Array | float) -> Array:
        return g + self.expand(np.asarray(shift)) * np.eye(self.size)

    def symmetrised(self, x: Array) -> Array:
        return hermitian_part(x)

    def safely_above(self, g: Array) -> Array:
        return self.shifted(g, 2 * EPSILON * np.sqrt(self.inner(g, g)))

    def excesses(self, x: Array) -> dict[str, Array]:
        return {
            "budget": self.spent(x) - self.power,
            "psd": -self.levels(x)[..., 0],
            "hermitian": np.abs(x - adjoint(x)).max(axis=(-2, -1)),
        }

    def maximise_linear(self, g: Array) -> Array:
        values, vectors = np.linalg.eigh(hermitian_part(g))
        top = np.where(values[..., -1:] > 0, self.power[..., None], 0.0)
        return from_spectrum(top, vectors[..., -1:])

    def multiplier(self, g: Array) -> Array:
        return np.maximum(self.levels(g)[..., -1], 0.0)

    def project(self, v: Array) -> Array:
        values, vectors = np.linalg.eigh(hermitian_part(v))
        return from_spectrum(self.spectra.project(values), vectors)

    def uniform(self) -> Array:
        return self.expand(self.power / self.size) * np.eye(self.size, dtype=complex)

    def random(self, rng: np.random.Generator) -> Array:
        vectors = np.linalg.qr(rng.normal(size=self.shape) + 1j * rng.normal(size=self.shape)).Q
        return from_spectrum(self.spectra.random(rng), vectors)
