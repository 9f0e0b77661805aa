"""Write a sparse conic program with array indexing, and get its dual variables from Clarabel."""

import clarabel
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from epitools.checks import Array
from epitools.solvers.bound.certificate import Indices


class ConicProgram:
    """Affine rows, each held in a cone. Variables and rows are handed out as arrays of indices."""

    def __init__(self) -> None:
        self._width = 0
        self._constants: list[float] = []
        self._cones: list[object] = []
        self._entries: list[Array] = []

    def variables(self, *shape: int) -> Indices:
        """Return an array of new, unbounded variables."""
        indices = self._width + np.arange(np.prod(shape)).reshape(shape)
        self._width += indices.size
        return indices

    def zero(self, constant: Array) -> Indices:
        """Return new rows that start from `constant` and must equal zero."""
        return self._rows(constant, [clarabel.ZeroConeT(constant.size)])

    def nonnegative(self, constant: Array) -> Indices:
        """Return new rows that start from `constant` and must not be negative."""
        return self._rows(constant, [clarabel.NonnegativeConeT(constant.size)])

    def exponential(self, count: int) -> Indices:
        """Return three arrays of new rows a, b and c, which must obey b * exp(a / b) <= c."""
        return self._rows(np.zeros((count, 3)), [clarabel.ExponentialConeT()] * count).T

    def add(self, rows: ArrayLike, variables: ArrayLike, coefficients: ArrayLike = 1.0) -> None:
        """Add coefficients * variables to rows, broadcasting the three against each other."""
        entries = np.reshape(np.broadcast_arrays(rows, variables, coefficients), (3, -1))
        self._entries.append(entries[:, entries[2] != 0])

    def duals(self, variables: ArrayLike, costs: ArrayLike, max_iterations: int) -> Array:
        """Minimize costs @ variables and return each row's multiplier, converged or not."""
        rows, columns, values = np.hstack(self._entries)
        shape = (len(self._constants), self._width)
        matrix = sparse.csc_matrix((-values, (rows.astype(int), columns.astype(int))), shape)
        objective = np.zeros(self._width)
        objective[np.asarray(variables)] = costs
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.max_threads, settings.max_iter = False, 1, max_iterations
        # Short steps keep the exponential cones from stalling the solver. The rows come scaled.
        settings.max_step_fraction = 0.8
        settings.equilibrate_enable = settings.iterative_refinement_enable = False
        no_quadratic = sparse.csc_matrix((self._width, self._width))
        solver = clarabel.DefaultSolver(
            no_quadratic, objective, matrix, np.array(self._constants), self._cones, settings
        )
        # The status is not read: any multipliers are safe, since the verifier judges them.
        return np.nan_to_num(solver.solve().z, posinf=0, neginf=0)

    def _rows(self, constant: Array, cones: list[object]) -> Indices:
        indices = len(self._constants) + np.arange(constant.size).reshape(constant.shape)
        self._constants.extend(constant.ravel())
        self._cones.extend(cones)
        return indices
