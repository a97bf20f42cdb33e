"""Stable-Baselines3's SAC as the learner, for continuous actions. Needs the sb3 extra."""

from stable_baselines3 import SAC
from torch import nn

from dcc import SingleAgentLearner


class SB3SAC(SingleAgentLearner):
    action_kinds = ("continuous",)

    def build(self, env):
        small = {"buffer_size": 20_000, "batch_size": 64, "policy_kwargs": {"net_arch": [64, 64]}}
        return SAC("MlpPolicy", env, 3e-3, gamma=env.discount, ent_coef=0.05, device="cpu", **small)

    def train(self, model, env, steps):
        model.replay_buffer.reset()  # its rewards are at the last call's price
        model.learn(steps)

    def actor(self, model):
        return nn.Sequential(model.actor.latent_pi, model.actor.mu, nn.Tanh())
