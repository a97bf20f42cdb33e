"""What tabular learners remember of their samples."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dcc.agents.local_env import LocalEnv
from dcc.arrays import Array, State
from dcc.exact.chains import Chains
from dcc.learners.estimates import Estimator


class TransitionCounts(NamedTuple):
    """Counts of what N agents have seen. A transition that was never drawn counts 0."""

    starts: Array  # [N, S]
    visits: Array  # [N, S, A]
    transitions: Array  # [N, E]
    cost: Array  # [N, S, A], as paid on a visit

    @classmethod
    def empty(cls, env: LocalEnv) -> "TransitionCounts":
        tables, n = env.model.tables, env.n_agents
        return cls(
            starts=np.zeros((n, *tables.start.shape[1:]), np.int32),
            visits=np.zeros((n, *tables.cost.shape[1:]), np.int32),
            transitions=np.zeros((n, *tables.indices.shape[1:]), np.int32),
            cost=np.zeros((n, *tables.cost.shape[1:])),
        )

    @classmethod
    def restored(cls, state: State) -> "TransitionCounts":
        return cls(**state | {"cost": state["cost"].astype(float, copy=False)})

    def with_earlier(
        self, env: LocalEnv, earlier: State, copy_rows: Callable[[Any, Any], Any]
    ) -> "TransitionCounts":
        """With the transitions that an earlier run counted. Starts and costs may have changed."""
        kept = {key: getattr(self, key) for key in ("visits", "transitions")}
        counts = self._replace(**copy_rows(kept, earlier))
        return counts._replace(
            cost=env.model.tables.cost[env.model.kind[env.agents]] * (counts.visits > 0)
        )

    def estimator(self, env: LocalEnv) -> Estimator:
        """Works on the chains that these counts estimate, until the counts change."""
        tables, kind = env.model.tables, env.model.kind[env.agents]
        layout = tables.size, tables.indptr, tables.indices
        counts = self.transitions, self.visits, self.cost, self.starts
        return Estimator(env, Chains(kind, np.arange(len(kind)), *layout, *counts))


def episode_length(env: LocalEnv, setting: int | None) -> int:
    """By default, restart as often as the discount says that the start matters."""
    if setting is not None:
        return setting
    if env.clock.criterion == "average":
        return env.horizon
    return min(env.horizon, round(1 / (1 - env.discount)))
