"""A cost or a limited quantity, as a problem keeps it: recorded if it can be."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval, isbox

from epitools import checks
from epitools.checks import Array, InputError
from epitools.control.recording import MAX_MEMORY, Course, StandIn
from epitools.control.refining import Refinement
from epitools.dynamics.formulas import Formula, Memory, Reading, Table
from epitools.dynamics.grid import Grid
from epitools.dynamics.model import Model
from epitools.dynamics.run import Run
from epitools.frozen import FrozenFunction
from epitools.kernel.symbols import Unrecordable


class Recorded(NamedTuple):
    """A quantity as a formula: of a few numbers, or if `timed`, of one at each time `when`."""

    formula: Formula
    timed: bool
    when: Table | None = None

    def times(self, grid: Grid) -> Any:
        """Picks the times at which a timed quantity has a value."""
        return slice(None) if self.when is None else np.flatnonzero(self.when.values)

    def size(self, grid: Grid) -> int:
        return len(grid.t[self.times(grid)] if self.timed else self.formula.record.outputs[0])

    def days(self, grid: Grid, size: int) -> Array:
        """The day of each of its values: the last day, for a total."""
        return grid.t[self.times(grid)] if self.timed else np.full(size, grid.end)

    @property
    def has_peak(self) -> bool:
        return any(getattr(each, "kind", "") == "peak" for each in self.formula.all_leaves())

    @property
    def jumps(self) -> bool:
        """Whether it reads a control at single times, and so jumps when that does."""
        peaks = [each for each in self.formula.all_leaves() if getattr(each, "kind", "") == "peak"]
        read = [*self.formula.leaves, *(leaf for peak in peaks for leaf in peak.formula.leaves)]
        return any(isinstance(each, Reading) and each.is_control for each in read)

    def refined(self, coarse: Grid, fine: Grid) -> Recorded:
        """The same quantity, on a grid with more times."""
        move = Refinement(coarse, fine)
        when = move.when(self.when, self.formula) if self.timed else None
        return Recorded(move.formula(self.formula), self.timed, when)

    def so_far(self, run: Run) -> Array | None:
        """What a total of one run would come to if the run ended at each time, if that is plain."""

        def read(each: Any) -> Array:
            (values,) = Recorded(each.formula, True).on(run)
            if each.kind == "peak":
                return np.maximum.accumulate(values)
            means = (
                (values[:-1] + values[1:]) / 2 if each.formula.moves_within_steps else values[:-1]
            )
            return np.append(0.0, np.cumsum(means * run.grid.dt))

        kinds = {getattr(each, "kind", None) for each in self.formula.leaves}
        if self.size(run.grid) > 1 or not kinds or not kinds <= {"integral", "peak"}:
            return None
        if any(each.when is not None for each in self.formula.leaves):
            return None
        with np.errstate(all="ignore"):
            return self.formula(read)[0]

    def on(self, run: Run) -> Any:
        """Its values in a run, with shape (samples, size)."""
        samples = len(run.states) if run.states.ndim == 3 else 1
        zeros = np.zeros((samples, len(run.grid.t) if self.timed else 1))
        with np.errstate(all="ignore"):
            values = anp.concatenate([zeros + each for each in run.evaluate(self.formula)], axis=1)
        return values[:, self.times(run.grid)]


class Unrecorded(NamedTuple):
    """A function that could not be recorded. It is called on one sample at a time, on the tape."""

    function: Callable[[Run], Any]
    name: str
    #: On finer steps, the grid for which it was written. It may count those, so it sees no others.
    coarse: Grid | None = None
    jumps: bool = False
    has_peak: bool = True  # for all that is known

    def size(self, grid: Grid) -> None:
        return None

    def days(self, grid: Grid, size: int) -> Array:
        t = (self.coarse or grid).t
        return t if size == len(t) else np.full(size, grid.end)

    def refined(self, coarse: Grid, fine: Grid) -> Unrecorded:
        return self._replace(coarse=coarse)

    def so_far(self, run: Run) -> None:
        return None

    def on(self, run: Run) -> Any:
        run = run.coarsened(self.coarse or run.grid)
        try:
            with np.errstate(all="ignore"):
                values = anp.array([anp.ravel(anp.array(self.function(r))) for r in run.samples()])
        except (TypeError, ValueError, NotImplementedError) as error:
            if not isbox(run.states):  # a mistake that has nothing to do with autograd
                raise
            raise InputError(
                f"{self.name} does something that autograd cannot follow ({error}). It must not "
                "assign into an array (use np.where or np.concatenate), call a SciPy integrator "
                "(use run.integral or epitools.simulate), or use float, math or plain NumPy (use "
                "autograd.numpy)."
            ) from error
        if getval(values).dtype.kind not in "bfiu":
            raise InputError(
                f"{self.name} gave {values.ravel()[:3]}, which is not a finite number."
            )
        return 1.0 * values


Quantity = Recorded | Unrecorded


def recorded(source: Any, model: Model, grid: Grid, name: str) -> Quantity:
    """The record of a name, a list of names or a function of a run."""
    run = StandIn(model, grid)
    try:
        answer = source(run) if callable(source) else run[source]
        if isinstance(answer, Course):
            quantity = Recorded(Formula.of(answer.symbol), True, answer.when)
        else:
            quantity = Recorded(Formula.of(*np.ravel(np.array(answer, dtype=object))), False)
        kept = {each for each in quantity.formula.all_leaves() if isinstance(each, Memory)}
        if max(len(kept), len(quantity.formula.record.outputs[0])) > MAX_MEMORY:
            raise Unrecordable(f"it picks out more than {MAX_MEMORY} numbers one by one")
        return quantity
    except InputError:
        raise
    except Exception as error:  # whatever users' code makes of a stand-in
        if isinstance(error, NameError) and not isinstance(source, FrozenFunction):
            raise InputError(
                f"{name} could not be computed: {error}. Correct the spelling, or define that name "
                "before the function that reads it is used in a cost or a constraint."
            ) from error
        if model.compiled:  # other models run on the tape in any case
            checks.warn(
                f"{name} cannot be compiled ({error.__cause__ or error}), so it runs on autograd's "
                "tape, many times more slowly, and is checked only at the problem's own steps. "
                "Build it from run[name] with np.where in place of `if`, and with run.integral, "
                "run.final, run.peak, slices, np.sum, np.diff or FirstDay."
            )
        return Unrecorded(source.original if isinstance(error, NameError) else source, name)


def one_number(cost: Any) -> Any:
    """Each sample's cost, from the values of a problem's first quantity."""
    if cost.shape[1] != 1:
        raise InputError("The cost must be one number. Wrap it in run.integral or run.final.")
    return cost[:, 0]
