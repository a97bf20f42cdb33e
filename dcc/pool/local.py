"""All agents, as the coordinator reaches them. Every number that crosses is counted."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import nn

from dcc.agents.continuous import joined
from dcc.agents.learner import LocalLearner
from dcc.agents.local_env import LocalEnv
from dcc.agents.policy import Joined, Policy, TablePolicy
from dcc.agents.pooled import Pooled
from dcc.agents.shared import ByCohort
from dcc.agents.storage import restore_policy
from dcc.agents.values import ValueTable, checked_values
from dcc.alike import Alike
from dcc.arrays import Array, State
from dcc.exact.chains import Chains
from dcc.pool.group import AgentGroup
from dcc.pool.link import Link, R
from dcc.pool.messages import PolicyId, Role, SlotReport, StepReport
from dcc.pool.networks import NetworkGroup
from dcc.pool.pooling import Groups
from dcc.pool.tables import TableGroup

Call = tuple[str, tuple[Any, ...]]


def make_group(learner: LocalLearner, env: LocalEnv, seed: int, episodes: int) -> AgentGroup:
    return (TableGroup if env.is_finite else NetworkGroup)(learner, env, seed, episodes)


class AgentPool:
    """All groups of agents, in this process. Methods are a group's, on whole-fleet arrays.

    A group's `members` are only the leaders of `cohorts`, and answer for the rest.
    """

    def __init__(
        self, env: LocalEnv, groups: Groups, cohorts: Alike, seed: int, episodes: int
    ) -> None:
        self.env, self.clock, self.cohorts = env, env.clock, cohorts
        self.learners = [learner for learner, _ in groups]
        self.members = [self._leaders(agents) for _, agents in groups]
        self._groups: list[AgentGroup] = []  # those in this process
        self.sent = self.received = 0  # numbers, by each agent
        self._rehearsed_steps = 0  # on the simulator, after the last round
        self.late = np.zeros(env.n_agents, bool)  # whose answers in this round are old ones
        self.link = Link(env, cohorts)
        self._seed, self._episodes = seed, episodes
        self._start()

    @property
    def reported(self) -> Array:
        """Whose reports of this round the coordinator has, [N]."""
        return ~(self.cohorts.led(self.late) | self.link.lost)

    def listen(self) -> Array:
        """Begin a new exchange, with its own lost reports. Returns who is heard in it, [N]."""
        self.link.redraw()
        return self.reported

    def learn(self, price: Array, steps: int, planning_steps: int, seed: int) -> dict[str, Array]:
        """Each learner's metrics, [N]: NaN for the agents of a learner without that one."""
        metrics: dict[str, Array] = {}
        answers = self._call("learn", steps, planning_steps, seed, rows=price)
        for agents, answer in zip(self.members, answers, strict=True):
            for name, values in answer.items():
                metrics.setdefault(name, np.full(self.env.n_agents, np.nan))[agents] = values
        return {name: self.cohorts.led(values) for name, values in metrics.items()}

    def hold(self, target: PolicyId, but_for: int | None = None) -> None:
        self._call("hold", target, but_for)

    def measure_slots(self, policy: PolicyId, seed: int, episode_factor: int = 1) -> SlotReport:
        return self.link.delivered(
            self._reports(self._call("measure_slots", policy, seed, episode_factor))
        )

    def estimate_slots(self, policy: PolicyId, seed: int) -> SlotReport:
        return self.link.delivered(self._reports(self._call("estimate_slots", policy, seed)))

    def measure_steps(self, policy: PolicyId, seed: int, episode_factor: int = 1) -> StepReport:
        return self.link.delivered(
            self._reports(self._call("measure_steps", policy, seed, episode_factor))
        )

    def mix(self, target: Role, parts: Sequence[PolicyId], weights: Array) -> None:
        self._call("mix", target, tuple(parts), rows=weights)

    def blend(self, target: Role, parts: Sequence[PolicyId], weights: Array) -> None:
        self._call("blend", target, tuple(parts), rows=weights)

    def measure_opening(self, policy: PolicyId, seed: int, factor: int) -> tuple[StepReport, float]:
        reports, episodes = zip(*self._call("measure_opening", policy, seed, factor), strict=True)
        return self._reports(reports), min(episodes)

    def by_shared_errors(self) -> Alike:
        """Agents whose reports err together, since they rest on the same counted transitions."""
        source = np.arange(self.env.n_agents)
        for learner, agents in zip(self.learners, self.members, strict=True):
            if isinstance(learner, Pooled) and learner.shares_counts:
                source[agents] = Alike.of(learner._rows(agents)).led(agents)
        return Alike.of(self.cohorts.led(source))

    def count_rehearsal(self, steps: int, offers: int, sampled: bool) -> None:
        """Each agent has sent so many `offers` in each of these `steps`, and got one answer."""
        prices = self.env.slots * self.env.n_resources
        self.sent, self.received = self.sent + steps * offers, self.received + steps + prices
        self._rehearsed_steps += steps * sampled

    def choose(self, target: Role, source: PolicyId, take: Array) -> None:
        self._call("choose", target, source, rows=take)

    def improve(self, target: PolicyId, source: PolicyId, price: Array, damping: float) -> Array:
        """Returns which agents [N] have a learner that can."""
        return self._by_group(self._call("improve", target, source, damping, rows=price))

    def has_changed(self) -> Array:
        return self._by_group(self._call("has_changed"))

    def tidy(self) -> None:
        self._call("tidy")

    def fork(self) -> None:
        self._call("fork")

    def rewind(self) -> None:
        self._call("rewind")

    def samples(self) -> tuple[int, int]:
        """The most learning steps, and the most evaluation steps, that any agent has taken."""
        learning, evaluation = zip(*self._call("samples"), strict=True)
        return max(learning), max(evaluation) + self._rehearsed_steps

    def pooled_samples(self) -> dict[str, int]:
        """Under `pool`: who draws samples, and how many the whole fleet has drawn."""
        pairs = zip(self.learners, self.members, strict=True)
        rows = np.array(
            [(learner._rows(agents).max() + 1, len(agents)) for learner, agents in pairs]
        )
        learning, evaluation = (rows * self._call("samples")).sum(0).tolist()
        return {
            "kinds": int(rows[:, 0].sum()),
            "cohorts": len(self.cohorts.leaders),
            "fleet_learning_steps": learning,
            "fleet_evaluation_steps": evaluation + self.env.n_agents * self._rehearsed_steps,
        }

    def can_tell_apart(self, theta: Array) -> bool:
        """Whether budgets `theta` are equal among all agents that must face one price."""
        pooled = (each for each in self.learners if isinstance(each, Pooled))
        groups = [
            self.cohorts,
            *(each.fleet_kinds for each in pooled if not each.answers_any_price),
        ]
        return all(np.array_equal(alike.led(theta), theta) for alike in groups)

    def begin_round(self) -> None:
        """Before a round's first call."""

    def end_round(self) -> None:
        """After a round's last call, when the groups' states are whole."""

    def wait(self) -> None:
        """From now on, let no group be late."""

    def close(self) -> None:
        """Let go of whatever runs the groups."""

    def policy(self, role: PolicyId) -> Policy:
        """Collect a held policy. Training never does: it is for results and for watching."""
        pairs = zip(self._collect("policy_state", role), self.members, strict=True)
        parts = [restore_policy(state, self.blank_policy, agents) for state, agents in pairs]
        if not self.env.is_finite:
            parts, members = self._for_all(parts)
            return parts[0] if len(parts) == 1 else joined(parts, members)
        if len(parts) == 1 and not self.cohorts.any:
            return parts[0]
        return TablePolicy._keeping(self._gather([part.tabulate(self.env) for part in parts]))

    def abstaining_table(self) -> Array:
        return self._gather(self._collect("abstaining_table"))

    def bid_values(self, price: Array) -> nn.Module:
        """Collect the values from which agents bid, if later steps pay `price` [N, L, K]."""
        pairs = zip(self._collect("bid_values", price), self.members, strict=True)
        parts = [restore_policy(state, self.blank_values, agents) for state, agents in pairs]
        if self.env.is_finite:
            return ValueTable(self._gather([part.values.numpy() for part in parts]))
        parts, members = self._for_all(parts)
        return parts[0] if len(parts) == 1 else Joined(parts, members)

    def learned_chains(self) -> Chains | None:
        """Collect the models that learners plan on, with a row for each agent, if all have one."""
        parts = self._collect("learned_chains")
        if any(part is None for part in parts):
            return None
        numbers = {
            name: self._gather([getattr(part, name)[part.rows()].astype(float) for part in parts])
            for name in ("weight", "total", "cost", "start")
        }
        return Chains.known(self.env.model, self.env.agents).with_own_rows(**numbers)

    def blank_policy(self, agents: Array | None) -> Policy:
        """A policy to fill in, of some agents of one group, however the fleet is sharded."""
        return self._set_up(agents)[0].policy()

    def blank_values(self, agents: Array | None) -> nn.Module:
        learner, env = self._set_up(agents)
        return checked_values(learner, env, np.zeros((env.n_agents, env.slots, env.n_resources)))

    def state_dict(self) -> State:
        traffic = {"sent": self.sent, "received": self.received}
        return {"members": self.members, "groups": self._states()} | traffic

    def load_state_dict(self, state: State) -> None:
        members = state["members"]
        if len(members) != len(self.members) or not all(map(np.array_equal, members, self.members)):
            # A learner's state cannot be split in general, so a run keeps the shards that it had.
            self.learners = [self._learner_for(agents) for agents in members]
            self.members = members
            self._start()
        self._load(state["groups"])
        self.sent, self.received = state["sent"], state["received"]

    def _set_up(self, agents: Array | None) -> tuple[LocalLearner, LocalEnv]:
        """A learner of just these agents, with their view of the problem."""
        agents = self._leaders(self.env.agents if agents is None else agents)
        for group in self._groups:
            if np.array_equal(group.env.agents, agents):
                return group.learner, group.env
        learner, env = self._learner_for(agents), self.env.subgroup(agents)
        learner.setup(env, self._seed)
        return learner, env

    def _leaders(self, agents: Array) -> Array:
        return agents[np.isin(agents, self.cohorts.leaders)]

    def _view(self, learner: LocalLearner, agents: Array) -> LocalEnv:
        """A cohort's policy is run by members of its whole kind, since it may itself be small."""
        view = self.env.subgroup(agents)
        if self.cohorts.any and isinstance(learner, Pooled):
            return view.with_kin(learner.fleet_kinds, self.cohorts.leaders)
        return view

    def _for_all(self, parts: list[Any]) -> tuple[list[Any], list[Array]]:
        """The groups' modules for their whole cohorts, and the agents that each then serves."""
        if not self.cohorts.any:
            return parts, self.members
        leader = self.cohorts.led(self.env.agents)
        members = [np.flatnonzero(np.isin(leader, leaders)) for leaders in self.members]
        return [*map(ByCohort, parts, (leader[agents] for agents in members))], members

    def _learner_for(self, agents: Array) -> LocalLearner:
        """A copy of the learner that these agents were given, to be set up anew."""
        pairs = zip(self.learners, self.members, strict=True)
        return copy.deepcopy(next(learner for learner, group in pairs if agents[0] in group))

    def _start(self) -> None:
        self._groups = [
            make_group(learner, self._view(learner, agents), self._seed, self._episodes)
            for learner, agents in zip(self.learners, self.members, strict=True)
        ]

    def _states(self) -> list[State]:
        return [group.state_dict() for group in self._groups]

    def _load(self, states: list[State]) -> None:
        for group, state in zip(self._groups, states, strict=True):
            group.load_state_dict(state)

    def _dispatch(self, calls: Sequence[Call]) -> list[Any]:
        """Make one call on each group."""
        pairs = zip(self._groups, calls, strict=True)
        return [getattr(group, method)(*arguments) for group, (method, arguments) in pairs]

    def _collect(self, method: str, *arguments: Any) -> list[Any]:
        """A call that changes nothing, and that no group may be late for."""
        return self._call(method, *arguments)

    def _call(self, method: str, *arguments: Any, rows: Array | None = None) -> list[Any]:
        if rows is None:
            return self._dispatch([(method, arguments)] * len(self.members))
        self.received += rows[0].size
        return self._dispatch([(method, (rows[agents], *arguments)) for agents in self.members])

    def _reports(self, answers: Sequence[R]) -> R:
        """The groups' reports as one. Usage crosses once: by amount, if it is split."""
        parts = [self._gather(part) for part in zip(*answers, strict=True) if part[0] is not None]
        self.sent += 1 + parts[-1][0].size
        return type(answers[0])(*parts)

    def _by_group(self, answers: Sequence[bool]) -> Array:
        pairs = zip(self.members, answers, strict=True)
        return self._gather([np.full(len(agents), answer) for agents, answer in pairs])

    def _gather(self, parts: Sequence[Array]) -> Array:
        whole = np.empty((len(self.cohorts.leaders), *parts[0].shape[1:]), parts[0].dtype)
        for agents, part in zip(self.members, parts, strict=True):
            whole[self.cohorts.sort[agents]] = part
        return whole[self.cohorts.sort] if self.cohorts.any else whole
