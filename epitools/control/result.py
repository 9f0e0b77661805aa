"""What comes back: a plan that has been replayed and checked."""

from __future__ import annotations

from collections.abc import Iterable
from concurrent.futures import Executor
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from epitools import checks
from epitools.checks import Array, InputError
from epitools.control.accuracy import AGREEMENT, LEEWAY, Exact, settled, settled_in
from epitools.control.plan import Plan
from epitools.control.prices import Multipliers, costates
from epitools.control.replay import Replay
from epitools.control.statement import Statement
from epitools.control.vocabulary import FirstDay, parts
from epitools.dynamics.run import Run
from epitools.dynamics.scenarios import StepError
from epitools.dynamics.simulation import control_indices

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

#: The difference from the exact equation beyond which a result's summary speaks of it.
_NOTABLE = 1e-3


@dataclass
class SearchLog:
    """How a plan was found."""

    method: str = "given"
    seconds: float = 0.0
    interrupted: bool = False
    mu: Array | None = None
    #: Rows of (evaluations so far, cost, largest excess).
    history: list[tuple[int, float, float]] = field(default_factory=list)
    multipliers: Multipliers | None = None
    #: Whatever else a solver has to tell.
    details: dict[str, Any] = field(default_factory=dict)


class Result(Replay):
    """A plan, replayed. Neither its cost nor its verdict is taken on a solver's word.

    If you chose the problem's step, a limit must hold at those steps, to a relative 1e-9. If not,
    the limits and the cost are true of the differential equation, to 0.1%. Where that takes finer
    steps, `run` shows their states at the problem's own times.

    With an uncertainty, the plan is also run on fresh draws, which no search has seen. The cost
    is then their mean, and the plan is feasible if the share that fails is within the problem's
    risk. Steps that are ours to set must also suit five draws near a limit, and the dearest.
    `run`, `checks`, `peak_load` and `exact` still describe the nominal model.

    Attributes
    ----------
    plan
        The `Plan`.
    cost, checks, run
        The replay's cost, its check of each constraint, and the `Run` itself.
    risk
        With an uncertainty, the measured `Risk`; otherwise None.
    outcomes
        With an uncertainty, each draw's `cost` and `worst` relative excess; otherwise None.
    record
        How the plan was found: `method`, `seconds`, `mu` and the solver's `history`.
    """

    def __init__(
        self,
        problem: Statement,
        plan: Plan,
        record: SearchLog | None = None,
        *,
        seed: int = 0,
        executor: Executor | None = None,
    ) -> None:
        if plan.clock != problem.model.clock:
            plan = plan.on_clock(problem.model.clock)
        self.problem = problem.refined(problem.base_grid)
        self.plan, self.record = plan, record or SearchLog()
        #: The problem on the steps by which the plan is judged.
        self.judged = problem
        self._plan = Plan(plan.edges, plan.controls, plan.clock)  # which later edits do not reach
        refines = not (problem.own_steps or problem.model.expensive)
        if refines:
            problem, replay = settled(problem, plan, self.fine)
        else:
            replay = Replay(problem, problem.simulate(plan))
        self.risk = self.outcomes = self._tested = None
        if (uncertainty := problem.uncertainty) is not None:
            self._tested = uncertainty.test(problem, replay.run.controls, seed, executor)
            finer = settled_in(problem, plan, self._tested.deciding()) if refines else problem
            if finer is not problem:
                problem, replay = finer, Replay(finer, finer.simulate(plan), LEEWAY)
                self._tested = uncertainty.test(problem, replay.run.controls, seed, executor)
        self.judged = problem
        self.cost, self.checks, self._maximizes = replay.cost, replay.checks, problem.maximizes
        self._run, self.run = replay.run, replay.run.coarsened(problem.base_grid)
        _warn_of_false_times(problem, self._run)
        if self._tested is not None:
            self.outcomes = self._tested.outcomes
            self.risk, self.cost = self.outcomes.risk, self.outcomes.mean_cost

    @property
    def feasible(self) -> bool:
        """Whether every constraint holds or, with an uncertainty, often enough."""
        return super().feasible if self.risk is None else self.risk.estimate <= self.problem.risk

    def spread(self, quantity: Any, draws: int = 1000) -> Array:
        """A name, or a function of a run, in each of the first `draws`: one row a draw.

        There are fewer rows where they would take more than 80 MB, and one with no uncertainty.
        """
        read = quantity if callable(quantity) else lambda run: run[quantity]
        runs = (run.coarsened(self.run.grid) for run in self._runs(draws))
        return np.array([np.array(read(run)) for run in runs])

    def _runs(self, draws: int) -> Iterable[Run]:
        return [self._run] if self._tested is None else self._tested.runs(self._plan, draws)

    @property
    def interrupted(self) -> bool:
        """Whether the search was stopped early."""
        return self.record.interrupted

    @property
    def status(self) -> str:
        """`"feasible"`; `"interrupted"` if feasible but stopped early; or `"infeasible"`."""
        if not self.feasible:
            return "infeasible"
        return "interrupted" if self.record.interrupted else "feasible"

    @cached_property
    def exact(self) -> Exact:
        """A replay in the differential equation itself, with a `cost`, `checks` and a `run`.

        Its steps are at most a quarter of the problem's, and are halved until the states settle
        to about 1e-7, or to 5e-5 if the flows have a threshold. `error` is the last change.
        """
        return Exact(self.judged, self._plan, 1e-6)

    @cached_property
    def fine(self) -> Exact:
        """As `exact`, but only as accurate as a verdict needs."""
        return Exact(self.judged, self._plan)

    @property
    def prices(self) -> list[float]:
        """The shadow price of each constraint: how far the cost falls if its limit gives one unit.

        It is a rate, true for small changes. A limit that holds at each time gives at all of them.
        """
        return self._multipliers().prices if self.checks else []

    def _multipliers(self) -> Multipliers:
        if (found := self.record.multipliers) is None:
            raise InputError(
                "Prices, and costates under a limit that binds, need a solve by "
                "AugmentedLagrangian that converged, with no target and no uncertainty. For other "
                "plans, solve again with the limit moved, and compare the costs."
            )
        if found.gap > 0.05:
            checks.warn(
                f"The conditions for an optimum hold only to {found.gap:.0e}, so the prices may be "
                "far off. Solve again with the limit moved, and compare the costs."
            )
        return found

    @property
    def optimality(self) -> float | None:
        """How nearly the conditions for a local optimum hold, if the solver can tell.

        It is 0 at an exact optimum. It is the largest of three errors: the slope that neither a
        limit nor a bound accounts for, and what the last step into the limits cost, both as shares
        of the cost's range; and the relative distance from its limit of anything that has a price.
        """
        return None if self.record.multipliers is None else self.record.multipliers.gap

    @cached_property
    def costates(self) -> pd.DataFrame:
        """By time and compartment: how much the cost would rise with one more in that compartment.

        A limit that binds counts too, at its price.
        """
        import pandas as pd

        binds = any(abs(check.load - 1) < 10 * _NOTABLE for check in self.checks)
        values = costates(self.judged, self._run, self._multipliers() if binds else None)
        values = values[self._run.grid.positions(self.run.grid.t)]
        return pd.DataFrame(values, self.to_frame().index, list(self.problem.model.compartments))

    def plot(self) -> Figure:
        """Draw each limited quantity against its limit, above the controls."""
        from epitools.display.plots import Limited, plot_plan  # Matplotlib is slow to import

        problem, run, paths = self.judged, self._run, []
        for limit, quantity in zip(problem.constraints, problem.quantities[1:], strict=True):
            (values,) = quantity.on(run)
            days = quantity.days(run.grid, len(values))
            if days[0] < run.grid.end:
                if self.risk is not None and np.min(limit.limit) > 0:
                    values = np.array([quantity.on(draw)[0] for draw in self._runs(1000)])
                paths.append(Limited.of(limit, days, values))
        names = dict.fromkeys(name.partition("[")[0] for name in problem.model.compartments)
        worth = "value" if problem.maximizes else "cost"
        title = f"{self.status.capitalize()} plan, {worth} {self.value:.5g}"
        if self.risk is not None and problem.constraints:
            title += f", risk {self.risk.rounded}"
        return plot_plan(run.t, paths or {name: run[name] for name in names}, self._plan, title)

    def _beyond_policy(self) -> list[str]:
        """A line on each control that the plan sets as its policy would not allow."""
        problem, plan = self.problem, self._plan
        policies, lines = dict(zip(problem.columns, problem.policies, strict=True)), []
        given = {
            n: v for name, v in plan.controls.items() for n in control_indices(problem.model, name)
        }
        for column, name in enumerate(problem.model.controls):
            own = Plan(plan.edges, {name: given.get(column, 0.0)}).within(problem.grid)
            if column in policies:
                breach = policies[column].breach(own, problem.grid)
            else:
                breach = "it has none, so it must stay 0" if own[name].any() else None
            lines += [f"The plan breaks the policy for {name!r}: {breach}."] * (breach is not None)
        return lines[:3]

    def __repr__(self) -> str:
        problem, lines = self.problem, [super().__repr__()]
        if self._tested is not None:
            nominal = [f"With nominal values, {each}" for each in self.checks]
            lines = [self._verdict("mean "), *self._tested.summary(nominal)]
        lines += self._beyond_policy()
        if self.record.interrupted:
            lines.append("The search was interrupted; this is the best plan so far.")
        if self.optimality is not None:
            lines.append(f"The conditions for a local optimum hold to {self.optimality:.0e}.")
        if problem.model.expensive:
            lines.append(f"This holds on steps of {problem.grid.step:g}; `exact` tries finer ones.")
        else:
            lines += self._against_exact()
        return "\n  ".join(lines)

    def _against_exact(self) -> list[str]:
        problem, grid = self.problem, self.judged.grid
        try:
            exact = self.fine
        except StepError as error:
            return [f"The exact equation could not be solved. {error}"]
        lines, loads = [], (self.peak_load, exact.peak_load)
        if exact.error > AGREEMENT:
            lines.append(f"The finest steps still leave the states unsure by {exact.error:.1%}.")
        if not problem.own_steps:
            if grid != problem.base_grid:
                steps = f"{grid.steps:,} steps, not {problem.base_grid.steps:,}"
                lines.append(f"To be true to 0.1%, this took {steps}.")
            return lines
        remedy = "Leave out step and integrator, and the steps are refined as needed."
        if self.risk is not None:
            if loads[1] > loads[0] + 10 * _NOTABLE:
                hidden = "the nominal peak load is {:.2f}, but {:.2f} in the exact equation"
                lines.append(f"The step hides some risk: {hidden.format(*loads)}. {remedy}")
            return lines
        if abs(exact.cost - self.cost) > _NOTABLE * abs(exact.cost):
            lines.append(f"In the exact equation it comes to {exact.value:.6g}.")
        if self.checks:
            lines.append(f"In the exact equation the peak load is {exact.peak_load:.4f}.")
        if self.feasible and exact.peak_load > 1 + _NOTABLE:
            lines.append(f"The step hides that overshoot. {remedy}")
        return lines


def _warn_of_false_times(problem: Statement, run: Run) -> None:
    """Warn of each `FirstDay` whose value is not the time of a crossing."""
    limited = [part for limit in problem.constraints for part in parts(limit.quantity)]
    for part in [*parts(problem.cost), *limited]:
        if isinstance(part, FirstDay) and part(run) <= problem.grid.start:
            checks.warn(
                f"The {part} is the start, because that already holds there. To wait for a later "
                "time, add up compartments that do not begin beyond the level, such as ['E', 'I']."
            )
    for part in parts(problem.cost):
        if isinstance(part, FirstDay) and part(run) > problem.grid.end:
            checks.warn(f"The {part} never comes, so the cost is no true time. Raise days.")
