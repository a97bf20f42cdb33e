"""What release 1 stored opens whole, and goes on where it stopped."""

import json
import runpy
import shutil

import numpy as np
import pytest
from reference import ROOT
from run_tools import command

import dcc
from dcc.comparison.running import load_comparison
from dcc.files.state import read_state

DATA = ROOT / "tests" / "data"
MAKER = runpy.run_path(str(DATA / "make_release_1.py"))
HOMES = [DATA / "run-v1", *(DATA / "release-1" / name for name in MAKER["CONFIGS"])]

SIMULATED = {"a2c-central", "ev-charging-mixed", "gymnasium", "iql-deep", "mappo", "never-deep"}

each_run = pytest.mark.parametrize(
    "home",
    [pytest.param(h, id=h.name, marks=[pytest.mark.slow] * (h.name in SIMULATED)) for h in HOMES],
)


def test_every_learner_method_and_problem_of_the_release_is_stored():
    configs = [dcc.load_run(home / "finished").config for home in HOMES]
    learners = {c["learner"]["name"] for c in configs if isinstance(c.get("learner"), dict)}
    assert learners == {"q-learning", "model-based", "exact", "ppo", "dqn"}
    assert len({config["method"] for config in configs}) == 7
    assert len({config["problem"]["name"] for config in configs}) == 5


@each_run
def test_a_finished_run_opens(home, tmp_path):
    run = dcc.load_run(home / "finished")
    how = {key: run.config[key] for key in ("slots", "criterion")}
    cost = dcc.evaluate(run.problem, run.policy, **how).cost
    assert cost == pytest.approx(run.summary["cost"], rel=1e-4)
    assert [row["round"] for row in run.metrics if row["event"] == "round"] == [1, 2, 3]
    if (exported := run.folder / "policy.json").exists():
        assert command("evaluate", run.folder, "--policy", exported) == 0
        dcc.export(run, tmp_path / "policy.json")
        assert (tmp_path / "policy.json").read_text() == exported.read_text()
    assert dcc.resume(shutil.copytree(run.folder, tmp_path / "run"), rounds=4).rounds == 4


def assert_holds(state, stored, where=""):
    """`state` has all that is in `stored`, and may have more."""
    if isinstance(stored, dict | list):
        for key in stored if isinstance(stored, dict) else range(len(stored)):
            assert_holds(state[key], stored[key], f"{where}/{key}")
    else:
        np.testing.assert_array_equal(state, stored, err_msg=where)


@each_run
def test_an_unfinished_run_resumes_with_all_that_it_had_learned(home, tmp_path):
    stored = read_state(home / "unfinished" / "checkpoints" / "round-000002.npz")

    class Inspect(dcc.Callback):
        def on_start(self, event):
            assert_holds(event.trainer.state_dict(), stored["trainer"])

    before = dcc.load_run(home / "unfinished").metrics
    folder = shutil.copytree(home / "unfinished", tmp_path / "run")
    result = dcc.resume(folder, callbacks=[Inspect()])
    assert dcc.load_run(folder).metrics[: len(before)] == before
    assert (before[-1]["round"], result.rounds) == (2, 3)
    # A later release may train differently, but it must not lose what was learned.
    unbroken = dcc.load_run(home / "finished").summary
    assert result.cost < unbroken["cost"] + 0.05 * abs(unbroken["cost"]) + unbroken["cost_interval"]


@pytest.mark.parametrize("name", ["mixed", "ppo"])
def test_a_new_run_starts_from_a_stored_one(name, tmp_path):
    origin = DATA / "release-1" / name / "finished"
    dcc.train({"wandb": False}, tmp_path, start_from=origin)
    first = next(row for row in dcc.load_run(tmp_path).metrics if row["event"] == "round")
    theta = read_state(origin / "checkpoints" / "round-000003.npz")["trainer"]["theta"]
    assert theta.any()
    np.testing.assert_allclose(first["theta"], theta[:, 0], rtol=1e-5)


def test_a_comparison_opens_and_is_not_trained_again(tmp_path):
    folder = shutil.copytree(DATA / "release-1" / "comparison", tmp_path / "comparison")
    stored = load_comparison(folder).cells
    costs = [json.loads((cell.folder / "summary.json").read_text())["cost"] for cell in stored]
    assert [cell.cost for cell in stored] == costs
    again = dcc.compare(MAKER["COMPARISON"] | {"methods": ["dcc", "iql"]}, folder)
    assert again.cells == stored
    assert command("report", folder) == 0
