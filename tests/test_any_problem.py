"""Default runs on problems unlike the paper's."""

import numpy as np
import pytest
import torch
from random_problems import random_problem, searched_cost, true_cost

import dcc
from dcc.callbacks import EarlyStopping, RoundEvent
from dcc.envs import GymProblem, TaskOffloading
from dcc.learners import DQNLearner, PPOLearner

COIN = np.full((2, 2), 0.5)


def check_against_search(seed, learner):
    problem, criterion = random_problem(seed, agents=(2, 5), states=(2, 4))
    result = dcc.ConstraintCoordinator(problem, learner, criterion=criterion).fit()
    best, small = searched_cost(problem, criterion), 1e-6 * np.ptp(problem.model.tables.cost[0, 0])
    true = true_cost(problem, result.policy.probabilities.numpy(), criterion)
    assert result.cost == pytest.approx(true, rel=1e-8, abs=small)
    assert result.lower_bound <= min(best, result.cost) + small + 1e-9 * abs(best)
    assert result.cost <= best + 0.02 * (result.never_cost - best) + small + 1e-9 * abs(best)
    assert result.diagnosis == ()


@pytest.mark.parametrize("seed", range(1000, 1012))
def test_exact_has_98_percent_of_what_a_search_gains(seed):
    check_against_search(seed, "exact")


@pytest.mark.slow
@pytest.mark.parametrize("learner", ["exact", "q-learning"])
@pytest.mark.parametrize("seed", range(2000, 2036))
def test_default_runs_have_98_percent_of_what_a_search_gains(seed, learner):
    check_against_search(seed, learner)


def takers(gains, curve, **more):
    models = [dcc.LocalModel([COIN, COIN], [[0, -gain], [0, -1.2 * gain]]) for gain in gains]
    return dcc.FiniteProblem(models, uses=[0, 1], congestion=curve, **more)


@pytest.mark.parametrize(("count", "room"), [(10, 3), (150, 20)])
@pytest.mark.parametrize("steepness", [100, 1e8])
@pytest.mark.slow
def test_those_who_gain_most_get_a_steep_resource_wherever_they_are_listed(count, room, steepness):
    gains = np.linspace(0.5, 1.5, count)
    for order in (gains, gains[::-1]):
        problem = takers(order, lambda n: steepness * np.maximum(n - room, 0))
        cost = dcc.ConstraintCoordinator(problem, "exact").fit().cost
        assert cost == pytest.approx(-1.1 * gains[-room:].sum() / count, rel=0.005)


def test_two_light_agents_displace_a_heavy_one():
    problem = takers([1.5, 1, 1], lambda n: 1e3 * (n > 2), weights=[2, 1, 1])
    assert dcc.ConstraintCoordinator(problem, "exact").fit().cost == pytest.approx(-2.2 / 3)


@pytest.mark.parametrize("settings", [{}, {"refinements": 0}, {"pricing": "mean-field"}])
@pytest.mark.parametrize("scale", [1e-3, 1e-9])
def test_faint_congestion_keeps_nobody_off(scale, settings):
    problem = TaskOffloading.random(4, congestion={"scale": scale}, battery=5, max_age=6)
    result = dcc.ConstraintCoordinator(problem, "exact", **settings).fit()
    assert result.cost < 1.01 * result.lower_bound


@pytest.mark.parametrize("settings", [{}, {"refinements": 0}])
@pytest.mark.parametrize(("worth", "price"), [(1, 1e-4), (1e-4, 1e-4), (1e-4, 1e-8), (1e4, 1)])
@pytest.mark.slow
def test_each_resource_has_steps_of_its_own_size(worth, price, settings):
    """Two fleets that share nothing do as well together as apart."""

    def shop(worth):
        wear = np.array([[0.6, 0.4, 0], [0, 0.6, 0.4], [0, 0, 1.0]])
        return dcc.LocalModel([wear, np.eye(3)[[0, 0, 0]]], worth * np.array([0, 1, 4]))

    def costs(models, uses, **curves):
        problem = dcc.FiniteProblem(models, uses=uses, congestion=curves)
        return dcc.ConstraintCoordinator(problem, "exact", **settings).fit().evaluation.agent_costs

    one, other = dcc.PowerCongestion(), dcc.PowerCongestion(scale=price)
    uses = np.repeat([[[0, 0], [1, 0]], [[0, 0], [0, 1]]], 3, axis=0)
    together = costs([shop(1)] * 3 + [shop(worth)] * 3, uses, a=one, b=other)
    assert together[:3].mean() < 1.03 * costs([shop(1)] * 3, [0, 1], a=one).mean()
    assert together[3:].mean() < 1.03 * costs([shop(worth)] * 3, [0, 1], b=other).mean()


@pytest.mark.parametrize("offset", [-1000, 1000])
@pytest.mark.parametrize("learner", ["q-learning", "model-based"])
def test_a_constant_added_to_all_costs_changes_nothing(learner, offset):
    def cost(offset):
        models = [
            dcc.LocalModel(m.transitions, m.cost + offset, start=m.start, legal=m.legal)
            for m in TaskOffloading.random(4, seed=5, battery=8, max_age=8).model.kinds
        ]
        problem = dcc.FiniteProblem(models, uses=[0, 0, 1], congestion=dcc.PowerCongestion())
        trainer = dcc.ConstraintCoordinator(problem, learner, steps=160_000, refinements=0)
        return trainer.fit().cost - offset

    assert cost(offset) == pytest.approx(cost(0), rel=0.01)


def test_default_steps_grow_with_the_states():
    small, large = (TaskOffloading.random(1, battery=b, max_age=b) for b in (15, 60))
    states = len(large.model.of(0).start)
    for learner, usual in (("model-based", 160_000), ("q-learning", 1_600_000)):
        assert dcc.ConstraintCoordinator(small, learner).steps == usual
        assert dcc.ConstraintCoordinator(large, learner).steps == usual * states // 400


@pytest.mark.slow
def test_model_based_keeps_up_with_ten_times_the_states():
    problem = TaskOffloading.random(8, seed=4, battery=60, max_age=50)
    planned, learned = (
        dcc.ConstraintCoordinator(problem, x).fit() for x in ("exact", "model-based")
    )
    assert learned.cost < 1.01 * planned.cost


def pole(devices):
    return GymProblem("CartPole-v1", using=[1], devices=devices, congestion={"scale": 0.01})


@pytest.mark.slow
@pytest.mark.parametrize("learner", [PPOLearner, DQNLearner])
def test_a_tiny_change_in_price_leaves_a_constant_reward_learned(learner):
    problem, learner, costs = pole(1), learner(), []
    learner.setup(dcc.LocalEnv(problem), 0)
    for price, steps in ((0.001, 30_000), (0.002, 0)):
        learner.learn(torch.full((1, 1, 1), price), steps, 0)
        costs.append(dcc.simulate(problem, learner.policy(), episodes=8).cost)
    assert max(costs) < -0.95


@pytest.mark.slow
def test_cart_poles_learn_to_balance_from_a_budget_of_zero():
    settings = {"steps": 40_000, "rounds": 5, "episodes": 8}
    assert dcc.ConstraintCoordinator(pole(2), "ppo", **settings).fit().cost < -0.93


def stops_after(costs, bound=None, improvements=None):
    stopping = EarlyStopping(patience=3)
    for round, cost in enumerate(costs, start=1):
        event = RoundEvent(
            round=round,
            learning_steps=0,
            evaluation_steps=0,
            usage=np.zeros(1),
            estimated_cost=cost,
            lower_bound=bound,
            improvement=improvements and improvements[round - 1],
        )
        if stopping.on_round(event):
            return round


def test_early_stopping_is_not_fooled_by_a_hopeful_first_estimate():
    costs = [1.0, 3.0, 2.8, 2.6, 2.4, 2.2, 2.2, 2.2, 2.2, 2.2]
    assert stops_after(costs) == 4
    assert stops_after(costs, bound=2.0) == 9
    assert stops_after(costs, improvements=[None, *[0.2] * 5, 0, 0, 0, 0]) == 9
    assert stops_after([1.99] * 9, bound=2.0) == 4, "a run at its bound still stops"


@pytest.mark.slow
def test_a_run_that_stops_early_has_lost_nothing():
    problem = TaskOffloading.random(6, seed=0)
    whole, stopped = (
        dcc.ConstraintCoordinator(problem, "model-based", slots=3, callbacks=callbacks).fit()
        for callbacks in ([], [EarlyStopping()])
    )
    assert stopped.cost < 1.005 * whole.cost
