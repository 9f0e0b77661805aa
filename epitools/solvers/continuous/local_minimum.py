"""From one starting point to a nearby feasible local minimum, by an augmented Lagrangian."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import autograd.numpy as anp
import numpy as np
from scipy.optimize import Bounds, minimize

from epitools.checks import Array
from epitools.control.evaluation import Evaluator, Penalty
from epitools.control.objective import Penalised, hinge
from epitools.control.prices import Multipliers
from epitools.solvers.continuous.descent import Box
from epitools.solvers.job import Candidate

#: The cost is rescaled to span this much from no measures to all, and each constraint to count as
#: this many terms. A penalty weight then means the same whatever the units, horizon and step.
_COST_SPAN, _TERMS = 100.0, 700.0
_GROWTH = 3.0
_LEAST_STIFFNESS = 10.0  # a weight is not lowered below this many times its multipliers
_MOST_ROUNDS, _MOST_RESCALINGS = 16, 6
_FIRST_MOVE = 0.05
LEAST_PROGRESS = 1e-8
_SHARPEST = 5e4  # the power of a p-norm that is as good as a peak

Function = Callable[[Array], tuple[float, Array]]


def logarithmic(excess: Any) -> Any:
    """An overshoot counts by its logarithm. Epidemics grow exponentially, so that is nearly linear
    in the controls, and an overshoot of a thousand times does not swamp all else."""
    return anp.where(excess > 0, anp.log1p(anp.where(excess > 0, excess, 0.0)), excess)


def augmented(excess: Any, shift: Any) -> Any:
    """The augmented Lagrangian's price of an excess. `shift` is its multiplier over its weight."""
    return 0.5 * hinge(logarithmic(excess), shift) ** 2


class _Feasible(Exception):
    """Leaves L-BFGS-B at the first feasible point that it tries."""


class LocalSolver:
    """Minimizes the mean cost over an evaluator's scenarios, within the constraints of all.

    `lower` and `upper` replace the problem's bounds; equal bounds hold a parameter still.
    """

    #: A peak is rounded to a p-norm, whose power is this many times the penalty's weight.
    sharpness = 100.0

    def __init__(
        self, evaluator: Evaluator, lower: Array | None = None, upper: Array | None = None
    ) -> None:
        problem = evaluator.problem
        self.evaluator = evaluator
        self.box = Box(
            problem.lower if lower is None else lower, problem.upper if upper is None else upper
        )
        self.evaluations = 0
        span = problem.upper - problem.lower
        ramp = np.linspace(0.0, 1.0, len(span))  # some policies give every constant the same plan
        probes = [problem.lower + span * share for share in (0.0, 0.5, 1.0, ramp)]
        found = [evaluator(mu) for mu in probes]
        #: Very different plans, of which a solver may make use.
        self.probes = list(map(Candidate.of, probes, found))
        costs = [each.cost for each in self.probes if each.sensible]
        if len(set(costs)) < 2:
            costs = [each.cost for each in self.probes if math.isfinite(each.cost)] or [1.0]
        spread = np.ptp(costs) if np.ptp(costs) > 1e-12 * abs(costs[0]) else abs(costs[0])
        #: A large constant in the cost is left out, since L-BFGS-B's tolerance is relative.
        self._constant = min(costs) if abs(min(costs)) > 100 * spread else 0.0
        self.scale = (spread or 1.0) / _COST_SPAN
        self._shapes = [part.shape for part in found[0].excess]

    def solve(self, mu: Array, **options: Any) -> Candidate:
        """The best point met on the way from `mu`. The `options` are those of `_rounds`."""
        best = self._rounds(self._runnable(mu), **options)
        # Where a bad plan costs thousands of times what a good one does, the scale was too coarse
        # to tell good ones apart.
        for _ in range(_MOST_RESCALINGS):
            if not (best.feasible and 0 < abs(best.cost) < 1e-3 * _COST_SPAN * self.scale):
                break
            before, scale = best, self.scale
            self.scale = 10 * abs(best.cost) / _COST_SPAN
            best = self._rounds(self.box.from_mu(best.mu), **options)
            if best.cost > before.cost - 1e-4 * abs(before.cost):  # so it is only near zero
                self.scale, best = scale, best._replace(multipliers=before.multipliers)
                break
        return best

    def _runnable(self, mu: Array) -> Array:
        """The point of `mu`; or if its run gives no numbers, one on the way to a plan that does."""
        point = self.box.project(self.box.from_mu(mu))
        refuge = min(self.probes, key=lambda each: (not each.sensible, each.cost)).mu
        for _ in range(10):
            if math.isfinite(self.judge(point).cost):
                break
            point = (point + self.box.project(self.box.from_mu(refuge))) / 2
        return point

    def _rounds(
        self,
        point: Array,
        *,
        weight: float = 0.3,
        tolerance: float = 1e-4,
        iterations: int = 300,
        give_up: float = np.inf,
        target: float = -np.inf,
        offer: Callable[[Candidate], object] = lambda candidate: None,
    ) -> Candidate:
        """Descend, update the multipliers, and repeat. Each improvement goes to `offer`.

        The penalty starts at `weight`; a soft one lets the plan rearrange itself, and a stiff one
        stays close. Rounds of at most `iterations` go on until the overshoot is below
        `tolerance`, or the cost is clearly going to end above `give_up`, or is down to `target`.
        """
        multipliers = [np.zeros(shape) for shape in self._shapes]
        best = self.judge(point)
        priced: list[Multipliers] = []
        costs: list[float] = []  # of the points at which those were found
        previous, careful = np.inf, tolerance < 1e-5
        for count in range(_MOST_ROUNDS):
            weights = self._weights(weight)
            # A p-norm overstates a peak by up to (number of times) ** (1 / p).
            power = self.sharpness * weight if self.evaluator.has_peaks else None
            function = self._lagrangian(multipliers, weights, power)
            point, value, unfinished = self._round(function, point, count, careful, iterations)
            mu = self.box.to_mu(point)
            evaluation = self.evaluator(mu)
            excess, candidate = evaluation.excess, Candidate.of(mu, evaluation)
            multipliers = [
                np.maximum(held + own * logarithmic(part), 0.0)
                for held, own, part in zip(multipliers, weights, excess, strict=True)
            ]
            slack = [abs(part[held > 0]) for part, held in zip(excess, multipliers, strict=True)]
            error = max([part.max(initial=0.0) for part in slack], default=0.0)
            settled = error <= tolerance and not unfinished
            if power is not None:
                settled, value = settled and power > min(10 / tolerance, _SHARPEST), -np.inf
            stuck = count >= 8 and candidate.excess > max(0.9 * previous, tolerance)
            stalled = False
            if careful and len(self.evaluator.scenarios) == 1:
                priced.append(self._priced(point, multipliers, function, error, power))
                costs.append(candidate.cost)
                # L-BFGS-B can come to a halt at a penalty's wall, with the way along it still open.
                stalled = settled and not power and count < 6 and min(p.gap for p in priced) > 0.02
                settled = settled and not stalled
            within_reach = candidate.cost <= target and candidate.excess < 0.02
            ends = settled or stuck or count == _MOST_ROUNDS - 1
            if ends or within_reach:
                candidate = self.restore(point)
            if candidate.rank < best.rank:
                offer(best := candidate)
            if (
                settled
                or stuck
                or value * self.scale + self._constant > give_up
                or best.rank <= (0.0, target)
                or self._elsewhere(count, candidate.cost, target)
            ):
                break
            # A stiffer penalty slows the descent, so it is spared while the multipliers are enough.
            converging = careful and power is None and count and candidate.excess < previous / 4
            growth = _GROWTH**-2 if stalled else 1 if converging else _GROWTH
            growth = min(growth, self._most_growth(count, candidate.excess))
            # The logarithm bends the penalty down, so one softer than its multiplier holds nothing.
            ratios = [held.max() / own for held, own in zip(multipliers, weights, strict=True)]
            weight *= max(growth, min(1.0, _LEAST_STIFFNESS * max(ratios, default=0.0)))
            previous = candidate.excess
        if (
            priced
            and ends
            and best.feasible
            and math.isclose(best.cost, candidate.cost, rel_tol=1e-4)
        ):
            # Multipliers speak of their own point, so what the best one costs more is a gap too.
            losses = (best.cost - np.array(costs)) / (self.scale * _COST_SPAN)
            pairs = zip(priced, losses.tolist(), strict=True)
            priced = [each._replace(gap=max(each.gap, loss)) for each, loss in pairs]
            # Late rounds are so stiff that their multipliers are noisy. Only a peak needs the last.
            kept = priced[-1] if power else min(priced, key=lambda each: each.gap)
            best = best._replace(multipliers=kept)
        return best

    def _round(
        self, function: Function, point: Array, count: int, careful: bool, iterations: int
    ) -> tuple[Array, float, bool]:
        """One round's descent: its end, the value there, and whether it is still to be finished."""
        # Once the penalty is stiff the plan has found its shape, and only settles.
        hurried = count >= 3 and not careful
        most, before = iterations // 4 if hurried else iterations, self.evaluations
        point, value = self._descend(function, point, most)
        return point, value, careful and self.evaluations - before > most

    def _most_growth(self, count: int, excess: float) -> float:
        """The most by which the penalty's weight may be multiplied after a round."""
        return math.inf

    def _elsewhere(self, count: int, cost: float, target: float) -> bool:
        """Whether a round's cost shows that the `target` must be looked for from another start."""
        return False

    def restore(self, point: Array) -> Candidate:
        """Step from a nearly feasible `point` to a feasible one, whatever that costs."""
        best = self.judge(point)

        def overshoot(point: Array) -> tuple[float, Array]:
            nonlocal best
            self.evaluations += 1
            mu = self.box.to_mu(point)
            value, gradient, scores, weights = penalised.evaluate(mu)
            candidate = Candidate.scored(mu, scores, weights)
            best = min(best, candidate, key=lambda each: each.rank)
            if candidate.excess <= 0:
                raise _Feasible
            return value, gradient * self.box.width

        if best.excess > 0:
            margin = max(min(best.excess / 4, 1e-3), 1e-9)
            penalty = Penalty(augmented, self._weights(margin**-2), [margin] * len(self._shapes))
            penalised = Penalised(self.evaluator, penalty, (0.0, 1.0))
            try:
                self._descend(overshoot, point, 200, to_zero=True)
            except _Feasible:
                pass
        return best

    def judge(self, point: Array) -> Candidate:
        """The candidate at a point of the unit box."""
        mu = self.box.to_mu(point)
        return Candidate.of(mu, self.evaluator(mu))

    def _priced(
        self,
        point: Array,
        multipliers: list[Array],
        function: Function,
        error: float,
        power: float | None,
    ) -> Multipliers:
        """The multipliers in the problem's own units, and how nearly they prove `point` optimal."""
        problem, slopes, days = self.evaluator.problem, [], []
        for limit, quantity, held in zip(
            problem.constraints, problem.quantities[1:], multipliers, strict=True
        ):
            slopes.append(self.scale * held[0] * limit.factor)
            days.append(quantity.days(problem.grid, held.shape[1]))
        gradient = function(point)[1]
        unbalanced = np.abs(np.where(gradient > 0, point > 0, point < 1) * gradient).sum()
        return Multipliers(slopes, days, float(max(unbalanced / _COST_SPAN, error)), power)

    def _weights(self, weight: float) -> list[float]:
        return [weight * _TERMS / size for _, size in self._shapes]

    def _lagrangian(
        self, multipliers: list[Array], weights: list[float], power: float | None
    ) -> Function:
        shifts = [held / own for held, own in zip(multipliers, weights, strict=True)]
        penalty = Penalty(augmented, weights, shifts, power)
        penalised = Penalised(self.evaluator, penalty, (1 / self.scale, 1.0))
        offset = sum(np.vdot(*pair) for pair in zip(multipliers, shifts, strict=True)) / 2
        offset += self._constant / self.scale

        def function(point: Array) -> tuple[float, Array]:
            self.evaluations += 1
            value, gradient, _, _ = penalised.evaluate(self.box.to_mu(point))
            return value - offset, gradient * self.box.width

        return function

    def _descend(
        self,
        function: Function,
        point: Array,
        iterations: int,
        to_zero: bool = False,
        progress: float = LEAST_PROGRESS,
        shape: Any = 1.0,
    ) -> tuple[Array, float]:
        """L-BFGS-B within the unit box, until a step gains less than `progress` of the value.

        `to_zero` says that the least value is about zero. `shape` stretches some variables more
        than others.
        """
        value, gradient = function(point)
        free = np.where(gradient > 0, point > 0, point < 1) * gradient
        if not free.any():  # which is also so where the run gives no numbers
            return point, value
        # Its first step is the gradient itself, which can leap to another basin. Stretching the
        # variables shortens that step.
        stiffness = abs(free / shape**2).max() / _FIRST_MOVE
        stretch = shape * np.sqrt(
            max(stiffness, free @ free / (2 * value)) if to_zero else stiffness
        )
        wall = value + abs(value) + _COST_SPAN

        # SciPy asks for the value and then the gradient. Its own cache is as slow as the kernel.
        @functools.lru_cache(maxsize=1)
        def stretched(scaled: bytes) -> tuple[float, Array]:
            found, gradient = function(np.frombuffer(scaled) / stretch)
            # Its line search backs away from a large value, but is lost at infinity.
            return found if found < math.inf else wall, gradient / stretch

        options = {"maxiter": max(iterations, 1), "ftol": progress, "gtol": 1e-7}
        found = minimize(
            lambda scaled: stretched(scaled.tobytes())[0],
            point * stretch,
            jac=lambda scaled: stretched(scaled.tobytes())[1],
            method="L-BFGS-B",
            bounds=Bounds(0.0, stretch),
            options=options,
        )
        # After a failed line search, `found.fun` belongs to the last trial and not to `found.x`.
        return self.box.project(found.x / stretch), float(stretched(found.x.tobytes())[0])
