"""Running a solver until its answer stands: with room for open bounds, and steps fine enough."""

from __future__ import annotations

import math
from typing import Any

from epitools import checks
from epitools.checks import Array, InputError
from epitools.control.accuracy import AGREEMENT, cut_at_jumps
from epitools.control.evaluation import Evaluator
from epitools.control.problem import Problem
from epitools.control.result import Result
from epitools.dynamics.scenarios import StepError
from epitools.parallel import one_blas_thread
from epitools.solvers.job import Job, Solver

#: The most rounds of polishing; how many of those may refine the steps; and to how many steps.
_ROUNDS, _REFININGS, _MOST_STEPS = 10, 3, 12_000
_WIDENINGS = 14


def run_solver(problem: Problem, solver: Solver, job: Job) -> Array:
    """The best policy parameters that `solver` offers before it ends or is interrupted."""
    if not isinstance(solver, Solver):
        raise InputError(f"method must be a solver, such as epitools.Adam(), not {solver!r}.")
    record, job.best, job.overdrawn = job.record, None, None
    try:
        with one_blas_thread():
            solver.solve(problem, job)
    except KeyboardInterrupt:
        if job.best is None:
            raise
        record.interrupted = True
    assert job.best is not None, "a solver must offer a candidate or raise"
    if not math.isfinite(job.best.cost):
        Evaluator(problem, strict=True)(job.best.mu)  # raises the error that names the cause
    record.method, record.mu = type(solver).__name__, job.best.mu
    record.multipliers = job.best.multipliers
    return job.best.mu


def solved(problem: Problem, solver: Solver, job: Job, seed: int) -> Result:
    """Solve, replay, and where the steps prove too long, polish the plan on finer ones."""
    problem = _within_open_bounds(cut_at_jumps(_stable(problem)), solver, job)
    if job.executor is not None and not job.used_executor and problem.uncertainty is None:
        checks.warn(f"{type(solver).__name__} had no work for the executor. Leave it out.")
    result, working = _replayed(problem, job, seed), problem
    for count in range(_ROUNDS):
        assert job.best is not None
        grid, hoped = result.judged.grid, job.best.cost
        if grid == working.grid or job.record.interrupted or not solver.strict:
            break
        # It must pass with room to spare, or a later check on other steps might find it broken.
        holds = result.feasible and (result.risk is not None or result.fine.feasible)
        if count and holds and result.cost <= hoped + AGREEMENT * abs(hoped):
            break
        if count and grid.step == working.grid.step:  # cuts cannot keep up with edges that move
            grid = grid.halved().halved()
        if count < _REFININGS and grid.steps <= max(_MOST_STEPS, problem.grid.steps):
            working, problem = working.refined(grid), problem.refined(grid)
        elif holds:
            break
        else:
            working = _corrected(working, result)
        job.guess, earlier = job.record.mu, result
        try:
            run_solver(working, solver.polishing(), job)
        except KeyboardInterrupt:
            job.record.interrupted = True
            return earlier
        result = _replayed(problem, job, seed)
    return result


def _stable(problem: Problem) -> Problem:
    """The problem on steps short enough to simulate its extreme plans, if we may set them."""
    if problem.own_steps or problem.model.expensive:
        return problem
    finer, best = problem, (0, problem)
    while True:
        probes = (finer.lower, (finer.lower + finer.upper) / 2, finer.upper)
        sound = sum(finer.evaluator(mu).sensible.all() for mu in probes)
        best = (sound, finer) if sound > best[0] else best
        if (
            sound == len(probes)
            or finer.grid.even
            or 2 * finer.grid.steps > _MOST_STEPS * (1 if best[0] else 16)
        ):
            return best[1]
        finer = problem.refined(finer.grid.halved())


def _within_open_bounds(problem: Problem, solver: Solver, job: Job) -> Problem:
    """Solve, with a stand-in for each missing upper bound that grows until the plan leaves it."""
    before = math.inf
    for _ in range(_WIDENINGS):
        mu = run_solver(problem, solver, job)
        assert job.best is not None
        stuck = not job.best.feasible
        pressing = [
            policy.unbounded and (stuck or mu[own].max() > 0.99 * problem.upper[own].max())
            for policy, own in zip(problem.policies, problem.slices, strict=True)
        ]
        gains = stuck or job.best.cost < before - 1e-6 * abs(job.best.cost)
        if not any(pressing) or not gains or job.satisfied or job.record.interrupted:
            return problem
        before, job.guess = math.inf if stuck else job.best.cost, mu
        pairs = zip(problem.policies, pressing, strict=True)
        wider: list[Any] = [each.widened(10.0) if presses else each for each, presses in pairs]
        problem = _stable(problem.replace(policy=wider))
    if not stuck:
        raise InputError("The cost falls for ever as a control grows. Give it an upper bound.")
    return problem


def _replayed(problem: Problem, job: Job, seed: int) -> Result:
    """The result of the best plan: or of a better one, if only its steps overdrew a compartment."""
    best, rival, record = job.best, job.overdrawn, job.record
    assert best is not None
    if rival is not None and rival.rank < (best.rank[0], best.cost - 1e-3 * abs(best.cost)):
        try:
            result = Result(
                problem, problem.plan(rival.mu), record, seed=seed, executor=job.executor
            )
        except StepError as error:
            if not (best.feasible and best.sensible):
                raise
            checks.warn(f"A plan that seemed cheaper could not be simulated. {error}")
        else:
            record.mu, record.multipliers = rival.mu, None
            return result
    return Result(problem, problem.plan(best.mu), record, seed=seed, executor=job.executor)


def _corrected(working: Problem, result: Result) -> Problem:
    """Where finer steps would be too many: tighten each limit by as much as the plan broke it."""
    limits = [
        limit if check.load <= 1 else limit.tightened(1.5 * (1 - 1 / check.load))
        for limit, check in zip(working.constraints, result.checks, strict=True)
    ]
    return working.replace(constraints=limits)
