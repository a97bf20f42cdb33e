"""The learner of a charging site. It plans on the fitted kinds of car, and takes no samples.

With V_t(k) what the future is worth to a car that has had k units, in units of charge,

    Q_t(k, a) = E[the units that it takes of a] + P(not full) * P(it stays) * V_(t+1)(k + a),
    V_t(k) = Q_t(k, 0) + sum over a of max(0, Q_t(k, a) - Q_t(k, a - 1) - price_t).

So a car bids most if it may soon leave, and little if it will still be there when power is cheap.
"""

from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from dcc.agents.learner import LocalLearner
from dcc.agents.local_env import Batch, LocalEnv
from dcc.agents.policy import Policy
from dcc.arrays import Array, State
from dcc.compiling import compiled
from dcc.envs.charging.problem import NEED_KIND, STAY_KIND, UNITS, ChargingSite
from dcc.envs.charging.sessions import DAY, HOURS
from dcc.errors import InputError
from dcc.settings import Positive, configurable


@configurable
class ChargingPlanner(LocalLearner):
    """All chargers are alike, so they share one plan, at the mean of their prices."""

    softness: Positive = 0.05
    """By how much a real day's price may differ from the plan's, as a share of a kWh's value."""

    default_steps: ClassVar[int] = 0
    supports_average: ClassVar[bool] = True
    replans: ClassVar[bool] = True
    _problem_class = ChargingSite

    def setup(self, env: LocalEnv, seed: int) -> None:
        if not isinstance(site := env._problem, ChargingSite):
            raise InputError("charging-planner serves the problem charging-site only.")
        self._site, self._price = site, torch.zeros(env.n_agents, env.slots, 1)

    def learn(self, price: Tensor, steps: int, seed: int) -> None:
        self._price = price.clone()

    def policy(self) -> Policy:
        return _Answer(self._site, self._price, self.softness)

    def bid_values(self, price: Tensor) -> nn.Module:
        return _Values(self._site, price, self.softness)

    def state_dict(self) -> State:
        return {"price": self._price}

    def load_state_dict(self, state: State) -> None:
        self._price = state["price"]


class _Values(nn.Module):
    """Each level's cost-to-go. Only the `price` [N, L, 1] is stored: the plan follows from it."""

    price: Tensor
    leaving: Tensor
    filling: Tensor
    ahead: Tensor

    def __init__(self, site: ChargingSite, price: Tensor, softness: float) -> None:
        super().__init__()
        model, self._softness, self._per_kw = site.fitted, softness, site.value * HOURS
        self.worth = site.value * model.unit
        self.register_buffer("price", price.clone())
        for name in ("leaving", "filling"):
            self.register_buffer(name, torch.tensor(getattr(model, name)).float(), persistent=False)
        self._levels = model.levels
        self.register_buffer("ahead", self._planned(), persistent=False)

    def forward(self, batch: Batch) -> Tensor:
        last, seen, slot = self.filling.shape[1] - 1, batch["observation"], batch["slot"] % DAY
        stay, need = seen[..., STAY_KIND, None].long(), seen[..., NEED_KIND, None].long()
        units = (seen[..., UNITS, None].round().long() + torch.arange(self._levels + 1)).clamp(
            max=last
        )
        fills = self.filling[need, units[..., :-1]]
        wanting = nn.functional.pad((1 - fills).cumprod(-1), (1, 0), value=1.0)
        taken = nn.functional.pad((wanting[..., :-1] * (1 - fills / 2)).cumsum(-1), (1, 0))
        later = self.ahead[stay, need, (slot[..., None] + 1) % DAY, units]
        return -self.worth * (taken + wanting * (1 - self.leaving[stay, slot[..., None]]) * later)

    def _planned(self) -> Tensor:
        price = self.price.reshape(-1, DAY).mean(0).numpy() / self._per_kw
        hazards = self.leaving.numpy(), self.filling.numpy()
        return torch.from_numpy(_plan(*hazards, price, self._levels, np.float32(self._softness)))

    def _load_from_state_dict(self, *arguments: Any) -> None:
        super()._load_from_state_dict(*arguments)
        self.ahead = self._planned()


class _Answer(Policy):
    """Each charger takes the level that is cheapest at its own price, softly."""

    def __init__(self, site: ChargingSite, price: Tensor, softness: float) -> None:
        super().__init__()
        self.values = _Values(site, price, softness)
        self._powers, self._temperature = (
            torch.tensor(site.uses[0, :, 0]).float(),
            softness * self.values.worth,
        )

    def forward(self, batch: Batch) -> Tensor:
        price = self.values.price[torch.arange(len(batch["slot"]))[:, None], batch["slot"]]
        logits = -(self.values(batch) + price * self._powers) / self._temperature
        chances: Tensor = logits.masked_fill(~batch["action_mask"], -torch.inf).softmax(-1)
        return chances

    def built_for(self) -> dict[str, int]:
        agents, slots, _ = self.values.price.shape
        return {"agents": agents, "slots": slots, "actions": len(self._powers)}


@compiled(fastmath=True)
def _plan(leaving: Array, filling: Array, price: Array, levels: int, softness: float) -> Array:
    """V [kinds of stay, kinds of need, 96, units], backward through two days."""
    units, one, half = filling.shape[1], np.float32(1), np.float32(0.5)
    values = np.zeros((len(leaving), len(filling), DAY, units), np.float32)
    fills, later = np.zeros((2, units + levels), np.float32)
    wanting, taken, before = np.zeros((3, units), np.float32)
    for m, n in np.ndindex(values.shape[:2]):
        fills[:units], fills[units:] = filling[n], filling[n, -1]
        for step in range(2 * DAY - 1, -1, -1):
            slot, after, now = step % DAY, values[m, n, (step + 1) % DAY], values[m, n, step % DAY]
            for k in range(units + levels):
                later[k] = (one - leaving[m, slot]) * after[min(k, units - 1)]
            for k in range(units):
                wanting[k], taken[k], before[k], now[k] = one, 0, later[k], later[k]
            for a in range(levels):
                fill, then = fills[a:], later[a + 1 :]
                for k in range(units):
                    taken[k] += wanting[k] * (one - half * fill[k])
                    wanting[k] *= one - fill[k]
                    q = taken[k] + wanting[k] * then[k]
                    gain, before[k] = q - before[k] - price[slot], q
                    near = max(softness - abs(gain), np.float32(0))  # the corner is rounded
                    now[k] += max(gain, np.float32(0)) + near * near * half * half / softness
    return values
