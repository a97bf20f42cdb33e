"""Double deep Q-learning for many independent agents at once."""

from collections.abc import Iterator
from typing import ClassVar

import torch
from tensordict import TensorDict
from tensordict.nn import TensorDictModuleBase
from torch import Generator, Tensor
from torchrl.objectives import DQNLoss, LossModule, SoftUpdate

from dcc.agents.local_env import LocalEnv
from dcc.agents.policy import Policy
from dcc.arrays import State
from dcc.learners.arithmetic import Learning
from dcc.learners.deep import DeepAgents, DeepLearner, Metrics, agent_mean
from dcc.learners.deep_settings import DQNSettings
from dcc.learners.experience import Steps, columns, spread
from dcc.learners.networks import NetworkPolicy, NetworkValues
from dcc.learners.replay import Replay
from dcc.settings import configurable


class DQNAgents(DeepAgents):
    """Q-networks, their targets, and replay."""

    _settings: DQNSettings

    def __init__(self, env: LocalEnv, settings: DQNSettings, seed: int) -> None:
        super().__init__(env, settings, seed)
        self._replay = Replay(settings.replay_steps)
        self._loss = self._make_loss()
        self._loss.make_value_estimator(gamma=env.discount)
        self._follow = SoftUpdate(self._loss, tau=settings.target_rate)

    def policy(self) -> Policy:
        # The target network is an average of recent weights, and so the less noisy of the two.
        policy = NetworkPolicy(self._seen, self._scores.network, self._price_bias(), greedy=True)
        policy.network.weights.copy_(self._target)
        return policy

    def bid_values(self) -> NetworkValues:
        network = self._scores.network
        values = NetworkValues(self._seen, network, self._unit(), self.env.uses, self._price)
        values.network.weights.copy_(self._target)
        return values

    def state_dict(self) -> State:
        own = {"target": self._target.cpu(), "replay": self._replay.state_dict()}
        return super().state_dict() | own

    def load_state_dict(self, state: State) -> None:
        super().load_state_dict(state)
        self._target.copy_(state["target"])
        self._replay.load_state_dict(state["replay"])

    def _make_loss(self) -> LossModule:
        values = ActionValues(self._scores)
        return DQNLoss(values, double_dqn=True, action_space="categorical", reduction="none")

    @property
    def _target(self) -> Tensor:
        """The weights of the target networks, [N, P]."""
        return self._loss.target_value_network_params["weights"].data

    def _bias(self, prices: Tensor, rows: Tensor | slice) -> Tensor:
        return prices / self._unit()[rows]

    def _explore(self, scores: Tensor) -> Tensor:
        s = self._settings
        left = max(0, 1 - self._steps / s.exploration_steps)
        epsilon = s.exploration + (1 - s.exploration) * left
        legal, best = scores > -torch.inf, scores == scores.amax(1, keepdim=True)
        return epsilon * legal / legal.sum(1, True) + (1 - epsilon) * best / best.sum(1, True)

    def _losses(self, taken: Steps, length: int, generator: Generator) -> Iterator[Metrics]:
        s, bias = self._settings, self._price_bias()
        self._loss.to(self._device)
        self._replay.extend(self._kept(taken))
        updates = max(1, round(s.replay_ratio * taken["action"].shape[1] / s.minibatch_steps))
        for _ in range(updates):
            yield self._td_loss(self._replay.sample(s.minibatch_steps, generator), bias)
            self._follow.step()

    def _td_loss(self, steps: Steps, bias: Tensor) -> Metrics:
        errors, active = self._loss(self._batch(steps, bias))["loss"], steps.get("active")
        td_error = agent_mean(errors.detach().sqrt(), active) * self._unit().flatten()
        return {"loss": agent_mean(errors, active), "td_error": td_error}

    def _kept(self, taken: Steps) -> Steps:
        """What replay stores of each step, in small types."""
        kept: Steps = {key: taken[key] for key in ("cost", "terminated", "active") if key in taken}
        kept |= {"action": taken["action"].short(), "slot": taken["slot"].short()}
        kept["usage"] = taken["usage"].bool() if self.env.usage.is_unit else taken["usage"]
        return kept | self._observations.pack(taken) | self._observations.pack(taken, "next_")

    def _batch(self, steps: Steps, bias: Tensor) -> TensorDict:
        """Replayed `steps` as the loss reads them, at today's price."""
        steps = steps | {"slot": steps["slot"].long()}
        ended = steps["terminated"].to(self._device)[..., None]
        outcome = {"reward": self._rewards(steps)[..., None], "done": ended, "terminated": ended}
        batch = {
            **self._inputs(steps, bias),
            "action": steps["action"].to(self._device, torch.long),
            "next": self._inputs(steps, bias, "next_") | outcome,
        }
        return TensorDict(batch, batch_size=[self.env.n_agents])


@configurable
class DQNLearner(DQNSettings, DeepLearner):
    """Each agent fits, by TorchRL's loss, with a* the best next action under Q:

    Q(s, a) = -(cost + price * usage) + gamma * Q_target(s', a*).

    Replay keeps cost and usage apart and prices them when it samples, so it never goes stale.
    """

    Agents = DQNAgents
    default_steps: ClassVar[int] = 400_000
    default_rounds: ClassVar[int] = 20


class ActionValues(TensorDictModuleBase):
    """Q-values [N, B, A] and the best legal action, worked out once for each distinct input."""

    reads = ("inputs", "offset", "index")  # for subclasses: an instance makes `in_keys` a property
    in_keys = [*reads]  # noqa: RUF012
    out_keys = ["action", "action_value", "chosen_action_value"]  # noqa: RUF012

    def __init__(self, learning: Learning) -> None:
        super().__init__()
        self.weights = learning.network.weights  # all that the loss swaps for the target's
        self._run = learning.run

    def forward(self, batch: TensorDict) -> TensorDict:
        values = self._run(self.weights, batch["inputs"]) + batch["offset"]
        index = batch.get("index", None)
        action = spread(values.detach().max(-1).indices, index)
        if index is not None:
            values = columns(values.mT, index).mT
        return batch.set("action", action).set("action_value", values)
