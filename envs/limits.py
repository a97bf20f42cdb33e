"""The largest problems that are built. Past these sizes, a typing slip is the likelier cause."""

from dcc.errors import InputError

MOST_DEVICES = 2_000_000
MOST_ENERGY = 1_000_000  # units that one step harvests or spends
MOST_LEVELS = 1_000  # of one harvest or cost
MOST_STATES = 1_000_000  # of one device
MOST_TRANSITIONS = 50_000_000  # of one device
MOST_FLEET_TRANSITIONS = 500_000_000  # of all kinds of device, each padded to the largest


def check_count(devices: int) -> None:
    """Refuse a number of devices that is out of range."""
    if not 1 <= devices <= MOST_DEVICES:
        raise InputError(f"A fleet has from 1 to {MOST_DEVICES:,} devices, not {devices:,}.")
