"""Agents on Ray actors, in a Ray that these tests start on loopback."""

import os
import signal
import time

import numpy as np
import pytest
import torch

from dcc import Callback, ConstraintCoordinator, LocalEnv, TrainingError, load_policy, train
from dcc.envs import EVCharging, TaskOffloading
from dcc.learners import ModelBasedLearner
from dcc.pool.cluster import connect

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("ray")]

SETTINGS = {"steps": 40_000, "rounds": 5, "slots": 2}


@pytest.fixture(scope="module", autouse=True)
def ray():
    with connect(None) as ray:
        assert [node["NodeManagerAddress"] for node in ray.nodes()] == ["127.0.0.1"]
        yield ray


class Signal(Callback):
    """Sends our own first worker a signal in the middle of a round."""

    def __init__(self, signals):
        self.signals, self.late, self.pids = dict(signals), [], []

    def on_start(self, event):
        self.fleet = event.trainer._pool

    def on_learn(self, event):
        if (number := self.signals.pop(event.round, None)) is not None:
            if number != signal.SIGCONT:
                call = self.fleet.workers[0].actor.__ray_call__.remote(lambda _: os.getpid())
                self.pids.append(self.fleet._ray.get(call))
            os.kill(self.pids[-1], number)
            time.sleep(3 * (number == signal.SIGCONT))

    def on_round(self, event):
        self.late.append(int(self.fleet.late.sum()))


@pytest.mark.parametrize("admission", ["none", "bids"])
def test_workers_give_the_result_of_one_process_under_a_capacity(admission):
    problem = TaskOffloading.random(5, battery=4, max_age=5, capacity=1)
    summaries = [
        ConstraintCoordinator(problem, "model-based", admission=admission, workers=n, **SETTINGS)
        .fit()
        .summary()
        for n in (0, 2)
    ]
    assert summaries[0] == summaries[1]


@pytest.mark.parametrize("learner", ["q-learning", "model-based"])
def test_workers_give_the_result_of_one_process_even_if_one_is_killed(learner):
    problem = TaskOffloading.random(5)
    alone = ConstraintCoordinator(problem, learner, **SETTINGS).fit()
    killer = Signal({3: signal.SIGKILL})
    shared = ConstraintCoordinator(
        problem, learner, workers=2, callbacks=[killer], **SETTINGS
    ).fit()
    assert killer.pids
    assert torch.equal(shared.policy.probabilities, alone.policy.probabilities)
    assert shared.summary() == alone.summary()


def test_a_run_on_workers_goes_on_from_its_state():
    problem = TaskOffloading.random(4)
    first = ConstraintCoordinator(problem, "model-based", workers=2, steps=16_000, rounds=2)
    first.fit()
    whole = ConstraintCoordinator(problem, "model-based", steps=32_000, rounds=4).fit()
    for workers in (0, 2):
        second = ConstraintCoordinator(
            problem, "model-based", workers=workers, steps=32_000, rounds=4
        )
        second.load_state_dict(first.state_dict())
        assert second.fit().cost == whole.cost


def test_networks_trained_on_workers_load_without_them(tmp_path):
    config = {"problem": {"name": "ev-charging", "devices": 3}, "steps": 2000, "rounds": 2}
    result = train(config | {"workers": 2, "wandb": False}, tmp_path / "run", quiet=True)
    batch = LocalEnv(result.problem).start(copies=50, seed=0).batch
    assert torch.equal(load_policy(tmp_path / "run")(batch), result.policy(batch))


def test_rounds_go_on_without_a_late_worker():
    problem, settings = TaskOffloading.random(6), {"steps": 60_000, "rounds": 15}
    pause = Signal({3: signal.SIGSTOP, 6: signal.SIGCONT})
    trainer = ConstraintCoordinator(
        problem, "model-based", workers=2, patience=2, callbacks=[pause], **settings
    )
    result = trainer.fit()
    assert pause.late[2:6] == [3, 3, 3, 3]
    assert pause.late[-1] == 0
    assert result.cost < 1.01 * ConstraintCoordinator(problem, "model-based", **settings).fit().cost


def test_a_workers_error_reaches_the_user_as_it_is():
    class Broken(ModelBasedLearner):
        def learn(self, price, steps, seed):
            return {"loss": torch.tensor(np.where(self._env.agents == 3, np.nan, 0))}

    with pytest.raises(TrainingError, match=r"^Round 1: The loss of agent 'd04' is NaN"):
        ConstraintCoordinator(TaskOffloading.random(4), Broken(), workers=2).fit()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("problem", "learner", "pool"),
    [
        (EVCharging(devices=5, discount=0.8), {"name": "ppo"}, False),
        (TaskOffloading.random(5), {"name": "dqn"}, False),
        (EVCharging(devices=5, discount=0.8), {"name": "ppo", "share_parameters": True}, False),
        (EVCharging(devices=260, discount=0.8), {"name": "dqn"}, True),
        (TaskOffloading.random(260, battery=3, max_age=5), {"name": "model-based"}, True),
    ],
)
def test_networks_and_pools_do_not_depend_on_workers(problem, learner, pool):
    problem.evaluation_episodes = 20
    alone, shared = (
        ConstraintCoordinator(problem, learner, pool=pool, workers=n, steps=6000, rounds=3).fit()
        for n in (0, 2)
    )
    assert alone.summary() == shared.summary()
