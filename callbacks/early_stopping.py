"""Stopping when the cost no longer falls."""

from dcc.arrays import State
from dcc.settings import Count, NonNegative, configurable
from dcc.training.events import Callback, RoundEvent, StartEvent


@configurable
class EarlyStopping(Callback):
    """Ends a run whose `estimated_cost` has stalled. Like training, it sees only samples."""

    patience: Count = 10
    """Rounds in a row without progress, after which the run ends."""

    tolerance: NonNegative = 0.001
    """The share by which the cost must fall below its best to count as progress."""

    def __post_init__(self) -> None:
        self._best: float | None = None
        self._waited = 0

    def on_start(self, event: StartEvent) -> None:
        if event.trainer.round == 0:
            self.__post_init__()

    def on_round(self, event: RoundEvent) -> bool:
        best = self._best
        if best is None or event.estimated_cost < best - self.tolerance * abs(best):
            self._best, self._waited = float(event.estimated_cost), 0
            return False
        # Counting in cycles gives a run that is extended after a stop its full patience again.
        self._waited = (self._waited + 1) % self.patience
        return self._waited == 0

    def state_dict(self) -> State:
        return {"best": self._best, "waited": self._waited}

    def load_state_dict(self, state: State) -> None:
        self._best, self._waited = state["best"], state["waited"]
