"""What Algorithm 1 needs from a problem. Inside the package every objective is maximised."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from cvx_sca.arrays import Allocation, Array, frozen, nonnegative, whole
from cvx_sca.errors import InputError
from cvx_sca.problems.sources import Samples, Source, stream
from cvx_sca.subproblems.base import Certifiable
from cvx_sca.subproblems.sets import FEASIBILITY_TOLERANCE

ROUNDING = 1e-14
"""A violation up to this is double precision's own, and projecting would not remove it."""


class FeasibleSet(Protocol):
    """The product of the users' convex sets. `BudgetSet` documents the methods; numbers are per user."""

    def project(self, v: Array) -> Array: ...
    def maximise_linear(self, g: Array) -> Array: ...
    def gap(self, x: Array, g: Array) -> Array: ...
    def violations(self, x: Array) -> dict[str, Array]: ...
    def violation(self, x: Array) -> Array: ...
    def inner(self, a: Array, b: Array) -> Array: ...
    def expand(self, values: Array) -> Array: ...
    def uniform(self) -> Array: ...
    def random(self, rng: np.random.Generator) -> Array: ...


class Subproblems(Certifiable, Protocol):
    """Every user's subproblem as one batch. Indexing gives one user's, in the problem's own class."""

    def __getitem__(self, user: int, /) -> Any: ...


@dataclass(frozen=True, eq=False)
class Linearisation:
    """The objective near a point, averaged over some samples."""

    value: float
    gradient: Array
    """The g with value(x + d) ≈ value(x) + Re⟨g, d⟩."""
    price: Array
    """π: the part of `gradient` that the kept terms of the subproblems do not supply."""
    kept: Any
    """What the problem needs to build those kept terms."""
    user_rates: Array
    """Each user's own unweighted rate; empty where the objective is not a sum over users."""


class Reduction(NamedTuple):
    """A problem with fewer variables, but the same stationary points, values and gaps."""

    problem: "Problem"
    inward: Callable[[Array], Array] = np.asarray
    """From a feasible point of the whole problem to one of this, with the same value."""
    outward: Callable[[Array], Array] = np.asarray
    """And back."""


class Problem(ABC):
    """maximise E[value(x, sample)] over the product of the users' feasible sets."""

    measure: ClassVar[str] = "rate"
    """What users call the objective: a "rate" is the value itself, and a "cost" is its negative."""
    holder: ClassVar[str] = "user"
    """What a message calls a user of Algorithm 1, who has one feasible set and one subproblem."""
    default_tau: float | Array = 1e-8
    random_starts: int = 7
    """How many random starts `starts="auto"` adds to the `suggested_starts`."""
    concave: bool = False
    """Whether the objective is known to be jointly concave, so that stationary means globally optimal."""

    bounded: bool = True
    """Whether every user's set is."""
    restricted: bool = False
    """Whether there are constraints beyond the users' own sets."""
    joined: bool = False
    """Whether those, or a maximum of costs, bind the users together. """
    imported: bool = False
    """Whether the package chose the users' sets. A start need not lie in them then."""
    closed_forms: bool = False
    """Whether its author supplies solvers or gradients, which every step must use."""
    simple_sets: Sequence[Any] = ()
    """If the cost is smooth, and all the constraints have projections in closed form: each variable's set."""

    users: int
    source: Source
    feasible_set: FeasibleSet

    @property
    def test(self) -> str:
        """The name of the test that decides whether a point is stationary."""
        return "KKT" if self.measure == "cost" or self.joined else "Frank-Wolfe gap"

    @property
    def normal_form(self) -> Any:
        """The `NormalForm` of a problem that is written in CVXPY, or has constraints that are."""
        raise NotImplementedError

    def cost_and_gradient(self, x: Array, samples: Samples) -> tuple[float, Array]:
        """The negatives of `value` and its gradient."""
        local = self.linearise(x, samples)
        return -local.value, -local.gradient

    def assignments(self, x: Array) -> list[tuple[Any, Array]]:
        """Each of the user's CVXPY Variables, with its value."""
        return []

    @abstractmethod
    def value(self, x: Array, samples: Samples) -> float:
        """The mean objective over `samples`."""

    @abstractmethod
    def linearise(self, x: Array, samples: Samples) -> Linearisation:
        """The mean objective over `samples`, with its gradient split into kept terms and prices."""

    @abstractmethod
    def subproblem(
        self, local: Linearisation, linear: Array, center: Array, rho: float, tau: Array
    ) -> Subproblems:
        """Every user's maximise ρ·kept(x) + ⟨linear, x⟩ − τ‖x − center‖², as one batch."""

    @abstractmethod
    def read(self, name: str, x: Any) -> Array:
        """A user's allocation as one array. It need not be feasible."""

    @abstractmethod
    def read_sample(self, sample: object) -> Samples:
        """A user's sample, or several, in the form that `source` gives."""

    def export(self, x: Array) -> Allocation:
        """The inverse of `read`."""
        return x

    def part(self, x: Array, user: int) -> Allocation:
        """One user's part of a point, as its own subproblem takes it."""
        return self.export(x)[user]

    def report(self, value: float) -> float:
        """A value as users know it: as a rate, or as a cost."""
        return value if self.measure == "rate" else 0.0 - value

    def stakes(self, x: Array, local: Linearisation) -> Array:
        """The rate that each user's stationarity gap is compared with."""
        return np.full(self.users, abs(local.value))

    def start(self) -> Array:
        """The default start."""
        return self.feasible_set.uniform()

    def suggested_starts(self, samples: Samples) -> list[Array]:
        """Feasible points that the problem's structure makes promising on `samples`, for `starts="auto"`."""
        return []

    def reduced(self) -> Reduction:
        """What refinement works on: by default, the problem itself."""
        return Reduction(self)

    def standard_noise(self, rng: np.random.Generator) -> Array:
        """A random direction with entries of unit variance."""
        return rng.standard_normal(self.feasible_set.uniform().shape)

    def conditions(self, x: Array, gradient: Array) -> dict[str, Array]:
        """Whatever explains each user's part of the stationarity gap, as the columns of a table."""
        return {}

    def per_user(self, name: str, value: ArrayLike, count: int | None = None) -> Array:
        """A nonnegative setting as one number per user, or as `count` numbers."""
        array, whom, count = nonnegative(name, value), "user" if count else self.holder, count or self.users
        if array.shape not in ((), (1,), (count,)):
            raise InputError(
                f"{name} has shape {array.shape}; expected one number, or {count}: one per {whom}"
            )
        return frozen(name, array, (count,))

    def feasible(self, name: str, x: Any) -> Array:
        """`read`, for an allocation that must be feasible.

        A point just outside is projected: at a high SNR, a power of −1e-7 flatters the rate, or has none.
        """
        point = self.read(name, x)
        violations = self.feasible_set.violations(point)
        for constraint, excess in violations.items():
            if excess.max() > FEASIBILITY_TOLERANCE:
                raise InputError(
                    f"{name} is infeasible: {self.holder} {excess.argmax()} violates the {constraint} "
                    f"constraint by {excess.max():.3g} of its size"
                )
        outside = any(excess.max() > ROUNDING for excess in violations.values())
        return self.feasible_set.project(point) if outside else point

    def mean_value(self, x: Array, chunks: Iterable[Samples]) -> float:
        """`value` over samples that come a piece at a time."""
        values, counts = zip(*((self.value(x, chunk), len(chunk)) for chunk in chunks), strict=True)
        return float(np.average(values, weights=counts))

    def mean_gradient(self, x: Array, chunks: Iterable[Samples]) -> tuple[float, Array]:
        """`value` and its gradient over samples that come a piece at a time."""
        value, gradient, count = 0.0, np.zeros_like(x), 0
        for chunk in chunks:
            local = self.linearise(x, chunk)
            count += len(chunk)
            value += (local.value - value) * (len(chunk) / count)
            gradient += (local.gradient - gradient) * (len(chunk) / count)
        return value, gradient

    def held_out(self, samples: int, seed: int) -> Iterable[Samples]:
        """The whole table, or else the `samples` draws that a run with this seed evaluates on."""
        return self.source.chunks(stream(whole("seed", seed, 0), "evaluation"), whole("samples", samples))


def require_problem(problem: object) -> None:
    """Refuse anything but a problem."""
    if not isinstance(problem, Problem):
        classes = "SisoIC, MimoIC, MimoMAC, Downlink or ModelledProblem"
        raise InputError(f"problem must be a {classes}, got {type(problem).__name__}")
