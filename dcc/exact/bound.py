"""What no policy can beat, and what can be had without the shared resources."""

import numpy as np
from scipy.optimize import linprog

from dcc.arrays import Array
from dcc.exact.chains import Chains
from dcc.exact.cost import exact_costs, exact_flow
from dcc.exact.load import Load
from dcc.exact.planning import greedy, plan
from dcc.problem.base import SharedResourceProblem
from dcc.problem.clock import Clock, Criterion
from dcc.problem.finite import finite
from dcc.problem.usage import Usage, without_resources

_TOLERANCE = 1e-10
_MOST_CUTS = 200


def lower_bound(problem: SharedResourceProblem, *, criterion: Criterion = "discounted") -> float:
    """A cost per agent that no policy goes below, not even a centralised one.

    For any prices mu [K], the fleet's cost is at least

        sum_i min_policy (local cost_i + mu . load_i) + sum_k min_n (n * d_k(n) - mu_k * n),

    with n over the possible loads. This is concave in mu, and cutting planes find its maximum.
    """
    agents, _, counts = _distinct(problem)
    planner = _Planner(problem, agents, criterion)
    weights = problem.weights[agents]
    possible = Load(problem)
    loads, totals = [lattice.loads() for lattice in possible.lattices], possible.totals()
    scale = float(np.abs(finite(problem).model.tables.cost).max()) or 1.0
    cuts = _Cuts(loads, totals, scale, problem.n_agents)
    mu, best = np.zeros(len(loads)), -np.inf
    for _ in range(_MOST_CUTS):
        table = planner.best(mu * weights)
        (cost, profile, _), steps = exact_flow(problem, table, agents, criterion)
        local, load = float(counts @ cost), counts @ (weights * (steps @ profile))
        server = sum((f - m * n).min() for f, m, n in zip(totals, mu, loads, strict=True))
        best = max(best, local + mu @ load + server)
        mu, ceiling = cuts.add(local, load)
        if ceiling - best <= 1e-9 * scale * problem.n_agents:
            break
    return float(best / problem.n_agents)


def never_table(problem: SharedResourceProblem, criterion: Criterion = "discounted") -> Array:
    """The best policies [N, 1, S, A] that use a resource only where nothing else is legal."""
    agents, index, _ = _distinct(problem)
    planner = _Planner(problem, agents, criterion, abstain=True)
    return np.asarray(planner.best(np.zeros_like(problem.weights[agents]))[index])


def never_cost(problem: SharedResourceProblem, *, criterion: Criterion = "discounted") -> float:
    """The least cost per agent of a fleet that keeps off the shared resources."""
    return float(exact_costs(problem, never_table(problem, criterion), criterion)[0].mean())


def _distinct(problem: SharedResourceProblem) -> tuple[Array, Array, Array]:
    """One agent of each sort, each agent's sort, and how many there are of each."""
    uses = problem.uses.reshape(problem.n_agents, -1)
    traits = np.column_stack([finite(problem).model.kind, uses, problem.weights])
    _, agents, index, counts = np.unique(
        traits, axis=0, return_index=True, return_inverse=True, return_counts=True
    )
    return agents, index, counts


class _Planner:
    """Optimal policies at one price after another, each solve starting from the last."""

    def __init__(
        self,
        problem: SharedResourceProblem,
        agents: Array,
        criterion: Criterion,
        *,
        abstain: bool = False,
    ) -> None:
        chains = Chains.known(finite(problem).model, agents)
        self._usage = Usage(problem.uses[agents])
        self._gamma = Clock(problem.discount, 1, criterion).gamma
        self._allowed = chains.total[chains.row] > 0
        if abstain:
            self._allowed = without_resources(self._allowed, self._usage.using)
            rows = chains.row
            chains = chains._replace(
                row=np.arange(len(rows)),
                weight=chains.weight[rows],
                total=self._allowed.astype(float),
                cost=chains.cost[rows],
            )
        self._chains = chains
        self._values = np.zeros(self._allowed[:, None].shape)

    def best(self, price: Array) -> Array:
        prices = self._usage.priced(price[:, None])
        everyone = np.ones(len(price), bool)
        plan(self._chains, prices, self._gamma, _TOLERANCE, self._values, everyone)
        return np.asarray(greedy(self._values, self._allowed))


class _Cuts:
    """An upper model of the bound as a function of mu, in units that keep the solver accurate.

    Its variables are mu [K], the agents' term, and each resource's term.
    """

    def __init__(self, loads: list[Array], totals: list[Array], scale: float, agents: int) -> None:
        self._scale, self._agents, k = scale, agents, len(loads)
        self._rows: list[Array] = []
        self._limits: list[Array] = []
        self._prices = []
        for index, (load, total) in enumerate(zip(loads, totals, strict=True)):
            rows = np.zeros((len(load), 2 * k + 1))
            rows[:, index], rows[:, k + 1 + index] = load / agents, 1.0
            self._rows.append(rows)
            self._limits.append(total / scale / agents)
            # Outside the range of the total's slopes, the bound cannot improve.
            slopes = np.diff(total) / np.diff(load) / scale
            self._prices.append((min(slopes.min(), 0.0), max(slopes.max(), 0.0)))

    def add(self, local: float, load: Array) -> tuple[Array, float]:
        """Add the cut of one set of policies. Returns the model's best mu and its value there."""
        k = len(load)
        self._rows.append(np.r_[-load / self._agents, 1.0, np.zeros(k)][None])
        self._limits.append(np.array([local / self._scale / self._agents]))
        solution = linprog(
            np.r_[np.zeros(k), -np.ones(k + 1)],
            A_ub=np.concatenate(self._rows),
            b_ub=np.concatenate(self._limits),
            bounds=[*self._prices, *[(-np.inf, np.inf)] * (k + 1)],
            options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
        )
        if solution.x is None or solution.fun is None:
            raise ArithmeticError(f"The lower bound's linear program failed: {solution.message}")
        return solution.x[:k] * self._scale, -solution.fun * self._scale * self._agents
