"""The tiny problems on which `check_learner` tries a learner."""

from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Box
from torch import Generator, Tensor

from dcc.arrays import Array
from dcc.errors import InputError
from dcc.problem.base import SharedResourceProblem
from dcc.problem.congestion import PowerCongestion
from dcc.problem.finite import FiniteProblem
from dcc.problem.model import LocalModel
from dcc.problem.simulator import Simulator

SAVING = 1.0
"""What a use of a resource saves an agent. At a higher price, it is better off without."""

_ACTIONS = ("own", "shared", "spare")
_LEGAL = np.array([[1, 1, 0], [0, 1, 1], [1, 0, 1], [1, 1, 1]])  # each is forbidden somewhere
_USES = np.array([[[0, 0], [1, 0], [0, 0]], [[0, 0], [0, 1], [0, 0]]])
_CURVES = {"left": PowerCongestion(), "right": PowerCongestion()}


class FiniteTrial(FiniteProblem):
    """Two agents, of unequal size and each with a resource of its own, that move at random.

    `steps` [N] counts the samples that its simulators have given.
    """

    def __init__(self) -> None:
        models = [
            LocalModel(
                np.full((size, len(_ACTIONS), size), 1 / size),
                np.tile([SAVING, 0.0, SAVING], (size, 1)),
                legal=_LEGAL[:size],
            )
            for size in (4, 3)
        ]
        super().__init__(
            models, actions=_ACTIONS, uses=_USES, congestion=_CURVES, discount=0.6, horizon=12
        )
        self.steps = np.zeros(self.n_agents, int)

    def simulator(self, copies: int, seed: int, agents: Array) -> Simulator:
        return _Watched(super().simulator(copies, seed, agents), self.steps, agents)


class VectorTrial(SharedResourceProblem):
    """The same problem without its model, so that agents observe only vectors."""

    def __init__(self) -> None:
        self._finite = finite = FiniteTrial()
        self.steps = finite.steps
        super().__init__(
            agents=finite.names,
            actions=_ACTIONS,
            uses=_USES,
            congestion=_CURVES,
            discount=finite.discount,
            horizon=finite.horizon,
        )

    def simulator(self, copies: int, seed: int, agents: Array) -> Simulator:
        simulator = FiniteProblem.simulator(self._finite, copies, seed, agents)
        return _Watched(simulator, self.steps, agents, hidden="state")


class ContinuousTrial(SharedResourceProblem):
    """Two agents that choose how much of the resource to use, from 0 to 1. Nothing moves them."""

    def __init__(self) -> None:
        self.steps = np.zeros(2, int)
        amount = Box(0.0, 1.0, (1,))
        rest: dict[str, Any] = {"congestion": PowerCongestion(), "discount": 0.6, "horizon": 12}
        super().__init__(agents=2, actions=amount, uses=lambda state, action: action, **rest)

    def reset(self, copies: int, generator: Generator) -> Tensor:
        return torch.rand(self.n_agents, copies, generator=generator)

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        return self.reset(state.shape[1], generator), SAVING * (1 - action[..., 0])

    def simulator(self, copies: int, seed: int, agents: Array) -> Simulator:
        return _Watched(super().simulator(copies, seed, agents), self.steps, agents)


class _Watched(Simulator):
    """Counts each agent's steps, and explains an action that should not have been taken."""

    def __init__(self, simulator: Simulator, steps: Array, agents: Array, hidden: str = "") -> None:
        self._simulator = simulator
        self._steps = steps
        self._agents = agents
        self._hidden = hidden

    def observe(self) -> dict[str, Tensor]:
        return {key: seen for key, seen in self._simulator.observe().items() if key != self._hidden}

    def step(self, action: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        mask = (seen := self._simulator.observe())["action_mask"]
        discrete = "raw" not in seen
        if discrete and action.shape != mask.shape[:2]:
            raise InputError(
                f"It steps with actions of shape {list(action.shape)}, "
                f"not [agents, copies] = {list(mask.shape[:2])}."
            )
        if discrete and not mask.gather(-1, action.long()[..., None]).all():
            raise InputError(
                "It takes a forbidden action while it learns. "
                'Choose among those that batch["action_mask"] allows, also when exploring.'
            )
        self._steps[self._agents] += action.shape[1]
        return self._simulator.step(action)

    def reset(self, which: Tensor) -> None:
        self._simulator.reset(which)
