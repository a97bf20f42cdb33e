"""W&B, with the real client offline. What it wrote is read back from its transaction logs."""

import json
import runpy
import socket
import struct
import subprocess
import sys
from pathlib import Path
from unittest.mock import ANY

import pytest
import wandb
import yaml
from reference import ROOT
from run_tools import TINY, TINY_FLAGS, command, contents, train, train_until
from wandb.proto.wandb_internal_pb2 import Record

import dcc
from dcc.callbacks import WandbLogger
from dcc.files.state import read_state

KEY = "0123456789abcdef" * 2 + "01234567"  # made up


@pytest.fixture(autouse=True)
def _own_wandb(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("API_KEY", "IDENTITY_TOKEN_FILE", "PROJECT", "DIR"):
        monkeypatch.delenv(f"WANDB_{name}", raising=False)
    for name in ("WANDB_CONFIG_DIR", "WANDB_DATA_DIR", "WANDB_CACHE_DIR", "NETRC"):
        monkeypatch.setenv(name, str(tmp_path / name))
    with socket.socket() as server:  # bound but not listening, so it refuses every connection
        server.bind(("127.0.0.1", 0))
        monkeypatch.setenv("WANDB_BASE_URL", f"http://127.0.0.1:{server.getsockname()[1]}")
        wandb.teardown()
        yield
        wandb.teardown()


def records(kind):
    """The records of this kind in all offline runs, oldest first. The format is LevelDB's log."""
    wandb.teardown()
    found = []
    for path in sorted(Path().glob("wandb/offline-run-*/*.wandb"), key=lambda p: p.stat().st_mtime):
        data, at, message = path.read_bytes(), 7, b""
        while at + 7 <= len(data):
            if -at % 2**15 < 7:
                at += -at % 2**15
            _, size, part = struct.unpack_from("<IHB", data, at)
            message, at = message + data[at + 7 : at + 7 + size], at + 7 + size
            if part in (1, 4):  # whole, or the last piece
                found.append(Record.FromString(message))
                message = b""
    return [getattr(record, kind) for record in found if record.HasField(kind)]


def values(items):
    return {item.key or ".".join(item.nested_key): json.loads(item.value_json) for item in items}


def history(axis):
    return [row for record in records("history") if axis in (row := values(record.item))]


def test_everything_is_logged(tmp_path, capsys):
    section = {"project": "p", "group": "g", "name": "n", "tags": ["t"]}
    result = dcc.train(TINY | {"wandb": section}, "run")
    [run] = records("run")
    assert (run.project, run.run_group, run.display_name, run.tags) == ("p", "g", "n", ["t"])
    config, stored = values(run.config.update), dcc.load_run("run")
    assert all(config[key] == stored.config[key] for key in ("steps", "learner", "problem"))
    assert {m.glob_name: m.step_metric for m in records("metric") if m.glob_name} == {
        "learn/*": "learning_steps",
        "multipliers/*": "iteration",
        "round/*": "round",
    }
    rows = {
        event: [row for row in stored.metrics if row["event"] == event]
        for event in ("learn", "multipliers", "round")
    }
    for logged, row in zip(history("learning_steps"), rows["learn"], strict=True):
        assert logged["learn/td_error"] == row["metrics"]["td_error"]
    for logged, row in zip(history("iteration"), rows["multipliers"], strict=True):
        assert logged["multipliers/violation"] == row["violation"]
    for logged, row in zip(history("round"), rows["round"], strict=True):
        for name in ("cost", "surrogate_cost", "lower_bound"):
            assert logged[f"round/{name}"] == row[name]
        for name in ("theta", "multipliers", "usage", "gradient"):
            assert logged[f"round/{name}/d02"] == pytest.approx(row[name][1][0], rel=1e-5)
        excess = row["usage"][1][0] - row["theta"][1][0]
        assert logged["round/violation/d02"] == pytest.approx(excess, abs=1e-5)
    summary = values(item for record in records("summary") for item in record.update)
    assert summary["cost"] == result.cost

    [table] = [json.loads(p.read_text()) for p in tmp_path.glob("wandb/offline*/**/*.table.json")]
    assert table["columns"] == ["agent", "cost", "usage", "theta", "multipliers"]
    assert [row[1] for row in table["data"]] == stored.summary["agent_costs"]
    [artifact] = [each for each in records("artifact") if each.type == "model"]
    files = {entry.path: Path(entry.local_path) for entry in artifact.manifest.contents}
    assert read_state(files["policy.npz"])["probabilities"].equal(result.policy.probabilities)
    assert len(json.loads(files["policy.json"].read_text())["agents"]) == 3
    [folder] = tmp_path.glob("wandb/offline-run-*")
    assert f"wandb sync {folder}" in capsys.readouterr().err


@pytest.mark.slow
def test_a_large_fleet_gets_histograms():
    train("run", wandb=True, problem=TINY["problem"] | {"devices": 120}, rounds=2)
    last = history("round")[-1]
    assert sum(last["round/theta/histogram.values"]) == 120
    assert not any("d01" in key for key in last)
    assert values(records("run")[0].config.update)["problem"]["devices"] == "120 entries"


def test_a_resumed_run_is_the_same_run_and_repeats_no_row(tmp_path):
    train_until(2, tmp_path / "run", wandb=True)
    (tmp_path / "run/checkpoints/round-000002.npz").write_bytes(b"")  # so round 2 runs twice
    dcc.resume("run")
    first, second = records("run")
    assert first.run_id == second.run_id
    assert (first.resume, second.resume) == (False, True)
    assert [row["round"] for row in history("round")] == [1, 2, 3, 4]
    steps = [row["_step"] for row in history("_step")]
    assert steps == list(range(len(steps)))
    assert [record.exit_code for record in records("exit")] == [1, 0]


@pytest.mark.slow
def test_the_command_logs_the_same_from_a_process_of_its_own(tmp_path):
    flags = [flag for flag in TINY_FLAGS if flag != "--no-wandb"]
    done = subprocess.run([sys.executable, "-m", "dcc", "train", *flags], capture_output=True)
    assert b"wandb sync" in done.stderr
    assert command("train", *flags) == 0
    rows = [{k: v for k, v in row.items() if k[0] != "_"} for row in history("round")]
    assert (len(rows), rows[:4]) == (8, rows[4:])
    assert [record.exit_code for record in records("exit")] == [0, 0]
    assert sum(artifact.type == "model" for artifact in records("artifact")) == 2


def test_an_open_run_is_joined_and_left_open():
    with wandb.init(config={"note": "mine"}) as run:
        train("run", wandb=True)
        assert wandb.run is run
        assert (run.config["note"], run.config["steps"]) == ("mine", 6000)
    assert len(records("run")) == 1
    assert len(history("round")) == 4


def test_a_logger_of_ones_own_replaces_the_default():
    train("run", [WandbLogger(project="mine")], wandb=True, method="iql")
    assert [run.project for run in records("run")] == ["mine"]
    assert len(history("round")) == 4


def test_without_a_login_it_goes_offline_and_never_asks(monkeypatch):
    monkeypatch.delenv("WANDB_MODE")
    monkeypatch.setattr("wandb.errors.term.can_use_terminput", lambda: pytest.fail("It asked."))
    train("run", wandb=True)
    assert len(history("round")) == 4


@pytest.mark.slow
def test_with_a_login_it_goes_online_or_falls_back(monkeypatch, caplog):
    modes, init = [], wandb.init

    def without_a_server(mode, **arguments):
        modes.append(mode)
        if mode == "online":
            raise wandb.errors.CommError("no route")
        return init(mode=mode, **arguments)

    monkeypatch.delenv("WANDB_MODE")
    monkeypatch.setenv("WANDB_API_KEY", KEY)
    monkeypatch.setattr(wandb, "init", without_a_server)
    train("run", wandb=True)
    assert modes == ["online", "offline"]
    assert "cannot be reached" in caplog.text
    assert len(history("round")) == 4


@pytest.mark.parametrize("broken", ["init", "Run.log", "Run.log_artifact"])
def test_a_failure_never_ends_training(broken, monkeypatch, caplog):
    monkeypatch.setattr(f"wandb.{broken}", lambda *args, **kwargs: 1 / 0)
    assert train("run", wandb=True).rounds == 4
    assert caplog.text.count("W&B failed (ZeroDivisionError") == 1
    assert wandb.run is None


@pytest.mark.parametrize("flags", [["--no-wandb"], []])
def test_switched_off_it_is_not_even_imported(flags, monkeypatch, caplog):
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "wandb", None)  # so an import would fail, and be reported
        for name in [name for name in sys.modules if name.startswith("dcc.callbacks.wandb")]:
            runpy.run_path(sys.modules[name].__file__)
        if not flags:
            patch.setenv("WANDB_MODE", "disabled")
        others = [flag for flag in TINY_FLAGS if flag != "--no-wandb"]
        assert command("train", *others, *flags, "--out", "run") == 0
    assert not caplog.text
    assert not Path("wandb").exists()


def test_no_key_reaches_the_run_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("WANDB_API_KEY", KEY)
    monkeypatch.setattr(sys, "argv", ["train.py", f"--key={KEY}"])
    with pytest.raises(dcc.InputError, match="holds your W&B key") as refusal:
        train("run", wandb={"name": KEY})
    assert KEY not in str(refusal.value)
    (tmp_path / "run").mkdir()
    monkeypatch.chdir(tmp_path / "run")  # W&B would put its files here
    train(".", wandb=True)
    monkeypatch.chdir(tmp_path)
    assert len(history("round")) == 4
    assert not any(KEY.encode() in data for data in contents(tmp_path / "run").values())


def test_the_sweep_example(tmp_path, monkeypatch):
    sweep = yaml.safe_load((ROOT / "examples/sweep.yaml").read_text())
    chosen = {
        name: spec["values"][1] if "values" in spec else spec.get("max", spec.get("value"))
        for name, spec in sweep["parameters"].items()
    } | {"rounds": 3, "alpha": 2}
    handed = {"wandb_version": 1} | {name: {"value": value} for name, value in chosen.items()}
    (tmp_path / "config.yaml").write_text(yaml.safe_dump(handed))
    monkeypatch.setenv("WANDB_SWEEP_PARAM_PATH", str(tmp_path / "config.yaml"))
    monkeypatch.setenv("WANDB_SWEEP_ID", "sweep1")
    assert [sweep["program"], *sweep["command"][2:]] == ["dcc", "train", ANY, "${args}"]
    arguments = [f"--{name}={value}" for name, value in chosen.items()]
    assert command("train", ROOT / sweep["command"][3], *arguments) == 0
    [folder] = tmp_path.glob("runs/*")
    stored = dcc.load_run(folder)
    assert (stored.config["gradient"], stored.config["slots"]) == ("multiplier", 4)
    assert stored.config["learner"]["exploration"] == 0.4
    assert [run.sweep_id for run in records("run")] == ["sweep1"]
    summary = values(item for record in records("summary") for item in record.update)
    assert summary[sweep["metric"]["name"]] == stored.summary["cost"]


def test_any_setting_may_be_given_as_an_agent_spells_it(tmp_path, capsys):
    assigned = ["--learner={'name': 'model-based'}", "--theta=[0.1, 0.2, 0.3]", "--pool=True"]
    assigned += ["--cap=None", "--theta_step=1e-02", "--problem.discount=0.9", "--keep=last"]
    assert command("train", *TINY_FLAGS, *assigned, "--out=run") == 0
    config = dcc.load_run("run").config
    given = [config[key] for key in ("theta", "pool", "cap", "theta_step", "keep")]
    assert given == [[0.1, 0.2, 0.3], True, None, 0.01, "last"]
    assert (config["learner"]["name"], config["problem"]["discount"]) == ("model-based", 0.9)
    for slip, meant in (("--devics=3", "--devices"), ("--iteratons=3", "'iterations'")):
        assert command("train", slip) == 2
        assert meant in capsys.readouterr().err
