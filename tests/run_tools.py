"""Small runs, and ways to break them, for the tests of run folders."""

import json

import pytest

import dcc
from dcc.cli import main

TINY = {
    "steps": 6000,
    "rounds": 4,
    "seed": 3,
    "problem": {"devices": 3, "battery": 5, "max_age": 4},
    "wandb": False,
}

TINY_FLAGS = [
    *("--steps", "6000", "--rounds", "4", "--seed", "3", "--devices", "3", "--no-wandb"),
    *("--set", "problem.battery=5", "--set", "problem.max_age=4"),
]


class Crash(Exception):
    pass


class CrashIn(dcc.Callback):
    """Fails in this round, before it is saved."""

    def __init__(self, round):
        self.round = round

    def on_round(self, event):
        if event.round == self.round:
            raise Crash


def train(folder, callbacks=(), **changes):
    return dcc.train(TINY | changes, folder, quiet=True, callbacks=callbacks)


def train_until(round, folder, **changes):
    """Leave a run in `folder` with `round` finished rounds."""
    with pytest.raises(Crash):
        train(folder, [CrashIn(round + 1)], **changes)


def outcome(folder):
    """The bytes that two runs must share to be the same."""
    names = "summary.json", "metrics.jsonl", "policy.npz"
    return {name: (folder / name).read_bytes() for name in names}


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def edit_json(path, change):
    stored = json.loads(path.read_text())
    change(stored)
    path.write_text(json.dumps(stored))


def command(*arguments):
    return main([str(argument) for argument in arguments])
