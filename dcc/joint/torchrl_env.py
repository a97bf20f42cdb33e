"""The joint system as a batched TorchRL environment."""

from typing import Any

import torch
from tensordict import TensorDict, TensorDictBase
from torch import Tensor
from torchrl.data import Binary, Bounded, Categorical, Composite, Unbounded
from torchrl.envs import EnvBase

from dcc.agents.local_env import LocalEnv
from dcc.agents.outside import taken
from dcc.errors import InputError
from dcc.joint.system import ViewedSystem
from dcc.problem.base import SharedResourceProblem
from dcc.seeding import derive_seed
from dcc.settings import whole

_ENDS = ("done", "terminated", "truncated")


class TorchRLEnv(EnvBase):
    """B = `copies` copies of a fleet of N agents. Reward is minus the true cost.

    Under "agents", with batch size [B, N], are `observation`, `action_mask`, `slot`, on a finite
    problem `state`, and `action`, `reward` and each agent's own `done` flags. An action that the
    mask forbids is replaced by the first legal one.

    All copies are cut off together after the problem's horizon. An agent whose own episode ends
    sooner stays `terminated` or `truncated` until then, with reward 0, and its actions do nothing.
    """

    def __init__(
        self, problem: SharedResourceProblem, copies: int = 1, *, slots: int = 1, seed: int = 0
    ) -> None:
        if copies < 1 or slots < 1:
            raise InputError(f"copies and slots are {copies} and {slots}, but should be 1 or more.")
        copies, slots = whole("copies", copies), whole("slots", slots)
        super().__init__(device="cpu", batch_size=[copies])
        self.problem = problem
        self._local = LocalEnv(problem, slots=slots)
        self.slots = self._local.slots
        self.group_map = {"agents": list(problem.names)}
        self._make_specs(self._local)
        self._set_seed(seed)

    def _make_specs(self, env: LocalEnv) -> None:
        root, each = self.batch_size, (*self.batch_size, env.n_agents)

        def grouped(specs: dict[str, Any], **shared: Any) -> Composite:
            return Composite(agents=Composite(specs, shape=each), **shared, shape=root)

        def flags(shape: tuple[int, ...]) -> dict[str, Any]:
            return {end: Categorical(2, (*shape, 1), dtype=torch.bool) for end in _ENDS}

        seen = {
            "observation": Unbounded((*each, env.n_features)),
            "action_mask": Binary(env.n_actions, (*each, env.n_actions), dtype=torch.bool),
            "slot": Categorical(env.slots, each),
        }
        if env.is_finite:
            seen["state"] = Categorical(env.n_states, each)
        self.full_observation_spec = grouped(seen)
        action = Categorical(env.n_actions, each)
        if env.box is not None:
            action = Bounded(*(x[:, 0].expand(*each, -1).clone() for x in env.box[:2]))
        self.full_action_spec = grouped({"action": action})
        self.full_reward_spec = grouped({"reward": Unbounded((*each, 1))})
        self.full_done_spec = grouped(flags(each), **flags(root))

    def _set_seed(self, seed: int | None) -> None:
        self._seed, self._resets = int(seed or 0), 0

    def _reset(self, tensordict: TensorDictBase | None = None, **kwargs: Any) -> TensorDict:
        chosen = None if tensordict is None else tensordict.get("_reset", None)
        if chosen is not None and not chosen.all():
            raise InputError("The copies of a TorchRLEnv share one clock: reset them all at once.")
        seed = derive_seed(self._seed, "reset", self._resets)
        self._system = ViewedSystem(self.problem, self.batch_size[0], seed, slots=self.slots)
        self._resets += 1
        self._time = 0
        self._ends = torch.zeros(2, *self._system.active.shape, dtype=torch.bool)
        return self._output(self._system.batch)

    def _step(self, tensordict: TensorDictBase) -> TensorDict:
        system = self._system
        action = tensordict["agents", "action"].reshape(*self.batch_size, len(system.active), -1)
        step = system.step(taken(self._local, action.transpose(0, 1), system.batch["action_mask"]))
        self._time += 1
        self._ends = (
            self._ends | torch.stack([step["terminated"], step["truncated"]]) & step["active"]
        )
        cut = step["truncated"]  # values bootstrap from before the restart
        seen = {
            key: step[f"next_{key}"].where(cut.reshape(*cut.shape, *[1] * (now.ndim - 2)), now)
            for key, now in system.batch.items()
        }
        return self._output(seen | {"reward": -step["cost"][..., None]})

    def _output(self, entries: dict[str, Tensor]) -> TensorDict:
        """Our `entries` [N, B, ...] in TorchRL's layout, with the flags of the episode's end."""
        cut = self._time >= self._local.horizon

        def flags(terminated: Tensor, truncated: Tensor) -> dict[str, Tensor]:
            ends = terminated | truncated | cut, terminated, truncated | cut
            return dict(zip(_ENDS, ends, strict=True))

        entries = {key: x for key, x in entries.items() if key != "raw"} | flags(
            *self._ends[..., None]
        )
        agents = TensorDict(
            {key: value.transpose(0, 1).contiguous() for key, value in entries.items()},
            [*self.batch_size, self.problem.n_agents],
        )
        shared = flags(*torch.zeros(2, *self.batch_size, 1, dtype=torch.bool))
        return TensorDict({"agents": agents, **shared}, self.batch_size, device=self.device)
