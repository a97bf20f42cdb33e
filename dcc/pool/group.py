"""The agents' side of the boundary: a learner, and the policies that it has found.

Policies never leave a group while it trains. Its methods take and return a few numbers an agent.
"""

import copy
import hashlib
from abc import ABC, abstractmethod

import numpy as np
import torch

from dcc.agents.fit import fault_of, size_fault
from dcc.agents.learner import LocalLearner
from dcc.agents.local_env import LocalEnv
from dcc.agents.measurement import Measurement, run_episodes
from dcc.agents.policy import Policy
from dcc.agents.storage import policy_state, restore_policy
from dcc.agents.values import checked_values
from dcc.arrays import Array, State
from dcc.errors import InputError, require_finite
from dcc.exact.chains import Chains
from dcc.exact.flow import flow
from dcc.pool.messages import PolicyId, Role, SlotReport, StepReport
from dcc.problem.clock import Opening


class AgentGroup(ABC):
    """The agents of one learner. A subclass says in which form they hold policies."""

    def __init__(self, learner: LocalLearner, env: LocalEnv, seed: int, episodes: int) -> None:
        self.env = env
        self.learner = learner
        self._episodes = episodes
        self._held: dict[PolicyId, Policy] = {}
        self._occupancy: dict[PolicyId, Array] = {}  # as last measured, if there are states
        self._fork: State = {}
        self._learning_steps = self._evaluation_steps = 0
        self._untrained: bytes | None = None  # the fingerprint of the policy before any learning
        self._changed = False
        learner.setup(env, seed)

    def learn(self, price: Array, steps: int, planning_steps: int, seed: int) -> dict[str, Array]:
        """Learn at `price` [N, L, K], for `planning_steps` if the learner replans."""
        if self.learner.replans:
            steps = planning_steps if self.learner.default_steps else 0
        if not self._changed:
            self._untrained = self._untrained or self._first_look()
        metrics = self.learner.learn(torch.tensor(price, dtype=torch.float32), steps, seed) or {}
        self._learning_steps += steps
        self._changed = self._changed or self._fingerprint() != self._untrained
        answer = {}
        for name, value in metrics.items():
            answer[name] = np.resize(torch.as_tensor(value).numpy(force=True), self.env.n_agents)
            require_finite(answer[name], name, self.env.names)
        return answer

    @abstractmethod
    def hold(self, target: PolicyId, but_for: int | None) -> None:
        """Keep the learner's present policy: as `Role.ABSTAINING`, without the resources.

        It then still takes the actions that use the resource `but_for`, if there is one.
        """

    @abstractmethod
    def mix(self, weights: Array, target: Role, parts: tuple[PolicyId, ...]) -> None:
        """Hold the mixture, by `weights` [N, P], of `parts` that have just been measured."""

    def blend(self, weights: Array, target: Role, parts: tuple[PolicyId, ...]) -> None:
        """Hold the policy that draws one of `parts` by `weights` [N, P] anew in every step."""
        self.mix(weights, target, parts)

    def choose(self, take: Array, target: Role, source: PolicyId) -> None:
        """Replace the policy `target` by `source` for the agents marked in `take` [N]."""
        if take.all():
            self._held[target] = self._held[source]
        elif take.any():
            self._choose_some(take, target, source)

    def measure_slots(self, policy: PolicyId, seed: int, episode_factor: int) -> SlotReport:
        cost, profile, _ = self.measure_steps(policy, seed, episode_factor)
        return SlotReport(cost, self.env.clock.by_slot(profile))

    def estimate_slots(self, policy: PolicyId, seed: int) -> SlotReport:
        """As `measure_slots`, but from what the learner saw while it learned, if it can tell."""
        return self.measure_slots(policy, seed, 1)

    def measure_steps(self, policy: PolicyId, seed: int, episode_factor: int) -> StepReport:
        measured = self._measure(policy, self._episodes * episode_factor, seed)
        require_finite(measured.cost, "local cost", self.env.names)
        return self._report(measured)

    def measure_opening(self, policy: PolicyId, seed: int, factor: int) -> tuple[StepReport, float]:
        """A report on every step from the first, and the episodes that it rests on."""
        env, episodes = copy.copy(self.env), self._episodes * factor
        env.clock = clock = Opening(env.discount, env.slots)
        if (chains := self.learned_chains()) is None:
            self._evaluation_steps += episodes * clock.steps
            return self._report(run_episodes(env, self._held[policy], episodes, seed)), episodes
        given = chains, self._held[policy].tabulate(env), env.usage.columns
        cost, columns, *_ = flow(*given, 0, clock.weights)
        if last := clock.steps // 4 // env.slots * env.slots:  # a model also tells the long run
            columns[:, -last:] = flow(*given, 100 * clock.steps, np.ones(last)).profile
        starts = chains.start[chains.row].sum(1).min() if self.learner.default_steps else np.inf
        return StepReport(cost, *env.usage.folded(columns)), starts

    def bid_values(self, price: Array) -> State:
        """What the agents would bid from, given the whole fleet's `price` [N, L, K]."""
        return policy_state(checked_values(self.learner, self.env, price[self.env.agents]))

    def learned_chains(self) -> Chains | None:
        return self.learner._learned_chains()

    def tidy(self) -> None:
        """Forget all that need not outlive a round."""
        self._held = {role: self._held[role] for role in (Role.LAST, Role.BEST)}
        self._occupancy, self._fork = {}, {}

    def fork(self) -> None:
        """Remember the learner's state, for `rewind`. A planner has nothing to unlearn."""
        if not self.learner.replans:
            self._fork = copy.deepcopy(self.learner.state_dict())

    def rewind(self) -> None:
        if not self.learner.replans:
            self.learner.load_state_dict(copy.deepcopy(self._fork))

    def samples(self) -> tuple[int, int]:
        """Each agent's learning steps and evaluation steps so far."""
        return self._learning_steps, self._evaluation_steps

    def has_changed(self) -> bool:
        """Whether learning has ever made a difference to the policy."""
        return self._changed

    def policy_state(self, policy: PolicyId) -> State:
        return policy_state(self._held[policy])

    def state_dict(self) -> State:
        return {
            "learner": self.learner.state_dict(),
            "held": {str(role): self.policy_state(role) for role in self._held},
            "samples": list(self.samples()),
            "changed": self._changed,
        }

    def load_state_dict(self, state: State) -> None:
        state = copy.deepcopy(state)
        self.learner.load_state_dict(state["learner"])
        self._learning_steps, self._evaluation_steps = state["samples"]
        self._changed = state.get("changed", True)
        self._held = {
            Role(role): restore_policy(saved, lambda _: self.learner.policy())
            for role, saved in state["held"].items()
        }

    @abstractmethod
    def _choose_some(self, take: Array, target: Role, source: PolicyId) -> None:
        """`choose`, when some agents keep their policy."""

    def _fingerprint(self) -> bytes:
        """A digest of the policy's weights or, if it has none, of its tables."""
        policy, digest = self.learner.policy(), hashlib.sha1(usedforsecurity=False)
        for tensor in [*policy.parameters()] or policy.buffers():
            digest.update(
                tensor.detach().cpu().contiguous().view(-1).view(torch.uint8).numpy().data
            )
        return digest.digest()

    def _first_look(self) -> bytes:
        """Refuse a policy that does not fit, before any samples are spent. Returns its digest."""
        policy = self.learner.policy()
        if fault := size_fault(policy, self.env) or fault_of(policy, self.env):
            raise InputError(f"The policy of {type(self.learner).__name__} is unfit: {fault}")
        return self._fingerprint()

    def _report(self, measured: Measurement) -> StepReport:
        """A learner that does not split its usage by amount is taken to use each for as much."""
        amounts, by_amount = self.env.usage.amounts, measured.by_amount
        if by_amount is None and not amounts.is_single:
            by_amount = measured.profile[..., None] * amounts.shares(None)
        return StepReport(measured.cost, measured.profile, by_amount)

    def _measure(self, policy: PolicyId, episodes: int, seed: int) -> Measurement:
        self._evaluation_steps += episodes * self.env.clock.episode_steps
        return run_episodes(self.env, self._held[policy], episodes, seed)
