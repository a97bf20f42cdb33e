"""One kind of Gymnasium environment: its spaces, its masks, and copies of it."""

import re
import time
from collections.abc import Mapping
from typing import Any, TypeAlias

import gymnasium as gym
import numpy as np

from dcc import plugins
from dcc.arrays import Array
from dcc.errors import InputError
from dcc.problem.actions import combinations
from dcc.problem.foreign import refuse_multi_agent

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
        start, env = time.perf_counter(), self.lend()
        self.seconds_to_make = time.perf_counter() - start
        self.spare.append(env)
        self.is_built_in = isinstance(self._source, str) and _is_gymnasiums(env)
        self.actions = actions = getattr(env, "action_space", None)
        self._vectors, self.first_action = None, 0
        if isinstance(actions, gym.spaces.Discrete):
            self.n_actions, self.first_action = int(actions.n), int(actions.start)
        elif isinstance(actions, gym.spaces.MultiDiscrete | gym.spaces.MultiBinary):
            self._vectors = combinations(actions).astype(actions.dtype)
            self.n_actions = len(self._vectors)
        elif isinstance(actions, gym.spaces.Box):
            self.n_actions = actions.low.size
        else:
            refuse_multi_agent(env, self.name)
            raise InputError(
                f"{self.name} has the actions {actions}, but they must be Discrete, MultiDiscrete, "
                "MultiBinary or a Box. Wrap it in a gymnasium.ActionWrapper that takes those."
            )
        self.is_continuous = isinstance(actions, gym.spaces.Box)
        self._space = env.observation_space
        keys = self._space.keys() if isinstance(self._space, gym.spaces.Dict) else ()
        self._mask_keys = [key for key in _MASK_KEYS if key in keys]
        if "mask" in keys and "obs" in keys:  # as Tianshou spells it
            self._mask_keys.append("mask")
        self._mask_attributes = ["action_masks"] * env.has_wrapper_attr("action_masks")
        flat = gym.spaces.flatten_space(self._space) if self._space.is_np_flattenable else None
        if not isinstance(flat, gym.spaces.Box):
            raise InputError(
                f"{self.name} observes {self._space}, which has no fixed size. Wrap it "
                "in a gymnasium.ObservationWrapper that gives a Box."
            )
        self.n_features = flat.shape[0]
        low, high = flat.low.astype(float), flat.high.astype(float)
        bounded = (low > -_UNBOUNDED) & (high < _UNBOUNDED) & (high > low)
        low, high = np.where(bounded, low, 0), np.where(bounded, high, 1)
        # Bounded features come to lie within [-1, 1]. Indicators, from 0 to 1, stay as they are.
        indicator = (low == 0) & (high == 1)
        self.centre = np.where(indicator, 0, (low + high) / 2)
        self.radius = np.where(indicator, 1, (high - low) / 2)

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
            refuse_multi_agent(env, self.name)
            raise InputError(f"{self.name} returned {env!r:.60}, not a gymnasium.Env.")
        return env

    def positions(self, actions: Any) -> list[int]:
        """Where the environment's own action numbers stand among the problem's actions."""
        if not isinstance(self.actions, gym.spaces.Discrete):
            raise InputError(
                f"using lists action numbers, but {self.name} has the actions {self.actions}. Give "
                "uses instead: a function of the observation and the action, or a key of info."
            )
        actions = [actions] if isinstance(actions, int) else actions
        known = range(self.first_action, self.first_action + self.n_actions)
        if not isinstance(actions, list | tuple | range) or any(a not in known for a in actions):
            raise InputError(
                f"using holds {actions!r:.60}, but it should list actions of {self.name}, "
                f"from {known[0]} to {known[-1]}."
            )
        return [known.index(action) for action in actions]

    def action(self, chosen: Any) -> Any:
        """What the environment takes for a position among our actions, or for our numbers."""
        if isinstance(space := self.actions, gym.spaces.Box):
            return np.array(chosen, space.dtype).reshape(space.shape).clip(space.low, space.high)
        return self.first_action + chosen if self._vectors is None else self._vectors[chosen].copy()

    def flat(self, observation: Any) -> Array:
        return np.asarray(gym.spaces.flatten(self._space, observation))

    def read(self, observation: Any, mask: Any) -> tuple[Array, Array]:
        """A user's observation, flattened, and the actions that it and any `mask` allow."""
        try:
            with np.errstate(all="raise"):
                flat = self.flat(observation)
            fits = flat.shape == (self.n_features,) and _has_its_values(self._space, observation)
        except (ArithmeticError, LookupError, TypeError, ValueError):
            fits = False
        if not fits:
            raise InputError(
                f"The observation is {observation!r:.80}, but {self.name} observes {self._space}."
            )
        masks = {f"observation[{key!r}]": observation[key] for key in self._mask_keys}
        return flat, self._allowed(masks | ({} if mask is None else {"mask": mask}))

    def unflat(self, flat: Array) -> Any:
        """The observation, from a vector that may be padded."""
        return gym.spaces.unflatten(self._space, flat[: self.n_features])

    def features(self, flat: Array) -> Array:
        return np.asarray((flat - self.centre) / self.radius)

    def mask(self, env: Env, observation: Any, info: Mapping[str, Any]) -> Array:
        """The actions that every mask allows: in `info`, in the observation, and by a method."""
        if self.is_continuous:
            return self._allowed({})
        masks = {f"info[{key!r}]": info[key] for key in _MASK_KEYS if info.get(key) is not None}
        masks |= {f"observation[{key!r}]": observation[key] for key in self._mask_keys}
        for name in self._mask_attributes:
            given = env.get_wrapper_attr(name)
            masks[name] = given() if callable(given) else given
        allowed = self._allowed(masks)
        return allowed if allowed.any() else ~allowed  # a last state may allow nothing

    def _allowed(self, masks: Mapping[str, Any]) -> Array:
        allowed = np.ones(self.n_actions, bool)
        for where, mask in masks.items():
            if (mask := np.asarray(mask)).size != self.n_actions:
                raise InputError(
                    f"{self.name}: {where} has shape {list(mask.shape)}, but a mask needs one "
                    f"entry for each of the {self.n_actions} actions."
                )
            allowed &= mask.ravel() != 0
        return allowed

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
            refuse_multi_agent(
                source, self.name if hasattr(source, "__name__") else type(source).__name__
            )
            raise InputError(
                f"env is {source!r:.60}, but it should be an id, or a function that makes a new "
                "environment each time, since every agent needs its own."
            )
        return source(**self._arguments)


def _is_gymnasiums(env: Env) -> bool:
    return type(env.unwrapped).__module__.startswith("gymnasium.")


def _has_its_values(space: gym.Space[Any], observation: Any) -> bool:
    """Flattening would wrap a number below a `Discrete` around. A `Box` may be overstepped."""
    if isinstance(space, gym.spaces.Dict):
        return all(_has_its_values(part, observation[key]) for key, part in space.items())
    if isinstance(space, gym.spaces.Tuple):
        return all(map(_has_its_values, space, observation))
    return not isinstance(space, gym.spaces.Discrete) or space.contains(int(observation))
