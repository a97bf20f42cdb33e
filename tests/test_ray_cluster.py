"""Runs on a Ray cluster of several nodes, all started by these tests on loopback."""

import os
import signal
from pathlib import Path

import pytest
from run_tools import TINY, TINY_FLAGS, command

import dcc
from dcc.envs import TaskOffloading
from dcc.learners import ModelBasedLearner
from dcc.pool import cluster as reaching

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("ray")]

SETTINGS = {"steps": 20_000, "rounds": 4}
SMALL = {"object_store_memory": 10**8, "node_ip_address": "127.0.0.1"}


@pytest.fixture
def cluster(monkeypatch):
    monkeypatch.setattr("ray._private.ray_constants.ENABLE_RAY_CLUSTER", False)
    monkeypatch.setattr(reaching, "_AUTOSCALER_SECONDS", 1)
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parent), prepend=os.pathsep)
    with monkeypatch.context() as nodes:
        from ray.cluster_utils import Cluster

        nodes.setenv("WANDB_MODE", "disabled")
        head = SMALL | {"num_cpus": 1, "include_dashboard": False}
        cluster = Cluster(initialize_head=True, head_node_args=head)
    assert cluster.address.startswith("127.0.0.1:")
    yield cluster
    cluster.shutdown()


class OnLearn(dcc.Callback):
    def __init__(self, round, act):
        self.round, self.act = round, act

    def on_start(self, event):
        self.pool = event.trainer._pool

    def on_learn(self, event):
        if event.round == self.round:
            self.round = None
            self.act(self.pool)


def test_actors_claim_their_cores_and_a_lost_node_loses_nothing(cluster, caplog):
    node, seen = cluster.add_node(num_cpus=1, **SMALL), []

    def lose(pool):
        def context(_):
            import ray

            return ray.get_runtime_context().get_node_id(), os.environ["NUMBA_NUM_THREADS"]

        seen.extend(pool._ray.get([w.actor.__ray_call__.remote(context) for w in pool.workers]))
        seen.append(pool._ray.available_resources().get("CPU", 0))
        cluster.remove_node(node, allow_graceful=False)

    problem = TaskOffloading.random(4)  # whose states are too large for Ray to hand over inline
    shared = dcc.ConstraintCoordinator(
        problem,
        "model-based",
        workers=2,
        ray_address=cluster.address,
        callbacks=[OnLearn(3, lose)],
        **SETTINGS,
    ).fit()
    assert (seen[0][0] != seen[1][0], seen[0][1], seen[2]) == (True, "1", 0)
    assert "so they share it" in caplog.text
    alone = dcc.ConstraintCoordinator(problem, "model-based", **SETTINGS).fit()
    assert shared.summary() == alone.summary()


class Forgetful(ModelBasedLearner):
    def load_state_dict(self, state):
        raise KeyError("counts")


def test_a_worker_that_cannot_restore_stops_the_run(cluster):
    killer = OnLearn(2, lambda pool: pool._ray.kill(pool.workers[0].actor))
    trainer = dcc.ConstraintCoordinator(
        TaskOffloading.random(2),
        Forgetful(),
        gradient="multiplier",
        ray_address=cluster.address,
        callbacks=[killer],
        **SETTINGS,
    )
    with pytest.raises(dcc.TrainingError, match=r"could not restore .* KeyError: 'counts'"):
        trainer.fit()


def test_cells_get_the_drivers_wandb_settings(cluster, tmp_path, monkeypatch):
    monkeypatch.setenv("WANDB_DIR", str(tmp_path))
    config = {"problem": TINY["problem"], "methods": ["never"], "seeds": 1}
    dcc.compare(config, tmp_path / "cells", ray_address=cluster.address, quiet=True)
    assert len(list(tmp_path.glob("wandb/offline-run-*"))) == 1


def test_sigterm_lets_a_run_on_workers_finish_its_round(tmp_path, capsys):
    setting = f"callbacks={{name='test_resume:Signals', number={signal.SIGTERM:d}, times=1}}"
    flags = "--workers", 1, "--set", setting, "--out", tmp_path
    assert command("train", *TINY_FLAGS, *flags) == 128 + signal.SIGTERM
    assert "saved up to round 2" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("free", "actors", "asked"),
    [({"CPU": 16}, 2, (8, 0)), ({"CPU": 2, "GPU": 1}, 3, (0.5, 0.333)), ({}, 2, (0, 0))],
)
def test_what_is_free_is_dealt_out(free, actors, asked):
    ray = type("Ray", (), {"available_resources": lambda: free})
    options = reaching.claim(ray, actors, "GPU" in free, elsewhere=False)
    assert (options["num_cpus"], options["num_gpus"]) == asked
