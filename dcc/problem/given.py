"""Settings that are given for each agent of a problem."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dcc.arrays import Array
from dcc.errors import InputError, suggest
from dcc.names import respelt
from dcc.problem.base import SharedResourceProblem, usage_of


def per_agent(problem: SharedResourceProblem, setting: str, given: Any, default: float) -> Array:
    """Budgets [N, 1, K], from one for all, a list by agent, or a table by agent's name."""
    (n, k), most = problem.weights.shape, 1.0 if usage_of(problem).is_unit else np.inf
    default = min(default, most)
    given = default if given is None else given
    if isinstance(given, Mapping):
        given = respelt(given, problem.names)
        for name in set(given) - set(problem.names):
            raise InputError(
                f"{setting}: no agent is named {name!r}. {suggest(name, problem.names)}"
            )
        given = [given.get(name, default) for name in problem.names]
    try:
        rows = given if isinstance(given, list | tuple) or np.ndim(given) else [given] * n
        values = np.array([np.broadcast_to(np.asarray(row, dtype=float), k) for row in rows])
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.shape != (n, k):
        raise InputError(
            f"{setting} should be one number, a table by name, or one entry for each of the "
            f"{n} agents; an entry is a number, or one for each of the {k} resources."
        )
    if not (valid := (values >= 0) & (values <= most)).all():
        raise InputError(
            f"{setting} holds {values[~valid][0]:g}, but budgets lie in [0, {most:g}]."
        )
    return values[:, None]
