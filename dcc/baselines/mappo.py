"""Multi-agent PPO under real congestion, with critics that see one agent or the whole fleet."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Literal

import torch
from tensordict import TensorDict
from torch import Tensor

from dcc.baselines.base import BaselineSettings
from dcc.baselines.deep import DeepBaseline
from dcc.errors import InputError
from dcc.learners.deep import DeepAgents
from dcc.learners.deep_settings import PPOSettings
from dcc.learners.experience import Steps
from dcc.learners.ppo import GaussianPPOAgents, PPOAgents
from dcc.settings import NonNegative, configurable

_MOST_NUMBERS = 500_000_000  # in the critics' inputs for one rollout: 2 GB


@configurable
class IPPOSettings(PPOSettings, BaselineSettings):
    """The keyword arguments of `IPPO`."""

    common: bool = False
    """Whether every agent learns from the fleet's mean cost rather than its own."""

    entropy: NonNegative = 0.01
    """The weight of the entropy bonus. It is low, as the others meet exploration as congestion."""


@configurable
class MAPPOSettings(IPPOSettings):
    """The keyword arguments of `MAPPO`."""

    common: bool = True
    """Whether every agent learns from the fleet's mean cost, which its critic can explain."""

    critic_view: Literal["all", "mean"] = "mean"
    """What a critic sees beside its agent's observation: every agent's, or their mean."""


class IPPO(DeepBaseline):
    """Independent PPO: each agent's actor and critic see only its own observation."""

    Agents = PPOAgents
    ContinuousAgents: ClassVar[type[PPOAgents]] = GaussianPPOAgents
    action_kinds = ("discrete", "continuous")
    Settings = IPPOSettings
    settings: IPPOSettings
    paper: ClassVar[Mapping[str, Any]] = {
        "steps": 16_000_000,
        "learning_rate": 0.001,
        "annealing_steps": None,
        # The paper has 8 environments and 64 minibatches, but no rollout length. We take 1,000.
        "batch_steps": 8000,
        "minibatch_steps": 125,
        "episode_steps": 100,
        "epochs": 2,
        "gae_lambda": 0.95,
        "clip": 0.2,
        "entropy": 0.01,
        "critic_weight": 0.5,
        "max_gradient_norm": 0.5,
        "greedy": False,
    }

    def _setup(self, seed: int) -> None:
        self.common = self.settings.common
        super()._setup(seed)

    def _kind_of_agents(self) -> Callable[..., DeepAgents]:
        return self.ContinuousAgents if self.env.box else super()._kind_of_agents()


class _CentralCritics(PPOAgents):
    _settings: MAPPOSettings

    def _critic_features(self) -> int:
        s, agents = self._settings, self.env.n_agents
        features = self.env.n_features * (1 + (agents if s.critic_view == "all" else 1))
        if s.critic_view == "all" and agents * s.batch_steps * features > _MOST_NUMBERS:
            raise InputError(
                f"The critics of {agents} agents cannot all see each other within 2 GB. "
                "Set critic_view to 'mean', or lower batch_steps."
            )
        return features

    def _batch(self, packed: Steps, bias: Tensor, prefix: str = "") -> TensorDict:
        batch = super()._batch(packed, bias, prefix)
        own = batch["inputs"]
        if (index := batch.get("index", None)) is not None:
            own = own.gather(1, index[..., None].expand(-1, -1, own.shape[2]))
        shown = own.nan_to_num()  # a broken agent must not get the others blamed
        if self._settings.critic_view == "all":
            fleet = shown.transpose(0, 1).flatten(1)
        else:
            fleet = shown.sum(0) / len(own) ** 0.5  # the mean, at a deviation of about 1
        return batch.set("state_inputs", torch.cat([own, fleet.expand(len(own), -1, -1)], dim=-1))


class _GaussianCentralCritics(_CentralCritics, GaussianPPOAgents):
    """The same, for continuous actions."""


class MAPPO(IPPO):
    """PPO with centralised critics. Actors still see only their own agent, so they run alone."""

    Agents = _CentralCritics
    ContinuousAgents = _GaussianCentralCritics
    Settings = MAPPOSettings
    settings: MAPPOSettings
    paper: ClassVar[Mapping[str, Any]] = {**IPPO.paper, "critic_view": "all"}
