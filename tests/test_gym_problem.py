"""Gymnasium environments as shared-resource problems."""

import json
import pickle

import gymnasium as gym
import numpy as np
import pytest
import torch

import dcc
from dcc import InputError
from dcc.envs import GymProblem


class Corridor(gym.Env):
    """Action 6 moves on and 5 stays. Each step costs 1, until the end."""

    action_space = gym.spaces.Discrete(2, start=5)

    def __init__(self, length=3):
        self.length = length
        self.observation_space = gym.spaces.Box(0, length, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place = 0
        return np.float32([0]), {}

    def step(self, action):
        self.place += action - 5
        return np.float32([self.place]), -1.0, self.place == self.length, False, {}


def limited():
    return gym.wrappers.TimeLimit(Corridor(), 4)


class Last(dcc.Policy):
    def forward(self, batch):
        mask = batch["action_mask"]
        return torch.eye(mask.shape[-1])[mask.sum(-1) - 1]


def test_a_true_end_is_told_from_a_time_limit():
    episodes = dcc.LocalEnv(GymProblem(limited, [6], devices=2)).start(1, seed=0)
    steps = episodes.rollout(lambda batch: torch.tensor([[0], [1]]), 6)[:, 0]
    assert steps["terminated"].int().tolist() == [[0, 0, 0, 0, 0, 0], [0, 0, 1, 0, 0, 1]]
    assert steps["truncated"].int().tolist() == [[0, 0, 0, 1, 0, 0], [0, 0, 0, 0, 0, 0]]
    assert steps["next_observation"][1, 2] == 1  # the last observation, not the next episode's
    assert steps["observation"][1, 3] == -1
    assert steps["usage"][..., 0].tolist() == [[0] * 6, [1] * 6]


def test_agents_pay_until_they_end():
    envs = [{"id": Corridor, "length": 1}, {"id": "test_gym_problem:Corridor", "length": 2}]
    problem = GymProblem(envs, [6], congestion={"scale": 3}, discount=0.5, evaluation_episodes=2)
    costs = dcc.evaluate(problem, Last()).agent_costs
    np.testing.assert_allclose(costs, [0.5 * 4, 0.5 * 4 + 0.25 * 1], rtol=1e-4)


def test_agents_may_differ_in_their_spaces_and_resources():
    problem = GymProblem(
        [
            "CartPole-v1",
            "MountainCar-v0",
            {"id": "gymnasium.envs:FrozenLake-v1", "map_name": "4x4"},
        ],
        [{"power": [1]}, {"power": [0, 2]}, {"ice": [3]}],
        devices=4,
        congestion={"power": dcc.PowerCongestion(2), "ice": "math:sqrt"},
    )
    batch = dcc.LocalEnv(problem).start(2, seed=0).batch
    assert batch["observation"].shape == (4, 2, 16)
    assert not batch["observation"][1, :, 2:].any()
    assert batch["action_mask"][:, 0].sum(-1).tolist() == [2, 3, 4, 2]
    assert problem.uses[:3, :, 0].tolist() == [[0, 1, 0, 0], [1, 0, 1, 0], [0, 0, 0, 0]]
    assert problem.uses[..., 1].nonzero() == (2, 3)
    assert GymProblem.create(**json.loads(json.dumps(problem.options()))).curves == problem.curves
    dcc.check_problem(problem)


def test_a_shipped_environment_runs_unchanged():
    problem = GymProblem("CliffWalking-v1", [1], devices=1)
    simulator = problem.simulator(1, 0, np.arange(1))
    own = gym.make("CliffWalking-v1")
    own.reset()
    for action in [0, 1, 2, 0, *[1] * 11, 2]:
        place, reward, terminated, *_ = own.step(action)
        cost, ended, _ = simulator.step(torch.tensor([[action]]))
        assert (simulator.observe()["observation"].argmax(), cost, ended) == (
            place,
            -reward,
            terminated,
        )
    assert terminated


def test_an_environments_own_mask_is_kept():
    class Blocked(Corridor):
        def reset(self, **arguments):
            return super().reset(**arguments)[0], {"action_mask": np.int8([1, 0])}

    episodes = dcc.LocalEnv(GymProblem(Blocked, [6], devices=1)).start(1, seed=0)
    assert episodes.batch["action_mask"].tolist() == [[[True, False]]]


def test_an_agent_draws_the_same_on_any_worker():
    problem = GymProblem("CartPole-v1", [1], devices=3)
    whole = problem.simulator(2, 7, np.arange(3)).observe()["observation"]
    part = pickle.loads(pickle.dumps(problem)).simulator(2, 7, np.array([2]))
    assert part.observe()["observation"].equal(whole[2:])
    assert len(whole.reshape(6, -1).unique(dim=0)) == 6


@pytest.mark.parametrize(
    ("env", "using", "options", "message"),
    [
        ("CartPol-v1", [1], {}, "Cannot make the environment CartPol-v1: .*CartPole"),
        ("Pendulum-v1", [1], {}, "Give uses instead"),
        (Corridor(), [6], {}, "a function that makes a new"),
        (Corridor, [1], {}, "from 5 to 6"),
        ([Corridor] * 3, [[6], [6]], {}, "using has 2 entries"),
        ([Corridor] * 3, [6], {"devices": 2}, "lists 3 environments"),
        (Corridor, {"a": [5], "b": [6]}, {"congestion": {"a": {}}}, "leaves out the resource 'b'"),
    ],
)
def test_wrong_arguments_are_refused(env, using, options, message):
    with pytest.raises(InputError, match=message):
        GymProblem(env, using, **options)


def test_one_environment_cannot_serve_two_agents():
    shared = Corridor()
    with pytest.raises(InputError, match="repeats one"):
        dcc.check_problem(GymProblem(lambda: shared, [6]))


@pytest.mark.slow
def test_dcc_learns_to_balance_gymnasiums_own_cart_pole():
    problem = GymProblem("CartPole-v1", [1], devices=2, congestion={"scale": 0.1})
    learner = {"name": "ppo", "batch_steps": 1024, "minibatch_steps": 256}
    # From theta = 0, a run this short ends before it has learned to push right.
    settings = {"steps": 40_000, "rounds": 5, "episodes": 8, "theta": 0.6}
    result = dcc.ConstraintCoordinator(problem, learner, **settings).fit()
    assert result.cost < -0.85  # never falling gives about -0.975, and never pushing right -0.38
