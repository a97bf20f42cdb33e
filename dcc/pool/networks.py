"""Agents without a finite model, who hold policies as their learner made them."""

import copy
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from dcc.agents.continuous import abstaining, blended
from dcc.agents.learner import LocalLearner
from dcc.agents.local_env import LocalEnv
from dcc.agents.measurement import estimate_of
from dcc.agents.policy import Blend
from dcc.arrays import Array, State
from dcc.pool.group import AgentGroup
from dcc.pool.messages import PolicyId, Role, SlotReport, StepReport

_RATE = 0.2


class _Expected(NamedTuple):
    """What a policy should cost and use: `figures` + `share` * bias."""

    figures: Array  # [N, 1 + L * K] the cost, and the usage by slot
    share: Array  # [N, 1] of the policy that is estimated rather than run


class NetworkGroup(AgentGroup):
    """A mixture keeps those of its parts that some agent follows.

    Where the learner has an estimate of a policy, dual ascent is told estimate + bias, at no cost
    in samples. Policies that a run may return are always run, which also tells the bias:

        bias += rate * (run - estimate - bias).
    """

    def __init__(self, learner: LocalLearner, env: LocalEnv, seed: int, episodes: int) -> None:
        super().__init__(learner, env, seed, episodes)
        self._expected: dict[PolicyId, _Expected] = {}
        self._bias: Array | None = None  # until the first run

    def hold(self, target: PolicyId, but_for: int | None) -> None:
        policy = self.learner.policy()
        with suppress(TypeError, RuntimeError):  # one that cannot be copied must stay as it is
            policy = copy.deepcopy(policy)
        if target == Role.ABSTAINING:
            policy = abstaining(policy, self.env, but_for)
        self._held[target] = policy
        self._expected.pop(target, None)
        if target != Role.ABSTAINING and (estimate := estimate_of(self.learner, self.env)):
            figures = self._figures(estimate.cost, estimate.profile)
            self._expected[target] = _Expected(figures, np.ones((len(figures), 1)))

    def estimate_slots(self, policy: PolicyId, seed: int) -> SlotReport:
        if self._bias is None or policy not in self._expected:
            return super().estimate_slots(policy, seed)
        figures = self._expected[policy].figures + self._bias
        usage = figures[:, 1:].reshape(len(figures), self.env.slots, -1)
        return SlotReport(figures[:, 0], usage.clip(0, self.env.usage.most[:, None]))

    def measure_steps(self, policy: PolicyId, seed: int, episode_factor: int) -> StepReport:
        report = super().measure_steps(policy, seed, episode_factor)
        run = self._figures(report.cost, report.profile)
        if policy == Role.ABSTAINING:
            self._expected[policy] = _Expected(run, np.zeros((len(run), 1)))
        elif policy in self._expected:
            figures, share = self._expected[policy]
            bias, rate = (0, 1) if self._bias is None else (self._bias, _RATE)
            self._bias = bias + rate * share * (run - figures - share * bias)
        return report

    def choose(self, take: Array, target: Role, source: PolicyId) -> None:
        super().choose(take, target, source)
        self._expected.pop(target, None)

    def tidy(self) -> None:
        super().tidy()
        self._expected = {}

    def state_dict(self) -> State:
        return super().state_dict() | {"bias": self._bias}

    def load_state_dict(self, state: State) -> None:
        super().load_state_dict(state)
        self._bias = copy.deepcopy(state.get("bias"))

    def mix(self, weights: Array, target: Role, parts: tuple[PolicyId, ...]) -> None:
        known = [self._expected[part] for part in parts if part in self._expected]
        self._expected.pop(target, None)
        if len(known) == len(parts) and target == Role.LAST:
            each = (
                np.stack(column, axis=2) * weights[:, None] for column in zip(*known, strict=True)
            )
            self._expected[target] = _Expected(*(column.sum(2) for column in each))
        policies: list[Any] = []
        columns = []
        for part, weight in zip(parts, weights.T, strict=True):
            policy = self._held[part]  # blends are flattened, or they would nest without end
            policies += list(policy.policies) if isinstance(policy, Blend) else [policy]
            columns.append(
                weight[:, None] * (policy.weights.numpy() if isinstance(policy, Blend) else 1)
            )
        weights = np.concatenate(columns, axis=1)
        used = np.flatnonzero(weights.any(0))
        self._held[target] = blended([policies[index] for index in used], weights[:, used])

    def _choose_some(self, take: Array, target: Role, source: PolicyId) -> None:
        self.mix(np.column_stack([~take, take]).astype(float), target, (target, source))

    def _figures(self, cost: Array, profile: Array) -> Array:
        return np.column_stack([cost, self.env.clock.by_slot(profile).reshape(len(cost), -1)])
