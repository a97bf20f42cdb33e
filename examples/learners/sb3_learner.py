"""Stable-Baselines3 as the learner: one PPO model for each agent. Needs the sb3 extra.

From this folder: dcc train --devices 3 --learner sb3_learner:SB3PPO --gradient multiplier
"""

from stable_baselines3 import PPO
from torch import nn

from dcc import SingleAgentLearner


class SB3PPO(SingleAgentLearner):
    def __init__(self, learning_rate: float = 3e-3):
        self.learning_rate = learning_rate

    def build(self, env):
        # A rollout must fit in the steps of one call of train, or nothing is learned from it.
        return PPO(
            "MlpPolicy",
            env,
            self.learning_rate,
            n_steps=256,
            batch_size=128,
            gamma=env.discount,
            gae_lambda=0.8,
            ent_coef=0.02,
            device="cpu",
        )

    def train(self, model, env, steps):
        model.learn(steps)

    def actor(self, model):
        return nn.Sequential(model.policy.mlp_extractor.policy_net, model.policy.action_net)
