"""The exact tools, against a separate implementation, brute force and simulation."""

import itertools

import numpy as np
import pytest
from reference import CASES, REFERENCE, figures, fleet

from dcc import (
    FiniteProblem,
    InputError,
    LocalModel,
    PowerCongestion,
    SharedResourceProblem,
    TablePolicy,
    evaluate,
    simulate,
)
from dcc.envs import Device, TaskOffloading, Uniform
from dcc.exact import lower_bound, never_cost, solve_constrained
from dcc.exact.load import Load
from dcc.joint.drift import with_drift
from dcc.problem.sampling import alias_table, pick

CRITERIA = ["discounted", "average"]


def random_problem(seed, agents=3, states=3, resources=1, weighted=False):
    """Action 0 is free; action k uses resource k and is cheaper."""
    rng = np.random.default_rng(seed)
    actions = resources + 1
    models = [
        LocalModel(
            rng.dirichlet(np.full(states, 0.5), (states, actions)),
            rng.uniform(0, 2, (states, actions)) + 2 * (np.arange(actions) == 0),
            start=rng.dirichlet(np.ones(states)),
        )
        for _ in range(agents)
    ]
    return FiniteProblem(
        models,
        uses=np.eye(actions)[:, 1:],
        congestion={f"r{k}": PowerCongestion(rng.choice([0.5, 1, 2])) for k in range(resources)},
        weights=rng.choice([1, 1.5, 2], (agents, resources)) if weighted else 1.0,
        discount=0.9,
    )


def random_policy(problem, seed, slots=1):
    legal = problem.model.tables.legal[problem.model.kind][:, None]
    table = np.random.default_rng(seed).random((len(legal), slots, *legal.shape[2:])) ** 3 * legal
    return TablePolicy(table / table.sum(-1, keepdims=True))


def joint_mdp(problem):
    """For each joint action: its transition matrix and cost per agent. And the joint start."""
    models = [problem.model.of(agent) for agent in range(problem.n_agents)]
    actions, moves = len(problem.actions), {}
    for joint in itertools.product(range(actions), repeat=len(models)):
        matrix, cost = np.ones((1, 1)), np.zeros(1)
        for model, action in zip(models, joint, strict=True):
            matrix = np.kron(matrix, model.transitions.toarray()[action::actions])
            own = np.where(model.legal[:, action], model.cost[:, action], np.inf)
            cost = np.add.outer(cost, own).ravel()
        load = (problem.uses[range(len(models)), joint] * problem.weights).sum(0)
        paid = sum(n * curve(n) for n, curve in zip(load, problem.curves, strict=True))
        moves[joint] = matrix, (cost + paid) / len(models)
    start = np.ones(1)
    for model in models:
        start = np.kron(start, model.start)
    return moves, start


def joint_optimum(problem, criterion):
    moves, start = joint_mdp(problem)
    value, gamma = np.zeros(len(start)), problem.discount
    for _ in range(400):
        ahead = gamma * value if criterion == "discounted" else value
        best = np.min([cost + matrix @ ahead for matrix, cost in moves.values()], axis=0)
        gain, value = best - value, (value + best) / 2
    rest = (1 - gamma) * (value - gain / 2) if criterion == "discounted" else 0
    return start @ (rest + gain)


@pytest.mark.parametrize("case", REFERENCE["devices"])
def test_the_linear_program_matches_the_reference(case):
    harvest = Uniform(case["harvest_min"], case["harvest_max"])
    problem = TaskOffloading([Device("d", harvest, Uniform(case["cost_min"], case["cost_max"]))])
    optimum = solve_constrained(problem, 0, case["theta"], case["congestion"])
    assert optimum.cost == pytest.approx(case["cost"], abs=1e-5)
    assert optimum.usage[0] == pytest.approx(case["usage"], abs=1e-5)
    assert optimum.multipliers[0] == pytest.approx(case["multiplier"], abs=1e-5)
    alone = evaluate(problem, TablePolicy(optimum.probabilities[None, None]))
    assert alone.cost + case["congestion"] * case["usage"] == pytest.approx(case["cost"], abs=1e-5)


@pytest.mark.parametrize(("name", "alpha"), CASES)
def test_fleet_values_match_the_reference(name, alpha):
    problem, expected = fleet(name, alpha), figures(name, alpha)
    assert lower_bound(problem) == pytest.approx(expected["lower_bound"], abs=1e-5)
    assert never_cost(problem) == pytest.approx(expected["never_offload"], abs=1e-5)


@pytest.mark.parametrize("criterion", CRITERIA)
@pytest.mark.parametrize("seed", range(6))
def test_the_bound_is_below_the_joint_optimum(seed, criterion):
    problem = random_problem(seed, agents=2 + seed % 2, resources=1 + seed // 3, weighted=seed > 3)
    optimum = joint_optimum(problem, criterion)
    assert 0.7 * optimum < lower_bound(problem, criterion=criterion) <= optimum + 1e-7


@pytest.mark.parametrize("criterion", CRITERIA)
@pytest.mark.parametrize("count", [1, 2, 3])
def test_the_bound_on_tiny_devices(count, criterion):
    sizes = {"battery": 1, "max_age": 2}
    devices = [Device(f"d{i}", Uniform(0, 1), Uniform(1, 1 + i % 2), **sizes) for i in range(count)]
    problem = TaskOffloading(devices, alpha=2)
    bound, optimum = lower_bound(problem, criterion=criterion), joint_optimum(problem, criterion)
    assert bound <= optimum + 1e-7
    if count == 1:
        assert bound == pytest.approx(optimum, abs=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_exact_cost_matches_the_joint_chain(seed):
    problem = random_problem(seed, resources=2, weighted=seed > 1)
    policy = random_policy(problem, seed)
    moves, start = joint_mdp(problem)
    matrix, cost = 0, 0
    for joint, (move, paid) in moves.items():
        chance = np.ones(1)
        for agent, action in enumerate(joint):
            chance = np.kron(chance, policy.probabilities[agent, 0, :, action].numpy())
        matrix, cost = matrix + chance[:, None] * move, cost + chance * paid
    matrix /= matrix.sum(1, keepdims=True)
    discounted = 0.1 * start @ np.linalg.solve(np.eye(len(start)) - 0.9 * matrix, cost)
    assert evaluate(problem, policy).cost == pytest.approx(discounted, abs=1e-5)
    long_run = start @ np.linalg.matrix_power(matrix, 2000) @ cost
    assert evaluate(problem, policy, criterion="average").cost == pytest.approx(long_run, abs=1e-5)


@pytest.mark.parametrize(
    ("criterion", "slots"), [("discounted", 1), ("discounted", 3), ("average", 2)]
)
def test_simulation_agrees_with_the_exact_cost(criterion, slots):
    problem = fleet(alpha=2)
    policy = random_policy(problem, 0, slots)
    exact = evaluate(problem, policy, criterion=criterion)
    simulated = simulate(problem, policy, criterion=criterion)
    assert abs(simulated.cost - exact.cost) < simulated.interval < 0.02 * exact.cost
    np.testing.assert_allclose(simulated.usage, exact.usage, atol=0.02)


@pytest.mark.parametrize("period", [2, 7])
def test_periodic_agents_keep_their_phase_in_the_long_run(period):
    def wheel(phase):
        turn = np.roll(np.eye(period), 1, axis=1)
        return LocalModel([turn, turn], np.zeros(period), start=np.eye(period)[phase])

    table = np.eye(2)[(np.arange(period) == 0) * 1]
    policy = TablePolicy(np.broadcast_to(table, (2, 1, period, 2)).copy())
    for phases, expected in [((0, 0), 1 / period), ((0, 1), 0.0)]:
        problem = FiniteProblem(
            [wheel(p) for p in phases], uses=[0, 1], congestion=PowerCongestion()
        )
        assert evaluate(problem, policy, criterion="average").cost == pytest.approx(
            expected, abs=1e-7
        )


@pytest.mark.parametrize("harvest", [Uniform(0, 2), Uniform(0, 0)])
def test_the_long_run_program_agrees_with_value_iteration(harvest):
    problem = TaskOffloading([Device("d", harvest, Uniform(1, 5), battery=6, max_age=6)])
    never = solve_constrained(problem, 0, 0.0, criterion="average").cost
    assert never == pytest.approx(never_cost(problem, criterion="average"), abs=1e-6)
    free = solve_constrained(problem, 0, 1.0, criterion="average").cost
    assert free == pytest.approx(lower_bound(problem, criterion="average"), abs=1e-6)


def crowding(chance, weights, curve):
    problem = SharedResourceProblem(
        agents=len(chance), actions=["use"], uses=[1], congestion=curve, weights=weights
    )
    return Load.fine(problem).crowding(chance[:, None, None], None)


@pytest.mark.parametrize("seed", range(5))
def test_crowding_matches_enumeration(seed):
    rng = np.random.default_rng(seed)
    chance = rng.choice([0, 1, 0.5, *rng.random(5)], 7)
    weights, curve = rng.choice([1, 1.25, 3], 7), PowerCongestion(1.5)
    crowd = crowding(chance, weights, curve)
    for agent, weight in enumerate(weights):
        using = np.array(list(itertools.product([0, 1], repeat=6)))
        others = np.delete(chance, agent)
        odds = np.where(using, others, 1 - others).prod(1)
        load = using @ np.delete(weights, agent)
        added = (load + weight) * curve(load + weight) - load * curve(load)
        assert crowd.own[agent, 0] == pytest.approx(weight * odds @ curve(load + weight))
        assert crowd.added[agent, 0] == pytest.approx(odds @ added)


def test_cutting_the_tails_keeps_a_large_fleet_exact():
    chance = np.random.default_rng(0).random(3000)
    own = crowding(chance, np.ones(3000), PowerCongestion(2)).own[:, 0, 0]
    spread = chance * (1 - chance)
    np.testing.assert_allclose(own, (chance.sum() - chance) ** 2 + spread.sum() - spread, rtol=1e-9)


@pytest.mark.parametrize("seed", range(5))
def test_the_alias_table_draws_each_outcome_by_its_probability(seed):
    rng = np.random.default_rng(seed)
    rows = [rng.dirichlet(np.full(size, 0.3)) for size in (1, 4, 9)] + [np.array([0, 0.5, 0, 0.5])]
    bounds = np.cumsum([0, *map(len, rows)])
    aliases, chances = (
        alias_table(np.concatenate(rows), bounds),
        (np.arange(4000) + 0.5) / 4000,
    )
    for row, first, end in zip(rows, bounds, bounds[1:], strict=False):
        drawn = np.array([pick(aliases, first, end, chance) for chance in chances]) - first
        shares = np.bincount(drawn, minlength=len(row)) / len(chances)
        np.testing.assert_allclose(shares, row, atol=2e-3)
        assert not shares[row == 0].any()


def test_drift_shifts_the_chosen_share_by_one_slot():
    policy = random_policy(fleet(), 0, slots=4)
    before, after = policy.probabilities.numpy(), with_drift(policy, 0.3).probabilities.numpy()
    moved = np.flatnonzero((before != after).any((1, 2, 3)))
    assert len(moved) == 3
    assert all(any((np.roll(before[i], by, 0) == after[i]).all() for by in (-1, 1)) for i in moved)


def test_a_table_with_an_illegal_action_is_refused():
    problem = fleet()
    table = np.full(random_policy(problem, 0).probabilities.shape, 1 / 3)
    with pytest.raises(InputError, match="'d01' in state 0"):
        evaluate(problem, TablePolicy(table))
