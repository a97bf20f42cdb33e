"""Uses that an agent cannot avoid, because no legal action is free. No server may refuse them."""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from dcc.arrays import Array
from dcc.errors import InputError
from dcc.problem.model import FiniteModel, LocalModel
from dcc.problem.resource import Resource

_STEPS = 2520  # looked at, which holds every combination of periods up to 10
_LONGEST_CYCLE = 500
_MOST_NAMES = 10


def check_forced_uses(
    resources: Sequence[Resource], names: Sequence[str], model: FiniteModel, amounts: Array
) -> None:
    """Refuse capacities that the forced uses of one step could pass. `amounts` are [N, A, K].

    An agent may be forced onto any one of several resources. So each set of resources to which
    some agent is confined must have room, in all, for every agent that is confined to it.
    """
    limited = np.isfinite([resource.capacity for resource in resources])
    rows = np.column_stack([model.kind, (amounts * limited).reshape(len(amounts), -1) > 0])
    _, agents, sort = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    sorts = [(model.of(agent), amounts[agent] * limited > 0) for agent in agents]
    groups = {tuple(row) for own, uses in sorts for row in _confinements(own.legal, uses)}
    if not groups:
        return
    groups |= {*map(tuple, np.eye(len(resources), dtype=bool)[limited]), tuple(limited)}
    reached = [_reached(own) for own, _ in sorts]
    for group in map(np.array, sorted(groups, key=sum)):
        forced = np.array(
            [
                np.asarray(states[:, ~(own.legal & ~uses[:, group].any(1)).any(1)].any(1))[order]
                for (own, uses), (states, order) in zip(sorts, reached, strict=True)
            ]
        )
        loads = amounts[..., group].sum(2)
        least = np.where(loads > 0, loads, np.inf).min(1)
        ever = np.asarray(forced.any(1))[sort]
        totals = np.bincount(sort, np.where(ever, least, 0)) @ forced
        shared = [resource for resource, member in zip(resources, group, strict=True) if member]
        rooms, counts = np.array([resource.room for resource in shared]), np.bincount(sort) @ forced
        given = amounts[ever][..., group]
        places = rooms // np.minimum(given.min((0, 1), where=given > 0, initial=np.inf), 1e300)
        if (broken := (totals > rooms.sum()) | (counts > places.sum())).any():
            culprits = list(compress(names, forced[sort, broken.argmax()]))
            limits = " and ".join(f"{each.capacity:g} on {each.name!r}" for each in shared)
            raise overloaded(limits, culprits, f"can make a load of {totals[broken.argmax()]:g}")


def overloaded(limits: str, names: Sequence[str], deed: str) -> InputError:
    """The refusal of capacities, spelt out in `limits`, that these agents' forced uses break."""
    more = len(names) - _MOST_NAMES
    agents = ", ".join(map(repr, names[:_MOST_NAMES])) + f" and {more:,} more" * (more > 0)
    return InputError(
        f"The capacity of {limits} cannot be kept: in one step, the forced uses of {agents} "
        f"{deed}. Raise the capacity, or give every state a legal action that uses nothing."
    )


def _confinements(legal: Array, uses: Array) -> Array:
    """For each state without a free action, the resources [K] that its actions use."""
    return np.unique(legal[~(legal & ~uses.any(1)).any(1)] @ uses, axis=0)


def _reached(model: LocalModel) -> tuple[Array, Array]:
    """Sets of states [M, S], and which of them some policy can reach in each step.

    Past the longest cycle that is followed, a state that was reached stays in the set.
    """
    actions, seen = model.legal.shape[1], dict[bytes, int]()
    sets = [model.start > 0]
    while (key := sets[-1].tobytes()) not in seen:
        seen[key] = len(seen)
        ahead = sets[-1].repeat(actions) @ model.transitions > 0
        sets.append(ahead | sets[-1] if len(seen) > _LONGEST_CYCLE else ahead)
    steps, first = np.arange(_STEPS), seen[key]
    order = np.where(steps < first, steps, first + (steps - first) % (len(seen) - first))
    order[-1] = max(order[-1], first)  # however long it takes to get there
    return np.array(sets), order
