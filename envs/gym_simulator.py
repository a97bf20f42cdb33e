"""Many Gymnasium environments behind one `Simulator`."""

import re
import weakref
from collections.abc import Mapping
from typing import Any, TypeAlias

import gymnasium as gym
import numpy as np
import torch
from torch import Tensor

from dcc import plugins
from dcc.arrays import Array
from dcc.errors import InputError
from dcc.problem.simulator import Simulator
from dcc.seeding import derive_seed

Env: TypeAlias = gym.Env[Any, Any]

_MASK_KEYS = ("action_mask", "action_masks")
_UNBOUNDED = 1e6  # environments write huge limits for none


class GymKind:
    """One kind of environment: its spaces, and copies to lend, since making one can be slow."""

    def __init__(self, spec: Any) -> None:
        self._arguments = dict(spec) if isinstance(spec, Mapping) else {"id": spec}
        self._source = self._arguments.pop("id", None)
        self.name = getattr(self._source, "__name__", str(self._source))
        self.spare: list[Env] = []
        env = self.lend()
        self.spare.append(env)
        if not isinstance(actions := env.action_space, gym.spaces.Discrete):
            raise InputError(
                f"{self.name} has the actions {actions}, but they must be Discrete. "
                "Wrap it, for example in gymnasium.wrappers.DiscretizeAction."
            )
        self.n_actions, self.first_action = int(actions.n), int(actions.start)
        self._space = env.observation_space
        keys = self._space.keys() if isinstance(self._space, gym.spaces.Dict) else ()
        self._mask_keys = [key for key in _MASK_KEYS if key in keys]
        if "mask" in keys and "obs" in keys:  # as Tianshou spells it
            self._mask_keys.append("mask")
        self._mask_attributes = ["action_masks"] * env.has_wrapper_attr("action_masks")
        flat = gym.spaces.flatten_space(self._space) if self._space.is_np_flattenable else None
        if not isinstance(flat, gym.spaces.Box):
            raise InputError(f"{self.name} observes {self._space}, which has no fixed size.")
        self.n_features = flat.shape[0]
        low, high = flat.low.astype(float), flat.high.astype(float)
        bounded = (low > -_UNBOUNDED) & (high < _UNBOUNDED) & (high > low)
        low, high = np.where(bounded, low, 0), np.where(bounded, high, 1)
        # Bounded features come to lie within [-1, 1]. Indicators, from 0 to 1, stay as they are.
        indicator = (low == 0) & (high == 1)
        self._centre = np.where(indicator, 0, (low + high) / 2)
        self._radius = np.where(indicator, 1, (high - low) / 2)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"spare": []}

    def lend(self) -> Env:
        """An environment that nobody else uses. Put it back into `spare` when done."""
        if self.spare:
            return self.spare.pop()
        try:
            env = self._make()
        except (gym.error.Error, TypeError) as error:
            raise InputError(f"Cannot make the environment {self.name}: {error}") from error
        if not isinstance(env, gym.Env):
            raise InputError(f"{self.name} returned {env!r:.60}, not a gymnasium.Env.")
        return env

    def positions(self, actions: Any) -> list[int]:
        """Where the environment's own action numbers stand among the problem's actions."""
        actions = [actions] if isinstance(actions, int) else actions
        known = range(self.first_action, self.first_action + self.n_actions)
        if not isinstance(actions, list | tuple | range) or any(a not in known for a in actions):
            raise InputError(
                f"using holds {actions!r:.60}, but it should list actions of {self.name}, "
                f"from {known[0]} to {known[-1]}."
            )
        return [known.index(action) for action in actions]

    def features(self, observation: Any) -> Array:
        flat = np.asarray(gym.spaces.flatten(self._space, observation))
        return np.asarray((flat - self._centre) / self._radius)

    def mask(self, env: Env, observation: Any, info: Mapping[str, Any]) -> Array:
        """The actions that every mask allows: in `info`, in the observation, and by a method."""
        masks = {f"info[{key!r}]": info[key] for key in _MASK_KEYS if info.get(key) is not None}
        masks |= {f"observation[{key!r}]": observation[key] for key in self._mask_keys}
        for name in self._mask_attributes:
            given = env.get_wrapper_attr(name)
            masks[name] = given() if callable(given) else given
        allowed = np.ones(self.n_actions, bool)
        for where, mask in masks.items():
            if (mask := np.asarray(mask)).size != self.n_actions:
                raise InputError(
                    f"{self.name}: {where} has shape {list(mask.shape)}, but a mask needs one "
                    f"entry for each of the {self.n_actions} actions."
                )
            allowed &= mask.ravel() != 0
        return allowed if allowed.any() else ~allowed  # a last state may allow nothing

    def _make(self) -> Any:
        source = self._source
        if isinstance(source, str) and ":" in source:
            module, _, name = source.partition(":")
            if re.fullmatch(r"[\w.]+", name):
                source = plugins.import_object(source)
            else:  # Gymnasium's own module:Id-v0, for a module that registers the id
                plugins.import_object(f"{module}:__name__")
                source = name
        if isinstance(source, str):
            return gym.make(source, **{"disable_env_checker": True} | self._arguments)
        if not callable(source):
            raise InputError(
                f"env is {source!r:.60}, but it should be an id, or a function that makes a new "
                "environment each time, since every agent needs its own."
            )
        return source(**self._arguments)


class GymSimulator(Simulator):
    """`copies` environments for each agent in `kinds`, whose keys are the fleet positions."""

    isolated = True

    def __init__(
        self, kinds: Mapping[int, GymKind], copies: int, seed: int, features: int, actions: int
    ) -> None:
        self._kinds = list(kinds.values())
        self._envs = [[kind.lend() for _ in range(copies)] for kind in self._kinds]
        if len({id(env.unwrapped) for row in self._envs for env in row}) < len(kinds) * copies:
            raise InputError("env must make a new environment each time, but it repeats one.")
        for kind, lent in zip(self._kinds, self._envs, strict=True):
            weakref.finalize(self, kind.spare.extend, lent)
        self._observation = np.zeros((len(kinds), copies, features), np.float32)
        self._mask = np.zeros((len(kinds), copies, actions), bool)
        for row, agent in enumerate(kinds):
            for copy, env in enumerate(self._envs[row]):
                self._record(row, copy, *env.reset(seed=derive_seed(seed, agent, copy) >> 31))

    def observe(self) -> dict[str, Tensor]:
        return {
            "observation": torch.from_numpy(self._observation.copy()),
            "action_mask": torch.from_numpy(self._mask.copy()),
        }

    def step(self, action: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        outcomes = np.empty((*action.shape, 3), np.float32)
        for row, (kind, chosen) in enumerate(zip(self._kinds, action.tolist(), strict=True)):
            for copy, env in enumerate(self._envs[row]):
                observation, *outcome, info = env.step(kind.first_action + chosen[copy])
                outcomes[row, copy] = [_scalar(each) for each in outcome]
                self._record(row, copy, observation, info)
        reward, terminated, truncated = torch.from_numpy(outcomes).unbind(-1)
        return -reward, terminated.bool(), truncated.bool()

    def reset(self, which: Tensor) -> None:
        for row, copy in which.nonzero().tolist():
            self._record(row, copy, *self._envs[row][copy].reset())

    def _record(self, row: int, copy: int, observation: Any, info: Mapping[str, Any]) -> None:
        kind = self._kinds[row]
        self._observation[row, copy, : kind.n_features] = kind.features(observation)
        self._mask[row, copy, : kind.n_actions] = kind.mask(
            self._envs[row][copy], observation, info
        )


def _scalar(value: Any) -> float:
    """A reward or a flag, which may come as an array or a tensor of one entry."""
    return float(value.item() if hasattr(value, "item") else value)
