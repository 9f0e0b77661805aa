"""A plan in the differential equation itself, and the steps that a problem needs to agree with it.

The steps are cut wherever the plan or the model changes suddenly, and then halved until halving
changes nothing. Unlike an adaptive solver, that passes over no pulse and stalls at no threshold.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import TypeVar

import numpy as np

from epitools.checks import Array
from epitools.control.plan import Plan
from epitools.control.policies import Periodic
from epitools.control.replay import Replay
from epitools.control.statement import Statement
from epitools.dynamics.delays import lags
from epitools.dynamics.grid import Grid
from epitools.dynamics.pulses import sudden_changes
from epitools.dynamics.scenarios import Scenarios, StepError
from epitools.dynamics.simulation import control_table, run_scenarios

#: How nearly a problem's steps must agree with the exact equation; and the excess on such steps
#: that still counts as feasible. The two add up to less than 0.1%. The second is over twice the
#: first, so that a plan which one set of steps finds within its limits passes on any other.
AGREEMENT, LEEWAY = 3e-4, 6.5e-4
#: The change on halving that is enough to judge by, and beyond this many steps for any purpose.
GOOD_ENOUGH, _MANY = 5e-5, 20_000
_MOST_STEPS, _MOST_VALUES, _MOST_LAGS = 1_000_000, 20_000_000, 1_000

Stated = TypeVar("Stated", bound=Statement)


class Exact(Replay):
    """A replay on very fine steps. `error` estimates how far off its states are, relatively.

    It is of the nominal model, unless a `draw` is given.
    """

    def __init__(
        self,
        problem: Statement,
        plan: Plan,
        tolerance: float = GOOD_ENOUGH,
        draw: Scenarios | None = None,
    ) -> None:
        model, self._scenario = problem.model, problem.nominal if draw is None else draw
        if problem.uncertainty is not None:
            problem = problem.replace(uncertainty=None)
        grid = _cut(problem, replace(problem.grid, integrator="rk4"), plan)
        most = min(_MOST_STEPS, _MOST_VALUES // len(model.compartments))
        most = most if model.compiled else 0 if model.expensive else _MANY
        if model.system.delays:  # their queues grow as the steps shrink
            most = min(most, grid.steps * _MOST_LAGS // sum(lags(model.system.delays, grid)))
        coarse, self.error = None, np.inf
        while True:
            grid = grid.halved()
            last = 2 * grid.steps > most and grid.step < problem.grid.step / 3
            try:
                run = run_scenarios(model, grid, self._scenario, control_table(model, grid, plan))
            except StepError:  # a long step may overdraw a compartment, where a short one does not
                if last:
                    raise
                continue
            if coarse is not None:
                finer = run.states[grid.positions(coarse.t)]
                sizes = np.maximum(np.abs(finer).max(axis=0), 1e-14 * np.abs(finer).max() + 1e-300)
                self.error = float((np.abs(finer - coarse.states) / sizes).max())
                if not model.has_stages:  # the error is in proportion to the step, so take it off
                    run = replace(coarse, states=2 * finer - coarse.states)
            if last or self.error < (GOOD_ENOUGH if grid.steps > _MANY else tolerance):
                break
            coarse = run
        super().__init__(problem.refined(run.grid), run, AGREEMENT)


def settled(problem: Stated, plan: Plan, exact: Exact) -> tuple[Stated, Replay]:
    """The problem on the longest steps at which `plan` fares as in the exact equation."""
    for grid in _ever_finer(problem, plan, exact.run.grid):
        finer = problem.refined(grid)
        with contextlib.suppress(StepError):
            own = Replay(finer, finer.simulate(plan, exact._scenario), LEEWAY)
            if _agree(own, exact):
                return finer, own
    finest = problem.refined(exact.run.grid)
    return finest, Replay(finest, exact.run, LEEWAY)


def settled_in(problem: Stated, plan: Plan, draws: Iterable[Scenarios]) -> Stated:
    """The problem on steps that suit some draws too, which may be faster than the nominal model."""
    for draw in draws:
        problem, _ = settled(problem, plan, Exact(problem, plan, draw=draw))
    return problem


def evenly_settled(problem: Stated) -> Stated:
    """The problem on even steps that are short enough for a middling plan, if they are ours to set.

    It serves solvers that have no one plan to polish.
    """
    if problem.own_steps or not problem.model.compiled:
        return problem
    plan = problem.plan((problem.lower + problem.upper) / 2)
    try:
        needed = settled(problem, plan, Exact(problem, plan))[0].grid.step
    except StepError:
        return problem
    step = max(needed, problem.grid.step / 16)
    return (
        problem if step == problem.grid.step else problem.refined(replace(problem.grid, step=step))
    )


def cut_at_jumps(problem: Stated) -> Stated:
    """The problem with a time just before each new period, if a limit or a peak jumps there.

    A replay reads those times, so a solver that did not would have to be run again.
    """
    edges = [each.edges(problem.grid) for each in problem.policies if isinstance(each, Periodic)]
    if problem.own_steps or problem.model.expensive or not edges:
        return problem
    return problem.refined(problem.grid.cut(_before_jumps(problem, np.concatenate(edges))))


def _before_jumps(problem: Statement, edges: Array) -> Array:
    """What jumps with a control has two values at each edge, so it is read just before as well."""
    jumps = any(each.jumps for each in problem.quantities)
    return edges - 1e-5 * problem.base_grid.step if jumps else edges[:0]


def _agree(own: Replay, exact: Replay) -> bool:
    # A load that is far from 1 is on the same side of it in both, even if it is less accurate.
    return math.isclose(own.cost, exact.cost, rel_tol=AGREEMENT) and all(
        abs(rough.load - fine.load) <= max(AGREEMENT, 0.01 * abs(fine.load - 1))
        for rough, fine in zip(own.checks, exact.checks, strict=True)
    )


def _ever_finer(problem: Statement, plan: Plan, finest: Grid) -> Iterator[Grid]:
    yield problem.grid
    grid = _cut(problem, problem.grid, plan)
    grid = grid.halved() if grid == problem.grid else grid
    while grid.step > finest.step:
        yield grid
        grid = grid.halved()


def _cut(problem: Statement, grid: Grid, plan: Plan) -> Grid:
    """`grid`, with a time wherever something changes suddenly."""
    base, limits = problem.base_grid, problem.constraints
    windows = [limit.during for limit in limits if limit.during is not None]
    times = np.concatenate([plan.edges, sudden_changes(problem.model.local, base)[0], *windows])
    return grid.cut(np.append(times, _before_jumps(problem, plan.edges)))
