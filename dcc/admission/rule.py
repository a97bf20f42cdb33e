"""What an agent sends to the server.

A bid is what a use is worth to the agent now, with Q its cost-to-go, this step's price left out:

    bid(a) = min over free actions b of Q(s, b) - Q(s, a).

Bids alone fail where the best policy needs ties broken one way, as on some restless bandits. So
requests and bids are the two ends of one family, in which an agent also draws from its policy:

    offer(a) = trust * bid(a) + size(a) * bonus * (1 - line * place)    if it drew a,
               trust * bid(a) + size(a) * fill * place                  if not, but bid(a) > 0.

So the head of the line gets what it asks for, and spare room is filled from the other end.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from dcc.admission.server import Server
from dcc.arrays import Array
from dcc.compiling import compiled

_MOST = 1e20  # a bid against an action that was never tried


class Rule(NamedTuple):
    """A member of that family. A place in line runs from 0 to 1."""

    trust: float = 1.0
    bonus: float = 0.0
    line: float = 0.0
    fill: float = 0.0
    shuffled: bool = False  # whether places are drawn in each step, or follow the fleet's order

    @property
    def name(self) -> str:
        return "bids" if self.trust else "requests"


REQUESTS = Rule(trust=0.0, bonus=1.0, line=0.5, shuffled=True)


def bids_from(
    server: Server, values: Array, legal: Array, more: Array | None = None
) -> tuple[Array, Array]:
    """The bids [N, ..., U] and the best free action [N, ...], from `values` [N, ..., A].

    An agent without a free action gets -1 for it, and bids against its best action. Graded
    options need what each action uses `more` than it must, [N, ..., A, K].
    """
    if more is None:
        uses = np.zeros((len(values), values.shape[-1]), bool)
        uses[:, server.options] = server.sizes > 0
        uses = uses.reshape(len(values), *[1] * (values.ndim - 2), -1)
    else:
        uses = np.asarray((more > 0).any(-1))
    values, free = np.where(legal, np.minimum(values.astype(float), 1e35), np.inf), legal & ~uses
    forced = np.asarray(~free.any(-1))
    without = np.where(free | forced[..., None], values, np.inf)
    bids = (without.min(-1, keepdims=True) - values[..., server.options]).clip(-_MOST, _MOST)
    bids = np.where((legal & uses)[..., server.options], bids, -np.inf)
    return np.ascontiguousarray(bids, float), np.where(forced, -1, without.argmin(-1))


@njit(inline="always")
def offer(
    options: Array,
    sizes: Array,
    rule: Rule,
    i: int,
    drawn: int,
    default: int,
    luck: float,
    offers: Array,
) -> int:
    """Turn agent `i`'s bids, in `offers` [N, U], into offers. Returns its action if refused.

    It has `drawn` an action from its policy, and `luck` from [0, 1).
    """
    place, asks = luck if rule.shuffled else i / len(offers), False
    for u, action in enumerate(options):
        if offers[i, u] > -np.inf:
            offers[i, u] *= rule.trust
            if action == drawn:
                offers[i, u] += sizes[i, u] * rule.bonus * (1 - rule.line * place)
                asks = True
            elif offers[i, u] > 0:
                offers[i, u] += sizes[i, u] * rule.fill * place
    return default if asks or rule.trust else drawn


@compiled()
def make_offers(
    options: Array,
    sizes: Array,
    rule: Rule,
    drawn: Array,
    default: Array,
    luck: Array,
    offers: Array,
) -> None:
    """`offer`, for all agents in B steps. `default` [B, N] receives their actions if refused."""
    for b in range(len(offers)):
        for i in range(offers.shape[1]):
            default[b, i] = offer(
                options,
                sizes[b % len(sizes)],
                rule,
                i,
                drawn[b, i],
                default[b, i],
                luck[b, i],
                offers[b],
            )
