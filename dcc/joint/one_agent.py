"""Between one agent's own observations and actions, and a row of the fleet's."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np
from torch import Tensor

from dcc.arrays import Array
from dcc.errors import InputError, suggest
from dcc.names import speller
from dcc.problem.actions import as_given
from dcc.problem.base import SharedResourceProblem, space_of
from dcc.problem.finite import FiniteProblem, finite


def position_of(problem: SharedResourceProblem, agent: str | int) -> int:
    if isinstance(agent, str):
        if (name := speller(problem.names)(agent)) not in problem.names:
            raise InputError(f"No agent is named {agent!r}. {suggest(agent, problem.names)}")
        return problem.names.index(name)
    if not (isinstance(agent, Integral) and 0 <= agent < problem.n_agents):
        raise InputError(
            f"agent is {agent!r:.60}, but should be a name, or a position from 0 to "
            f"{problem.n_agents - 1}. The observation comes second."
        )
    return int(agent)


def read_observation(
    problem: SharedResourceProblem, agent: int, observation: Any, mask: Any, features: int
) -> tuple[Any, Array]:
    """The agent's row of `Controller.act`'s states, and of its mask."""
    legal = np.ones(len(problem.actions), bool)
    if (kind := _environment(problem, agent)) is not None:
        flat, allowed = kind.read(observation, mask)
        legal[: len(allowed)], legal[len(allowed) :] = allowed, False
        own = flat.argmax() if problem.is_finite else np.pad(flat, (0, features - len(flat)))
        return own, legal
    if mask is not None:
        legal = _vector("mask", mask, len(legal)) != 0
    if problem.is_finite:
        return _state(finite(problem), agent, observation), legal
    return _vector("observation", observation, features), legal


def own_action(problem: SharedResourceProblem, agent: int, chosen: Tensor) -> Any:
    if (kind := _environment(problem, agent)) is not None:
        return kind.action(chosen.tolist())
    action = as_given(space_of(problem), chosen).numpy()
    return action.copy() if action.ndim else int(action)


def _environment(problem: Any, agent: int) -> Any:
    return problem._environment_of(agent) if hasattr(problem, "_environment_of") else None


def _state(problem: FiniteProblem, agent: int, given: Any) -> float:
    labels, fields = problem.model.of(agent).states, problem.state_fields(agent)
    if isinstance(given, Mapping):
        if set(given) != set(fields):
            raise InputError(f"A state has the keys {list(fields)}, not {list(given)!r:.80}.")
        given = [given[field] for field in fields]
    elif not np.ndim(given):
        if len(fields) == 1 and not np.array_equal(labels[:, 0], np.arange(len(labels))):
            raise InputError(
                f"{given!r:.60} could be a state's label or its position. Give its label, as "
                f"{{{fields[0]!r}: ...}}."
            )
        return float(_vector("observation", given, 1)[0])
    found = np.flatnonzero((labels == _vector("observation", given, len(fields))).all(1))
    if len(found) != 1:
        raise InputError(
            f"Agent {problem.names[agent]!r} has {len(found) or 'no'} states with "
            f"({', '.join(fields)}) = {given!r:.60}. Give a state's labels, or its position."
        )
    return int(found[0])


def _vector(name: str, given: Any, size: int) -> Array:
    try:
        return np.asarray(given, dtype=float).reshape(size)
    except (TypeError, ValueError):
        raise InputError(f"{name} is {given!r:.60}, but should be {size} number(s).") from None
