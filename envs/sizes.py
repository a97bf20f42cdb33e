"""The largest problems that are built. Past these sizes, a typing slip is the likelier cause."""

from typing import Annotated

from pydantic import Field

from dcc.errors import InputError
from dcc.machine import available_bytes

MOST_DEVICES = 2_000_000
MOST_ENERGY = 1_000_000  # units that one step harvests or spends
MOST_LEVELS = 1_000  # of one harvest or cost
MOST_STATES = 1_000_000  # of one device
MOST_TRANSITIONS = 50_000_000  # of one device
MOST_FLEET_TRANSITIONS = 500_000_000  # of all kinds of device, each padded to the largest

_KEPT_BYTES, _BUILDING_BYTES = 24, 64  # about, for each transition

Devices = Annotated[int, Field(ge=1, le=MOST_DEVICES)]


def check_count(devices: int) -> None:
    """Refuse a number of devices that is out of range."""
    if not 1 <= devices <= MOST_DEVICES:
        raise InputError(f"A fleet has from 1 to {MOST_DEVICES:,} devices, not {devices:,}.")


def check_fleet(kinds: int, transitions: int) -> None:
    """Refuse too many `kinds` of device, where the largest has this many `transitions`."""
    if kinds * transitions > MOST_FLEET_TRANSITIONS:
        raise InputError(
            f"The fleet has {kinds:,} kinds of device with up to {transitions:,} transitions "
            f"each, and the limit is {MOST_FLEET_TRANSITIONS:,} in all. Devices with equal "
            "numbers share their tables: make more of them alike, or make them smaller."
        )
    needed, available = transitions * (_KEPT_BYTES * kinds + _BUILDING_BYTES), available_bytes()
    if needed > available:
        raise InputError(
            f"The tables of {kinds:,} kinds of device need about {needed / 2**30:.1f} GiB, but "
            f"this machine has {available / 2**30:.1f} GiB. Make more devices alike, or smaller."
        )
