"""Maximising a sum of concave, piecewise linear functions, of which only tangents are known."""

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from dcc.arrays import Array

_GROWTH = 8.0


class CuttingPlanes:
    """Kelley's method for y in [`low`, `high`], within a box around the best point so far.

    The box starts at `unit` in each direction and grows while the best point runs into its side.
    Each linear program is posed in that box's own units, in which `scale` is a typical change of
    the objective. So it stays accurate when the tangents' slopes differ by many powers of ten.
    """

    _tolerance = 1e-9

    def __init__(self, low: Array, high: Array, unit: Array, scale: float) -> None:
        self._low, self._high, self._unit, self._scale = low, high, unit, scale
        self._growth, self._at_side = np.ones(len(unit)), np.zeros(len(unit), bool)
        self._cuts: list[tuple[Array, Array, sparse.csr_array]] = []
        self.point, self.value = np.zeros(len(unit)).clip(low, high), -np.inf
        """The best point that was visited, and the objective there."""

    def add(self, terms: Array, constants: Array, slopes: sparse.csr_array) -> None:
        """Say that for each row, the function numbered `terms` is at most constant + slopes . y."""
        self._cuts.append((terms, constants, slopes))

    def visited(self, point: Array, value: float) -> None:
        if value > self.value:
            self.point, self.value = point, value
            self._growth[self._at_side] *= _GROWTH

    def propose(self) -> Array | None:
        """The next point to visit, or None if no other can be better than the best."""
        terms, constants = (np.concatenate([cut[part] for cut in self._cuts]) for part in (0, 1))
        slopes = sparse.vstack([cut[2] for cut in self._cuts], format="csr")
        radius, size = self._unit * self._growth, self._scale * self._growth.max()
        here, least = constants + slopes @ self.point, np.full(terms.max() + 1, np.inf)
        np.minimum.at(least, terms, here)
        slopes, slack = slopes.multiply(radius / size).tocsr(), (here - least[terms]) / size
        # A tangent that lies far above the others in the whole box would only upset the solver.
        reach = abs(slopes).sum(1)
        most = np.zeros_like(least)
        np.maximum.at(most, terms[slack == 0], reach[slack == 0])
        near = slack - reach <= most[terms]
        ones = np.ones(near.sum()), (np.arange(near.sum()), terms[near])
        ends = (np.column_stack([self._low, self._high]) - self.point[:, None]) / radius[:, None]
        solution = linprog(
            np.r_[np.zeros(len(radius)), -np.ones(len(least))],
            A_ub=sparse.hstack([-slopes[near], sparse.csr_array(ones)]),
            b_ub=slack[near],
            bounds=np.r_[ends.clip(-1, 1), np.full((len(least), 2), [-np.inf, np.inf])],
            options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
        )
        if (
            solution.x is not None
            and -solution.fun > self._tolerance + 1e-13 * abs(self.value) / size
        ):
            self._at_side = np.abs(solution.x[: len(radius)]) > 1 - 1e-9
            return np.asarray(self.point + radius * solution.x[: len(radius)]).clip(
                self._low, self._high
            )
        if self._growth.max() <= 1:
            return None
        self._growth = self._growth.clip(max=1)  # look once more, closely
        return self.propose()


class NarrowingPlanes(CuttingPlanes):
    """For many prices, where Kelley's method would wander: a failed visit shrinks the box."""

    _tolerance = 1e-5

    def visited(self, point: Array, value: float) -> None:
        if value > self.value:
            self.point, self.value = point, value
            self._growth[self._at_side] *= 2
        else:
            self._growth *= 0.6
