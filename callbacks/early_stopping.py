"""Stopping when the cost no longer falls."""

from dcc.arrays import State
from dcc.settings import Count, NonNegative, configurable
from dcc.training.events import Callback, RoundEvent, StartEvent


@configurable
class EarlyStopping(Callback):
    """Ends a run whose estimated cost has stalled. It never sees the exact cost.

    Estimates from few samples flatter. So the run also goes on while the best policies improve
    by today's samples, and a record below the lower bound is not held against later rounds.
    """

    patience: Count = 10
    """Rounds in a row without progress, after which the run ends."""

    tolerance: NonNegative = 0.001
    """The share by which the cost must fall below its best to count as progress."""

    def __post_init__(self) -> None:
        self._best: float | None = None
        self._waited = 0
        self._improvement = 0.0  # since the last progress

    def on_start(self, event: StartEvent) -> None:
        if event.trainer.round == 0:
            self.__post_init__()

    def on_round(self, event: RoundEvent) -> bool:
        best, cost = self._best, float(event.estimated_cost)
        bound = getattr(event, "lower_bound", None)  # only the estimate is required of an event
        if best is not None and bound is not None and best < bound:
            best = self._best = max(best, cost)
        self._improvement += getattr(event, "improvement", None) or 0.0
        if best is None or max(best - cost, self._improvement) > self.tolerance * abs(best):
            self._best = cost if best is None else min(best, cost)
            self._waited, self._improvement = 0, 0.0
            return False
        # Counting in cycles gives a run that is extended after a stop its full patience again.
        self._waited = (self._waited + 1) % self.patience
        return self._waited == 0

    def state_dict(self) -> State:
        return {"best": self._best, "waited": self._waited, "improvement": self._improvement}

    def load_state_dict(self, state: State) -> None:
        self._best, self._waited = state["best"], state["waited"]
        self._improvement = state.get("improvement", 0.0)
