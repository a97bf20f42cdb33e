import json
import sys

import numpy as np
import pytest
from small_problems import small_fleet

import dcc
from dcc import ConstraintCoordinator, InputError
from dcc.agents.choice import assign
from dcc.cli import main
from dcc.learners import ExactLearner

PLUGIN = """
from typing import Literal

from dcc import LocalLearner
from dcc.learners import ExactLearner


class Shy(ExactLearner):
    '''Adds a markup to every price. With a large one, it never uses the resource.'''

    def __init__(self, markup: float = 1000.0, mood: Literal["calm", "wary"] = "calm"):
        super().__init__()
        self.markup, self.mood = markup, mood

    def learn(self, price, steps, seed):
        super().learn(price + self.markup, steps, seed)

    def improve(self, table, price):
        return super().improve(table, price + self.markup)


class Demanding(Shy):
    def __init__(self, depth: int): ...


class Unfinished(LocalLearner):
    def setup(self, env, seed): ...


class Stranger: ...
"""

RUN = "rounds = 4\nwandb = false\nproblem.devices = 3\n"


@pytest.fixture(autouse=True)
def working_folder(tmp_path, monkeypatch):
    (tmp_path / "shy_plugin.py").write_text(PLUGIN)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    yield
    sys.modules.pop("shy_plugin", None)


def train(settings, *flags):
    with open("run.toml", "w") as file:
        file.write(RUN + settings)
    return main(["train", "run.toml", "--out", "run", "--quiet", *flags])


def users():
    """Which agents of the finished run use the resource."""
    with open("run/summary.json") as file:
        return [usage > 0 for usage in json.load(file)["usage"]]


def test_by_object():
    class Counting(ExactLearner):
        calls = 0

        def learn(self, price, steps, seed):
            self.calls += 1
            super().learn(price, steps, seed)

    learner = Counting()
    ours, named = (
        ConstraintCoordinator(small_fleet(), each, rounds=2).fit() for each in (learner, "exact")
    )
    assert learner.calls
    assert ours.cost == named.cost


@pytest.mark.parametrize("name", ["shy_plugin:Shy", "shy_plugin.py:Shy"])
def test_by_a_file_in_the_working_folder(name):
    assert train("", "--learner", name) == 0
    assert users() == [False] * 3
    assert dcc.load_run("run").config["learner"]["name"] == "shy_plugin:Shy"


def test_by_entry_point(tmp_path):
    record = tmp_path / "site" / "shy_plugin-1.0.dist-info"
    record.mkdir(parents=True)
    (record / "METADATA").write_text("Metadata-Version: 2.1\nName: shy-plugin\nVersion: 1.0\n")
    (record / "entry_points.txt").write_text("[dcc.learners]\nshy = shy_plugin:Shy\n")
    (tmp_path / "shy_plugin.py").rename(record.parent / "shy_plugin.py")
    sys.path.append(str(record.parent))
    assert train('learner = "shy"') == 0
    assert users() == [False] * 3
    with pytest.raises(InputError, match="Did you mean 'shy'"):
        ConstraintCoordinator(small_fleet(), "shyy")


def test_settings_reach_the_learner_in_their_own_types():
    assert train('[learner]\nname = "shy_plugin:Shy"\nmarkup = 0\nmood = "wary"') == 0
    assert any(users())
    stored = dcc.load_run("run").config["learner"]
    assert stored == {"name": "shy_plugin:Shy", "markup": 0.0, "mood": "wary"}
    assert isinstance(stored["markup"], float)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ('name = "shy_plugin:Shy", markap = 1', "no setting 'markap'. Did you mean 'markup'?"),
        ('name = "shy_plugin:Shy", markup = "much"', "markup is 'much', but it should be a valid"),
        ('name = "shy_plugin:Shy", markup = nan', "markup is nan, but it should be a finite"),
        ('name = "shy_plugin:Shy", mood = "glad"', "should be 'calm' or 'wary'"),
        ('name = "shy_plugin:Demanding"', "needs the setting 'depth'"),
        ('name = "shy_plugin:Unfinished"', "must define learn, load_state_dict, policy"),
        ('name = "shy_plugin:Stranger"', "not a subclass of dcc.LocalLearner"),
        ('name = "shy_plugin:Shyy"', "Did you mean 'Shy'?"),
        ('name = "absent_plugin:Shy"', "installed or in the working folder"),
        ('name = "q-learning", exploration = 2', "exploration is 2, but it should be less than"),
    ],
)
def test_a_wrong_learner_gets_one_message_and_no_folder(table, message, capsys, tmp_path):
    assert train(f"learner = {{{table}}}") == 2
    error = capsys.readouterr().err
    assert message in error
    assert error.count("\n") == 1
    assert not (tmp_path / "run").exists()


def test_one_fleet_mixes_learners_by_group():
    groups = '[[learner]]\nname = "shy_plugin:Shy"\nagents = ["*2"]\n[[learner]]\nname = "exact"'
    assert train(groups) == 0
    assert users() == [True, False, True]
    run = dcc.load_run("run")
    assert dcc.evaluate(run.problem, run.policy).cost == pytest.approx(run.summary["cost"])


def test_groups_of_one_learner_train_as_the_whole_fleet_does():
    groups = [("exact", ["cellar", 0]), ("exact", None)]
    split, whole = (
        ConstraintCoordinator(small_fleet(), each, rounds=3).fit() for each in (groups, "exact")
    )
    np.testing.assert_allclose(split.usage, whole.usage, atol=1e-6)


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        ([("exact", ["roof-*"])], "'cellar' is in 0 groups"),
        ([("exact", ["roof-*"]), ("q-learning", ["*"])], "'roof-1' is in 2 groups"),
        ([("exact", ["celar"]), ("exact", None)], "Did you mean 'cellar'"),
        ([("exact", [3]), ("exact", None)], "no agent 3"),
        ([(shared := ExactLearner(), [0]), (shared, None)], "same learner object"),
    ],
)
def test_wrong_groups_are_explained(groups, message):
    with pytest.raises(InputError, match=message):
        assign(small_fleet(), groups, "discounted")
