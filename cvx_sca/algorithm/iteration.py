"""One iteration of any method on any problem: settings in `Algorithm`, everything that changes in `State`."""

import warnings
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cvx_sca.algorithm import joint_steps, methods, pricing, wmmse
from cvx_sca.algorithm.batch_size import batch_for_noise
from cvx_sca.algorithm.methods import Answers, Iteration, Method
from cvx_sca.algorithm.safeguards import shortened
from cvx_sca.algorithm.step_sizes import StepSizes
from cvx_sca.arrays import Allocation, Array, Shape, positive, whole
from cvx_sca.errors import InputError, TheoryWarning, choose
from cvx_sca.networks.base import Network
from cvx_sca.problems.base import Linearisation, Problem, require_problem
from cvx_sca.problems.sources import Samples, stream
from cvx_sca.solving import SOLVERS, Oracle, Solver, solve_subproblem
from cvx_sca.subproblems.sets import FEASIBILITY_TOLERANCE

METHODS: dict[str, Method] = {
    "best-response": methods.BEST_RESPONSE,
    "proximal-gradient": methods.PROXIMAL_GRADIENT,
    "conditional-gradient": methods.CONDITIONAL_GRADIENT,
    "gradient-projection": methods.GRADIENT_PROJECTION,
    "wmmse": wmmse.WMMSE,
    "pricing": pricing.PRICING,
    "robust-pricing": pricing.ROBUST_PRICING,
}


@dataclass(frozen=True, eq=False)
class State:
    """The state of a run. `iteration`, `point` and `memory` are all that the next step needs."""

    iteration: int
    """How many steps have been taken."""
    x: Allocation
    """The allocation, in the problem's own form."""
    point: Array = field(repr=False)
    """The same as one array."""
    memory: dict[str, Array] = field(default_factory=dict, repr=False)
    """The method's memory: for Algorithm 1, the estimate f under "gradient"."""
    rho: float = 1.0
    """The weight ρ of the newest sample in the last step."""
    gamma: float = 1.0
    """The step size γ of the last step."""
    local: Any = field(default=None, repr=False)
    """The last sample's `value`, `gradient`, `price` and `user_rates`, at the point before the step."""
    solution: Answers | None = field(default=None, repr=False)
    """The last step's `Solution`, a batch over users, if the method solves subproblems."""


class Algorithm:
    """A method on a problem, for taking one step at a time, as when channels arrive online:

        state = algorithm.init()
        for channel in measurements:
            state = algorithm.step(state, channel)

    `tau` (a number, or one per user) and `steps` default to the paper's for the method. Each iteration draws
    `batch_size` samples, which depend on `seed` and the iteration alone; with None, the gradient's noise sets
    their number, as in `solve`. `price_noise` is the standard deviation of the noise that the two pricing
    methods see on each entry of a price.
    """

    def __init__(
        self,
        problem: Problem,
        method: str = "best-response",
        solver: Solver = "fast",
        *,
        tau: ArrayLike | None = None,
        steps: StepSizes | None = None,
        batch_size: int | None = 1,
        price_noise: float = 0.0,
        seed: int = 0,
    ) -> None:
        require_problem(problem)
        self.problem, self.method, self.solver = problem, choose("method", method, METHODS), solver
        if not callable(solver):
            choose("solver", solver, SOLVERS)
        self.name, self.tuned = method, tau is not None or steps is not None
        if problem.restricted:
            if self.method is not methods.BEST_RESPONSE or solver not in ("fast", "oracle"):
                raise InputError(
                    "with these constraints all users solve one subproblem, so the method must be "
                    "best-response, with the default solver"
                )
            self.method = joint_steps.AVERAGED
        if self.method is methods.CONDITIONAL_GRADIENT and not problem.bounded:
            raise InputError("conditional-gradient needs a bounded set for every user")
        if batch_size is None:
            # A closed form for a modelled problem may have been derived for one sample.
            own = callable(solver) and not isinstance(solver, Oracle) and problem.measure == "cost"
            batch_size = (
                1 if own or problem.closed_forms or self.method.deterministic else batch_for_noise(problem)
            )
        self.batch_size, self.seed = whole("batch_size", batch_size), whole("seed", seed, 0)
        self.price_noise = positive("price_noise", price_noise) if np.any(price_noise) else 0.0
        for name, given in (("tau", tau is not None), ("price_noise", self.price_noise)):
            if given and name not in self.method.takes:
                able = ", ".join(other for other in METHODS if name in METHODS[other].takes)
                raise InputError(f"method {method!r} does not take {name}, which is a setting of {able}")
        if self.method.deterministic and problem.source.table is None:
            raise InputError(f"method {method!r} needs a deterministic problem: give one sample, or a table")
        if steps is not None and (not isinstance(steps, StepSizes) or self.method.steps is None):
            raise InputError(f"steps must be a StepSizes, and method {method!r} must use step sizes")
        self.steps = steps or self.method.steps
        # A batch has 1/√batch_size of the noise, so its steps may be that much longer. A network's τ is tiny.
        usual = problem.default_tau / (np.sqrt(self.batch_size) if problem.measure == "cost" else 1.0)
        self.tau = problem.per_user("tau", (self.method.tau or usual) if tau is None else tau)
        if self.method is methods.PROXIMAL_GRADIENT and not self.tau.all():
            raise InputError("tau must be positive for proximal-gradient; tau = 0 is conditional-gradient")
        if "solver" in self.method.takes and isinstance(problem, Network):
            _warn_of_units(self.tau, problem.power)
        broken = steps.broken_conditions(self.method.tracks is not None) if steps else []
        if broken:
            message = (
                f"the step sizes violate Theorem 1, so convergence is not guaranteed: {'; '.join(broken)}"
            )
            warnings.warn(message, TheoryWarning, stacklevel=2)

    @cached_property
    def _shape(self) -> Shape:
        return self.problem.feasible_set.uniform().shape

    def init(self, x0: Any = None) -> State:
        """The state before the first iteration: at a feasible `x0`, by default the budget spread evenly."""
        problem = self.problem
        if x0 is not None and problem.imported:
            return self.state_at(0, problem.feasible_set.project(problem.read("x0", x0)))
        return self.state_at(0, problem.start() if x0 is None else problem.feasible("x0", x0))

    def state_at(self, iteration: int, point: Array, **rest: Any) -> State:
        """A state whose point cannot be changed by whoever is handed it."""
        point.flags.writeable = False
        return State(iteration, self.problem.export(point), point, **rest)

    def step(self, state: State, sample: object = None) -> State:
        """The state after one more iteration, on `sample` (or a stack of them) or else on fresh draws."""
        if not isinstance(state, State) or state.point.shape != self._shape:
            raise InputError("state must come from init or step, on a problem of this shape")
        problem, iteration, x = self.problem, state.iteration + 1, state.point
        samples = self.draw(iteration) if sample is None else problem.read_sample(sample)
        local = problem.linearise(x, samples)
        if self.price_noise:
            noise = problem.standard_noise(stream(self.seed, "prices", iteration))
            local = replace(local, price=local.price + self.price_noise * noise)
        rho, gamma = self.steps.at(iteration) if self.steps else (1.0, 1.0)
        rho = rho if self.method.tracks else 1.0

        def respond(linear: Array, weight: float) -> Answers:
            return self.respond(local, linear, x, weight, self.tau)

        exact = sample is None and problem.source.table is not None and len(problem.source.table) == 1
        now = Iteration(problem, x, local, state.memory, rho, gamma, self.tau, respond, exact, samples)
        move = self.method.move(now)
        point, share = move.x, 1.0
        if problem.measure == "cost":
            point, share = shortened(now, move, careful=not self.tuned)
        gamma = float(share) * (move.gamma or gamma)
        return self.state_at(
            iteration, point, memory=move.memory, rho=rho, gamma=gamma, local=local, solution=move.solution
        )

    def respond(self, local: Linearisation, linear: Array, center: Array, rho: float, tau: Array) -> Answers:
        """Solve every user's subproblem. An infeasible answer is refused: it would flatter the rate."""
        solution = solve_subproblem(self.problem.subproblem(local, linear, center, rho, tau), self.solver)
        proved = solution.tolerance <= FEASIBILITY_TOLERANCE and np.all(solution.converged)
        if not proved and not np.all(solution.certificate.violation <= FEASIBILITY_TOLERANCE):
            violation = self.problem.feasible_set.violation(solution.x)
            if not np.all(violation <= FEASIBILITY_TOLERANCE):
                raise InputError(
                    f"the solver's answer for user {violation.argmax()} is infeasible, by "
                    f"{violation.max():.3g} of the constraint's size; `validate` can show what goes wrong"
                )
        return solution

    def draw(self, iteration: int) -> Samples:
        """The samples that an iteration uses, in the problem's inner form."""
        source = self.problem.source
        if self.method.deterministic and source.table is not None:
            return source.table
        return source.draw(stream(self.seed, "training", iteration), self.batch_size)


def _warn_of_units(tau: Array, power: Array) -> None:
    """The paper's τ is meant to be negligible, but once τ·power² passes a nat it holds x near its start."""
    if (heavy := (tau <= Problem.default_tau) & (tau * power**2 > 1)).any():
        user = heavy.argmax()
        message = (
            f"tau = {tau[user]:g} slows a run with a budget of {power[user]:g}; leave tau at its default"
        )
        warnings.warn(message, stacklevel=3)


def unconverged(solution: Answers | None) -> int:
    """How many of the answers in a `Solution` could not be proved optimal."""
    return 0 if solution is None else int(np.sum(~np.asarray(solution.converged)))
