"""Choosing among one step's bids, in compiled loops. It is a knapsack, solved in three stages:

1. Bidders queue by their best bid per unit of size. On one resource, the server takes the head of
   the queue that maximises (sum of its bids) - f(its load). With equal weights that is optimal.
2. Each other bidder in turn gets the option whose bid most exceeds the cost that it adds, if any.
3. With unlike weights or several resources, and few bidders, one may take another's place while
   that gains. The other then gets the best option that is left.
"""

from typing import Any

import numpy as np
from numba import njit

from dcc.arrays import Array

DEFAULT = -1
"""In place of an option: the agent is not served, and takes its best action without a resource."""

MOST_SWAPPING = 64  # bidders, up to which the third stage runs
SWEEPS = 8  # of that stage, at most
_MOST_TRIES = 1_000_000  # at fitting forced uses
_AGENT = (1 << 32) - 1  # the bits of a key that number its agent

# These allocate nothing. Counting references to the server's arrays would take most of their time.
_step = njit(cache=True, error_model="numpy", _nrt=False)
_inner = njit(error_model="numpy", _nrt=False, forceinline=True)


@_step
def rank(server: Any, bids: Array, forced: Array, keys: Array) -> int:
    """Fill `keys` with one for each bidder, whose order is the queue's. Returns their number.

    A key holds the bid per unit in single precision, and below that the agent, which breaks ties.
    Forced agents come first, those with the fewest options at their head.
    """
    sizes, count, floor = server.sizes, 0, 0.0
    for k in range(len(server.room)):  # only where f falls can a bid of 0 or less be served
        floor = min(floor, server.flattest[k, 0] * server.mean_weight[k])
    for i in range(len(forced)):
        best = -np.inf
        for u in range(bids.shape[1]):
            best = max(best, bids[i, u] / sizes[i, u]) if bids[i, u] > -np.inf else best
        best = min(best, 1e36)
        if forced[i]:
            best = 3e38
            for u in range(bids.shape[1]):
                best *= 0.99 if bids[i, u] > -np.inf else 1.0
        bits = np.int64(np.float32(-best).view(np.int32))
        keys[count] = ((bits ^ ((bits >> 31) & 0x7FFFFFFF)) << 32) | i
        count += best > floor
    return count


@_step
def clear(
    server: Any, queue: Array, bids: Array, forced: Array, served: Array, prices: Array, load: Array
) -> None:
    """Fill in who is `served` [N], the `prices` [K] and the `load` [K], from `DEFAULT` and 0.

    A clearing price is per unit of load: the most that a refused agent offered for the resource,
    or the slope of f below the load if that is more.
    """
    head, alone = 0, len(load) == 1
    while head < len(queue) and forced[queue[head] & _AGENT]:
        _take_best(server, queue[head] & _AGENT, bids, -np.inf, served, load)
        head += 1
    if alone:
        head = _take_head(server, queue, head, bids, served, load)
    else:
        _repack(server, queue[:head], bids, served, load)
    for place in range(head, len(queue)):
        if alone and _is_hopeless(server, queue[place], load[0]):
            break
        _take_best(server, queue[place] & _AGENT, bids, 0.0, served, load)
    if len(queue) <= MOST_SWAPPING and not (alone and server.lightest[0] == server.heaviest[0]):
        for _ in range(SWEEPS):
            if not _swap(server, queue, bids, forced, served, load):
                break
    for k in range(len(load)):
        last = min(load[k], server.mean_weight[k])
        if last > 1e-9 * server.lightest[k]:
            prices[k] = (_cost(server, k, load[k]) - _cost(server, k, load[k] - last)) / last
    for place in range(head if alone and len(queue) > MOST_SWAPPING else 0, len(queue)):
        i = queue[place] & _AGENT
        if served[i] == DEFAULT:
            for u in range(bids.shape[1]):
                for k in range(len(load)):
                    if server.amounts[i, u, k] > 0:
                        offer = bids[i, u] / server.sizes[i, u] / server.mean_weight[k]
                        prices[k] = max(prices[k], offer)
            if alone:
                break


@_step
def sort_and_clear(
    server: Any, keys: Array, bids: Array, forced: Array, served: Array, prices: Array, load: Array
) -> None:
    """All of one step, for compiled callers. `keys` [N] is room to work in."""
    queue = keys[: rank(server, bids, forced, keys)]
    gap = 1
    while gap < len(queue) // 9:
        gap = 3 * gap + 1
    while gap:  # Shell's sort, which needs no memory and is quick on a few keys
        for end in range(gap, len(queue)):
            key, place = queue[end], end
            while place >= gap and queue[place - gap] > key:
                queue[place] = queue[place - gap]
                place -= gap
            queue[place] = key
        gap //= 3
    clear(server, queue, bids, forced, served, prices, load)


@njit(cache=True)
def sorted_and_cleared(
    server: Any, bids: Array, forced: Array, served: Array, prices: Array
) -> None:
    """`sort_and_clear`, for each step of a batch."""
    keys, loads = np.empty(forced.shape[1], np.int64), np.zeros(prices.shape)
    for b in range(len(bids)):
        sort_and_clear(server, keys, bids[b], forced[b], served[b], prices[b], loads[b])


@_step
def _repack(server: Any, forced: Array, bids: Array, served: Array, load: Array) -> None:
    """If one of the `forced` is left over, look for any way to fit them all, depth first."""
    left_over = False
    for key in forced:
        left_over |= served[key & _AGENT] == DEFAULT
    if not left_over:
        return
    for key in forced:
        _put(server, key & _AGENT, DEFAULT, served, load)
    depth = 0
    for _ in range(_MOST_TRIES):
        if not 0 <= depth < len(forced):
            return
        i, following = forced[depth] & _AGENT, DEFAULT
        tried = served[i]
        _put(server, i, DEFAULT, served, load)
        for u in range(bids.shape[1] - 1, tried, -1):
            if bids[i, u] > -np.inf and _added(server, i, u, load) < np.inf:
                following = u
        _put(server, i, following, served, load)
        depth += -1 if following == DEFAULT else 1


@_step
def _take_head(
    server: Any, queue: Array, first: int, bids: Array, served: Array, load: Array
) -> int:
    """Stage 1, passing over bidders that do not fit. Returns where the rest of the queue begins."""
    amounts, room, total = server.amounts, server.room[0], load[0]
    worth, most, end, reached = 0.0, -_cost(server, 0, total), first, first
    for place in range(first, len(queue)):
        if _is_hopeless(server, queue[place], total):
            break
        i, best, reached = queue[place] & _AGENT, 0, place + 1
        for u in range(1, bids.shape[1]):
            best = u if bids[i, u] > bids[i, best] else best
        if total + amounts[i, best, 0] <= room:
            served[i], total, worth = best, total + amounts[i, best, 0], worth + bids[i, best]
            surplus = worth - _cost(server, 0, total)
            if surplus > most:
                most, end, load[0] = surplus, reached, total
    for place in range(end, reached):
        served[queue[place] & _AGENT] = DEFAULT
    return end


@_inner
def _is_hopeless(server: Any, key: int, load: float) -> bool:
    """Whether neither this bidder nor any later one can gain, on the only resource."""
    bits = key >> 32
    offer = -np.int32(bits ^ ((bits >> 31) & 0x7FFFFFFF)).view(np.float32) / server.mean_weight[0]
    slope = server.flattest[0, int(load / server.unit[0] + 1e-9)]
    return bool(load + server.lightest[0] > server.room[0] or offer + 1e-6 * abs(offer) < slope)


@_inner
def _take_best(server: Any, i: int, bids: Array, least: float, served: Array, load: Array) -> float:
    """Serve agent `i` its best option, if that gains more than `least`. Returns the gain."""
    best = DEFAULT
    for u in range(bids.shape[1]):
        gain = bids[i, u] - _added(server, i, u, load) if bids[i, u] > -np.inf else -np.inf
        if gain > least:
            best, least = u, gain
    _put(server, i, best, served, load)
    return least


@_step
def _swap(
    server: Any, queue: Array, bids: Array, forced: Array, served: Array, load: Array
) -> bool:
    """One sweep of stage 3. Returns whether it changed anything."""
    changed = False
    for other in queue:
        j, failed_bid, failed_size = other & _AGENT, -np.inf, 0.0
        for key in queue:
            i, held = key & _AGENT, served[j]
            if held == DEFAULT:
                break
            own = served[i]
            if i == j or own == held or bids[i, held] == -np.inf:
                continue
            outside = own == DEFAULT and not forced[i]
            if outside and server.sizes[i, held] == failed_size and bids[i, held] <= failed_bid:
                continue  # a better bid for as much has just failed
            before = _leave(server, i, bids, forced, served, load)
            before += _leave(server, j, bids, forced, served, load)
            after = bids[i, held] - _added(server, i, held, load)
            if after > -np.inf:
                _put(server, i, held, served, load)
                after += _take_best(server, j, bids, -np.inf if forced[j] else 0.0, served, load)
            if after - before > 1e-9 * abs(after):
                changed, failed_bid = True, -np.inf
            else:
                if outside:
                    failed_bid, failed_size = bids[i, held], server.sizes[i, held]
                _put(server, i, own, served, load)
                _put(server, j, held, served, load)
    return changed


@_inner
def _leave(server: Any, i: int, bids: Array, forced: Array, served: Array, load: Array) -> float:
    """Take agent `i` off its option. Returns what serving it had gained."""
    own = served[i]
    if own == DEFAULT:
        return -np.inf if forced[i] else 0.0
    _put(server, i, DEFAULT, served, load)
    return float(bids[i, own] - _added(server, i, own, load))


@_inner
def _put(server: Any, i: int, option: int, served: Array, load: Array) -> None:
    for k in range(len(load)):
        if served[i] != DEFAULT:
            load[k] -= server.amounts[i, served[i], k]
        if option != DEFAULT:
            load[k] += server.amounts[i, option, k]
    served[i] = option


@_inner
def _added(server: Any, i: int, option: int, load: Array) -> float:
    """What serving this option adds to the fleet's cost: infinity, if it does not fit."""
    added = 0.0
    for k in range(len(load)):
        amount = server.amounts[i, option, k]
        if amount > 0:
            if load[k] + amount > server.room[k]:
                added = np.inf
            else:
                added += _cost(server, k, load[k] + amount) - _cost(server, k, load[k])
    return added


@_inner
def _cost(server: Any, k: int, load: float) -> float:
    place = load / server.unit[k]
    entry = int(place + 1e-9)
    beyond, below = place - entry, server.costs[k, entry]
    return float(below + beyond * (server.costs[k, entry + 1] - below) if beyond > 1e-9 else below)
