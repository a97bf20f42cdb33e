import base64
import csv
import json
import shutil
from html.parser import HTMLParser

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text
from small_problems import Countdown, small_fleet

import dcc
from dcc.cli import main
from dcc.report import page, write_report
from dcc.report.figures import literal, plot_style, save_figure
from dcc.report.policy_maps import representatives, state_grid
from dcc.report.run_figures import cost_figure, load_figure, rounds_figure
from dcc.report.run_page import describe_run

NAMES = ["<script>alert(1)</script>", r"$\oops{$", "_hidden", "=1+1", "屋根 &amp;"]
QUICK = {"wandb": False, "rounds": 3}


class Read(HTMLParser):
    """A page as a browser would take it apart."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.texts, self.images = set(), [], {}
        self.feed(path.read_text(encoding="utf-8"))
        self.text = " ".join(self.texts)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        if tag == "img":
            self.images[dict(attributes)["alt"]] = dict(attributes)["src"]

    def handle_data(self, text):
        self.texts.append(text)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    config = {"problem": small_fleet(NAMES), "learner": "exact", "slots": 2}
    dcc.train(config | QUICK, folder, quiet=True)
    return folder


@pytest.fixture
def figures(monkeypatch):
    """The figures of a report by name. Drawing them is most of its time, so that is skipped."""
    made = {}
    monkeypatch.setattr(
        page.Page, "figure", lambda _, figure, name, __: made.update({name: figure})
    )
    return made


def labelled(axes):
    return {line.get_label(): list(line.get_ydata()) for line in axes.lines}


def test_a_run_makes_one_self_contained_page_and_its_files(finished, tmp_path, capsys):
    assert main(["report", str(finished), "--out", str(tmp_path)]) == 0
    assert str(tmp_path / "report.html") in capsys.readouterr().out
    read, summary = Read(tmp_path / "report.html"), dcc.load_run(finished).summary
    assert list(read.images) == ["cost", "rounds", "policies", "load"]
    for name, source in read.images.items():
        image = base64.b64decode(source.removeprefix("data:image/png;base64,"))
        assert image == (tmp_path / f"{name}.png").read_bytes()
        assert (tmp_path / f"{name}.pdf").read_bytes().startswith(b"%PDF")
    assert not read.tags & {"script", "link", "a"}
    assert set(NAMES) < set(read.texts)
    assert f"{summary['cost']:.3f}" in read.texts
    assert f"{summary['gap']:.1%} above" in read.text
    with open(tmp_path / "agents.csv", encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert [float(row["cost"]) for row in rows] == summary["agent_costs"]
    assert not rows[3]["agent"].startswith("=")


def test_figures_show_the_runs_own_numbers_and_names(finished, figures, tmp_path):
    write_report(finished, tmp_path)
    run = dcc.load_run(finished)
    rounds = [row for row in run.metrics if row["event"] == "round"]
    lines = labelled(figures["cost"].axes[0])
    assert lines["true cost"] == [row["cost"] for row in rounds]
    assert lines["lower bound"][0] == run.summary["lower_bound"]
    assert labelled(figures["rounds"].axes[0])["=1+1"] == [row["theta"][3][0] for row in rounds]
    legend = [text.get_text() for text in figures["rounds"].legends[0].get_texts()]
    assert legend == [literal(name) for name in NAMES]
    heights = [bar.get_height() for bar in figures["load"].axes[0].patches]
    np.testing.assert_allclose(heights, np.sum(run.summary["by_slot"]["usage"], axis=(0, 2)))
    axes = figures["policies"].axes[0]
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("battery", "age")


@pytest.mark.parametrize("name", ["$x$", r"\$a$ $", r"$\frac$", "a\\", "two\nlines$"])
def test_a_name_is_never_math(name):
    shown, math = Text()._preprocess_math(literal(name))
    assert (shown, math) == (name.replace("\n", " "), False)


def test_a_map_puts_each_state_at_its_labels():
    labels = np.array([[1, -2, 0], [1, -2, 1], [3, 5, 0]])
    ages, batteries, mean = state_grid(labels, np.array([[1, 0], [0, 1], [0, 1]]))
    assert (ages.tolist(), batteries.tolist()) == ([1, 3], [-2, 5])
    assert mean.tolist() == [[[0.5, 0.5], [0, 0]], [[0, 0], [0, 1]]]


def test_a_large_fleet_gets_bands_and_a_few_maps():
    usage = np.random.default_rng(0).permutation(1000).reshape(-1, 1, 1) / 999
    rounds = [{"round": at, "usage": usage[:, 0].tolist()} for at in (1, 2)]
    [axes] = rounds_figure(rounds, list(map(str, range(1000))), ["server"]).axes
    assert labelled(axes) == {"median": [0.5, 0.5], "mean": pytest.approx([0.5, 0.5])}
    np.testing.assert_allclose(usage[representatives(usage), 0, 0], np.linspace(1, 0, 10))


def test_a_large_fleet_gets_a_short_table(figures, tmp_path):
    config = {"problem": small_fleet([f"d{at}" for at in range(300)]), "method": "never"}
    dcc.train(config | {"wandb": False}, tmp_path, quiet=True)
    path = write_report(tmp_path)
    assert "… 280 more" in Read(path).texts
    assert path.stat().st_size < 10_000
    assert len((path.parent / "agents.csv").read_text().splitlines()) == 301
    assert [axes.get_title("left") for axes in figures["rounds"].axes] == ["Usage"]


def test_load_counts_weights():
    usage, weights = np.full((2, 1, 2), 0.5), np.array([[1, 2], [3, 8]])
    panels = load_figure(usage, None, weights, ["a", "b"], ["near", "far"]).axes
    assert [axes.patches[0].get_height() for axes in panels[::2]] == [2, 5]


def test_a_bad_start_does_not_flatten_the_cost():
    rounds = [{"round": at, "cost": cost, "lower_bound": 2} for at, cost in enumerate([90, 3, 2.1])]
    assert [axes.get_yscale() for axes in cost_figure(rounds, {}).axes] == ["log", "log"]


@pytest.mark.parametrize(("lost", "drawn"), [([], {"cost", "rounds"}), (["metrics.jsonl"], set())])
def test_an_unfinished_run_shows_the_rounds_so_far(finished, figures, tmp_path, lost, drawn):
    folder = shutil.copytree(finished, tmp_path / "run")
    for name in ["summary.json", "policy.npz", *lost]:
        (folder / name).unlink()
    assert f"Not finished: {3 * bool(drawn)} of 3" in Read(write_report(folder)).text
    assert figures.keys() == drawn


def test_a_users_problem_without_a_bound_is_not_imported_unasked(figures, tmp_path):
    problem = Countdown()
    problem.evaluation_episodes = 8
    dcc.train({"problem": problem, "method": "never", "wandb": False}, tmp_path, quiet=True)
    read = Read(write_report(tmp_path))
    assert "--allow-plugins" in read.text
    assert "Lower bound" not in read.texts
    assert figures.keys() == {"cost", "rounds", "load"}
    assert "--allow-plugins" not in Read(write_report(tmp_path, allow_plugins=True)).text


def test_states_with_one_label_are_stacked(figures, tmp_path):
    model = dcc.LocalModel(np.full((3, 2, 3), 1 / 3), [[0, 1], [2, 0], [4, 0]])
    problem = dcc.FiniteProblem([model], uses=[0, 1], congestion=dcc.PowerCongestion())
    dcc.train({"problem": problem, "method": "never", "wandb": False}, tmp_path, quiet=True)
    describe_run(page.Page("", tmp_path), dcc.load_run(tmp_path, problem=problem))
    tops = [list(patch.get_data().values) for patch in figures["policies"].axes[0].patches]
    assert tops == [[1, 1, 1], [1, 1, 1]]


def test_a_comparison_shows_differences_failures_and_one_run(figures, tmp_path):
    grid = {"methods": ["iql", "never"], "devices": [2], "seeds": 2, "steps": 3000}
    comparison = dcc.compare(grid | QUICK, tmp_path, quiet=True)
    read = Read(write_report(tmp_path))
    assert f"{comparison.difference('never', 'iql', 2).difference:+#.3g}" in read.texts
    assert list(figures) == ["methods", "learning", "cost", "rounds", "policies", "load"]
    final = np.mean([cell.cost for cell in comparison.finished("never", 2)])
    assert labelled(figures["learning"].axes[0])["never"][0] == pytest.approx(final)
    index = json.loads((tmp_path / "comparison.json").read_text())
    for cell in index["cells"]:
        cell["error"] = "<b>out of luck</b>"
    (tmp_path / "comparison.json").write_text(json.dumps(index))
    read = Read(write_report(tmp_path))
    assert "0 of 4 runs are finished, and 4 failed" in read.text
    assert "<b>out of luck</b>" in read.texts


def test_a_wrong_folder_gets_one_message(finished, tmp_path, capsys):
    assert main(["report", str(tmp_path)]) == 2
    assert "neither a run nor a comparison" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
    assert main(["report", str(finished), "--out", str(finished / "summary.json")]) == 2
    assert "Cannot write" in capsys.readouterr().err
    damaged = shutil.copytree(finished, tmp_path / "run")
    (damaged / "summary.json").write_text('{"format_version": 1}')
    assert main(["report", str(damaged)]) == 2
    assert "summary.json is damaged" in capsys.readouterr().err


def test_the_same_figure_makes_the_same_files(tmp_path):
    for name in ("one", "two"):
        with plot_style():
            figure = Figure(figsize=(1, 1))
            figure.text(0, 0, "same")
        save_figure(figure, tmp_path, name)
    for kind in ("png", "pdf"):
        assert (tmp_path / f"one.{kind}").read_bytes() == (tmp_path / f"two.{kind}").read_bytes()
