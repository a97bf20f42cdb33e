"""The round loop that DCC and the baselines share."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

from torch import nn

from dcc.agents.policy import Policy
from dcc.arrays import Array, State
from dcc.errors import InputError, TrainingError, warn
from dcc.exact.bound import Bounds, bounds
from dcc.problem.base import SharedResourceProblem
from dcc.problem.clock import Clock
from dcc.settings import whole
from dcc.training.diagnosis import worse_than_never
from dcc.training.events import Callback, LearnEvent, RoundEvent, StartEvent
from dcc.training.figures import Row, finite, learn_row, round_row
from dcc.training.result import Finding, Result


class Trainer(ABC):
    """Trains a fleet in rounds. After any round it can be saved, and go on later."""

    def __init__(
        self,
        problem: SharedResourceProblem,
        clock: Clock,
        steps: int,
        rounds: int,
        seed: int,
        callbacks: Sequence[Callback],
    ) -> None:
        self.problem = problem
        self.clock = clock
        self.steps = steps
        self.rounds = rounds
        self.seed = seed
        self.callbacks = list(callbacks)
        self.round = 0  # finished so far
        self.stopped = False  # by a callback
        self.learning_steps = 0
        self.evaluation_steps = 0
        self._rows: list[Row] = []  # as in metrics.jsonl
        self._fits = 0  # begun so far

    def fit(self, *, more_rounds: int = 0) -> Result:
        """Run the rounds that are left, and return the policies with their true cost.

        `more_rounds` first makes the run longer by so many of the same size, finished or not.
        """
        if more_rounds := whole("more_rounds", more_rounds):
            size = self.steps // self.rounds
            self.rounds = (self.round if self.stopped else self.rounds) + more_rounds
            self.steps, self.stopped = size * self.rounds, False
        self._fits += 1
        self._rows = [row for row in self._rows if row["round"] <= self.round]
        try:
            start = StartEvent(trainer=self, settings=self.describe(), lower_bound=self.lower_bound)
            for callback in self.callbacks:
                callback.on_start(start)
            while self.round < self.rounds and not self.stopped:
                try:
                    event = self._train_round()
                except TrainingError as error:
                    raise TrainingError(f"Round {self.round + 1}: {error}.") from None
                self.round += 1
                self._tell_round(event)
            result = self._result()
            result = dataclasses.replace(result, diagnosis=tuple(self._diagnose(result)))
            vars(result).update(_rows=tuple(self._rows), _trainer=self, _fit=self._fits)
            for callback in self.callbacks:
                callback.on_end(result)
        except BaseException as error:
            for callback in self.callbacks:
                callback.on_error(error)
            raise
        for finding in result.diagnosis:  # last, as a warning may be set to raise
            warn(finding.message)
        return result

    @cached_property
    def bounds(self) -> Bounds | None:
        """What no policy can beat, if the problem is finite. Training never reads it."""
        return bounds(self.problem, self.clock.criterion) if self.problem.is_finite else None

    @cached_property
    def lower_bound(self) -> float | None:
        return None if self.bounds is None else self.bounds.best

    def state_dict(self) -> State:
        """All that the next round depends on. It may share memory with the trainer."""
        return {
            "round": self.round,
            "learning_steps": self.learning_steps,
            "evaluation_steps": self.evaluation_steps,
        }

    def load_state_dict(self, state: State) -> None:
        """Go on from `state`, saved by a trainer with the same problem and settings."""
        self.round = state["round"]
        self.learning_steps = state["learning_steps"]
        self.evaluation_steps = state["evaluation_steps"]

    def start_from(self, previous: "Trainer") -> None:
        """Before the first round, take over what `previous` learned of agents that stay."""
        raise InputError(f"The method {self.describe()['method']} cannot start from another run.")

    def _diagnose(self, result: Result) -> Iterator[Finding]:
        """All that the user should know to be wrong with `result`."""
        return worse_than_never(result, result.never_cost)

    def _progress(self) -> dict[str, Any]:
        """The fields that a round's event and the result have in common."""
        samples = {"learning_steps": self.learning_steps, "evaluation_steps": self.evaluation_steps}
        return samples | {"lower_bound": self.lower_bound}

    @staticmethod
    def _bound_fields(found: Bounds | None) -> dict[str, Any]:
        return (
            {} if found is None else {"lower_bound": found.best, "one_price_bound": found.one_price}
        )

    def blank_values(self, agents: Array | None) -> nn.Module:
        """As `blank_policy`, for the values from which agents bid."""
        raise LookupError("this method has no bids")

    def _tell_learning(self, steps: int, metrics: Mapping[str, Array]) -> None:
        event = LearnEvent(round=self.round + 1, learning_steps=steps, metrics=metrics)
        self._rows.append(learn_row(event))
        for callback in self.callbacks:
            callback.on_learn(event)

    def _tell_round(self, event: RoundEvent) -> None:
        # Before a callback can change the event's arrays, or fail.
        self._rows.append(row := round_row(dataclasses.replace(event, exact_cost=None), self.clock))
        for callback in self.callbacks:
            self.stopped |= bool(callback.on_round(event))
        if "cost" in vars(event):  # the true one, which a callback has had worked out
            row["cost"] = finite(event.cost)

    def _objects(self) -> dict[str, Any]:
        """What `describe` gives by name, though settings alone may not bring it back."""
        return {}

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.problem!r}, round={self.round}/{self.rounds})"

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """The method's name, under "method", and its resolved settings, as JSON values."""

    @abstractmethod
    def blank_policy(self, agents: Array | None) -> Policy:
        """A policy of the class that these agents (None: all) learn, for stored weights to fill."""

    @abstractmethod
    def _train_round(self) -> RoundEvent:
        """Run round number `self.round + 1`."""

    @abstractmethod
    def _result(self) -> Result:
        """The policies that the run returns if it ends now. Later rounds must not notice."""
