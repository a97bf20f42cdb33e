"""Which learner serves which agents, and whether it can."""

from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase
from typing import Any, TypeAlias

import numpy as np

from dcc import plugins
from dcc.agents.learner import LocalLearner
from dcc.agents.local_env import LocalEnv
from dcc.arrays import Array
from dcc.errors import InputError, suggest
from dcc.names import composed, speller
from dcc.problem.base import SharedResourceProblem, action_kind
from dcc.problem.clock import Criterion
from dcc.problem.finite import finite
from dcc.settings import prefer

_MOST_GROWTH, _POOLED_STEPS = 100, 1_600_000

LearnerSpec: TypeAlias = LocalLearner | str | Mapping[str, Any]
"""A learner, its name, or a table of its `name` and settings."""

Agents: TypeAlias = Sequence[str | int] | None

Learners: TypeAlias = LearnerSpec | Sequence[tuple[LearnerSpec, Agents] | Mapping[str, Any]] | None
"""One learner for all, or a list of groups: (learner, agents) pairs, or tables with `agents`.

Agents are positions, names or patterns such as "roof-*". None stands for all the rest.
"""


def named(problem: SharedResourceProblem, learners: Learners = None) -> Any:
    """`learners`, as a table with a name if it is None, a bare name or a table without one."""
    if not isinstance(learners, str | Mapping | None):
        return learners
    table = {"name": learners} if isinstance(learners, str) else learners or {}
    usual = problem.usual_settings.get("learner", "q-learning" if problem.is_finite else "ppo")
    return {"name": usual, **table}


def default_steps(
    learner: LocalLearner | type[LocalLearner], problem: SharedResourceProblem
) -> int:
    """Each agent's learning steps in a run that does not say."""
    states = int(finite(problem).model.states.max()) if problem.is_finite else 0
    grown = min(learner.steps_per_state * states, _MOST_GROWTH * learner.default_steps)
    return max(learner.default_steps, grown)


def pooled_steps(learner: LocalLearner, problem: SharedResourceProblem, kinds: int) -> int:
    """As `default_steps`, for a kind. All its members bear a table's errors, so it draws more."""
    own = default_steps(learner, problem)
    return max(own, min(own * problem.n_agents // kinds, _POOLED_STEPS) * learner.needs_model)


def all_estimate(learners: Sequence[LocalLearner], problem: SharedResourceProblem) -> bool:
    """Whether dual ascent can go by what these learners saw in their own rollouts."""
    return not problem.is_finite and all(learner._can_estimate() for learner in learners)


def measuring_episodes(env: LocalEnv, round_steps: int, usual: int, estimated: bool = False) -> int:
    """So few that a round's measurements add about a quarter to its steps, where that will do.

    It does if the learners have `estimated` the rest, and for continuous actions it has to.
    """
    runs = 18 if estimated else 30  # a round runs about four policies
    fewer = max(4, round_steps // (runs * env.clock.episode_steps))
    return min(usual, fewer) if estimated or env.box is not None else usual


def assign(
    problem: SharedResourceProblem, learners: Learners, criterion: Criterion
) -> list[tuple[LocalLearner, Array]]:
    """Each group's learner and fleet positions. Every agent is in exactly one group."""
    pairs = [
        _pair(group) for group in (learners if isinstance(learners, list | tuple) else [learners])
    ]
    groups = [None if agents is None else _positions(problem, agents) for _, agents in pairs]
    claims = np.zeros(problem.n_agents, int)
    for group in groups:
        if group is not None:
            claims[group] += 1
    rest = np.flatnonzero(claims == 0)
    claims[rest] += sum(group is None for group in groups)
    if (claims != 1).any():
        agent = int(np.argmax(claims != 1))
        raise InputError(
            f"Agent {problem.names[agent]!r} is in {claims[agent]} groups of learners, "
            "but should be in exactly one."
        )
    assigned = [
        (plugins.build("learner", spec, LocalLearner), rest if group is None else group)
        for (spec, _), group in zip(pairs, groups, strict=True)
    ]
    if len({id(learner) for learner, _ in assigned}) < len(assigned):
        raise InputError("Two groups have the same learner object. Give each its own.")
    for learner, _ in assigned:
        refuse_unfit(type(learner), problem, criterion)
        suit_problem(learner, problem)
    return [(learner, agents) for learner, agents in assigned if len(agents)]


def suit_problem(settings: object, problem: SharedResourceProblem) -> None:
    """Take any other defaults that a learner or a baseline has for this kind of problem."""
    if action_kind(problem) == "continuous":
        prefer(settings, getattr(settings, "continuous_defaults", {}))
    elif not problem.is_finite:
        prefer(settings, getattr(settings, "simulated_defaults", {}))


def describe_groups(
    problem: SharedResourceProblem, groups: Sequence[tuple[LocalLearner, Array]]
) -> Any:
    """The table, or list of tables, from which `assign` makes these groups again."""
    if len(groups) == 1:
        return plugins.describe("learner", groups[0][0])
    return [
        plugins.describe("learner", learner) | {"agents": [problem.names[i] for i in agents]}
        for learner, agents in groups
    ]


def refuse_unfit(
    learner: type[LocalLearner], problem: SharedResourceProblem, criterion: Criterion
) -> None:
    """Raise, with the names of those that can, if `learner` cannot serve this problem."""
    if reason := _objection(learner, problem, criterion):
        able = [
            name
            for name in plugins.BUILT_IN["learner"]
            if not _objection(plugins.find("learner", name), problem, criterion)
        ]
        remedy = f"These can: {', '.join(able)}." if able else "Use the discounted criterion."
        raise InputError(
            f"The learner {plugins.name_of('learner', learner)} cannot serve "
            f"{type(problem).__name__}: {reason}. {remedy}"
        )


def _pair(group: Any) -> tuple[LearnerSpec, Agents]:
    if isinstance(group, Mapping):
        return {key: value for key, value in group.items() if key != "agents"}, group.get("agents")
    return (group[0], group[1]) if isinstance(group, list | tuple) else (group, None)


def _objection(
    learner: type[LocalLearner], problem: SharedResourceProblem, criterion: Criterion
) -> str | None:
    if not isinstance(problem, learner._problem_class):
        return f"it is for {learner._problem_class.__name__} alone"
    if learner.needs_model and not problem.is_finite:
        return "it needs a finite model"
    if (kind := action_kind(problem)) not in learner.action_kinds:
        return f"its action_kinds do not include {kind!r}"
    if criterion == "average" and not learner.supports_average:
        return "it does not learn for the average criterion"
    return None


def _positions(problem: SharedResourceProblem, agents: Sequence[str | int]) -> Array:
    index = {name: position for position, name in enumerate(problem.names)}
    found: list[int] = []
    for agent in map(speller(index), [agents] if isinstance(agents, str) else agents):
        if not isinstance(agent, str):
            if not 0 <= agent < problem.n_agents:
                raise InputError(f"There is no agent {agent}: they run from 0 to {len(index) - 1}.")
            found.append(agent)
        elif agent in index:
            found.append(index[agent])
        elif matches := [at for name, at in index.items() if _fits(name, agent)]:
            found += matches
        else:
            raise InputError(f"No agent is named {agent!r}. {suggest(agent, problem.names)}")
    return np.unique(np.array(found, dtype=int))


def _fits(name: str, pattern: str) -> bool:
    return fnmatchcase(composed(name), composed(pattern))
