"""The middle timescale: how multipliers answer a violated budget."""

import numpy as np

from dcc.arrays import Array, State
from dcc.settings import NonNegative, configurable


class MultiplierRule:
    """The plain rule, and the base of all others: max(0, multiplier + step * violation)."""

    def update(self, multipliers: Array, violation: Array, step: Array) -> Array:
        """The next multipliers [N, L, K], where `violation` = usage - theta.

        `step`, [K] or with amounts [N, 1, K], is in cost per use per unit of violation. It decays,
        and it follows the scale of the problem's costs, so a rule's own gains are plain numbers.
        """
        return np.maximum(multipliers + step * violation, 0.0)

    def state_dict(self) -> State:
        """What the rule remembers between updates, as arrays and numbers."""
        return {}

    def load_state_dict(self, state: State) -> None:
        """Go back to a saved state."""


@configurable
class PIDRule(MultiplierRule):
    """Proportional and derivative terms, which damp the plain rule's oscillation.

    It is written as a change of the multiplier, so that warm starts keep their meaning:
    step * (integral * v + proportional * dv + derivative * d2v), with v the violation.
    """

    proportional: NonNegative = 0.25
    """The gain on the violation."""

    integral: NonNegative = 1.0
    """The gain on the sum of violations. Alone, it is the plain rule."""

    derivative: NonNegative = 0.05
    """The gain on the change in the violation."""

    def __post_init__(self) -> None:
        self._past: list[Array] = []

    def update(self, multipliers: Array, violation: Array, step: Array) -> Array:
        last, before = self._past or (violation, violation)
        self._past = [violation, last]
        change = (
            self.integral * violation
            + self.proportional * (violation - last)
            + self.derivative * (violation - 2 * last + before)
        )
        return super().update(multipliers, change, step)

    def state_dict(self) -> State:
        return {"past": self._past}

    def load_state_dict(self, state: State) -> None:
        self._past = list(state["past"])
