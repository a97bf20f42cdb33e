"""A fleet under admission, simulated on tables in a compiled loop.

Admission couples the agents, so their cost has no closed form. But most of an episode's noise is
each agent's own luck, which a guess v at its values can take out. For any v, the cost

    c(s, a) + gamma * E[v(s') | s, a] - v(s) + (1 - gamma) * E[v(start)]

has the same weighted mean as c under every policy, and the better v is, the less it varies.
"""

from typing import Any, NamedTuple, Self

import numpy as np

from dcc.admission.clearing import DEFAULT, Market, market_of, sort_and_clear
from dcc.admission.rule import Rule, bids_from, offer
from dcc.agents.admitted import AdmittedPolicy, Losses
from dcc.arrays import Array
from dcc.compiling import compiled
from dcc.exact.chains import Chains
from dcc.exact.planning import UNKNOWN, back_up, plan
from dcc.joint.loads import LoadRecord
from dcc.machine import in_lanes
from dcc.problem.base import SharedResourceProblem, resources_of, usage_of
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
    first: Array  # [G, S]
    period: int
    aliases: Array  # [R, E]
    start_aliases: Array  # [R, S]
    known: Array  # [R, S, A]
    cost: Array  # [R, S, A]

    @classmethod
    def of(cls, chains: Chains) -> Self:
        aliases, starts = np.zeros(chains.weight.shape), np.zeros(chains.start.shape)
        firsts = set(zip(chains.row.tolist(), chains.kind.tolist(), strict=True))
        for row, kind in (np.add(pair, slot) for pair in firsts for slot in range(chains.period)):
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
        return cls(*layout, chains.first, chains.period, aliases, starts, known, cost)

    def steadied(self, chains: Chains, usage: Usage, price: Array, gamma: float) -> Self:
        """With the costs above, for the values planned when usage costs `price` [N, K]."""
        rows, agents = np.unique(chains.row, return_index=True)
        some, period, cost = chains.of(agents), chains.period, self.cost.copy()
        prices = usage.of(agents).priced(price[agents, None].repeat(period, axis=1))
        values = np.zeros(self.cost[some.rows()].shape)
        # Long-run values may grow without limit, and any v will do.
        plan(some, prices, min(gamma, 0.99), 1e-3 * some.cost_scales() + 1e-12, values, rows >= 0)
        for agent, (row, size) in enumerate(zip(rows, some.size[some.kind], strict=True)):
            v = values[agent, :, :size].min(2)
            v = np.where(v < UNKNOWN / 2, v, v.max(where=v < UNKNOWN / 2, initial=0))
            starts = v @ chains.start[row, :size] / max(chains.start[row].sum(), 1e-300)
            for slot in range(period):
                q, then, now = np.zeros((size, cost.shape[2])), (slot + 1) % period, row + slot
                back_up(some, agent, slot, 0 * prices[agent, 0], gamma, 1.0, v[then], q)
                q = np.where(self.known[now, :size], q, cost[now, :size] + gamma * starts[then])
                cost[now, :size] = q - v[slot, :, None] + (1 - gamma) * starts[0]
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
        legal, usage = model.legal(slice(None), chances.shape[1]), usage_of(problem)
        held, more = np.zeros((1, 1, 1, 1)), None
        if policy.server.graded:
            held, more = usage.needs(legal)
            held = np.ascontiguousarray(held * problem.weights[:, None, None])
        bids, default = bids_from(policy.server, values, legal, more)
        loads = usage.table * problem.weights[:, None]
        self._agents = _Agents(chances, bids, default.astype(np.int32), loads, held)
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
                used=np.full((*shape, agents), -1, np.int32),
                load=np.zeros((*shape, resources)),
                prices=np.zeros((*shape, resources)),
                asked=np.zeros(shape, np.int32),
                refused=np.zeros(shape, np.int32),
                stuck=np.zeros((shape[0], agents), bool),
                last=np.zeros(shape[0], int),
            )
            given = policy.server, policy.rule, policy.losses, self._agents, self._dynamics
            in_lanes(_episodes, shape[0], *given, self._weights, self._seed, len(self.costs), out)
            policy.server.refuse_forced(out.stuck, out.last, policy.names)
            loads = zip(resources_of(self._problem), np.moveaxis(out.load, 2, 0), strict=True)
            unit_cost = np.stack(
                [resource.unit_cost(load, np.arange(steps)) for resource, load in loads], axis=2
            )
            _charge(out.used, self._agents.loads, unit_cost, self._weights, out.cost, self._usage)
            self.costs = np.concatenate([self.costs, out.cost])
            self.record.add(slice(None), out.load)
            self.record.add_answers(slice(None), out.prices, out.asked, out.refused)
        return self


class _Agents(NamedTuple):
    chances: Array  # [N, L, S, A]
    bids: Array  # [N, L, S, U]
    default: Array  # [N, L, S]
    loads: Array  # [N, rows of the table of usage, K]
    held: Array  # [N, L or 1, S, K] the load that no action avoids, if options are graded


class _Outcome(NamedTuple):
    cost: Array  # [E, N] local
    used: Array  # [E, T, N] the row of the table of usage, or -1 for none
    load: Array  # [E, T, K]
    prices: Array  # [E, T, K]
    asked: Array  # [E, T]
    refused: Array  # [E, T]
    stuck: Array  # [E, N] the forced agents of a step in which they did not all fit
    last: Array  # [E] that step


@compiled(nogil=True, error_model="numpy")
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
    chances, bids, defaults, loads, _ = agents
    kind, row, size, indptr, indices, firsts, period, aliases, starts, known, cost = dynamics
    (n, slots, _, actions), options, edges = chances.shape, server.options, aliases.shape[1]
    aliases, indices = aliases.ravel(), indices.ravel()
    state, default, served = np.zeros(n, np.uint32), np.zeros(n, np.int32), np.zeros(n, np.int32)
    offers, keys = np.zeros((n, len(options))), np.zeros(n, np.int64)
    forced, asking, load = np.zeros(n, np.bool_), np.zeros(n, np.bool_), np.zeros(len(server.unit))
    amounts, sizes, heap, graded = (
        server.amounts.copy(),
        server.sizes.copy(),
        keys.copy(),
        server.graded,
    )
    market = market_of(server, 0, amounts, sizes, heap)
    for e in episodes:
        # The moves have a stream of their own, so two rules meet the same luck in an episode.
        moves = substream(np.uint64(seed), first + e)
        luck = substream(moves, 0)
        for i in range(n):
            moves, draw = uniform(moves)
            state[i] = pick(starts[row[i]], 0, size[kind[i]], draw)
        for t, weight in enumerate(weights):
            slot, phase = np.uint32(t % slots), t % period
            if len(server.room) > 1:
                market = market_of(server, t, amounts, sizes, heap)
            load[:] = 0
            if graded and not _tell(server, market, agents, dynamics, t, state, load, forced):
                out.stuck[e], out.last[e] = forced, t
                return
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
                    default[i] = offer(options, sizes, rule, i, drawn, default[i], draw, offers)
                for u in range(len(options)):
                    asking[i] |= offers[i, u] > 0
                if losses.bids and not forced[i]:
                    luck, draw = uniform(luck)
                    for u in range(len(options) if draw < losses.bids else 0):
                        offers[i, u] = -np.inf

            sort_and_clear(market, keys, offers, forced, served, out.prices[e, t], load)

            asked = refused = 0
            for i in range(n):
                if served[i] != DEFAULT and losses.answers and not forced[i]:
                    luck, draw = uniform(luck)
                    served[i] = DEFAULT if draw < losses.answers else served[i]
                if forced[i] and served[i] == DEFAULT:
                    out.stuck[e], out.last[e] = forced, t
                    return
                asked, refused = asked + asking[i], refused + (asking[i] & (served[i] == DEFAULT))
                s, g, r = state[i], np.uint32(kind[i] + phase), np.uint32(row[i] + phase)
                taken = np.uint32(default[i] if served[i] == DEFAULT else options[served[i]])
                if served[i] != DEFAULT or graded:
                    out.used[e, t, i] = firsts[g, s] + taken
                    for k in range(len(load)):
                        out.load[e, t, k] += loads[i, firsts[g, s] + taken, k]
                out.cost[e, i] += weight * cost[r, s, taken]
                moves, draw = uniform(moves)
                if known[r, s, taken]:
                    pair, own = np.uint32(s * actions + taken), np.int64(r) * edges
                    edge = pick(aliases, own + indptr[g, pair], own + indptr[g, pair + 1], draw)
                    state[i] = indices[np.uint64(edge - own + np.int64(g) * edges)]
                else:
                    state[i] = pick(starts[row[i]], 0, size[g], draw)
            out.asked[e, t], out.refused[e, t] = asked, refused


@compiled()
def _tell(
    server: Any,
    market: Market,
    agents: _Agents,
    dynamics: Dynamics,
    t: int,
    state: Array,
    load: Array,
    holding: Array,
) -> bool:
    """Put graded options into `market`, and what is held into `load`. Returns whether that fits."""
    slot = t % agents.held.shape[1]
    for i, s in enumerate(state):
        first = dynamics.first[dynamics.kind[i] + t % dynamics.period, s]
        holding[i] = False
        for u in range(len(server.options)):
            market.sizes[i, u] = 0.0
        for k in range(len(load)):
            held = agents.held[i, slot, s, k]
            load[k], holding[i] = load[k] + held, holding[i] or held > 0
            for u, action in enumerate(server.options):
                market.amounts[i, u, k] = max(agents.loads[i, first + action, k] - held, 0.0)
                market.sizes[i, u] += market.amounts[i, u, k] / server.mean_weight[k]
    return bool((load <= market.room).all())


@compiled()
def _charge(
    used: Array, amounts: Array, unit_cost: Array, weights: Array, cost: Array, usage: Array
) -> None:
    """Add congestion at the curves' own `unit_cost` [E, T, K] to `cost`, and loads to `usage`."""
    for e in range(len(used)):
        for t, weight in enumerate(weights):
            slot = t % usage.shape[1]
            for i in range(used.shape[2]):
                if used[e, t, i] >= 0:
                    for k in range(usage.shape[2]):
                        amount = weight * amounts[i, used[e, t, i], k]
                        cost[e, i] += amount * unit_cost[e, t, k]
                        usage[i, slot, k] += amount
