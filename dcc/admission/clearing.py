"""Choosing among one step's bids, in compiled loops. It is a knapsack, solved in three stages:

1. Bidders queue by their best bid per unit of size. On one resource, the server takes the head of
   the queue that maximises (sum of its bids) - f(its load). With equal weights that is optimal.
2. Each other bidder in turn gets the option whose bid most exceeds the cost that it adds, if any.
3. With unlike weights or several resources, and few bidders, one may take another's place while
   that gains. The other then gets the best option that is left.

Where options are graded amounts, the first stage hands out one step up at a time instead, to the
agent that offers most for each unit of it. In the second, each agent may change its option.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import njit

from dcc.arrays import Array
from dcc.compiling import compiled

DEFAULT = -1
"""In place of an option: the agent is not served, and takes its best action without a resource."""

MOST_SWAPPING = 64  # bidders, up to which the third stage runs
SWEEPS = 8  # of that stage, at most
_MOST_TRIES = 1_000_000  # at fitting forced uses
_AGENT = (1 << 32) - 1  # the bits of a key that number its agent

# These allocate nothing. Counting references to the market's arrays would take most of their time.
_step = compiled(error_model="numpy", _nrt=False)
_inner = njit(error_model="numpy", _nrt=False, forceinline=True)


class Market(NamedTuple):
    """One step, as a `Server` sees it. Its fields are the server's, for this step's slot."""

    amounts: Array  # [N, U, K]
    sizes: Array  # [N, U]
    room: Array  # [K]
    unit: Array  # [K]
    costs: Array  # [K, X]
    flattest: Array  # [K, X]
    mean_weight: Array  # [K]
    lightest: Array  # [K]
    heaviest: Array  # [K]
    graded: bool
    heap: Array  # [N] room to work in


@compiled(inline="always")
def market_of(server: Any, step: int, amounts: Array, sizes: Array, heap: Array) -> Market:
    slot = step % len(server.room)
    tables = server.room[slot], server.unit, server.costs[slot], server.flattest[slot]
    weights = server.mean_weight, server.lightest, server.heaviest
    return Market(amounts, sizes, *tables, *weights, server.graded, heap)


@_step
def rank(market: Market, bids: Array, forced: Array, keys: Array) -> int:
    """Fill `keys` with one for each bidder, whose order is the queue's. Returns their number.

    A key holds the bid per unit in single precision, and below that the agent, which breaks ties.
    Forced agents come first, those with the fewest options at their head.
    """
    sizes, count, floor = market.sizes, 0, 0.0
    for k in range(len(market.room)):  # only where f falls can a bid of 0 or less be served
        floor = min(floor, market.flattest[k, 0] * market.mean_weight[k])
    for i in range(len(forced)):
        best = -np.inf
        for u in range(bids.shape[1]):
            best = max(best, bids[i, u] / sizes[i, u]) if bids[i, u] > -np.inf else best
        best = min(best, 1e36)
        if forced[i]:
            best = 3e38
            for u in range(bids.shape[1]):
                best *= 0.99 if bids[i, u] > -np.inf else 1.0
        keys[count] = _key(best, i)
        count += best > floor
    return count


@_inner
def _key(offer: float, i: int) -> int:
    bits = np.int64(np.float32(-offer).view(np.int32))
    return int(((bits ^ ((bits >> 31) & 0x7FFFFFFF)) << 32) | i)


@_step
def clear(
    market: Market,
    queue: Array,
    bids: Array,
    forced: Array,
    served: Array,
    prices: Array,
    load: Array,
) -> None:
    """Fill in who is `served` [N], the `prices` [K] and the `load` [K].

    They begin at `DEFAULT`, 0 and the load that is held whatever the answers, which must fit.
    A clearing price is per unit of load: the most that a refused agent offered for the resource,
    or the slope of f below the load if that is more.
    """
    head, alone = 0, len(load) == 1 and not market.graded
    while head < len(queue) and forced[queue[head] & _AGENT]:
        _take_best(market, queue[head] & _AGENT, bids, -np.inf, served, load)
        head += 1
    if alone:
        head = _take_head(market, queue, head, bids, served, load)
    else:
        _repack(market, queue[:head], bids, served, load)
    if market.graded:
        _step_up(market, queue[head:], bids, served, load)
    for place in range(head, len(queue)):
        if alone and _is_hopeless(market, queue[place], load[0]):
            break
        _put(market, queue[place] & _AGENT, DEFAULT, served, load)
        _take_best(market, queue[place] & _AGENT, bids, 0.0, served, load)
    if len(queue) <= MOST_SWAPPING and not (alone and market.lightest[0] == market.heaviest[0]):
        for _ in range(SWEEPS):
            if not _swap(market, queue, bids, forced, served, load):
                break
    for k in range(len(load)):
        last = min(load[k], market.mean_weight[k])
        if last > 1e-9 * market.lightest[k]:
            prices[k] = (_cost(market, k, load[k]) - _cost(market, k, load[k] - last)) / last
    for place in range(head if alone and len(queue) > MOST_SWAPPING else 0, len(queue)):
        i = queue[place] & _AGENT
        if served[i] == DEFAULT or market.graded:
            for u in range(bids.shape[1]):
                offer = _per_unit(market, i, served[i], u, bids)
                for k in range(len(load)):
                    if market.amounts[i, u, k] > 0:
                        prices[k] = max(prices[k], offer / market.mean_weight[k])
            if alone:
                break


@_step
def sort_and_clear(
    market: Market,
    keys: Array,
    bids: Array,
    forced: Array,
    served: Array,
    prices: Array,
    load: Array,
) -> None:
    """All of one step, for compiled callers. `keys` [N] is room to work in."""
    queue = keys[: rank(market, bids, forced, keys)]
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
    clear(market, queue, bids, forced, served, prices, load)


@compiled()
def sorted_and_cleared(
    server: Any, demand: Any, bids: Array, forced: Array, served: Array, prices: Array
) -> None:
    """`sort_and_clear`, for each step of a batch."""
    keys, heap = np.empty((2, forced.shape[1]), np.int64)
    for b in range(len(bids)):
        own = b % len(demand.sizes)
        market = market_of(server, demand.slot[b], demand.amounts[own], demand.sizes[own], heap)
        sort_and_clear(
            market, keys, bids[b], forced[b], served[b], prices[b], demand.held[b].copy()
        )


@_step
def _step_up(market: Market, queue: Array, bids: Array, served: Array, load: Array) -> None:
    """Stage 1 for graded amounts. A key in the heap may be too good, until it comes to the top."""
    heap, size = market.heap, len(queue)
    for place in range(size):
        heap[place] = queue[place]
    while size:
        i, best, most = heap[0] & _AGENT, DEFAULT, 0.0
        own = served[i]
        _put(market, i, DEFAULT, served, load)
        paid, has = (
            (0.0, 0.0) if own == DEFAULT else (_added(market, i, own, load), market.sizes[i, own])
        )
        for u in range(bids.shape[1]):
            offer = _per_unit(market, i, own, u, bids)
            if offer > -np.inf:
                gain = offer - (_added(market, i, u, load) - paid) / (market.sizes[i, u] - has)
                best, most = (u, gain) if gain > most else (best, most)
        if best == DEFAULT:
            size -= 1
            key = heap[size]
        else:
            key = _key(min(_per_unit(market, i, own, best, bids), 1e36), i)
            own = best if key <= heap[0] else own
        _put(market, i, own, served, load)
        place = 0
        while 2 * place + 1 < size:
            child = 2 * place + 1
            child += child + 1 < size and heap[child + 1] < heap[child]
            if key <= heap[child]:
                break
            heap[place], place = heap[child], child
        heap[place] = key


@_inner
def _per_unit(market: Market, i: int, own: int, option: int, bids: Array) -> float:
    """What agent `i` offers for each unit of size by which `option` exceeds its `own`."""
    bid, size = (0.0, 0.0) if own == DEFAULT else (bids[i, own], market.sizes[i, own])
    more = market.sizes[i, option] - size
    return float((bids[i, option] - bid) / more) if more > 0 else -np.inf


@_step
def _repack(market: Market, forced: Array, bids: Array, served: Array, load: Array) -> None:
    """If one of the `forced` is left over, look for any way to fit them all, depth first."""
    left_over = False
    for key in forced:
        left_over |= served[key & _AGENT] == DEFAULT
    if not left_over:
        return
    for key in forced:
        _put(market, key & _AGENT, DEFAULT, served, load)
    depth = 0
    for _ in range(_MOST_TRIES):
        if not 0 <= depth < len(forced):
            return
        i, following = forced[depth] & _AGENT, DEFAULT
        tried = served[i]
        _put(market, i, DEFAULT, served, load)
        for u in range(bids.shape[1] - 1, tried, -1):
            if bids[i, u] > -np.inf and _added(market, i, u, load) < np.inf:
                following = u
        _put(market, i, following, served, load)
        depth += -1 if following == DEFAULT else 1


@_step
def _take_head(
    market: Market, queue: Array, first: int, bids: Array, served: Array, load: Array
) -> int:
    """Stage 1, passing over bidders that do not fit. Returns where the rest of the queue begins."""
    amounts, room, total = market.amounts, market.room[0], load[0]
    worth, most, end, reached = 0.0, -_cost(market, 0, total), first, first
    for place in range(first, len(queue)):
        if _is_hopeless(market, queue[place], total):
            break
        i, best, reached = queue[place] & _AGENT, 0, place + 1
        for u in range(1, bids.shape[1]):
            best = u if bids[i, u] > bids[i, best] else best
        if total + amounts[i, best, 0] <= room:
            served[i], total, worth = best, total + amounts[i, best, 0], worth + bids[i, best]
            surplus = worth - _cost(market, 0, total)
            if surplus > most:
                most, end, load[0] = surplus, reached, total
    for place in range(end, reached):
        served[queue[place] & _AGENT] = DEFAULT
    return end


@_inner
def _is_hopeless(market: Market, key: int, load: float) -> bool:
    """Whether neither this bidder nor any later one can gain, on the only resource."""
    bits = key >> 32
    offer = -np.int32(bits ^ ((bits >> 31) & 0x7FFFFFFF)).view(np.float32) / market.mean_weight[0]
    slope = market.flattest[0, int(load / market.unit[0] + 1e-9)]
    return bool(load + market.lightest[0] > market.room[0] or offer + 1e-6 * abs(offer) < slope)


@_inner
def _take_best(
    market: Market, i: int, bids: Array, least: float, served: Array, load: Array
) -> float:
    """Serve agent `i` its best option, if that gains more than `least`. Returns the gain."""
    best = DEFAULT
    for u in range(bids.shape[1]):
        gain = bids[i, u] - _added(market, i, u, load) if bids[i, u] > -np.inf else -np.inf
        if gain > least:
            best, least = u, gain
    _put(market, i, best, served, load)
    return least


@_step
def _swap(
    market: Market, queue: Array, bids: Array, forced: Array, served: Array, load: Array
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
            if outside and market.sizes[i, held] == failed_size and bids[i, held] <= failed_bid:
                continue  # a better bid for as much has just failed
            before = _leave(market, i, bids, forced, served, load)
            before += _leave(market, j, bids, forced, served, load)
            after = bids[i, held] - _added(market, i, held, load)
            if after > -np.inf:
                _put(market, i, held, served, load)
                after += _take_best(market, j, bids, -np.inf if forced[j] else 0.0, served, load)
            if after - before > 1e-9 * abs(after):
                changed, failed_bid = True, -np.inf
            else:
                if outside:
                    failed_bid, failed_size = bids[i, held], market.sizes[i, held]
                _put(market, i, own, served, load)
                _put(market, j, held, served, load)
    return changed


@_inner
def _leave(market: Market, i: int, bids: Array, forced: Array, served: Array, load: Array) -> float:
    """Take agent `i` off its option. Returns what serving it had gained."""
    own = served[i]
    if own == DEFAULT:
        return -np.inf if forced[i] else 0.0
    _put(market, i, DEFAULT, served, load)
    return float(bids[i, own] - _added(market, i, own, load))


@_inner
def _put(market: Market, i: int, option: int, served: Array, load: Array) -> None:
    for k in range(len(load)):
        if served[i] != DEFAULT:
            load[k] -= market.amounts[i, served[i], k]
        if option != DEFAULT:
            load[k] += market.amounts[i, option, k]
    served[i] = option


@_inner
def _added(market: Market, i: int, option: int, load: Array) -> float:
    """What serving this option adds to the fleet's cost: infinity, if it does not fit."""
    added = 0.0
    for k in range(len(load)):
        amount = market.amounts[i, option, k]
        if amount > 0:
            if load[k] + amount > market.room[k]:
                added = np.inf
            else:
                added += _cost(market, k, load[k] + amount) - _cost(market, k, load[k])
    return added


@_inner
def _cost(market: Market, k: int, load: float) -> float:
    place = load / market.unit[k]
    entry = min(int(place + 1e-9), market.costs.shape[1] - 2)
    beyond, below = place - entry, market.costs[k, entry]
    return float(below + beyond * (market.costs[k, entry + 1] - below) if beyond > 1e-9 else below)
