"""A learner of your own: Q-learning for all agents at once, on batched tensors.

From this folder: dcc train --learner my_learner:BatchedQ
"""

import torch

from dcc import GreedyPolicy, LocalLearner


class BatchedQ(LocalLearner):
    needs_model = True  # its table has a row for each state

    def __init__(self, rate: float = 0.3, copies: int = 1000):
        self.rate, self.copies = rate, copies

    def setup(self, env, seed):
        self.env = env
        self.q = torch.zeros(env.n_agents, env.slots, env.n_states, env.n_actions)
        self.paid = torch.zeros_like(self.q)

    def learn(self, price, steps, seed):
        slots = map(self.env.every_state, range(self.env.slots))
        self.paid = torch.stack([self.env.prices_in(batch, price) for batch in slots], dim=1)
        generator = torch.Generator().manual_seed(seed)
        copies = max(1, min(self.copies, steps // 20))
        episodes = self.env.start(copies, seed, horizon=10 * self.env.slots)
        agent = torch.arange(self.env.n_agents)[:, None]
        for _ in range(steps // copies):
            mask = episodes.batch["action_mask"]  # act at random: Q-learning is off-policy
            action = torch.rand(mask.shape, generator=generator).masked_fill(~mask, -1).argmax(-1)
            step = episodes.step(action)
            ahead = self.q[agent, step["next_slot"], step["next_state"]]
            ahead = ahead.masked_fill(~step["next_action_mask"], torch.inf).amin(-1)
            target = self.env.priced_cost(step, price) + self.env.discount * ahead
            cell = (agent, step["slot"], step["state"], action)
            error = torch.zeros_like(self.q).index_put(cell, target - self.q[cell], accumulate=True)
            visits = torch.zeros_like(self.q).index_put(cell, torch.tensor(1.0), accumulate=True)
            self.q += self.rate * error / visits.clamp(min=1)

    def policy(self):
        return GreedyPolicy(self.q)

    def bid_values(self, price):  # optional: the values without this step's price, to bid from
        return self.q - self.paid

    def state_dict(self):
        return {"q": self.q, "paid": self.paid}

    def load_state_dict(self, state):
        self.q, self.paid = state["q"], state.get("paid", self.paid)
