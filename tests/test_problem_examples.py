"""The routes to a user's own problem, run from a folder outside the checkout."""

import re
import shutil
import subprocess
import sys

import pytest
from reference import ROOT

import dcc

QUICK = {"learner": "exact", "rounds": 3, "wandb": False}


@pytest.fixture
def elsewhere(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples" / "problems", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    yield tmp_path
    sys.modules.pop("from_arrays", None)


def test_a_problem_loads_from_the_working_folder(elsewhere):
    config = {"problem": {"name": "from_arrays:Workshop", "devices": 3}, **QUICK}
    result = dcc.train(config, out="run", quiet=True)
    assert result.lower_bound <= result.cost < result.never_cost
    assert dcc.load_run("run", allow_plugins=True).problem.n_agents == 3


def test_a_problem_loads_by_entry_point(elsewhere):
    (package := elsewhere / "workshop-1.0.dist-info").mkdir()
    (package / "METADATA").write_text("Metadata-Version: 2.1\nName: workshop\nVersion: 1.0\n")
    (package / "entry_points.txt").write_text("[dcc.problems]\nworkshop = from_arrays:Workshop\n")
    sys.path.insert(0, str(elsewhere))
    result = dcc.train({"problem": {"name": "workshop"}, **QUICK}, out="run", quiet=True)
    assert result.problem.resources == ("crew",)


def cost_printed_by(script):
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return float(re.search(r"cost ([-\d.]+)", done.stdout)[1])


@pytest.mark.slow
def test_the_array_example_learns(elsewhere):
    assert 0.527 < cost_printed_by("from_arrays.py") < 0.8  # its bound; never repairing costs 2.9


@pytest.mark.slow
def test_the_subclass_example_learns(elsewhere):
    assert cost_printed_by("from_subclass.py") < 0.5  # never cooling costs 8.6


@pytest.mark.slow
def test_the_gymnasium_example_runs(elsewhere):
    # One bet in 1 / (1 - discount) steps. test_gym_problem.py shows learning, with less noise.
    assert abs(cost_printed_by("from_gymnasium.py")) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize(
    ("script", "low", "high"),
    [
        ("amounts.py", 0.453, 0.49),  # its bound
        ("time_of_day.py", 0.0154, 0.0175),  # its bound
        ("toy_text.py", 0.358, 0.39),  # its bound; exact planning reaches 0.385
        ("history.py", 0.06, 0.15),  # knowing the direction costs 0.06; one observation, 0.4
        ("continuous.py", 3.0, 5.0),  # a pendulum that is left alone costs 6
    ],
)
def test_the_examples_of_other_resources_learn(script, low, high, elsewhere):
    assert low < cost_printed_by(script) < high
