"""What no policy can beat, not even a centralised one."""

import hashlib
import pickle
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from dcc.arrays import Array
from dcc.exact.dual import Dual
from dcc.exact.step_prices import is_affordable, with_step_prices
from dcc.exact.supply import hulls
from dcc.problem.base import SharedResourceProblem, period_of, usage_of
from dcc.problem.clock import Clock, Criterion
from dcc.problem.finite import finite
from dcc.problem.given import per_agent
from dcc.problem.resource import per_resource


class Bounds(NamedTuple):
    """What a run reports, per agent."""

    best: float  # with a price for each step, where that is affordable
    one_price: float


_KNOWN: dict[bytes, Bounds] = {}
"""By a digest of all that they depend on, since many runs of a study share one fleet."""


def lower_bound(
    problem: SharedResourceProblem,
    *,
    criterion: Criterion = "discounted",
    cap: Any = None,
    ceiling: Any = None,
) -> float:
    """A cost per agent that no policy within the capacity goes below, from one price a resource.

    Where the problem varies by slot, so does the price.
    With `cap` or `ceiling`, given as to the coordinator, it is for the policies that keep to them.
    If there is none, it is for all policies.
    """
    return _solved(problem, criterion, cap, ceiling)[1] / problem.n_agents


def step_price_bound(
    problem: SharedResourceProblem,
    *,
    criterion: Criterion = "discounted",
    cap: Any = None,
    ceiling: Any = None,
) -> float:
    """As `lower_bound`, and never lower, from a price for each step. In the long run they agree."""
    return with_step_prices(*_solved(problem, criterion, cap, ceiling)) / problem.n_agents


def bounds(
    problem: SharedResourceProblem,
    criterion: Criterion,
    cap: Any = None,
    ceiling: Any = None,
    overload: float = 0.0,
) -> Bounds:
    """For policies that pass the capacity with a chance of at most `overload` in each step."""
    model, digest = finite(problem).model, hashlib.blake2b()
    fleet = (
        model.tables,
        model.kind,
        usage_of(problem).table,
        problem.weights,
        hulls(problem, overload),
    )
    pickle.dump(
        (fleet, problem.discount, criterion, cap, ceiling), SimpleNamespace(write=digest.update), 5
    )
    if (key := digest.digest()) in _KNOWN:
        return _KNOWN[key]
    dual, one_price = _solved(problem, criterion, cap, ceiling, overload)
    best = with_step_prices(dual, one_price) if is_affordable(dual) else one_price
    found = Bounds(best / problem.n_agents, one_price / problem.n_agents)
    if dual.converged:  # otherwise each run should hear the warning
        _KNOWN[key] = found
    return found


def best_price(problem: SharedResourceProblem, criterion: Criterion) -> Array:
    """The price of a unit of each resource, [P, K], that gives the bound with one price."""
    dual = _solved(problem, criterion, None, None)[0]
    return dual.mu(dual.search.point)


def _solved(
    problem: SharedResourceProblem,
    criterion: Criterion,
    cap: Any,
    ceiling: Any,
    overload: float = 0,
) -> tuple[Dual, float]:
    caps = per_resource(problem.resources, "cap", cap)
    ceilings = np.minimum(
        per_agent(problem, "ceiling", ceiling, np.inf)[:, 0], usage_of(problem).most
    )
    clock = Clock(finite(problem).discount, period_of(problem), criterion)
    dual = Dual(problem, clock, hulls(problem, overload), caps, ceilings)
    if (value := dual.maximise()) is None:
        return _solved(problem, criterion, None, None, overload)
    return dual, value
