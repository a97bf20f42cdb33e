"""A fleet under admission, simulated on tables in a compiled loop.

Admission couples the agents, so their cost has no closed form. But most of an episode's noise is
each agent's own luck, which a guess v at its values can take out. For any v, the cost

    c(s, a) + gamma * E[v(s') | s, a] - v(s) + (1 - gamma) * E[v(start)]

has the same weighted mean as c under every policy, and the better v is, the less it varies.
"""

from typing import Any, NamedTuple, Self

import numpy as np
from numba import njit

from dcc.admission.clearing import DEFAULT, sort_and_clear
from dcc.admission.rule import Rule, bids_from, offer
from dcc.agents.admitted import AdmittedPolicy, Losses
from dcc.arrays import Array
from dcc.exact.chains import Chains
from dcc.exact.planning import UNKNOWN, back_up, plan
from dcc.joint.loads import LoadRecord
from dcc.machine import in_lanes
from dcc.problem.base import SharedResourceProblem, resources_of
from dcc.problem.sampling import alias_table, pick
from dcc.problem.usage import Usage
from dcc.seeding import substream, uniform

_MOST_STEPS = 20_000_000  # of single agents at one time, which bounds memory


class Dynamics(NamedTuple):
    """`Chains`, prepared for drawing. An action of which nothing is known restarts its agent."""

    kind: Array  # [N]
    row: Array  # [N]
    size: Array  # [G]
    indptr: Array  # [G, S * A + 1]
    indices: Array  # [G, E]
    aliases: Array  # [R, E]
    start_aliases: Array  # [R, S]
    known: Array  # [R, S, A]
    cost: Array  # [R, S, A]

    @classmethod
    def of(cls, chains: Chains) -> Self:
        aliases, starts = np.zeros(chains.weight.shape), np.zeros(chains.start.shape)
        for row, kind in set(zip(chains.row.tolist(), chains.kind.tolist(), strict=True)):
            bounds, size = chains.indptr[kind].astype(np.int64), int(chains.size[kind])
            totals = np.repeat(np.maximum(chains.total[row].ravel(), 1), np.diff(bounds))
            aliases[row, : len(totals)] = alias_table(
                chains.weight[row, : len(totals)] / totals, bounds
            )
            start = chains.start[row, :size] / max(chains.start[row].sum(), 1e-300)
            starts[row, :size] = alias_table(start, np.array([0, size]))
        known = chains.total > 0
        worst = np.nan_to_num(np.where(known, chains.cost, -np.inf).max((1, 2)), neginf=0)
        cost = np.where(known, chains.cost, worst[:, None, None])
        layout = chains.kind, chains.row, chains.size, chains.indptr, chains.indices
        return cls(*layout, aliases, starts, known, cost)

    def steadied(self, chains: Chains, uses: Array, price: Array, gamma: float) -> Self:
        """With the costs above, for the values planned when uses cost `price` [N, K]."""
        rows, agents = np.unique(chains.row, return_index=True)
        some, prices = chains.of(agents), Usage(uses[agents]).priced(price[agents, None])
        values, cost = np.zeros(self.cost[rows, None].shape), self.cost.copy()
        # Long-run values may grow without limit, and any v will do.
        plan(some, prices, min(gamma, 0.99), 1e-3 * some.cost_scales() + 1e-12, values, rows >= 0)
        for agent, (row, size) in enumerate(zip(rows, some.size[some.kind], strict=True)):
            v = values[agent, 0, :size].min(1)
            v = np.where(v < UNKNOWN / 2, v, v.max(where=v < UNKNOWN / 2, initial=0))
            start = chains.start[row, :size] @ v / max(chains.start[row].sum(), 1e-300)
            q = np.zeros((size, cost.shape[2]))
            back_up(some, agent, 0 * prices[agent, 0], gamma, 1.0, v, q)
            q = np.where(self.known[row, :size], q, cost[row, :size] + gamma * start)
            cost[row, :size] = q - v[:, None] + (1 - gamma) * start
        return self._replace(cost=cost)


class Simulation:
    """Episodes of `policy`, whose steps count with `weights`. `run` adds to what it has seen."""

    def __init__(
        self,
        problem: SharedResourceProblem,
        policy: AdmittedPolicy,
        dynamics: Dynamics,
        weights: Array,
        seed: int,
    ) -> None:
        assert policy.tables is not None
        assert problem.model is not None
        (chances, values), model = policy.tables, problem.model
        bids, default = bids_from(policy.server, values, model.tables.legal[model.kind, None])
        self._agents = _Agents(chances, bids, default.astype(np.int32))
        self._problem, self._policy, self._dynamics = problem, policy, dynamics
        self._weights, self._seed = weights, seed
        self.record = LoadRecord(problem, weights)
        self.costs = np.zeros((0, problem.n_agents))
        """Each agent's true cost in each episode, [E, N]."""
        self._usage = np.zeros((problem.n_agents, chances.shape[1], len(problem.resources)))

    @property
    def usage(self) -> Array:
        """[N, L, K]."""
        slots = np.arange(len(self._weights)) % self._usage.shape[1]
        amounts = np.bincount(slots, self._weights)[:, None] * self._problem.weights[:, None]
        return np.asarray(self._usage / amounts / len(self.costs))

    def run(self, episodes: int) -> Self:
        (agents, resources), steps = self._problem.weights.shape, len(self._weights)
        policy, at_once = self._policy, max(2, _MOST_STEPS // (steps * (agents + 16 * resources)))
        for done in range(0, episodes, at_once):
            shape = min(at_once, episodes - done), steps
            out = _Outcome(
                cost=np.zeros((shape[0], agents)),
                served=np.full((*shape, agents), DEFAULT, np.int16),
                load=np.zeros((*shape, resources)),
                prices=np.zeros((*shape, resources)),
                asked=np.zeros(shape, np.int32),
                refused=np.zeros(shape, np.int32),
                stuck=np.zeros((shape[0], agents), bool),
            )
            given = policy.server, policy.rule, policy.losses, self._agents, self._dynamics
            in_lanes(_episodes, shape[0], *given, self._weights, self._seed, len(self.costs), out)
            policy.server.check_served(np.full(out.stuck.shape, DEFAULT), out.stuck, policy.names)
            loads = zip(resources_of(self._problem), np.moveaxis(out.load, 2, 0), strict=True)
            unit_cost = np.stack([resource.unit_cost(load) for resource, load in loads], axis=2)
            _charge(
                out.served, policy.server.amounts, unit_cost, self._weights, out.cost, self._usage
            )
            self.costs = np.concatenate([self.costs, out.cost])
            self.record.add(slice(None), out.load)
            self.record.add_answers(slice(None), out.prices, out.asked, out.refused)
        return self


class _Agents(NamedTuple):
    chances: Array  # [N, L, S, A]
    bids: Array  # [N, L, S, U]
    default: Array  # [N, L, S]


class _Outcome(NamedTuple):
    cost: Array  # [E, N] local
    served: Array  # [E, T, N]
    load: Array  # [E, T, K]
    prices: Array  # [E, T, K]
    asked: Array  # [E, T]
    refused: Array  # [E, T]
    stuck: Array  # [E, N] the forced agents of a step in which they did not all fit


@njit(cache=True, nogil=True, error_model="numpy")
def _episodes(
    episodes: Array,
    server: Any,
    rule: Rule,
    losses: Losses,
    agents: _Agents,
    dynamics: Dynamics,
    weights: Array,
    seed: int,
    first: int,
    out: _Outcome,
) -> None:
    chances, bids, defaults = agents
    kind, row, size, indptr, indices, aliases, starts, known, cost = dynamics
    (n, slots, _, actions), options, edges = chances.shape, server.options, aliases.shape[1]
    aliases, indices = aliases.ravel(), indices.ravel()
    state, default, served = np.zeros(n, np.uint32), np.zeros(n, np.int32), np.zeros(n, np.int32)
    offers, keys = np.zeros((n, len(options))), np.zeros(n, np.int64)
    forced, asking, load = np.zeros(n, np.bool_), np.zeros(n, np.bool_), np.zeros(len(server.room))
    for e in episodes:
        # The moves have a stream of their own, so two rules meet the same luck in an episode.
        moves = substream(np.uint64(seed), first + e)
        luck = substream(moves, 0)
        for i in range(n):
            moves, draw = uniform(moves)
            state[i] = pick(starts[row[i]], 0, size[kind[i]], draw)
        for t, weight in enumerate(weights):
            slot = np.uint32(t % slots)
            for i in range(n):
                s = state[i]
                default[i], served[i] = defaults[i, slot, s], DEFAULT
                forced[i] = asking[i] = default[i] < 0
                for u in range(len(options)):
                    offers[i, u] = bids[i, slot, s, u]
                if rule.bonus:
                    luck, draw = uniform(luck)
                    drawn = 0
                    for a in range(actions):
                        drawn = a if chances[i, slot, s, a] > 0 and draw >= 0 else drawn
                        draw -= chances[i, slot, s, a]
                    luck, draw = uniform(luck)
                    default[i] = offer(server, rule, i, drawn, default[i], draw, offers)
                for u in range(len(options)):
                    asking[i] |= offers[i, u] > 0
                if losses.bids and not forced[i]:
                    luck, draw = uniform(luck)
                    for u in range(len(options) if draw < losses.bids else 0):
                        offers[i, u] = -np.inf

            load[:] = 0
            sort_and_clear(server, keys, offers, forced, served, out.prices[e, t], load)

            asked = refused = 0
            for i in range(n):
                if served[i] != DEFAULT and losses.answers and not forced[i]:
                    luck, draw = uniform(luck)
                    served[i] = DEFAULT if draw < losses.answers else served[i]
                action = default[i]
                if served[i] != DEFAULT:
                    action, out.served[e, t, i] = options[served[i]], served[i]
                    for k in range(len(load)):
                        out.load[e, t, k] += server.amounts[i, served[i], k]
                elif forced[i]:
                    for j in range(n):
                        out.stuck[e, j] = forced[j]
                    return
                asked, refused = asked + asking[i], refused + (asking[i] & (served[i] == DEFAULT))
                s, g, r, taken = state[i], np.uint32(kind[i]), np.uint32(row[i]), np.uint32(action)
                out.cost[e, i] += weight * cost[r, s, taken]
                moves, draw = uniform(moves)
                if known[r, s, taken]:
                    pair, own = np.uint32(s * actions + taken), np.int64(r) * edges
                    edge = pick(aliases, own + indptr[g, pair], own + indptr[g, pair + 1], draw)
                    state[i] = indices[np.uint64(edge - own + np.int64(g) * edges)]
                else:
                    state[i] = pick(starts[r], 0, size[g], draw)
            out.asked[e, t], out.refused[e, t] = asked, refused


@njit(cache=True)
def _charge(
    served: Array, amounts: Array, unit_cost: Array, weights: Array, cost: Array, usage: Array
) -> None:
    """Add congestion at the curves' own `unit_cost` [E, T, K] to `cost`, and loads to `usage`."""
    for e in range(len(served)):
        for t, weight in enumerate(weights):
            slot = t % usage.shape[1]
            for i in range(served.shape[2]):
                if served[e, t, i] != DEFAULT:
                    for k in range(usage.shape[2]):
                        amount = weight * amounts[i, served[e, t, i], k]
                        cost[e, i] += amount * unit_cost[e, t, k]
                        usage[i, slot, k] += amount
