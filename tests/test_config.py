import copy
import dataclasses
import subprocess
import sys

import pytest
from reference import ROOT

from dcc import InputError
from dcc.callbacks import EarlyStopping, WandbLogger
from dcc.coordination.settings import Settings
from dcc.files import toml
from dcc.runs.layers import layered, nested, read_table

TEXT = 'seed = 2\n# Zürich\n[wandb]\nname = "Zürich"\n'


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_toml_as_editors_save_it(tmp_path, encoding, ending):
    (tmp_path / "c.toml").write_bytes(TEXT.replace("\n", ending).encode(encoding))
    assert read_table(tmp_path / "c.toml") == {"seed": 2, "wandb": {"name": "Zürich"}}


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (TEXT.encode("cp1252"), "line 4, is not Unicode"),
        (b"seed = 1\nlearner = ppo\n", "line 2.*quotes"),
        (b"a = " + b"[" * 5000, "limit of 32"),
        (b"#" * (toml.MOST_BYTES + 1), "larger than 16 MiB"),
    ],
    ids=["code page", "syntax", "depth", "size"],
)
def test_bad_toml_is_explained(tmp_path, data, message):
    (tmp_path / "c.toml").write_bytes(data)
    with pytest.raises(InputError, match=f"c.toml.*{message}"):
        read_table(tmp_path / "c.toml")


def test_a_comment_may_be_in_any_code_page(tmp_path):
    (tmp_path / "c.toml").write_bytes("seed = 2  # Zürich\n".encode("cp1252"))
    assert read_table(tmp_path / "c.toml") == {"seed": 2}


def test_paths_and_modules_are_relative_to_the_file(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "mine.py").touch()
    (tmp_path / "c.toml").write_text("learner = 'mine:L'\n[problem]\nfleet = 'sub\\f.csv'\n")
    assert read_table(tmp_path / "c.toml")["problem"]["fleet"] == str(tmp_path / "sub" / "f.csv")
    assert str(tmp_path) in sys.path


PPO = {"learner": {"name": "ppo", "epochs": 2}}


@pytest.mark.parametrize(
    ("base", "flags", "expected"),
    [
        (PPO, {"learner": "ppo"}, PPO),
        (PPO, {"learner": "dqn"}, {"learner": {"name": "dqn"}}),
        ({"learner": "ppo"}, {"learner.epochs": 2}, PPO),
        ({}, {"learner": "ppo", "learner.epochs": 2}, PPO),
        ({}, {"learner.epochs": 2, "learner": "ppo"}, PPO),
        (
            {"problem": {"fleet": "f.csv", "alpha": 2}},
            {"problem.devices": 5},
            {"problem": {"alpha": 2, "devices": 5}},
        ),
        (
            {"wandb": False},
            {"wandb.project": "p"},
            {"wandb": {"enabled": False, "project": "p"}},
        ),
    ],
)
def test_flags_override_the_file(base, flags, expected):
    before = copy.deepcopy(base)
    assert layered(base, nested(flags)) == expected
    assert base == before


def test_a_setting_for_one_of_several_learners_is_refused():
    with pytest.raises(InputError, match="which group"):
        layered({"learner": [{"name": "ppo"}, {"name": "dqn"}]}, nested({"learner.epochs": 2}))


@pytest.mark.parametrize(
    ("owner", "page"), [(Settings, "settings"), (EarlyStopping, "settings"), (WandbLogger, "runs")]
)
def test_every_setting_is_in_the_manual(owner, page):
    text = (ROOT / "docs" / f"{page}.md").read_text()
    assert [f.name for f in dataclasses.fields(owner) if f"| `{f.name}` |" not in text] == []


@pytest.mark.parametrize("flags", [["--set", "slot=2"], ["--slots", "0"], ["missing.toml"]])
def test_a_wrong_setting_is_refused_before_torch_is_imported(flags, tmp_path):
    script = f"""
import sys
from dcc.cli import main
assert main({["train", *flags]}) == 2
assert "torch" not in sys.modules
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
