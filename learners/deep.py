"""What PPO and DQN share: networks, running scales, and the loop of rollouts and updates."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from typing import Any, ClassVar

import torch
from torch import Generator, Tensor, nn

from dcc import plugins
from dcc.agents.chance import AgentGenerator
from dcc.agents.learner import LocalLearner
from dcc.agents.local_env import LocalEnv, priced
from dcc.agents.measurement import Measurement
from dcc.agents.policy import Policy
from dcc.agents.pooled import Pooled
from dcc.arrays import Array, State
from dcc.errors import InputError
from dcc.learners.arithmetic import Learning
from dcc.learners.deep_settings import DeepSettings
from dcc.learners.experience import (
    FiniteObservations,
    Observations,
    Steps,
    World,
    collect,
    columns,
    drawn,
)
from dcc.learners.networks import (
    AgentMLP,
    Networks,
    NetworkValues,
    RunningMeanStd,
    SharedNetwork,
    StackedNetworks,
    logit_offset,
)
from dcc.learners.optimizer import AgentAdam
from dcc.learners.rollout_means import RolloutMeans
from dcc.seeding import derive_seed

Metrics = dict[str, Tensor]
"""Each agent's losses and other figures, [N], by name. The one under "loss" is descended."""

# Episode lengths in turn, in units of 1 / (1 - discount). They visit each time about as often as
# the discount weighs it.
_LENGTHS = (1, 2, 1, 4, 1, 2)


class DeepAgents(ABC):
    """N agents that score their actions with networks. No row of any tensor sees another.

    Scores are in units of the agent's running deviation of cost, so the scale of the costs does
    not matter. An action's price is known, so it is taken off the score rather than learned, and
    the policy answers a new price at once.
    """

    def __init__(self, env: LocalEnv, settings: DeepSettings, seed: int) -> None:
        self.env = env
        self._settings = settings
        self._seed = seed
        self._observations = FiniteObservations(env) if env.is_finite else Observations()
        self._seen = RunningMeanStd(env.n_agents, env.n_features)
        self._costs = RunningMeanStd(env.n_agents, 1)
        self._prices = RunningMeanStd(env.n_agents, env.n_actions)
        self._ends = RunningMeanStd(env.n_agents, 1)
        self._parts = nn.ModuleDict(
            {"seen": self._seen, "costs": self._costs, "prices": self._prices, "ends": self._ends}
        )
        self._optimizers: list[AgentAdam] = []
        self._scores = self._add_network("scores", env.n_features, self._outputs())
        self._price = torch.zeros(env.n_agents, env.slots, env.n_resources)
        self._steps = self._rollouts = 0
        self.recent = None if env.is_finite else RolloutMeans(env)

    @torch.enable_grad()
    def learn(self, start: Callable[..., World], price: Tensor, steps: int, seed: int) -> Metrics:
        """Learn at `price` [N, L, K] from at most `steps` steps, and return the mean losses.

        `start(copies, seed, horizon=...)` begins episodes. A loss that is not finite ends learning
        before it reaches the weights, and is returned.
        """
        self._move_to_device()
        self._price = price.detach().float().clone()
        generator = AgentGenerator(seed, self.env.agents)
        rollouts = math.ceil(steps / self._settings.batch_steps)
        history = []
        for number in range(rollouts):
            length = min(self._episode_length(), steps // rollouts)
            copies = steps // rollouts // length
            world = start(copies, derive_seed(seed, "rollout", number), horizon=length)
            if not self._rollouts:
                self._seen.update(world.batch["observation"])
            self._prices.update(self._action_prices())
            with torch.no_grad():
                taken = collect(world, self._behaviour(copies * length, generator), length)
            if self.recent is not None:
                self.recent.add(taken, length, number)
            self._seen.update(taken["observation"])
            self._costs.update(self.env.priced_cost(taken, self._price)[..., None])
            self._ends.update(taken["terminated"][..., None])
            for metrics in self._losses(taken, length, generator):
                history.append({name: values.detach() for name, values in metrics.items()})
                if not metrics["loss"].isfinite().all():
                    return history[-1]
                self._descend(metrics["loss"])
            self._steps += copies * length
            self._rollouts += 1
        names = history[0] if history else ()
        return {name: torch.stack([past[name] for past in history]).mean(0) for name in names}

    @abstractmethod
    def policy(self) -> Policy:
        """A frozen copy of the present policy, on the CPU."""

    def bid_values(self) -> NetworkValues | None:
        """A frozen copy of the actions' values without their prices, if they are learned."""
        return None

    def state_dict(self) -> State:
        parts = {name: tensor.cpu() for name, tensor in self._parts.state_dict().items()}
        counts = {"steps": self._steps, "rollouts": self._rollouts}
        recent = {} if self.recent is None else {"recent": self.recent.means}
        return {"parts": parts, "price": self._price, **counts, **recent}

    def load_state_dict(self, state: State) -> None:
        self._parts.load_state_dict(state["parts"])
        self._price, self._steps, self._rollouts = state["price"], state["steps"], state["rollouts"]
        if self.recent is not None and "recent" in state:
            self.recent.means = state["recent"]

    def policy_of(self, rows: Tensor, price: Tensor) -> Policy:
        """For agents that each have the networks of one of these `rows`, and their own `price`."""
        policy, prices = self.policy(), priced(self.env.uses[rows], price).to(self._device)
        for tensor in (*policy.parameters(), *policy.buffers()):
            tensor.data = tensor[rows]
        policy.toll = self._bias(prices, rows).cpu()
        return policy

    @abstractmethod
    def _bias(self, prices: Tensor, rows: Tensor | slice) -> Tensor:
        """What actions' `prices` [N, L, A] take off their scores, in the networks of `rows`."""

    def _price_bias(self) -> Tensor:
        return self._bias(self._action_prices(), slice(None))

    @abstractmethod
    def _explore(self, scores: Tensor) -> Tensor:
        """The probabilities with which agents act while they learn, from `scores` [N, A, B]."""

    @abstractmethod
    def _losses(self, taken: Steps, length: int, generator: Generator) -> Iterator[Metrics]:
        """The losses of each gradient step that follows a rollout of `length` steps in time."""

    @property
    def _device(self) -> torch.device:
        return self._costs.mean.device

    def _outputs(self) -> int:
        return self.env.n_actions

    def _add_network(self, name: str, inputs: int, outputs: int) -> Learning:
        s = self._settings
        seeds = [derive_seed(self._seed, name, int(agent)) for agent in self.env.agents]
        own = plugins.import_object(s.network) if isinstance(s.network, str) else s.network

        def build(inputs: int) -> Networks:
            rows = seeds[:1] if s.share_parameters else seeds
            if own is None:
                return AgentMLP([inputs, *s.hidden, outputs], rows)
            return StackedNetworks(own, inputs, outputs, rows)

        network = SharedNetwork(build, inputs, seeds) if s.share_parameters else build(inputs)
        self._optimizers.append(AgentAdam(network.weights, s.max_gradient_norm))
        self._parts.update({name: network, f"{name}_adam": self._optimizers[-1]})
        return Learning(network, s)

    def _move_to_device(self) -> None:
        """Not done sooner, so that a machine without the device can still load the policies."""
        try:
            torch.zeros(1, device=self._settings.device).item()
        except (AssertionError, ImportError, RuntimeError) as error:
            raise InputError(
                f"The device {self._settings.device!r} cannot be used here "
                f"({str(error).splitlines()[0]:.100}). Use 'cpu'."
            ) from None
        self._parts.to(self._settings.device)

    def _episode_length(self) -> int:
        env = self.env
        unit = max(round(1 / (1 - env.discount)), env.slots)
        usual = min(env.horizon, unit * _LENGTHS[self._rollouts % len(_LENGTHS)])
        return self._settings.episode_steps or usual

    def _action_prices(self) -> Tensor:
        """Where usage depends on the state, these are a guide, and the networks learn the rest."""
        return priced(self.env.uses, self._price).to(self._device)

    def _inputs(self, packed: Mapping[str, Tensor], bias: Tensor, prefix: str = "") -> Steps:
        """What the networks need: `inputs` [N, U, F], `offset` [N, U, A] and any `index`."""
        unpacked = self._observations.unpack(packed, prefix)
        seen = {key: values.to(self._device) for key, values in unpacked.items()}
        inputs = self._seen(seen.pop("observation"))
        added = logit_offset(bias, seen.pop("slot"), seen.pop("action_mask"))
        return seen | {"inputs": inputs, "offset": added}

    def _behaviour(self, steps: int, generator: Generator) -> Callable[[Steps], Tensor]:
        """What draws the exploring policy's actions, in a rollout of `steps`."""
        bias, observations = self._price_bias().nan_to_num(0, 0, 0), self._observations

        def cumulative(packed: Steps) -> Tensor:
            seen = self._inputs(packed, bias)
            # An agent whose numbers are broken still acts legally, so that its loss can tell.
            scores = self._scores(seen["inputs"]).nan_to_num(0, 0, 0) + seen["offset"]
            sums = self._explore(scores.mT.contiguous()).cumsum(1)
            return (columns(sums, seen["index"]) if "index" in seen else sums).cpu()

        if not isinstance(observations, FiniteObservations) or observations.places > 2 * steps:
            return lambda batch: drawn(cumulative(observations.pack(batch)), generator)
        places = torch.arange(observations.places, dtype=torch.int32)
        table = cumulative({"place": places.expand(self.env.n_agents, -1)})
        return lambda batch: drawn(
            columns(table, observations.pack(batch)["place"].long()), generator
        )

    def _typical_value(self) -> Tensor:
        """The cost-to-go of the mean cost, at the mean rate of true ends, [N, 1, 1]."""
        return self._costs.mean / (1 - self.env.discount * (1 - self._ends.mean))

    def _deviation(self) -> Tensor:
        """How much a step's outcome varies, [N, 1, 1]: in its cost, and in the future that it ends.

        Where every step costs the same, the second is all that an agent has at stake.
        """
        ending = self.env.discount * self._typical_value() * self._ends.deviation
        return torch.hypot(self._costs.deviation, ending)

    def _unit(self) -> Tensor:
        """The cost that counts as 1 in scores and rewards, [N, 1, 1]."""
        unit = torch.maximum(self._deviation(), 1e-4 * self._costs.mean.abs())
        return torch.where(unit == 0, 1.0, unit)

    def _rewards(self, steps: Steps) -> Tensor:
        """Minus the priced cost, centred and scaled, [N, B].

        Centring takes the typical cost-to-go off every value, so that a new network starts near
        the truth. A true end has no next value to take it from, so no policy gains by it.
        """
        gamma, ended = self.env.discount, steps["terminated"].to(self._device)
        typical = self._typical_value()[:, 0]
        cost = self.env.priced_cost(steps, self._price).to(self._device)
        return (torch.where(ended, typical, (1 - gamma) * typical) - cost) / self._unit()[:, 0]

    def _descend(self, loss: Tensor) -> None:
        s = self._settings
        (loss.mean() if s.share_parameters else loss.sum()).backward()
        slowing = 1 + self._steps / s.annealing_steps if s.annealing_steps else 1
        for optimizer in self._optimizers:
            optimizer.step(s.learning_rate / min(slowing, 20))


class DeepLearner(LocalLearner):
    """Puts `DeepAgents` behind the learners' contract."""

    Agents: ClassVar[Callable[..., DeepAgents]]

    def setup(self, env: LocalEnv, seed: int) -> None:
        self._agents = type(self).Agents(env, self, seed)

    def learn(self, price: Tensor, steps: int, seed: int) -> Metrics:
        return self._agents.learn(self._agents.env.start, price, steps, seed)

    def policy(self) -> Policy:
        return self._agents.policy()

    def estimate(self) -> Measurement | None:
        recent = self._agents.recent
        return None if recent is None else recent.measurement()

    def bid_values(self, price: Tensor) -> NetworkValues | None:
        return self._agents.bid_values()

    def state_dict(self) -> State:
        return self._agents.state_dict()

    def load_state_dict(self, state: State) -> None:
        self._agents.load_state_dict(state)

    def carry_over(self, earlier: State, copy_rows: Callable[[Any, Any], Any]) -> str | None:
        state = self.state_dict()
        if state["parts"].keys() != earlier.get("parts", {}).keys():
            return None
        self.load_state_dict(copy_rows(state, earlier))  # values only have to move a little
        return "networks"

    def _pooled(self) -> LocalLearner:
        return _PooledNetworks(self)

    def _shards(self, agents: Array, count: int) -> list[Array]:
        return super()._shards(agents, 1 if getattr(self, "share_parameters", False) else count)


class _PooledNetworks(Pooled):
    """A kind has one network, and each member's own price shifts its scores."""

    learner: DeepLearner

    def setup(self, env: LocalEnv, seed: int) -> None:
        super().setup(env, seed)
        self._price = torch.zeros(env.n_agents, env.slots, env.n_resources)

    def learn(self, price: Tensor, steps: int, seed: int) -> Mapping[str, Tensor] | None:
        self._price = price.clone()
        return super().learn(price, steps, seed)

    def policy(self) -> Policy:
        agents = self.learner._agents
        if agents.env.box is not None or agents._settings.share_parameters:
            return super().policy()
        return agents.policy_of(torch.from_numpy(self._kinds.sort), self._price)

    def state_dict(self) -> State:
        return super().state_dict() | {"price": self._price}

    def load_state_dict(self, state: State) -> None:
        super().load_state_dict(state)
        self._price = state["price"]


def agent_mean(values: Tensor, active: Tensor | None) -> Tensor:
    """Each agent's mean of `values` [N, B], over the steps in which it took part."""
    if active is None:
        return values.mean(1)
    active = active.to(values.device)
    return (values * active).sum(1) / active.sum(1).clamp(min=1)


def agent_variance(values: Tensor, active: Tensor | None) -> Tensor:
    return agent_mean((values - agent_mean(values, active)[:, None]) ** 2, active)
