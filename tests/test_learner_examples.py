import json
import shutil
import sys

import pytest
from reference import ROOT, figures, fleet
from small_problems import example, excess

from dcc import ConstraintCoordinator, check_learner
from dcc.cli import main


def test_batched_q_keeps_the_contract():
    check_learner(example("my_learner", "BatchedQ")())


def test_batched_q_trains_a_fleet_to_near_the_planned_cost():
    learner = example("my_learner", "BatchedQ")()
    result = ConstraintCoordinator(
        fleet(), learner, gradient="multiplier", rounds=10, steps=500_000
    ).fit()
    assert result.cost < 1.03 * figures()["expected_cost"]


@pytest.mark.slow
def test_textbook_q_comes_near_the_optimum():
    assert excess(example("one_agent", "TextbookQ")(), price=1.5, steps=6000).max() < 0.05


@pytest.mark.slow
def test_sb3_runs_from_the_command_and_resumes(tmp_path, monkeypatch):
    shutil.copy(ROOT / "examples" / "learners" / "sb3_learner.py", tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    train = "train --devices 1 --learner sb3_learner:SB3PPO --gradient multiplier --no-wandb"
    assert main(f"{train} --rounds 2 --steps 1000 --out whole".split()) == 0
    assert main(f"{train} --rounds 1 --steps 500 --out halves".split()) == 0
    assert main(["resume", "halves", "--rounds", "2", "--allow-plugins"]) == 0
    whole, halves = (json.loads(path.read_text()) for path in tmp_path.glob("*/summary.json"))
    assert whole == halves


@pytest.mark.slow
def test_sb3_comes_near_the_optimum():
    assert excess(example("sb3_learner", "SB3PPO")(), price=1.5, steps=8192).max() < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("name", [("sb3_learner", "SB3PPO"), ("one_agent", "TextbookQ")])
def test_single_agent_examples_keep_the_contract(name):
    check_learner(example(*name)())
