"""Refusing a run that cannot fit in memory, before anything large is allocated."""

from dcc.errors import InputError
from dcc.machine import available_bytes
from dcc.problem.base import SharedResourceProblem, usage_of
from dcc.problem.clock import Clock
from dcc.problem.finite import finite


def needed_bytes(problem: SharedResourceProblem, clock: Clock, cohorts: int | None = None) -> int:
    """About what a run's tables and profiles take. A learner's networks come on top."""
    steps, tables, scratch, policy = clock.steps, 0, 0, 0
    if problem.is_finite:
        model = finite(problem).model
        steps = max(5 * steps, 600, 24 * clock.slots)  # exact evaluation looks further ahead
        policy, counts = model.tables.cost[0].size, model.period * model.tables.indices[0].size
        tables = 4 * (12 * clock.slots * policy + 2 * counts)
        scratch = 16 * clock.steps * int(model.tables.size.max())
    columns = usage_of(problem).amounts.values[0].size
    own = tables + 8 * 6 * steps * columns
    if cohorts is None or cohorts == problem.n_agents:
        return scratch + problem.n_agents * own
    led = 4 * 4 * clock.slots * policy + 8 * 16 * clock.steps * columns  # a result, and reports
    return scratch + cohorts * own + problem.n_agents * led


def require_memory(
    problem: SharedResourceProblem, clock: Clock, cohorts: int | None = None
) -> None:
    needed, available = needed_bytes(problem, clock, cohorts), available_bytes()
    if needed > available:
        raise InputError(
            f"{problem.n_agents:,} agents with {clock.slots} slot(s) need about "
            f"{needed / 2**30:,.1f} GiB, but this machine has {available / 2**30:,.1f} GiB. "
            "Use fewer agents, slots or states, a lower discount, pool, or a Ray cluster."
        )
