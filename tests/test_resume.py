"""Whatever breaks a run, resuming it gives the bytes of an unbroken one."""

import multiprocessing
import os
import random
import shutil
import signal
import subprocess
import sys
import threading
import time

import pytest
from run_tools import (
    TINY,
    TINY_FLAGS,
    Crash,
    CrashIn,
    command,
    contents,
    edit_json,
    outcome,
    train,
    train_until,
)

import dcc
from dcc import InputError, TrainingError, plugins


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    train(folder)
    return outcome(folder)


DEEP = {"ppo", "dqn", "mappo", "ippo", "a2c-central"}
WAYS = [
    pytest.param({kind: name}, id=name, marks=[pytest.mark.slow] * (name in DEEP))
    for kind in ("learner", "method")
    for name in plugins.BUILT_IN[kind]
    if name not in ("dcc", "whittle", "lp-index", "charging-planner")
]
ARMS = {"problem": {"name": "restless-bandit", "devices": 5}}
WAYS += [
    pytest.param(ARMS | {"method": name}, id=name, marks=pytest.mark.slow)
    for name in ("whittle", "lp-index")
]
CARS = {"problem": {"name": "ev-charging", "devices": 2}}
WAYS += [
    pytest.param({"multiplier_rule": "pid", "slots": 2, "missing": 0.3}, id="pid"),
    pytest.param({"preset": "paper"}, id="paper"),
    pytest.param({"learner": [{"name": "exact", "agents": [1]}, "q-learning"]}, id="mixed"),
    pytest.param(CARS, id="cars", marks=pytest.mark.slow),
    pytest.param(CARS | {"method": "iql"}, id="cars-iql", marks=pytest.mark.slow),
]


@pytest.mark.parametrize("way", WAYS)
def test_every_learner_and_baseline_resumes(way, tmp_path):
    way = way | {"rounds": 3}
    train(tmp_path / "whole", **way)
    train_until(1, tmp_path / "broken", **way)
    dcc.resume(tmp_path / "broken")
    assert outcome(tmp_path / "broken") == outcome(tmp_path / "whole")


def test_a_run_that_never_finished_a_round_resumes(unbroken, tmp_path):
    train_until(0, tmp_path)
    assert dcc.load_run(tmp_path).summary is None
    dcc.resume(tmp_path)
    assert outcome(tmp_path) == unbroken


def test_a_seeded_run_keeps_its_start(tmp_path):
    train(tmp_path / "old")
    dcc.train(TINY, tmp_path / "whole", start_from=tmp_path / "old")
    with pytest.raises(Crash):
        dcc.train(TINY, tmp_path / "broken", start_from=tmp_path / "old", callbacks=[CrashIn(1)])
    shutil.rmtree(tmp_path / "old")
    dcc.resume(tmp_path / "broken")
    assert outcome(tmp_path / "broken") == outcome(tmp_path / "whole")


def test_an_extended_run_is_the_longer_run(unbroken, tmp_path):
    train(tmp_path, steps=3000, rounds=2)
    with pytest.raises(Crash):
        dcc.resume(tmp_path, steps=5500, callbacks=[CrashIn(4)])  # rounded up to whole rounds
    assert command("resume", tmp_path) == 0
    assert outcome(tmp_path) == unbroken


def test_resuming_a_finished_run_changes_nothing(tmp_path):
    cost, before = train(tmp_path).cost, contents(tmp_path)
    assert dcc.resume(tmp_path, steps=6000).cost == cost
    assert contents(tmp_path) == before


def test_the_previous_checkpoint_serves_for_a_damaged_one(unbroken, tmp_path, caplog):
    train_until(3, tmp_path)
    last = tmp_path / "checkpoints" / "round-000003.npz"
    last.write_bytes(last.read_bytes()[:-100])
    with (tmp_path / "metrics.jsonl").open("a") as metrics:
        metrics.write('{"format_version":1,"eve')
    dcc.resume(tmp_path)
    assert outcome(tmp_path) == unbroken
    assert "round-000003.npz is damaged" in caplog.text


def test_without_a_sound_checkpoint_nothing_is_touched(tmp_path):
    train_until(3, tmp_path)
    for path in (tmp_path / "checkpoints").iterdir():
        path.write_bytes(b"")
    before = contents(tmp_path)
    with pytest.raises(InputError, match="No sound checkpoint"):
        dcc.resume(tmp_path)
    assert contents(tmp_path) == before


def test_a_full_disk_loses_nothing(unbroken, tmp_path):
    resource = pytest.importorskip("resource")
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)

    class FillsTheDisk(dcc.Callback):
        def on_round(self, event):
            if event.round == 3:  # room for the metrics, but not for the checkpoint
                resource.setrlimit(resource.RLIMIT_FSIZE, (8000, usual[1]))

    try:
        with pytest.raises(TrainingError, match=r"round-000003.npz.*Free some space.*dcc resume"):
            train(tmp_path, [FillsTheDisk()])
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    left = sorted(path.name for path in (tmp_path / "checkpoints").iterdir())
    assert left == ["round-000001.npz", "round-000002.npz"]
    dcc.resume(tmp_path)
    assert outcome(tmp_path) == unbroken


class Signals(dcc.Callback):
    """Signals its own process in the middle of round 2."""

    def __init__(self, number: int, times: int):
        self.number, self.times = number, times

    def on_learn(self, event):
        while event.round == 2 and self.times:
            self.times -= 1
            signal.raise_signal(self.number)


@pytest.mark.parametrize(("times", "saved"), [(1, 2), (2, 1)])
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_saves_and_says_how_to_resume(number, times, saved, unbroken, tmp_path, capsys):
    usual = signal.signal(number, signal.default_int_handler)  # a background job ignores SIGINT
    setting = f"callbacks={{name='test_resume:Signals', number={number:d}, times={times}}}"
    try:
        assert command("train", *TINY_FLAGS, "--set", setting, "--out", tmp_path) == 128 + number
        assert signal.getsignal(number) is signal.default_int_handler
    finally:
        signal.signal(number, usual)
    message = capsys.readouterr().err
    assert f"saved up to round {saved}" in message
    assert f"dcc resume {tmp_path}" in message
    assert max((tmp_path / "checkpoints").iterdir()).name == f"round-{saved:06}.npz"
    edit_json(tmp_path / "settings.json", lambda stored: stored["config"].update(callbacks=[]))
    assert command("resume", tmp_path) == 0
    assert outcome(tmp_path) == unbroken


@pytest.mark.slow
@pytest.mark.parametrize(
    ("number", "flags", "advice"),
    [(signal.SIGINT, (), "Ctrl-C again"), (signal.SIGTERM, ("--method", "iql"), "Run kill")],
)
def test_a_signal_is_answered_within_an_endless_round(number, flags, advice, tmp_path):
    assert command("train", *TINY_FLAGS, *flags, "--out", tmp_path / "compiled") == 0
    endless = (
        *flags,
        "--steps",
        str(10**13),
        "--rounds",
        "1",
        "--no-wandb",
        "--out",
        tmp_path / "run",
    )
    with subprocess.Popen(
        [sys.executable, "-m", "dcc", "train", *endless], stderr=subprocess.PIPE, text=True
    ) as run:
        watchdog = threading.Timer(240, run.kill)
        watchdog.start()
        while not (tmp_path / "run" / "metrics.jsonl").exists() and run.poll() is None:
            time.sleep(0.1)
        time.sleep(3)
        run.send_signal(number)
        assert any("Finishing this round" in line and advice in line for line in run.stderr)
        run.send_signal(number)
        assert run.wait() == 128 + number
        watchdog.cancel()


def train_and_report(config, folder, pipe):
    """The child that gets killed. It loads the compiled loops first, so that time is training."""
    train(folder.with_suffix(".warm"), **config | {"rounds": 2})
    pipe.send("ready")
    train(folder, **config)
    pipe.send("done")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("way", "kills"),
    [({"learner": "q-learning"}, 20), ({"learner": "model-based"}, 2), ({"method": "iql"}, 2)],
    ids=["q-learning", "model-based", "iql"],
)
def test_sigkill_at_random_moments(way, kills, tmp_path):
    config, rng = way | {"rounds": 12}, random.Random(0)
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["dcc.runs.launch", "dcc.coordination.coordinator"])

    def kill_after(seconds, folder):
        mine, theirs = context.Pipe()
        child = context.Process(target=train_and_report, args=(config, folder, theirs))
        child.start()
        theirs.close()
        assert mine.recv() == "ready"
        began = time.monotonic()
        if not mine.poll(seconds):
            os.kill(child.pid, signal.SIGKILL)
        lasted = time.monotonic() - began
        child.join()
        return lasted

    duration = kill_after(600, tmp_path / "whole")
    saved = []
    for attempt in range(5 * kills):
        folder = tmp_path / f"run-{attempt}"
        lasted = kill_after(rng.uniform(0, duration), folder)
        if (folder / "summary.json").exists():
            duration = lasted  # too late: this machine has become faster
        elif (folder / "settings.json").exists():
            saved.append(max(folder.glob("checkpoints/*.npz"), default=folder).name)
            dcc.resume(folder, quiet=True)
        else:
            train(folder, **config)  # killed before there was a run
        assert outcome(folder) == outcome(tmp_path / "whole")
        assert not list(folder.rglob("*.dcc-partial"))
        if len(saved) == kills:
            break
    assert len(saved) == kills
    assert len(set(saved)) > kills // 5  # they fell in many different rounds
