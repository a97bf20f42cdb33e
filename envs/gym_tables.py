"""The finite model of an environment that carries its transition table, as toy text does."""

from typing import Any

import gymnasium as gym
import numpy as np
from scipy import sparse

from dcc.arrays import Array
from dcc.envs.gym_kind import Env, GymKind
from dcc.envs.gym_usage import GymMeter
from dcc.errors import InputError
from dcc.problem.model import LocalModel

_TRIAL_STEPS = 2000


def finite_model(kind: GymKind, uses: Array | GymMeter, actions: int, restart: bool) -> LocalModel:
    """Its states are the observations. A true end leads to one more, or else to a `restart`.

    That last state costs and uses nothing. `uses` [A, K] tells which action to leave legal there.
    """
    env = kind.lend()
    table, start = _carried(kind, env)
    size = len(start) + (not restart)
    cost, legal = np.zeros((size, actions)), np.zeros((size, actions), bool)
    moves: list[tuple[int, int, float]] = []
    for state in range(len(start)):
        legal[state, : kind.n_actions] = _mask(kind, env, state)
        for a in range(kind.n_actions):
            for chance, after, reward, ended in table[state][kind.action(a)]:
                cost[state, a] -= chance * reward
                leads = {size - 1 if ended else after: 1.0}
                if ended and restart:
                    leads = {first: start[first] for first in np.flatnonzero(start)}
                moves += [(state * actions + a, to, chance * share) for to, share in leads.items()]
    _compare(kind, env, table, legal)
    kind.spare.append(env)
    amounts = _amounts(kind, uses, legal[: len(start)], size)
    if not restart:
        resting = 0 if isinstance(uses, GymMeter) else int(uses.any(1).argmin())
        legal[-1, resting] = True
        moves.append(((size - 1) * actions + resting, size - 1, 1.0))
    rows, columns, chances = zip(*moves, strict=True)
    transitions = sparse.coo_array((chances, (rows, columns)), shape=(size * actions, size))
    start = np.pad(start, (0, size - len(start)))
    return LocalModel(transitions, cost, start=start, legal=legal, uses=amounts)


def depends_on_state(uses: Array | GymMeter, restart: bool) -> bool:
    """Whether the models must hold the usage: so too where no action is free for an agent's end."""
    return isinstance(uses, GymMeter) or bool(not restart and uses.any(-1).all(-1).any())


def _amounts(kind: GymKind, uses: Array | GymMeter, legal: Array, size: int) -> Array | None:
    if not depends_on_state(uses, restart=size == len(legal)):
        return None
    if not isinstance(uses, GymMeter):
        return np.pad(np.tile(uses, (len(legal), 1, 1)), [(0, size - len(legal)), (0, 0), (0, 0)])
    if not uses.known_ahead:
        raise InputError(
            "A table has no info. Give uses as a function of the state and the action."
        )
    amounts = np.zeros((size, legal.shape[1], len(uses.rules)))
    for state, a in np.argwhere(legal).tolist():
        amounts[state, a] = uses.amounts(state, kind.action(a))
    return amounts


def _carried(kind: GymKind, env: Env) -> tuple[Any, Array]:
    table, start = (getattr(env.unwrapped, name, None) for name in ("P", "initial_state_distrib"))
    spaces = env.observation_space, env.action_space
    if (
        table is None
        or start is None
        or not all(isinstance(s, gym.spaces.Discrete) for s in spaces)
    ):
        raise InputError(
            f"{kind.name} carries no table. That takes Discrete spaces, and the attributes P and "
            "initial_state_distrib, as in Taxi, FrozenLake and CliffWalking. Leave out finite and "
            "use ppo or dqn, or write its model as a dcc.LocalModel."
        )
    return table, np.asarray(start, float)


def _mask(kind: GymKind, env: Env, state: int) -> Array:
    """Taxi has a method for the mask that its info shows."""
    method = getattr(env.unwrapped, "action_mask", None)
    allowed = np.asarray(method(state)) != 0 if callable(method) else np.ones(kind.n_actions, bool)
    return np.asarray(allowed if allowed.any() else ~allowed)


def _compare(kind: GymKind, env: Env, table: Any, legal: Array) -> None:
    """A wrapper or an option may make the environment do what its table does not say."""
    rng, (state, info) = np.random.default_rng(0), env.reset(seed=0)
    for _ in range(_TRIAL_STEPS):
        allowed = kind.mask(env, state, info)
        action = kind.action(int(rng.choice(np.flatnonzero(allowed))))
        after, reward, ended, cut, info = env.step(action)
        listed = [tuple(outcome) for chance, *outcome in table[state][action] if chance > 0]
        if (after, reward, ended) not in listed or (allowed != legal[state, : len(allowed)]).any():
            raise InputError(
                f"{kind.name} does not follow its own table: in state {state}, the mask or the "
                f"outcome of action {action} differs. Remove the wrapper or option that changes "
                "it, or leave out finite."
            )
        state, info = env.reset() if ended or cut else (after, info)
