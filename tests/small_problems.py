"""Problems small enough to work out by hand, for the tests of views and plugins."""

import runpy

import torch
from reference import ROOT

from dcc import LocalEnv, PowerCongestion, SharedResourceProblem, evaluate
from dcc.envs import Device, TaskOffloading, Uniform
from dcc.exact import solve_constrained
from dcc.exact.cost import exact_flow


def small_fleet(names=("roof-1", "roof-2", "cellar"), **settings):
    devices = [
        Device(name, Uniform(0, 1 + number % 2), Uniform(1, 4), battery=3, max_age=5)
        for number, name in enumerate(names)
    ]
    return TaskOffloading(devices, **settings)


class Countdown(SharedResourceProblem):
    """Agent i ends after i + 1 steps, at a cost of 1 each. It has no finite model."""

    def __init__(self, agents: int = 3, horizon: int = 5):
        self.agents = agents
        super().__init__(
            agents=agents,
            actions=["rest", "use"],
            uses=[0, 1],
            congestion=PowerCongestion(),
            horizon=horizon,
        )

    def reset(self, copies, generator):
        return torch.arange(1.0, self.n_agents + 1)[:, None].repeat(1, copies)

    def step(self, state, action, generator):
        return state - 1, torch.ones_like(state)

    def terminated(self, state):
        return state <= 0


def excess(learner, price, steps, stretches=1):
    """How far above the optimum at `price` each agent's policy is, as a share, after learning."""
    problem = small_fleet(["roof", "cellar"], discount=0.7, horizon=10)
    env = LocalEnv(problem)
    learner.setup(env, 0)
    for seed in range(stretches):
        learner.learn(torch.full((2, 1, 1), price), steps // stretches, seed)
    flow, _ = exact_flow(problem, learner.policy().tabulate(env), env.agents, "discounted")
    usage = evaluate(problem, learner.policy()).usage[:, 0, 0]
    best = [solve_constrained(problem, agent, 1.0, price).cost for agent in env.agents]
    return (flow.cost + price * usage) / best - 1


def example(module, name):
    """A class of examples/learners/, without a change to the import path."""
    return runpy.run_path(str(ROOT / "examples" / "learners" / f"{module}.py"))[name]
