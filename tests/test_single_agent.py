import copy
import random

import numpy as np
import pytest
import torch
from gymnasium.utils.env_checker import check_env
from small_problems import Countdown, small_fleet
from torch import nn

import dcc
from dcc import InputError, LocalEnv, PricedEnv, SingleAgentLearner, TrainingError
from dcc.checks.subject import difference, stored

WAIT, LOCAL, OFFLOAD = range(3)


class Regression(SingleAgentLearner):
    """Fits the reward of random actions. It draws on every global generator, and never stops."""

    def build(self, env):
        network = nn.Linear(env.observation_space.shape[0], env.action_space.n)
        adam = torch.optim.Adam(network.parameters(), 0.1)
        return {"network": network, "adam": adam, "steps": 0, "noise": []}

    def train(self, model, env, steps):
        model["noise"] = [random.random(), np.random.random(), float(torch.rand(()))]
        seen, _ = env.reset()
        while True:
            action = env.action_space.sample()
            after, reward, terminated, truncated, _ = env.step(action)
            model["adam"].zero_grad()
            (model["network"](torch.tensor(seen))[action] - reward).square().backward()
            model["adam"].step()
            model["steps"] += 1
            seen = env.reset()[0] if terminated or truncated else after

    def actor(self, model):
        return model["network"]


def trained(env, learner=None, steps=20):
    learner = learner or Regression()
    learner.setup(env, 5)
    learner.learn(torch.ones(env.n_agents, 1, 1), steps, 6)
    return learner


@pytest.mark.filterwarnings("ignore:.*infinity")
@pytest.mark.parametrize(
    ("make", "tabular"), [(small_fleet, False), (small_fleet, True), (Countdown, False)]
)
def test_priced_env_passes_gymnasiums_check(make, tabular):
    env = PricedEnv(LocalEnv(make(), slots=3), 1, price=2, tabular=tabular)
    check_env(env, skip_render_check=True)


def test_reward_follows_the_price_of_the_slot():
    problem = small_fleet()
    env = PricedEnv(LocalEnv(problem, slots=2), price=[[10], [20]], tabular=True)
    index, _ = env.reset(seed=0)
    age = problem.model.of(0).states[index, 0]
    assert [env.step(OFFLOAD)[1] for _ in range(3)] == [-age - 10, -21, -11]
    env.price = 0.5
    _, reward, _, _, info = env.step(OFFLOAD)
    assert (reward, info["cost"], info["usage"].tolist()) == (-1.5, 1, [1])


def test_masks_are_shown_and_a_forbidden_action_is_the_first_legal_one():
    env = PricedEnv(LocalEnv(small_fleet()), price=100)
    env.reset(seed=0)
    while (info := env.step(LOCAL)[-1])["action_mask"].all():
        pass
    assert info["action_mask"].tolist() == env.action_masks().tolist() == [1, 0, 0]
    _, reward, _, _, info = env.step(OFFLOAD)
    assert reward == -info["cost"]


def test_terminations_and_cuts_are_told_apart():
    env = LocalEnv(Countdown(agents=3, horizon=2))
    for agent, ends in ((0, (True, False)), (2, (False, True))):
        own = PricedEnv(env, agent)
        assert own.reset()[0].tolist() == [agent + 1]
        while not any((step := own.step(0))[2:4]):
            pass
        assert step[2:4] == ends
        assert own.reset()[0].tolist() == [agent + 1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"agent": 3}, "no agent 3"),
        ({"price": [1, 2]}, "slots, res"),
        ({"tabular": True}, "finite"),
    ],
)
def test_priced_env_explains_wrong_arguments(arguments, message):
    with pytest.raises(InputError, match=message):
        PricedEnv(LocalEnv(Countdown()), **arguments)


def test_training_ends_at_its_budget():
    state = trained(LocalEnv(Countdown()), steps=17).state_dict()
    assert [model["steps"] for model in state.values()] == [17, 17, 17]


def test_an_agent_learns_the_same_in_any_group_and_unlike_the_others():
    problem = small_fleet()
    everyone, alone = (trained(LocalEnv(problem, agents)).state_dict() for agents in (None, [2]))
    assert difference(everyone["cellar"], alone["cellar"]) is None
    assert not set(everyone["cellar"]["noise"]) & set(everyone["roof-1"]["noise"])


def test_the_callers_generators_are_left_alone():
    def draws(between):
        random.seed(1), np.random.seed(1), torch.manual_seed(1)
        between()
        return random.random(), np.random.random(), float(torch.rand(()))

    assert draws(lambda: trained(LocalEnv(Countdown()))) == draws(lambda: None)


@pytest.mark.parametrize("make", [small_fleet, Countdown])
def test_it_goes_on_from_a_checkpoint_and_its_policies_are_frozen(make):
    env = LocalEnv(make())
    learner, heir = trained(env), trained(env, steps=0)
    policy = learner.policy()
    weights = copy.deepcopy(policy.state_dict())
    heir.load_state_dict(stored(learner.state_dict()))
    for each in (learner, heir):
        each.learn(torch.zeros(3, 1, 1), 20, 7)
    assert difference(learner.state_dict(), heir.state_dict()) is None
    assert difference(weights, policy.state_dict()) is None
    assert difference(weights, learner.policy().state_dict())


@pytest.mark.slow
def test_a_run_without_a_finite_model_loads_its_policy_and_exports(tmp_path):
    problem, learner = Countdown(), Regression()
    problem.evaluation_episodes = 8
    config = {"problem": problem, "learner": learner, "steps": 80, "rounds": 2, "wandb": False}
    result = dcc.train(config | {"gradient": "multiplier", "episodes": 4}, tmp_path, quiet=True)
    run = dcc.load_run(tmp_path, problem=problem, learner=Regression())
    batch = LocalEnv(problem).start(2, 0).batch
    assert torch.equal(run.policy(batch), result.policy(batch))
    dcc.export(run, tmp_path / "policy.pt2")
    assert (tmp_path / "policy.pt2").stat().st_size


@pytest.mark.parametrize(
    ("make", "actor", "error", "message"),
    [
        (Countdown, lambda seen: seen, InputError, "must return an nn.Module"),
        (small_fleet, lambda seen: seen, InputError, "one score for each action"),
        (small_fleet, lambda seen: np.full((len(seen), 3), np.nan), TrainingError, "'roof-1'"),
    ],
)
def test_a_wrong_actor_is_explained(make, actor, error, message):
    learner = trained(LocalEnv(make()), steps=0)
    learner.actor = lambda model: actor
    with pytest.raises(error, match=message):
        learner.policy()
