"""Independent DQN: what `iql` and `iql-common` run on a problem without a finite model."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

from dcc.baselines.base import BaselineSettings
from dcc.baselines.deep import DeepBaseline
from dcc.learners.deep import DeepAgents
from dcc.learners.deep_settings import DQNSettings
from dcc.learners.dqn import DQNAgents, DQNLearner
from dcc.problem.base import SharedResourceProblem
from dcc.settings import Share, Whole, configurable
from dcc.training.events import Callback


@configurable
class IndependentDQNSettings(DQNSettings, BaselineSettings):
    """The keyword arguments of `IndependentDQN`."""

    steps: Whole = DQNLearner.default_steps
    """Each agent's learning steps in all."""

    exploration: Share = 0.05
    """The final chance of a random legal action. It is low, as the others meet it as congestion."""


class IndependentDQN(DeepBaseline):
    """Each agent runs double DQN on its own cost or, with `common`, on the fleet's mean cost."""

    Settings = IndependentDQNSettings
    settings: IndependentDQNSettings
    paper: ClassVar[Mapping[str, Any]] = {"exploration": 0.05, "episode_steps": 100}

    def __init__(
        self,
        problem: SharedResourceProblem,
        *,
        common: bool = False,
        callbacks: Sequence[Callback] = (),
        **settings: Any,
    ) -> None:
        self._common = common
        super().__init__(problem, callbacks=callbacks, **settings)

    @property
    def common(self) -> bool:
        return self._common

    @property
    def method(self) -> str:
        return "iql-common" if self._common else "iql"

    def _build(self, seed: int) -> DeepAgents:
        return DQNAgents(self.env, self.settings, seed)
