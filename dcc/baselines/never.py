"""The best that a fleet can do without the shared resources."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from dcc import plugins
from dcc.arrays import Array, State
from dcc.baselines.base import Baseline
from dcc.exact.bound import never_table
from dcc.learner.base import LocalLearner
from dcc.learner.choice import refuse_unfit
from dcc.learner.local_env import Batch, LocalEnv
from dcc.learner.policy import Abstaining, Policy, TablePolicy
from dcc.problem.base import SharedResourceProblem
from dcc.problem.simulator import Simulator
from dcc.seeding import derive_seed
from dcc.training.events import Callback


class Never(Baseline):
    """Uses a resource only where nothing else is legal, and is otherwise as good as it can be.

    On a finite problem that policy is planned exactly. Elsewhere `ppo` learns it with the
    resources' actions masked, unless no agent has two other actions to choose between.
    """

    supports_average = True

    def __init__(
        self, problem: SharedResourceProblem, *, callbacks: Sequence[Callback] = (), **settings: Any
    ) -> None:
        self._learner: LocalLearner | None = None
        if problem.model is None and (~problem.uses.any(2)).sum(1).max() > 1:
            self._learner = learner = plugins.build("learner", "ppo", LocalLearner)
            settings = {"steps": learner.default_steps} | settings
        else:
            settings = {"rounds": 1} | settings
        super().__init__(problem, callbacks=callbacks, **settings)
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
        figures = self._learner.learn(free, steps, seed) or {}
        return {name: values.detach().cpu() for name, values in figures.items()}

    def _policy(self) -> Policy:
        if self.problem.model is not None:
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
        super().__init__(
            agents=problem.names,
            actions=problem.actions,
            uses=problem.uses,
            congestion=dict(zip(problem.resources, problem.curves, strict=True)),
            weights=problem.weights,
            discount=problem.discount,
            horizon=problem.horizon,
        )
        self._problem = problem

    def simulator(self, copies: int, seed: int, agents: Array) -> Simulator:
        allowed = Abstaining(_AnyLegal(), torch.from_numpy(self.uses[agents]))
        return _Masked(self._problem.simulator(copies, seed, agents), allowed)


class _Masked(Simulator):
    """`simulator`, offering only the actions that `allowed` might take."""

    def __init__(self, simulator: Simulator, allowed: Policy) -> None:
        self._simulator = simulator
        self._allowed = allowed

    def observe(self) -> dict[str, Tensor]:
        seen = self._simulator.observe()
        return seen | {"action_mask": self._allowed(seen) > 0}

    def step(self, action: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return self._simulator.step(action)

    def reset(self, which: Tensor) -> None:
        self._simulator.reset(which)
