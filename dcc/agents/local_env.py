"""What a learner sees of the world: its own agents, and nothing of congestion or the others."""

import copy
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, TypeAlias, Union

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from dcc.agents.seating import Seating
from dcc.alike import Alike
from dcc.arrays import Array
from dcc.errors import InputError
from dcc.problem.actions import Continuous
from dcc.problem.base import SharedResourceProblem, history_of, period_of, space_of, usage_of
from dcc.problem.clock import Clock, Criterion
from dcc.problem.finite import finite
from dcc.problem.metered import MeteredUsage
from dcc.problem.simulator import Isolated, Remembering, Simulator
from dcc.problem.slots import slots_for
from dcc.problem.tables import FiniteModel
from dcc.settings import whole

if TYPE_CHECKING:  # its import takes longer than a tabular run
    from tensordict import TensorDict

Batch: TypeAlias = Union[dict[str, Tensor], "TensorDict"]
"""What agents observe, with leading axes [N, B]:

- `observation` [N, B, F], which ends with one indicator for each slot if there are several;
- `action_mask` [N, B, A];
- `slot` [N, B];
- `state` [N, B], the state's index, on finite problems only;
- `raw`, what a problem's function for `uses` reads, if it has one.
"""


class LocalEnv:
    """A group of agents, at the fleet positions `agents` (by default all of them).

    It has at least the problem's own `slots`. If they are `bidding`, their learner will be asked
    for `bid_values`.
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
        self._seating: Seating | None = None
        self.bidding = bidding
        self.agents = np.arange(problem.n_agents) if agents is None else np.asarray(agents)
        self.names = tuple(problem.names[agent] for agent in self.agents)
        self.period = period_of(problem)
        slots = slots_for(self.period, whole("slots", slots, least=1))
        self.clock = Clock(problem.discount, slots, criterion)
        self.slots = slots
        self.discount = problem.discount
        self.horizon = max(problem.horizon, self.period)
        space = space_of(problem)
        self.box = space.of(self.agents) if isinstance(space, Continuous) else None
        """The `low`, `high` and `idle` [N, 1, A] of continuous actions, which are A numbers."""
        self.usage = usage_of(problem).of(self.agents)
        self.uses = self.usage.tensor
        """What an action uses, [N, A, K]. Where the state matters too, it is only a guide."""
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

    def with_kin(self, kin: Alike, drawing: Array) -> "LocalEnv":
        """The view in which the copies of an agent are run by its `kin`: see `Seating`."""
        env = copy.copy(self)
        if kin.any and type(self._problem).simulator is SharedResourceProblem.simulator:
            env._seating = Seating(kin, drawing)
        return env

    def _simulator(self, copies: int, seed: int) -> Simulator:
        if (seating := self._seating) is None:
            return self._problem.simulator(copies, seed, self.agents.copy())
        runners = seating.runners(self.agents, copies)
        return self._problem.simulator(seating.copies_run(copies), seed, runners)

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
        if self.usage.by_state:
            raise InputError(
                "Here an action has no price of its own, since what it uses depends on the state. "
                "Price steps by env.priced_cost(steps, price), or actions by "
                "env.prices_in(batch, price)."
            )
        return priced(self.uses, price)

    def prices_in(self, batch: Batch, price: Tensor) -> Tensor:
        """What each action would pay where agents observe `batch`, [N, B, A]."""
        return paid(self.with_uses(batch), self.uses, price)

    def with_uses(self, batch: Batch) -> dict[str, Tensor]:
        """`batch` with `uses` [N, B, A, K], if the state matters to them and they are known."""
        seen = dict(batch.items())
        if self.usage.by_state and self.usage.known_ahead and self.box is None:
            seen["uses"] = self.usage.of_every_action(seen).float()
        return seen

    def priced_cost(self, steps: Batch, price: Tensor) -> Tensor:
        """Local cost + price * usage, for `steps` [N, ...] with `cost`, `usage` and `slot`."""
        slot = steps["slot"]
        rows = torch.arange(len(slot), device=slot.device).reshape(-1, *[1] * (slot.ndim - 1))
        paid = (price.to(steps["cost"])[rows, slot] * steps["usage"]).sum(-1)
        return torch.add(steps["cost"], paid)

    def every_state(self, slot: int) -> dict[str, Tensor]:
        """A batch [N, S] of all states of a finite problem, as seen in `slot`."""
        kind = self.model.kind[self.agents]
        legal = self.model.tables.legal[kind + slot % self.model.period]
        features = finite(self._problem).features[kind]
        shape = features.shape[:2]
        seen = {
            "observation": features,
            "action_mask": torch.from_numpy(legal),
            "state": torch.arange(shape[1]).repeat(shape[0], 1),
        }
        return with_slot(seen, torch.full(shape, slot), self.slots)


class Episodes:
    """Running episodes, [N, B]. One that ends starts again at once; `batch` is what comes next."""

    def __init__(self, env: LocalEnv, copies: int, seed: int, horizon: int, together: bool) -> None:
        self._env = env
        self._together = together
        self._horizon = horizon
        simulator = env._simulator(copies, seed)
        self._simulator = (
            simulator if getattr(simulator, "isolated", False) else Isolated(simulator)
        )
        if (history := history_of(env._problem)) > 1:
            self._simulator = Remembering(self._simulator, history)
        self._time = torch.zeros(env.n_agents, copies, dtype=torch.long)
        self.batch = self._observe()
        self.just_cut = self._time > 0
        """Where the last step reached the horizon, [N, B]."""
        self.usage = torch.zeros(env.n_agents, copies, env.n_resources, dtype=torch.float64)
        """What it used, in double precision: three times 0.1 must fit a capacity of 0.3."""

    def step(self, action: Tensor) -> dict[str, Tensor]:
        """Take `action` [N, B], or [N, B, A] if continuous, and return the step as flat entries.

        They are those of `batch` before the move; `action`, `cost` (local), `usage` [N, B, K],
        `terminated` and `truncated`; and what followed, before any restart, as `next_observation`,
        `next_action_mask`, `next_slot` and `next_state`. Bootstrap unless `terminated`.
        """
        if self._env.box is not None:
            action = self._env.box.clipped(action)
        cost, terminated, truncated = self._simulator.step(action)
        self._time += 1
        self.just_cut = self._time >= self._horizon
        truncated = truncated | self.just_cut
        before, self.batch = self.batch, self._observe()
        self.usage = self._env.usage.in_step(before | self._reported, action)
        step = before | {f"next_{key}": value for key, value in self.batch.items()}
        if (ended := terminated | truncated).any():
            self._simulator.reset(ended)
            self._time[self.just_cut if self._together else ended] = 0
            self.batch = self._observe()
        return step | {
            "action": action.clone(),
            "cost": cost,
            "usage": self.usage.float(),
            "terminated": terminated,
            "truncated": truncated,
        }

    def rollout(self, act: Callable[[Batch], Tensor], steps: int) -> "TensorDict":
        """Follow `act` for T = `steps` steps. Returns the entries of `step`, as [N, B, T]."""
        from tensordict import TensorDict

        taken = [self.step(act(self.batch)) for _ in range(steps)]
        stacked = {key: torch.stack([step[key] for step in taken], dim=2) for key in taken[0]}
        return TensorDict(stacked, batch_size=[*self._time.shape, steps])

    def _observe(self) -> dict[str, Tensor]:
        seen = dict(self._simulator.observe())
        self._reported = {"used": seen.pop("used")} if "used" in seen else {}
        if isinstance(self._env.usage, MeteredUsage) and self._env.usage.known_ahead:
            seen.setdefault("raw", seen["observation"])
        return with_slot(seen, self._time % self._env.slots, self._env.slots)


def with_slot(seen: dict[str, Tensor], slot: Tensor, slots: int) -> dict[str, Tensor]:
    """Make a `Batch` of what a simulator observed and the slot [N, B] that the counter shows."""
    observation = seen["observation"]
    if slots > 1:
        observation = torch.cat([observation, torch.eye(slots)[slot]], dim=-1)
    return seen | {"observation": observation, "slot": slot}


def priced(uses: Tensor, price: Tensor) -> Tensor:
    """What actions that use so much, [N, A, K], pay at `price` [N, L, K]: [N, L, A]."""
    return (price[:, :, None] * uses.to(price)[:, None]).sum(-1)


def paid(batch: Batch, uses: Tensor, price: Tensor) -> Tensor:
    """As `priced`, in each row of `batch`, [N, B, A]. The batch's own `uses` come first."""
    now = price[torch.arange(len(price))[:, None], batch["slot"]]
    return (batch["uses"] * now[:, :, None]).sum(-1) if "uses" in batch else priced(uses, now)
