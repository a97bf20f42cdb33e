"""The offloading problem: its dynamics, its options, its limits, and replaying traces."""

import itertools
import json
import math
from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from reference import FLEETS

import dcc
from dcc import InputError
from dcc.envs import Device, MarkovChain, TaskOffloading, Uniform

WEATHER = MarkovChain([3, 0], [[0.7, 0.3], [0.1, 0.9]])
WORKLOAD = MarkovChain([1, 2, 5], [[0, 1, 0], [0.5, 0, 0.5], [0.2, 0.2, 0.6]], start=[0, 0, 1])


def by_the_rules(x, e, action, h, c, most_age, battery):
    """The model's description, case by case."""
    older = min(x + 1, most_age)
    if e < 0:
        return (1 if e + h >= 0 else older), min(e + h, battery)
    if action == "wait":
        return older, min(e + h, battery)
    if action == "offload":
        return 1, min(e + h, battery)
    return (1 if e + h - c >= 0 else older), min(e + h - c, battery)


def outcomes(source, last):
    if isinstance(source, Uniform):
        return [(n, 1 / (source.high - source.low + 1)) for n in range(source.low, source.high + 1)]
    return list(zip(source.levels, source.transitions[source.levels.index(last)], strict=True))


ranges = st.builds(lambda low, more: Uniform(low, low + more), st.integers(0, 3), st.integers(0, 3))


@settings(derandomize=True, database=None, deadline=None, max_examples=40)
@given(ranges | st.just(WEATHER), ranges | st.just(WORKLOAD), st.integers(0, 4), st.integers(1, 3))
def test_the_tables_follow_the_rules(harvest, cost, battery, most_age):
    device = Device("d", harvest, cost, battery, most_age)
    model = device.model()
    labels = [tuple(label) for label in model.states.tolist()]
    table = model.transitions.toarray().reshape(len(labels), 3, -1)
    energies = range(min(0, min(harvest.levels) - max(cost.levels)), battery + 1)
    assert {label[:2] for label in labels} == set(
        itertools.product(range(1, most_age + 1), energies)
    )
    for s, label in enumerate(labels):
        state = dict(zip(device.state_fields, label, strict=True))
        x, e = state["age"], state["battery"]
        assert model.legal[s].tolist() == [True, e >= 0, e >= 0]
        for a, action in enumerate(["wait", "local", "offload"] if e >= 0 else ["wait"]):
            expected = Counter()
            for h, p in outcomes(harvest, state.get("harvest")):
                for c, q in outcomes(cost, state.get("cost")):
                    remembered = [v for name, v in (("harvest", h), ("cost", c)) if name in state]
                    after = by_the_rules(x, e, action, h, c, most_age, battery)
                    expected[(*after, *remembered)] += p * q
            np.testing.assert_allclose(table[s, a], [expected[other] for other in labels])
            assert model.cost[s, a] == x + max(-e, 0)


def test_the_start_is_uniform_without_debt_and_follows_the_chains():
    model = Device("d", WEATHER, WORKLOAD, battery=1, max_age=2).model()
    for (_, e, h, c), chance in zip(model.states, model.start, strict=True):
        assert chance == pytest.approx((e >= 0) * (c == 5) * {3: 0.25, 0: 0.75}[h] / 4)


def always(problem, action, slots=1):
    legal = problem.model.tables.legal[problem.model.kind]
    table = np.eye(3)[np.where(legal[..., action], action, 0)]
    return dcc.TablePolicy(table[:, None].repeat(slots, 1))


def test_each_of_those_who_offload_pays_the_congestion():
    for options, paid in (({"alpha": 2}, 9), ({"congestion": "math:sqrt"}, 2)):
        problem = TaskOffloading.random(4, max_age=1, **options)
        assert dcc.evaluate(problem, always(problem, 2)).cost == pytest.approx(1 + paid)


def test_a_device_that_never_harvests_learns_to_offload():
    problem = TaskOffloading([Device("dark", Uniform(0, 0), Uniform(1, 5))])
    result = dcc.ConstraintCoordinator(problem, "exact").fit()
    assert result.lower_bound == pytest.approx(0.05 * 8 + 0.95)  # the mean start age, then 1
    assert result.cost == pytest.approx(result.lower_bound, rel=0.01)
    assert dcc.evaluate(problem, always(problem, 1), criterion="average").cost > 15


def test_options_rebuild_the_fleet_and_hold_each_trace_once():
    problem = TaskOffloading.from_csv(FLEETS / "solar.csv", max_age=2, congestion={"scale": 2})
    options = json.loads(json.dumps(problem.options()))
    rebuilt = TaskOffloading.create(**options)
    assert [len(chain["trace"]) for chain in options["chains"].values()] == [8760] * 3
    assert (rebuilt.devices, rebuilt.names) == (problem.devices, problem.names)
    assert rebuilt.curves == (dcc.PowerCongestion(1.0, 2.0),)


def test_devices_from_tables():
    weather = {"levels": [3, 0], "transitions": [[0.7, 0.3], [0.1, 0.9]]}
    tables = [
        {"name": "a", "harvest": "weather", "cost": [1, 3.0], "battery": 4},
        {"harvest": [0, 1], "cost": weather},
    ]
    problem = TaskOffloading.create(devices=tables, chains={"weather": weather}, battery=2)
    assert problem.names == ("a", "d02")
    assert problem.devices == (
        Device("a", WEATHER, Uniform(1, 3), 4),
        Device("d02", Uniform(0, 1), WEATHER, 2),
    )


def test_random_fleets():
    assert TaskOffloading.create().devices == TaskOffloading.random(30).devices[:10]
    assert TaskOffloading.create(seed=1).devices != TaskOffloading.create().devices
    assert len(TaskOffloading.random(500).model.kinds) == 18


def device(**changes):
    return {"harvest": [0, 1], "cost": [1, 5]} | changes


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fleet": "fleet.csv", "devices": 3}, "Both fleet and devices"),
        ({"alpha": 2, "congestion": "math:sqrt"}, "alpha or congestion"),
        ({"congestion": "math:pi"}, "should be a function"),
        ({"congestion": "operator:neg"}, "must increase"),
        ({"devices": [device(batery=3)]}, "Did you mean 'battery'"),
        ({"devices": [device(harvest="sun")]}, "harvest: There is no chain named 'sun'"),
        ({"devices": [device(cost={"levels": [1], "transitions": [[0.5]]})]}, "cost: .* sum to 1"),
        ({"devices": [device(cost=3)]}, r"should be \[low, high\]"),
        ({"devices": 10**12}, "from 1 to 2,000,000 devices"),
        ({"battery": 10**9}, "states, and the limit is 1,000,000"),
        ({"devices": [device(harvest=[0, 900], cost=[1, 900])]}, "transitions, and the limit"),
        ({"devices": [device(battery=9000 + n) for n in range(200)]}, "200 kinds of device"),
    ],
)
def test_wrong_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        TaskOffloading.create(**options)


def test_tables_that_cannot_fit_in_memory_are_refused(monkeypatch):
    monkeypatch.setattr("dcc.envs.sizes.available_bytes", lambda: 2**30)
    with pytest.raises(InputError, match=r"this machine has 1\.0 GiB"):
        TaskOffloading.create(battery=9000)


def test_a_trace_with_too_many_levels_is_refused_before_counting():
    with pytest.raises(InputError, match="larger unit"):
        MarkovChain.from_trace(np.arange(500_000), 1)


def test_a_replay_agrees_with_the_chain_if_the_trace_is_one():
    cycle = MarkovChain.from_trace([0, 1, 3] * 20, 1)
    problem = TaskOffloading(
        [Device("a", cycle, WORKLOAD, 3, 4), Device("b", Uniform(0, 2), Uniform(1, 4), 2, 5)]
    )
    legal = problem.model.tables.legal[:, None]
    table = np.random.default_rng(0).random((2, 3, *legal.shape[2:])) * legal
    policy = dcc.TablePolicy(table / table.sum(-1, keepdims=True))
    exact, replayed = dcc.evaluate(problem, policy), problem.replay(policy, episodes=2000)
    assert abs(replayed.cost - exact.cost) < 1.5 * replayed.interval < 0.03
    np.testing.assert_allclose(replayed.usage, exact.usage, atol=0.01)  # in each of three slots


def test_a_replay_puts_all_devices_under_one_sky():
    """Two devices offload after each dark step: always together, not half of the time."""
    readings = [0, 0, 2, 2] * 25
    chains = [MarkovChain.from_trace(readings, unit) for unit in (1, 2)]
    problem = TaskOffloading([Device(f"{n}", chains[n], Uniform(0, 0), 0, 1) for n in (0, 1)])
    policy = dcc.TablePolicy(np.tile([[0, 0, 1.0], [1, 0, 0]], (2, 1, 1, 1)))
    assert dcc.evaluate(problem, policy).cost == pytest.approx(1.25, abs=0.01)
    replayed = problem.replay(policy, criterion="average", episodes=4)
    assert math.isclose(replayed.cost, 1.5, abs_tol=1e-6)
    costs = [problem.replay(policy, episodes=20, seed=seed).cost for seed in (0, 0, 1)]
    assert costs[0] == costs[1] != costs[2]


def test_a_replay_needs_traces_of_one_length():
    plain = TaskOffloading.random(2)
    with pytest.raises(InputError, match="nothing to replay"):
        plain.replay(always(plain, 0))
    chains = [MarkovChain.from_trace([0, 1] * n, 1) for n in (2, 3)]
    uneven = TaskOffloading([Device(f"{n}", chains[n], Uniform(1, 2)) for n in (0, 1)])
    with pytest.raises(InputError, match="4 readings and that of '1' has 6"):
        uneven.replay(always(uneven, 0))
