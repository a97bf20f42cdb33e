"""Users' problems, learners and policies, written in all the ways that work elsewhere."""

import json
import warnings
from fractions import Fraction

import gymnasium as gym
import numpy as np
import pytest
import torch
from small_problems import Countdown, small_fleet

import dcc
from dcc.envs import Device, EVCharging, GymProblem, MarkovChain, TaskOffloading, Uniform
from dcc.learners import ExactLearner, PPOLearner

MASK = np.array([1, 0, 1], np.int8)
SEEN = gym.spaces.Box(0, 1, (1,))


class Plain(gym.Env):
    observation_space, action_space = SEEN, gym.spaces.Discrete(3)

    def look(self):
        return np.zeros(1, np.float32), {}

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        return self.look()

    def step(self, action):
        observation, info = self.look()
        return observation, np.array([-1.0]), np.False_, torch.tensor(False), info


class ByMethod(Plain):
    def action_masks(self):
        return [True, False, True]


def in_observation(features, key):
    class InObservation(Plain):
        observation_space = gym.spaces.Dict({features: SEEN, key: gym.spaces.MultiBinary(3)})

        def look(self):
            return {features: super().look()[0], key: MASK}, {}

    return InObservation


class ByBoth(ByMethod):
    def look(self):
        return super().look()[0], {"action_mask": np.array([0, 1, 1])}


@pytest.mark.parametrize(
    ("env", "allowed"),
    [
        (ByMethod, MASK),
        (lambda: gym.wrappers.TimeLimit(ByMethod(), 5), MASK),
        (in_observation("observation", "action_mask"), MASK),
        (in_observation("obs", "mask"), MASK),
        (in_observation("image", "mask"), [1, 1, 1]),
        (ByBoth, [0, 0, 1]),
    ],
)
def test_masks_are_obeyed_however_they_are_given(env, allowed):
    episodes = dcc.LocalEnv(GymProblem(env, using=[2], devices=1)).start(1, 0)
    step = episodes.step(torch.tensor([[2]]))
    for key in ("action_mask", "next_action_mask"):
        assert step[key].ravel().tolist() == list(allowed)
    assert step["cost"] == 1


def test_a_mask_of_the_wrong_size_is_refused():
    class Short(Plain):
        def action_masks(self):
            return [True]

    with pytest.raises(dcc.InputError, match=r"action_masks has shape \[1\].*3 actions"):
        dcc.LocalEnv(GymProblem(Short, using=[2], devices=1)).start(1, 0)


class InPlace(Countdown):
    """`Countdown`, which overwrites all that it is given and all that it has returned."""

    def reset(self, copies, generator):
        if not hasattr(self, "first"):
            self.first, self.cost = super().reset(copies, generator), torch.zeros(3, copies)
        return self.first

    def step(self, state, action, generator):
        self.cost.copy_(state)
        action.zero_()
        return state.sub_(1), self.cost

    def observe(self, state):
        return state.div_(2)[..., None]


class Careful(Countdown):
    def step(self, state, action, generator):
        return state - 1, state

    def observe(self, state):
        return state[..., None] / 2


def test_a_problem_may_work_in_place():
    def rollout(problem):
        return dcc.LocalEnv(problem).start(2, 0).rollout(lambda _: torch.ones(3, 2, dtype=int), 7)

    assert (rollout(InPlace()) == rollout(Careful())).all()


def test_a_curve_a_rule_an_optimizer_a_learner_and_a_callback_may_work_in_place():
    def curve(load):
        load -= 1
        return load

    class Rule(dcc.MultiplierRule):
        def update(self, multipliers, violation, step):
            violation *= step
            multipliers += violation
            step *= 0
            return multipliers.clip(0, out=multipliers)

    class Optimizer(dcc.ThetaOptimizer):
        def step(self, theta, gradient, descent):
            theta[:], gradient[:] = descent(theta, gradient), 0
            return theta

    class Learner(ExactLearner):
        def policy(self):
            self.table = getattr(self, "table", np.zeros(self._values.shape, np.float32))
            self.table[:] = super().policy().tabulate(self._env)
            return dcc.TablePolicy(self.table)

        def improve(self, table, price):
            table[:], price[:] = super().improve(table.copy(), price), 0
            return table

    class Frozen(ExactLearner):
        def policy(self):
            return dcc.TablePolicy(super().policy().tabulate(self._env))

    class Vandal(dcc.Callback):
        def on_multipliers(self, event):
            event.price[:] = event.usage[:] = event.multipliers[:] = 7

        def on_round(self, event):
            event.theta[:] = event.usage[:] = event.multipliers[:] = 7

    parts = {"multiplier_rule": Rule(), "theta_optimizer": Optimizer(), "callbacks": [Vandal()]}
    wild = dcc.ConstraintCoordinator(small_fleet(congestion=curve), Learner(), **parts).fit()
    assert wild.summary() == dcc.ConstraintCoordinator(small_fleet(), Frozen()).fit().summary()


def test_a_model_keeps_its_own_copy_of_every_array():
    given = {"cost": np.ones(2), "states": np.arange(2), "features": np.eye(2)}
    model = dcc.LocalModel(np.full((2, 1, 2), 0.5), **given)
    for array in given.values():
        array *= 0
    assert (model.cost.sum(), model.states.sum(), model.features.sum()) == (2, 1, 2)


@pytest.mark.parametrize("two", [np.int64(2), 2.0, np.float32(2), np.array(2), torch.tensor(2)])
@pytest.mark.parametrize("half", [np.float32(0.5), Fraction(1, 2)])
def test_numbers_may_be_spelt_in_any_ordinary_way(two, half):
    def outcome(two, half):
        problem = TaskOffloading.random(
            two, two, battery=two, max_age=two, alpha=half, discount=half
        )
        settings = {"rounds": two, "slots": two, "seed": two, "theta": half, "cap": half}
        result = dcc.ConstraintCoordinator(problem, "exact", **settings).fit()
        others = [
            TaskOffloading.create(devices=[{"harvest": [0, two], "cost": [1, two]}]),
            TaskOffloading([Device("a", Uniform(0, two), Uniform(1, two), battery=two)]),
            GymProblem("FrozenLake-v1", using=np.array([1]), devices=two, horizon=two),
        ]
        simulated = dcc.simulate(problem, result.policy, episodes=two, seed=two).cost
        stored = [each.options() for each in (problem, *others)]
        return json.dumps([result.summary(), simulated, stored, Countdown(two, two).names])

    assert outcome(two, half) == outcome(2, 0.5)


def test_a_count_that_is_not_whole_is_refused():
    with pytest.raises(dcc.InputError, match=r"horizon is 2\.5, but it should be a whole number"):
        Countdown(horizon=2.5)


def test_a_chain_in_single_precision_is_a_chain():
    chain = MarkovChain([0, 1, 2], np.full((3, 3), 1 / 3, np.float32) * np.float32(1 + 3e-7))
    assert np.sum(chain.transitions, axis=1) == pytest.approx(1, abs=1e-12)


def test_nested_lists_that_fit_two_layouts_get_a_warning():
    stay, reset = [[1, 0], [0, 1]], [[1, 0], [1, 0]]
    with pytest.warns(UserWarning, match=r"two layouts.*\[state\]\[action\]\[next state\]"):
        ambiguous = dcc.LocalModel([stay, reset], [0, 1])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert ambiguous.matches(dcc.LocalModel(np.array([stay, reset]), [0, 1]))
        by_action = dcc.LocalModel([np.array(each) for each in (stay, reset, stay)], [0, 1])
        assert by_action.matches(dcc.LocalModel([stay, reset, stay], [0, 1]))


def network(problem, slots=1):
    learner = PPOLearner(hidden=[4])
    learner.setup(dcc.LocalEnv(problem, slots=slots), 0)
    return learner.policy()


class Lawless(dcc.Policy):
    def forward(self, batch):
        return torch.eye(2)[1].expand(batch["action_mask"].shape)


class Alternating(dcc.Policy):
    calls = 0

    def forward(self, batch):
        self.calls += 1
        return torch.tensor([1 / self.calls, 1 - 1 / self.calls]).expand(batch["action_mask"].shape)


THREE, CHARGERS = small_fleet(), EVCharging(devices=2, discount=0.5)
STATES = dcc.LocalEnv(THREE).n_states


@pytest.mark.parametrize("tool", [dcc.evaluate, dcc.simulate])
@pytest.mark.parametrize(
    ("problem", "policy", "message"),
    [
        (
            THREE,
            dcc.GreedyPolicy(np.zeros((1, 1, STATES, 3))),
            "for 1 agents, but here there are 3",
        ),
        (THREE, dcc.GreedyPolicy(np.zeros((3, 1, STATES + 5, 3))), f"for {STATES + 5} states"),
        (THREE, dcc.TablePolicy(np.full((3, 1, STATES, 3), np.nan)), "holds NaN"),
        (CHARGERS, dcc.TablePolicy(np.ones((2, 1, 1, 2))), "no finite model"),
        (CHARGERS, network(EVCharging(devices=1)), "NetworkPolicy does not fit EVCharging"),
        (CHARGERS, network(Countdown(2)), "for 1 features, but here there are 2"),
        (CHARGERS, Lawless(), "'charger-.' takes an action that its mask forbids"),
        (CHARGERS, Alternating(), "keep no memory"),
        (CHARGERS, "policy.npz", "is not a dcc.Policy"),
    ],
)
def test_a_policy_that_does_not_fit_is_refused(tool, problem, policy, message):
    with pytest.raises(dcc.InputError, match=message):
        tool(problem, policy)


def test_our_policies_know_their_slots():
    values = np.random.default_rng(0).random((3, 2, STATES, 3))
    greedy = dcc.GreedyPolicy(values)
    table = dcc.TablePolicy(greedy.tabulate(dcc.LocalEnv(THREE, slots=2)))
    assert dcc.evaluate(THREE, greedy).cost == dcc.evaluate(THREE, table).cost
    assert dcc.simulate(CHARGERS, network(CHARGERS, 3), episodes=2).usage.shape == (2, 3, 1)
    with pytest.raises(dcc.InputError, match="for 2 slots, but here there are 1"):
        dcc.evaluate(THREE, greedy, slots=1)


class Recurrent(torch.nn.Module):
    def __init__(self, inputs, outputs):
        super().__init__()
        self.cell, self.hidden = torch.nn.RNNCell(inputs, outputs), None

    def forward(self, seen):
        known = self.hidden is not None and len(self.hidden) == len(seen)
        self.hidden = self.cell(seen, self.hidden if known else None).detach()
        return self.hidden


class OverRows(Recurrent):
    def forward(self, seen):
        return self.cell(seen).cumsum(0)


@pytest.mark.parametrize("problem", [THREE, CHARGERS])
@pytest.mark.parametrize("actor", [Recurrent, OverRows])
def test_an_actor_or_a_network_with_memory_is_refused(actor, problem):
    class Learner(dcc.SingleAgentLearner):
        def build(self, env):
            return actor(env.observation_space.shape[0], int(env.action_space.n))

        def train(self, model, env, steps):
            raise AssertionError("No samples should be spent on it.")

        def actor(self, model):
            return model

    with pytest.raises(dcc.InputError, match=r"Learner\.actor, for agent .*keep no memory"):
        dcc.ConstraintCoordinator(problem, Learner()).fit()
    with pytest.raises(dcc.InputError, match="keep no memory"):
        dcc.ConstraintCoordinator(problem, PPOLearner(network=actor))


def test_the_check_shows_progress_and_names_a_rollout_that_is_too_long(capsys):
    class Patient(dcc.SingleAgentLearner):
        tabular = True

        def build(self, env):
            return np.zeros((env.observation_space.n, env.action_space.n))

        def train(self, q, env, steps):
            for _ in range(2048 if steps > 2048 else 0):
                _, _, terminated, truncated, _ = env.step(0)
                if terminated or truncated:
                    env.reset()
            q += steps > 2048

        def actor(self, q):
            return lambda states: q[states.numpy()]

    with pytest.raises(dcc.InputError, match=r"rollout is too long.*1,024 steps.*one of 2,500"):
        dcc.check_learner(Patient())
    assert "[3/4]: learning" in capsys.readouterr().err
    dcc.check_learner("exact", quiet=True)
    assert capsys.readouterr().err == ""
