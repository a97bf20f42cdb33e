"""The bound and the exact cost, on random and on awkward problems."""

import itertools

import numpy as np
import pytest
from random_problems import joint_optimum, random_problem, true_cost

import dcc
from dcc.envs import TaskOffloading
from dcc.exact import dual, lower_bound, never_cost, planning, solve_constrained
from dcc.exact.certificate import Certifier
from dcc.exact.load import Load

STAY, SWAP = np.eye(2), np.array([[0, 1.0], [1, 0]])
WEAR = np.array([[0.6, 0.4, 0], [0, 0.6, 0.4], [0, 0, 1.0]])
FIX = np.array([[1.0, 0, 0]] * 3)
CRITERIA = pytest.mark.parametrize("criterion", ["discounted", "average"])


def fleet(model, count=3, congestion=lambda n: n - 1, **more):
    uses = np.eye(model.cost.shape[1])[-1]
    return dcc.FiniteProblem([model] * count, uses=uses, congestion=congestion, **more)


def unit(problem):
    model = problem.model.of(0)
    return np.ptp(model.cost[model.legal])


@pytest.mark.parametrize("seed", range(96))
def test_the_bound_never_exceeds_the_joint_optimum(seed):
    problem, criterion = random_problem(seed, agents=(1, 3))
    limits = [{}, {}, {"cap": 0.2 * problem.weights.sum()}, {"ceiling": 0.15}][seed // 6 % 4]
    found = lower_bound(problem, criterion=criterion, **limits)
    optimum = joint_optimum(problem, criterion, **limits)
    assert found <= optimum + 1e-7 * unit(problem)
    if problem.n_agents == 1:
        assert found == pytest.approx(optimum, rel=0, abs=1e-6 * unit(problem))


@pytest.mark.parametrize("seed", range(48))
def test_the_exact_cost_is_the_true_one(seed):
    problem, criterion = random_problem(seed, agents=(2, 6))
    legal = problem.model.tables.legal[problem.model.kind]
    table = legal * np.random.default_rng(seed).random(legal.shape) ** 8
    table = (table / table.sum(2, keepdims=True))[:, None].astype(np.float32)
    found = dcc.evaluate(problem, dcc.TablePolicy(table), criterion=criterion).cost
    expected = true_cost(problem, table, criterion)
    assert found == pytest.approx(expected, rel=1e-8, abs=1e-6 * unit(problem))


@pytest.mark.parametrize("seed", range(24))
def test_any_guess_at_the_values_gives_a_bound(seed):
    problem, criterion = random_problem(seed, agents=(1, 1), states=(3, 6))
    model, gamma = problem.model.of(0), problem.discount if criterion == "discounted" else 1
    optimum = solve_constrained(problem, 0, 1.0, criterion=criterion).cost
    certifier, free = Certifier(model, gamma, 1), np.zeros((1, 1, model.cost.shape[1]))
    for guess in unit(problem) * np.random.default_rng(seed).normal(
        size=(20, 1, *model.cost.shape)
    ):
        assert certifier.least_cost(free, guess) <= optimum + 1e-7 * unit(problem)


@CRITERIA
def test_planning_that_is_cut_short_loosens_the_bound_and_says_so(criterion, monkeypatch):
    problem = TaskOffloading.random(3, battery=4, max_age=5)
    tight = lower_bound(problem, criterion=criterion)

    def careless(chains, prices, gamma, tolerance, *rest):
        return planning.plan(chains, prices, gamma, tolerance * 1e11, *rest)

    monkeypatch.setattr(dual, "plan", careless)
    with pytest.warns(UserWarning, match="holds, but may be loose"):
        assert lower_bound(problem, criterion=criterion) < tight - 1e-3


@pytest.mark.parametrize("one_off", [30, 1e4, 1e9])
def test_a_one_off_cost_does_not_count_in_the_long_run(one_off):
    costs = [[2, one_off, 1.5], [1, one_off, 0.9]]
    problem = fleet(dcc.LocalModel([STAY, SWAP, STAY], costs, start=[1, 0]))
    result = dcc.ConstraintCoordinator(problem, "exact", criterion="average").fit()
    assert result.never_cost == pytest.approx(1)
    assert [result.lower_bound, result.cost] == pytest.approx([2.9 / 3] * 2, abs=1e-5)


def test_a_gamble_between_two_ends_is_weighed():
    gamble = np.array([[0, 0.25, 0.75], [0, 1, 0], [0, 0, 1]])
    problem = fleet(dcc.LocalModel([np.eye(3), gamble, np.eye(3)], [2, 4, 0], start=[1, 0, 0]))
    assert lower_bound(problem, criterion="average") == pytest.approx(1)
    assert never_cost(problem, criterion="average") == pytest.approx(1)


@pytest.mark.parametrize(("rare", "states"), [(1e-4, 2), (1e-7, 2), (1e-5, 80)])
def test_rare_moves_decide_the_long_run(rare, states):
    moves = np.eye(states)
    moves[:2, :2] = [[1 - rare, rare], [3 * rare, 1 - 3 * rare]]
    start, cost = np.eye(states)[:2]
    problem = fleet(dcc.LocalModel([moves, moves], cost, start=start))
    assert never_cost(problem, criterion="average") == pytest.approx(0.25, abs=1e-6)
    assert lower_bound(problem, criterion="average") == pytest.approx(0.25, abs=1e-4)


def test_a_model_too_large_to_skip_ahead_says_that_it_has_not_settled():
    moves, (start, cost) = np.eye(1100), np.eye(1100)[:2]
    moves[0, :2] = 1 - 1e-7, 1e-7
    policy = dcc.TablePolicy(np.full((1, 1, 1100, 2), 0.5))
    problem = fleet(dcc.LocalModel([moves, moves], cost, start=start), 1)
    with pytest.warns(UserWarning, match="has not settled"):
        dcc.evaluate(problem, policy, criterion="average")


@CRITERIA
@pytest.mark.parametrize("penalty", [1e6, 1e12])
def test_a_penalty_that_can_be_avoided_changes_nothing(penalty, criterion):
    moves = np.zeros((3, 4, 4))
    moves[0, :3, :3], moves[2, :3, :3], moves[1, :, 3], moves[:, 3, 3] = WEAR, FIX, 1, 1
    trapped = dcc.LocalModel(list(moves), [0, 1, 4, penalty], start=[1, 0, 0, 0])
    plain = dcc.LocalModel([WEAR, FIX], [0, 1, 4], start=[1, 0, 0])
    found, expected = (
        dcc.ConstraintCoordinator(fleet(model), "exact", criterion=criterion).fit()
        for model in (trapped, plain)
    )
    assert found.lower_bound == pytest.approx(expected.lower_bound, abs=1e-6)
    assert found.cost == pytest.approx(expected.cost, rel=0.01)


@CRITERIA
@pytest.mark.parametrize(("scale", "offset"), [(1e-9, 0), (1e9, 0), (1, 1e7), (1, -1e7)])
def test_the_unit_and_the_level_of_costs_change_nothing(scale, offset, criterion):
    def figures(scale, offset):
        model = dcc.LocalModel([WEAR, FIX], scale * np.array([0, 1, 4]) + offset)
        problem = fleet(model, congestion=lambda n: scale * (n - 1))
        one = solve_constrained(problem, 0, 0.1, criterion=criterion).cost
        return (np.array([lower_bound(problem, criterion=criterion), one]) - offset) / scale

    np.testing.assert_allclose(figures(scale, offset), figures(1, 0), atol=1e-5)


@pytest.mark.parametrize("curve", [lambda n: (n - 1) ** 30, lambda n: 1e15 * (n > 2) + n - 1])
def test_an_enormous_curve_has_the_bound_of_its_foot(curve):
    model = dcc.LocalModel([WEAR, FIX], [0, 1, 4])
    mild = lower_bound(fleet(model, 200, lambda n: 1e3 * np.maximum(n - 2, 0) + n - 1))
    assert lower_bound(fleet(model, 200, curve)) == pytest.approx(mild, rel=1e-7)


@pytest.mark.parametrize("short", [np.float32(1), 0.9999991, 1.0000009])
def test_rows_that_nearly_sum_to_one_are_taken_to(short):
    def figures(moves):
        problem = fleet(dcc.LocalModel(moves, [0, 1, 4]))
        one = solve_constrained(problem, 0, 0.1, criterion="average").cost
        return one, *(tool(problem, criterion="average") for tool in (never_cost, lower_bound))

    rounded = [(short * moves).astype(np.asarray(short).dtype) for moves in (WEAR, FIX)]
    assert figures(rounded) == pytest.approx(figures([WEAR, FIX]), rel=1e-6)


@pytest.mark.parametrize("limits", [{"cap": 0.3}, {"ceiling": 0.05}, {"ceiling": 0}])
@pytest.mark.parametrize("learner", ["exact", "model-based"])
def test_the_gap_under_limits_is_small_and_never_negative(limits, learner):
    problem = TaskOffloading.random(5, seed=3, battery=6, max_age=8)
    result = dcc.ConstraintCoordinator(problem, learner, **limits).fit()
    assert result.lower_bound > 1.01 * lower_bound(problem)
    assert -1e-9 <= result.gap < 0.03


def test_limits_that_no_policy_keeps_leave_the_bound_for_all_policies():
    problem = fleet(dcc.LocalModel([WEAR, FIX], [0, 1, 4], legal=[[1, 1], [1, 1], [0, 1]]))
    assert (
        lower_bound(problem, cap=0.2) == lower_bound(problem, ceiling=0.1) == lower_bound(problem)
    )


def weighted(weights, curve):
    return fleet(dcc.LocalModel([WEAR, FIX], [0, 1, 4]), len(weights), curve, weights=weights)


@pytest.mark.parametrize("weights", [[1, 100], [1, 1, 1e4, 3e4], [0.7, np.pi, 2**0.5, 1e-3]])
def test_a_light_agent_is_priced_at_its_own_weight(weights):
    chance = np.linspace(0.2, 0.6, len(weights))
    crowd = Load.coarse(weighted(weights, np.square)).crowding(chance[:, None, None], None)
    for i, weight in enumerate(weights):
        using = np.array(list(itertools.product([0, 1], repeat=len(weights) - 1)))
        others = np.delete(chance, i)
        odds, load = np.where(using, others, 1 - others).prod(1), using @ np.delete(weights, i)
        assert crowd.own[i].item() == pytest.approx(odds @ (weight * (load + weight) ** 2))
        assert crowd.added[i].item() == pytest.approx(odds @ ((load + weight) ** 3 - load**3))


@pytest.mark.parametrize(("make", "within"), [(Load.coarse, 0.01), (Load.fine, 1e-4)])
def test_many_unlike_weights_keep_their_mean_load(make, within):
    rng = np.random.default_rng(0)
    weights, chance = 10 ** rng.uniform(0, 2, 200), rng.random(200)
    load = make(weighted(weights, lambda n: n))
    assert not load.lattices[0].is_exact
    expected = weights * (chance @ weights + (1 - chance) * weights)
    np.testing.assert_allclose(
        load.crowding(chance[:, None, None], None).own.ravel(), expected, within
    )


def test_the_bound_holds_when_weights_are_rounded():
    weights = np.random.default_rng(0).uniform(1, 2, 16)
    room = np.sort(weights)[:5].sum() * (1 + 1e-9)  # for the five lightest, and no other five
    model = dcc.LocalModel(np.ones((1, 2, 1)), [[0, -1]])
    problem = fleet(model, 16, lambda n: 1e3 * (n > room), weights=weights)
    assert lower_bound(problem) == pytest.approx(-5 / 16, rel=1e-3)
    assert lower_bound(problem) <= -5 / 16


@pytest.mark.parametrize("start", [[0, 1], [1, 0]])
@pytest.mark.parametrize("reward", [1e6, 1e12, 1e15])
def test_an_enormous_one_off_reward_never_lifts_the_bound(reward, start):
    onward = np.array([[0, 1.0], [0, 1]])
    model = dcc.LocalModel([onward, onward], [[-reward, -reward], [1, 0.5]], start=start)
    found = lower_bound(fleet(model, 2, lambda n: 0.1 + 0 * n), criterion="average")
    assert found == pytest.approx(0.6, abs=1e-9)


@pytest.mark.parametrize("count", [16, 30])
def test_a_wall_between_true_and_rounded_weights_is_resolved_or_reported(count):
    weights = np.random.default_rng(0).uniform(0.5, 2, count)
    model, always = dcc.LocalModel(np.ones((1, 2, 1)), [[1, 0]]), np.tile([0, 1], (count, 1, 1, 1))

    def cost(room):
        problem = fleet(model, count, lambda n: n > room, weights=weights, discount=0.1)
        return dcc.evaluate(problem, dcc.TablePolicy(always)).cost

    assert cost(1.0002 * weights.sum()) == 0
    if count == 16:
        assert cost((1 + 1e-9) * weights.sum()) == 0
    else:
        with pytest.warns(UserWarning, match="only known to lie from 0 to"):
            cost((1 + 1e-9) * weights.sum())
