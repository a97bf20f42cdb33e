"""Handing what one fleet has learned to another, in which agents may have joined or left."""

from typing import Any

import numpy as np
import torch

from dcc.arrays import Array
from dcc.errors import InputError
from dcc.pool.local import AgentPool
from dcc.problem.base import SharedResourceProblem
from dcc.problem.finite import finite


def matched_agents(problem: SharedResourceProblem, previous: SharedResourceProblem) -> Array:
    """Each agent's position in the `previous` fleet, or -1 if it is new or has changed."""
    if (problem.actions, problem.resources) != (previous.actions, previous.resources):
        raise InputError("A run can only start from one with the same actions and resources.")
    positions = {name: position for position, name in enumerate(previous.names)}
    found = np.array([positions.get(name, -1) for name in problem.names])
    if (found < 0).all():
        raise InputError("No agent has the name of one in the run to start from.")
    if problem.is_finite and previous.is_finite:
        model, earlier = finite(problem).model, finite(previous).model
        kinds = np.column_stack([model.kind, earlier.kind[found]])
        for new, old in np.unique(kinds, axis=0):
            if not model.kinds[new].matches(earlier.kinds[old]):
                found[(kinds == (new, old)).all(1)] = -1
    return found


def inherit_learning(pool: AgentPool, previous: AgentPool, found: Array) -> None:
    """Copy learners' states between agents that are the same and have the same kind of learner."""
    if pool.env.clock != previous.env.clock:
        return
    state, old_groups = pool.state_dict(), previous.state_dict()["groups"]
    for learner, agents, group in zip(pool.learners, pool.members, state["groups"], strict=True):
        for old_learner, old_agents, old_group in zip(
            previous.learners, previous.members, old_groups, strict=True
        ):
            rows = np.flatnonzero(np.isin(found[agents], old_agents))
            if type(learner) is type(old_learner) and len(rows):
                sources = np.searchsorted(old_agents, found[agents][rows])
                names = [pool.env.names[agent] for agent in agents]
                copier = _RowCopier(names, rows, sources, len(old_agents))
                group["learner"] = copier.copy(group["learner"], old_group["learner"])
    pool.load_state_dict(state)


class _RowCopier:
    """Copies agents' rows between two states. What has no agent axis stays as it was set up."""

    def __init__(self, names: list[str], rows: Array, sources: Array, old_size: int) -> None:
        self._names, self._heirs = set(names), {names[row] for row in rows}
        self._rows, self._sources, self._sizes = rows, sources, (len(names), old_size)

    def copy(self, new: Any, old: Any) -> Any:
        if isinstance(new, dict) and isinstance(old, dict):
            if new and set(new) <= self._names:  # a learner that keeps a state for each agent
                return {name: old[name] if name in self._heirs else new[name] for name in new}
            return {key: self.copy(value, old.get(key)) for key, value in new.items()}
        if isinstance(new, list) and isinstance(old, list) and len(new) == len(old):
            return [self.copy(*pair) for pair in zip(new, old, strict=True)]
        if not (isinstance(new, np.ndarray | torch.Tensor) and type(old) is type(new)):
            return new
        if new.ndim != old.ndim or (*new.shape[:1], *old.shape[:1]) != self._sizes:
            return new
        # Tables are padded to the fleet's largest model, and padding may come and go. A network
        # of another shape has nothing to pass on.
        if isinstance(new, torch.Tensor) and new.shape[1:] != old.shape[1:]:
            return new
        common: Any = [
            slice(min(sizes)) for sizes in zip(new.shape[1:], old.shape[1:], strict=True)
        ]
        result: Any = new.detach().clone() if isinstance(new, torch.Tensor) else new.copy()
        source: Any = old
        result[self._rows, *common] = source[self._sources, *common]
        return result
