"""What training tells its callbacks.

Arrays are [N, L, K]: agents, slots and resources. Costs are per step and agent, and step counts
per agent. A method without budgets, such as a baseline, leaves what it lacks at None.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

from dcc.arrays import Array, State
from dcc.problem.base import SharedResourceProblem
from dcc.problem.clock import Clock
from dcc.training.result import Result


class TrainerView(Protocol):
    """What a callback may ask of any trainer."""

    problem: SharedResourceProblem
    clock: Clock
    callbacks: list["Callback"]
    round: int
    rounds: int
    stopped: bool

    def state_dict(self) -> State: ...

    def load_state_dict(self, state: State) -> None: ...


@dataclass(frozen=True, kw_only=True)
class StartEvent:
    """Training begins, or goes on from `trainer.round` finished rounds."""

    trainer: TrainerView
    settings: Mapping[str, Any]
    lower_bound: float | None


@dataclass(frozen=True, kw_only=True)
class LearnEvent:
    """Fast timescale: the learners have taken some steps. `metrics` are theirs, each [N]."""

    round: int
    learning_steps: int
    metrics: Mapping[str, Array]


@dataclass(frozen=True, kw_only=True)
class MultiplierEvent:
    """Middle timescale: the multipliers have moved for the `iteration`-th time in the run."""

    round: int
    iteration: int
    price: Array
    usage: Array
    violation: Array  # usage - theta
    multipliers: Array


@dataclass(frozen=True, kw_only=True)
class RoundEvent:
    """Slow timescale: round number `round`, counted from 1, is finished."""

    round: int
    learning_steps: int
    evaluation_steps: int
    usage: Array
    estimated_cost: float  # of this round's policies, from samples alone
    lower_bound: float | None
    improvement: float | None = None  # of the best policies so far, on this round's samples
    theta: Array | None = None
    multipliers: Array | None = None
    gradient: Array | None = None
    surrogate_cost: float | None = None
    exact_cost: Callable[[], float] | None = field(default=None, repr=False)

    @cached_property
    def cost(self) -> float:
        """The true cost of this round's policies: exact on a finite problem, else the estimate.

        It is worked out when first read, which must be within `on_round`. Training never reads it.
        """
        return self.estimated_cost if self.exact_cost is None else self.exact_cost()


class Callback:
    """Reacts to training. Override what you need; return True from `on_round` to stop."""

    def on_start(self, event: StartEvent) -> None:
        """Before the first round, also of a resumed run."""

    def on_learn(self, event: LearnEvent) -> None:
        """After each stretch of learning."""

    def on_multipliers(self, event: MultiplierEvent) -> None:
        """After each update of the multipliers."""

    def on_round(self, event: RoundEvent) -> bool | None:
        """After each round. The trainer's `state_dict` is whole at this point only."""

    def on_end(self, result: Result) -> None:
        """After the last round, with the policies that the run returns."""

    def on_error(self, error: BaseException) -> None:
        """Instead of `on_end`, when training fails or is interrupted."""

    def state_dict(self) -> State:
        """What the callback must remember when a run is resumed."""
        return {}

    def load_state_dict(self, state: State) -> None:
        """Take up what `state_dict` saved, before `on_start`."""
