"""PPO and DQN, against exact values."""

import copy

import numpy as np
import pytest
import torch
from reference import figures, fleet
from torch import nn

from dcc import (
    Callback,
    ConstraintCoordinator,
    InputError,
    SharedResourceProblem,
    TrainingError,
    plugins,
)
from dcc.agents.local_env import LocalEnv
from dcc.baselines.iql import IQL
from dcc.learners import DQNLearner, ExactLearner, PPOLearner
from dcc.learners.experience import FiniteObservations
from dcc.learners.networks import AgentMLP, RunningMeanStd
from dcc.learners.optimizer import AgentAdam
from dcc.learners.replay import Replay
from dcc.problem.congestion import PowerCongestion

SMALL = {"hidden": (16,), "batch_steps": 256, "minibatch_steps": 128}
both = pytest.mark.parametrize("cls", [PPOLearner, DQNLearner])


class Chores(SharedResourceProblem):
    """Dirt piles up until the shared cleaner is used. `unit` scales each agent's costs."""

    def __init__(self, unit=(1.0, 1.0, 1.0)):
        super().__init__(
            agents=["ann", "bo", "cy"],
            actions=["wait", "clean"],
            uses=[0, 1],
            congestion=PowerCongestion(),
            discount=0.8,
        )
        self.unit = torch.tensor(unit)[:, None]

    def reset(self, copies, generator):
        return torch.rand(3, copies, generator=generator)

    def step(self, state, action, generator):
        dirt = torch.rand(state.shape, generator=generator)
        return state * (1 - action) + dirt, state * self.unit

    def observe(self, state):
        return (state * self.unit.nan_to_num())[..., None]


class Quitting(SharedResourceProblem):
    """Staying costs 1 a step, so 5 in all. Leaving is a true end, at the price of the resource."""

    def __init__(self):
        super().__init__(
            agents=2,
            actions=["stay", "leave"],
            uses=[0, 1],
            congestion=PowerCongestion(),
            discount=0.8,
            horizon=2,
        )

    def reset(self, copies, generator):
        return torch.zeros(2, copies)

    def step(self, state, action, generator):
        return action.float(), 1.0 - action

    def observe(self, state):
        return torch.zeros(*state.shape, 1)

    def terminated(self, state):
        return state > 0


class Waves(nn.Module):
    """A user's network, with a random buffer of its own."""

    def __init__(self, inputs, outputs):
        super().__init__()
        self.register_buffer("frequencies", torch.randn(inputs, 16))
        self.head = nn.Sequential(nn.LayerNorm(16), nn.Dropout(), nn.Linear(16, outputs))

    def forward(self, seen):
        return self.head(torch.sin(seen @ self.frequencies))


VARIANTS = [{}, {"network": Waves}, {"share_parameters": True}]
VARIANTS.append(VARIANTS[1] | VARIANTS[2])
variants = pytest.mark.parametrize("variant", VARIANTS, ids=lambda v: "+".join(v) or "plain")


def prices(env, values):
    each = torch.tensor(values, dtype=torch.float32)
    return each.reshape(*each.shape, *[1] * (3 - each.ndim)).expand(env.n_agents, env.slots, 1)


def trained(learner, env, price, steps, seed=0):
    learner.setup(env, seed)
    learner.learn(prices(env, price), steps, seed)
    return learner


def weights(learner):
    return learner.state_dict()["parts"]["scores.weights"]


def priced_cost(env, policy, price):
    """Each agent's exact cost at `price`, as a multiple of its optimum."""
    exact = trained(ExactLearner(), env, price, 0)
    costs = []
    for candidate in (policy, exact.policy()):
        measured = exact.measure(candidate.tabulate(env))
        paid = env.clock.by_slot(measured.profile) * prices(env, price).numpy()
        costs.append(measured.cost + env.clock.overall(paid)[:, 0])
    return costs[0] / costs[1]


@both
@pytest.mark.slow
def test_reaches_the_exact_optimum_at_a_fixed_price(cls):
    env = LocalEnv(fleet(), [0, 1])
    policy = trained(cls(), env, 6.0, 130_000).policy()
    assert priced_cost(env, policy, 6.0).max() < 1.03


@both
def test_uses_the_slot_that_is_cheap(cls):
    env = LocalEnv(fleet(), [0, 1], slots=2)
    learner = trained(cls(**SMALL), env, [[1.0, 30.0]], 6000)
    measured = trained(ExactLearner(), env, 0.0, 0).measure(learner.policy().tabulate(env))
    usage = env.clock.by_slot(measured.profile)
    assert usage[:, 0].min() > 0.3
    assert usage[:, 1].max() < 0.02


@both
def test_bootstraps_through_cuts_but_not_through_true_ends(cls):
    # Ending at the cut would never leave at 4. Going on after the end would never leave at all.
    env = LocalEnv(Quitting())
    learner = trained(cls(**SMALL), env, [4.0, 6.0], 10_000)
    assert learner.policy().predict(env.start(1, 0).batch).flatten().tolist() == [1, 0]


@both
@pytest.mark.parametrize("variant", VARIANTS[:2], ids=["plain", "network"])
def test_one_agents_data_leaves_the_others_updates_alone(cls, variant):
    def learned(unit, price):
        learner = cls(**SMALL, **variant, max_gradient_norm=0.01)
        return weights(trained(learner, LocalEnv(Chores(unit)), price, 1000))

    before, after = learned((1, 1, 1), [1, 1, 1]), learned((1, 1000, 1), [1, 0, 1])
    assert torch.equal(before[[0, 2]], after[[0, 2]])
    assert not torch.allclose(before[1], after[1], atol=1e-3)


@both
def test_agents_are_independent_on_a_finite_problem_too(cls):
    env = LocalEnv(fleet(), [0, 1, 2])
    before, after = (weights(trained(cls(**SMALL), env, [5, p, 5], 1000)) for p in (5, 0))
    assert torch.allclose(before[[0, 2]], after[[0, 2]], atol=1e-5)
    assert not torch.allclose(before[1], after[1], atol=1e-3)


@both
def test_the_scale_of_the_costs_does_not_matter(cls):
    def learned(unit):
        env = LocalEnv(Chores((unit,) * 3), slots=2)
        return weights(trained(cls(**SMALL), env, [[unit, 2 * unit]], 1000))

    plain = learned(1.0)
    for unit in (128.0, 1 / 128):  # powers of 2 round alike, so not one bit may differ
        assert torch.equal(learned(unit), plain)


@both
@variants
def test_a_restored_learner_goes_on_exactly_as_the_original(cls, variant):
    env = LocalEnv(fleet(), [3, 4], slots=2)
    settings = SMALL | variant | ({"replay_steps": 400} if cls is DQNLearner else {})
    original, restored = trained(cls(**settings), env, 5.0, 700), cls(**settings)
    restored.setup(env, seed=99)
    restored.load_state_dict(copy.deepcopy(original.state_dict()))
    chance = torch.get_rng_state()
    for learner in (original, restored):
        learner.learn(prices(env, 7.0), 300, seed=1)
    torch.testing.assert_close(restored.state_dict(), original.state_dict(), rtol=0, atol=0)
    assert torch.equal(chance, torch.get_rng_state())


@both
@variants
def test_policies_are_frozen_complete_masked_and_exportable(cls, variant):
    env = LocalEnv(fleet(), [0, 1], slots=2)
    settings = SMALL | variant | ({"greedy": False} if cls is PPOLearner else {})
    learner = trained(cls(**settings), env, [[2.0, 9.0]], 500)
    policy, batch = learner.policy(), env.every_state(1)
    batch["action_mask"] = batch["action_mask"] & torch.tensor([True, False, True])
    expected = policy(batch)
    assert (expected[~batch["action_mask"]] == 0).all()
    assert torch.allclose(expected.sum(-1), torch.tensor(1.0))

    learner.learn(prices(env, 0.0), 500, seed=1)
    blank = trained(cls(**settings), env, 0.0, 0, seed=5).policy()
    blank.load_state_dict(policy.state_dict())
    exported = torch.export.export(policy, (batch,)).module()
    for same in (policy, blank, exported):
        assert torch.allclose(same(batch), expected, atol=1e-5)


@both
@pytest.mark.parametrize("share", [False, True])
def test_a_nan_stops_the_run_and_names_the_agent_and_round(cls, share):
    problem = Chores()

    class Spoil(Callback):
        def on_round(self, event):
            problem.unit[1] = torch.nan

    learner = cls(**SMALL, share_parameters=share)
    run = ConstraintCoordinator(problem, learner, steps=2000, rounds=2, callbacks=[Spoil()])
    with pytest.raises(TrainingError, match=r"Round 2: The loss of agent 'bo' is NaN"):
        run.fit()


@both
def test_a_shared_network_serves_agents_at_different_prices(cls):
    env = LocalEnv(Quitting())
    learner = trained(cls(**SMALL, share_parameters=True), env, [8.0, 2.0], 10_000)
    assert learner.policy().predict(env.start(1, 0).batch).flatten().tolist() == [0, 1]
    assert len(next(learner.policy().parameters())) == 1


@both
@pytest.mark.parametrize("steps", [0, 1, 19, 257])
def test_takes_no_more_steps_than_it_is_given(cls, steps):
    learner = trained(cls(**SMALL), LocalEnv(fleet(), [0]), 1.0, steps)
    assert 0.8 * steps <= learner.state_dict()["steps"] <= steps


def test_replay_is_priced_when_it_is_sampled():
    # Nearly all of the memory dates from when leaving was free.
    env = LocalEnv(Quitting())
    learner = trained(DQNLearner(**SMALL, learning_rate=0.02, replay_ratio=20), env, 0.0, 2000)
    assert learner.learn(prices(env, [4.0, 6.0]), 1000, seed=1)["loss"].shape == (2,)
    assert learner.policy().predict(env.start(1, 0).batch).flatten().tolist() == [1, 0]
    steps = learner.state_dict()["replay"]["steps"]
    assert torch.equal(steps["cost"], 1.0 - steps["action"])
    assert torch.equal(steps["usage"][..., 0], steps["action"] == 1)


def test_replay_forgets_the_oldest_steps_also_after_a_restore():
    first, second = Replay(5), Replay(5)
    for start in (0, 4):
        first.extend({"action": torch.arange(start, start + 4)[None]})
    second.load_state_dict(copy.deepcopy(first.state_dict()))
    second.extend({"action": torch.tensor([[8]])})
    drawn = second.sample(200, torch.Generator().manual_seed(0))["action"]
    assert drawn.unique().tolist() == [4, 5, 6, 7, 8]


def test_unpacking_gives_back_what_was_observed_without_repeats():
    env = LocalEnv(fleet(), slots=3)
    steps = env.start(40, seed=0).rollout(lambda batch: batch["slot"] * 0, 7).flatten(1, 2)
    observations = FiniteObservations(env)
    seen = observations.unpack(observations.pack(steps, "next_"), "next_")
    assert seen["slot"].shape[1] < steps.shape[1]
    for key in ("observation", "action_mask", "slot"):
        assert torch.equal(
            seen[key][torch.arange(10)[:, None], seen["index"]], steps[f"next_{key}"]
        )


def test_moments_match_those_of_all_the_data():
    data = torch.randn(3, 90, 2, generator=torch.Generator().manual_seed(0)).cumsum(1) + 50
    moments = RunningMeanStd(3, 2)
    for part in data.split([1, 59, 30], dim=1):
        moments.update(part)
    assert np.allclose(moments.mean[:, 0], data.mean(1))
    assert np.allclose(moments.deviation[:, 0], data.std(1, correction=0), rtol=1e-4)


def test_the_stacked_update_is_each_agents_own_clipped_adam():
    inputs = torch.randn(2, 8, 3, generator=torch.Generator().manual_seed(0))
    targets = torch.tensor([100.0, 0.1])[:, None, None]  # only the first agent's is clipped
    stacked = AgentMLP([3, 5, 1], seeds=[0, 1])
    optimizer = AgentAdam(stacked.weights, max_norm=5.0)
    for _ in range(5):
        (stacked(inputs) - targets).square().mean((1, 2)).sum().backward()
        optimizer.step(0.01)
    for agent in range(2):
        alone = AgentMLP([3, 5, 1], seeds=[agent])
        adam = torch.optim.Adam(alone.parameters(), 0.01, eps=1e-6)
        for _ in range(5):
            adam.zero_grad()
            (alone(inputs[agent, None]) - targets[agent]).square().mean().backward()
            nn.utils.clip_grad_norm_(alone.parameters(), 5.0)
            adam.step()
        assert torch.allclose(stacked.weights[agent], alone.weights[0], atol=1e-5)


@both
def test_a_learner_with_its_own_network_is_rebuilt_from_its_description(cls):
    env, learner = LocalEnv(Chores()), cls(**SMALL, network=Waves, device=torch.device("cpu"))
    table = plugins.describe("learner", learner)
    assert table["network"] == "test_deep_learners:Waves"
    again = plugins.build("learner", table, cls)
    assert torch.equal(*(weights(trained(each, env, 1.0, 300)) for each in (learner, again)))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"device": "gpu"}, "like 'cpu' or 'cuda:0'"),
        ({"device": "cuda:99"}, "cannot be used here"),
        ({"hidden": [0]}, "hidden"),
        ({"network": nn.Linear(1, 2)}, "class or function"),
        ({"network": "nowhere:Net"}, "Cannot import"),
        ({"network": lambda: None}, "raised TypeError"),
        ({"network": lambda inputs, outputs: nn.Linear(inputs, 7)}, r"gave \[2, 7\]"),
        ({"network": lambda inputs, outputs: nn.AdaptiveAvgPool1d(outputs)}, "nothing to learn"),
    ],
)
def test_wrong_settings_are_explained(settings, message):
    with pytest.raises(InputError, match=message):
        trained(PPOLearner(**settings), LocalEnv(Chores()), 1.0, 10)


@pytest.mark.slow
@pytest.mark.parametrize("learner", ["ppo", "dqn"])
@pytest.mark.parametrize(
    ("name", "alpha", "of_iql"),
    [("fleet-10", 1, 1.0), ("fleet-20", 2, 1.02)],  # under the steeper curve IQL wins, by about 1%
)
def test_defaults_against_the_papers_optimum_and_the_shipped_iql(learner, name, alpha, of_iql):
    problem = fleet(name, alpha)
    cost = ConstraintCoordinator(problem, learner).fit().cost
    assert cost < 1.03 * figures(name, alpha)["mean_field_cost"]
    assert cost < of_iql * IQL(problem).fit().cost
