"""The contract between the coordinator and whatever learns the agents' policies."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import numpy as np
from torch import Tensor, nn

from dcc.agents.local_env import LocalEnv
from dcc.agents.measurement import Measurement
from dcc.agents.policy import Policy
from dcc.arrays import Array, State
from dcc.exact.chains import Chains
from dcc.settings import call_text


class LocalLearner(ABC):
    """Learns the policies of a group of independent agents, at prices that it is given.

    A learner's settings are its constructor's arguments, which also makes them keys of the
    settings file. It knows nothing of other agents, of budgets or of the real congestion.
    """

    default_steps: ClassVar[int] = 1_600_000
    """Each agent's learning steps in a run that does not say."""

    steps_per_state: ClassVar[int] = 0
    """More steps where a finite problem has so many states, up to 100 times `default_steps`."""

    default_rounds: ClassVar[int] = 20
    """The rounds of a run that does not say."""

    _lags_price: ClassVar[bool] = False  # whether its policy takes rounds to answer a new price

    needs_model: ClassVar[bool] = False
    """Whether it serves finite problems only."""

    supports_average: ClassVar[bool] = False
    """Whether it can minimise the long-run average cost as well as the discounted one."""

    action_kinds: ClassVar[tuple[str, ...]] = ("discrete",)
    """Which actions it can learn: "discrete", "continuous", or both."""

    replans: ClassVar[bool] = False
    """Whether `learn` adapts to a new price with `steps=0`, so that trying one costs no samples."""

    _problem_class: ClassVar[type] = object  # for a learner that is written for one problem

    @abstractmethod
    def setup(self, env: LocalEnv, seed: int) -> None:
        """Start afresh, for the agents of `env`."""

    @abstractmethod
    def learn(self, price: Tensor, steps: int, seed: int) -> Mapping[str, Tensor] | None:
        """Lower each agent's local cost + `price` [N, L, K] * usage, in at most `steps` samples.

        All chance comes from `seed`. May return figures to log, such as losses, each [N].
        """

    @abstractmethod
    def policy(self) -> Policy:
        """The best policy so far, without exploration. Later learning must not change it."""

    @abstractmethod
    def state_dict(self) -> State:
        """All that `learn` changes, as nested dicts and lists of tensors, arrays and numbers.

        It may share memory with the learner: callers that keep it make a copy.
        """

    @abstractmethod
    def load_state_dict(self, state: State) -> None:
        """Go back to a saved state. `setup` has run, and `state` is the learner's to keep."""

    def measure(self, table: Array) -> Measurement | None:
        """Estimate what the policy `table` [N, L, S, A] costs and uses, from what was learned.

        With None, the default, the policy is measured by running it, which takes samples.
        """
        return None

    def estimate(self) -> Measurement | None:
        """Without a finite model: what the latest `learn` saw its policy cost and use.

        Exploration may bias it. That is corrected from a few episodes a round, in place of many.
        """
        return None

    def improve(self, table: Array, price: Array) -> Array | None:
        """A table that may do better than `table` when each step has its own `price` [N, T, K].

        It takes no samples, so only a learner with a model can offer one. The default is None.
        """
        return None

    def bid_values(self, price: Tensor) -> nn.Module | Tensor | Array | None:
        """Each action's cost-to-go, with this step's price left out. Write it to let agents bid.

        Later steps pay about `price` [N, L, K]; values learned at the latest prices will do.
        Return a frozen module from a batch to [N, B, A] or, on a finite problem, a table
        [N, L, S, A]. It takes no samples, and changes nothing.
        """
        return None

    def carry_over(self, earlier: State, copy_rows: Callable[[Any, Any], Any]) -> str | None:
        """Take what still holds of an `earlier` run's state, perhaps another learner's.

        The transitions are the same, but costs, start, discount, criterion or slots may not be.
        `copy_rows(own, earlier)` gives a part of the state with the heirs' rows taken over.
        Returns a few words for what was kept, or by default None.
        """
        return None

    def _can_bid(self) -> bool:
        return type(self).bid_values is not LocalLearner.bid_values

    def __repr__(self) -> str:
        names = inspect.signature(type(self)).parameters
        return call_text(self, {name: getattr(self, name) for name in names if hasattr(self, name)})

    def _can_estimate(self) -> bool:
        return type(self).estimate is not LocalLearner.estimate

    def _pooled(self) -> "LocalLearner | None":
        """A `Pooled` of its own, for one of our learners whose agents can answer their prices."""
        return None

    def _rows(self, agents: Array) -> Array:
        """The row that learns for each of its `agents`."""
        return np.arange(len(agents))

    def _shards(self, agents: Array, count: int) -> list[Array]:
        """Its `agents` in at most `count` groups that learn apart just as they would together."""
        return np.array_split(agents, min(count, len(agents)))

    def _learned_chains(self) -> Chains | None:
        """The model that one of our tabular learners plans on, on which its agents can rehearse."""
        return None
