"""PPO and DQN from TorchRL's stock parts: `MultiAgentMLP` without sharing, and `Collector`."""

from collections.abc import Iterator

import torch
from tensordict.nn import TensorDictModule, TensorDictSequential
from torch import nn
from torchrl.collectors import Collector
from torchrl.data import LazyTensorStorage, ReplayBuffer, SamplerWithoutReplacement
from torchrl.modules import (
    EGreedyModule,
    MaskedCategorical,
    MultiAgentMLP,
    ProbabilisticActor,
    QValueModule,
)
from torchrl.objectives import ClipPPOLoss, DQNLoss, SoftUpdate, ValueEstimators

from benchmarks.peers.common import EPISODE_STEPS, PeerEnv
from dcc.envs import TaskOffloading
from dcc.learners.deep_settings import DeepSettings, DQNSettings, PPOSettings

OBSERVATION, MASK, ACTION = (("agents", key) for key in ("observation", "action_mask", "action"))
STEP_KEYS = {key: ("agents", key) for key in ("action", "reward", "done", "terminated")}


class StockPPO:
    """IPPO, or with `centralised` critics and a common reward, MAPPO."""

    def __init__(self, problem: TaskOffloading, s: PPOSettings, centralised: bool = False) -> None:
        self.settings = s
        self.env = PeerEnv(problem, s.batch_steps // EPISODE_STEPS, common=centralised)
        self.logits = _networks(self.env, s, len(problem.actions))
        self.actor = ProbabilisticActor(
            TensorDictModule(self.logits, [OBSERVATION], [("agents", "logits")]),
            in_keys={"logits": ("agents", "logits"), "mask": MASK},
            out_keys=[ACTION],
            distribution_class=MaskedCategorical,
            return_log_prob=True,
        )
        value = ("agents", "state_value")
        critic = TensorDictModule(_networks(self.env, s, 1, centralised), [OBSERVATION], [value])
        self.loss = ClipPPOLoss(
            self.actor,
            critic,
            clip_epsilon=s.clip,
            entropy_coeff=s.entropy,
            critic_coeff=s.critic_weight,
            loss_critic_type="l2",
            normalize_advantage=True,
            normalize_advantage_exclude_dims=(-2,),
        )
        self.loss.set_keys(value=value, **STEP_KEYS)
        self.loss.make_value_estimator(
            ValueEstimators.GAE, gamma=problem.discount, lmbda=s.gae_lambda
        )

    def train(self) -> Iterator[None]:
        """Each turn collects one batch and learns from it."""
        s, loss = self.settings, self.loss
        optimizer = torch.optim.Adam(loss.parameters(), s.learning_rate)
        buffer = ReplayBuffer(
            storage=LazyTensorStorage(s.batch_steps),
            sampler=SamplerWithoutReplacement(),
            batch_size=s.minibatch_steps,
        )
        for batch in _collector(self.env, self.actor, s):
            with torch.no_grad():
                loss.value_estimator(
                    batch,
                    params=loss.critic_network_params,
                    target_params=loss.target_critic_network_params,
                )
            buffer.extend(batch.reshape(-1))
            for _ in range(s.epochs * s.batch_steps // s.minibatch_steps):
                parts = loss(buffer.sample())
                total = parts["loss_objective"] + parts["loss_critic"] + parts["loss_entropy"]
                _descend(total, loss, optimizer, s)
            yield


def stock_dqn(problem: TaskOffloading, s: DQNSettings) -> Iterator[None]:
    """Independent double DQN. Each turn collects one batch and learns from replay."""
    env = PeerEnv(problem, s.batch_steps // EPISODE_STEPS)
    values, chosen = ("agents", "action_value"), ("agents", "chosen_action_value")
    greedy = TensorDictSequential(
        TensorDictModule(_networks(env, s, len(problem.actions)), [OBSERVATION], [values]),
        QValueModule("categorical", values, MASK, out_keys=[ACTION, values, chosen]),
    )
    explore = EGreedyModule(
        env.full_action_spec, s.exploration, s.exploration, action_key=ACTION, action_mask_key=MASK
    )
    loss = DQNLoss(greedy, double_dqn=True, action_space="categorical")
    loss.set_keys(action_value=values, value=chosen, **STEP_KEYS)
    loss.make_value_estimator(ValueEstimators.TD0, gamma=problem.discount)
    follow = SoftUpdate(loss, tau=s.target_rate)
    optimizer = torch.optim.Adam(loss.parameters(), s.learning_rate)
    buffer = ReplayBuffer(storage=LazyTensorStorage(s.replay_steps), batch_size=s.minibatch_steps)
    policy = TensorDictSequential(greedy, explore)
    for batch in _collector(env, policy, s):
        buffer.extend(batch.reshape(-1))
        for _ in range(round(s.replay_ratio * s.batch_steps / s.minibatch_steps)):
            _descend(loss(buffer.sample())["loss"], loss, optimizer, s)
            follow.step()
        yield


def _collector(env: PeerEnv, policy: nn.Module, s: DeepSettings) -> Collector:
    return Collector(
        env, policy, frames_per_batch=s.batch_steps, auto_register_policy_transforms=False
    )


def _networks(env: PeerEnv, s: DeepSettings, outputs: int, centralised: bool = False) -> nn.Module:
    return MultiAgentMLP(
        env.observation_spec[OBSERVATION].shape[-1],
        outputs,
        env.problem.n_agents,
        centralized=centralised,
        share_params=False,
        num_cells=list(s.hidden),
        activation_class=nn.ReLU,
    )


def _descend(
    total: torch.Tensor, loss: nn.Module, optimizer: torch.optim.Optimizer, s: DeepSettings
) -> None:
    optimizer.zero_grad()
    total.backward()
    nn.utils.clip_grad_norm_(loss.parameters(), s.max_gradient_norm)
    optimizer.step()
