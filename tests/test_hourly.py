"""Traces that are fitted by time of day."""

import numpy as np
import pytest
from reference import FLEETS

import dcc
from dcc.envs import Device, MarkovChain, MultiServer, TaskOffloading, Uniform

DAY = [0, 0, 3, 1]  # the readings at 0:00, 6:00, 12:00 and 18:00


def fleet_file(folder, header, row):
    """Its trace begins at noon."""
    lines = [header, *(row(hour, DAY[hour // 6 % 4]) for hour in range(12, 24 * 9 + 6, 6))]
    (folder / "sun.csv").write_text("\n".join(lines))
    (path := folder / "fleet.csv").write_text(
        "name,harvest_trace,harvest_unit,cost_min,cost_max\na,sun.csv,1,1,3\nb,sun.csv,1,2,2\n"
    )
    return path


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("time,ghi", lambda h, x: f"2024-03-{1 + h // 24:02} {h % 24:02}:00,{x}"),
        ("time,ghi", lambda h, x: f"{h % 24}:00,{x}"),
        ("day,hour,ghi", lambda h, x: f"{h // 24},{h % 24},{x}"),
        ("epoch,ghi", lambda h, x: f"{1_700_006_400 + 3600 * h},{x}"),
    ],
)
def test_a_trace_that_only_the_hour_explains_is_predicted_as_it_is_replayed(header, row, tmp_path):
    path = fleet_file(tmp_path, header, row)
    problem = TaskOffloading.from_csv(path, hourly=True, battery=3, max_age=4)
    chain = problem.devices[0].harvest
    assert (np.array(chain.by_slot)[:, 0] @ chain.levels).tolist() == [0, 3, 1, 0]
    result = dcc.ConstraintCoordinator(problem, "exact", rounds=3, refinements=0).fit()
    replayed = problem.replay(result.policy, episodes=300)
    assert result.clock.slots == 4
    assert replayed.cost == pytest.approx(result.cost, abs=2 * replayed.interval)
    assert TaskOffloading.create(**problem.options()).devices == problem.devices


def test_each_slot_has_its_own_counts_and_the_day_begins_at_slot_0():
    chain = MarkovChain.from_trace([1, 0, 1, 1, 0, 1, 1], unit=1, slots=2, first_slot=1)
    assert chain.by_slot == (((0, 1), (0.5, 0.5)), ((0, 1), (0.5, 0.5)))
    assert chain.start == pytest.approx((1 / 3, 2 / 3))
    devices = [
        Device("sun", chain, Uniform(1, 2), 2, 3),
        Device("mains", Uniform(1, 1), Uniform(1, 2), 2, 3),
    ]
    dcc.check_problem(MultiServer.create(devices=devices))


def test_hourly_is_refused_where_there_are_no_hours(tmp_path):
    with pytest.raises(dcc.InputError, match="needs the time of day"):
        TaskOffloading.from_csv(
            fleet_file(tmp_path, "step,ghi", lambda h, x: f"{h // 6},{x}"), hourly=True
        )
    with pytest.raises(dcc.InputError, match=r"no device in .* has a harvest_trace"):
        TaskOffloading.from_csv(FLEETS / "fleet-10.csv", hourly=True)
    with pytest.raises(dcc.InputError, match="at least two days"):
        MarkovChain.from_trace([1, 2, 3], 1, slots=24)


@pytest.mark.slow
def test_the_hourly_model_predicts_the_measured_year():
    problem = TaskOffloading.from_csv(FLEETS / "solar.csv", hourly=True, battery=8, max_age=8)
    result = dcc.ConstraintCoordinator(problem, "exact", rounds=10).fit()
    assert problem.replay(result.policy, episodes=2000).cost == pytest.approx(result.cost, rel=0.02)
