"""Uses that an agent cannot avoid, because no legal action is free. No server may refuse them."""

from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from dcc.arrays import Array
from dcc.errors import InputError
from dcc.problem.model import LocalModel
from dcc.problem.resource import Resource, rooms
from dcc.problem.tables import FiniteModel

_STEPS = 2520  # looked at, which holds every combination of periods up to 10
_LONGEST_CYCLE = 500
_MOST_NAMES = 10


class _Sort(NamedTuple):
    """Alike agents, with the slot in their state."""

    model: LocalModel
    loads: Array  # [S, A, K] on the resources that have a capacity
    agents: Array  # [N] which they are

    def least(self, group: Array) -> Array:
        """The load on a `group` [K] of resources that cannot be avoided in each state, [S]."""
        return np.where(self.model.legal, self.loads[..., group].sum(2), np.inf).min(1)


def check_forced_uses(
    resources: Sequence[Resource],
    period: int,
    names: Sequence[str],
    model: FiniteModel,
    loads: Array,
) -> None:
    """Refuse capacities that the forced uses of one step could pass. `loads` are [N, U, K].

    An agent may be forced onto any one of several resources. So each set of resources to which
    some agent is confined must have room, in all, for every agent that is confined to it.
    """
    limited = np.array([resource.is_limited for resource in resources])
    if not (sorts := _forced_sorts(model, loads * limited)):
        return
    room = rooms(resources, _STEPS * model.period + period)
    reached = [_reached(sort.model, len(room), model.period) for sort in sorts]
    if _only_hold(sorts, [np.asarray(states.any(0)) for states, _ in reached], room[:period]):
        return
    groups = {tuple(row) for sort in sorts for row in _confinements(sort)}
    groups |= {*map(tuple, np.eye(len(resources), dtype=bool)[limited]), tuple(limited)}
    counts = np.array([sort.agents.sum() for sort in sorts])
    for group in map(np.array, sorted(groups, key=sum)):
        pairs = zip(sorts, reached, strict=True)
        forced = np.array(
            [(states * sort.least(group)).max(1)[order] for sort, (states, order) in pairs]
        )
        given = [
            sort.loads[sort.least(group) > 0][..., group].reshape(-1, group.sum()) for sort in sorts
        ]
        smallest = np.concatenate(given)
        with np.errstate(invalid="ignore"):
            places = room[:, group] // smallest.min(0, where=smallest > 0, initial=1e300)
        totals = counts @ forced
        broken = (totals > room[:, group].sum(1)) | (counts @ (forced > 0) > places.sum(1))
        if broken.any():
            step = int(broken.argmax())
            culprits = np.any([sort.agents for sort in compress(sorts, forced[:, step])], axis=0)
            limits = " and ".join(_limit(each, step, period) for each in compress(resources, group))
            deed = f"can make a load of {totals[step]:g}"
            raise overloaded(limits, list(compress(names, culprits)), deed)


def overloaded(limits: str, names: Sequence[str], deed: str) -> InputError:
    """The refusal of capacities, spelt out in `limits`, that these agents' forced uses break."""
    more = len(names) - _MOST_NAMES
    agents = ", ".join(map(repr, names[:_MOST_NAMES])) + f" and {more:,} more" * (more > 0)
    return InputError(
        f"The capacity of {limits} cannot be kept: in one step, the forced uses of {agents} "
        f"{deed}. Raise the capacity, or give every state a legal action that uses nothing. What "
        "is held for several steps fits a constant room, if the action that takes it uses as much."
    )


def _forced_sorts(model: FiniteModel, loads: Array) -> list[_Sort]:
    """Those that have a state without a free action."""
    tables, actions, found = model.tables, model.tables.cost.shape[2], []
    pattern = np.column_stack([model.kind, loads.reshape(len(loads), -1) > 0])
    _, firsts, alike = np.unique(pattern, axis=0, return_index=True, return_inverse=True)
    for index, agent in enumerate(firsts):
        kinds, size = model.kinds_of(agent, model.period), tables.size[model.kind[agent]]
        rows = tables.first[kinds, :size].reshape(-1, 1) + np.arange(actions)
        free = tables.legal[kinds, :size].reshape(rows.shape) & ~loads[agent, rows].any(2)
        if not free.any(1).all():
            own, members = model.unrolled(agent, model.period), alike == index
            for table in np.unique(loads[members], axis=0):
                found.append(_Sort(own, table[rows], members & (loads == table).all((1, 2))))
    return found


def _only_hold(sorts: Sequence[_Sort], reached: Sequence[Array], room: Array) -> bool:
    """Whether no agent is ever forced to use more than in the step before, which did fit."""
    first = np.zeros(room.shape[1])
    for (model, loads, agents), states in zip(sorts, reached, strict=True):
        legal = model.legal & states[:, None]
        held = np.where(model.legal[..., None], loads, np.inf).min(1)
        moves = model.transitions.tocoo()
        rises = (held[moves.col] > loads.reshape(-1, len(first))[moves.row]).any(1)
        keeps = (legal & (loads <= held[:, None]).all(2)).any(1)
        if (rises & legal.ravel()[moves.row]).any() or (states & ~keeps).any():
            return False
        first += agents.sum() * held[model.start > 0].max(0)
    return bool((first <= room[0]).all() and np.allclose(room, room[0], rtol=1e-8, atol=0))


def _confinements(sort: _Sort) -> Array:
    """For each state without a free action, the resources [K] that its actions use."""
    using = sort.model.legal[..., None] & (sort.loads > 0)
    return np.unique(using[sort.least(np.ones(using.shape[2], bool)) > 0].any(1), axis=0)


def _limit(resource: Resource, step: int, period: int) -> str:
    outside = resource.outside(step)
    text = f"{resource.spare(step) + outside:g} on {resource.name!r}"
    text += f", with a background of {outside:g}," * bool(outside)
    return text + f" in slot {step % period}" * (period > 1)


def _reached(model: LocalModel, steps: int, period: int) -> tuple[Array, Array]:
    """Sets of states [M, S], and which of them some policy can reach in each step.

    Past the longest cycle that is followed, a state that was reached stays in its slot's set.
    """
    actions, seen = model.legal.shape[1], dict[bytes, int]()
    sets = [model.start > 0]
    while (key := sets[-1].tobytes()) not in seen:
        seen[key] = len(seen)
        ahead = sets[-1].repeat(actions) @ model.transitions > 0
        sets.append(ahead | sets[-period] if len(seen) > _LONGEST_CYCLE * period else ahead)
    times, first = np.arange(steps), seen[key]
    times[-period:] += period * first  # however long it takes to get there
    return np.array(sets), np.where(
        times < first, times, first + (times - first) % (len(seen) - first)
    )
