"""A callback of your own: end a run once its cost is near enough to the lower bound.

Run this file, or name the class in a settings file that lies beside it:

    [[callbacks]]
    name = "custom_callback:StopNearBound"
    gap = 0.15
"""

from dcc import Callback, ConstraintCoordinator
from dcc.callbacks import RoundEvent
from dcc.envs import TaskOffloading


class StopNearBound(Callback):
    """Its constructor's arguments are its settings, checked against their annotations."""

    def __init__(self, gap: float = 0.15) -> None:
        self.gap = gap

    def on_round(self, event: RoundEvent) -> bool:
        if event.lower_bound is None:
            return False
        gap = event.cost / event.lower_bound - 1
        print(f"round {event.round}: {gap:.1%} above the bound")
        return gap <= self.gap


if __name__ == "__main__":
    problem = TaskOffloading.random(10)
    result = ConstraintCoordinator(problem, "model-based", callbacks=[StopNearBound()]).fit()
    print(f"Stopped after {result.rounds} rounds, at a cost of {result.cost:.4f}.")
