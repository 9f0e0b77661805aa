"""A cost that no feasible plan can beat, with a certificate that proves it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from epitools import checks
from epitools.checks import Array
from epitools.control.problem import Problem
from epitools.solvers.bound.certificate import (
    Certificate,
    certified_value,
    floor_under_susceptibles,
    plain_copy,
)
from epitools.solvers.bound.dual_programs import find_certificate
from epitools.solvers.bound.structure import read_outbreak
from epitools.solvers.progress import progress_bar

__all__ = ["LowerBound", "lower_bound", "verify_bound"]

MAX_CHECKPOINTS = 400


@dataclass(frozen=True)
class LowerBound:
    """What `lower_bound` has proved.

    Attributes
    ----------
    value
        No feasible plan costs less. Infinity means that there is no feasible plan.
    certificate
        The dual variables from which `verify_bound` gets the value.
    t, floor
        The start of each step, and a level that the susceptibles of no feasible plan are under.
    """

    value: float
    certificate: Certificate
    t: Array
    floor: Array

    def __repr__(self) -> str:
        if self.value == np.inf:
            return "On Euler's steps, no plan is feasible"
        rounded_down = np.floor(100 * self.value) / 100
        return f"On Euler's steps, no feasible plan costs less than {rounded_down:.2f}"


def lower_bound(
    problem: Problem,
    *,
    checkpoints: int = 100,
    coupled: bool = True,
    max_iterations: int = 150,
    progress: bool | None = None,
) -> LowerBound:
    """Prove that no feasible plan costs less than some value.

    The bound holds for every plan whose control lies between zero and the policy's upper bound,
    however often it changes, and which keeps within the caps to a relative 1e-6. It speaks of
    the problem's own Euler steps, and proves nothing about the exact equation or another step.

    Parameters
    ----------
    problem
        A problem of the class in the notes. Any other is refused, with the reason.
    checkpoints
        The number of times, at most 400, at which the susceptibles are bounded below. Each takes
        a linear program. Fewer are quicker, and give a weaker bound.
    coupled
        Whether a plan must have the infections to gain the immunity that they bring. Without
        this the argument is shorter and the bound weaker.
    max_iterations
        Where each convex solver stops. An early stop gives a weaker bound that still holds.
    progress
        As for `optimize`.

    Notes
    -----
    The problem must have Euler's integrator, no uncertainty, one control whose `Integral` is the
    cost, and no constraints but `AtMost` on single compartments. One flow, infection, is S times
    a non-negative sum of other compartments times a factor that falls linearly with the control.
    No other flow touches S, and each is a non-negative rate times its source. All rates may vary
    in time. There may be 30 compartments, and 30,000 steps times compartments.

    The certificate is checked in double precision, with a margin, not in interval arithmetic.
    An interrupt raises `KeyboardInterrupt` as usual, since half a certificate proves nothing.
    """
    checkpoints = checks.whole("checkpoints", checkpoints, most=MAX_CHECKPOINTS)
    max_iterations = checks.whole("max_iterations", max_iterations, most=10_000)
    outbreak = read_outbreak(problem)
    # A poor trial may overflow, and is then passed over.
    with progress_bar(progress) as bar, np.errstate(all="ignore"):
        proof = find_certificate(outbreak, checkpoints, coupled, max_iterations, bar.update)
        floor = floor_under_susceptibles(outbreak, proof.floor_steps, proof.floor_multipliers)
    population = problem.nominal.initial.sum()
    return LowerBound(
        certified_value(outbreak, proof), proof, problem.grid.t[:-1], floor * population
    )


def verify_bound(problem: Problem, certificate: Certificate) -> float:
    """The lower bound that a certificate proves for a problem, found with no solver.

    The certificate is not trusted. One that is damaged, or was made for other settings, proves a
    weaker bound, at worst zero; one of the wrong shape, sign or type is refused. Infinity means
    that no plan is feasible.
    """
    return certified_value(read_outbreak(problem), plain_copy(certificate))
