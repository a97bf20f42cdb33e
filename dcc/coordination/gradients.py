"""Two estimates of the surrogate cost's gradient in theta.

Agent i's budget enters its own cost and, through their congestion, everybody else's:

    dJ / dtheta_i = dJ_i / dtheta_i + w_i * sum over j != i of dJ_j / dtheta_(-j).

Both estimators give the two terms for all agents at once, [N, L, K], per unit of slot weight.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dcc.arrays import Array
from dcc.coordination.pricing import CongestionEstimate
from dcc.problem.clock import Clock


class Solution(NamedTuple):
    """Where the two inner loops ended, for one budget and one congestion estimate."""

    value: Array  # [N] the Lagrangian, which estimates J_i
    multipliers: Array  # [N, L, K]
    usage: Array  # [N, L, K]


class Sensitivities(NamedTuple):
    """The derivatives of each agent's constrained optimum."""

    own: Array  # dJ_i / dtheta_i
    coupling: Array  # dJ_i / dtheta_(-i)


def from_multipliers(solution: Solution, theta: Array, slope: Array) -> Sensitivities:
    """The envelope theorem: own = -multiplier, and coupling = usage * the congestion's `slope`."""
    # The last greedy policy's usage jumps around the budget. The optimum sits on it if it binds.
    usage = np.where(solution.multipliers > 0, theta, np.minimum(solution.usage, theta))
    return Sensitivities(-solution.multipliers, usage * slope)


class SPSA:
    """Two more solves, at (theta_i + e, theta_(-i)) and (theta_i, theta_(-i) + e).

    Each e is `width` times a random one of `signs` (in the others' load, times the weight), turned
    back where it would leave the range, which ends at `most` [N, 1, K]. The constructor runs both:
    `solve(theta, congestion)` must use the same random numbers every time, and leave the learners
    as they were for the unperturbed solve.
    """

    def __init__(
        self,
        solve: Callable[[Array, Array], Solution],
        theta: Array,
        estimate: CongestionEstimate,
        width: Array,
        most: Array,
        signs: Array,
    ) -> None:
        shift = width * signs
        self._theta, self._most = theta, most
        self._own_shift = np.where((theta + shift < 0) | (theta + shift > most), -shift, shift)
        shift = shift * estimate.weights
        self._others_shift = np.where(estimate.others + shift < 0, -shift, shift)
        congestion = estimate.perturbed(self._others_shift)
        self._secant = (congestion - estimate.congestion) / self._others_shift
        self._own = solve(theta + self._own_shift, estimate.congestion)
        self._others = solve(theta, congestion)

    def sensitivities(self, solution: Solution, clock: Clock, price: Array) -> Sensitivities:
        """Finite differences against the unperturbed `solution`.

        One difference cannot tell an agent's several budgets apart. So it corrects g, the estimate
        from the multipliers, along u = e * price ** 2 alone. With <., .> the slot-weighted product,

            sensitivity = g + u * (J(theta + e) - J(theta) - <g, e>) / <u, e>.

        With one budget, g cancels, and this is the paper's (J(theta + e) - J(theta)) / e. Each
        resource's typical `price` [K] of a full use keeps a dear one's noise from a cheap one.
        """
        guess = from_multipliers(solution, self._theta, self._secant)

        def corrected(guess: Array, probe: Solution, shift: Array) -> Array:
            unexplained = probe.value - solution.value - clock.overall(guess * shift).sum(1)
            direction = shift * (price / price.max() / self._most) ** 2
            along = unexplained / clock.overall(direction * shift).sum(1)
            return np.asarray(guess + along[:, None, None] * direction)

        own = corrected(guess.own, self._own, self._own_shift)
        coupling = corrected(guess.coupling, self._others, self._others_shift)
        # A larger budget never hurts its owner, and nobody pays for more than their budget.
        return Sensitivities(np.minimum(own, 0), coupling.clip(0, self._theta * self._secant))
