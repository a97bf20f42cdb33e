"""A learner under test: every call goes through here, and every answer is looked at."""

import copy
import sysconfig
import tempfile
import traceback
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

import dcc
from dcc.agents.continuous import ContinuousPolicy
from dcc.agents.learner import LocalLearner
from dcc.agents.local_env import LocalEnv
from dcc.agents.policy import Policy
from dcc.arrays import State
from dcc.errors import InputError, TrainingError
from dcc.files.state import read_state, write_state
from dcc.problem.actions import random_action

_COPIES = 16


class Crash(InputError):
    """The learner's own code raised."""


class Subject:
    """A copy of `learner`, set up for `env`, and a `batch` [N, B] of states to ask it about."""

    def __init__(self, learner: LocalLearner, env: LocalEnv) -> None:
        self.env = env
        self.batch = _sample(env)
        self.learner: LocalLearner = attempt("Copying it", copy.deepcopy, learner)
        self.setup()

    def setup(self) -> None:
        attempt("setup", self.learner.setup, self.env, 1)

    def learn(self, price: float | Tensor, steps: int, seed: int) -> None:
        env = self.env
        prices = price * torch.ones(env.n_agents, env.slots, env.n_resources)
        metrics = attempt(f"learn, given {steps} steps,", self.learner.learn, prices, steps, seed)
        if metrics is not None and not (
            isinstance(metrics, Mapping)
            and all(np.shape(value) in ((), (env.n_agents,)) for value in metrics.values())
        ):
            raise InputError(
                "learn should return None, or a dict of figures with one number for each agent."
            )
        for name, value in (metrics or {}).items():
            if not torch.as_tensor(value).isfinite().all():
                raise InputError(
                    f"learn, given {steps} steps, reports {name!r} as NaN or infinite, which would "
                    "stop a run. Leave out a figure that has no value yet."
                )

    def policy(self) -> Policy:
        policy = attempt("policy", self.learner.policy)
        if not isinstance(policy, Policy):
            raise InputError(f"policy returns a {type(policy).__name__}, not a dcc.Policy.")
        if self.env.box is not None and not isinstance(policy, ContinuousPolicy):
            raise InputError("For continuous actions, policy must return a dcc.ContinuousPolicy.")
        return policy

    def chances(self, policy: Policy | None = None, mask: Tensor | None = None) -> Tensor:
        """The probabilities [N, B, A] of `policy`, by default the present one, under `mask`.

        For continuous actions, those themselves.
        """
        mask = self.batch["action_mask"] if mask is None else mask
        batch = {key: value.clone() for key, value in (self.batch | {"action_mask": mask}).items()}
        with torch.no_grad():
            chances = attempt("Its policy", self.policy() if policy is None else policy, batch)
        if not isinstance(chances, Tensor) or chances.shape != mask.shape:
            given = list(chances.shape) if isinstance(chances, Tensor) else type(chances).__name__
            raise InputError(
                f"Its policy returns {given}, but should return a tensor of "
                f"{'actions' if self.env.box else 'probabilities'} of shape "
                f"[agents, copies, actions] = {list(mask.shape)}."
            )
        if self.env.box is not None:
            return chances.clone()
        if not ((chances >= 0).all() and ((chances.sum(-1) - 1).abs() < 1e-4).all()):
            raise InputError(
                "Its policy does not return probabilities: they should be numbers, 0 or more, "
                "that sum to 1 over the actions."
            )
        return chances.clone()

    def state(self) -> State:
        """Its state, as it comes back from a checkpoint."""
        state = attempt("state_dict", self.learner.state_dict)
        if not isinstance(state, Mapping):
            raise InputError(f"state_dict returns a {type(state).__name__}, not a dict.")
        return stored(dict(state))

    def load(self, state: State) -> None:
        attempt("load_state_dict", self.learner.load_state_dict, copy.deepcopy(state))

    def outcome(self) -> State:
        """All that can be seen of what it has learned."""
        return {"state": self.state(), "the policy": self.chances()}


def attempt(what: str, call: Callable[..., Any], *arguments: Any) -> Any:
    """Call the learner's code. If it raises, say so, with the last line that was the user's."""
    try:
        return call(*arguments)
    except InputError:
        raise
    except Exception as error:
        libraries = (*dcc.__path__, sysconfig.get_path("purelib"), sysconfig.get_path("stdlib"))
        frames = traceback.extract_tb(error.__traceback__)
        frame = ([f for f in frames if not f.filename.startswith(libraries)] or frames)[-1]
        raise Crash(
            f"{what} raised {type(error).__name__}: {str(error).rstrip('.')} "
            f"({Path(frame.filename).name}, line {frame.lineno})."
        ) from error


def stored(state: State) -> State:
    """`state` after a trip through a checkpoint file."""
    with tempfile.TemporaryDirectory() as folder:
        try:
            write_state(path := Path(folder, "state.npz"), state)
        except TrainingError as error:
            raise InputError(f"Its state is not plain data. {error}") from None
        return read_state(path)


def difference(one: Any, other: Any, where: str = "") -> str | None:
    """The first place where two states differ, if they do."""
    if isinstance(one, list | tuple) and isinstance(other, list | tuple):
        one, other = dict(enumerate(one)), dict(enumerate(other))
    if isinstance(one, Mapping) and isinstance(other, Mapping):
        if one.keys() != other.keys():
            return where
        places = (difference(one[k], other[k], f"{where}[{k!r}]" if where else k) for k in one)
        return next(filter(None, places), None)
    if isinstance(one, Tensor) and isinstance(other, Tensor):
        one, other = one.double().numpy(), other.double().numpy()
    floats = all(np.asarray(side).dtype.kind == "f" for side in (one, other))
    return None if np.array_equal(one, other, equal_nan=floats) else where


def _sample(env: LocalEnv) -> dict[str, Tensor]:
    """States that random legal actions lead to, from every slot."""
    generator = torch.Generator().manual_seed(0)
    episodes, seen = env.start(_COPIES, seed=0), []
    for _ in range(4 * env.slots):
        seen.append(episodes.batch)
        mask = episodes.batch["action_mask"]
        episodes.step(random_action(env.box, mask, generator))
    return {key: torch.cat([batch[key] for batch in seen], dim=1) for key in seen[0]}
