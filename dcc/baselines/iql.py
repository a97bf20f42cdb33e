"""Independent Q-learning: every agent learns for itself, under the real congestion."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, NamedTuple

import numpy as np
from pydantic import Field

from dcc import plugins
from dcc.agents.policy import GreedyPolicy, Policy
from dcc.arrays import Array, State
from dcc.baselines.base import Baseline, BaselineSettings
from dcc.compiling import compiled
from dcc.exact.load import Load
from dcc.machine import in_one_lane
from dcc.problem.base import SharedResourceProblem, period_of, usage_of
from dcc.problem.model import padded
from dcc.problem.resource import rooms
from dcc.problem.sampling import pick
from dcc.problem.slots import repeated
from dcc.problem.tables import Tables
from dcc.seeding import agent_streams, uniform
from dcc.settings import Count, Positive, Share, configurable

_DECAY_STEPS = 100_000
_GAIN_RATE = 0.05


@configurable
class IQLSettings(BaselineSettings):
    """The keyword arguments of `IQL` on a finite problem."""

    learning_rate: Annotated[float, Field(gt=0, le=1)] | None = None
    """A constant rate. By default 1 / (1 + `rate_decay` * visits), down to `least_rate`."""

    rate_decay: Positive = 0.05
    """How fast the default rate falls with the visits of a state and action."""

    least_rate: Share = 0.002
    """The floor of the default rate, which lets values follow the other agents."""

    exploration: Share = 0.3
    """The first chance of a random legal action."""

    exploration_decay: Share = 0.8
    """The factor on `exploration` for every 100,000 steps."""

    centre: bool = True
    """Whether values are learned relative to the mean cost, which lets them settle sooner."""

    episode_steps: Count | None = None
    """Steps before the fleet restarts. By default 1 / (1 - discount); 2.5 times that if common."""


@configurable
class CommonIQLSettings(IQLSettings):
    """Other defaults for `CommonIQL`, which must average the others' costs out of its own."""

    rate_decay: Positive = 0.2
    least_rate: Share = 0.0
    exploration: Share = 0.5
    exploration_decay: Share = 0.9


class IQL(Baseline):
    """Q_i(s, a) += rate * (local cost + congestion paid + gamma * min_a' Q_i(s', a') - Q_i(s, a)).

    On a problem without a finite model, the constructor returns independent DQN instead.
    """

    Settings: ClassVar[type[IQLSettings]] = IQLSettings
    settings: IQLSettings
    paper: ClassVar[Mapping[str, Any]] = {
        "learning_rate": 0.05,
        "exploration": 0.05,
        "exploration_decay": 0.95,
        "centre": False,
        "episode_steps": 100,
    }
    supports_average = True
    common: ClassVar[bool] = False
    """Whether every agent learns from the fleet's mean cost rather than its own."""

    def __new__(cls, problem: SharedResourceProblem, **arguments: Any) -> Any:
        if problem.is_finite:
            return super().__new__(cls)
        deep = plugins.import_object("dcc.baselines.independent_dqn:IndependentDQN")
        return deep(problem, common=cls.common, **arguments)

    def _setup(self, seed: int) -> None:
        env = self.env
        legal = repeated(env.model.legal(env.agents, env.slots), env.slots, axis=1)
        self._q = np.where(legal, 0.0, np.inf)
        self._visits = np.zeros(self._q.shape, np.uint32)
        self._gain = np.zeros(env.n_agents)

    def _learn(self, steps: int, seed: int) -> Mapping[str, Any]:
        s, model = self.settings, self.env.model
        schedule = _Schedule(
            steps=steps,
            before=self.learning_steps,
            length=s.episode_steps or self._usual_episode(),
            gamma=self.clock.gamma,
            exploration=s.exploration,
            exploration_decay=s.exploration_decay,
            rate_decay=s.rate_decay,
            least_rate=s.learning_rate or s.least_rate,
            most_rate=s.learning_rate or 1.0,
            gain_rate=_GAIN_RATE if s.centre or s.criterion == "average" else 0.0,
            common=self.common,
            period=model.period,
        )
        streams, loads = agent_streams(seed, self.env.agents), _Loads.of(self.problem)
        learned = self._q, self._visits, self._gain
        given = model.tables, model.kind, loads, streams
        return {"td_error": in_one_lane(_learn, *given, *learned, schedule)}

    def _usual_episode(self) -> int:
        """Restart about as often as the discount says that the start matters, but see each slot."""
        steps = self.problem.horizon
        if self.clock.criterion == "discounted":
            steps = min(steps, round((2.5 if self.common else 1) / (1 - self.problem.discount)))
        return max(steps, self.clock.slots)

    def _policy(self) -> Policy:
        # An untried action is still at its hopeful start.
        return GreedyPolicy(np.where(self._visits > 0, self._q, 1e30))

    def state_dict(self) -> State:
        return super().state_dict() | {"q": self._q, "visits": self._visits, "gain": self._gain}

    def load_state_dict(self, state: State) -> None:
        super().load_state_dict(state)
        self._q, self._visits, self._gain = (state[key].copy() for key in ("q", "visits", "gain"))


class CommonIQL(IQL):
    """Independent Q-learning in which every agent learns from the fleet's mean cost."""

    Settings = CommonIQLSettings
    common = True


class _Loads(NamedTuple):
    """Congestion as a table, since a compiled loop cannot call the problem's curves."""

    level: Array  # [N, U, K] what each row of the table of usage adds to the number of the load
    amount: Array  # [N, U, K] and to the load itself
    unit_cost: Array  # [K, P, loads]
    room: Array  # [P, K]

    @classmethod
    def of(cls, problem: SharedResourceProblem) -> "_Loads":
        usage = usage_of(problem)
        load = Load.fine(problem, amounts := usage.exact_amounts())
        levels = np.stack([lattice.levels for lattice in load.lattices], axis=1)[:, None]
        parts = amounts.split(usage.table)
        level = np.take_along_axis(levels, parts.argmax(3)[..., None], 3)[..., 0] * (
            usage.table > 0
        )
        amount, room = (
            usage.table * problem.weights[:, None],
            rooms(load.resources, period_of(problem)),
        )
        return cls(
            np.ascontiguousarray(level, np.int64), amount, padded(load.unit_costs, float), room
        )


class _Schedule(NamedTuple):
    steps: int
    before: int  # the steps of earlier rounds
    length: int
    gamma: float
    exploration: float
    exploration_decay: float
    rate_decay: float
    least_rate: float
    most_rate: float
    gain_rate: float
    common: bool
    period: int  # of the models


@compiled(nogil=True, error_model="numpy")
def _learn(
    tables: Tables,
    kind: Array,
    loads: _Loads,
    streams: Array,
    q: Array,
    visits: Array,
    gain: Array,
    schedule: _Schedule,
) -> Array:
    """Steps of the joint system. `q` is [N, L, S, A], and infinite for illegal actions.

    Returns each agent's mean absolute error.
    """
    agents, slots, _, actions = q.shape
    legal, local, indptr, edges = (
        tables.legal,
        tables.cost,
        tables.indptr,
        tables.aliases.shape[1],
    )
    # Flat, because taking a row in the inner loop would cost more than the step itself.
    indices, aliases = tables.indices.ravel(), tables.aliases.ravel()
    level, amount, unit_cost, room = loads
    limited = np.isfinite(room).any()
    state, action = np.zeros(agents, np.uint32), np.zeros(agents, np.uint32)
    done = np.zeros(agents, np.uint32) if limited else action  # what they do, if refused
    first = np.zeros(agents, np.uint32)  # of the state's rows in the table of usage
    cost, error, exploration = np.zeros(agents), np.zeros(agents), 0.0
    for step in range(schedule.steps):
        time = step % schedule.length
        now, then = np.uint32(time % slots), np.uint32((time + 1) % slots)
        phase, hour = time % schedule.period, np.uint32(time % len(room))
        if time == 0:
            decays = (schedule.before + step) // _DECAY_STEPS
            exploration = schedule.exploration * schedule.exploration_decay**decays
            for i in range(agents):
                streams[i], draw = uniform(streams[i])
                state[i] = pick(tables.start_aliases[kind[i]], 0, tables.size[kind[i]], draw)

        for i in range(agents):
            stream, draw = uniform(streams[i])
            g, s, best, least = np.uint32(kind[i] + phase), state[i], 0, math.inf
            for a in range(actions):
                value = q[i, now, s, a]
                best = a if value < least else best
                least = min(least, value)
            if draw < exploration:
                least = math.inf
                for a in range(actions):
                    stream, value = uniform(stream)
                    if legal[g, s, a] and value < least:
                        best, least = a, value
            streams[i], action[i], cost[i] = stream, best, local[g, s, best]
            first[i] = tables.first[g, s]

        if limited:
            streams[0], draw = uniform(streams[0])
            _refuse(amount, room[hour], q[:, now], state, first, action, int(draw * agents), done)
            for i in range(agents):
                cost[i] = local[np.uint32(kind[i] + phase), state[i], done[i]]
        for k in range(len(unit_cost)):
            load = 0
            for i in range(agents):
                load += level[i, first[i] + done[i], k]
            price = unit_cost[k, hour, load]
            for i in range(agents):
                cost[i] += amount[i, first[i] + done[i], k] * price
        if schedule.common:
            cost[:] = cost.mean()

        for i in range(agents):
            g, s, taken = np.uint32(kind[i] + phase), state[i], action[i]
            streams[i], draw = uniform(streams[i])
            row, offset = np.uint32(s * actions + done[i]), g * edges
            edge = pick(aliases, offset + indptr[g, row], offset + indptr[g, row + 1], draw)
            after, least = indices[edge], math.inf
            for a in range(actions):
                least = min(least, q[i, then, after, a])
            rate = 1 / (1 + schedule.rate_decay * visits[i, now, s, taken])
            rate = min(max(rate, schedule.least_rate), schedule.most_rate)
            td_error = cost[i] - gain[i] + schedule.gamma * least - q[i, now, s, taken]
            q[i, now, s, taken] += rate * td_error
            gain[i] += schedule.gain_rate * rate * td_error  # differential Q-learning
            visits[i, now, s, taken] += 1
            error[i] += abs(td_error)
            state[i] = after
    return error / max(schedule.steps, 1)


@compiled()
def _refuse(
    amount: Array,
    room: Array,
    q: Array,
    state: Array,
    first: Array,
    action: Array,
    head: int,
    done: Array,
) -> None:
    """Serve forced uses, then requests from agent `head` on. The rest do their best without."""
    (agents, _, actions), load = q.shape, np.zeros(len(room))
    held, free = np.full((agents, len(room)), np.inf), np.full(agents, -1)
    for i in range(agents):
        values, least = q[i, state[i]], math.inf
        for a in range(actions):
            for k in range(len(room) if values[a] < math.inf else 0):
                held[i, k] = min(held[i, k], amount[i, first[i] + a, k])
        for a in range(actions):
            spares = True
            for k in range(len(room)):
                spares &= amount[i, first[i] + a, k] == held[i, k]
            if spares and values[a] < math.inf and (a == action[i] or values[a] < least):
                free[i], least = a, -math.inf if a == action[i] else values[a]
        done[i] = action[i] if free[i] < 0 else free[i]
        for k in range(len(room)):
            load[k] += amount[i, first[i] + done[i], k]
    for turn in range(agents):
        i, fits = (head + turn) % agents, True
        for k in range(len(room) if done[i] != action[i] else 0):
            fits &= load[k] + (amount[i, first[i] + action[i], k] - held[i, k]) <= room[k]
        for k in range(len(room) if done[i] != action[i] and fits else 0):
            load[k] += amount[i, first[i] + action[i], k] - held[i, k]
        done[i] = action[i] if fits else done[i]
