"""The learners that come with DCC."""

from typing import TYPE_CHECKING

from dcc.lazy import lazy_exports

if TYPE_CHECKING:
    from dcc.learners.dqn import DQNLearner
    from dcc.learners.exact import ExactLearner
    from dcc.learners.model_based import ModelBasedLearner
    from dcc.learners.ppo import PPOLearner
    from dcc.learners.q_learning import QLearner

__all__ = ["DQNLearner", "ExactLearner", "ModelBasedLearner", "PPOLearner", "QLearner"]

__getattr__ = lazy_exports(
    __name__,
    {
        "DQNLearner": "dqn",
        "ExactLearner": "exact",
        "ModelBasedLearner": "model_based",
        "PPOLearner": "ppo",
        "QLearner": "q_learning",
    },
)
