"""The bracket on the global optimum: while it narrows, and as the result that users get."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from time import monotonic

import numpy as np

from cvx_sca.arrays import Array
from cvx_sca.errors import InputError
from cvx_sca.networks.base import Network
from cvx_sca.problems.base import Linearisation
from cvx_sca.progress_bar import Show, unseen
from cvx_sca.subproblems.sets import FEASIBILITY_TOLERANCE
from cvx_sca.text import counted

Ascent = Callable[[Array], Iterator[tuple[Array, Linearisation]]]
"""From a feasible point to that point and then ever better ones."""

LARGEST = 1e100
"""The highest SNR and the highest weight. Below it, no product in a bound can overflow."""
ASCENT_STEPS, ASCENT_SHARE = 1000, 0.25
"""One ascent takes at most this many steps, and this fraction of the time that is left."""
GAPS = np.array([1e-9, 1e-6])
"""It aims at a stationarity gap of a tenth of the tolerance, held between these fractions of the rate."""

VERDICTS = {
    "optimal": "The two bounds agree to within the tolerance.",
    "loose": "The bounds differ by more than the tolerance, but this method cannot tighten them.",
    "time-limit": "The time limit ended the search; the bounds still hold.",
    "interrupted": "The search was interrupted; the bounds still hold.",
}


@dataclass(frozen=True, eq=False, repr=False)
class GlobalBound:
    """Bounds in nats: lower ≤ the global optimum ≤ upper. Printing it gives a summary."""

    lower: float
    """The rate of `x`; with several antennas, minus an allowance for rounding."""
    upper: float
    """No feasible allocation has a higher rate. This is proved whatever the status."""
    x: Array
    """The best feasible allocation found."""
    status: str
    """"optimal" if the bounds agree to the tolerance; otherwise "loose", "time-limit" or "interrupted"."""
    method: str
    """Where the upper bound comes from."""
    boxes: int
    """How many boxes branch and bound examined; zero for a method without any."""
    notes: tuple[str, ...] = ()
    """Remarks on the bounds, such as the samples that they hold for."""

    def __repr__(self) -> str:
        width = self.upper - self.lower
        share = f", or {100 * width / self.upper:.3g}%" if 0 < self.lower <= self.upper < np.inf else ""
        return self.words(
            f"The allocation x attains the lower bound, so it loses at most {width:.3g} nats{share}."
        )

    def words(self, loss: str) -> str:
        """The bracket, a sentence on some allocation's `loss`, and how the bracket came about."""
        effort = f", {self.boxes:,} {'box' if self.boxes == 1 else 'boxes'}" if self.boxes else ""
        lines = (
            f"The global optimum lies between {self.lower:.7g} and {self.upper:.7g} nats.",
            loss,
            VERDICTS[self.status],
            f"Upper bound: {self.method}{effort}.",
        )
        return "\n".join(lines + self.notes)


class Finished(Exception):
    """The bracket is narrow enough, or the time is up."""


class Bracket:
    """The best point and the best upper bound so far. A method reports to it until `Finished` is raised."""

    def __init__(
        self, problem: Network, samples: Array, tolerance: float, time_limit: float, ascent: Ascent
    ) -> None:
        self.problem, self.samples, self.tolerance, self.ascent = problem, samples, tolerance, ascent
        self.time_limit, self.deadline = time_limit, monotonic() + time_limit
        self.show: Show = unseen
        self.upper, self.boxes, self.method = np.inf, 0, "none yet"
        self.notes: list[str] = []
        self.doubt = 0.0
        """By how much rounding may flatter a rate."""
        start = self._mended(problem.feasible_set.uniform())
        self.best = (problem.value(start, samples), start)
        """The rate and its point, as one value so that an interruption cannot part them."""

    @property
    def width(self) -> float:
        return self.upper - max(self.best[0] - self.doubt, 0.0)

    def _mended(self, x: Array) -> Array:
        """x within its budgets: a conic solver's −1e-16 would flatter the rate at a high SNR."""
        point = self.problem.feasible("the solver's point", x)
        return self.problem.budgets.project(point) if self.problem.constrained else point

    def check(self) -> None:
        """Raise `Finished` if it is time to stop."""
        spent = self.time_limit - (self.deadline - monotonic())
        self.show(f"between {self.best[0]:.7g} and {self.upper:.7g} nats", spent, self.time_limit)
        if self.width <= self.tolerance or monotonic() >= self.deadline:
            raise Finished

    def prove(self, upper: float) -> None:
        """Take note of an upper bound."""
        if upper < self.upper:
            self.upper = float(upper)

    def climb(self, start: Array) -> tuple[Array, Linearisation]:
        """Ascend from the feasible point nearest to `start`, keep what is best, and return where it ends."""
        space, until = (
            self.problem.feasible_set,
            (1 - ASCENT_SHARE) * monotonic() + ASCENT_SHARE * self.deadline,
        )
        for x, local in self._steps(self._mended(space.project(start))):
            if local.value > self.best[0] and space.violation(x).max() <= FEASIBILITY_TOLERANCE:
                point = self._mended(x)
                rate = local.value if np.array_equal(point, x) else self.problem.value(point, self.samples)
                self.best = max(self.best, (rate, point), key=lambda pair: pair[0])
            if monotonic() >= self.deadline:
                raise Finished
            gap = space.gap(x, local.gradient).sum()
            if gap <= np.clip(self.tolerance / 10, *GAPS * abs(local.value)) or monotonic() >= until:
                break
        return x, local

    def _steps(self, start: Array) -> Iterator[tuple[Array, Linearisation]]:
        """The ascent from `start`. At an extreme SNR a trial point can have no rate, which only ends it."""
        path = self.ascent(start)
        yield next(path)
        try:
            yield from islice(path, ASCENT_STEPS)
        except InputError as error:
            self.notes.append(f"A refinement ended early, because {error}.")

    def result(self, otherwise: str) -> GlobalBound:
        """The bracket as it stands, with the status `otherwise` unless it is within the tolerance."""
        problem, (lower, x), notes = self.problem, self.best, self.notes[:1]
        if problem.source.table is None:
            drawn = counted(len(self.samples), "drawn sample")
            notes.append(f"The bounds are for the mean over {drawn}, not for their distribution.")
        if problem.constrained:
            breach = problem.feasible_set.violation(x).max()
            within = f" to within {breach:.1g} of their size" if breach else ""
            notes.append(f"The upper bound ignores the extra constraints; x meets them{within}.")
        if self.doubt > self.tolerance / 10:
            notes.append(f"The lower bound allows {self.doubt:.2g} nats for rounding in the rate of x.")
        status = "optimal" if self.width <= self.tolerance else otherwise
        lower = min(max(lower - self.doubt, 0.0), self.upper)
        return GlobalBound(lower, self.upper, x, status, self.method, self.boxes, tuple(notes))


def require_in_range(snr: Array, weights: Array) -> None:
    """Refuse numbers so large that a bound could overflow."""
    for name, values in (("power times channel gain over noise", snr), ("a weight", weights)):
        if not values.max() <= LARGEST:
            raise InputError(f"no bound can be proved: {name} is {values.max():.3g}, above {LARGEST:g}")
