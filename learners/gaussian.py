"""Continuous actions from a network, in units in which their bounds are -1 and 1."""

import copy

from torch import Generator, Tensor

from dcc.agents.chance import randn
from dcc.agents.continuous import ContinuousPolicy
from dcc.agents.local_env import Batch
from dcc.learners.experience import Steps, World
from dcc.learners.networks import Networks, RunningMeanStd
from dcc.problem.actions import Continuous

_REACH = 1.25  # of the mean: past the bounds, so that they can be chosen, but never far past
_NARROWEST, _WIDEST = 0.02, 1.0  # the deviation


def normal(scores: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the deviation, [N, B, A], that `scores` [N, B, 2 * A] stand for."""
    centre, width = scores.chunk(2, dim=-1)
    return _REACH * centre.tanh(), _NARROWEST + (_WIDEST - _NARROWEST) * width.sigmoid()


def sampled(scores: Tensor, generator: Generator | None) -> Tensor:
    mean, deviation = normal(scores)
    return mean + deviation * randn(*mean.shape, generator=generator)


class Scaled:
    """`world`, whose steps keep an action as it was drawn, before it was scaled and clipped."""

    def __init__(self, world: World, box: Continuous) -> None:
        self._world, self._box = world, box

    @property
    def batch(self) -> Steps:
        return self._world.batch

    def step(self, action: Tensor) -> Steps:
        return self._world.step(self._box.scaled(action)) | {"action": action}


class GaussianPolicy(ContinuousPolicy):
    """Takes the mean action of `network` if `greedy`, and otherwise draws one."""

    def __init__(
        self, moments: RunningMeanStd, network: Networks, box: Continuous, slots: int, greedy: bool
    ) -> None:
        super().__init__()
        self.moments = copy.deepcopy(moments)
        self.network = copy.deepcopy(network)
        self.greedy, self._box, self._slots = greedy, box, slots
        self.requires_grad_(False).cpu().zero_grad()

    def forward(self, batch: Batch) -> Tensor:
        return self._box.scaled(normal(self._scores(batch))[0])

    def predict(self, batch: Batch, generator: Generator | None = None) -> Tensor:
        if self.greedy:
            return super().predict(batch)
        return self._box.scaled(sampled(self._scores(batch), generator))

    def built_for(self) -> dict[str, int]:
        agents, _, actions = self._box.low.shape
        features = self.moments.mean.shape[2]
        return {"agents": agents, "slots": self._slots, "actions": actions, "features": features}

    def _scores(self, batch: Batch) -> Tensor:
        scores: Tensor = self.network(self.moments(batch["observation"]))
        return scores
