"""What every solver shares: random numbers, a progress bar, and the best plan so far."""

from __future__ import annotations

import contextlib
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from typing import Any, NamedTuple

import numpy as np

from epitools.checks import Array, InputError
from epitools.control.constraints import TOLERANCE
from epitools.control.evaluation import Evaluation, Scores
from epitools.control.prices import Multipliers
from epitools.control.problem import Problem
from epitools.control.result import SearchLog
from epitools.parallel import map_on
from epitools.solvers.progress import progress_bar


class InfeasibleError(InputError):
    """No plan was found within the constraints. `result` holds the one that came closest."""

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result

    def _render_traceback_(self) -> list[str]:
        """A notebook shows the message alone, since no line of code is at fault."""
        return [f"InfeasibleError: {self}"]


class Candidate(NamedTuple):
    """Policy parameters, with their cost and the largest excess of any constraint."""

    mu: Array
    cost: float
    excess: float
    sensible: bool = True  # whether no compartment went negative or NaN
    multipliers: Multipliers | None = None

    @classmethod
    def of(cls, mu: Array, evaluation: Evaluation) -> Candidate:
        """`mu`, with its mean cost and its worst excess over the scenarios."""
        cost = float(evaluation.cost.mean())
        excess = float(evaluation.worst.max()) if math.isfinite(cost) else math.inf
        return cls(mu, cost, excess, bool(evaluation.sensible.all()))

    @classmethod
    def scored(cls, mu: Array, scores: Scores, weights: Array) -> Candidate:
        """The same from each sample's scores, and its weights as `Evaluator` gives them."""
        worst = scores.worst[weights[:, 1] > 0].max()
        cost = float(np.vdot(scores.parts[:, 0], weights[:, 0]))
        if not math.isfinite(cost + scores.parts[:, 1].sum()):
            return cls(mu, math.inf, math.inf, False)
        return cls(mu, cost, float(worst), bool(scores.sensible))

    @property
    def feasible(self) -> bool:
        return self.excess <= TOLERANCE / 2  # the rest is room for the replay's own rounding

    @property
    def rank(self) -> tuple[float, float]:
        """Sorts the feasible first, by cost, and the rest by how far they are from feasible."""
        return (0.0 if self.feasible else self.excess), self.cost


class Job:
    """One call of `optimize`. What a solver offers here survives an interrupt."""

    def __init__(
        self,
        seed: Any = 0,
        guess: Array | None = None,
        executor: Executor | None = None,
        progress: bool | None = False,
        target: float = -math.inf,
    ) -> None:
        self.rng = np.random.default_rng(seed)
        self.guess, self.executor, self.target = guess, executor, target
        self.best: Candidate | None = None
        #: The best of the plans that took more out of a compartment than it held.
        self.overdrawn: Candidate | None = None
        self.record, self.used_executor = SearchLog(), False
        self.evaluations = 0
        self._bar = None if progress is False else progress_bar(progress)

    @property
    def satisfied(self) -> bool:
        """Whether a feasible plan is already as cheap as the caller asked."""
        return self.best is not None and self.best.sensible and self.best.rank <= (0.0, self.target)

    def offer(self, candidate: Candidate) -> bool:
        """Keep `candidate` if it is the best so far, and say whether it was."""
        best, rival = self.best, self.overdrawn
        if not candidate.sensible and (rival is None or candidate.rank < rival.rank):
            self.overdrawn = candidate
        better = best is None or (not candidate.sensible, candidate.rank) < (
            not best.sensible,
            best.rank,
        )
        if better:
            self.keep(candidate)
        return better

    def keep(self, candidate: Candidate) -> None:
        """Make `candidate` the answer, whatever came before."""
        self.best = candidate
        self.record.history.append((self.evaluations, candidate.cost, candidate.excess))

    def attempt(self, solver: Solver, problem: Problem, guess: Array) -> Candidate:
        """What `solver` makes of a guess, as a job of its own. That is offered to this one too."""
        inner = Job(self.rng, guess, self.executor, target=self.target)
        try:
            with contextlib.suppress(InfeasibleError):
                solver.solve(problem, inner)
        finally:  # so that an interrupt loses nothing
            self.evaluations += inner.evaluations
            self.used_executor |= inner.used_executor
            if inner.best is not None:
                self.offer(inner.best)
        assert inner.best is not None
        return inner.best

    def advance(self, share: float) -> None:
        """Show that this share of the work is done."""
        if self._bar is None or self._bar.disable:
            return
        if self.best is not None:
            note = "" if self.best.feasible else ", not feasible"
            self._bar.set_description_str(f"cost {self.best.cost:.6g}{note}", refresh=False)
        self._bar.update(min(share, 1.0) - self._bar.n)

    def map(self, work: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        """`map`, on the caller's executor if there is one. Answers keep the order of `items`."""
        self.used_executor = True
        return map(work, items) if self.executor is None else map_on(self.executor, work, items)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


class Solver(ABC):
    """A method that `optimize` can run."""

    #: Whether the method promises a feasible plan, so that finding none is an error.
    strict = True

    def polishing(self) -> Solver:
        """The method with as little effort as it takes to mend a guess that is nearly right."""
        return self

    @abstractmethod
    def solve(self, problem: Problem, job: Job) -> None:
        """Offer candidates to `job`, drawing random numbers from `job.rng` alone."""
