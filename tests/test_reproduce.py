"""`dcc reproduce`: the paper's experiments, their figures and their numbers."""

import csv
import typing

import pytest

import dcc
from dcc.cli import main
from dcc.cli.reproduce import Name
from dcc.comparison.running import load_comparison
from dcc.paper.reproduction import EXPERIMENTS
from dcc.paper.study import Study


def reproduce(folder, name, flags=""):
    assert main(["reproduce", name, "--quick", "--out", str(folder), *flags.split()]) == 0


def rows(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def column(path, name):
    return [float(row[name]) for row in rows(path)]


def test_the_command_offers_every_experiment():
    assert typing.get_args(Name) == ("all", *EXPERIMENTS)


def test_the_gradient_formulas_match_finite_differences(tmp_path):
    reproduce(tmp_path, "gradient", "--fleets 1")
    table = tmp_path / "gradient.csv"
    assert column(table, "wrong_signs") == [0] * 4
    assert max(column(table, "own_error") + column(table, "others_error")) < 1e-4
    assert max(column(tmp_path / "gradient-details.csv", "others")) > 0.05


def test_the_lemma_is_exact_for_linear_congestion_only_if_usage_is_steady(tmp_path):
    reproduce(tmp_path, "surrogate-error", "--fleets 1")
    table = tmp_path / "surrogate-error.csv"
    assert column(table, "steady_within") == [1] * 4
    (linear,) = [row for row in rows(table) if row["alpha"] == "1.0"]
    assert abs(float(linear["steady_error"])) < 1e-9 < 1e-4 < float(linear["error"])


@pytest.mark.slow
def test_experiments_share_their_runs(tmp_path):
    flags = "--devices 2 --fleets 1 --steps 6000 --deep-seeds 0 --skip dcc,iql-paper"
    reproduce(tmp_path, "frequency", flags)
    assert [row["method"] for row in rows(tmp_path / "frequency.csv")] == ["dcc-paper", "iql"]
    reproduce(tmp_path, "warm-start", flags)
    assert len(list((tmp_path / "cells").iterdir())) == 3
    cold, warm = (dcc.load_run(c.folder) for c in load_comparison(tmp_path / "warm-start").cells)
    assert cold.config["theta"] == 0
    assert warm.config["theta"] == pytest.approx(sum(cold.summary["theta"]) / 2, abs=1e-3)


@pytest.mark.parametrize(("given", "seeds"), [({}, [0, 1]), ({"first_seed": 7}, [7, 8])])
def test_fleets_start_at_the_first_seed(tmp_path, given, seeds):
    cells = Study(out=tmp_path, fleets=2, devices=[2], **given).cells("trial", ["iql"])
    assert [cell.config["seed"] for cell in cells] == seeds


def test_deep_baselines_have_their_own_seeds_and_budget(tmp_path):
    study = Study(out=tmp_path, fleets=3, devices=[2], deep_seeds=2, deep_steps=50_000)
    cells = study.cells("trial", ["iql", "mappo-paper"])
    assert [cell.config["steps"] for cell in cells] == [1_600_000] * 3 + [50_000] * 2
    assert cells[1].config["problem"] == cells[4].config["problem"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("costs", "costs"),
        ("cost --skip mapo", "Did you mean 'mappo'"),
        ("gradient --devices 1", "devices"),
        ("cost --fleets 0", "fleets is 0"),
        ("warm-start --skip dcc-paper", "no method left"),
    ],
)
def test_wrong_flags_get_one_message(tmp_path, capsys, flags, message):
    assert main(["reproduce", *flags.split(), "--out", str(tmp_path)]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.slow
def test_quick_runs_everything(tmp_path):
    reproduce(tmp_path, "all", "--deep-steps 1000 --long-steps 2000")
    for name in EXPERIMENTS:
        assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        assert (tmp_path / f"{name}.pdf").read_bytes().startswith(b"%PDF")
        assert rows(tmp_path / f"{name}.csv")
    assert len({row["method"] for row in rows(tmp_path / "cost.csv")}) == 10
    gaps = {
        (r["devices"], r["method"]): float(r["gap"]) for r in rows(tmp_path / "improvements.csv")
    }
    assert min(gaps.values()) >= 0
    assert gaps["6", "dcc-model-based"] < gaps["6", "never"]
