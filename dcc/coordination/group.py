"""The agents' side of the boundary: a learner, and the policies that it has found.

Policies never leave a group while it trains. Its methods take and return a few numbers an agent.
"""

import copy
from typing import NamedTuple

import numpy as np
import torch

from dcc.arrays import Array, State
from dcc.errors import TrainingError
from dcc.learner.base import LocalLearner
from dcc.learner.local_env import LocalEnv
from dcc.learner.measurement import Measurement, run_policy, run_table
from dcc.learner.policy import Abstaining, Blend, Policy, TablePolicy
from dcc.learner.storage import policy_state, restore_policy


class Report(NamedTuple):
    """What agents tell the coordinator of one policy."""

    cost: Array  # [N] local cost
    usage: Array  # [N, L, K], or for a detailed report the profile [N, T, K]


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

    def learn(self, price: Array, steps: int, probe: bool, seed: int) -> dict[str, Array]:
        """Learn at `price` [N, L, K]. Returns the learner's own figures."""
        if self.learner.default_steps == 0 or (probe and self.learner.replans):
            steps = 0
        figures = self.learner.learn(torch.tensor(price, dtype=torch.float32), steps, seed) or {}
        self._learning_steps += steps
        return {
            name: np.broadcast_to(torch.as_tensor(value).detach().cpu().numpy(), self.env.n_agents)
            for name, value in figures.items()
        }

    def hold(self, name: str, abstain: bool = False) -> None:
        """Keep the learner's present policy, or its best effort without the resources."""
        policy = self.learner.policy()
        if self.env.n_states is not None:
            policy = TablePolicy(policy.tabulate(self.env, abstain=abstain))
        elif abstain:
            policy = Abstaining(policy, self.env.uses)
        self._held[name] = _Held(policy)

    def measure(self, name: str, seed: int, detailed: bool = False, care: int = 1) -> Report:
        """Estimate what a held policy costs and uses. `care` multiplies the episodes run."""
        policy = self._held[name].policy
        measured = self._measure(policy, self._episodes * care, seed)
        self._held[name] = _Held(policy, measured.occupancy)
        usage = measured.profile if detailed else self.env.clock.by_slot(measured.profile)
        return Report(measured.cost, usage)

    def mix(self, weights: Array, parts: tuple[str, ...], name: str) -> None:
        """Hold, as `name`, the mixture of the measured policies `parts` by `weights` [N, P]."""
        held = [self._held[part] for part in parts]
        if self.env.n_states is None:
            self._held[name] = _Held(Blend([part.policy for part in held], weights))
            return
        # Weighting by occupancy gives one stationary policy with the mixture's cost and usage.
        mixed = np.zeros_like(held[0].policy.tabulate(self.env))
        for (policy, occupancy), weight in zip(held, weights.T.astype(np.float32), strict=True):
            share = weight[:, None, None] * (np.float32(1e-12) + occupancy)
            mixed += policy.tabulate(self.env) * share[..., None]
        mixed /= np.einsum("...a->...", mixed)[..., None]
        self._held[name] = _Held(TablePolicy(mixed))

    def rename(self, names: dict[str, str]) -> None:
        """Hold each policy `old` as `new`, given {new: old}, and forget all others."""
        self._held = {new: _Held(self._held[old].policy) for new, old in names.items()}
        self._saved = {}

    def fork(self) -> None:
        """Remember the learner's state, for `rewind`."""
        self._saved = copy.deepcopy(self.learner.state_dict())

    def rewind(self) -> None:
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
        self.learner.load_state_dict(copy.deepcopy(state["learner"]))
        self._learning_steps, self._evaluation_steps = state["samples"]
        self._held = {
            name: _Held(restore_policy(saved, lambda _: self.learner.policy()))
            for name, saved in state["held"].items()
        }

    def _measure(self, policy: Policy, episodes: int, seed: int) -> Measurement:
        env = self.env
        if env.n_states is None:
            measured = run_policy(env, policy, episodes, seed)
        else:
            table = policy.tabulate(env)
            if not np.isfinite(sums := table.sum(axis=(1, 2, 3))).all():
                raise TrainingError(
                    f"The policy of agent {env.names[np.argmax(np.isnan(sums))]!r} is NaN"
                )
            if known := self.learner.measure(table):
                return known
            measured = run_table(env, table, episodes, seed)
        self._evaluation_steps += episodes * (env.clock.skipped + env.clock.steps)
        return measured
