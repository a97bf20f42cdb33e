"""MAPPO, IPPO, independent DQN, VDN and QMIX."""

import copy
import inspect
import json
import runpy

import pytest
import torch
from reference import figures, fleet
from test_baselines import commons
from test_deep_learners import SMALL, Chores, Quitting

from dcc import InputError, TrainingError, plugins
from dcc.agents.policy import TablePolicy
from dcc.baselines.independent_dqn import IndependentDQN
from dcc.baselines.mappo import IPPO, MAPPO
from dcc.baselines.value_mixing import QMIX, VDN
from dcc.envs import TaskOffloading
from dcc.joint.system import JointSystem
from dcc.problem.congestion import PowerCongestion

every = pytest.mark.parametrize("cls", [MAPPO, IPPO, IndependentDQN])
mixers = pytest.mark.parametrize("cls", [VDN, QMIX])


def quick(problem):
    problem.evaluation_episodes = 32
    return problem


@pytest.mark.parametrize("cls", [MAPPO, IPPO])
@pytest.mark.slow
def test_beats_never_offloading(cls):
    result = cls(fleet(), steps=80_000, rounds=2).fit()
    assert isinstance(result.policy, TablePolicy)
    assert result.lower_bound < result.cost < 0.9 * figures()["never_offload"]


@pytest.mark.parametrize(
    ("cls", "finite"),
    [(MAPPO, True), (IPPO, True), (IndependentDQN, False), (VDN, True), (QMIX, False)],
)
@pytest.mark.slow
def test_a_resumed_run_equals_an_unbroken_one(cls, finite):
    problem = TaskOffloading.random(2) if finite else quick(Chores())
    settings = SMALL | {"slots": 2, "episodes": 8}
    whole = cls(problem, steps=800, rounds=2, **settings)
    half = cls(problem, steps=400, rounds=1, **settings)
    half.fit()
    described = json.loads(json.dumps(whole.describe()))
    del described["method"]
    resumed = cls(problem, **described)
    resumed.load_state_dict(copy.deepcopy(half.state_dict()))
    assert resumed.fit().cost == whole.fit().cost
    states = (run.state_dict()["agents"] for run in (resumed, whole))
    torch.testing.assert_close(*states, rtol=0, atol=0)


@pytest.mark.parametrize("name", ["iql", "iql-common"])
def test_iql_hands_over_without_a_finite_model(name):
    run = plugins.find("method", name)(Chores())
    assert isinstance(run, IndependentDQN)
    assert (run.describe()["method"], run.common) == (name, name == "iql-common")


@pytest.mark.parametrize("common", [False, True])
def test_agents_learn_from_their_own_cost_or_the_fleets(common):
    run = IndependentDQN(quick(Chores((1, 2, 3))), common=common, steps=200, rounds=1, **SMALL)
    run.fit()
    cost = run.state_dict()["agents"]["replay"]["steps"]["cost"]
    assert torch.equal(cost[0], cost[2]) == common


@pytest.mark.parametrize(
    ("cls", "settings", "central"),
    [
        (IPPO, {}, False),
        (MAPPO, {"critic_view": "all"}, True),
        (MAPPO, {"critic_view": "mean"}, True),
    ],
)
def test_only_mappos_critics_see_the_other_agents(cls, settings, central):
    agents = cls(Chores(), **settings)._agents
    batch = JointSystem(Chores(), copies=4, seed=0).batch
    changed = batch | {"observation": batch["observation"] + torch.eye(3)[1, :, None, None]}
    inputs = [agents._batch(seen, agents._price_bias()) for seen in (batch, changed)]
    assert torch.equal(*(agents._critic(x)["state_value"][0] for x in inputs)) != central
    assert torch.equal(*(agents._actor.get_dist(x).entropy()[0] for x in inputs))


@every
def test_agents_that_end_early_learn_from_their_active_steps(cls):
    # Leaving together costs each agent 3 once, and staying costs 5 in all.
    problem = quick(Quitting())
    problem.curves, problem.horizon = (PowerCongestion(scale=3),), 10
    result = cls(problem, common=False, steps=6000, rounds=1, **SMALL).fit()
    assert result.cost < 3.5 * (1 - problem.discount)


@every
def test_a_nan_names_the_agent_and_round(cls):
    with pytest.raises(TrainingError, match="Round 1: The loss of agent 'cy'"):
        cls(Chores((1, 1, torch.nan)), common=True, steps=300, rounds=1).fit()


def test_the_papers_preset_gives_way_to_explicit_settings():
    settings = MAPPO(Chores(), preset="paper", steps=100).describe()
    assert (settings["learning_rate"], settings["gae_lambda"]) == (0.001, 0.95)
    assert (settings["steps"], settings["critic_view"]) == (100, "all")


def test_critics_that_cannot_fit_in_memory_are_refused():
    with pytest.raises(InputError, match="critic_view"):
        MAPPO(TaskOffloading.random(400), critic_view="all")


def test_a_mixer_that_cannot_fit_in_memory_is_refused():
    with pytest.raises(InputError, match="mixer_view"):
        QMIX(TaskOffloading.random(400), mixer_view="all", mixer_width=256)


@mixers
def test_mixed_values_find_the_optimum_that_selfish_agents_miss(cls):
    # Selfish agents settle on two users. One is the optimum.
    result = cls(commons(), steps=8000, rounds=2, exploration_steps=4000, **SMALL).fit()
    assert (result.usage.sum(), result.cost) == pytest.approx((1, 1.0))


@mixers
def test_mixed_values_serve_agents_that_end_early(cls):
    problem = quick(Quitting())
    problem.curves, problem.horizon = (PowerCongestion(scale=3),), 10
    result = cls(problem, steps=6000, rounds=1, **SMALL).fit()
    assert result.cost < 3.5 * (1 - problem.discount)


@mixers
def test_a_nan_in_a_mix_still_names_its_agent(cls):
    with pytest.raises(TrainingError, match="Round 1: The loss of agent 'cy'"):
        cls(Chores((1, 1, torch.nan)), steps=300, rounds=1).fit()


def test_the_mixers_can_be_imported_after_a_dqn_has_run():
    IndependentDQN(quick(Chores()), steps=300, rounds=1, episodes=4, **SMALL).fit()
    module = runpy.run_path(inspect.getfile(VDN))
    assert "inputs" in module["_LocalValues"].in_keys


@pytest.mark.parametrize("view", ["all", "mean"])
def test_qmix_starts_near_the_sum_and_its_mixer_learns(view):
    run = QMIX(quick(Chores()), steps=600, rounds=1, episodes=4, mixer_view=view, **SMALL)
    mixer, features = run._agents._parts["mixer"], run.env.n_features * (3 if view == "all" else 1)
    inputs = torch.rand(1, 50, 3 + features, generator=torch.Generator().manual_seed(0))
    before = mixer(inputs)
    torch.testing.assert_close(before[..., 0], inputs[..., :3].sum(-1), atol=0.3, rtol=0)
    run.fit()
    after = mixer(inputs)
    assert not torch.equal(after, before)
    for agent in range(3):  # so that each agent's own best action is the fleet's
        assert (mixer(inputs + torch.eye(3 + features)[agent]) > after).all()
