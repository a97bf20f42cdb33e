"""Run folders: what is kept, what is refused, and what is never imported."""

import json
import shutil
import sys
import zipfile

import numpy as np
import pytest
import torch
from reference import FLEETS
from run_tools import TINY, TINY_FLAGS, command, contents, edit_json, outcome, train, train_until

import dcc
from dcc import InputError
from dcc.envs import TaskOffloading
from dcc.learners import QLearner
from dcc.runs.trust import named_code


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    train(folder)
    return folder


@pytest.fixture
def run(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "run")


def test_a_run_needs_no_other_file(tmp_path):
    fleet = shutil.copy(FLEETS / "fleet-10.csv", tmp_path)
    result = train(tmp_path / "run", problem={"fleet": fleet, "alpha": 2})
    (tmp_path / "fleet-10.csv").unlink()
    run = dcc.load_run(shutil.move(tmp_path / "run", tmp_path / "moved"))
    assert run.summary == result.summary()
    assert dcc.evaluate(run.problem, run.policy).cost == result.cost
    train(tmp_path / "again", **run.config)
    assert outcome(tmp_path / "again") == outcome(run.folder)


@pytest.mark.parametrize("name", ["multi-server", "spectrum"])
def test_our_other_problems_come_back_without_plugins(name, tmp_path):
    result = train(tmp_path, problem={"name": name, "devices": 2}, rounds=1)
    run = dcc.load_run(tmp_path)
    dcc.export(run, tmp_path / "policy.json")
    assert dcc.evaluate(run.problem, run.policy).cost == result.cost


def test_the_seed_draws_the_fleet_unless_the_problem_has_its_own(tmp_path):
    sizes = TINY["problem"] | {"devices": 8}
    for name, problem, seed in (("a", sizes, 3), ("b", sizes | {"seed": 5}, 5)):
        drawn = train(tmp_path / name, problem=problem, rounds=1).problem
        assert drawn.options() == TaskOffloading.create(**sizes, seed=seed).options()


def test_a_run_is_replaced_only_on_request_and_other_files_stay(run):
    mine = {run / "notes.txt": b"mine", run / "checkpoints" / "best.npz": b"mine too"}
    for path, data in mine.items():
        path.write_bytes(data)
    before = contents(run)
    with pytest.raises(InputError, match="--overwrite"):
        train(run)
    with pytest.raises(InputError, match="slots"):
        dcc.train(TINY | {"slots": 0}, run, overwrite=True)
    assert contents(run) == before
    dcc.train(TINY | {"rounds": 2}, run, overwrite=True)
    assert mine.items() <= contents(run).items()
    assert {row["round"] for row in dcc.load_run(run).metrics} == {1, 2}
    assert not (run / "checkpoints" / "round-000004.npz").exists()


@pytest.mark.parametrize("name", ["settings.json", "summary.json", "metrics.jsonl"])
def test_another_programs_files_are_never_replaced(tmp_path, name):
    (tmp_path / name).write_text('{"format_version": 1}')
    with pytest.raises(InputError, match=f"would replace .*{name}"):
        dcc.train(TINY, tmp_path, overwrite=True)
    assert contents(tmp_path) == {tmp_path / name: b'{"format_version": 1}'}


def test_a_folder_has_one_writer(finished, tmp_path):
    refusals = []

    class Intruder(dcc.Callback):
        def on_round(self, event):
            for intrude in (dcc.resume, lambda out: dcc.train(TINY, out, overwrite=True)):
                with pytest.raises(InputError, match="Another process") as refusal:
                    intrude(tmp_path)
                refusals.append(refusal)

    train(tmp_path, [Intruder()])
    assert len(refusals) == 8
    assert outcome(tmp_path) == outcome(finished)


def raise_version(path):
    if path.suffix == ".npz":
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("state.json", '{"format_version": 2}')
    else:
        path.write_text(path.read_text().replace('"format_version":', '"format_version":2,"was":'))


@pytest.mark.parametrize(
    ("name", "read"),
    [
        ("settings.json", dcc.load_run),
        ("summary.json", lambda run: dcc.load_run(run).summary),
        ("metrics.jsonl", lambda run: dcc.load_run(run).metrics),
        ("policy.npz", dcc.load_policy),
        ("checkpoints/round-000004.npz", dcc.resume),
    ],
)
def test_a_newer_format_is_refused_by_name(run, name, read):
    raise_version(run / name)
    with pytest.raises(InputError, match=f"{name} has format version 2.*Upgrade"):
        read(run)


@pytest.mark.parametrize("name", ["settings.json", "summary.json", "policy.npz"])
def test_a_damaged_file_is_named(run, name, capsys):
    (run / name).write_bytes((run / name).read_bytes()[:200])
    assert command("evaluate", run) == 2
    assert f"{name} is damaged" in capsys.readouterr().err


PLUGIN = """
from dcc import Callback, MultiplierRule
from dcc.envs import TaskOffloading
from dcc.learners import QLearner

class Learner(QLearner): pass
class Rule(MultiplierRule): pass
class Watcher(Callback): pass
class Problem(TaskOffloading): pass
def curve(load): return load
"""


@pytest.fixture
def plugin(tmp_path, monkeypatch):
    (tmp_path / "run_plugin.py").write_text(PLUGIN)
    monkeypatch.syspath_prepend(tmp_path)
    yield
    sys.modules.pop("run_plugin", None)


@pytest.mark.usefixtures("plugin")
@pytest.mark.parametrize(
    "setting",
    [
        "learner=run_plugin:Learner",
        "multiplier_rule=run_plugin:Rule",
        "callbacks=['run_plugin:Watcher']",
        "problem.name=run_plugin:Problem",
        "problem.congestion=run_plugin:curve",
    ],
)
def test_code_that_a_run_names_is_imported_only_on_request(setting, tmp_path, capsys):
    run = tmp_path / "run"
    assert command("train", *TINY_FLAGS, "--set", setting, "--out", run) == 0
    del sys.modules["run_plugin"]
    stored = dcc.load_run(run)
    assert all([stored.summary, stored.metrics, stored.policy])
    needs_it = 2 if setting.startswith("problem") else 0
    assert command("evaluate", run) == command("export", run) == needs_it
    assert command("resume", run, "--rounds", 5) == 2
    assert "--allow-plugins" in capsys.readouterr().err
    if not setting.startswith("callbacks"):
        assert command("train", "--from", run, "--out", tmp_path / "next") == 2
    assert "run_plugin" not in sys.modules
    assert command("resume", run, "--rounds", 5, "--allow-plugins") == 0
    assert dcc.load_run(run).summary["rounds"] == 5


@pytest.mark.parametrize(
    ("config", "found"),
    [
        ({"learner": "an-entry-point"}, True),
        ({"learner": [{"name": "ppo"}, {"name": "an-entry-point"}]}, True),
        ({"learner": {"name": "ppo", "network": "mine:Net"}}, True),
        ({"learner": [["an-entry-point", None]]}, True),
        ({"method": "mine:Method"}, True),
        ({"problem": {"name": "gymnasium", "env": "mine:Env-v0"}}, True),
        ({"problem": {"congestion": {"a": ["dcc.plugins:os.getcwd"]}}}, True),
        ({"callbacks": [{"name": "an-entry-point"}]}, True),
        ({"learner": [{"name": "ppo", "agents": ["site:1"]}]}, False),
        ({"problem": {"devices": [{"name": "site:1"}]}, "theta": {"site:1": 0.1}}, False),
        ({"learner": {"name": "ppo", "device": "cuda:0"}}, False),
        ({"wandb": {"name": "trial: 1"}}, False),
    ],
)
def test_code_is_told_from_labels(config, found):
    assert any(named_code(config)) == found


def test_a_cluster_that_a_run_names_is_not_joined_unasked(run):
    edit_json(run / "settings.json", lambda s: s["config"].update(ray_address="127.0.0.1:1"))
    with pytest.raises(InputError, match="--ray-address"):
        dcc.resume(run, rounds=5)
    assert command("resume", run, "--rounds", 5, "--workers", 0) == 0


def test_objects_that_settings_describe_resume_by_themselves(finished, tmp_path):
    problem = TaskOffloading.create(**TINY["problem"], seed=3)
    train_until(2, tmp_path, problem=problem, learner=QLearner())
    dcc.resume(tmp_path)
    assert outcome(tmp_path) == outcome(finished)


class Forgetful(QLearner):
    def __init__(self, boldness=0.1):
        super().__init__(exploration=boldness)


def from_arrays(agents=2, cls=dcc.FiniteProblem):
    model = dcc.LocalModel(np.full((2, 2, 2), 0.5), np.array([[1.0, 0.0], [3.0, 0.0]]))
    return cls([model] * agents, uses=[0, 1], congestion=dcc.PowerCongestion())


class Tabled(dcc.FiniteProblem):
    pass


@pytest.mark.parametrize(
    ("key", "make"),
    [
        ("problem", lambda: from_arrays(cls=Tabled)),
        ("problem", lambda: TaskOffloading.create(**TINY["problem"], congestion=lambda n: n / 2)),
        ("learner", lambda: Forgetful(boldness=0.5)),
    ],
)
def test_other_objects_are_asked_for(key, make, tmp_path):
    whole = train(tmp_path / "whole", **{key: make()})
    train_until(2, tmp_path / "broken", **{key: make()})
    with pytest.raises(InputError, match=rf"dcc.resume\(folder, {key}=...\)"):
        dcc.resume(tmp_path / "broken", allow_plugins=True)
    dcc.resume(tmp_path / "broken", **{key: make()})
    assert outcome(tmp_path / "broken") == outcome(tmp_path / "whole")
    assert torch.equal(
        dcc.load_policy(tmp_path / "broken").probabilities, whole.policy.probabilities
    )


def test_a_different_problem_is_refused(run):
    with pytest.raises(InputError, match="the one that it began with"):
        dcc.resume(run, problem=from_arrays())


def test_a_run_seeds_a_fleet_that_has_changed(tmp_path):
    old = train(tmp_path / "old", learner="model-based", slots=2, rounds=8)
    devices = old.problem.options()["devices"]
    changed = [devices[2], devices[0] | {"name": "new"}, devices[1]]
    before = contents(tmp_path / "old")
    config = {"problem": {"devices": changed}, "rounds": 1, "wandb": False}
    dcc.train(config, tmp_path / "new", start_from=tmp_path / "old")
    new = dcc.load_run(tmp_path / "new")
    assert (new.config["learner"]["name"], new.config["slots"]) == ("model-based", 2)
    assert new.summary["agents"] == ["d03", "new", "d02"]
    assert sum(new.summary["theta"]) > 0.1  # the first round of a cold start has none
    assert json.loads((new.folder / "settings.json").read_text())["started_from"].endswith("old")
    assert contents(tmp_path / "old") == before
