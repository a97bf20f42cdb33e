"""The charging site: its rules against published figures, and what its controller may know."""

import csv
import dataclasses
import datetime as dt
import runpy
from collections import Counter

import numpy as np
import pytest
import torch
from reference import ROOT
from run_tools import command
from scipy.optimize import linprog

import dcc
from dcc.envs import ChargingSite
from dcc.envs.charging.foresight import with_foresight
from dcc.envs.charging.log import read_log
from dcc.envs.charging.planner import ChargingPlanner
from dcc.envs.charging.replay import FORESIGHT, OURS, Days, Site
from dcc.envs.charging.rules import RULES
from dcc.envs.charging.sessions import check_power

DATA = ROOT / "examples" / "charging"
slow = pytest.mark.slow


def office(path, seed, days=12):
    """Half of the drivers say 9 hours and stay 3, and half say 4 and stay 10. All need 12 kWh."""
    rng, rows = (
        np.random.default_rng(seed),
        ["station,arrival,departure,stated_departure,requested_kwh,delivered_kwh"],
    )
    for day, station in np.ndindex(days, 4):
        came = dt.datetime(2024, 3 + seed, 1 + day, 8) + dt.timedelta(minutes=int(rng.integers(30)))
        said, stays = (9, 3) if rng.random() < 0.5 else (4, 10)
        left, stated = (
            came + dt.timedelta(hours=hours) for hours in (stays + rng.random() / 2, said)
        )
        rows.append(f"plug:{station},{came},{left},{stated},20,12")
    path.write_text("\n".join(rows))
    return path


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    flags = (
        "--sessions",
        office(folder / "march.csv", 0),
        "--capacity",
        8.3,
        "--rounds",
        3,
        "--no-wandb",
    )
    assert command("train", "--problem", "charging-site", *flags, "--out", folder / "run") == 0
    (folder / "march.csv").unlink()
    return folder / "run", office(folder / "april.csv", 1)


@slow
def test_it_learns_what_statements_mean_and_writes_a_schedule_within_the_limit(trained, capsys):
    run, log = trained
    out = log.with_name("out.csv")
    assert command("evaluate", run, "--sessions", log, "--schedule", out) == 0
    lines = capsys.readouterr().out.splitlines()[-9:]
    shares = {line[:18].strip(): float(line[18:].split()[1][:-1]) for line in lines}
    assert shares[OURS] > shares[FORESIGHT] - 3 > shares["round robin"] + 10
    sessions, rows = (list(csv.DictReader(path.open())) for path in (log, out))
    load, energy = Counter(), Counter()
    for row in rows:
        session, start = sessions[int(row["session"]) - 1], dt.datetime.fromisoformat(row["start"])
        assert (
            session["arrival"]
            <= str(start)
            < str(start + dt.timedelta(minutes=15))
            <= session["departure"]
        )
        load[start] += float(row["kw"])
        energy[row["session"]] += float(row["kw"]) / 4
    assert max(load.values()) <= 8.3
    assert max(energy.values()) == pytest.approx(12)
    assert 100 * energy.total() / (12 * len(sessions)) == pytest.approx(shares[OURS], abs=0.06)
    assert command("evaluate", run, "--sessions", log, "--schedule", log) == 2


@slow
def test_a_sessions_future_does_not_change_the_schedule_before_it(trained):
    run = dcc.load_run(trained[0])
    log = run.problem.read(trained[1])[:16]
    before = run.problem.replay_log(run.policy, log).schedule
    for row in (9, 10):
        changed = np.arange(16) == row
        left = np.where(changed, log.time + 7200, log.departure)
        other = dataclasses.replace(log, departure=left, delivered=log.delivered + 30 * changed)
        after, now = run.problem.replay_log(run.policy, other).schedule, left[row] // 900
        for old, new in zip(before, after, strict=True):
            np.testing.assert_array_equal(old[before[1] < now], new[after[1] < now])
        assert len(before[2]) != len(after[2])


@slow
def test_a_tariff_moves_charging_and_a_building_takes_room(trained):
    run = dcc.load_run(trained[0])
    day = {"capacity": 30, "tariff": [0.5] * 12 + [0.1] * 12, "background": [3, 16.5]}
    site = ChargingSite.create(**run.problem.options() | day)
    replay = site.replay_log(dcc.ConstraintCoordinator(site, rounds=2).fit().policy, trained[1])
    ours, rule, best = (replay.outcomes[name] for name in (OURS, "least laxity", FORESIGHT))
    assert ours.share > 0.99
    assert 0.98 * best.bill < ours.bill < 0.75 * rule.bill
    assert 16.5 < ours.peak <= 30


@slow
def test_bids_are_what_one_more_unit_is_worth(trained):
    """Against value iteration, for a price that is high until noon."""
    site, planner = dcc.load_run(trained[0]).problem, ChargingPlanner(softness=1e-6)
    planner.setup(dcc.LocalEnv(site), 0)
    price, leaves, fills = (
        np.repeat([0.9, 0.2], 48),
        site.fitted.leaving[-1],
        site.fitted.filling[0],
    )
    values = planner.bid_values(torch.tensor(price / 4).float().expand(4, -1)[..., None])
    ahead, last = np.zeros(len(fills)), len(fills) - 1
    for step in range(96 * 3 - 1, 39, -1):
        q = np.zeros((len(fills), 5))
        for k, a in np.ndindex(q.shape):
            chances = fills[np.minimum(k + np.arange(a), last)]
            wanting = np.cumprod(np.r_[1, 1 - chances])
            q[k, a] = (
                wanting[:-1] @ (1 - chances / 2)
                + wanting[-1] * (1 - leaves[step % 96]) * ahead[min(k + a, last)]
            )
        ahead = (q - price[step % 96] * np.arange(5)).max(1)
    seen = torch.tensor([1.0, 3, len(site.fitted.leaving) - 1, 0]).expand(4, 1, 4)
    found = values({"observation": seen, "slot": torch.full((4, 1), 40)})[0, 0]
    np.testing.assert_allclose(-found.diff() / site.fitted.unit, np.diff(q[3]), atol=0.01)


def test_foresight_is_the_linear_programs_optimum(tmp_path):
    log = read_log(office(tmp_path / "log.csv", 0, days=2))
    steps = np.unique(
        np.concatenate([first + np.arange(n) for first, n in zip(log.first, log.stay, strict=True)])
    )
    room, tariff = 3.0 + steps % 3, 0.1 * (steps % 4)
    car, at = np.nonzero((steps >= log.first[:, None]) & (steps < (log.first + log.stay)[:, None]))
    sums = np.r_[np.eye(len(log))[:, car], np.eye(len(steps))[:, at]]
    best = linprog(tariff[at] - 100, sums, np.r_[log.need(6.6), room / 4], bounds=(0, 1.65)).x
    assert with_foresight(log, 6.6, steps, room, tariff) == pytest.approx(
        (best.sum(), best @ tariff[at]), 1e-3
    )


@pytest.mark.parametrize(
    ("limit", "published"),
    [
        pytest.param(52.8, (64.3, 63.6, 64.3, 65.0, 68.3), marks=slow),
        (79.2, (85.2, 84.3, 84.9, 86.3, 92.4)),
        pytest.param(99.0, (94.2, 93.8, 94.5, 95.9, 99.6), marks=slow),
    ],
)
def test_the_rules_agree_with_a_separate_implementation(limit, published):
    log = read_log(DATA / "jpl-autumn-2019.csv.gz")
    days = Days(log, Site(6.6, np.full(96, limit), np.zeros(96), np.zeros(96)))
    names = "first come", "earliest deadline", "round robin", "least laxity"
    found = [*(days.outcome(*days.schedule(RULES[name])) for name in names), days.optimum()]
    assert [100 * outcome.share for outcome in found] == pytest.approx(published, abs=0.5)
    assert max(outcome.peak for outcome in found[:-1]) == pytest.approx(limit)


@slow
def test_it_beats_every_rule_on_months_that_it_never_saw():
    site = ChargingSite.create(sessions=DATA / "jpl-summer-2019.csv.gz", capacity=79.2)
    result = dcc.ConstraintCoordinator(site, rounds=6).fit()
    outcomes = site.replay_log(result.policy, DATA / "jpl-autumn-2019.csv.gz").outcomes
    assert outcomes[OURS].share > 0.01 + max(
        outcomes[name].share for name in RULES if name != "uncontrolled"
    )
    assert outcomes[OURS].peak <= 79.2 * (1 + 1e-9)


@slow
def test_the_run_is_checked_reported_resumed_and_exported(trained, tmp_path):
    folder, log = trained
    dcc.check_problem(dcc.load_run(folder).problem)
    assert command("report", folder, "--sessions", log, "--out", tmp_path) == 0
    assert {"typical-day.png", "energy-by-limit.png"} < {path.name for path in tmp_path.iterdir()}
    assert command("export", folder, "--out", tmp_path / "policy.pt2") == 0
    flags = "--capacity", 12, "--rounds", 1, "--no-wandb", "--out", tmp_path / "more"
    assert command("train", "--from", folder, *flags) == 0
    assert dcc.resume(tmp_path / "more", rounds=2, quiet=True).loads.peak <= 12


@slow
@pytest.mark.filterwarnings("ignore")
def test_it_schedules_inside_acn_sim(trained):
    example, run = runpy.run_path(str(DATA / "acn_sim.py")), dcc.load_run(trained[0])
    log, rules = run.problem.read(trained[1]), example["algorithms"]
    ours, peak = example["delivered"](example["ACNScheduler"](run), run.problem, log)
    theirs, _ = example["delivered"](
        rules.SortedSchedulingAlgo(rules.least_laxity_first), run.problem, log
    )
    assert ours == pytest.approx(
        run.problem.replay_log(run.policy, log).outcomes[OURS].share, abs=0.02
    )
    assert ours > theirs + 0.1
    assert peak <= 8.3


@slow
def test_ordered_rules_use_the_levels_that_the_run_has(trained):
    log, site = read_log(trained[1]), Site(6.6, np.full(96, 12.0), np.zeros(96), np.zeros(96))
    for levels, peak in ((1, 6.6), (4, 11.55)):
        days = Days(log, site, levels)
        assert days.outcome(*days.schedule(RULES["least laxity"])).peak == pytest.approx(peak)


@slow
def test_a_kwh_is_worth_more_than_its_price_and_faster_chargers_are_noticed(trained):
    options = dcc.load_run(trained[0]).problem.options() | {"tariff": [12, 27]}
    assert ChargingSite.create(**options | {"value": None}).value == 108
    with pytest.warns(UserWarning, match="problem.value"):
        ChargingSite.create(**options)
    log = read_log(trained[1])
    with pytest.warns(UserWarning, match="problem.power"):
        check_power(dataclasses.replace(log, delivered=4 * log.delivered), 6.6)


@slow
def test_a_log_in_another_zone_gets_a_warning(trained):
    run = dcc.load_run(trained[0])
    log = run.problem.read(office(trained[1].with_name("may.csv"), 2, days=13))
    with pytest.warns(UserWarning, match="7.0 hours later"):
        run.problem.replay_log(run.policy, dataclasses.replace(log, offset=log.offset + 7 * 3600))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"capacity": None}, "--capacity KW"),
        ({"capacity": 1}, "leaves room for 1.65"),
        ({"tariff": [1] * 7}, "Give 24 hours"),
        ({"timezone": "Mars"}, "no time zone 'Mars'"),
        ({}, "too short to learn from"),
    ],
)
def test_what_cannot_be_fitted_is_refused(options, message, tmp_path):
    with pytest.raises(dcc.InputError, match=message):
        ChargingSite.create(
            **{"sessions": office(tmp_path / "log.csv", 0, 1), "capacity": 9} | options
        )
