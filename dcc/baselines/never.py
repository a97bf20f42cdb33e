"""The best that a fleet can do without the shared resources."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from dcc import plugins
from dcc.agents.choice import refuse_unfit
from dcc.agents.continuous import abstaining
from dcc.agents.learner import LocalLearner
from dcc.agents.local_env import Batch, LocalEnv
from dcc.agents.policy import Policy, TablePolicy
from dcc.arrays import Array, State
from dcc.baselines.base import Baseline
from dcc.exact.never import never_table
from dcc.problem.base import SharedResourceProblem, action_kind, usage_of
from dcc.problem.simulator import Simulator
from dcc.problem.slots import repeated
from dcc.problem.usage import Usage, sparing
from dcc.seeding import derive_seed


class Never(Baseline):
    """Uses a resource only where nothing else is legal, and is otherwise as good as it can be.

    On a finite problem that policy is planned exactly. Elsewhere `ppo` learns it with the
    resources' actions masked, unless no agent has two other actions to choose between.
    """

    supports_average = True
    action_kinds = ("discrete", "continuous")

    def __init__(self, problem: SharedResourceProblem, **settings: Any) -> None:
        self._learner: LocalLearner | None = None
        choices = (~usage_of(problem).using).sum(2).max() * (action_kind(problem) == "discrete")
        if not problem.is_finite and choices > 1:
            self._learner = learner = plugins.build("learner", "ppo", LocalLearner)
            settings = {"steps": learner.default_steps} | settings
        else:
            settings = {"rounds": 1} | settings
        super().__init__(problem, **settings)
        if self._learner is None:
            self.steps = 0
        else:
            refuse_unfit(type(self._learner), problem, self.clock.criterion)
            env = LocalEnv(_WithoutResources(problem), slots=self.clock.slots)
            self._learner.setup(env, derive_seed(self.seed, "setup"))

    def _learn(self, steps: int, seed: int) -> Mapping[str, Any]:
        if self._learner is None:
            return {}
        free = torch.zeros(self.env.n_agents, self.env.slots, self.env.n_resources)
        metrics = self._learner.learn(free, steps, seed) or {}
        return {name: values.detach().cpu() for name, values in metrics.items()}

    def _policy(self) -> Policy:
        if self.problem.is_finite:
            table = never_table(self.problem, self.clock.criterion)
            return TablePolicy(repeated(table, self.clock.slots, axis=1))
        return abstaining(self.blank_policy(None), self.env)

    def blank_policy(self, agents: Array | None) -> Policy:
        return _AnyLegal() if self._learner is None else self._learner.policy()

    def state_dict(self) -> State:
        learned = None if self._learner is None else self._learner.state_dict()
        return super().state_dict() | {"learner": learned}

    def load_state_dict(self, state: State) -> None:
        super().load_state_dict(state)
        if self._learner is not None:
            self._learner.load_state_dict(state["learner"])


class _AnyLegal(Policy):
    def forward(self, batch: Batch) -> Tensor:
        mask: Tensor = batch["action_mask"].float()
        return mask / mask.sum(-1, keepdim=True)


class _WithoutResources(SharedResourceProblem):
    """`problem`, where an action that uses a resource is legal only if no other is."""

    def __init__(self, problem: SharedResourceProblem) -> None:
        vars(self).update(vars(problem))
        self._problem = problem

    def simulator(self, copies: int, seed: int, agents: Array) -> Simulator:
        usage = usage_of(self._problem).of(agents)
        return _Masked(self._problem.simulator(copies, seed, agents), usage)


class _Masked(Simulator):
    """`simulator`, without the actions that use more than another legal one."""

    def __init__(self, simulator: Simulator, usage: Usage) -> None:
        self._simulator = simulator
        self._usage = usage

    def observe(self) -> dict[str, Tensor]:
        seen = self._simulator.observe()
        return seen | {"action_mask": sparing(seen["action_mask"], self._usage.tensor[:, None])}

    def step(self, action: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return self._simulator.step(action)

    def reset(self, which: Tensor) -> None:
        self._simulator.reset(which)
