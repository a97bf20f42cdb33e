"""Trained policies and their admission, ready to act."""

import copy
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from dcc.admission.server import Server
from dcc.agents.admitted import AdmittedPolicy, Losses
from dcc.agents.fit import fitted_env, over_period
from dcc.agents.local_env import with_slot
from dcc.agents.policy import Policy
from dcc.arrays import Array
from dcc.errors import InputError
from dcc.joint.one_agent import own_action, position_of, read_observation
from dcc.problem.actions import as_given
from dcc.problem.base import SharedResourceProblem, history_of, space_of, usage_of
from dcc.problem.finite import finite
from dcc.problem.metered import MeteredUsage
from dcc.problem.simulator import History
from dcc.settings import whole


class Controller:
    """Decides every agent's action in a step. Get one from a result or a run, as `controller()`."""

    def __init__(
        self,
        problem: SharedResourceProblem,
        policy: Policy,
        slots: int,
        *,
        seed: int = 0,
        lost_bids: float = 0.0,
        lost_answers: float = 0.0,
    ) -> None:
        policy = over_period(problem, policy)
        self._problem, self._env = problem, fitted_env(problem, policy, slots)
        self._policy = served_by(problem, policy, lost_bids, lost_answers)
        self._generator = torch.Generator().manual_seed(whole("seed", seed))
        self._history: History | None = None
        self._alone: dict[int, Controller] = {}  # with the history of one agent

    def act(
        self, states: ArrayLike, step: int, mask: ArrayLike | None = None, *, raw: Any = None
    ) -> Array:
        """The actions that are really taken, after admission: [N], or [N, copies].

        An action that is a vector has one more axis.

        Args:
            states: On a finite problem, positions in each agent's `states`, [N] or [N, copies].
                Otherwise observations, [N, F] or [N, copies, F]: of a Gymnasium environment, its
                own, flattened as by `gymnasium.spaces.flatten`.
            step: The number of this step, from 0, which gives the slot. At 0 any history begins.
            mask: Which actions are legal, [N, A] or [N, copies, A]. By default the model's, or
                else all of them.
            raw: The state that the problem's function for `uses` reads, with the same first axes.
                A server needs it only if the observation is something else.
        """
        given = _numbers("states", states)
        single = given.ndim == (1 if self._env.is_finite else 2)
        chosen = self._decide(given, single, whole("step", step), mask, raw)
        action = as_given(space_of(self._problem), chosen).numpy()
        return action[:, 0] if single else action

    def act_for(
        self,
        agent: str | int,
        observation: Any,
        step: int | None = None,
        mask: ArrayLike | None = None,
    ) -> Any:
        """One agent's action, as its own environment takes it. Agents must act without admission.

        Args:
            agent: Its name, or its position in the fleet.
            observation: Just as its Gymnasium environment, or the problem's `observe`, gives it.
                On another finite problem, the state: its labels, as a dict or a tuple, or its
                position in the agent's `states`.
            step: As for `act`. It may be left out if there is one slot and no history.
            mask: Which actions are legal, [A]. One inside the observation is obeyed too.
        """
        problem, env = self._problem, self._env
        if not self._policy.independent:
            raise InputError(
                "Here an agent's action depends on the others, as under requests or bids. Give all "
                "agents' states to act(states, step)."
            )
        if step is None and max(env.slots, history_of(problem)) > 1:
            raise InputError("This policy depends on the time. Give the step's number, from 0.")
        row = position_of(problem, agent)
        own, legal = read_observation(problem, row, observation, mask, self._features)
        states = np.zeros((env.n_agents, *np.shape(own)))  # the others' rows go unused
        masks = np.ones((env.n_agents, env.n_actions))
        states[row], masks[row] = own, legal
        if row not in self._alone:
            self._alone[row] = copy.copy(self)
            self._alone[row]._history = None
        action = self._alone[row]._decide(states, True, whole("step", step or 0), masks, None)
        return own_action(problem, row, action[row, 0])

    def __repr__(self) -> str:
        return f"Controller(agents={self._env.n_agents}, slots={self._env.slots})"

    @property
    def _features(self) -> int:
        """Of one observation, without slots and history."""
        env = self._env
        return (env.n_features - env.slots * (env.slots > 1)) // history_of(self._problem)

    def _decide(self, given: Array, single: bool, step: int, mask: Any, raw: Any) -> Tensor:
        """[N, B] positions among the actions, or [N, B, A] continuous ones."""
        env = self._env
        seen = (
            self._states(given, single, step)
            if env.is_finite
            else self._observations(given, single)
        )
        if mask is not None:
            seen["action_mask"] = self._narrowed(seen["action_mask"], _numbers("mask", mask))
        batch = {key: torch.from_numpy(np.array(values)) for key, values in seen.items()}
        if (scaled := getattr(self._problem, "_as_seen", None)) and not env.is_finite:
            flat = given[:, None] if single else given
            batch |= {"raw": torch.tensor(flat), "observation": torch.from_numpy(scaled(flat))}
        elif isinstance(env.usage, MeteredUsage) and isinstance(self._policy, AdmittedPolicy):
            batch["raw"] = self._state(env.usage, batch["observation"], raw, single)
        batch["observation"] = self._remembered(batch["observation"], step)
        slot = torch.full(batch["action_mask"].shape[:2], step % env.slots)
        action = self._policy.predict(with_slot(batch, slot, env.slots), self._generator)
        return env.box.clipped(action) if env.box else action

    @cached_property
    def _sample(self) -> Tensor:
        return self._env.start(copies=1, seed=0).batch["raw"]

    def _state(self, usage: MeteredUsage, observation: Tensor, raw: Any, single: bool) -> Tensor:
        if raw is None:
            return usage.meter.state_behind(observation, self._sample)
        state = torch.tensor(_numbers("raw", raw)).to(self._sample.dtype)
        shape = *observation.shape[: 2 - single], *self._sample.shape[2:]
        if state.shape != shape:
            raise InputError(f"raw has shape {list(state.shape)}, but a state has {list(shape)}.")
        return state[:, None] if single else state

    def _remembered(self, observation: Tensor, step: int) -> Tensor:
        history, length = self._history, history_of(self._problem)
        if not step or history is None or history.seen.shape[:2] != observation.shape[:2]:
            self._history = history = History(observation, length)
        else:
            history.add(observation)
        return history.seen

    def _states(self, given: Array, single: bool, step: int) -> dict[str, Array]:
        problem = finite(self._problem)
        model, state = problem.model, given[:, None] if single else given
        if state.ndim != 2 or len(state) != problem.n_agents:
            raise InputError(
                f"states has shape {list(given.shape)}, but should hold one position for each of "
                f"the {problem.n_agents} agents: [agents] or [agents, copies]."
            )
        size = model.tables.size[model.kind]
        if (wrong := ~((state >= 0) & (state < size[:, None]) & (state % 1 == 0))).any():
            agent, copy = np.argwhere(wrong)[0]
            raise InputError(
                f"Agent {problem.names[agent]!r} has no state {state[agent, copy]:g}: its "
                f"positions are the whole numbers from 0 to {size[agent] - 1}."
            )
        where = model.kind[:, None], state.astype(np.int64)
        features = problem.features.numpy()[where]
        legal = model.tables.legal[where[0] + step % model.period, where[1]]
        return {"observation": features, "action_mask": legal, "state": where[1]}

    def _observations(self, given: Array, single: bool) -> dict[str, Array]:
        env, seen = self._env, given[:, None] if single else given
        features = self._features
        if seen.ndim != 3 or seen.shape[::2] != (env.n_agents, features):
            raise InputError(
                f"states has shape {list(given.shape)}, but should hold each agent's observation: "
                f"[{env.n_agents}, {features}] or [{env.n_agents}, copies, {features}]."
            )
        if not (sound := np.isfinite(seen).all((1, 2))).all():
            raise InputError(f"The observation of {env.names[sound.argmin()]!r} is not finite.")
        legal = np.ones((*seen.shape[:2], env.n_actions), bool)
        return {"observation": seen.astype(np.float32), "action_mask": legal}

    def _narrowed(self, legal: Array, mask: Array) -> Array:
        if mask.shape not in (legal.shape, legal.shape[::2]):
            raise InputError(
                f"mask has shape {list(mask.shape)}, not [agents, actions] = "
                f"{list(legal.shape[::2])} or [agents, copies, actions] = {list(legal.shape)}."
            )
        legal = legal & (mask.reshape(len(mask), -1, mask.shape[-1]) != 0)
        if not (able := legal.any(2).all(1)).all():
            raise InputError(f"mask leaves {self._env.names[able.argmin()]!r} no legal action.")
        return np.asarray(legal)


def served_by(
    problem: SharedResourceProblem,
    policy: Policy,
    lost_bids: float = 0.0,
    lost_answers: float = 0.0,
) -> Policy:
    """`policy` with the server of `problem`, if it has one, over a link that loses so much."""
    losses = Losses.of(lost_bids, lost_answers)
    if isinstance(policy, AdmittedPolicy):
        price = np.resize(policy.price, len(problem.resources))
        fleet = {"server": Server.of(problem), "names": problem.names, "price": price}
        return policy.replaced(
            **fleet, usage=usage_of(problem), losses=losses if any(losses) else policy.losses
        )
    if any(losses):
        raise InputError("These agents send nothing that could be lost. Train with an admission.")
    return policy


def _numbers(name: str, given: ArrayLike) -> Array:
    try:
        return np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} is {given!r:.60}, but should be an array of numbers.") from None
