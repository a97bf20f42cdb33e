"""What people do after training: look at a result, keep it, and train on."""

import json
import pickle
import subprocess
import sys

import numpy as np
import pytest
from reference import ROOT
from run_tools import TINY, TINY_FLAGS, command, train, train_until

import dcc
from dcc import ConstraintCoordinator, InputError
from dcc.envs import TaskOffloading

pytestmark = pytest.mark.filterwarnings("ignore:There were too few", "ignore:Theta was still")


def workshop(**options):
    wear = np.array([[0.7, 0.3, 0], [0, 0.7, 0.3], [0, 0, 1]])
    models = [dcc.LocalModel([wear, np.eye(3)[[0, 0, 0]]], [0, 1, k]) for k in (3, 4, 9)]
    options = {"congestion": dcc.PowerCongestion(2), "names": ["a", "<b>", "$c$"]} | options
    return dcc.FiniteProblem(models, uses=[0, 1], **options)


def coordinator(problem=None, rounds=4, **settings):
    problem = problem or TaskOffloading.random(3, battery=3, max_age=4)
    return ConstraintCoordinator(problem, steps=2000 * rounds, rounds=rounds, **settings)


def test_a_result_and_its_folder_show_the_same(tmp_path):
    train_until(2, tmp_path)
    result, run = dcc.resume(tmp_path, quiet=True), dcc.load_run(tmp_path)
    assert list(result.history.index) == [1, 2, 3, 4]
    assert result.history.exact.all()
    np.testing.assert_allclose(result.history.astype(float), run.history.astype(float), 1e-5)
    assert result.agents.equals(run.agents)
    assert result.agents.cost.mean() == pytest.approx(result.cost)
    assert result.folder == tmp_path


def test_figures_and_tables_keep_names_as_text():
    result = coordinator(workshop(), slots=2).fit()
    assert not result.history.exact.any()
    assert "&lt;b&gt;" in result._repr_html_()
    figures = result.plot()
    assert list(figures) == ["cost", "rounds", "policies", "load"]
    named = {label.get_text() for label in figures["load"].axes[1].get_yticklabels()}
    assert named == {"a", "<b>", r"\$c\$"}
    assert figures["cost"]._repr_png_().startswith(b"\x89PNG")


def test_a_comparison_shows_itself(tmp_path):
    config = {key: TINY[key] for key in ("problem", "steps", "wandb")}
    done = dcc.compare(config | {"methods": ["iql", "never"], "seeds": 2}, tmp_path, quiet=True)
    assert done.runs.cost.tolist() == [cell.cost for cell in done.cells]
    assert done.agents.cost["iql", 3, 1].mean() == pytest.approx(done.runs.cost["iql", 3, 1])
    assert done.history.index.names == ["method", "devices", "seed", "round"]
    assert list(done.plot()) == ["methods", "learning"]
    assert "minus iql" in done._repr_html_()


@pytest.mark.parametrize("make", [coordinator, lambda rounds: iql(rounds)], ids=["dcc", "iql"])
def test_more_rounds_give_the_longer_run(make):
    trainer = make(rounds=2)
    trainer.fit()
    longer, whole = trainer.fit(more_rounds=2), make(rounds=4).fit()
    assert longer.cost == whole.cost
    assert longer.history.estimated_cost.equals(whole.history.estimated_cost)


def iql(rounds):
    return dcc.plugins.find("method", "iql")(workshop(), steps=2000 * rounds, rounds=rounds)


@pytest.mark.slow
@pytest.mark.parametrize("problem", [None, workshop(capacity=[1, 2], weights=[1, 1, 0.5])])
def test_every_command_takes_a_saved_result(problem, tmp_path, capsys):
    trainer = coordinator(problem, rounds=2)
    folder = (result := trainer.fit()).save(tmp_path / "run")
    assert command("evaluate", folder, "--json") == 0
    assert json.loads(capsys.readouterr().out)["cost"] == pytest.approx(result.cost, rel=0.01)
    assert command("export", folder) == 0
    assert command("train", "--from", folder, "--no-wandb", "--out", tmp_path / "next") == 0
    assert command("resume", folder, "--rounds", 3) == 0
    assert dcc.load_run(folder).summary["cost"] == trainer.fit(more_rounds=1).cost
    assert list(dcc.load_run(folder).plot("cost").axes[0].lines[0].get_xdata()) == [1, 2, 3]
    with pytest.raises(InputError, match="has gone on"):
        result.save(tmp_path / "old")


def test_saving_says_what_it_cannot_keep_and_replaces_nothing(tmp_path):
    result = coordinator(problem := workshop(congestion=lambda load: load), rounds=1).fit()
    with pytest.warns(UserWarning, match=r"load_run\(folder, problem=...\)"):
        result.save(tmp_path)
    assert dcc.load_run(tmp_path, problem=problem).summary["cost"] == result.cost
    with pytest.raises(InputError, match="already holds a run"):
        result.save(tmp_path)


def test_a_result_still_pickles():
    result = coordinator(rounds=1, callbacks=[type("Local", (dcc.Callback,), {})()]).fit()
    assert pickle.loads(pickle.dumps(result)).history.equals(result.history)


def test_objects_say_what_they_are():
    assert repr(workshop(capacity=2)) == (
        "FiniteProblem(agents=3, states=3, actions=('action-0', 'action-1'), "
        "resources=('resource',), capacity=2.0, discount=0.95)"
    )
    assert {"ConstraintCoordinator", "Measurement", "report", "envs"} <= {*dir(dcc)}


def test_check_problem_names_a_lambda(caplog):
    dcc.check_problem(TaskOffloading.random(2, congestion=lambda load: load))
    assert "passes, but holds a lambda" in caplog.text


def test_json_is_all_that_is_printed(tmp_path, capsys):
    assert command("train", *TINY_FLAGS, "--out", tmp_path / "a", "--json") == 0
    summary = train(tmp_path / "b").summary()
    assert json.loads(capsys.readouterr().out) == {"folder": str(tmp_path / "a"), **summary}
    flags = "--methods", "never", "iql", "--seeds", 1, "--steps", 6000, "--devices", 2, "--jobs", 1
    assert command("compare", *flags, "--no-wandb", "--out", tmp_path / "c", "--json") == 0
    printed = json.loads(capsys.readouterr().out)
    never, learned = (cell["cost"] for cell in printed["cells"])
    assert printed["differences"][0]["difference"] == pytest.approx(learned - never)


@pytest.mark.slow
def test_a_tabular_run_imports_nothing_that_it_does_not_need(tmp_path):
    code = (
        "import sys, dcc, dcc.cli; dcc.cli.main(sys.argv[1:]); dcc.report;"
        "print({'tensordict', 'torchrl', 'wandb', 'pandas', 'matplotlib'} & {*sys.modules})"
    )
    flags = [flag for flag in TINY_FLAGS if flag != "--no-wandb"]
    said = subprocess.check_output([sys.executable, "-c", code, "train", *flags], cwd=tmp_path)
    assert said.endswith(b"set()\n")
    assert list(tmp_path.glob("wandb/offline-run-*/*.wandb"))


@pytest.mark.slow
def test_the_notebook_runs_in_a_kernel(tmp_path):
    import nbformat
    from nbclient import NotebookClient

    notebook = nbformat.read(ROOT / "examples" / "workshop.ipynb", as_version=4)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert {"text/html", "image/png"} <= {kind for x in outputs for kind in x.get("data", ())}
    summary = dcc.load_run(tmp_path / "runs" / "workshop").summary
    assert summary["lower_bound"] < summary["cost"] < summary["never_cost"] / 2
