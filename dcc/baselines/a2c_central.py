"""One Stable-Baselines3 agent that sees the whole fleet and chooses every agent's action."""

import copy
from collections.abc import Mapping
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from dcc.agents.local_env import Batch, LocalEnv
from dcc.agents.outside import global_seeds
from dcc.agents.policy import Policy
from dcc.arrays import Array, State
from dcc.baselines.base import Baseline, BaselineSettings
from dcc.errors import InputError
from dcc.joint.system import joint_observation
from dcc.plugins import require
from dcc.seeding import derive_seed
from dcc.settings import Count, NonNegative, Positive, Share, configurable


@configurable
class CentralA2CSettings(BaselineSettings):
    """The keyword arguments of `CentralA2C`."""

    learning_rate: Positive = 3e-3
    """RMSprop's step size."""

    copies: Count = 64
    """Copies of the fleet that run side by side."""

    rollout_steps: Count = 5
    """Steps of each copy between two updates."""

    gae_lambda: Share = 0.8
    """How far advantages look past the critic: 0 is one step, 1 the whole rollout."""

    entropy: NonNegative = 0.0
    """The weight of the entropy bonus."""

    hidden: tuple[Count, ...] = (64, 64)
    """The widths of the hidden layers, of the actor and of the critic."""

    normalise: bool = True
    """Whether costs and advantages are standardised."""

    penalty: Positive | None = None
    """What an illegal action costs its agent. By default illegal actions are masked instead."""

    episode_steps: Count | None = None
    """Steps before the fleet restarts. By default the problem's horizon."""


class CentralA2C(Baseline):
    """A2C on the joint system. Its policy needs every agent's observation in every step."""

    Settings = CentralA2CSettings
    settings: CentralA2CSettings
    paper: ClassVar[Mapping[str, Any]] = {  # Stable-Baselines3's defaults, and no masks
        "learning_rate": 7e-4,
        "copies": 1,
        "rollout_steps": 5,
        "gae_lambda": 1.0,
        "entropy": 0.0,
        "hidden": (64, 64),
        "normalise": False,
        "penalty": 100.0,
    }

    def _setup(self, seed: int) -> None:
        sb3 = require("stable_baselines3", "sb3", "The method a2c-central")
        from dcc.baselines.central_env import CentralEnv, FleetActorCritic

        s, problem = self.settings, self.problem
        self._batch = s.copies * s.rollout_steps
        if 0 < s.steps < self._batch * s.rounds:
            raise InputError(
                f"a2c-central updates after {self._batch} steps, but a round has only "
                f"{s.steps // s.rounds}. Give more steps, or fewer rounds or copies."
            )
        self._fleet = CentralEnv(
            problem,
            s.copies,
            slots=s.slots,
            horizon=s.episode_steps or problem.horizon,
            normalise=s.normalise,
            penalty=s.penalty or 0.0,
        )
        with global_seeds(seed, seed, seed):
            self._model = sb3.A2C(
                FleetActorCritic,
                self._fleet,
                learning_rate=s.learning_rate,
                n_steps=s.rollout_steps,
                gamma=problem.discount,
                gae_lambda=s.gae_lambda,
                ent_coef=s.entropy,
                normalize_advantage=s.normalise and self._batch > 1,
                policy_kwargs={"net_arch": list(s.hidden), "masked": s.penalty is None},
                device="cpu",
            )
        self._model.set_logger(sb3.common.logger.Logger(folder=None, output_formats=[]))

    def _learn(self, steps: int, seed: int) -> Mapping[str, Any]:
        self._fleet.next_seed = seed
        seed = derive_seed(seed, "actions")
        with global_seeds(seed, seed, seed):
            self._model.learn(steps - steps % self._batch, log_interval=None)
        logged = self._model.logger.name_to_value
        return {name: logged[f"train/{name}"] for name in ("policy_loss", "value_loss")}

    def _policy(self) -> Policy:
        network = self._model.policy
        actor = nn.Sequential(*network.mlp_extractor.policy_net, network.action_net)
        return CentralPolicy(copy.deepcopy(actor).requires_grad_(False))

    def _measure(self, policy: Policy, seed: int) -> tuple[float, Array]:
        return self._measure_together(policy, seed)

    def state_dict(self) -> State:
        network = self._model.policy
        return super().state_dict() | {
            "weights": dict(network.state_dict()),
            "optimizer": list(network.optimizer.state_dict()["state"].values()),
            "costs": dict(vars(self._fleet.costs)),
        }

    def load_state_dict(self, state: State) -> None:
        super().load_state_dict(state)
        network, moments = self._model.policy, dict(enumerate(copy.deepcopy(state["optimizer"])))
        network.load_state_dict(state["weights"])
        network.optimizer.load_state_dict(network.optimizer.state_dict() | {"state": moments})
        vars(self._fleet.costs).update(state["costs"])


class CentralPolicy(Policy):
    """The likeliest legal action of each agent, by an `actor` that sees all of them."""

    independent = False

    def __init__(self, actor: nn.Module) -> None:
        super().__init__()
        self.actor = actor

    def forward(self, batch: Batch) -> Tensor:
        mask = batch["action_mask"]
        logits = self.actor(joint_observation(batch)).unflatten(-1, (len(mask), -1)).transpose(0, 1)
        return torch.eye(mask.shape[-1])[logits.masked_fill(~mask, -torch.inf).argmax(-1)]

    def tabulate(self, env: LocalEnv, *, abstain: bool = False) -> Array:
        raise InputError(
            "The policy of a2c-central depends on the whole fleet's state, so it has no table for "
            "each agent. Load it with dcc.load_policy, or train another method."
        )
