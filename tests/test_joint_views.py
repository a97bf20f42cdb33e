import importlib
import sys

import numpy as np
import pytest
import torch
from pettingzoo.test import parallel_api_test, parallel_seed_test
from small_problems import Countdown, small_fleet
from tensordict.nn import TensorDictModule
from torchrl.collectors import Collector
from torchrl.envs import check_env_specs

from dcc import InputError, TablePolicy, evaluate
from dcc.joint import PettingZooEnv, TorchRLEnv

PROBLEMS = pytest.mark.parametrize("make", [lambda: small_fleet(horizon=8), Countdown])
WAIT, LOCAL, OFFLOAD = range(3)


def acting(choose):
    return TensorDictModule(choose, ["agents"], [("agents", "action")])


def always(action):
    return acting(lambda seen: torch.full(seen.shape, action))


@PROBLEMS
@pytest.mark.parametrize(("copies", "slots"), [(1, 1), (3, 4)])
def test_torchrl_specs(make, copies, slots):
    check_env_specs(TorchRLEnv(make(), copies, slots=slots))


def test_torchrl_return_is_minus_the_exact_cost():
    problem = small_fleet(horizon=150)
    legal = problem.model.tables.legal[problem.model.kind][:, None]
    policy = TablePolicy(legal / legal.sum(-1, keepdims=True))
    generator = torch.Generator().manual_seed(0)
    act = acting(lambda seen: policy.predict(seen.transpose(0, 1), generator).T)
    reward = TorchRLEnv(problem, 400).rollout(1000, act)["next", "agents", "reward"]
    assert reward.shape == (400, 150, 3, 1)
    cost = -0.05 * (reward.mean((0, 2, 3)) * 0.95 ** torch.arange(150)).sum()
    assert float(cost) == pytest.approx(evaluate(problem, policy).cost, rel=0.02)


def test_torchrl_seed_decides_the_episodes():
    env = TorchRLEnv(small_fleet(), 8)

    def states(seed=None):
        if seed is not None:
            env.set_seed(seed)
        return env.rollout(5, always(LOCAL))["agents", "state"]

    first, following = states(1), states()
    assert torch.equal(first, states(1))
    assert not torch.equal(first, following)
    assert not torch.equal(first, states(2))


def test_torchrl_cut_shows_the_state_before_the_restart():
    problem = small_fleet(horizon=6)
    steps = TorchRLEnv(problem, 16).rollout(12, always(WAIT), break_when_any_done=False)
    assert steps["next", "truncated"][0, :, 0].tolist() == 2 * ([False] * 5 + [True])
    assert not steps["next", "terminated"].any()
    ages = problem.model.of(0).states[:, 0]
    assert (ages[steps["next", "agents", "state"][:, 5, 0]] == 5).all()
    assert (ages[steps["agents", "state"][:, 6, 0]] < 5).any()


def test_torchrl_agents_that_terminate_idle_until_the_cut():
    collector = Collector(TorchRLEnv(Countdown(), 2), always(1), frames_per_batch=20)
    after = next(iter(collector))["next", "agents"][0]
    episode = [[-3, -3, -3], [0, -2, -2], [0, 0, -1], [0, 0, 0], [0, 0, 0]]
    assert after["reward"][..., 0].tolist() == 2 * episode
    assert after["terminated"][:5, 1, 0].tolist() == [False, True, True, True, True]


def test_torchrl_refuses_to_reset_only_some_copies():
    env = TorchRLEnv(small_fleet(), 2)
    with pytest.raises(InputError, match="all at once"):
        env.reset(env.reset().set("_reset", torch.tensor([[True], [False]])))


def test_a_forbidden_action_is_the_first_legal_one():
    masked = acting(lambda seen: torch.where(seen["action_mask"][..., LOCAL], LOCAL, WAIT))
    careless, careful = (
        TorchRLEnv(small_fleet(), 4).rollout(20, act) for act in (always(LOCAL), masked)
    )
    assert not careless["agents", "action_mask"].all()
    assert (careless["next"] == careful["next"]).all()


@PROBLEMS
@pytest.mark.filterwarnings("error")
def test_pettingzoo_api_and_seeds(make):
    parallel_api_test(PettingZooEnv(make(), slots=2))
    parallel_seed_test(lambda: PettingZooEnv(make()))


def test_pettingzoo_reward_is_age_and_congestion():
    problem = small_fleet(alpha=2)
    env = PettingZooEnv(problem)
    seen, infos = env.reset(seed=3)
    assert all(seen[name] in env.observation_space(name) for name in problem.names)
    assert env.state() in env.state_space
    ages = [problem.model.of(i).states[infos[name]["state"], 0] for i, name in enumerate(infos)]
    _, rewards, *_ = env.step(dict.fromkeys(env.agents, OFFLOAD))
    assert list(rewards.values()) == [-(age + 4) for age in ages]


def test_pettingzoo_agents_leave_when_they_terminate():
    env = PettingZooEnv(Countdown())
    env.reset(seed=0)
    seen, _, terminated, *_ = env.step(dict.fromkeys(env.agents, 1))
    assert list(terminated.values()) == [True, False, False]
    assert np.concatenate([view["observation"] for view in seen.values()]).tolist() == [0, 1, 2]
    assert env.step(dict.fromkeys(env.agents, 1))[1] == {"agent-2": -2, "agent-3": -2}


def test_pettingzoo_explains_wrong_steps():
    env = PettingZooEnv(small_fleet())
    with pytest.raises(InputError, match="Call reset"):
        env.step({})
    env.reset()
    with pytest.raises(InputError, match="'roof-2' has none"):
        env.step({"roof-1": 0})
    with pytest.raises(InputError, match="no action 3: they run from 0 to 2"):
        env.step(dict.fromkeys(env.agents, 3))


def test_missing_pettingzoo_names_its_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "pettingzoo", None)
    monkeypatch.delitem(sys.modules, "dcc.joint.pettingzoo_env")
    with pytest.raises(InputError, match=r'pip install "\.\[pettingzoo\]"'):
        importlib.import_module("dcc.joint.pettingzoo_env")
