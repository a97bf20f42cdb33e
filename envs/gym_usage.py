"""The ways to say what a step of a Gymnasium environment uses."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from dcc import plugins
from dcc.arrays import Array
from dcc.envs.gym_kind import GymKind
from dcc.errors import InputError
from dcc.problem.metered import Meter

Rule = Callable[[Any, Any], Any]
"""What an action uses, from the environment's own observation and action."""


class GymMeter(Meter):
    """A rule for each resource, or a key of `info` for each. `kinds` has every agent's."""

    def __init__(self, sources: Sequence[Rule | str], kinds: Sequence[GymKind]) -> None:
        self.keys = [source for source in sources if isinstance(source, str)]
        self.rules = [source for source in sources if not isinstance(source, str)]
        if self.keys and self.rules:
            raise InputError("uses mixes keys of info with other kinds. Give keys for all or none.")
        for rule in self.rules:
            try:
                inspect.signature(rule).bind("observation", "action")
            except TypeError:
                raise InputError("A function for uses takes (observation, action).") from None
            except ValueError:  # it has no signature to go by
                pass
        self._kinds, self.known_ahead = kinds, not self.keys

    def __call__(self, state: Tensor, action: Tensor, agents: Array) -> Array:
        used = np.empty((*action.shape[:2], len(self.rules)))
        for own, agent, flats, chosen in zip(
            used, agents, state.numpy(), action.tolist(), strict=True
        ):
            kind = self._kinds[agent]
            for copy, flat in enumerate(flats):
                own[copy] = self.amounts(kind.unflat(flat.copy()), kind.action(chosen[copy]))
        return used

    def amounts(self, observation: Any, action: Any) -> list[float]:
        return [as_amount(rule(observation, action), "uses") for rule in self.rules]


def read_usage(
    using: Any, uses: Any, kinds: Sequence[GymKind], kind: Array
) -> tuple[list[str], Array | GymMeter]:
    """The resources, and a table [N, A, K] or a meter, for agents of `kinds[kind]`."""
    if (using is None) == (uses is None):
        raise InputError(
            "Say what a step uses, by one of using (the actions that use one unit) and uses (an "
            "amount for each action, a function of observation and action, or a key of info)."
        )
    actions = max(each.n_actions for each in kinds)
    if uses is None:
        tables = _by_environment(using, len(kinds))
        resources = list(dict.fromkeys(name for table in tables for name in table))
        table = np.zeros((len(kinds), actions, len(resources)))
        for row, each, listed in zip(table, kinds, tables, strict=True):
            for resource, chosen in listed.items():
                row[each.positions(chosen), resources.index(resource)] = 1
        return resources, table[kind]
    given = dict(uses) if isinstance(uses, Mapping) else {"resource": uses}
    sources = [
        plugins.import_object(x) if isinstance(x, str) and ":" in x else x for x in given.values()
    ]
    if sources and all(callable(x) or isinstance(x, str) for x in sources):
        return list(given), GymMeter(sources, [kinds[index] for index in kind])
    by_action = all(isinstance(x, list | tuple) and len(x) == actions for x in sources)
    if not (sources and by_action) or kinds[0].is_continuous:
        choices = "" if kinds[0].is_continuous else f"a list of {actions} amounts, "
        raise InputError(
            f"uses is {uses!r:.60}, but it should be {choices}a function of the observation and "
            "the action, or a key of info. In a table by resource, give all in the same way."
        )
    sources = [[as_amount(amount, "uses") for amount in amounts] for amounts in sources]
    return list(given), np.broadcast_to(np.transpose(sources), (len(kind), actions, len(sources)))


def as_amount(value: Any, source: str) -> float:
    """A number, which may come as an array or a tensor of one entry."""
    try:
        return float(value.item() if hasattr(value, "item") else value)
    except (TypeError, ValueError, RuntimeError):
        raise InputError(
            f"{source} gives {value!r:.60}, but an amount is one number. Add them up, or give uses "
            "as a table by resource."
        ) from None


def _by_environment(using: Any, count: int) -> list[Mapping[str, Sequence[int]]]:
    """For each environment, the actions that use each resource."""
    nested = isinstance(using, Sequence) and any(
        isinstance(u, list | tuple | Mapping) for u in using
    )
    each = list(using) if nested else [using] * count
    if len(each) != count:
        raise InputError(f"using has {len(each)} entries, but env lists {count} environments.")
    tables = [entry if isinstance(entry, Mapping) else {"resource": entry} for entry in each]
    if not any(tables):
        raise InputError("using names no resource. List the actions that use one.")
    return tables
