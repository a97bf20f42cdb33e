"""The agents' side of the boundary: a learner, and the policies that it has found.

Policies never leave a group while it trains. Its methods take and return a few numbers an agent.
"""

import copy
from typing import NamedTuple

import numpy as np
import torch

from dcc.arrays import Array, State
from dcc.errors import require_finite
from dcc.learner.base import LocalLearner
from dcc.learner.local_env import LocalEnv
from dcc.learner.measurement import Measurement, run_policy, run_table
from dcc.learner.policy import Abstaining, Blend, Policy, TablePolicy
from dcc.learner.storage import policy_state, restore_policy


class Report(NamedTuple):
    """What agents tell the coordinator of one policy."""

    cost: Array  # [N] local cost
    usage: Array  # [N, L, K], or in a detailed report the profile [N, T, K]

    def unless(self, agents: Array, other: "Report") -> "Report":
        """This report, but `other` for the `agents` [N] marked."""
        usage = np.where(agents[:, None, None], other.usage, self.usage)
        return Report(np.where(agents, other.cost, self.cost), usage)


class _Held(NamedTuple):
    policy: Policy
    occupancy: Array | None = None  # [N, L, S], once measured on a finite problem


class AgentGroup:
    """The agents of one learner. They hold policies under names that the coordinator chooses."""

    def __init__(self, learner: LocalLearner, env: LocalEnv, seed: int, episodes: int) -> None:
        self.env = env
        self.learner = learner
        self._episodes = episodes
        self._held: dict[str, _Held] = {}
        self._saved: State = {}
        self._learning_steps = 0
        self._evaluation_steps = 0
        learner.setup(env, seed)

    def learn(self, price: Array, steps: int, planning_steps: int, seed: int) -> dict[str, Array]:
        """Learn at `price` [N, L, K], for `planning_steps` if the learner replans."""
        if self.learner.replans:
            steps = planning_steps if self.learner.default_steps else 0
        figures = self.learner.learn(torch.tensor(price, dtype=torch.float32), steps, seed) or {}
        self._learning_steps += steps
        answer = {}
        for name, value in figures.items():
            answer[name] = np.resize(torch.as_tensor(value).numpy(force=True), self.env.n_agents)
            require_finite(answer[name], name, self.env.names)
        return answer

    def hold(self, name: str, abstain: bool) -> None:
        """Keep the learner's present policy, or its best effort without the resources."""
        policy = self.learner.policy()
        if self.env.n_states is not None:
            table = policy.tabulate(self.env, abstain=abstain)
            require_finite(table.reshape(len(table), -1).sum(1), "policy", self.env.names)
            policy = TablePolicy(table)
        elif abstain:
            policy = Abstaining(policy, self.env.uses)
        self._held[name] = _Held(policy)

    def measure(self, name: str, seed: int, detailed: bool, care: int) -> Report:
        """Estimate what a held policy costs and uses. `care` multiplies the episodes run."""
        policy = self._held[name].policy
        measured = self._measure(policy, self._episodes * care, seed)
        require_finite(measured.cost, "local cost", self.env.names)
        self._held[name] = _Held(policy, measured.occupancy)
        usage = measured.profile if detailed else self.env.clock.by_slot(measured.profile)
        return Report(measured.cost, usage)

    def mix(self, weights: Array, name: str, parts: tuple[str, ...]) -> None:
        """Hold, as `name`, the mixture of the measured policies `parts` by `weights` [N, P]."""
        if self.env.n_states is None:
            used = np.flatnonzero(weights.any(0))
            policies = [self._held[parts[index]].policy for index in used]
            self._held[name] = _Held(Blend(policies, weights[:, used]))
            return
        # Weighting by occupancy gives one stationary policy with the mixture's cost and usage.
        mixed = np.zeros_like(self._table(parts[0]))
        for part, weight in zip(parts, weights.T.astype(np.float32), strict=True):
            rows, occupancy = np.flatnonzero(weight), self._held[part].occupancy
            assert occupancy is not None
            share = weight[rows, None, None] * (occupancy[rows] + np.float32(1e-12))
            mixed[rows] += self._table(part)[rows] * share[..., None]
        mixed /= np.einsum("...a->...", mixed)[..., None]
        self._held[name] = _Held(TablePolicy(mixed))

    def choose(self, take: Array, name: str, other: str) -> None:
        """Replace the policy `name` by `other` for the agents marked in `take` [N]."""
        if take.all() or name not in self._held:
            self._held[name] = self._held[other]
        elif take.any():
            table = np.where(take[:, None, None, None], self._table(other), self._table(name))
            self._held[name] = _Held(TablePolicy(table))

    def improve(self, price: Array, name: str, start: str, stride: float) -> bool:
        """Hold, as `name`, `start` moved toward a better answer to `price` [N, T, K], if any."""
        table = self._table(start)
        better = self.learner.improve(table, price)
        moved = table if better is None else table + np.float32(stride) * (better - table)
        self._held[name] = _Held(TablePolicy(moved))
        return better is not None

    def forget_but(self, names: tuple[str, ...]) -> None:
        self._held = {name: _Held(self._held[name].policy) for name in names}
        self._saved = {}

    def fork(self) -> None:
        """Remember the learner's state, for `rewind`. A planner has nothing to unlearn."""
        if not self.learner.replans:
            self._saved = copy.deepcopy(self.learner.state_dict())

    def rewind(self) -> None:
        if not self.learner.replans:
            self.learner.load_state_dict(copy.deepcopy(self._saved))

    def samples(self) -> tuple[int, int]:
        """Each agent's learning steps and evaluation steps so far."""
        return self._learning_steps, self._evaluation_steps

    def policy_state(self, name: str) -> State:
        return policy_state(self._held[name].policy)

    def state_dict(self) -> State:
        return {
            "learner": self.learner.state_dict(),
            "held": {name: self.policy_state(name) for name in self._held},
            "samples": list(self.samples()),
        }

    def load_state_dict(self, state: State) -> None:
        state = copy.deepcopy(state)
        self.learner.load_state_dict(state["learner"])
        self._learning_steps, self._evaluation_steps = state["samples"]
        self._held = {
            name: _Held(restore_policy(saved, lambda _: self.learner.policy()))
            for name, saved in state["held"].items()
        }

    def _table(self, name: str) -> Array:
        return self._held[name].policy.tabulate(self.env)

    def _measure(self, policy: Policy, episodes: int, seed: int) -> Measurement:
        env = self.env
        if env.n_states is None:
            measured = run_policy(env, policy, episodes, seed)
        elif known := self.learner.measure(policy.tabulate(env)):
            return known
        else:
            measured = run_table(env, policy.tabulate(env), episodes, seed)
        self._evaluation_steps += episodes * (env.clock.skipped + env.clock.steps)
        return measured
