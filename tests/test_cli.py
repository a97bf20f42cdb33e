import json
import re
import subprocess
import sys

import numpy as np
import pytest
import torch
from reference import FLEETS, ROOT
from run_tools import TINY_FLAGS, command, contents, outcome, train, train_until

import dcc
from dcc.cli import _COMMANDS
from dcc.joint.drift import with_drift
from dcc.learners import QLearner


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cli") / "run"
    devices = [
        {"name": "small", "harvest": [0, 1], "cost": [1, 3], "battery": 3, "max_age": 3},
        {"name": "site:[b]", "harvest": [0, 2], "cost": [1, 5], "battery": 5, "max_age": 6},
        {"name": "Zürich", "harvest": [0, 1], "cost": [1, 5], "battery": 5, "max_age": 6},
    ]
    train(folder, slots=3, problem={"devices": devices})
    return folder


def printed(capsys):
    rows = (re.split(r"  +", line) for line in capsys.readouterr().out.splitlines())
    return {row[0]: row[-1] for row in rows}


def number(text):
    return float(text.split()[0])


def test_help_imports_nothing_heavy():
    script = f"""
import runpy, sys
for words in [[], *[[name] for name in {_COMMANDS}]]:
    sys.argv = ["dcc", *words, "--help"]
    try:
        runpy.run_module("dcc", run_name="__main__")
    except SystemExit as exit:
        assert exit.code == 0
assert not {{"torch", "numba", "wandb"}} & sys.modules.keys()
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert all(f"Usage: dcc {name}" in done.stdout for name in _COMMANDS)


def test_the_command_does_what_python_does_and_ends_with_a_table(tmp_path, capsys):
    result = train(tmp_path / "python")
    assert command("train", *TINY_FLAGS, "--out", "a [b]") == 0
    assert outcome(tmp_path / "a [b]") == outcome(tmp_path / "python")
    table = printed(capsys)
    assert table["files"] == "a [b]"
    assert table["gap"].startswith(f"{result.gap:.1%}")
    names = "cost", "long-run cost", "never-offload cost", "lower bound"
    values = result.cost, result.long_run_cost, result.never_cost, result.lower_bound
    assert [number(table[name]) for name in names] == pytest.approx(values, rel=1e-5)


def test_each_run_without_out_gets_a_folder_of_its_own(tmp_path):
    assert [command("train", *TINY_FLAGS, "--quiet") for _ in range(2)] == [0, 0]
    assert len(list(tmp_path.glob("runs/q-learning-*/summary.json"))) == 2


def test_flags_reach_the_settings_and_override_the_file(tmp_path):
    (tmp_path / "c.toml").write_text("seed = 9\niterations = 3\n[problem]\nfleet = 'gone.csv'\n")
    flags = (
        "--alpha 2 --learner model-based --gradient multiplier --pricing mean-field --slots 2 "
        "--criterion average --theta 0.25 --cap 1.5 --set learner.optimism=0.5 --out run"
    )
    assert command("train", "c.toml", *TINY_FLAGS, *flags.split()) == 0
    config = dcc.load_run("run").config
    expected = {"seed": 3, "iterations": 3, "gradient": "multiplier", "pricing": "mean-field"}
    expected |= {"slots": 2, "criterion": "average", "theta": 0.25, "cap": 1.5}
    assert {key: config[key] for key in expected} == expected
    assert (config["problem"]["alpha"], config["learner"]["optimism"]) == (2, 0.5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("trian", "train"),
        ("train --lerner ppo", "--learner"),
        ("train --steps 2.5", "whole number"),
        ("train --steps -1", "steps is -1"),
        ("train --seed -1", "seed is -1"),
        ("train --slots 0", "slots is 0"),
        ("train --alpha nan", "alpha"),
        ("train --theta 2", "theta"),
        ("train --devices 0", "devices"),
        ("train --devices 1e12", "2,000,000"),
        ("train --devices 3 --fleet f.csv", "not both"),
        ("train --fleet gone.csv", "gone.csv"),
        ("train gone.toml", "gone.toml"),
        (f"train {FLEETS / 'fleet-10.csv'}", "--fleet"),
        ("train --gradient spas", "spsa"),
        ("train --learner q-lerning", "Did you mean 'q-learning'"),
        ("train --learner gone:Class", "Cannot import"),
        ("train --problem ofloading", "Did you mean 'offloading'"),
        ("train --method iqll", "Did you mean 'iql'"),
        ("train --method iql --learner ppo", "takes no learner"),
        ("train --set steps", "key=value"),
        ("train --set a..b=1", "not a key"),
        ("train --set iteration=3", "Did you mean 'iterations'"),
        ("train --set problme.alpha=3", "Did you mean 'problem'"),
        ("train --set alpha=3", "problem.alpha"),
        ("train --set problem=3", "problem is 3"),
        ("train --set problem.alpa=3", "Did you mean 'alpha'"),
        ("train --set learner.exploraton=1", "Did you mean 'exploration'"),
        ("train --set wandb.projet=x", "Did you mean 'project'"),
        ("train --set wandb=7", "true or false"),
        ("train --set early_stopping.patience=0", "patience is 0"),
        ("train --set callbacks=os:getcwd", "not a subclass"),
        ("train --from gone", "not a run"),
        ("resume gone", "no such folder"),
        ("resume .", "no settings.json"),
        ("evaluate gone", "not a run"),
        ("evaluate gone --drift 2", "from 0 to 1"),
        ("export gone", "not a run"),
    ],
)
def test_bad_input_gets_one_message_and_leaves_nothing(arguments, message, tmp_path, capsys):
    assert command(*arguments.split()) == 2
    out, err = capsys.readouterr()
    assert (out, err.count("\n"), list(tmp_path.iterdir())) == ("", 1, [])
    assert message in err


class GoesWrong(QLearner):
    def learn(self, price, steps, seed):
        return super().learn(price, steps, seed) | {"loss": torch.tensor([0, torch.nan, 0])}


def test_failed_training_gets_one_message_and_status_1(capsys):
    assert command("train", *TINY_FLAGS, "--learner", "test_cli:GoesWrong", "--quiet") == 1
    assert re.fullmatch(r"dcc: Round 1: .*'d02'.*\n", capsys.readouterr().err)


def test_evaluate_agrees_with_the_summary(run, capsys):
    summary = dcc.load_run(run).summary
    assert command("evaluate", run) == 0
    assert number(printed(capsys)["cost"]) == pytest.approx(summary["cost"], rel=1e-5)
    assert command("evaluate", run, "--criterion", "average") == 0
    table = printed(capsys)
    assert number(table["cost"]) == pytest.approx(summary["long_run_cost"], rel=1e-5)
    assert "lower bound" not in table  # the run's bound is for another criterion
    assert command("evaluate", run, "--episodes", "400") == 0
    cost, _, interval = printed(capsys)["cost"].split()[:3]
    assert 0 < abs(float(cost) - summary["cost"]) < 2 * float(interval)


def test_evaluate_with_drift(run, capsys):
    stored = dcc.load_run(run)
    drifted = dcc.evaluate(stored.problem, with_drift(stored.policy, 0.7, 4)).cost
    assert drifted != pytest.approx(stored.summary["cost"], rel=1e-4)
    assert command("evaluate", run, "--drift", "0.7", "--seed", "4") == 0
    assert number(printed(capsys)["cost"]) == pytest.approx(drifted, rel=1e-5)


def test_what_a_run_cannot_give_is_refused(run, tmp_path, capsys):
    train_until(1, tmp_path / "unfinished")
    before = contents(run)
    for arguments, message in [
        (("evaluate", run, "--replay"), "trace"),
        (("evaluate", run, "--episodes", "1"), "at least 2"),
        (("evaluate", run, "--policy", run / "summary.json"), "not a policy"),
        (("evaluate", "unfinished"), "dcc resume unfinished"),
        (("export", "unfinished"), "dcc resume unfinished"),
        (("export", run, "--out", "policy.txt"), ".json or .pt2"),
        (("export", run, "--out", run / "summary.json"), "run's own files"),
        (("resume", run, "--steps", "10"), "already has 6000"),
        (("train", "--out", run / "summary.json"), "is a file"),
        (("train", *TINY_FLAGS, "--out", run / "summary.json" / "x"), "Cannot write"),
    ]:
        assert command(*arguments) == 2
        assert message in capsys.readouterr().err
    assert contents(run) == before


def test_the_exported_table_is_the_policy_of_the_summary(run, tmp_path, capsys):
    assert command("export", run, "--out", "new/policy.json") == 0
    exported, stored = json.loads((tmp_path / "new/policy.json").read_text()), dcc.load_run(run)
    agents = exported.pop("agents")
    assert exported == {"format_version": 1, "actions": ["wait", "local", "offload"], "slots": 3}
    assert [agent["name"] for agent in agents] == ["small", "site:[b]", "Zürich"]
    assert len(agents[0]["states"]) < len(agents[1]["states"])  # no padding
    for row, agent in enumerate(agents):
        chances = np.array(agent["probabilities"])
        assert agent["state_fields"] == ["age", "battery"]
        assert agent["states"] == stored.problem.model.of(row).states.tolist()
        assert np.abs(chances.sum(2) - 1).max() < 1e-12
        table = stored.policy.probabilities[row, :, : len(agent["states"])]
        np.testing.assert_allclose(chances, table, atol=1e-6)
    assert command("evaluate", run, "--policy", "new/policy.json") == 0
    assert number(printed(capsys)["cost"]) == pytest.approx(stored.summary["cost"], rel=1e-5)


def assert_program_acts_like_the_policy(folder):
    stored = dcc.load_run(folder)
    program = torch.export.load("policy.pt2").module()
    for copies in (1, 33):
        episodes = dcc.LocalEnv(stored.problem, slots=stored.config["slots"]).start(copies, seed=1)
        episodes.step(stored.policy.predict(episodes.batch))
        torch.testing.assert_close(program(episodes.batch), stored.policy(episodes.batch))


def test_a_table_exports_as_a_program_for_any_batch_size(run):
    assert command("export", run, "--out", "policy.pt2") == 0
    assert_program_acts_like_the_policy(run)


@pytest.mark.slow
def test_networks_of_a_mixed_fleet_load_and_export(tmp_path, capsys):
    learners = [{"name": "ppo", "agents": [0, 2]}, {"name": "dqn"}]
    problem = {"name": "ev-charging", "devices": 3}
    result = train(tmp_path / "run", problem=problem, learner=learners, rounds=2, slots=2)
    stored = dcc.load_run("run")
    assert dcc.evaluate(stored.problem, stored.policy, slots=2).cost == result.cost
    settings = tmp_path / "run" / "settings.json"  # from here on, as if it had used a GPU
    settings.write_text(settings.read_text().replace('"cpu"', '"cuda:7"'))
    assert command("export", "run", "--out", "policy.json") == 2
    assert "policy.pt2" in capsys.readouterr().err
    assert command("export", "run", "--out", "policy.pt2") == 0
    assert_program_acts_like_the_policy("run")


def test_the_fleet_example(capsys):
    assert command("train", ROOT / "examples/fleet.toml", "--no-wandb", "--out", "run") == 0
    summary = dcc.load_run("run").summary
    assert summary["lower_bound"] < summary["cost"] < summary["never_cost"]


@pytest.mark.slow
def test_the_solar_example_replays_its_trace(capsys):
    flags = ["--no-wandb", "--quiet", "--out", "run", "--steps", "400000", "--rounds", "10"]
    assert command("train", ROOT / "examples/solar.toml", *flags) == 0
    assert command("evaluate", "run", "--replay", "--seed", "2") == 0
    stored = dcc.load_run("run")
    replayed = stored.problem.replay(stored.policy, seed=2)
    assert number(printed(capsys)["replayed cost"]) == pytest.approx(replayed.cost, rel=1e-5)
