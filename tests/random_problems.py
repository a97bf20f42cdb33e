"""Small random problems of every kind, and their exact values by plain, separate code."""

import itertools
from functools import reduce

import numpy as np
from scipy.optimize import linprog

import dcc

CURVES = {
    "faint": lambda n, room: 1e-5 * np.maximum(n - room / 2, 0),
    "linear": lambda n, room: 0.3 * n / room,
    "concave": lambda n, room: 0.6 * np.sqrt(np.maximum(n / room - 0.5, 0)),
    "convex": lambda n, room: 0.2 * (n / room) ** 3,
    "steep": lambda n, room: 100 * np.maximum(n / room - 1, 0),
    "wall": lambda n, room: 1e6 * (n > room),
}


def random_model(rng, states, actions, multichain):
    """The last action uses the resource, and tends to cost less."""
    moves = rng.multinomial(50, rng.dirichlet(np.full(states, 0.5), (states, actions))) / 50
    cost = rng.random((states, actions)) - np.eye(actions)[-1] * rng.random()
    if multichain:  # sure moves, cycles, states that are never left, and a one-off cost
        sure = rng.random((states, actions)) < 0.7
        moves[sure] = np.eye(states)[rng.integers(states, size=sure.sum())]
        moves[-1] = np.eye(states)[-1] if rng.random() < 0.5 else moves[-1]
        cost[0, rng.integers(actions)] += rng.choice([0, 30])
    legal = rng.random((states, actions)) < 0.9
    legal[:, 0] = True
    return moves, cost, legal, rng.dirichlet(np.ones(states))


def random_problem(seed, agents=(2, 4), states=(2, 4)):
    """A problem and its criterion. The seed goes through all curves, and decides the rest."""
    rng = np.random.default_rng(seed)
    n, actions = rng.integers(agents[0], agents[1] + 1), rng.integers(2, 4)
    scale, offset = rng.choice([1e-3, 1, 1, 1e3]), rng.choice([0, 0, -5, 1000])
    multichain, models = rng.random() < 0.35, []
    for _ in range(n):
        moves, cost, legal, start = random_model(rng, rng.integers(*states), actions, multichain)
        models.append(dcc.LocalModel(moves, scale * (cost + offset), legal=legal, start=start))
    weights = [np.ones(n), rng.uniform(0.5, 2, n), rng.choice([1.0, 100.0], n)][rng.integers(3)]
    room = 1.001 * rng.uniform(weights.min(), max(weights.min(), 0.7 * weights.sum()))
    curve = list(CURVES.values())[seed % len(CURVES)]
    problem = dcc.FiniteProblem(
        models,
        uses=np.eye(actions)[-1],
        congestion=lambda load: scale / weights.mean() * curve(load, room),
        weights=weights,
        discount=rng.choice([0.5, 0.9, 0.95, 0.99]),
    )
    return problem, "average" if rng.random() < 0.35 else "discounted"


def limited_problem(seed):
    """Several resources, bundles of them, unlike weights, and an agent with forced uses."""
    rng = np.random.default_rng(seed)
    agents, resources = rng.integers(3, 7), rng.integers(1, 4)
    uses = rng.random((agents, 3, resources)) < 0.6
    uses[:, 0], uses[0, 2], models = 0, 1, []
    for agent in range(agents):
        moves, cost, legal, start = random_model(rng, 3, 3, multichain=False)
        legal[0] = [0, 0, 1] if agent == 0 else legal[0]
        models.append(dcc.LocalModel(moves, cost - [0, 1, 1], legal=legal, start=start))
    weights = rng.uniform(0.5, 2, (agents, resources)) if seed % 2 else np.ones((agents, resources))
    capacity = dict(zip("xyz", weights[0] + rng.uniform(0, 2, resources), strict=False))
    curve = None if seed % 3 else lambda n: 0.1 * n
    return dcc.FiniteProblem(
        models, uses=uses, weights=weights, capacity=capacity, congestion=curve
    )


def dense(problem, agent):
    """Moves [S, A, S], costs, legal actions and the start of one agent."""
    model = problem.model.of(agent)
    moves = model.transitions.toarray().reshape(*model.cost.shape, -1)
    return moves, model.cost, model.legal, model.start


def total_congestion(problem, uses):
    """What the fleet pays when it uses `uses` [..., N, K]."""
    loads = np.moveaxis((uses * problem.weights).sum(-2), -1, 0)
    pairs = zip(problem.curves, loads, strict=True)
    return sum(np.where(load > 0, load * curve(np.maximum(load, 1e-9)), 0) for curve, load in pairs)


def joint_optimum(problem, criterion, cap=None, ceiling=None):
    """The least cost per agent of a central controller, by a linear program on joint states."""
    parts = [dense(problem, agent) for agent in range(problem.n_agents)]
    start, rows, costs, usage = reduce(np.kron, [part[3] for part in parts]), [], [], []
    for index, state in enumerate(itertools.product(*(range(len(part[3])) for part in parts))):
        choices = (np.flatnonzero(part[2][s]) for part, s in zip(parts, state, strict=True))
        for action in itertools.product(*choices):
            own = list(zip(parts, state, action, strict=True))
            used = problem.uses[np.arange(len(action)), action]
            if (used * problem.weights).sum() > getattr(problem, "capacity", np.inf):
                continue
            usage.append(used)
            costs.append(sum(part[1][s, a] for part, s, a in own))
            after = reduce(np.kron, [part[0][s, a] for part, s, a in own])
            rows.append((1.0 * (np.arange(len(start)) == index), after))
    usage, level, unit = np.array(usage), min(costs), np.ptp(costs)
    costs = (costs - level + total_congestion(problem, usage)) / unit
    costs = costs.clip(max=1e4)  # too dear to pay for ever, but within the solver's range
    leaving, entering = np.transpose(rows, (1, 2, 0))
    limits = np.zeros((1, len(costs))), np.zeros(1)
    if cap is not None:
        limits = (usage * problem.weights).sum(1).T, np.full(len(problem.curves), cap)
    if ceiling is not None:
        each = usage.reshape(len(costs), -1).T
        limits = np.r_[limits[0], each], np.r_[limits[1], np.full(len(each), ceiling)]
    if criterion == "discounted":
        balance, supply = leaving - problem.discount * entering, (1 - problem.discount) * start
    else:
        balance = np.block([[leaving - entering, 0 * leaving], [leaving, leaving - entering]])
        supply, costs = np.r_[0 * start, start], np.r_[costs, 0 * costs]
        limits = np.c_[limits[0], 0 * limits[0]], limits[1]
    return (level + unit * linprog(costs, *limits, balance, supply).fun) / problem.n_agents


def trajectory(problem, agent, policy, criterion):
    """The mean local cost of `policy` [S, A], its usage [T, K], and the weights of the steps."""
    moves, cost, _, mass = dense(problem, agent)
    policy = policy[: len(mass)] / policy[: len(mass)].sum(1, keepdims=True)
    matrix = np.einsum("sa,sat->st", policy, moves)
    if criterion == "discounted":
        weights = problem.discount ** np.arange(int(np.log(1e-10) / np.log(problem.discount)))
    else:
        weights, power = np.ones(60), matrix  # a multiple of every period up to 6
        for _ in range(70):
            power = power @ power
            power /= power.sum(1, keepdims=True)
        mass = mass @ power
    masses, power = mass[None], matrix
    while len(masses) < len(weights):
        masses, power = np.r_[masses, masses @ power], power @ power
    masses, weights = masses[: len(weights)], weights / weights.sum()
    return weights @ masses @ (policy * cost).sum(1), masses @ policy @ problem.uses[agent], weights


def fleet_cost(problem, trajectories):
    """The true cost per agent, by going through every set of users of each resource."""
    local, usage, (weights, *_) = zip(*trajectories, strict=True)
    sets, paid = np.array(list(itertools.product([0, 1], repeat=len(local)))), 0.0
    for k, using in enumerate(np.transpose(usage, (2, 1, 0))):
        chances = reduce(
            lambda both, p: (both[:, :, None] * np.c_[1 - p, p][:, None]).reshape(len(p), -1),
            using.T,
            np.ones((len(using), 1)),
        )
        costs = total_congestion(problem, sets[..., None] * np.eye(len(problem.curves))[k])
        paid += weights @ chances @ costs
    return (sum(local) + paid) / len(local)


def true_cost(problem, table, criterion):
    each = [trajectory(problem, i, p[0].astype(float), criterion) for i, p in enumerate(table)]
    return fleet_cost(problem, each)


def searched_cost(problem, criterion, restarts=6):
    """The best that a search over deterministic policies finds: agent by agent, with restarts."""
    menus = []
    for agent in range(problem.n_agents):
        legal = problem.model.of(agent).legal
        choices = itertools.product(*map(np.flatnonzero, legal))
        policies = (np.eye(legal.shape[1])[list(choice)] for choice in choices)
        menus.append([trajectory(problem, agent, policy, criterion) for policy in policies])
    rng, best = np.random.default_rng(0), np.inf
    for _ in range(restarts):
        chosen, cost, before = [menu[rng.integers(len(menu))] for menu in menus], np.inf, None
        while before is None or cost < before:
            before = cost
            for i in rng.permutation(len(menus)):
                fleets = [[*chosen[:i], option, *chosen[i + 1 :]] for option in menus[i]]
                costs = [fleet_cost(problem, fleet) for fleet in fleets]
                chosen, cost = fleets[np.argmin(costs)], min(costs)
        best = min(best, cost)
    return best
