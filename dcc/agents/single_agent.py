"""The adapter that makes a `LocalLearner` of code written for one agent."""

import copy
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from dcc.agents.continuous import ContinuousPolicy
from dcc.agents.fit import MEMORY, keeps_memory
from dcc.agents.learner import LocalLearner
from dcc.agents.local_env import Batch, LocalEnv, paid
from dcc.agents.outside import global_seeds
from dcc.agents.policy import GreedyPolicy, Policy
from dcc.agents.priced_env import PricedEnv, agent_input
from dcc.arrays import State
from dcc.errors import InputError, TrainingError
from dcc.problem.actions import Continuous
from dcc.seeding import derive_seed

_MODEL = "model that bids"  # in an agent's state, beside the price that it last learned at


class SingleAgentLearner(LocalLearner):
    """Write `build`, `train` and `actor` for one agent, against a Gymnasium environment.

    The adapter runs them for each agent of the group in turn. Before each call it seeds the
    environment and the global generators of Python, NumPy and PyTorch, and restores those after.
    """

    tabular: ClassVar[bool] = False
    """Whether an observation is a state's index, instead of a vector. Needs a finite problem."""

    default_steps: ClassVar[int] = 40_000
    default_rounds: ClassVar[int] = 10

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        cls.needs_model = cls.needs_model or cls.tabular

    @abstractmethod
    def build(self, env: PricedEnv) -> Any:
        """A new model for the agent of `env`: a table, a network, another library's algorithm."""

    @abstractmethod
    def train(self, model: Any, env: PricedEnv, steps: int) -> None:
        """Improve `model` in place, from `env.reset()` on. The price is new in every call.

        A step beyond `steps` ends the call, so code that would run on needs no care.
        """

    @abstractmethod
    def actor(self, model: Any) -> Callable[[Tensor], Any]:
        """What scores the actions, [B, A], of B observations. The best legal action is taken.

        For continuous actions it gives those, from -1 to 1 as in the environment.
        It must be an `nn.Module`, of which the policy keeps a copy, unless the problem is finite.
        """

    def q_values(self, model: Any) -> Callable[[Tensor], Any] | None:
        """Optional, to let the agent bid: like `actor`, but each score is a return, in rewards."""
        return None

    def save(self, model: Any) -> Any:
        """All that `train` changes, as plain data.

        The default serves an array, anything with a `state_dict`, a dict of those and numbers, and
        the parameters of a Stable-Baselines3 model.
        """
        if isinstance(model, dict):
            return {key: SingleAgentLearner.save(self, part) for key, part in model.items()}
        if hasattr(model, "set_parameters") and not hasattr(model, "state_dict"):
            return model.get_parameters()
        return model.state_dict() if hasattr(model, "state_dict") else model

    def load(self, model: Any, saved: Any) -> None:
        """Put what `save` returned back into `model`, in place."""
        if hasattr(model, "load_state_dict"):
            model.load_state_dict(saved)
        elif hasattr(model, "set_parameters"):
            model.set_parameters(saved)
        elif isinstance(model, np.ndarray | Tensor):
            with torch.no_grad():
                model[...] = saved
        elif isinstance(model, dict):
            for key in model.keys() - saved.keys():
                del model[key]
            for key, part in saved.items():
                held = model.get(key)
                # An optimizer points at its parameters, so those must stay the same objects.
                if isinstance(held, dict | nn.Parameter) or hasattr(held, "load_state_dict"):
                    SingleAgentLearner.load(self, held, part)
                else:
                    model[key] = part
        else:
            raise InputError(
                f"{type(self).__name__} must define save(model) and load(model, saved), "
                f"since its model is a {type(model).__name__}."
            )

    def setup(self, env: LocalEnv, seed: int) -> None:
        self._group = env
        self._envs = [_Rationed(env, row, tabular=self.tabular) for row in range(env.n_agents)]
        trial = env.every_state(0) if env.is_finite else env.start(copies=5, seed=0).batch
        self._trial = agent_input(trial, env.n_states if self.tabular else None)[:, :64].clone()
        if not env.is_finite:  # start states may all be alike
            self._trial += torch.linspace(0, 0.1, 5)[:, None]
        self._models = []
        self._price = torch.zeros(env.n_agents, env.slots, env.n_resources)  # as last learned at
        for position, own in zip(env.agents, self._envs, strict=True):
            with _seeded(own, derive_seed(seed, int(position))):
                self._models.append(self.build(own))

    def learn(self, price: Tensor, steps: int, seed: int) -> None:
        self._price = price.clone() if steps else self._price
        for row, (model, own) in enumerate(zip(self._models, self._envs, strict=True)):
            own.price, own.steps_left = price[row].tolist(), steps
            with _seeded(own, derive_seed(seed, int(self._group.agents[row]))), suppress(_Spent):
                self.train(model, own, steps)

    def policy(self) -> Policy:
        scores = self._frozen(self.actor)
        if isinstance(scores, Tensor):
            return GreedyPolicy(-scores)
        if self._group.box is not None:
            return _ContinuousActors(scores, self._group.names, self._group.box)
        return _ActorPolicy(scores, self._group.names)

    def bid_values(self, price: Tensor) -> nn.Module | Tensor:
        scores, env = self._frozen(self.q_values), self._group
        if isinstance(scores, Tensor):
            prices = env.usage.spread(env.usage.priced(self._price.numpy()))
            return -scores - torch.from_numpy(prices).float()
        return _CriticValues(scores, env, self._price)

    def _can_bid(self) -> bool:
        own = type(self).q_values, type(self).bid_values
        return own != (SingleAgentLearner.q_values, SingleAgentLearner.bid_values)

    @torch.no_grad()
    def _frozen(self, scorer: Callable[[Any], Any]) -> Tensor | list[nn.Module]:
        """What `scorer` gives for each model: a table [N, L, S, A] if finite, or else modules."""
        env = self._group
        # Copies, so that neither later training nor evaluation mode touches the other's module.
        actors: list[Any] = [scorer(model) for model in self._models]
        actors = [copy.deepcopy(a).cpu().eval() if isinstance(a, nn.Module) else a for a in actors]
        if env.is_finite:
            states = env.n_states if self.tabular else None
            inputs = [agent_input(env.every_state(slot), states) for slot in range(env.slots)]
            scores = [_scores(actors, seen, env.names, env.n_actions) for seen in inputs]
            self._refuse_memory(actors)
            return torch.stack(scores, dim=1)
        if not all(isinstance(actor, nn.Module) for actor in actors):
            raise InputError(
                f"{type(self).__name__}.{'actor' if scorer == self.actor else 'q_values'} must "
                "return an nn.Module, to serve a problem that is not finite. Return one, or set "
                "needs_model = True."
            )
        self._refuse_memory(actors)
        return actors

    def _refuse_memory(self, actors: Sequence[Any]) -> None:
        for actor, seen, name in zip(actors, self._trial, self._group.names, strict=True):
            actor = copy.deepcopy(actor) if isinstance(actor, nn.Module) else actor
            if keeps_memory(actor, seen):
                raise InputError(f"{type(self).__name__}.actor, for agent {name!r}: {MEMORY}")

    def state_dict(self) -> State:
        named = zip(self._group.names, self._models, strict=True)
        state = {name: self.save(model) for name, model in named}
        if not self._group.bidding:
            return state
        pairs = zip(state.items(), self._price, strict=True)
        return {name: {_MODEL: saved, "price": price} for (name, saved), price in pairs}

    def load_state_dict(self, state: State) -> None:
        for row, (name, model) in enumerate(zip(self._group.names, self._models, strict=True)):
            if isinstance(saved := state[name], dict) and _MODEL in saved:
                saved, self._price[row] = saved[_MODEL], saved["price"]
            self.load(model, saved)


class _Spent(BaseException):
    """Ends `train` at its budget. Not an `Exception`, which the user's code might catch."""


class _Rationed(PricedEnv):
    steps_left = 0

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        if self.steps_left == 0:
            raise _Spent
        self.steps_left -= 1
        return super().step(action)


class _ActorPolicy(Policy):
    """Each agent takes the legal action that its own network scores highest."""

    def __init__(self, actors: Sequence[nn.Module], names: Sequence[str]) -> None:
        super().__init__()
        self.actors = nn.ModuleList(actors)
        self._names = names

    def built_for(self) -> dict[str, int]:
        return {"agents": len(self._names)}

    def forward(self, batch: Batch) -> Tensor:
        mask = batch["action_mask"]
        scores = _scores(list(self.actors), batch["observation"], self._names, mask.shape[-1])
        return torch.eye(mask.shape[-1])[scores.masked_fill(~mask, -torch.inf).argmax(-1)]


class _ContinuousActors(ContinuousPolicy):
    """Each agent takes the action of its own network, scaled to the problem's bounds."""

    def __init__(self, actors: Sequence[nn.Module], names: Sequence[str], box: Continuous) -> None:
        super().__init__()
        self.actors = nn.ModuleList(actors)
        self._names, self._box = names, box

    def built_for(self) -> dict[str, int]:
        return {"agents": len(self._names), "actions": self._box.low.shape[2]}

    def forward(self, batch: Batch) -> Tensor:
        size = self._box.low.shape[2]
        return self._box.scaled(_scores(list(self.actors), batch["observation"], self._names, size))


class _CriticValues(nn.Module):
    """Minus each agent's own Q-network, less what actions pay at the `price` that it learned at."""

    price: Tensor

    def __init__(self, critics: Sequence[nn.Module], env: LocalEnv, price: Tensor) -> None:
        super().__init__()
        self.critics = nn.ModuleList(critics)
        self.register_buffer("price", price.clone())
        self._names, self._uses = env.names, env.uses

    def forward(self, batch: Batch) -> Tensor:
        scores = _scores(list(self.critics), batch["observation"], self._names, self._uses.shape[1])
        return -scores - paid(batch, self._uses, self.price)


def _scores(actors: Sequence[Any], inputs: Tensor, names: Sequence[str], actions: int) -> Tensor:
    """Each agent's scores [N, B, A], made finite so that a mask always outweighs them."""
    each = []
    for actor, seen, name in zip(actors, inputs, names, strict=True):
        scores = torch.as_tensor(actor(seen.clone())).float()
        if scores.shape != (seen.shape[0], actions):
            raise InputError(
                f"An actor must give one score for each action, or a continuous action's numbers: "
                f"[{len(seen)}, {actions}] for "
                f"{len(seen)} observations, but it gave {list(scores.shape)}."
            )
        if not torch.compiler.is_exporting() and scores.isnan().any():
            raise TrainingError(f"The action scores of agent {name!r} are NaN")
        each.append(scores.clamp(-1e30, 1e30))
    return torch.stack(each)


@contextmanager
def _seeded(env: PricedEnv, seed: int) -> Iterator[None]:
    """Seed all that a single-agent library draws from."""
    with global_seeds(*(derive_seed(seed, name) for name in ("python", "numpy", "torch"))):
        env.action_space.seed(derive_seed(seed, "actions"))
        env.reset(seed=seed)
        yield
