"""Who should have the resource at all? A search among a few policies of each agent.

Gradient steps share a resource out a little at a time. Under a steep or a concave curve the best
fleet instead gives some agents all that they want and others nothing, and no small step leads
from one such split to a better one. So each agent reports its policies at a ladder of prices, and
the coordinator runs an iterated local search on those reports.
"""

import itertools

import numpy as np

from dcc.arrays import Array
from dcc.coordination.turns import Menu, menu_of
from dcc.pool.local import AgentPool
from dcc.pool.messages import PolicyId, Role, StepReport
from dcc.problem.base import SharedResourceProblem, largest_loads

_RUNGS = (0.5, 1.0, 1.5, 1e3)  # prices, in what a free use saves the agent on average
_MOST_ENTRIES = 2_000_000  # in the fleet's table. A larger fleet is spared the ladder's memory.
_MOST_WORK = 2e7
_PRESENT, _ABSTAINING, _FREE = range(3)  # the first options


def reallocate(
    problem: SharedResourceProblem, pool: AgentPool, report: StepReport, idle: StepReport, seed: int
) -> tuple[StepReport, Array]:
    """Improve the final policies of `report`. Returns their new one, and who has changed, [N].

    `idle` reports on the abstaining policies.
    """
    entries = problem.n_agents * pool.clock.slots * pool.env.model.tables.legal[0].size
    if (
        entries > _MOST_ENTRIES
        or pool.cohorts.any
        or not (options := _ladder(pool, report, idle, seed))
    ):
        return report, np.zeros(problem.n_agents, bool)
    choice = _search(
        menu_of(problem, pool.clock, list(options.values())), largest_loads(problem).sum(1)
    )
    for index, (policy, option) in list(enumerate(options.items()))[1:]:
        # Where an option's report was lost, the present one stood in, and so its policy stays.
        same = (option.cost == report.cost) & (option.profile == report.profile).all((1, 2))
        choice[same & (choice == index)] = _PRESENT
        pool.choose(Role.FINAL, policy, choice == index)
        report = report.replaced(choice == index, option)
    return report, choice != _PRESENT


def _ladder(
    pool: AgentPool, report: StepReport, idle: StepReport, seed: int
) -> dict[PolicyId, StepReport]:
    """The present policies and the others on offer, or nothing if no learner can find any."""
    options: dict[PolicyId, StepReport] = {Role.FINAL: report}
    agents, _, resources = report.profile.shape

    def offer(price: Array) -> StepReport | None:
        """Add the best responses to a constant `price` [N, K]."""
        rung = len(options)
        if not (able := pool.improve(rung, Role.FINAL, price[:, None], damping=1.0)).any():
            return None
        options[rung] = report.replaced(able & pool.listen(), pool.measure_steps(rung, seed))
        return options[rung]

    if (free := offer(np.zeros((agents, resources)))) is None:
        return {}
    most, needed = pool.env.usage.most, 0 if pool.env.usage.is_unit else idle.profile
    usage = (pool.clock.weights @ (free.profile - needed) / most).sum(1)
    worth = ((idle.cost - free.cost) / np.maximum(usage, 1e-3)).clip(0)[:, None] / most
    for rung in _RUNGS:
        offer(rung * worth)
    for only in np.eye(resources) if resources > 1 else ():
        offer(_RUNGS[-1] * worth * (1 - only))
    return {Role.FINAL: report, Role.ABSTAINING: idle} | options


def _search(menu: Menu, weights: Array) -> Array:
    """The best choice found by descents: from the present one, from abstention, and after kicks.

    A kick puts one agent on another option, and lets the others answer before it may go back.
    """
    agents, options = menu.costs.shape
    descend = _Descents(menu)
    idle = np.full(agents, _ABSTAINING)
    gains = menu.gains(idle)
    by_load = menu.turn(idle, np.argsort(-gains / weights, kind="stable"))[0]
    starts = np.full(agents, _PRESENT), idle, by_load
    best, least = min((descend(start) for start in starts), key=lambda found: found[1])
    saving = menu.costs[:, _ABSTAINING] - menu.costs[:, _FREE]
    kicks = list(
        itertools.product([*range(_FREE, options), _ABSTAINING], np.argsort(-saving), (False, True))
    )
    untried, affordable = len(kicks), int(_MOST_WORK / menu.work)
    for option, agent, afresh in itertools.islice(itertools.cycle(kicks), affordable):
        start = (idle if afresh else best).copy()
        start[agent] = option
        order = menu.best_first(start)
        choice, cost = descend(menu.turn(start, order[order != agent])[0])
        untried -= 1
        if cost < least - 1e-9 * saving.max():
            best, least, untried = choice, cost, len(kicks)
        if not untried:
            break
    return best


class _Descents:
    """Most descents meet an earlier one, and each round of turns is worked out only once."""

    def __init__(self, menu: Menu) -> None:
        self._menu = menu
        self._after: dict[bytes, tuple[Array, float]] = {}

    def __call__(self, choice: Array) -> tuple[Array, float]:
        """Take turns until nobody changes."""
        for _ in range(10):
            if (key := choice.tobytes()) not in self._after:
                self._after[key] = self._menu.turn(choice, self._menu.best_first(choice))
            before, (choice, cost) = choice, self._after[key]
            if (choice == before).all():
                break
        return choice.copy(), cost
