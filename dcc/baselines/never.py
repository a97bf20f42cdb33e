"""The best that a fleet can do without the shared resources."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from dcc import plugins
from dcc.agents.choice import refuse_unfit
from dcc.agents.learner import LocalLearner
from dcc.agents.local_env import Batch, LocalEnv
from dcc.agents.policy import Abstaining, Policy, TablePolicy
from dcc.arrays import Array, State
from dcc.baselines.base import Baseline
from dcc.exact.never import never_table
from dcc.problem.base import SharedResourceProblem
from dcc.problem.simulator import Simulator
from dcc.problem.usage import Usage, without_resources
from dcc.seeding import derive_seed


class Never(Baseline):
    """Uses a resource only where nothing else is legal, and is otherwise as good as it can be.

    On a finite problem that policy is planned exactly. Elsewhere `ppo` learns it with the
    resources' actions masked, unless no agent has two other actions to choose between.
    """

    supports_average = True

    def __init__(self, problem: SharedResourceProblem, **settings: Any) -> None:
        self._learner: LocalLearner | None = None
        if not problem.is_finite and (~problem.uses.any(2)).sum(1).max() > 1:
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
            return TablePolicy(table.repeat(self.clock.slots, axis=1))
        return Abstaining(self.blank_policy(None), self.env.uses)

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
        using = torch.from_numpy(Usage(self.uses[agents]).using)
        return _Masked(self._problem.simulator(copies, seed, agents), using)


class _Masked(Simulator):
    """`simulator`, without the actions marked `using` wherever another is legal."""

    def __init__(self, simulator: Simulator, using: Tensor) -> None:
        self._simulator = simulator
        self._using = using

    def observe(self) -> dict[str, Tensor]:
        seen = self._simulator.observe()
        return seen | {"action_mask": without_resources(seen["action_mask"], self._using)}

    def step(self, action: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return self._simulator.step(action)

    def reset(self, which: Tensor) -> None:
        self._simulator.reset(which)
