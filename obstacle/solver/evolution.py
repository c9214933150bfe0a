"""A problem with time: a loop around the inequality, which records each step."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from obstacle.compiled import Reals
from obstacle.errors import InputError
from obstacle.fem.boundary import find_places
from obstacle.fem.nodal_bounds import nodal_bounds
from obstacle.fem.quasilinear import depends_on_u
from obstacle.fem.sampling import Field
from obstacle.fem.space import Lagrange
from obstacle.multigrid.bounds import Bounds
from obstacle.output.free_boundary import FreeBoundary
from obstacle.output.states import Recorder
from obstacle.problem.model import Problem
from obstacle.problem.variables import substituted, variables
from obstacle.solution import Solution
from obstacle.solver.assembly import Assembler, TimeStep
from obstacle.solver.clock import Clock
from obstacle.solver.inequality import Guess
from obstacle.solver.iteration import Observer, Row
from obstacle.solver.measures import Measures
from obstacle.solver.report import energy, report
from obstacle.solver.schemes import scheme_named
from obstacle.solver.time_steps import Stepper

_PATIENCE = 50  # solver steps that an interrupted run waits for its time step to end
_MOST_FRONTS = 10


class Evolution:
    """`probes` gives the values of a nodal array at the problem's probes."""

    def __init__(
        self,
        problem: Problem,
        assembler: Assembler,
        space: Lagrange,
        recorder: Recorder,
        probes: Callable[[Reals], list[float]],
    ) -> None:
        assert problem.time is not None
        self._problem, self._time, self._assembler = problem, problem.time, assembler
        self._space, self._recorder, self._probes = space, recorder, probes
        self._fronts = FreeBoundary(space.V, space.x) if space.mesh.topology.dim == 1 else None
        self._has_t = "t" in variables(problem)
        self._may_degenerate = problem.energy == "p-laplace" or depends_on_u(problem.diffusion)
        self._notes: list[str] = []

    def run(self, clock: Clock, interrupted: Callable[[], bool]) -> Solution:
        time, space, announce = self._time, self._space, clock.announce
        with clock.stage("assemble"):
            initial = self._initial_state()
            self._save(0.0, initial)
        stepper = Stepper(time, initial["u"], space.largest)
        most = 0
        reached: Measures | None = None  # at the end of the last whole time step
        saves = min(time.save, time.steps)
        for number in range(1, time.steps + 1):
            moment = {
                "time": stepper.time_at(number),
                "time_step": number,
                "time_steps": time.steps,
            }
            clock.announce = lambda row, moment=moment: announce(row | moment)  # type: ignore[misc]
            counts = []
            for position in stepper.positions(number):
                step, measures = self._solve(stepper, position, clock, interrupted)
                counts.append(measures.outcome.finest.counts["steps"])
                if (status := measures.outcome.finest.status) != "converged":
                    break
                stepper.accept(position, measures.u, measures.contact)
            most = max(most, *counts)
            with clock.stage("measure"):
                if status != "converged":
                    state = initial if reached is None else reached.arrays
                    self._save(stepper.time_at(number - 1), state)
                    ending = "was interrupted" if status == "interrupted" else "did not converge"
                    self._notes.append(f"time step {number}, to t = {step.time:.6g}, {ending}")
                    break
                reached = measures
                self._recorder.series.append(self._row(number, max(counts), step, measures))
                if number < time.steps and space.layout.total(float(interrupted())):
                    status = "interrupted"
                    self._notes.append(f"the run stopped at t = {step.time:.6g}")
                if status != "converged" or number * saves % time.steps < saves:
                    self._save(step.time, measures.arrays)
            if status != "converged":
                break
        clock.announce = announce
        with clock.stage("measure"):
            solution = report(self._problem, self._assembler, measures, step)
        solution.summary["status"] = status
        if not measures.inequality.matrices.notes:  # earlier steps have left their mark on u
            self._notes += clock.warnings
        solution.summary["notes"] = list(dict.fromkeys([*solution.summary["notes"], *self._notes]))
        solution.summary["time"] = {"end": step.time, "steps": number, "most_steps": most}
        return replace(
            solution, series=self._recorder.series.columns, _states=self._recorder.states
        )

    def _solve(
        self, stepper: Stepper, position: float, clock: Clock, interrupted: Callable[[], bool]
    ) -> tuple[TimeStep, Measures]:
        problem, step, latest = self._problem, stepper.step_to(position), {"step": 0}

        def progress(row: Row) -> None:
            latest.update(row)
            clock.announce(row)

        observer = Observer(progress, lambda: latest["step"] >= _PATIENCE and interrupted())
        is_first = position == stepper.positions(1)[0]
        try:
            with clock.stage("assemble"):
                now = substituted(problem, t=step.time) if self._has_t else problem
                inequality = self._assembler.inequality(now, self._space.domain, step)
            clock.warn(inequality.matrices.notes)
            with clock.stage("solve"):
                outcome = inequality.solve(
                    *(scheme_named(problem.method), self._tolerance, problem.max_steps, observer),
                    guess=Guess(stepper.guess(position), is_near=not is_first),
                )
        except InputError as error:
            raise InputError(f"at t = {step.time:.6g}: {error}") from None
        with clock.stage("measure"):
            return step, Measures(inequality, outcome, self._may_degenerate)

    @property
    def _tolerance(self) -> float:
        """Of one solve. The errors of all steps can add up, and may reach ten times the whole's."""
        tolerance, space = self._problem.tolerance, self._space
        if isinstance(tolerance, str):
            size = space.layout.unknowns ** (-1 / space.mesh.topology.dim)
            tolerance = max(0.01 * min(size ** (space.degree + 1), self._time.steps**-2), 1e-8)
        return float(min(tolerance, max(10 * tolerance / self._time.steps, 1e-10)))

    def _initial_state(self) -> dict[str, Reals]:
        space, problem = self._space, self._problem
        given = space.nodal(Field("the initial value", substituted(self._time.initial, t=0.0)))
        nowhere, bounds = np.zeros(given.size, np.bool_), Bounds()
        with suppress(InputError):  # they need no value at t = 0, and the first step reports faults
            where = find_places(space, problem).bounded_nodes if problem.on else None
            sides = substituted((problem.lower, problem.upper), t=0.0)
            bounds = nodal_bounds(space, sides, nowhere, given, where, given)[0]
        u = bounds.clip(given)
        if (moved := space.largest(np.abs(u - given))) > 1e-10 * space.largest(np.abs(u)):
            self._notes.append(
                f"the initial value crosses a bound by up to {moved:.3g}, and starts on it there"
            )
        state = {"u": u, "contact": bounds.touched(u).astype(float), "pressure": np.zeros(u.size)}
        for name, side, none in (("lower", bounds.lower, -np.inf), ("upper", bounds.upper, np.inf)):
            if getattr(problem, name) is not None:
                state[name] = np.full(u.size, none) if side is None else side
        return state

    def _save(self, time: float, state: dict[str, Reals]) -> None:
        self._recorder.save(time, {k: self._space.function(v, k) for k, v in state.items()})

    def _row(self, number: int, steps: int, step: TimeStep, measures: Measures) -> Row:
        figures = dict(measures.figures)
        idle_measure = figures.pop("idle_measure", None)
        row = {"time_step": number, "time": step.time, "steps": steps}
        row["residual"] = measures.outcome.finest.history[-1]["residual"]
        row["energy"] = energy(self._assembler, measures, step)
        row |= {key: value for key, value in figures.items() if not isinstance(value, dict)}
        row |= {f"reactions.{name}": force for name, force in figures["reactions"].items()}
        row |= {f"probes.{k}": value for k, value in enumerate(self._probes(measures.u))}
        if self._fronts is not None:
            arrays = measures.arrays | measures.idle_array
            fronts = np.sort(self._fronts.everywhere(arrays)[:, 0])[:_MOST_FRONTS]
            row |= {f"free_boundary.{k}": x for k, x in enumerate(fronts)}
        return row if idle_measure is None else row | {"idle_measure": idle_measure}
