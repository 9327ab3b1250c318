"""The one loop: iterate, stop, refine, and keep the best of several starts."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd

from cvx_sca.algorithm.diagnosis import diagnosis
from cvx_sca.algorithm.history import Recorder, Row
from cvx_sca.algorithm.iteration import Algorithm, State
from cvx_sca.algorithm.progress import Ending, Progress
from cvx_sca.algorithm.refinement import Point, Refinement, refine
from cvx_sca.algorithm.result import Result
from cvx_sca.algorithm.safeguards import at_fault, runs_away, too_far
from cvx_sca.algorithm.starts import Starts
from cvx_sca.arrays import Array, length
from cvx_sca.deadline import TimeUp, check_deadline, deadline, seconds_left
from cvx_sca.problems.base import ROUNDING, Reduction
from cvx_sca.progress_bar import Show, unseen

Note = Callable[[Progress], None]
Reach = Callable[[Callable[[], Array], float], None]
"""Hears of each iterate of a refinement: a function that gives the point, and its value."""


@dataclass(frozen=True)
class Loop:
    """A run's settings, checked."""

    algorithm: Algorithm
    recorder: Recorder
    iterations: int
    tolerance: float | None
    time_limit: float | None
    callback: Callable[[State], object] | None
    refinement: Refinement | None
    starts: Starts
    show: Show = unseen

    def begin(self, state: State, ends: list[tuple[float | None, str]], best: Ending | None) -> Progress:
        """A start before its first iteration."""
        return Progress(state, [], None if self.iterations else "iteration-limit", ends, best)

    def finish(self, progress: Progress, note: Note = lambda progress: None) -> Progress:
        """Run what is left of every start, and keep the best. `note` hears of each iteration.

        At the deadline the start under way is cut short. `note` never hears of that, so it can be resumed.
        """
        problem, first = self.algorithm.problem, progress.state.point
        refined: tuple[Callable[[], Array], float] | None = None

        def passed() -> None:
            note(progress)
            self._show(progress)
            check_deadline()

        def reach(point: Callable[[], Array], value: float) -> None:
            """Under a deadline, keep the best feasible iterate. Those of a joint step may be infeasible."""
            nonlocal refined
            if seconds_left() < np.inf and (not refined or not problem.joined or value > refined[1]):
                with deadline(None):
                    if not (problem.restricted and at_fault(problem, point(), self.algorithm.seed)):
                        refined = point, value
            passed()

        try:
            while len(progress.ends) < self.starts.count:
                passed()
                while progress.status is None:
                    state, status = self._iterate(progress.state, progress.rows)
                    progress = Progress(state, progress.rows, status, progress.ends, progress.best)
                    passed()
                ending = self._end(progress, progress.status, reach)
                best = max(progress.best or ending, ending, key=self._rank)
                ends, point = [*progress.ends, (ending.value, ending.status)], best.point
                if len(ends) < self.starts.count:
                    point = self.starts.point(len(ends))
                progress, refined = self.begin(self.algorithm.state_at(0, point), ends, best), None
        except TimeUp:
            with deadline(None):
                return self._cut_short(
                    progress, [first, progress.state.point, *([refined[0]()] if refined else [])]
                )
        note(progress)
        return progress

    def _cut_short(self, progress: Progress, points: list[Array]) -> Progress:
        """End the start under way at the best of these points."""
        problem, seed = self.algorithm.problem, self.algorithm.seed

        def ending(x: Array) -> Ending:
            if problem.feasible_set.violation(x).max() > ROUNDING:  # A joint step may leave the users' sets.
                x = problem.feasible_set.project(x)
            status = "infeasible" if problem.restricted and at_fault(problem, x, seed) else "timeout"
            return Ending(x, progress.rows, status, self.recorder.ergodic_value(x))

        last = max(map(ending, reversed(points)), key=self._rank)
        best = max(progress.best or last, last, key=self._rank)
        best = best if best.status == "infeasible" else best._replace(status="timeout")
        return progress._replace(ends=[*progress.ends, (last.value, "timeout")], best=best)

    def _show(self, progress: Progress) -> None:
        """Move the bar. A refinement has no known length, so it counts as one iteration."""
        start, done, each = (
            len(progress.ends),
            progress.state.iteration,
            self.iterations + bool(self.refinement),
        )
        words = f"start {start + 1} of {self.starts.count}, " * (self.starts.count > 1)
        if len(progress.rows) > done:
            gap = progress.rows[-1]["gap"]
            words += f"refining ({len(progress.rows) - done})" + f", gap {gap:.1e}" * bool(np.isfinite(gap))
        else:
            words += f"iteration {done} of {self.iterations}"
        self.show(words, start * each + done, self.starts.count * each)

    def _rank(self, end: Ending) -> tuple[bool, float]:
        return end.status != "infeasible", self.algorithm.problem.report(end.value or 0.0)

    def result(self, finished: Progress, start: Array) -> Result:
        """The best start, as users get it. `start` is where the first one began."""
        best = finished.best
        assert best is not None
        problem, detail = self.algorithm.problem, ""
        if best.status == "infeasible":
            with deadline(None):
                detail = at_fault(problem, best.point, self.algorithm.seed)
            if finished.ends[-1][1] == "timeout":
                detail += ". A longer timeout may find one"
            elif not self.refinement:
                detail += ". Refinement may find one"
        elif best.status in ("iteration-limit", "step-tolerance", "stationary"):
            detail = diagnosis(self.recorder, start, best)
        return Result(
            problem.export(best.point.copy()),
            self.recorder.frame(best.rows),
            best.status,
            best.value,
            best.refined_value,
            best.refined_gap,
            starts=pd.DataFrame(finished.ends, columns=["value", "status"]).rename_axis("start"),
            settings=self.settings(),
            detail=detail,
            _start=start,
            _assignments=problem.assignments(best.point),
        )

    def _end(self, progress: Progress, status: str, reach: Reach) -> Ending:
        """Refine a start whose iterations are over, if that was asked for, and evaluate it."""
        recorder, x, rows = self.recorder, progress.state.point, progress.rows
        problem, seed = self.algorithm.problem, self.algorithm.seed
        if self.refinement and status != "diverged":
            x, status, refined = self._refine(self.refinement, x, rows, reach)
            reached = recorder.ergodic_value(x)
            if rows:
                rows[-1][recorder.ergodic] = reached
            return Ending(x, rows, status, reached, *refined)
        if problem.restricted and status != "diverged" and at_fault(problem, x, seed):
            status = "infeasible"
        elif rows and runs_away(problem, x, seed):
            status = "diverged"
        value = rows[-1].get(recorder.ergodic) if rows else None
        if value is None and (recorder.evaluate_every or self.starts.count > 1):
            value = recorder.ergodic_value(x)
        return Ending(x, rows, status, value)

    def _iterate(self, before: State, rows: list[Row]) -> tuple[State, str | None]:
        """One step and its row; also the reason to stop, if there is one. `seconds` times the steps alone."""
        began = perf_counter()
        state = self.algorithm.step(before)
        seconds = perf_counter() - began + (rows[-1]["seconds"] if rows else 0.0)
        row, reach = self.recorder.row(before, state, seconds), state.gamma * length(state.point)
        answer = self.callback(state) if self.callback else None
        status = None
        if answer is True or answer is np.True_:
            status = "callback"
        elif too_far(self.algorithm.problem, state.point):
            status = "diverged"
        elif self.tolerance and row["step_norm"] <= self.tolerance * reach:
            status = "step-tolerance"
        elif state.iteration >= self.iterations:
            status = "iteration-limit"
        elif self.time_limit and seconds >= self.time_limit:
            status = "time-limit"
        rows.append(row | self.recorder.evaluation(before, state, last=status is not None))
        return state, status

    def _refine(
        self, settings: Refinement, x: Array, rows: list[Row], reach: Reach
    ) -> tuple[Array, str, tuple[float, float | None]]:
        """Refine x, adding one row per iteration. Returns the point, the status, and its value and gap."""
        algorithm, recorder = copy(self.algorithm), self.recorder
        origin = perf_counter() - (rows[-1]["seconds"] if rows else 0.0)
        # A user's own solver gets the subproblems that it was written for.
        reduction = (
            Reduction(algorithm.problem) if callable(algorithm.solver) else algorithm.problem.reduced()
        )
        problem = algorithm.problem = reduction.problem
        x = reduction.inward(x)

        def record(point: Point, gap: float) -> None:
            nonlocal x
            value = problem.report(point.local.value)
            row = {
                "iteration": len(rows) + 1,
                "phase": "refinement",
                "rho": 1.0,
                "gamma": point.length,
                recorder.sample: value,
                recorder.ergodic: np.nan if problem.source.table is None else value,
                "step_norm": length(point.x - x),
                "seconds": perf_counter() - origin,
                "unconverged": point.unconverged,
                "gap": gap,
            }
            x = point.x
            whole = reduction.outward(x) if "iterates" in recorder.extras else x
            rows.append(row | recorder.details(whole, point.local.user_rates))
            reach(lambda: reduction.outward(point.x), point.local.value)

        end, gap, status = refine(algorithm, settings, x, record)
        return (
            reduction.outward(end.x),
            status,
            (problem.report(end.local.value), gap if np.isfinite(gap) else None),
        )

    def settings(self) -> dict[str, Any]:
        """The settings as plain numbers and text, to keep with the result."""
        algorithm, recorder = self.algorithm, self.recorder
        return {
            "method": algorithm.name,
            "problem": repr(algorithm.problem),
            "solver": getattr(algorithm.solver, "__qualname__", str(algorithm.solver)),
            "iterations": self.iterations,
            "seed": algorithm.seed,
            "tau": algorithm.tau.tolist() if "tau" in algorithm.method.takes else None,
            "steps": algorithm.steps and algorithm.steps.describe(),
            "batch_size": algorithm.batch_size,
            "price_noise": algorithm.price_noise,
            "tolerance": self.tolerance,
            "time_limit": self.time_limit,
            "refine": self.refinement and vars(self.refinement).copy(),
            "starts": self.starts.setting,
            "evaluate_every": recorder.evaluate_every,
            "evaluation_samples": recorder.samples,
            "audit_every": recorder.audit_every,
            "record": sorted(recorder.extras),
        }
