"""`dcc compare`: its grid, its tables, and what survives a failure."""

import csv
import os
import signal
from pathlib import Path

import numpy as np
import pytest
from reference import FLEETS
from scipy import stats

import dcc
from dcc.baselines.iql import IQL
from dcc.cli import main
from dcc.comparison.grid import plan, variants
from dcc.comparison.running import load_comparison
from dcc.intervals import t_interval

SMALL = {
    "problem": {"battery": 3, "max_age": 4},
    "devices": [3],
    "seeds": 2,
    "steps": 3000,
    "rounds": 3,
    "wandb": False,
}


class Fragile(IQL):
    """IQL, whose seed 1 meets, in its second round, the fate that a file names."""

    def _learn(self, steps, seed):
        order = Path(os.environ["FRAGILE"])
        with order.with_suffix(".log").open("a") as log:
            print(self.seed, self.round, file=log)
        if (self.seed, self.round) == (1, 1) and order.exists():
            if order.read_text() == "kill":
                os.kill(os.getpid(), signal.SIGKILL)
            if order.read_text() == "interrupt":
                os.kill(os.getpid(), signal.SIGINT)
            else:
                raise RuntimeError("worn out")
        return super()._learn(steps, seed)


FRAGILE = SMALL | {"methods": [f"{__name__}:Fragile"], "seeds": 3}


@pytest.fixture
def order(tmp_path, monkeypatch):
    monkeypatch.setenv("FRAGILE", str(tmp_path / "order"))
    return tmp_path / "order"


def rows(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def costs(comparison):
    return [cell.cost for cell in comparison.cells]


def iql_costs(folder):
    return costs(dcc.compare(FRAGILE | {"methods": ["iql"]}, folder, quiet=True))


def test_the_command_pairs_methods_on_equal_budgets(tmp_path, capsys):
    methods = ["iql,never", "dcc,learner=model-based,slots=2,label==[b]x"]
    flags = "--devices 2,3 --seeds 3 --steps 3e3 --jobs 1 --no-wandb --set rounds=2"
    flags += " --set problem.battery=3 --set problem.max_age=4"
    assert main(["compare", "--methods", *methods, *flags.split(), "--out", str(tmp_path)]) == 0
    printed = capsys.readouterr().out
    assert "minus iql" in printed
    assert "evaluation steps" in printed
    assert "3        =[b]x " in printed

    cells = rows(tmp_path / "cells.csv")
    assert len(cells) == 3 * 2 * 3
    assert {row["method"] for row in cells} == {"iql", "never", "'=[b]x"}
    assert {row["learning_steps"] for row in cells if row["method"] != "never"} == {"3000"}
    for row in cells:
        assert dcc.load_run(tmp_path / row["folder"]).summary["cost"] == float(row["cost"])

    found = load_comparison(tmp_path)
    iql, never = (found.finished(method, 3) for method in ("iql", "never"))
    assert [cell.never_cost for cell in iql] == pytest.approx([cell.cost for cell in never])
    assert len({cell.cost for cell in never}) > 1  # each seed draws its own fleet
    changes = [a.cost - b.cost for a, b in zip(never, iql, strict=True)]
    differences = rows(tmp_path / "differences.csv")
    (row,) = [r for r in differences if (r["devices"], r["method"]) == ("3", "never")]
    assert float(row["difference"]) == pytest.approx(np.mean(changes))
    half = 4.303 * np.std(changes, ddof=1) / 3**0.5  # Student's t with 2 degrees of freedom
    ends = [np.mean(changes) - half, np.mean(changes) + half]
    assert [float(row["low"]), float(row["high"])] == pytest.approx(ends, abs=1e-3)


def test_finished_cells_are_skipped_but_never_taken_for_others(tmp_path, order):
    log = order.with_suffix(".log")
    first = dcc.compare(FRAGILE | {"seeds": 1}, tmp_path, quiet=True)
    dcc.compare(FRAGILE | {"seeds": 2}, tmp_path, quiet=True)
    assert len(log.read_text().splitlines()) == 2 * 3
    changed = dcc.compare(FRAGILE | {"seeds": 1, "exploration": 0.0}, tmp_path, quiet=True)
    assert costs(changed) != costs(first)
    assert costs(dcc.compare(FRAGILE | {"seeds": 1}, tmp_path, quiet=True)) == costs(first)
    assert len(log.read_text().splitlines()) == 3 * 3

    dcc.resume(first.cells[0].folder, rounds=4, quiet=True, allow_plugins=True)
    (extended,) = dcc.compare(FRAGILE | {"seeds": 1}, tmp_path, quiet=True).cells
    assert extended.cost is None
    assert "have been changed" in extended.error


def test_an_interrupted_comparison_keeps_its_tables_true(tmp_path, order):
    order.write_text("interrupt")
    with pytest.raises(KeyboardInterrupt, match="run the same command"):
        dcc.compare(FRAGILE, tmp_path, quiet=True)
    assert [bool(row["cost"]) for row in rows(tmp_path / "cells.csv")] == [True, False, False]
    assert not load_comparison(tmp_path).failed


def test_a_fleet_file_is_known_by_its_contents(tmp_path):
    def folders():
        config = {"methods": "iql", "seeds": [4, 9], "problem": {"fleet": tmp_path / "fleet.csv"}}
        return [(cell.devices, cell.seed, cell.folder) for cell in plan(config, tmp_path, "group")]

    text = (FLEETS / "fleet-10.csv").read_text()
    (tmp_path / "fleet.csv").write_text(text)
    before = folders()
    assert [cell[:2] for cell in before] == [(10, 4), (10, 9)]
    (tmp_path / "fleet.csv").write_text(text.replace(",5", ",6"))
    assert not set(before) & set(folders())


@pytest.mark.parametrize(
    ("fate", "jobs", "message"),
    [
        ("raise", 1, "RuntimeError: worn out"),
        pytest.param("kill", 2, "ended with status -9", marks=pytest.mark.slow),
    ],
)
def test_a_failed_cell_loses_no_other_and_is_resumed(tmp_path, order, fate, jobs, message):
    order.write_text(fate)
    broken = dcc.compare(FRAGILE, tmp_path / "out", jobs=jobs, quiet=True)
    assert [cost is None for cost in costs(broken)] == [False, True, False]
    assert message in load_comparison(tmp_path / "out").failed[0].error

    order.unlink()
    order.with_suffix(".log").unlink()
    mended = dcc.compare(FRAGILE, tmp_path / "out", quiet=True)
    assert order.with_suffix(".log").read_text().splitlines() == ["1 1", "1 2"]
    assert costs(mended) == iql_costs(tmp_path / "plain")


def test_the_command_fails_if_a_cell_did(tmp_path, order, capsys):
    order.write_text("raise")
    config = tmp_path / "grid.toml"
    config.write_text(
        f'seeds = 2\nsteps = 300\ndevices = 2\nwandb = false\n[methods.mine]\nmethod = "{__name__}'
        ':Fragile"\nrounds = 2\n[methods.never]\n[problem]\nbattery = 2\nmax_age = 3\n'
    )
    assert main(["compare", str(config), "--jobs", "1", "--out", str(tmp_path / "out")]) == 1
    assert "1 of 4 cells failed, first 'mine'" in capsys.readouterr().err
    assert rows(tmp_path / "out" / "differences.csv")[0]["pairs"] == "1"


@pytest.mark.slow
@pytest.mark.xdist_group("ray")
def test_a_ray_cluster_gives_the_same_runs(tmp_path, order, monkeypatch):
    monkeypatch.setenv("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", "0")  # which keeps Ray on loopback
    monkeypatch.setattr("ray._private.ray_constants.ENABLE_RAY_CLUSTER", False)
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parent), prepend=os.pathsep)
    from ray.cluster_utils import Cluster

    order.write_text("raise")
    dcc.compare(FRAGILE | {"seeds": [1]}, tmp_path / "ray", quiet=True)
    order.unlink()
    order.with_suffix(".log").unlink()
    head = {"num_cpus": 1, "include_dashboard": False, "node_ip_address": "127.0.0.1"}
    cluster = Cluster(initialize_head=True, head_node_args=head)
    try:
        assert cluster.address.startswith("127.0.0.1:")
        found = dcc.compare(FRAGILE, tmp_path / "ray", ray_address=cluster.address, quiet=True)
    finally:
        cluster.shutdown()
    assert costs(found) == iql_costs(tmp_path / "plain")
    assert len(order.with_suffix(".log").read_text().splitlines()) == 3 + 2 + 3
    assert dcc.load_policy(found.cells[2].folder).probabilities.shape[0] == 3


def test_runs_form_one_wandb_group(tmp_path):
    config = SMALL | {"methods": ["iql", "never"], "seeds": 1, "wandb": {"project": "mine"}}
    assert [cell.config["wandb"] for cell in plan(config, tmp_path, "trial")] == [
        {"project": "mine", "group": "trial", "name": f"{name} n3-s0"} for name in ("iql", "never")
    ]


def test_settings_belong_to_the_method_before_them():
    assert variants(["iql,dcc,learner=ppo,learner.hidden=[8, 8]", "never,label=off"]) == {
        "iql": {"method": "iql"},
        "dcc learner=ppo learner.hidden=[8, 8]": {
            "method": "dcc",
            "learner": {"name": "ppo", "hidden": [8, 8]},
        },
        "off": {"method": "never"},
    }


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"methods": ["iql", "mapo"]}, "Did you mean 'mappo'"),
        ({"methods": {"iqll": {}}}, "Did you mean 'iql'"),
        ({"methods": ["iql", "iql"]}, "listed twice"),
        ({"methods": ["slots=2"]}, "must follow its method"),
        ({"methods": []}, "at least one method"),
        ({"methods": 3}, "list of names"),
        ({"methods": ["never", "iql,gradient=spsa"]}, "Method 'iql gradient=spsa'"),
        ({"methods": ["iql,problem.alpha=2"]}, "same for all methods"),
        ({"devices": [3, 3]}, "different whole numbers"),
        ({"devices": [0]}, "different whole numbers"),
        ({"seeds": 0}, "should be a count"),
        ({"seed": 1}, "List them as seeds"),
        ({"problem": {"fleet": "fleet.csv"}}, "not both"),
        ({"problem": {"congestion": lambda load: load}}, "cannot be rebuilt"),
    ],
)
def test_a_wrong_grid_is_refused_before_anything_is_written(tmp_path, change, message):
    with pytest.raises(dcc.InputError, match=message):
        dcc.compare(SMALL | {"methods": ["iql"]} | change, tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_foreign_and_newer_files_are_left_alone(tmp_path):
    (tmp_path / "cells.csv").write_text("mine")
    with pytest.raises(dcc.InputError, match="is no comparison"):
        dcc.compare(SMALL | {"methods": "never"}, tmp_path)
    (tmp_path / "comparison.json").write_text('{"format_version": 2}')
    with pytest.raises(dcc.InputError, match="format version 2"):
        dcc.compare(SMALL | {"methods": "never"}, tmp_path)
    assert (tmp_path / "cells.csv").read_text() == "mine"
    (tmp_path / "comparison.json").write_text('{"format_version": 1, "cells": [3]}')
    with pytest.raises(dcc.InputError, match="damaged"):
        load_comparison(tmp_path)


def test_the_interval_is_students_and_covers_the_mean_at_five_seeds():
    samples = np.random.default_rng(0).normal(3, 2, (4000, 5))
    theirs = stats.ttest_1samp(samples[0], 0).confidence_interval()
    assert t_interval(samples[0]) == pytest.approx((samples[0].mean(), *theirs))
    covered = [low < 3 < high for _, low, high in map(t_interval, samples)]
    assert np.mean(covered) == pytest.approx(0.95, abs=0.01)
    assert t_interval([2.0]) == (2.0, None, None)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.slow
def test_a_kinds_samples_are_not_shown_as_an_agents(tmp_path):
    methods = ["dcc,learner=model-based,label=alone", "dcc,learner=model-based,pool=true,label=one"]
    twins = SMALL["problem"] | {"devices": [{"harvest": [0, 1], "cost": [1, 4]}] * 3}
    config = SMALL | {"problem": twins, "methods": methods, "seeds": 1}
    del config["devices"]
    alone, pooled = str(dcc.compare(config, tmp_path, quiet=True)).splitlines()[1:]
    assert ("a kind" in alone, "3,000 a kind" in pooled) == (False, True)
    assert [row["kinds"] for row in rows(tmp_path / "cells.csv")] == ["", "1"]
    assert "3,000 a kind" in dcc.report.write_report(tmp_path).read_text()
