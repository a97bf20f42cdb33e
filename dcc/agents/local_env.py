"""What a learner sees of the world: its own agents, and nothing of congestion or the others."""

from collections.abc import Callable
from functools import cached_property
from typing import TypeAlias

import numpy as np
import torch
from numpy.typing import ArrayLike
from tensordict import TensorDict
from torch import Tensor

from dcc.problem.base import SharedResourceProblem
from dcc.problem.clock import Clock, Criterion
from dcc.problem.finite import finite
from dcc.problem.model import FiniteModel
from dcc.problem.simulator import Isolated
from dcc.problem.usage import Usage
from dcc.settings import whole

Batch: TypeAlias = dict[str, Tensor] | TensorDict
"""What agents observe, with leading axes [N, B]:

- `observation` [N, B, F], which ends with one indicator for each slot if there are several;
- `action_mask` [N, B, A];
- `slot` [N, B];
- `state` [N, B], the state's index, on finite problems only.
"""


class LocalEnv:
    """A group of agents, at the fleet positions `agents` (by default all of them).

    If they are `bidding`, their learner will be asked for `bid_values`.
    """

    def __init__(
        self,
        problem: SharedResourceProblem,
        agents: ArrayLike | None = None,
        *,
        slots: int = 1,
        criterion: Criterion = "discounted",
        bidding: bool = False,
    ) -> None:
        self._problem = problem
        self.bidding = bidding
        self.agents = np.arange(problem.n_agents) if agents is None else np.asarray(agents)
        self.names = tuple(problem.names[agent] for agent in self.agents)
        slots = whole("slots", slots, least=1)
        self.clock = Clock(problem.discount, slots, criterion)
        self.slots = slots
        self.discount = problem.discount
        self.horizon = problem.horizon
        self.usage = Usage(problem.uses[self.agents])
        self.uses = self.usage.tensor
        """1 where an action uses a resource, [N, A, K]."""
        self.n_agents, self.n_actions, self.n_resources = self.uses.shape
        self.is_finite = problem.is_finite
        self.n_states = int(self.model.tables.size.max()) if self.is_finite else None

    @cached_property
    def n_features(self) -> int:
        """F, the slot indicators included."""
        return int(self.start(copies=1, seed=0).batch["observation"].shape[-1])

    @property
    def model(self) -> FiniteModel:
        """The tables of a finite problem. A sampling learner only draws from them."""
        return finite(self._problem).model

    def subgroup(self, rows: ArrayLike) -> "LocalEnv":
        """The view of some of this group's agents."""
        agents, criterion = self.agents[np.asarray(rows)], self.clock.criterion
        return LocalEnv(
            self._problem, agents, slots=self.slots, criterion=criterion, bidding=self.bidding
        )

    def start(
        self, copies: int, seed: int, *, horizon: int | None = None, together: bool = False
    ) -> "Episodes":
        """Begin `copies` episodes for each agent, cut off after `horizon` (the problem's).

        With `together`, an agent that ends early starts again without resetting its clock.
        """
        copies, seed = whole("copies", copies), int(seed)
        return Episodes(self, copies, seed, horizon or self.horizon, together)

    def action_prices(self, price: Tensor) -> Tensor:
        """What each action pays in each slot: `price` [N, L, K] to [N, L, A]."""
        prices: Tensor = self.usage.priced(price)
        return prices

    def priced_cost(self, steps: Batch, price: Tensor) -> Tensor:
        """Local cost + price * usage, for `steps` [N, ...] with `cost`, `usage` and `slot`."""
        slot = steps["slot"]
        rows = torch.arange(len(slot), device=slot.device).reshape(-1, *[1] * (slot.ndim - 1))
        paid = (price.to(steps["cost"])[rows, slot] * steps["usage"]).sum(-1)
        return torch.add(steps["cost"], paid)

    def every_state(self, slot: int) -> dict[str, Tensor]:
        """A batch [N, S] of all states of a finite problem, as seen in `slot`."""
        kind = self.model.kind[self.agents]
        features = finite(self._problem).features[kind]
        shape = features.shape[:2]
        seen = {
            "observation": features,
            "action_mask": torch.from_numpy(self.model.tables.legal[kind]),
            "state": torch.arange(shape[1]).repeat(shape[0], 1),
        }
        return with_slot(seen, torch.full(shape, slot), self.slots)


class Episodes:
    """Running episodes, [N, B]. One that ends starts again at once; `batch` is what comes next."""

    def __init__(self, env: LocalEnv, copies: int, seed: int, horizon: int, together: bool) -> None:
        self._env = env
        self._together = together
        self._horizon = horizon
        simulator = env._problem.simulator(copies, seed, env.agents.copy())
        self._simulator = (
            simulator if getattr(simulator, "isolated", False) else Isolated(simulator)
        )
        self._time = torch.zeros(env.n_agents, copies, dtype=torch.long)
        self.batch = self._observe()
        self.just_cut = self._time > 0
        """Where the last step reached the horizon, [N, B]."""

    def step(self, action: Tensor) -> dict[str, Tensor]:
        """Take `action` [N, B] and return the step as flat entries.

        They are those of `batch` before the move; `action`, `cost` (local), `usage` [N, B, K],
        `terminated` and `truncated`; and what followed, before any restart, as `next_observation`,
        `next_action_mask`, `next_slot` and `next_state`. Bootstrap unless `terminated`.
        """
        cost, terminated, truncated = self._simulator.step(action)
        self._time += 1
        self.just_cut = self._time >= self._horizon
        truncated = truncated | self.just_cut
        before, self.batch = self.batch, self._observe()
        step = before | {f"next_{key}": value for key, value in self.batch.items()}
        if (ended := terminated | truncated).any():
            self._simulator.reset(ended)
            self._time[self.just_cut if self._together else ended] = 0
            self.batch = self._observe()
        return step | {
            "action": action.clone(),
            "cost": cost,
            "usage": self._env.usage.of_actions(action),
            "terminated": terminated,
            "truncated": truncated,
        }

    def rollout(self, act: Callable[[Batch], Tensor], steps: int) -> TensorDict:
        """Follow `act` for T = `steps` steps. Returns the entries of `step`, as [N, B, T]."""
        taken = [self.step(act(self.batch)) for _ in range(steps)]
        stacked = {key: torch.stack([step[key] for step in taken], dim=2) for key in taken[0]}
        return TensorDict(stacked, batch_size=[*self._time.shape, steps])

    def _observe(self) -> dict[str, Tensor]:
        return with_slot(self._simulator.observe(), self._time % self._env.slots, self._env.slots)


def with_slot(seen: dict[str, Tensor], slot: Tensor, slots: int) -> dict[str, Tensor]:
    """Make a `Batch` of what a simulator observed and the slot [N, B] that the counter shows."""
    observation = seen["observation"]
    if slots > 1:
        observation = torch.cat([observation, torch.eye(slots)[slot]], dim=-1)
    return seen | {"observation": observation, "slot": slot}
