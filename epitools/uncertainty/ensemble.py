"""Many draws of an uncertain problem, made and simulated block by block.

Each block has its own seed, so no answer depends on where or in what order the blocks run.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from epitools import checks
from epitools.checks import Array, InputError
from epitools.control.evaluation import HOPELESS, Evaluator
from epitools.control.statement import Statement
from epitools.dynamics.run import Run
from epitools.dynamics.scenarios import Scenarios, StepError
from epitools.parallel import map_on, spread
from epitools.uncertainty.failure_rate import Risk, percent

#: The most draws in a block, and the most numbers in their states (32 MB).
_BLOCK_DRAWS, _BLOCK_VALUES = 500, 4_000_000
#: The blocks in one task for an executor: enough to be worth sending.
_TASK = 5
#: The most numbers that `Result.spread` returns.
_SPREAD_VALUES = 10_000_000
#: Of the draws in order of nearness to a limit, those that try the steps. The first few are alike.
_NEAR_RANKS = np.array([0, 3, 9, 27, 81])


class Outcomes(NamedTuple):
    """What a plan leads to in each draw."""

    cost: Array  # (draws,)
    excess: Array  # (draws, constraints): the largest excess
    when: Array  # (draws, constraints): the index of the time at which it occurs
    extreme: int = 0  # how many draws, at the start, were picked as extreme and not at random

    @property
    def worst(self) -> Array:
        """Each draw's largest excess."""
        return self.excess.max(axis=1, initial=-np.inf)

    @property
    def mean_cost(self) -> float:
        """The mean, free of rounding where all draws cost the same."""
        cost = self.cost[self.extreme :] if self.extreme < len(self.cost) else self.cost
        return float(cost[0] + (cost - cost[0]).mean()) if np.isfinite(cost).all() else np.inf

    @property
    def risk(self) -> Risk:
        return Risk.of(self.worst)


class Ensemble:
    """`count` draws of a problem's uncertainty. Only the seed is stored.

    A draw that gives impossible values counts as a failure, or if `strict` is an error.
    """

    def __init__(self, problem: Statement, seed: int, count: int, strict: bool = False) -> None:
        self.problem, self.seed, self.count, self.strict = problem, seed, count, strict
        self.size = draws_at_once(problem)

    def block(self, number: int) -> Scenarios:
        """The draws from `number * size` on."""
        assert self.problem.uncertainty is not None
        count = min(self.size, self.count - number * self.size)
        rng = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=[number]))
        if not self.problem.risk:
            return self.problem.uncertainty.draw_widely(
                self.problem, rng, count, number * self.size
            )
        return self.problem.uncertainty.draw(self.problem, rng, count)

    def pick(self, draws: Any) -> Scenarios:
        """The draws at these positions, in increasing order."""
        numbers, rows = np.divmod(np.sort(draws), self.size)
        parts = (self.block(n)[rows[numbers == n]] for n in np.unique(numbers).tolist())
        return functools.reduce(operator.add, parts)

    def outcomes(self, controls: Array, executor: Executor | None = None) -> Outcomes:
        """Run controls of shape (steps, controls) on every draw, by default on all cores."""
        blocks = range(-(-self.count // self.size))
        if executor is None:
            return self._run_all(controls, blocks)
        tasks = [blocks[first : first + _TASK] for first in blocks[::_TASK]]
        return _joined(map_on(executor, functools.partial(self._run_all, controls), tasks))

    def _run_all(self, controls: Array, blocks: range) -> Outcomes:
        return _joined(spread(functools.partial(self._run, controls), blocks))

    def _run(self, controls: Array, number: int) -> Outcomes:
        evaluator = Evaluator(self.problem, self.block(number), self.strict)
        try:
            cost, excess, _, sensible = evaluator.at_controls(controls[None])
        except StepError as error:
            raise InputError(
                f"A draw gives impossible values. {error} With uncertainty, the cause may be a "
                "distribution that is too wide."
            ) from error
        shape = (len(excess), len(cost))
        worst = [part.max(axis=1) for part in excess]
        # The samples lie side by side, so argmax would first copy every number.
        when = [(part.T == top).argmax(axis=0) for part, top in zip(excess, worst, strict=True)]
        failing = np.where(sensible, np.reshape(worst, shape), HOPELESS)
        extreme = 0 if number or self.problem.risk else len(cost)
        return Outcomes(cost, failing.T, np.reshape(when, shape).T, extreme)


class Tested:
    """Some controls, run on fresh draws: what a `Result` knows of its problem's uncertainty."""

    def __init__(self, ensemble: Ensemble, outcomes: Outcomes, rows: int) -> None:
        self.ensemble, self.outcomes, self.rows = ensemble, outcomes, rows

    def runs(self, plan: Any, draws: int) -> Iterator[Run]:
        """The run of `plan` in each of the first `draws`, as far as memory allows."""
        problem, size = self.ensemble.problem, self.ensemble.size
        most = _SPREAD_VALUES // len(problem.grid.t)
        count = min(checks.whole("draws", draws), self.ensemble.count, most)
        for first in range(0, count, size):
            block = self.ensemble.block(first // size)
            yield from problem.simulate(plan, block).samples()[: count - first]

    def deciding(self) -> Iterator[Scenarios]:
        """The draws, less any noise, in which a step that is too long would most mislead.

        They are some of the nearest to a limit, on either side of it, and the dearest.
        """
        outcomes, nominal = self.outcomes, self.ensemble.problem.nominal
        nearest = np.argsort(np.abs(outcomes.worst), kind="stable")[
            _NEAR_RANKS % len(outcomes.cost)
        ]
        chosen = self.ensemble.pick(np.union1d(nearest, outcomes.cost.argmax()))
        for n in range(len(chosen)):
            draw = chosen[n : n + 1]
            yield replace(nominal, initial=draw.initial, parameters=draw.parameters)

    def summary(self, nominal: list[str]) -> list[str]:
        """A line on the risk, then those on the `nominal` run, then any doubts."""
        risk, accepted = self.outcomes.risk, self.ensemble.problem.risk
        if not self.ensemble.problem.constraints:
            return [f"The mean is over {risk.count:,} draws."]
        if not accepted:
            count = f"{risk.failures or 'None'} of {risk.count:,} draws"
            return [f"{count} broke a limit. They include the ends of every range.", *nominal]
        lines = [f"Risk: {risk}, where {percent(accepted)} is accepted", *nominal]
        if risk.estimate <= accepted < risk.interval[1]:
            lines.append("These draws cannot rule out a little more risk than is accepted.")
        if 0 < self.rows * accepted < 20:
            lines.append(
                f"The draws repeat the {self.rows:,} rows of the table, so the risk holds for "
                f"those rows alone. To trust it beyond them, give {20 / accepted:,.0f} or more."
            )
        return lines


def draws_at_once(problem: Statement, most: int = _BLOCK_DRAWS) -> int:
    """How many draws to run together."""
    values = (problem.grid.steps + 1) * len(problem.model.compartments)
    return max(1, min(most, _BLOCK_VALUES // values))


def private_seed(rng: np.random.Generator) -> int:
    """A seed for a solver's own draws, far from any that a result is measured with."""
    return int(rng.integers(2**62, 2**63))


def _joined(parts: Any) -> Outcomes:
    cost, excess, when, extreme = zip(*parts, strict=True)
    return Outcomes(
        np.concatenate(cost), np.concatenate(excess), np.concatenate(when), sum(extreme)
    )
