"""What the wireless networks share: reading channels and budgets, and the rates that users ask for."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, cast

import numpy as np
from numpy.typing import ArrayLike

from cvx_sca.arrays import Allocation, Array, Shape, finite
from cvx_sca.errors import InputError
from cvx_sca.networks.axes import parse_axes
from cvx_sca.networks.layouts import Layout, arranged, arranged_sample, layout_with
from cvx_sca.networks.precoders import Precoders
from cvx_sca.problems.base import Linearisation, Problem, Subproblems
from cvx_sca.problems.sources import GaussianChannels, Source, first_sample
from cvx_sca.subproblems.sets import BudgetSet

if TYPE_CHECKING:
    import cvxpy as cp

    from cvx_sca.modelled.constrained import ConstrainedSet
    from cvx_sca.networks.demands import NetworkForm

Channels = ArrayLike | GaussianChannels | Callable[[np.random.Generator], ArrayLike]
"""An array of samples, a Gaussian model, or a function from a random generator to one sample."""

Constraints = Callable[[int, Any], Sequence["cp.Constraint"]] | None
"""A function from a user's index and its CVXPY variable, or list of them, to further convex constraints."""

ACTIVE_SHARE = 1e-6
"""A subcarrier or eigenmode counts as active above this fraction of the budget."""
NO_RATE = (
    "the rate is not finite: power times channel gain is too large relative to the noise, "
    "or x is slightly negative at a high SNR"
)


class Network(Problem):
    """maximise the ergodic weighted sum-rate, in nats, with a power budget for each user."""

    axes: Layout
    """The axes of one sample of channel amplitudes."""
    wide_axes: ClassVar[Layout | None] = None
    """If subcarriers are optional, the `axes` of a network that has them."""
    budget_axis: ClassVar[int] = 0
    """Which of them counts the holders of a budget, who are the users of Algorithm 1."""
    allocation_axes: Layout = ("user", "subcarrier")
    allocation_type: ClassVar[type] = float
    modes_column: ClassVar[str] = "active"
    """The name under which a report counts the subcarriers or eigenmodes that a user sends on."""
    has_prices: ClassVar[bool] = True
    """Whether the users pay each other for interference."""

    minimum_rates: Array | None = None
    """The ergodic rate that each user must get, in nats, if any must."""
    noise: Array
    """Each receiver's: a power per subcarrier, or a covariance over its antennas."""
    budgets: BudgetSet
    precoders: Precoders | None = None
    """None if WMMSE is not defined for the network."""

    def __init__(
        self, channels: Channels, power: ArrayLike, weights: ArrayLike | None, axes: str | None = None
    ) -> None:
        self.shape: Shape
        self._layouts = [("sample", *each) for each in (self.axes, self.wide_axes) if each]
        self._named = parse_axes(axes)
        if isinstance(channels, GaussianChannels):
            subject = "the mean and std of GaussianChannels"
            parts = (self._arranged(subject, part, single=True) for part in (channels.mean, channels.std))
            channels = GaussianChannels(*parts) if self._named else channels
            self._set_shape(f"{subject} have", channels.shape, ())
        elif callable(channels):
            subject = "the channel function's sample"
            self._set_shape(f"{subject} has", self._arranged(subject, first_sample(channels), True).shape, ())
        else:
            table = self._arranged("channels", channels, single=False)
            self._set_shape("channels has", table.shape, ("sample",))
        if isinstance(channels, GaussianChannels) or callable(channels):
            self._model = channels
            table = (
                np.ones((1, *self.shape)) if callable(channels) else (abs(channels.mean) + channels.std)[None]
            )
            self.source = Source(self._draw, 16 * int(np.prod(self.shape)))
        else:
            self.source = Source.from_table(self._prepare(np.array(table, complex, order="C")))
        self._heard = np.asarray(table.any(axis=(0, *range(3, table.ndim))))
        """Which entries of a sample's first two axes, such as (rx, tx), are not always zero."""
        self.users = self.shape[self.budget_axis]
        self.power = self.per_user("power", power)
        self.weights = self.per_user("weights", 1.0 if weights is None else weights, self.shape[0])
        self.serving = np.arange(self.shape[0])
        """For each user, the holder of the budget that it is served from."""
        # τ has the unit 1/power², so the paper's value is negligible only up to a point.
        self.default_tau = Problem.default_tau * (1e3 / np.maximum(self.power, 1e3)) ** 2

    def _arranged(self, name: str, channels: object, single: bool) -> Array:
        """An array of samples, or a `single` one, from the axes that the user named to the network's own."""
        array = finite(name, channels)
        if not self._named:
            return array
        try:
            if single:
                return arranged_sample(array, self._named, self._layouts)
            return arranged(array, self._named, self._layouts)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None

    def _set_shape(self, subject: str, shape: Shape, leading: Layout) -> None:
        self.axes = layout_with(self._layouts, 1 + len(shape) - len(leading))[1:]
        expected = " or ".join(f"({', '.join(leading + layout[1:])})" for layout in self._layouts)
        if len(shape) != len(leading + self.axes) or 0 in shape:
            advice = "" if 0 in shape else ". Name other axes with axes=; an axis not named has length 1"
            raise InputError(f"{subject} shape {shape}; expected {expected}, with no empty axis{advice}")
        self.shape = shape[len(leading) :]
        if len({size for axis, size in zip(self.axes, self.shape, strict=True) if axis in ("rx", "tx")}) > 1:
            raise InputError(f"{subject} shape {shape}; expected {expected}, with as many rx as tx")

    def _interference_free(self) -> bool:
        """Whether no user ever hears another, as when there is only one. Each rate is then concave."""
        return not (self._heard[:, self.serving] & ~np.eye(len(self.serving), dtype=bool)).any()

    def _demanding(self, minimum_rates: ArrayLike | None, constraints: Constraints) -> Constraints:
        """Take the minimum rates. With any, the users' sets are written in CVXPY, as for `constraints`."""
        if (
            minimum_rates is None
            or not (rates := self.per_user("minimum_rates", minimum_rates, self.shape[0])).any()
        ):
            return constraints
        self.minimum_rates, self.restricted, self.joined = rates, True, True
        return (lambda user, x: []) if constraints is None else constraints

    @cached_property
    def normal_form(self) -> "NetworkForm":
        from cvx_sca.networks.demands import NetworkForm

        return NetworkForm(self, cast("ConstrainedSet", self.feasible_set))

    def __getstate__(self) -> dict[str, object]:
        """The normal form holds closures, and is built again."""
        return {name: value for name, value in vars(self).items() if name != "normal_form"}

    @property
    def constrained(self) -> bool:
        """Whether there are constraints beyond the budgets and masks."""
        return self.feasible_set is not self.budgets

    def _over_feasible_set(self, sub: Subproblems) -> Subproblems:
        """The users' subproblems with their extra constraints, if they have any."""
        return cast("ConstrainedSet", self.feasible_set).batch(sub) if self.constrained else sub

    def _where(self, user: int) -> int | Array:
        """The rows of an allocation that one subproblem decides."""
        return user

    def _plain_part(self, x: Array, user: int) -> Array:
        return x[user]

    def part(self, x: Array, user: int) -> Allocation:
        if self.constrained:
            return cast("ConstrainedSet", self.feasible_set).part(x, user)
        return self._plain_part(x, user)

    def with_part(self, x: Array, user: int, part: Array) -> Array:
        """A copy of x in which one user's `part` is replaced."""
        point, where = x.copy(), self._where(user)
        point[where] = np.resize(part, point[where].shape)
        return point

    def _draw(self, rng: np.random.Generator, count: int) -> Array:
        if isinstance(self._model, GaussianChannels):
            return self._prepare(self._model.draw(rng, count))
        channels = np.empty((count, *self.shape), complex)
        for row in channels:
            sample = self._arranged("the channel function's sample", self._model(rng), single=True)
            if sample.shape != self.shape:
                raise InputError(f"the channel function's sample had shape {self.shape}, then {sample.shape}")
            row[...] = sample
        return self._prepare(channels)

    def _prepare(self, channels: Array) -> Array:
        """Complex amplitudes (sample, ...) in the form that the rates are computed from."""
        return channels

    @abstractmethod
    def _rates(self, x: Array, samples: Array) -> Array:
        """Each user's rate in each sample: (sample, user)."""

    def _total(self, user_rates: Array) -> float:
        value = float(self.weights @ user_rates)
        if not np.isfinite(value):
            raise InputError(NO_RATE)
        return value

    def value(self, x: Array, samples: Array) -> float:
        return self._total(self._rates(x, samples).mean(axis=0))

    def read(self, name: str, x: ArrayLike | Allocation) -> Array:
        return np.array(self.budgets.read(name, x), self.allocation_type, order="C")

    def read_sample(self, sample: object) -> Array:
        given = finite("sample", sample)
        if self._named:  # one sample lacks the axis of samples, and a stack of them may add it in front
            extra = given.ndim - len(self._named)
            rows = given if extra == 1 else [given]
            given = np.array([self._arranged("sample", row, single=extra < 0) for row in rows])
            given = given.reshape(-1, *given.shape[1 + (extra >= 0) :])
        channels = np.array(given, complex, order="C")
        if self.shape not in (channels.shape, channels.shape[1:]) or not channels.size:
            raise InputError(f"sample has shape {channels.shape}; expected {self.shape}, or a stack of them")
        return self._prepare(channels.reshape(-1, *self.shape))

    def _nonnegative(self, x: ArrayLike) -> Array:
        """An allocation that has a rate: it may break its budget or mask, but is not negative."""
        point = self.read("x", x)
        levels = self.budgets.levels(point)
        size = np.abs(levels).max(axis=-1)
        excesses = self.budgets.excesses(point)
        for name in ("sign", "psd", "hermitian"):
            if name in excesses and (broken := excesses[name] > 1e-6 * size).any():
                raise InputError(
                    f"x has no rate: {self.holder} {broken.argmax()} violates the {name} constraint"
                )
        return point

    def ergodic_rate(self, x: ArrayLike, samples: int = 1000, seed: int = 0) -> float:
        """The expected weighted sum-rate in nats: exact for an array, and otherwise over `samples` draws."""
        return self.mean_value(self._nonnegative(x), self.held_out(samples, seed))

    def user_rates(self, x: ArrayLike, samples: int = 1000, seed: int = 0) -> Array:
        """Each user's own ergodic rate, without its weight."""
        point, total, count = self._nonnegative(x), np.zeros(len(self.weights)), 0
        for chunk in self.held_out(samples, seed):
            total, count = total + self._rates(point, chunk).sum(axis=0), count + len(chunk)
        self._total(total)
        return total / count

    def gradient(self, x: ArrayLike, samples: int = 1000, seed: int = 0) -> Array:
        """The gradient g, such that ergodic_rate(x + d) ≈ ergodic_rate(x) + Re⟨g, d⟩."""
        return self.mean_gradient(self._nonnegative(x), self.held_out(samples, seed))[1]

    def standard_noise(self, rng: np.random.Generator) -> Array:
        return rng.standard_normal(self.budgets.shape)

    def stakes(self, x: Array, local: Linearisation) -> Array:
        """A user's own weighted rate, plus up to one nat for the fraction of its earnings paid in prices.

        Without that nat, a user who should be silent would fail for any trace of power, however faint.
        """
        paid = np.maximum(-self.budgets.inner(local.price, x), 0.0)
        earned = np.maximum(self.budgets.inner(local.gradient - local.price, x), paid)
        share = np.divide(paid, earned, out=np.zeros(self.users), where=earned > 0)
        least = self.weights[self.weights > 0].min(initial=self.weights.max())
        rates, heaviest = self.weights * np.maximum(local.user_rates, 0.0), np.full(self.users, least)
        np.maximum.at(heaviest, self.serving, self.weights)
        return np.bincount(self.serving, rates, self.users) + heaviest * share

    def conditions(self, x: Array, gradient: Array) -> dict[str, Array]:
        space = self.budgets
        active = (space.levels(x) > ACTIVE_SHARE * self.power[:, None]).sum(axis=-1)
        used = np.divide(space.spent(x), self.power, out=np.zeros(self.users), where=self.power > 0)
        if self.constrained:  # the budget's own KKT conditions no longer apply
            return {"budget_used": used, self.modes_column: active}
        return {
            "budget_used": used,
            "multiplier": space.multiplier(gradient),
            self.modes_column: active,
            **space.optimality(x, gradient),
        }

    def __repr__(self) -> str:
        sizes = ", ".join(f"{axis}={size}" for axis, size in zip(self.axes, self.shape, strict=True))
        origin = "random channels" if self.source.table is None else f"samples={len(self.source.table)}"
        extra = ", minimum rates" if self.restricted else ", extra constraints" if self.constrained else ""
        return f"{type(self).__name__}({sizes}, {origin}{extra})"
