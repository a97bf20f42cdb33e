"""The slow timescale: how budgets follow the gradient."""

from dataclasses import dataclass

import numpy as np

from dcc.arrays import Array, State
from dcc.coordination.limits import Limits, bisect


@dataclass(frozen=True)
class Descent:
    """Projected gradient descent, with this round's step size."""

    rate: Array  # [N, 1, K], in budget per unit of gradient
    curvature: Array  # [L, K], of the fleet's congestion cost, in its load
    limits: Limits

    def __call__(self, theta: Array, gradient: Array) -> Array:
        """The budgets after one step."""
        return self.limits.project(self.target(theta, gradient))

    def constraint_price(self, theta: Array, gradient: Array) -> Array:
        """The price per use with which limits, or a rate of 0, hold theta against the gradient."""
        held = self.limits.held_back(self.target(theta, gradient))
        return np.where(self.rate > 0, held / np.maximum(self.rate, 1e-300), -gradient)

    def target(self, theta: Array, gradient: Array) -> Array:
        """Where one step leads, before the projection.

        When N agents move together, the gradient changes N times as fast as when one does, and a
        plain step would overshoot. So the step is implicit in the congestion that it will make:

            theta' = project(theta - rate * (gradient + w * rise)),
            rise = curvature * sum_i w_i * (theta'_i - theta_i).

        That is a proximal step on a quadratic model of the congestion cost, and one rate serves
        fleets of any size. `rise` is one number for each slot and resource, found by bisection.
        """
        weights, curvature = self.limits.weights, self.curvature.clip(0)

        def moved(rise: Array) -> Array:
            return np.asarray(theta - self.rate * (gradient + weights * rise))

        def enough(rise: Array) -> Array:
            change = self.limits.project(moved(rise)) - theta
            return np.asarray(curvature * (weights * change).sum(0) <= rise)

        reach = np.abs(gradient / weights).max(0) * (curvature > 0)
        return moved(bisect(enough, -reach, reach))


class ThetaOptimizer:
    """Takes the step of `descent`, and is the base of all other optimizers."""

    def step(self, theta: Array, gradient: Array, descent: Descent) -> Array:
        """The next budgets [N, L, K]. The coordinator projects them onto the operator's limits.

        `descent(theta, direction)` takes a step that suits the fleet's size and costs.
        """
        return descent(theta, gradient)

    def state_dict(self) -> State:
        """What the optimizer remembers between rounds, as arrays and numbers."""
        return {}

    def load_state_dict(self, state: State) -> None:
        """Go back to a saved state."""
