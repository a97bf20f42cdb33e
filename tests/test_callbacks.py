import json
import runpy
import shutil
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from reference import ROOT
from run_tools import TINY, TINY_FLAGS, Crash, command, outcome, train, train_until

import dcc
from dcc.callbacks import Checkpoint, EarlyStopping, MetricsWriter, ProgressBar, progress
from dcc.envs import TaskOffloading


def coordinator(*callbacks, rounds=4):
    problem = TaskOffloading.create(**TINY["problem"])
    return dcc.ConstraintCoordinator(
        problem, callbacks=callbacks, steps=1500 * rounds, rounds=rounds, slots=2
    )


class Recorder(dcc.Callback):
    def __init__(self):
        self.rounds = []

    def on_round(self, event):
        self.rounds.append((event, event.cost))


def test_metrics_have_a_row_for_each_event(tmp_path):
    recorder = Recorder()
    trainer = coordinator(MetricsWriter(tmp_path / "new" / "m.jsonl"), recorder)
    trainer.fit()
    rows = [json.loads(line) for line in (tmp_path / "new" / "m.jsonl").read_text().splitlines()]
    iterations = [row["iteration"] for row in rows if row["event"] == "multipliers"]
    assert iterations == list(range(1, 1 + 4 * trainer.settings.iterations))
    assert all(row["metrics"]["td_error"] > 0 for row in rows if row["event"] == "learn")
    rounds = [row for row in rows if row["event"] == "round"]
    for row, (event, cost) in zip(rounds, recorder.rounds, strict=True):
        assert (row["round"], row["cost"]) == (event.round, cost)
        for name in ("theta", "usage", "multipliers", "gradient"):
            expected = trainer.clock.overall(getattr(event, name))
            np.testing.assert_allclose(row[name], expected, rtol=1e-5)


@pytest.mark.parametrize("scale", [1, 100])
@pytest.mark.parametrize("shift", [0, -20])
def test_early_stopping_waits_for_real_progress(scale, shift):
    stopping = EarlyStopping(patience=3, tolerance=0.01)
    costs = (np.array([10, 11, 11, 9, 8.99, 9.5, 8.98]) + shift) * scale
    wishes = [stopping.on_round(SimpleNamespace(estimated_cost=cost)) for cost in costs]
    assert wishes == [False] * 6 + [True]


STALLS = {"early_stopping": {"patience": 3, "tolerance": 0.99}, "rounds": 8}


def test_early_stopping_stops_in_the_same_round_after_a_resume(tmp_path):
    assert train(tmp_path / "whole", **STALLS).rounds == 4
    train_until(2, tmp_path / "broken", **STALLS)
    dcc.resume(tmp_path / "broken")
    assert outcome(tmp_path / "broken") == outcome(tmp_path / "whole")
    (tmp_path / "broken" / "summary.json").unlink()  # as if killed just after the last round
    assert dcc.resume(tmp_path / "broken").rounds == 4
    assert dcc.resume(tmp_path / "broken", rounds=20).rounds == 7


def test_a_failing_callback_does_not_lose_the_result(tmp_path):
    class FailsLast(dcc.Callback):
        def on_end(self, result):
            raise Crash

    with pytest.raises(Crash):
        train(tmp_path, [FailsLast()])
    assert dcc.load_run(tmp_path).summary["rounds"] == 4


def test_checkpoints_serve_without_a_run_folder(tmp_path):
    checkpoint, later = Checkpoint(tmp_path), coordinator()
    assert not checkpoint.restore(later)
    coordinator(checkpoint, rounds=3).fit()
    assert list(checkpoint.files()) == [2, 3]
    assert checkpoint.restore(later)
    assert later.round == 3
    assert later.fit().summary() == coordinator().fit().summary()


def test_time_left_ignores_the_first_round_and_compiling(monkeypatch, capsys):
    clock = SimpleNamespace(monotonic=iter([100, 120, 190, 210]).__next__)
    monkeypatch.setattr(progress, "seconds_compiling", iter([80, 80, 130, 130]).__next__)
    monkeypatch.setattr(progress, "time", clock)
    coordinator(ProgressBar()).fit()
    lines = capsys.readouterr().err.splitlines()
    assert [line.split()[-2] for line in lines] == ["cost", "0:00:40", "0:00:20", "0:00:00"]


def test_a_terminal_gets_a_bar_and_its_cursor_back(monkeypatch, capsys):
    for name, value in {"TTY_COMPATIBLE": "1", "TTY_INTERACTIVE": "1", "TERM": "xterm"}.items():
        monkeypatch.setenv(name, value)
    coordinator(ProgressBar()).fit()
    shown = capsys.readouterr().err
    assert "━" in shown
    assert "round 4/4" in shown
    assert shown.rindex("\x1b[?25h") > shown.rindex("\x1b[?25l")


def test_the_callback_example_as_a_script(capsys):
    result = runpy.run_path(str(ROOT / "examples/custom_callback.py"), run_name="__main__")[
        "result"
    ]
    assert result.gap < 0.16
    assert f"round {result.rounds}:" in capsys.readouterr().out


def test_the_callback_example_from_a_settings_file(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    shutil.copy(ROOT / "examples/custom_callback.py", tmp_path)
    (tmp_path / "c.toml").write_text('[[callbacks]]\nname="custom_callback:StopNearBound"\ngap=9')
    assert command("train", tmp_path / "c.toml", *TINY_FLAGS, "--out", tmp_path / "run") == 0
    assert dcc.load_run(tmp_path / "run").summary["rounds"] == 1
