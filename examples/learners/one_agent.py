"""The single-agent route: textbook Q-learning against a Gymnasium environment.

From this folder: dcc train --devices 3 --learner one_agent:TextbookQ --gradient multiplier

It shows the contract. A table needs far more than the default steps to train a device well.
"""

import numpy as np

from dcc import SingleAgentLearner


class TextbookQ(SingleAgentLearner):
    tabular = True

    def __init__(self, rate: float = 0.25, exploration: float = 0.5):
        self.rate, self.exploration = rate, exploration

    def build(self, env):
        return np.zeros((env.observation_space.n, env.action_space.n))

    def train(self, q, env, steps):
        state, info = env.reset()
        for _ in range(steps):
            if env.np_random.random() < self.exploration:
                action = env.action_space.sample(info["action_mask"])
            else:
                action = np.where(env.action_masks(), q[state], -np.inf).argmax()
            after, reward, terminated, truncated, info = env.step(action)
            ahead = 0 if terminated else env.discount * q[after, env.action_masks()].max()
            q[state, action] += self.rate * (reward + ahead - q[state, action])
            state, info = env.reset() if terminated or truncated else (after, info)

    def actor(self, q):
        return lambda states: q[states.numpy()]

    def q_values(self, q):  # optional: the scores are returns, so the agent can bid from them
        return self.actor(q)
