"""Proximal policy optimisation for many independent agents at once."""

from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import torch
from tensordict import TensorDict
from torch import Generator, Tensor, nn
from torch.distributions import Distribution
from torchrl.modules import IndependentNormal
from torchrl.objectives import ClipPPOLoss
from torchrl.objectives.value.functional import generalized_advantage_estimate

from dcc.agents.local_env import LocalEnv
from dcc.agents.policy import Policy
from dcc.arrays import State
from dcc.learners.arithmetic import Learning
from dcc.learners.deep import DeepAgents, DeepLearner, Metrics, agent_mean, agent_variance
from dcc.learners.deep_settings import DQNSettings, PPOSettings
from dcc.learners.dqn import DQNAgents
from dcc.learners.experience import Steps, World, select, spread
from dcc.learners.gaussian import GaussianPolicy, Scaled, normal, sampled
from dcc.learners.networks import NetworkPolicy, NetworkValues
from dcc.problem.actions import Continuous
from dcc.seeding import derive_seed
from dcc.settings import configurable

_SENSITIVITY = 8.0  # the fall of a logit when a high price doubles
_SHARED_SETTINGS = (
    "hidden",
    "network",
    "share_parameters",
    "device",
    "precision",
    "compile",
    "batch_steps",
    "episode_steps",
)


class PPOAgents(DeepAgents):
    """Actors and critics. A critic sees what its actor sees, unless a subclass shows it more."""

    _settings: PPOSettings

    def __init__(self, env: LocalEnv, settings: PPOSettings, seed: int) -> None:
        super().__init__(env, settings, seed)
        self._actor = _Actor(self._scores, self._distribution)
        self._critic = _Critic(self._add_network("critic", self._critic_features(), 1))
        self._loss = ClipPPOLoss(
            self._actor,
            self._critic,
            clip_epsilon=settings.clip,
            entropy_coeff=settings.entropy,
            critic_coeff=settings.critic_weight,
            loss_critic_type="l2",
            log_explained_variance=False,
            functional=False,
            reduction="none",
        )
        self._loss.set_keys(sample_log_prob="log_prob")

    def policy(self) -> Policy:
        return NetworkPolicy(
            self._seen, self._scores.network, self._price_bias(), self._settings.greedy
        )

    @staticmethod
    def _distribution(scores: Tensor, batch: TensorDict) -> Distribution:
        return _Choice(scores + batch["offset"], batch.get("index", None))

    def _bias(self, prices: Tensor, rows: Tensor | slice) -> Tensor:
        # Only the change from the usual price: a large bias would stop an action from being tried.
        usual = self._prices.mean[rows]
        unit = self._deviation()[rows] + usual.abs()
        return torch.where(unit > 0, _SENSITIVITY * (prices - usual) / unit, 0.0)

    def _explore(self, scores: Tensor) -> Tensor:
        return scores.softmax(1)

    def _losses(self, taken: Steps, length: int, generator: Generator) -> Iterator[Metrics]:
        s, bias = self._settings, self._price_bias()
        self._loss.to(self._device)
        packed = self._observations.pack(taken)
        with torch.no_grad():
            known, fit = self._targets(taken, length, bias)
        steps = taken["action"].shape[1]
        for _ in range(s.epochs):
            order = torch.randperm(steps, generator=generator)
            for chosen in order.tensor_split(max(1, round(steps / s.minibatch_steps))):
                batch = self._batch(select(packed, chosen), bias).update(select(known, chosen))
                losses, active = self._loss(batch), batch.get("active", None)
                parts = {
                    "policy_loss": losses["loss_objective"] + losses["loss_entropy"],
                    "critic_loss": losses["loss_critic"],
                    **self._movement(batch),
                }
                means = {name: agent_mean(part, active) for name, part in parts.items()}
                yield {"loss": means["policy_loss"] + means["critic_loss"], **means, **fit}

    @torch.no_grad()
    def _movement(self, batch: TensorDict) -> Steps:
        """How far the policy has moved in each step, [N, B]. TorchRL tells only the fleet's mean.

        KL(old, new) = E[ratio - 1 - log ratio], which no sample takes below 0.
        """
        distribution = self._actor.latest.pop()
        log_ratio = distribution.log_prob(batch["action"]) - batch["log_prob"]
        change = log_ratio.exp() - 1
        return {
            "kl": (change - log_ratio).clamp(min=0),
            "clip_fraction": (change.abs() > self._settings.clip).float(),
            "entropy": distribution.entropy(),
        }

    def _targets(self, taken: Steps, length: int, bias: Tensor) -> tuple[Steps, Metrics]:
        """What the loss needs of each step besides its observation, and how well the critic did."""
        now = self._batch(self._observations.pack(taken), bias)
        known = {key: x.to(self._device) for key, x in taken.items() if key in ("action", "active")}
        value, active = self._critic(now)["state_value"][..., 0], known.get("active")
        ended, terminated = taken["terminated"] | taken["truncated"], taken["terminated"]
        # Only where an episode or the rollout ends is the next value not that of the next step.
        copies, last = value.shape[1] // length, ended.any(0)
        last[-copies:] = True
        then = select(self._observations.pack(taken, "next_"), last.nonzero()[:, 0])
        next_value, reward = value.roll(-copies, 1), self._rewards(taken)
        next_value[:, last] = self._critic(self._batch(then, bias, "next_"))["state_value"][..., 0]
        by_step = value, next_value, reward, ended, terminated
        by_time = (x.to(self._device).reshape(len(x), length, -1) for x in by_step)
        gamma = self.env.discount
        estimates = generalized_advantage_estimate(gamma, self._settings.gae_lambda, *by_time)
        advantage, target = (x.flatten(1) for x in estimates)
        td_error = reward + gamma * next_value * ~terminated.to(self._device) - value
        variance, whole = (agent_variance(x, active) for x in (advantage, target))
        fit = {
            "explained_variance": torch.where(whole > 0, 1 - variance / whole.clamp(min=1e-12), 0),
            "td_error": agent_mean(td_error.abs(), active) * self._unit().flatten(),
        }
        advantage = advantage - agent_mean(advantage, active)[:, None]
        known |= {
            "log_prob": self._distribution(self._scores(now["inputs"]), now).log_prob(
                known["action"]
            ),
            "advantage": (advantage / (variance.sqrt()[:, None] + 1e-6))[..., None],
            "value_target": target[..., None],
        }
        return known, fit

    def _critic_features(self) -> int:
        return self.env.n_features

    def _batch(self, packed: Steps, bias: Tensor, prefix: str = "") -> TensorDict:
        """What `_Actor` and `_Critic` read."""
        return TensorDict(self._inputs(packed, bias, prefix), batch_size=[self.env.n_agents])


class GaussianPPOAgents(PPOAgents):
    """For continuous actions, which are drawn from a normal distribution and clipped to bounds."""

    def learn(self, start: Callable[..., World], price: Tensor, steps: int, seed: int) -> Metrics:
        def scaled(*arguments: Any, **how: Any) -> World:
            return Scaled(start(*arguments, **how), self._box)

        return super().learn(scaled, price, steps, seed)

    def policy(self) -> Policy:
        return GaussianPolicy(
            self._seen, self._scores.network, self._box, self.env.slots, self._settings.greedy
        )

    @property
    def _box(self) -> Continuous:
        assert self.env.box is not None
        return self.env.box

    def _outputs(self) -> int:
        return 2 * self.env.n_actions

    @staticmethod
    def _distribution(scores: Tensor, batch: TensorDict) -> Distribution:
        distribution: Distribution = IndependentNormal(*normal(scores), validate_args=False)
        return distribution

    def _behaviour(self, steps: int, generator: Generator) -> Callable[[Steps], Tensor]:
        def act(batch: Steps) -> Tensor:
            scores = self._scores(self._seen(batch["observation"].to(self._device)))
            return sampled(scores.cpu().nan_to_num(0, 0, 0), generator)

        return act


class BiddingPPOAgents(PPOAgents):
    """An actor says which action is better, but not by how much, and its critic knows only the
    states that it visits, where a refused agent does not stay. So half of the samples go to
    Q-networks, from which agents bid. They need rollouts of their own: on the actor's, nothing
    would correct an action that they overrate.
    """

    def __init__(self, env: LocalEnv, settings: PPOSettings, seed: int) -> None:
        super().__init__(env, settings, seed)
        alike = {name: getattr(settings, name) for name in _SHARED_SETTINGS}
        self._q = DQNAgents(env, DQNSettings(**alike), derive_seed(seed, "q"))

    def learn(self, start: Callable[..., World], price: Tensor, steps: int, seed: int) -> Metrics:
        q = self._q.learn(start, price, steps // 2, derive_seed(seed, "q"))
        own = super().learn(start, price, steps - steps // 2, seed)
        return own | {f"q_{name}": values for name, values in q.items()}

    def bid_values(self) -> NetworkValues:
        return self._q.bid_values()

    def state_dict(self) -> State:
        return super().state_dict() | {"q": self._q.state_dict()}

    def load_state_dict(self, state: State) -> None:
        super().load_state_dict(state)
        self._q.load_state_dict(state["q"])


@configurable
class PPOLearner(PPOSettings, DeepLearner):
    """Each agent has an actor and a critic, and climbs TorchRL's clipped objective:

    min(ratio * advantage, clip(ratio, 1 - clip, 1 + clip) * advantage) + entropy bonus.
    """

    Agents = PPOAgents
    action_kinds: ClassVar[tuple[str, ...]] = ("discrete", "continuous")
    default_steps: ClassVar[int] = 800_000
    default_rounds: ClassVar[int] = 20
    _lags_price: ClassVar[bool] = True

    def setup(self, env: LocalEnv, seed: int) -> None:
        agents = BiddingPPOAgents if env.bidding else type(self).Agents
        self._agents = (GaussianPPOAgents if env.box else agents)(env, self, seed)


class _Choice(Distribution):
    """A softmax of `scores` [N, U, A], worked out once for each distinct observation."""

    def __init__(self, scores: Tensor, index: Tensor | None) -> None:
        super().__init__(validate_args=False)
        # With the few actions on the last axis, a softmax is several times slower.
        self._log = scores.mT.log_softmax(1).clamp(min=-50)
        self._index = index

    def log_prob(self, value: Tensor) -> Tensor:
        width = self._log.shape[2]
        column = torch.arange(width, device=value.device) if self._index is None else self._index
        return self._log.flatten(1).gather(1, value * width + column)

    def entropy(self) -> Tensor:
        # TorchRL would start to sample on meeting a NaN. The objective still reports it.
        return spread(-(self._log.exp() * self._log).sum(1).nan_to_num(), self._index)


class _Actor(nn.Module):
    in_keys = ("inputs", "offset", "index")

    def __init__(self, network: Learning, distribution: Callable[..., Distribution]) -> None:
        super().__init__()
        self.network, self._distribution = network, distribution
        self.latest: list[Distribution] = []  # the one that the loss was given

    def get_dist(self, batch: TensorDict) -> Distribution:
        self.latest[:] = [self._distribution(self.network(batch["inputs"]), batch)]
        return self.latest[0]


class _Critic(nn.Module):
    """Values each step by its `state_inputs` if there are any, and else by the actor's inputs."""

    in_keys = ("inputs", "index", "state_inputs")

    def __init__(self, network: Learning) -> None:
        super().__init__()
        self.network = network

    def forward(self, batch: TensorDict) -> TensorDict:
        if (state := batch.get("state_inputs", None)) is not None:
            return batch.set("state_value", self.network(state))
        values = spread(self.network(batch["inputs"])[..., 0], batch.get("index", None))
        return batch.set("state_value", values[..., None])
