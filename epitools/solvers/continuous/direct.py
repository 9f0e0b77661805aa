"""The shortest way to an optimum, for a problem that may have only one."""

from __future__ import annotations

import numpy as np

from epitools.checks import Array
from epitools.control.evaluation import Penalty
from epitools.control.objective import Penalised
from epitools.solvers.continuous.local_minimum import (
    LEAST_PROGRESS,
    Function,
    LocalSolver,
    augmented,
    logarithmic,
)

#: A limit that holds at every time binds at about one in this many, so its weight is raised.
_TIMES_FOR_EACH_BINDING = 12
_PROBES, _ROUGH_ROUNDS = 6, 4
_FIRST_LEVERAGE, _LEAST_LEVERAGE = 0.1, 1e-3
_FIRST_OVERSHOOT = 0.05
_LEFT_TO_GAIN = 0.025


class DirectSolver(LocalSolver):
    """A local solve that keeps near the limits, and is rough until its multipliers are about right.

    `LocalSolver` lets a plan stray far and rearrange itself, which finds better minima where there
    are many, but takes several times as long.
    """

    sharpness = 300.0

    def _runnable(self, mu: Array) -> Array:
        point = super()._runnable(mu)
        safest = self.box.from_mu(min(self.probes, key=lambda each: each.excess).mu)
        timed = any(size > 1 for _, size in self._shapes)
        for _ in range(10 * timed):
            if self.judge(point).excess <= 1:
                break
            point = (point + self.box.project(safest)) / 2
        return point

    def _weights(self, weight: float) -> list[float]:
        pairs = zip(super()._weights(weight), self._shapes, strict=True)
        return [each * min(size, _TIMES_FOR_EACH_BINDING) for each, (_, size) in pairs]

    def _round(
        self, function: Function, point: Array, count: int, careful: bool, iterations: int
    ) -> tuple[Array, float, bool]:
        rough = count < _ROUGH_ROUNDS and bool(self._shapes or self.evaluator.has_peaks)
        most = iterations // 3 if rough else iterations
        progress = LEAST_PROGRESS * 10 ** (_ROUGH_ROUNDS - count) if rough else LEAST_PROGRESS
        # While the penalty is soft, the cost's own curvature limits how far any variable may leap.
        least = _FIRST_LEVERAGE / 2**count if rough else _LEAST_LEVERAGE
        shape = np.maximum(self._leverage(point), least) if count else 1.0
        before = self.evaluations
        point, value = self._descend(function, point, most, progress=progress, shape=shape)
        return point, value, rough or self.evaluations - before > most

    def _most_growth(self, count: int, excess: float) -> float:
        """A plan that keeps its limits too well too soon has a penalty too stiff to move along."""
        if count >= 2 * _ROUGH_ROUNDS or excess <= 0 or self.evaluator.has_peaks:
            return np.inf
        return max(excess / (_FIRST_OVERSHOOT / 3**count), 0.05)

    def _elsewhere(self, count: int, cost: float, target: float) -> bool:
        """The careful rounds take most of the time, and are left only the last few percent."""
        beyond_reach = np.isfinite(target) and cost - target > _LEFT_TO_GAIN * abs(target)
        return count + 1 >= _ROUGH_ROUNDS and beyond_reach

    def _leverage(self, point: Array) -> Array | float:
        """How strongly each variable moves the limits that nearly bind, the strongest being 1.

        L-BFGS-B crawls where that differs a thousandfold. It is the length of a column of their
        Jacobian, whose square is the mean square of the column's sum with random signs.
        """
        mu, rng = self.box.to_mu(point), np.random.default_rng(0)
        excess = self.evaluator(mu).excess
        near = [part > -0.1 for part in excess]
        if sum(part.sum() for part in near) < 2 * _PROBES:  # L-BFGS-B learns a few by itself
            return 1.0
        shifts = [1 - logarithmic(part) for part in excess]  # so each price has a slope of 1
        squares = np.zeros(len(point))
        for _ in range(_PROBES):
            signs = [part * rng.choice([-1.0, 1.0], part.shape) for part in near]
            penalised = Penalised(self.evaluator, Penalty(augmented, signs, shifts), (0.0, 1.0))
            squares += (penalised.evaluate(mu)[1] * self.box.width) ** 2
        self.evaluations += _PROBES
        acting = squares[squares > 0]
        if not len(acting) or np.quantile(acting, 0.1) > 1e-3 * acting.max():
            return 1.0  # even enough, and so few probes would only add noise
        return np.sqrt(squares / acting.max())
