"""Time of day. What varies by slot is given as a list, which repeats."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dcc.arrays import Array
from dcc.errors import InputError
from dcc.settings import number, plain

MOST_SLOTS = 1000


def by_slot(setting: str, given: Any, least: float) -> float | list[float]:
    """One number for all slots, or a list of one for each."""
    if not isinstance(given := plain(given), list | tuple | range):
        return number(setting, given, least)
    if not 1 <= len(given) <= MOST_SLOTS:
        raise InputError(f"{setting} lists {len(given):,} slots, not from 1 to {MOST_SLOTS:,}.")
    return [number(f"{setting}[{slot}]", each, least) for slot, each in enumerate(given)]


def common_period(lengths: Mapping[str, int]) -> int:
    """The longest of these lists' `lengths`, into which each of the others must fit."""
    longest = max(lengths, key=lengths.__getitem__)
    for name, length in lengths.items():
        if lengths[longest] % length:
            raise InputError(
                f"{name} has {length} slots and {longest} has {lengths[longest]}. Give them as "
                "many, or the longer a multiple of the shorter."
            )
    return lengths[longest]


def slots_for(period: int, asked: int) -> int:
    """The slots of a run on a problem of this `period`: that many, unless more are `asked` for."""
    if asked > period and asked % period:
        raise InputError(
            f"slots is {asked}, but the problem repeats every {period} steps. Leave slots out, or "
            f"give a multiple of {period}."
        )
    return max(period, asked)


def repeated(values: Array, slots: int, axis: int = 0) -> Array:
    """`values`, whose `axis` runs over a period, for so many `slots` or steps."""
    period = values.shape[axis]
    return values if period == slots else values.take(np.arange(slots) % period, axis)
