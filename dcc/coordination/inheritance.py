"""Handing what one fleet has learned to another, in which agents may have joined or left."""

import copy
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch

from dcc.agents.learner import LocalLearner
from dcc.agents.local_env import LocalEnv
from dcc.agents.pooled import Pooled
from dcc.arrays import Array, State
from dcc.errors import InputError
from dcc.names import composed, speller
from dcc.pool.local import AgentPool
from dcc.problem.base import SharedResourceProblem
from dcc.problem.finite import finite
from dcc.training.diagnosis import some_of


class Legacy(NamedTuple):
    """What the agents of a new run have from an earlier one."""

    matches: Array  # [N] each one's earlier position, or -1 if it is new or moves otherwise
    learned: Array  # [N] whether it has its earlier samples or networks
    losses: list[str]  # sentences on what could not be kept, and why


def inherit(
    problem: SharedResourceProblem,
    pool: AgentPool,
    earlier: SharedResourceProblem,
    earlier_pool: AgentPool,
) -> Legacy:
    """Give each learner of `pool` all that still holds for its agents."""
    matches, same, losses = _match(problem, earlier)
    now, then = pool.clock, earlier_pool.clock
    changes = [
        f"{name} has changed from {getattr(then, name)} to {getattr(now, name)}"
        for name in ("slots", "discount", "criterion")
        if getattr(now, name) != getattr(then, name)
    ]
    state, learned = pool.state_dict(), np.zeros(problem.n_agents, bool)
    fates: dict[str, Array] = {}
    kept: str | None
    olds = list(_holders(earlier_pool, earlier_pool.state_dict()))
    for learner, agents, row_of, group, (holder, key) in _holders(pool, state):
        env = pool.env.subgroup(agents)
        known = np.flatnonzero((row_of >= 0) & (matches >= 0))[::-1]
        agents = agents.copy()
        agents[row_of[known]] = known  # for a kind, its first member that is not new
        for old_learner, old_agents, old_row_of, old, (old_holder, old_key) in olds:
            old_rows = np.where(matches[agents] < 0, -1, old_row_of[matches[agents]])
            related, old_names = old_rows >= 0, [earlier.names[agent] for agent in old_agents]
            causes = changes + ["the learner is another"] * (type(learner) is not type(old_learner))
            whole = related & same[agents] & (not causes)
            for chosen in (rows for rows in (whole, related & ~whole) if rows.any()):
                rows = np.flatnonzero(chosen)
                copier = _RowCopier(list(env.names), rows, old_rows[chosen], old_names)
                states, heirs = (holder[key], old_holder[old_key]), np.isin(row_of, rows)
                if chosen is whole:
                    new, kept = copier.copy(*states), "everything"
                else:
                    new, kept = _carry_over(learner, env, *states, copier)
                if copier.misfit:
                    kept = None
                    causes = causes or ["the learner's arrays have other shapes"]
                elif kept:
                    holder[key], learned[heirs] = new, True
                    group["changed"] = group["changed"] or old["changed"]
                if kept != "everything":
                    fate = f"only budgets{f' and {kept}' if kept else ''}, because "
                    fate += " and ".join(causes or ["the costs or the start have changed"])
                    fates.setdefault(fate, np.zeros_like(learned))[heirs] = True
    pool.load_state_dict(state)
    losses += [f"Agent {some_of(problem.names, who)}: {fate}." for fate, who in fates.items()]
    return Legacy(matches, learned, losses)


def _holders(pool: AgentPool, state: State) -> Iterator[tuple[Any, ...]]:
    """For each group: its learner, the agents whose rows that has, each agent's row or -1, the
    group's state, and where in it the learner's lies. Under `pool`, a row serves a whole kind.
    """
    for learner, agents, group in zip(pool.learners, pool.members, state["groups"], strict=True):
        row_of, place = np.full(pool.env.n_agents, -1), (group, "learner")
        row_of[agents] = rows = learner._rows(agents)
        if isinstance(learner, Pooled):
            learner, place = learner.learner, (group["learner"], "shared")
        first = agents[np.unique(rows, return_index=True)[1]]
        yield learner, first, pool.cohorts.led(row_of), group, place


def _match(
    problem: SharedResourceProblem, earlier: SharedResourceProblem
) -> tuple[Array, Array, list[str]]:
    """`Legacy.matches`, whose model is just the same [N], and who was left out."""
    now, then = (
        [[*map(composed, names)] for names in (each.actions, each.resources)]
        for each in (problem, earlier)
    )
    if now != then:
        raise InputError("A run can only start from one with the same actions and resources.")
    positions = {name: position for position, name in enumerate(earlier.names)}
    matches = np.array([positions.get(name, -1) for name in map(speller(positions), problem.names)])
    if (new := matches < 0).all():
        raise InputError("No agent has the name of one in the run to start from.")
    same, other = ~new, np.zeros_like(new)
    if problem.is_finite and earlier.is_finite:
        model, old_model = finite(problem).model, finite(earlier).model
        kinds = np.column_stack([model.kind, old_model.kind[matches]])
        for pair in np.unique(kinds[~new], axis=0):
            agents = (kinds == pair).all(1) & ~new
            slots = [
                (model.kinds[pair[0] + slot], old_model.kinds[pair[1] + slot % old_model.period])
                for slot in range(model.period)
            ]
            moves = model.period == old_model.period and all(a.moves_like(b) for a, b in slots)
            same[agents], other[agents] = moves and all(a.matches(b) for a, b in slots), not moves
    reasons = {"it is new": new, "its states or transitions have changed": other}
    losses = [
        f"Agent {some_of(problem.names, who)}: nothing, because {reason}."
        for reason, who in reasons.items()
        if who.any()
    ]
    return np.where(other, -1, matches), same, losses


def _carry_over(
    learner: LocalLearner, env: LocalEnv, new: State, old: State, copier: "_RowCopier"
) -> tuple[State, str | None]:
    """The state after `LocalLearner.carry_over`, on a copy: the learner itself may be remote."""
    if type(learner).carry_over is LocalLearner.carry_over:
        return new, None
    learner = copy.deepcopy(learner)
    learner.setup(env, 0)
    learner.load_state_dict(copy.deepcopy(new))
    kept = learner.carry_over(old, copier.copy)
    return learner.state_dict(), kept


class _RowCopier:
    """Copies agents' rows between two states. What has no agent axis stays as it was set up."""

    def __init__(self, names: list[str], rows: Array, sources: Array, old_names: list[str]) -> None:
        self._names = set(names)
        self._heirs = {names[row]: old_names[at] for row, at in zip(rows, sources, strict=True)}
        self._rows, self._sources, self._sizes = rows, sources, (len(names), len(old_names))
        self.misfit = False  # whether some network had another shape

    def copy(self, new: Any, old: Any) -> Any:
        if isinstance(new, dict) and isinstance(old, dict):
            if new and set(new) <= self._names:  # a learner that keeps a state for each agent
                return new | {name: old[self._heirs[name]] for name in new.keys() & self._heirs}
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
            self.misfit = True
            return new
        common: Any = [
            slice(min(sizes)) for sizes in zip(new.shape[1:], old.shape[1:], strict=True)
        ]
        result: Any = new.detach().clone() if isinstance(new, torch.Tensor) else new.copy()
        source: Any = old
        result[self._rows, *common] = source[self._sources, *common]
        return result
