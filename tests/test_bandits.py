"""Restless bandits: the published instances, users' arms, and the index baselines."""

import numpy as np
import pytest
from run_tools import command

import dcc
from dcc import plugins
from dcc.envs import RestlessBandit
from dcc.exact import lower_bound

# The one-arm program's value, and the best published gap to it.
PUBLISHED = {
    "three-state": (0.123800, 0.038),
    "conveyor": (0.012917, 0.09),
    "non-sa": (1.0, 0.108),
    "circular": (0.2, 0.001),
    "deadline": (-0.233286, 0.008),
}


def baseline(method, problem, **settings):
    return plugins.find("method", method)(problem, **settings).fit()


def packaged(*arguments, **options):
    with np.errstate():
        import markovianbandit

        return markovianbandit.random_restless(*arguments, **options)


@pytest.mark.parametrize("name", PUBLISHED)
def test_the_bound_is_the_published_linear_program(name):
    bound = lower_bound(RestlessBandit(name), criterion="average")
    assert -bound == pytest.approx(PUBLISHED[name][0], abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLISHED)
def test_defaults_reach_the_best_published_figure(name):
    result = dcc.ConstraintCoordinator(RestlessBandit(name), "model-based").fit()
    assert result.clock.criterion == "average"
    assert result.gap <= PUBLISHED[name][1] + result.evaluation.interval / abs(result.lower_bound)


def test_arms_come_in_any_form_and_are_stored():
    arm = packaged(3, seed=1)
    moves, rewards = arm.transition_matrices, arm.reward_vector
    forms = [arm, (moves, rewards), {"transitions": moves.tolist(), "rewards": rewards.tolist()}]
    forms += [([moves[:, 0], moves[:, 1]], rewards), dcc.LocalModel(moves, -rewards)]
    fleet = RestlessBandit(arms=forms, active=0.5)
    again = RestlessBandit.create(**fleet.options())
    assert (again.n_agents, again.capacity) == (5, 2)
    alone = [RestlessBandit(arms=form, devices=2, capacity=1).model.of(0) for form in forms]
    assert all(each.matches(alone[0]) for each in (*alone, *again.model.kinds))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"instance": "convoy"}, "Did you mean 'conveyor'"),
        ({"arms": (np.full((2, 2, 2), 0.5), np.eye(2))}, "Say how many arms may be active"),
        ({"arms": (np.full((2, 3, 2), 0.5), np.ones(2)), "active": 0.5}, "3 actions, not 2"),
        ({"arms": "abc", "active": 0.5}, "should be a table or a pair"),
        ({"active": 0.5, "capacity": 3}, "not both"),
    ],
)
def test_wrong_arms_are_refused(options, message):
    with pytest.raises(dcc.InputError, match=message):
        RestlessBandit(**options)


def test_whittle_serves_the_highest_indices_of_the_package():
    arm, errors = packaged(4, seed=42), np.geterr()
    index, states = arm.whittle_indices(), np.array([3, 1, 0, 2, 0, 1])
    result = baseline("whittle", RestlessBandit(arms=arm, devices=6, capacity=3))
    assert result.controller().act(states, 0).tolist() == (index[states] > 0).tolist()
    assert np.geterr() == errors


def test_index_baselines_refuse_what_they_cannot_serve():
    with pytest.raises(dcc.InputError, match="'arm-1' is not indexable"):
        baseline("whittle", RestlessBandit("conveyor"))
    with pytest.raises(dcc.InputError, match="one resource and two actions"):
        baseline("lp-index", dcc.envs.Spectrum(devices=2))


def test_the_command_runs_a_published_instance(tmp_path):
    flags = "--problem", "restless-bandit", "--set", "problem.instance=non-SA", "--no-wandb"
    assert command("train", *flags, "--method", "lp-index", "--out", tmp_path) == 0
    summary = dcc.load_run(tmp_path).summary
    assert (summary["criterion"], summary["peak_load"]) == ("average", 60)
    assert summary["cost"] == pytest.approx(-0.908, abs=0.003)
