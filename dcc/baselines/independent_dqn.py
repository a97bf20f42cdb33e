"""Independent DQN: what `iql` and `iql-common` run on a problem without a finite model."""

from collections.abc import Mapping
from typing import Any, ClassVar

from dcc.baselines.base import BaselineSettings
from dcc.baselines.deep import DeepBaseline
from dcc.learners.deep_settings import DQNSettings
from dcc.learners.dqn import DQNAgents, DQNLearner
from dcc.problem.base import SharedResourceProblem
from dcc.settings import Share, Whole, configurable


@configurable
class IndependentDQNSettings(DQNSettings, BaselineSettings):
    """The keyword arguments of `IndependentDQN`."""

    steps: Whole = DQNLearner.default_steps
    """Each agent's learning steps in all."""

    exploration: Share = 0.05
    """The final chance of a random legal action. It is low, as the others meet it as congestion."""


class IndependentDQN(DeepBaseline):
    """Each agent runs double DQN on its own cost or, with `common`, on the fleet's mean cost."""

    Agents = DQNAgents
    Settings = IndependentDQNSettings
    settings: IndependentDQNSettings
    paper: ClassVar[Mapping[str, Any]] = {"exploration": 0.05, "episode_steps": 100}

    def __init__(
        self, problem: SharedResourceProblem, *, common: bool = False, **more: Any
    ) -> None:
        self.common = common
        super().__init__(problem, **more)

    @property
    def method(self) -> str:
        return "iql-common" if self.common else "iql"
