"""Two estimates of the surrogate cost's gradient in theta.

Agent i's budget enters its own cost and, through their congestion, everybody else's:

    dJ / dtheta_i = dJ_i / dtheta_i + sum over j != i of dJ_j / dtheta_(-j).

Both estimators give the two terms for all agents at once, [N, L, K], per unit of slot weight.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dcc.arrays import Array
from dcc.coordination.pricing import Quote
from dcc.problem.clock import Clock


class Solution(NamedTuple):
    """Where the two inner loops ended, for one budget and one congestion estimate."""

    value: Array  # [N] the Lagrangian
    multipliers: Array  # [N, L, K]
    usage: Array  # [N, L, K]


class Slopes(NamedTuple):
    """The derivatives of each agent's constrained optimum."""

    own: Array  # in its own budget
    coupling: Array  # in the others' load


def multiplier_slopes(solution: Solution, theta: Array, slope: Array) -> Slopes:
    """The envelope theorem: -multiplier, and usage times the `slope` of the congestion."""
    # The last greedy policy's usage jumps around the budget. The optimum sits on it if it binds.
    usage = np.where(solution.multipliers > 0, theta, np.minimum(solution.usage, theta))
    return Slopes(-solution.multipliers, usage * slope)


class Probes:
    """SPSA: two more solves, at (theta_i + e, theta_(-i)) and (theta_i, theta_(-i) + e).

    Each e is plus or minus `width`, turned back at the edge of [0, 1]. `solve(theta, congestion)`
    must use the same random numbers every time.
    """

    def __init__(
        self,
        solve: Callable[[Array, Array], Solution],
        theta: Array,
        quote: Quote,
        width: Array,
        rng: np.random.Generator,
    ) -> None:
        shift = width * rng.choice([-1.0, 1.0], theta.shape)
        self._theta = theta
        self._own_shift = np.where((theta + shift < 0) | (theta + shift > 1), -shift, shift)
        shift = shift * quote.weights
        self._others_shift = np.where(quote.others + shift < 0, -shift, shift)
        congestion = quote.perturbed(self._others_shift)
        self._secant = (congestion - quote.congestion) / self._others_shift
        self._own = solve(theta + self._own_shift, quote.congestion)
        self._others = solve(theta, congestion)

    def slopes(self, solution: Solution, clock: Clock, limit: Array) -> Slopes:
        """Finite differences against the unperturbed `solution`.

        With one budget for each agent that is the difference over e. With several, one difference
        cannot tell them apart, so it corrects the multipliers' estimate along the direction of e.
        No correction exceeds `limit`, in cost per use.
        """
        guess = multiplier_slopes(solution, self._theta, self._secant)

        def corrected(guess: Array, probe: Solution, shift: Array) -> Array:
            unexplained = probe.value - solution.value - clock.overall(guess * shift).sum(1)
            along = unexplained / clock.overall(shift**2).sum(1)
            return np.asarray(guess + (along[:, None, None] * shift).clip(-limit, limit))

        own = corrected(guess.own, self._own, self._own_shift)
        coupling = corrected(guess.coupling, self._others, self._others_shift)
        # A larger budget never hurts its owner, and nobody pays for more than their budget.
        return Slopes(np.minimum(own, 0), coupling.clip(0, self._theta * self._secant))
