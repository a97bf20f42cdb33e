from .dqn import DQNLearner as DQNLearner
from .exact import ExactLearner as ExactLearner
from .model_based import ModelBasedLearner as ModelBasedLearner
from .ppo import PPOLearner as PPOLearner
from .q_learning import QLearner as QLearner
