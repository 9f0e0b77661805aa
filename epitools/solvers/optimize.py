"""`optimize`: the one way in to every solver."""

from __future__ import annotations

import math
import time
from concurrent.futures import Executor
from typing import Any

import numpy as np

from epitools import checks
from epitools.checks import Array, InputError
from epitools.control.constraints import TOLERANCE
from epitools.control.plan import Plan
from epitools.control.problem import Problem
from epitools.control.result import Result
from epitools.control.windows import Until, Window
from epitools.solvers.continuous.augmented_lagrangian import AugmentedLagrangian
from epitools.solvers.continuous.within_budget import WithinBudget, budgets
from epitools.solvers.free_end import RUNNING, ExtendEnd, stoppable
from epitools.solvers.job import InfeasibleError, Job, Solver
from epitools.solvers.onoff.calendar_search import Search
from epitools.solvers.placing import PlaceWindows
from epitools.solvers.progress import report_interrupt
from epitools.solvers.rounds import solved
from epitools.solvers.within_risk import WithinRisk
from epitools.uncertainty.failure_rate import percent


def optimize(
    problem: Problem,
    method: Solver | None = None,
    *,
    seed: int = 0,
    guess: Any = None,
    target: float | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Result:
    """Find a cheap plan within the constraints.

    After an interrupt it returns the best plan so far, and says so on standard error.

    Parameters
    ----------
    problem
        The problem.
    method
        A solver, such as `Adam()`. The default is the strongest for the problem's kind, and
        returns only feasible plans. The paper's penalty methods may return one whose status is
        `"infeasible"`.
    seed
        On one machine the same seed gives the same plan, with or without an executor. Another
        processor may round differently, which acts like another seed.
    guess
        A `Plan`, or policy parameters, to start from.
    target
        Stop searching once a feasible plan costs no more than this; or, under `Maximize`, is
        worth no less.
    executor
        Any `concurrent.futures` executor, such as a Dask client's, to run restarts and ensembles.
        A solver that has neither warns that it does not use it.
    progress
        Whether to show a progress bar. By default there is one in a terminal or a notebook,
        unless `EPITOOLS_PROGRESS` is `0`, and none in a pipe or a log file.

    Raises
    ------
    InfeasibleError
        If the method promises a feasible plan and finds none.
    """
    began = time.perf_counter()
    if not isinstance(problem, Problem):
        raise InputError(
            f"optimize needs a Problem, not {problem!r:.60}. Make one with Problem(...)."
        )
    asked = problem if problem.shortest is None else stoppable(problem)
    solver = default_solver(asked) if method is None else method
    goal = -math.inf
    if target is not None:
        goal = checks.number("target", target) * (-1 if problem.maximizes else 1)
    job = Job(checks.whole("seed", seed, least=0), _start(asked, guess), executor, progress, goal)
    try:
        result = solved(asked, solver, job, seed)
    except KeyboardInterrupt:
        if job.record.mu is None:
            raise
        # The search had found a plan, and was checking it. A plan is never returned unchecked.
        job.record.interrupted = True
        result = Result(asked, asked.plan(job.record.mu), job.record, seed=seed, executor=executor)
    finally:
        job.close()
    if job.record.interrupted:
        report_interrupt("the best plan so far")
    if problem.shortest is not None:
        result = _ended(problem, result, seed, executor)
    job.record.seconds = time.perf_counter() - began
    if solver.strict and not result.feasible and not job.record.interrupted:
        raise InfeasibleError(_shortfall(result), result)
    return result


def _start(problem: Problem, guess: Any) -> Array | None:
    if guess is None:
        return None
    mu = problem.nearest(guess) if isinstance(guess, Plan) else problem.vector(guess)
    return np.clip(mu, problem.lower, problem.upper)


def _ended(problem: Problem, stopped: Result, seed: int, executor: Executor | None) -> Result:
    """The result of a problem with a free end, on the horizon that was chosen."""
    plan = stopped.plan
    ended = problem.replace(days=plan.integral(RUNNING))
    controls = {name: values for name, values in plan.controls.items() if name != RUNNING}
    kept = int(np.count_nonzero(plan[RUNNING]))
    plan = Plan(plan.edges[: kept + 1], {k: v[:kept] for k, v in controls.items()}, plan.clock)
    return Result(ended, plan, stopped.record, seed=seed, executor=executor)


def _shortfall(result: Result) -> str:
    if result.outcomes is not None:
        weakest = result.problem.constraints[
            (result.outcomes.excess > TOLERANCE).sum(axis=0).argmax()
        ]
        return (
            f"No plan was found within a risk of {percent(result.problem.risk)}. The one that "
            f"comes closest has a risk of {result.risk}, most often from {weakest}. "
            "Accept more risk, relax that limit, narrow the uncertainty or allow stronger measures."
        )
    broken = "; ".join(str(check) for check in result.checks if check.first_day is not None)
    return (
        f"No feasible plan was found, even with the strongest measures. In the plan that "
        f"comes closest, {broken}. Relax that limit, allow stronger measures or act sooner."
    )


def default_solver(problem: Problem) -> Solver:
    """The strongest method for this kind of problem."""
    solver = _for_fixed_starts(problem)
    for kind, wrapper in ((Window, PlaceWindows), (Until, ExtendEnd)):
        if any(isinstance(policy, kind) for policy in problem.policies):
            solver = wrapper(solver)
    return solver


def _for_fixed_starts(problem: Problem) -> Solver:
    if problem.uncertainty is not None:
        return WithinRisk()
    if any(policy.discrete for policy in problem.policies):
        return Search()
    if problem.model.expensive:
        return AugmentedLagrangian(1, 0) if budgets(problem) is None else WithinBudget()
    return AugmentedLagrangian()
