"""Trained policies and their admission, ready to act."""

import numpy as np
import torch
from numpy.typing import ArrayLike

from dcc.admission.server import Server
from dcc.agents.admitted import AdmittedPolicy, Losses
from dcc.agents.fit import fitted_env
from dcc.agents.local_env import with_slot
from dcc.agents.policy import Policy
from dcc.arrays import Array
from dcc.errors import InputError
from dcc.problem.base import SharedResourceProblem
from dcc.problem.finite import finite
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
        self._problem, self._env = problem, fitted_env(problem, policy, slots)
        self._policy = served_by(problem, policy, lost_bids, lost_answers)
        self._generator = torch.Generator().manual_seed(whole("seed", seed))

    def act(self, states: ArrayLike, step: int, mask: ArrayLike | None = None) -> Array:
        """The actions that are really taken, after admission: [N], or [N, copies].

        Args:
            states: On a finite problem, positions in each agent's `states`, [N] or [N, copies].
                Otherwise observations, [N, F] or [N, copies, F].
            step: The number of this step, from 0, which gives the slot.
            mask: Which actions are legal, [N, A] or [N, copies, A]. By default the model's, or
                else all of them.
        """
        env, given = self._env, _numbers("states", states)
        single = given.ndim == (1 if env.is_finite else 2)
        seen = (self._states if env.is_finite else self._observations)(given, single)
        if mask is not None:
            seen["action_mask"] = self._narrowed(seen["action_mask"], _numbers("mask", mask))
        batch = {key: torch.from_numpy(np.array(values)) for key, values in seen.items()}
        slot = torch.full(batch["action_mask"].shape[:2], whole("step", step) % env.slots)
        action = self._policy.predict(with_slot(batch, slot, env.slots), self._generator).numpy()
        return action[:, 0] if single else action

    def _states(self, given: Array, single: bool) -> dict[str, Array]:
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
        features, legal = problem.features.numpy()[where], model.tables.legal[where]
        return {"observation": features, "action_mask": legal, "state": where[1]}

    def _observations(self, given: Array, single: bool) -> dict[str, Array]:
        env, seen = self._env, given[:, None] if single else given
        features = env.n_features - (env.slots if env.slots > 1 else 0)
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
    problem: SharedResourceProblem, policy: Policy, lost_bids: float, lost_answers: float
) -> Policy:
    """`policy` with the server of `problem`, if it has one, over a link that loses so much."""
    losses = Losses.of(lost_bids, lost_answers)
    if isinstance(policy, AdmittedPolicy):
        price = np.resize(policy.price, len(problem.resources))
        fleet = {"server": Server.of(problem), "names": problem.names, "price": price}
        return policy.replaced(**fleet, losses=losses if any(losses) else policy.losses)
    if any(losses):
        raise InputError("These agents send nothing that could be lost. Train with an admission.")
    return policy


def _numbers(name: str, given: ArrayLike) -> Array:
    try:
        return np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} is {given!r:.60}, but should be an array of numbers.") from None
