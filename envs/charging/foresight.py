"""The most energy that any schedule delivers, if it knows the future. It is a maximum flow:

    source -(need)-> session -(power)-> each step of its stay -(room)-> sink.

What sets of steps can take is a polymatroid. So opening the steps from the cheapest to the dearest
gives the least bill for that energy too.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import maximum_flow

from dcc.arrays import Array
from dcc.envs.charging.sessions import HOURS, Sessions

_MOST_PRICES = 12  # past which the bill is left out


def with_foresight(
    log: Sessions, power: float, steps: Array, room: Array, tariff: Array
) -> tuple[float, float | None]:
    """The kWh and the bill. `room` in kW and `tariff` are for the `steps` that have any car."""
    n, need, stay = len(log), log.need(power), log.stay
    unit = max(1e-4, need.sum() / 2**30)  # kWh, as flows are whole numbers
    session = np.arange(n).repeat(stay)
    place = (
        np.searchsorted(steps, log.first)[session]
        + np.arange(len(session))
        - (stay.cumsum() - stay)[session]
    )
    tails = np.r_[np.zeros(n), 2 + session, 2 + n + np.arange(len(steps))].astype(np.int32)
    heads = np.r_[2 + np.arange(n), 2 + n + place, np.ones(len(steps))].astype(np.int32)

    def most(open_steps: Array) -> float:
        limits = np.r_[need, np.full(len(session), power * HOURS), HOURS * room * open_steps]
        limits = np.minimum(limits / unit, 2**30).round().astype(np.int32)
        graph = sparse.csr_array((limits, (tails, heads)), shape=(2 + n + len(steps),) * 2)
        return float(unit * maximum_flow(graph, 0, 1).flow_value)

    if len(prices := np.unique(tariff)) > _MOST_PRICES:
        return most(tariff < np.inf), None
    energies = [most(tariff <= price) for price in prices]
    return energies[-1], float(prices @ np.diff(energies, prepend=0))
