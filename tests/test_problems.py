"""Multi-server offloading, spectrum access and charging."""

import itertools
import json
import tomllib

import numpy as np
import pytest
import torch
from reference import FLEETS, ROOT, fleet

import dcc
from dcc import InputError, plugins
from dcc.envs import EVCharging, MultiServer, Spectrum
from dcc.exact.bound import lower_bound
from dcc.problem.congestion import unit_cost

NAMES = ["multi-server", "spectrum", "ev-charging"]


def create(name, **options):
    return plugins.find("problem", name).create(**options)


class Anything(dcc.Policy):
    def forward(self, batch):
        return batch["action_mask"] / batch["action_mask"].sum(-1, keepdim=True)


@pytest.mark.parametrize("name", NAMES)
def test_the_example_is_the_default_and_options_rebuild_it(name):
    table = tomllib.loads((ROOT / "examples" / "problems" / f"{name}.toml").read_text())["problem"]
    problem = create(**table, seed=3)
    options = json.loads(json.dumps(problem.options()))
    assert options == create(name, seed=3).options() == create(name, **options).options()
    assert options != create(name, seed=4).options()


@pytest.mark.parametrize("name", NAMES)
def test_cost_scale_multiplies_all_costs(name):
    plain, scaled = (
        dcc.simulate(create(name, devices=6, cost_scale=scale), Anything(), episodes=4).agent_costs
        for scale in (1, 100)
    )
    np.testing.assert_allclose(scaled, 100 * plain, rtol=1e-5)


@pytest.mark.parametrize("name", NAMES)
def test_too_many_devices_are_refused(name):
    with pytest.raises(InputError, match=r"2,?000,?000"):
        create(name, devices=10**11)


def test_one_server_is_the_offloading_problem():
    problem = MultiServer.create(fleet=FLEETS / "fleet-10.csv", servers={"only": {"alpha": 2}})
    same = fleet("fleet-10", alpha=2)
    assert dcc.evaluate(problem, Anything()).cost == pytest.approx(
        dcc.evaluate(same, Anything()).cost
    )
    assert lower_bound(problem) == pytest.approx(lower_bound(same))


def test_devices_pay_and_use_only_at_the_servers_they_reach():
    reach = {"d01": ["a"], "d02": ["a"], "d03": ["b"], "d04": ["b"], "d05": []}
    servers = {"a": {"scale": 2}, "b": "math:sqrt"}
    problem = MultiServer.create(devices=5, max_age=1, servers=servers, reach=reach)

    class Eager(dcc.Policy):
        def forward(self, batch):
            liking = batch["action_mask"] * torch.tensor([2, 1, 3, 3])
            return torch.eye(4)[liking.argmax(-1)]

    evaluation = dcc.evaluate(problem, Eager())
    np.testing.assert_allclose(evaluation.agent_costs, 1 + np.array([2, 2, 2**0.5, 2**0.5, 0]))
    np.testing.assert_allclose(evaluation.usage[:, 0], [[1, 0], [1, 0], [0, 1], [0, 1], [0, 0]])


def test_by_default_a_device_reaches_one_server_or_two_neighbours():
    reached = {tuple(servers) for servers in MultiServer.create(devices=60).reach.values()}
    assert reached == {("west",), ("centre",), ("east",), ("west", "centre"), ("centre", "east")}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"servers": {}}, "servers is empty"),
        ({"reach": {"d01": ["wets"]}}, "Did you mean 'west'"),
        ({"reach": {"d1": ["west"]}}, "Did you mean 'd01'"),
        ({"reach": {}}, "leaves out 'd01'"),
    ],
)
def test_wrong_servers_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        MultiServer.create(devices=1, **options)


def test_a_radio_follows_its_description():
    model = Spectrum(devices=1, channels=2, queue=2, arrivals=(0.4,)).model.of(0)
    labels = [tuple(label) for label in model.states.tolist()]
    table = model.transitions.toarray().reshape(len(labels), 3, -1)
    for (s, (held, *clear)), action in itertools.product(enumerate(labels), range(3)):
        assert model.legal[s, action] == (action == 0 or held > 0)
        if not model.legal[s, action]:
            continue
        gets_out = (0.3, 0.95)[clear[action - 1]] if action else 0
        expected, cost = np.zeros(len(labels)), 0.2 * held + 0.2 * (action > 0)
        for sent, arrived, *after in itertools.product((0, 1), repeat=4):
            chance = (1 - gets_out, gets_out)[sent] * (0.6, 0.4)[arrived]
            for was, now in zip(clear, after, strict=True):
                chance *= ((0.8, 0.2), (0.1, 0.9))[was][now]
            if chance:
                expected[labels.index((min(held - sent + arrived, 2), *after))] += chance
                cost += 10 * chance * (held - sent + arrived > 2)
        np.testing.assert_allclose(table[s, action], expected, atol=1e-12)
        assert model.cost[s, action] == pytest.approx(cost)


def test_collisions_cost_at_most_the_packet():
    curve = Spectrum(collision=0.5).curves[0]
    np.testing.assert_allclose(unit_cost(curve, np.array([1, 2, 3, 99.0])), [0, 5, 7.5, 10])


def test_a_car_charges_leaves_and_is_replaced():
    problem = EVCharging(devices=1, powers=(10.0,))
    state = torch.tensor([[[0.3, 2.2], [0.3, 2.2], [0.95, 1.0], [0.3, 0.4], [0.85, 0.1]]])
    after, cost = problem.step(state, torch.tensor([[0, 1, 1, 1, 1]]), torch.Generator())
    torch.testing.assert_close(after[0, :3], torch.tensor([[0.3, 1.7], [0.4, 1.7], [1.0, 0.5]]))
    torch.testing.assert_close(cost, torch.tensor([[0, 0, 0, 40 * 0.5**2, 0]]))
    assert (after[0, 3:, 1] >= 2).all()
    assert problem.legal(after)[0, :, 1].tolist() == [True, True, False, True, True]


def test_a_charger_weighs_its_power():
    problem = EVCharging()
    assert set(problem.weights.ravel()) == {7.4, 11.0, 22.0}
    assert problem.curves[0](np.array([80.0, 160.0])) == pytest.approx([0.1, 0.4])


def test_a_tabular_learner_is_refused_with_those_that_can():
    with pytest.raises(InputError, match="These can: ppo, dqn"):
        dcc.ConstraintCoordinator(EVCharging(), "q-learning")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["multi-server", "spectrum"])
def test_dcc_beats_the_baselines_at_any_scale_of_cost(name):
    problem = create(name)
    result = dcc.ConstraintCoordinator(problem).fit()
    independent = plugins.find("method", "iql")(problem).fit()
    assert result.lower_bound < result.cost < independent.cost < result.never_cost
    for scale in (100, 0.01):
        scaled = dcc.ConstraintCoordinator(create(name, cost_scale=scale)).fit()
        assert scaled.cost == pytest.approx(scale * result.cost, rel=0.01)


@pytest.mark.slow
def test_chargers_learn():
    problem = EVCharging(devices=6)
    result = dcc.ConstraintCoordinator(problem, "dqn", steps=30_000, rounds=6, episodes=32).fit()
    # The exact learner reaches 0.504 with the charge rounded to 1%. Never charging costs 1.0.
    assert result.cost < 1.1 * 0.504
