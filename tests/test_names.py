"""An accent may be part of its letter or follow it. Either way it is the same name."""

import pytest

import dcc
from dcc.envs import MultiServer, TaskOffloading

ONE, TWO = "caf\u00e9", "cafe\u0301"
pytestmark = pytest.mark.parametrize(("own", "given"), [(ONE, TWO), (TWO, ONE)])


def fleet(name, **options):
    devices = [{"name": each, "harvest": [0, 1], "cost": [1, 2]} for each in ("x", name)]
    return TaskOffloading.create(devices=devices, battery=2, max_age=3, **options)


def test_settings_find_an_agent(own, given):
    learners = [("exact", [given + "*"]), ("model-based", "x")]
    trainer = dcc.ConstraintCoordinator(fleet(own), learners, theta={given: 0.5})
    assert trainer.theta.ravel().tolist() == [0, 0.5]
    assert trainer.problem.names[1] == own


def test_a_run_inherits_an_agents_budget(own, given):
    later = dcc.ConstraintCoordinator(fleet(given), "exact")
    later.start_from(dcc.ConstraintCoordinator(fleet(own), "exact", theta=[0.1, 0.5]))
    assert later.theta.ravel().tolist() == [0.1, 0.5]


def test_settings_find_a_resource(own, given):
    reach = {"x": [], given: [given]}
    problem = MultiServer(fleet(own).devices, {own: "none"}, reach, capacity={given: 1})
    assert problem.resources == (own,)


def test_a_fleet_file_finds_its_trace_and_its_twins(own, given, tmp_path):
    (tmp_path / own).write_text(f"t,wind,{own}\n1,9,0\n2,9,1", encoding="utf-8")
    header = "name,harvest_trace,harvest_column,harvest_unit,cost_min,cost_max\n"
    rows = [f"{name},{given},{given},1,1,2\n" for name in (own, given)]
    (tmp_path / "fleet.csv").write_text(header + rows[0], encoding="utf-8")
    assert TaskOffloading.from_csv(tmp_path / "fleet.csv").devices[0].harvest.trace == (0, 1)
    (tmp_path / "fleet.csv").write_text(header + "".join(rows), encoding="utf-8")
    with pytest.raises(dcc.InputError, match="is in row 2 too"):
        TaskOffloading.from_csv(tmp_path / "fleet.csv")
