"""What tabular learners remember of their samples."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dcc.agents.local_env import LocalEnv
from dcc.arrays import Array, State
from dcc.exact.chains import Chains
from dcc.learners.estimates import Estimator


class TransitionCounts(NamedTuple):
    """Counts of what N agents have seen, in each of the P slots over which their models vary.

    A transition that was never drawn counts 0.
    """

    starts: Array  # [N, P, S], all in slot 0
    visits: Array  # [N, P, S, A]
    transitions: Array  # [N, P, E]
    cost: Array  # [N, P, S, A], as paid on a visit

    @classmethod
    def empty(cls, env: LocalEnv) -> "TransitionCounts":
        tables, each = env.model.tables, (env.n_agents, env.model.period)
        return cls(
            starts=np.zeros((*each, *tables.start.shape[1:]), np.int32),
            visits=np.zeros((*each, *tables.cost.shape[1:]), np.int32),
            transitions=np.zeros((*each, *tables.indices.shape[1:]), np.int32),
            cost=np.zeros((*each, *tables.cost.shape[1:])),
        )

    def stored(self) -> State:
        """Without the axis of slots, if there is only one."""
        return {key: x[:, 0] if x.shape[1] == 1 else x for key, x in self._asdict().items()}

    @classmethod
    def restored(cls, state: State) -> "TransitionCounts":
        state = state | {"cost": state["cost"].astype(float, copy=False)}
        flat = state["starts"].ndim == 2
        return cls(**{key: np.expand_dims(x, 1) if flat else x for key, x in state.items()})

    def with_earlier(
        self, env: LocalEnv, earlier: State, copy_rows: Callable[[Any, Any], Any]
    ) -> "TransitionCounts":
        """With the transitions that an earlier run counted. Starts and costs may have changed."""
        own = self.stored()
        kept = {key: own[key] for key in ("visits", "transitions")}
        counts = self.restored(own | copy_rows(kept, earlier))
        cost = env.model.tables.cost[env.model.kinds_of(env.agents, env.model.period)]
        return counts._replace(cost=cost * (counts.visits > 0))

    def estimator(self, env: LocalEnv) -> Estimator:
        """Works on the chains that these counts estimate, until the counts change."""
        numbers = {
            "weight": self.transitions,
            "total": self.visits,
            "cost": self.cost,
            "start": self.starts,
        }
        return Estimator(env, Chains.known(env.model, env.agents).with_own_rows(**numbers))


def episode_length(env: LocalEnv, setting: int | None) -> int:
    """By default, restart as often as the discount says that the start matters.

    Where the problem varies by slot, an episode goes through them all twice.
    """
    if setting is not None:
        return setting
    usual = env.horizon
    if env.clock.criterion == "discounted":
        usual = min(usual, round(1 / (1 - env.discount)))
    return usual if env.period == 1 else max(usual, 2 * env.period)
