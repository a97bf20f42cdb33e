"""Gymnasium environments on several processes."""

import copy
import gc
import os
import signal
import subprocess
import sys
import threading
import time

import gymnasium as gym
import numpy as np
import psutil
import pytest
import torch

from dcc import InputError, LocalEnv, TrainingError
from dcc.envs import GymProblem, gym_simulator, gym_trial

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="processes are forked")


class Where(gym.Env):
    """Its reward is its process. Action 1 fails in the way that `fault` says."""

    observation_space, action_space = gym.spaces.Discrete(1), gym.spaces.Discrete(2)

    def __init__(self, seconds=0.0, fault=None):
        self.seconds, self.fault = seconds, fault

    def reset(self, seed=None, options=None):
        return 0, {}

    def step(self, action):
        if self.seconds:
            time.sleep(self.seconds)
        if action:
            self.fault()
        return 0, os.getpid(), False, False, {}


def processes(problem, action=0):
    step = LocalEnv(problem).start(3, 0).step(torch.full((problem.n_agents, 3), action))
    return {int(pid) for pid in -step["cost"].flatten()}


@pytest.mark.parametrize(
    ("env", "usage", "action"),
    [
        (
            ["CartPole-v1", "Taxi-v4"],
            {"using": [1]},
            lambda batch: batch["action_mask"].byte().argmax(-1),
        ),
        (
            "Pendulum-v1",
            {"uses": lambda _, x: abs(x[0])},
            lambda batch: batch["observation"][..., :1],
        ),
    ],
)
def test_steps_are_the_same_on_any_number_of_processes(env, usage, action):
    rollouts = []
    for count in (1, 3):
        view = LocalEnv(GymProblem(env, **usage, devices=2, processes=count, horizon=15))
        first, second = view.start(1, 0), view.start(4, 1)  # which run side by side
        rollouts.append([each.rollout(action, 20).to_dict() for each in (first, second, first)])
    assert rollouts[0][1]["truncated"].any() or rollouts[0][1]["terminated"].any()
    torch.testing.assert_close(*rollouts, rtol=0, atol=0)


def test_slow_environments_move_to_all_cores_which_end_with_the_problem(monkeypatch):
    monkeypatch.setattr(gym_simulator, "cores", lambda: 2)
    monkeypatch.setattr(gym_simulator, "fault_of_forks", lambda *_: None)  # `Where` would differ
    problem = GymProblem(lambda: Where(0.001), [1], devices=2)
    assert processes(problem) == {os.getpid()}
    workers = processes(problem)
    assert len(workers - {os.getpid()}) == 2
    assert processes(problem) == workers
    assert processes(copy.deepcopy(problem)).isdisjoint(workers)
    del problem
    gc.collect()
    assert not any(map(psutil.pid_exists, workers))


class Paying(Where):
    """Its reward is what `pay()` gives."""

    def __init__(self, pay):
        self.pay = pay

    def step(self, action):
        return 0, self.pay(), False, False, {}


def worth_spreading(problem, monkeypatch):
    monkeypatch.setattr(gym_simulator, "cores", lambda: 2)
    problem._stepper.seconds = 1.0
    return problem


@pytest.mark.parametrize(
    ("env", "usage"),
    [(["CartPole-v1", "Taxi-v4"], {"using": [1]}), ("Pendulum-v1", {"uses": lambda _, x: 1})],
)
@pytest.mark.filterwarnings("error::UserWarning")
def test_sound_environments_pass_the_trial(env, usage, monkeypatch):
    problem = worth_spreading(GymProblem(env, **usage, devices=2), monkeypatch)
    LocalEnv(problem).start(3, 0)
    assert problem._stepper._workers.count == 2


@pytest.mark.parametrize("fault", ["no answer", "other results", "raised", "ended their process"])
def test_environments_that_break_in_a_fork_stay_in_this_process(fault, monkeypatch):
    monkeypatch.setattr(gym_trial, "_PATIENCE", 0.5 if fault == "no answer" else 60)
    here, before = os.getpid(), set(psutil.Process().children())
    elsewhere = {
        "no answer": threading.Event().wait,
        "other results": os.getpid,
        "raised": refuse,
        "ended their process": lambda: os._exit(1),
    }[fault]

    def env():
        return Paying(lambda: here if os.getpid() == here else elsewhere())

    problem = worth_spreading(GymProblem(env, [1], devices=2), monkeypatch)
    with pytest.warns(UserWarning, match=fault) as said:
        assert processes(problem) == processes(problem) == {here}
    assert sum(fault in str(each.message) for each in said) == 1
    assert set(psutil.Process().children()) <= before


def test_the_trial_leaves_the_global_generators_as_they_were(monkeypatch):
    def first_rewards(**how):
        problem = GymProblem(lambda: Paying(lambda: np.random.randint(10**6)), [1], **how)
        np.random.seed(0)
        return processes(worth_spreading(problem, monkeypatch))

    with pytest.warns(UserWarning, match="other results for the same seed"):
        assert first_rewards() == first_rewards(processes=1)


def test_a_process_outlasts_one_sigterm_but_not_two_as_from_numbas_parallel_loops():
    def terminated():
        signal.raise_signal(signal.SIGTERM)
        return 0

    problem = GymProblem(lambda: Paying(terminated), [1], devices=2, processes=2)
    episodes, action = LocalEnv(problem).start(1, 0), torch.zeros(2, 1, dtype=torch.long)
    episodes.step(action)
    with pytest.raises(TrainingError, match="has died"):
        episodes.step(action)


def test_an_environment_can_end_a_program_that_it_started():
    def status():
        with subprocess.Popen(["sleep", "1"]) as program:
            program.terminate()
        return -program.returncode

    problem = GymProblem(lambda: Paying(status), [1], devices=2, processes=2)
    assert processes(problem) == {signal.SIGTERM}


def test_a_users_quick_environment_stays_in_this_process():
    stepper = GymProblem(Where, [1])._stepper
    stepper.seconds = 2e-5
    assert not stepper._repays(10_000)
    stepper = GymProblem("CartPole-v1", [1])._stepper
    stepper.seconds = 2e-5
    assert (stepper._repays(10), stepper._repays(10_000)) == (False, True)


def refuse():
    raise InputError("not that")


@pytest.mark.parametrize(
    ("fault", "error", "message"),
    [
        (refuse, InputError, "not that"),
        (lambda: 1 / 0, ZeroDivisionError, "division"),
        (lambda: os._exit(1), TrainingError, "processes = 1"),
    ],
)
def test_an_environments_failure_is_passed_on_and_the_problem_still_works(fault, error, message):
    problem = GymProblem(lambda: Where(fault=fault), [1], devices=2, processes=2)
    with pytest.raises(error, match=message):
        processes(problem, action=1)
    assert len(processes(problem)) == 2
