"""Handing what one fleet has learned to another, in which agents may have joined or left."""

import copy
from typing import Any, NamedTuple

import numpy as np
import torch

from dcc.agents.learner import LocalLearner
from dcc.agents.local_env import LocalEnv
from dcc.arrays import Array, State
from dcc.errors import InputError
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
    olds = earlier_pool.learners, earlier_pool.members, earlier_pool.state_dict()["groups"]
    for learner, agents, group in zip(pool.learners, pool.members, state["groups"], strict=True):
        env = pool.env.subgroup(agents)
        for old_learner, old_agents, old in zip(*olds, strict=True):
            related = np.isin(matches[agents], old_agents)
            causes = changes + ["the learner is another"] * (type(learner) is not type(old_learner))
            whole = related & same[agents] & (not causes)
            for chosen in (rows for rows in (whole, related & ~whole) if rows.any()):
                sources = np.searchsorted(old_agents, matches[agents][chosen])
                copier = _RowCopier(
                    list(env.names), np.flatnonzero(chosen), sources, len(old_agents)
                )
                if chosen is whole:
                    new, kept = copier.copy(group["learner"], old["learner"]), "everything"
                else:
                    new, kept = _carry_over(learner, env, group["learner"], old["learner"], copier)
                if copier.misfit:
                    kept = None
                    causes = causes or ["the learner's arrays have other shapes"]
                elif kept:
                    group["learner"], learned[agents[chosen]] = new, True
                    group["changed"] = group["changed"] or old["changed"]
                if kept != "everything":
                    fate = f"only budgets{f' and {kept}' if kept else ''}, because "
                    fate += " and ".join(causes or ["the costs or the start have changed"])
                    fates.setdefault(fate, np.zeros_like(learned))[agents[chosen]] = True
    pool.load_state_dict(state)
    losses += [f"Agent {some_of(problem.names, who)}: {fate}." for fate, who in fates.items()]
    return Legacy(matches, learned, losses)


def _match(
    problem: SharedResourceProblem, earlier: SharedResourceProblem
) -> tuple[Array, Array, list[str]]:
    """`Legacy.matches`, whose model is just the same [N], and who was left out."""
    if (problem.actions, problem.resources) != (earlier.actions, earlier.resources):
        raise InputError("A run can only start from one with the same actions and resources.")
    positions = {name: position for position, name in enumerate(earlier.names)}
    matches = np.array([positions.get(name, -1) for name in problem.names])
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

    def __init__(self, names: list[str], rows: Array, sources: Array, old_size: int) -> None:
        self._names, self._heirs = set(names), {names[row] for row in rows}
        self._rows, self._sources, self._sizes = rows, sources, (len(names), old_size)
        self.misfit = False  # whether some network had another shape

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
            self.misfit = True
            return new
        common: Any = [
            slice(min(sizes)) for sizes in zip(new.shape[1:], old.shape[1:], strict=True)
        ]
        result: Any = new.detach().clone() if isinstance(new, torch.Tensor) else new.copy()
        source: Any = old
        result[self._rows, *common] = source[self._sources, *common]
        return result
