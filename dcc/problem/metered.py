"""Usage that only a function can tell, or only the step itself, where there is no finite model."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from dcc.alike import Alike
from dcc.arrays import Array
from dcc.errors import InputError
from dcc.problem.actions import Continuous, Space, as_given, random_action
from dcc.problem.amounts import Amounts
from dcc.problem.simulator import Isolated, Simulator
from dcc.problem.usage import Usage

_COPIES, _STEPS = 4, 50  # of the random episodes that show how much is usual
_MOST_KEPT, _EVEN = 12, 8  # amounts: that are told apart as they are, and otherwise


class Meter:
    """A problem's function of `(state, action)` for the whole fleet, asked about some agents."""

    known_ahead = True
    """Whether it tells before the step. If not, a simulator shows `used` [N, B, K] after it."""

    def __init__(
        self, function: Callable[[Tensor, Tensor], Any], agents: int, space: Space, sees_state: bool
    ) -> None:
        self._function, self._agents, self._space = function, agents, space
        self._sees_state = sees_state

    def __call__(self, state: Tensor, action: Tensor, agents: Array) -> Any:
        """What `action` uses in `state`, [N, B] or [N, B, K], for these fleet positions."""
        source = torch.zeros(self._agents, dtype=torch.long)  # the others repeat the first
        source[agents] = torch.arange(len(agents))
        used = torch.as_tensor(self._function(state[source], as_given(self._space, action[source])))
        return used[agents] if used.shape[:1] == (self._agents,) else used

    def state_behind(self, observation: Tensor, sample: Tensor) -> Tensor:
        """What the function reads where agents see `observation`, in the form of a `sample`."""
        if not self._sees_state:
            raise InputError(
                "The server asks uses what each action would use. That function takes the state, "
                "which the observation is not. Pass the state too, as raw."
            )
        return observation.reshape(*observation.shape[:2], *sample.shape[2:]).to(sample.dtype)


class MeteredUsage(Usage):
    """Its `table` and `amounts` rest on a few random episodes, and serve only as scales.

    The table holds the most that each action was seen to use beyond the others. Agents of one
    kind get the same scales, whatever their luck.
    """

    by_state = True
    is_surveyed = False
    unlike: Array
    """Who [N] used another amount than the first of its declared kind, in that one's place."""

    def __init__(
        self, meter: Meter, space: Space, names: tuple[str, ...], shape: tuple[int, ...]
    ) -> None:
        super().__init__(np.zeros(shape))
        self.known_ahead = meter.known_ahead
        self.meter, self.space, self._names, self._agents = (
            meter,
            space,
            names,
            np.arange(len(names)),
        )

    def survey(
        self, start: Callable[[int, int, Array], Simulator], most: Array | None, declared: Alike
    ) -> None:
        """Find the scales. `most` [N, K] is what the problem says that a step uses at most."""
        simulator = Isolated(start(_COPIES, 0, self._agents.copy()))
        generator, steps = torch.Generator().manual_seed(0), []
        self.unlike = np.zeros(len(self._agents), bool)
        for _ in range(_STEPS):
            batch = simulator.observe()
            batch.setdefault("raw", batch["observation"])
            action = random_action(self.space, batch["action_mask"], generator)
            _, terminated, truncated = simulator.step(action)
            steps.append(self._surveyed(batch, action, simulator))
            if self.known_ahead and declared.any:
                self.unlike |= self._unlike_leaders(declared, batch["raw"], action)
            simulator.reset(terminated | truncated)
        kinds = Alike.of(declared.sort, np.where(self.unlike, self._agents, -1))
        seen = torch.cat(steps, dim=1).numpy()
        self.table = kinds.max(self.table)[kinds.sort]
        self.amounts = _usual_amounts(seen, kinds, most)
        self.is_surveyed, self._any = True, bool(seen.any()) or most is not None

    def of(self, agents: Array) -> Self:
        some = super().of(agents)
        some._agents = self._agents[agents]
        some.space = self.space.of(agents) if isinstance(self.space, Continuous) else self.space
        return some

    @cached_property
    def reach(self) -> Array:
        return np.ones_like(self.table[:, :1], bool)

    @property
    def is_used(self) -> bool:
        return self._any

    def exact_amounts(self) -> Amounts:
        return self.amounts

    def in_step(self, batch: Mapping[str, Tensor], action: Tensor) -> Tensor:
        if not self.known_ahead:
            return self._checked(batch["used"], action)
        return self._checked(self.meter(batch["raw"], action, self._agents), action)

    def of_every_action(self, batch: Mapping[str, Tensor]) -> Tensor:
        mask = batch["action_mask"]
        legal = mask.byte().argmax(2)  # the function is never asked about any other
        each = (torch.where(mask[..., a], a, legal) for a in range(mask.shape[2]))
        return torch.stack([self.in_step(batch, action) for action in each], dim=2)

    def _surveyed(self, batch: dict[str, Tensor], action: Tensor, simulator: Simulator) -> Tensor:
        """The usage [N, any, K] that one step shows. It is taken into the table."""
        if not self.known_ahead:
            used = self.in_step(simulator.observe(), action)
            if not isinstance(self.space, Continuous):
                np.maximum.at(self.table, (self._agents[:, None], action.numpy()), used.numpy())
            return used
        if isinstance(self.space, Continuous):
            used = self.in_step(batch, action)
            self._check_idle(self.in_step(batch, self.space.idle.expand_as(action)), used)
            return used
        used = self.of_every_action(batch)
        more = (used - used.amin(2, keepdim=True)) * batch["action_mask"][..., None]
        self.table = np.maximum(self.table, more.amax(1).numpy())
        return used.flatten(1, 2)

    def _unlike_leaders(self, kinds: Alike, state: Tensor, action: Tensor) -> Array:
        leader = kinds.led(self._agents)
        used = self.in_step({"raw": state[leader]}, action[leader]).numpy()
        return np.asarray(~np.isclose(used, used[leader], rtol=1e-4, atol=0).all((1, 2)))

    def _check_idle(self, idle: Tensor, used: Tensor) -> None:
        if (more := idle > used + 1e-6 * used.max()).any():
            agent, copy, k = more.nonzero()[0]
            raise InputError(
                f"The idle action of {self._names[agent]!r} uses {idle[agent, copy, k]:g}, and "
                f"another only {used[agent, copy, k]:g}. Give the action that uses nothing as idle."
            )

    def _checked(self, used: Any, action: Tensor) -> Tensor:
        used, shape = (
            _double(torch.as_tensor(used).detach()),
            (*action.shape[:2], self.table.shape[2]),
        )
        if used.shape != shape and not (used.shape == shape[:2] and shape[2] == 1):
            raise InputError(
                f"uses gives the shape {list(used.shape)}, not [agents, copies, resources] = "
                f"{list(shape)}. Name each resource in congestion or capacity."
            )
        used = used.reshape(shape)
        if (wrong := ~((used >= 0) & used.isfinite())).any():
            name = self._names[self._agents[wrong.nonzero()[0, 0]]]
            raise InputError(
                f"{name!r} uses {used[wrong][0]:g}, but amounts are finite, 0 or more."
            )
        return used


def _usual_amounts(seen: Array, kinds: Alike, most: Array | None) -> Amounts:
    """The values `seen` [N, any, K] in the fleet if they are few, and otherwise even steps."""
    agents, _, resources = seen.shape
    table = np.zeros((agents, _MOST_KEPT, resources))
    for k in range(resources):
        values = np.unique(seen[..., k][seen[..., k] > 0])
        own = kinds.max(seen[..., k].max(1))[kinds.sort]
        top = values[-1] if len(values) else 1.0
        # So that alike agents mostly get one scale even if no kinds are declared.
        own = top / 2 ** np.floor(np.log2(top / np.where(own > 0, own, top)))
        own = own if most is None else most[:, k]
        if not 0 < len(values) < _MOST_KEPT:
            table[:, :_EVEN, k] = own[:, None] * np.arange(1, _EVEN + 1) / _EVEN
            continue
        table[:, : len(values), k] = values * (values <= own[:, None] * (1 + 1e-6))
        table[:, -1, k] = 0 if most is None else own * ~np.isclose(table[..., k].max(1), own)
    return Amounts.of(table, _MOST_KEPT)


def _double(used: Tensor) -> Tensor:
    """Single precision is rounded to the digits that it has, so that its 0.1 is 0.1."""
    if used.dtype != torch.float32:
        return used.double()
    scale = 10 ** (6 - used.double().abs().clamp(1e-30, 1e30).log10().floor())
    return (used * scale).round() / scale
