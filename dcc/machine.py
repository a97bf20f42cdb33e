"""This machine's cores and memory."""

import os
import sys
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from functools import cache, partial
from pathlib import Path
from typing import Any

import numba
import numpy as np
import psutil

from dcc.arrays import Array

_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")
_RUNNING: set[Future[Any]] = set()
_PACE: dict[Callable[..., None], float] = {}  # seconds for an item
_BRIEF = 0.02  # seconds


def in_lanes(loop: Callable[..., None], items: int | Array, *arguments: Any) -> None:
    """Deal `items`, or as many numbers, out to numba's cores, as `loop(share, *arguments)`.

    The loop releases the GIL. This compiles in a third of the time of `prange`, and leaves no
    threads spinning against PyTorch's. Waking a thread takes 0.1 ms, so the caller takes a lane
    itself if the loop's last pace says that it will be brief.
    """
    count, start = items if isinstance(items, int) else len(items), time.perf_counter()
    lanes = _dealt(loop, items, arguments)
    is_brief = loop in _PACE and _PACE[loop] * count < _BRIEF
    own = lanes.pop() if is_brief else None
    _waited_for(lanes, meanwhile=own)
    if count:
        _PACE[loop] = (time.perf_counter() - start) / count


def in_long_lanes(loop: Callable[..., None], items: int | Array, *arguments: Any) -> None:
    """For a loop of any length: the caller only waits, so that it hears signals at once."""
    _waited_for(_dealt(loop, items, arguments))


def in_one_lane(loop: Callable[..., Any], *arguments: Any) -> Any:
    """As `in_long_lanes`, for a loop that cannot be dealt out."""
    return _waited_for([partial(loop, *arguments)])[0]


def has_abandoned_loops() -> bool:
    """Whether an interrupt has left loops running, for which Python would wait at its exit."""
    return not all(lane.done() for lane in _RUNNING)


def _dealt(loop: Callable[..., None], items: int | Array, arguments: Any) -> list[partial[Any]]:
    items = np.arange(items) if isinstance(items, int) else items
    lanes = max(1, min(cores(), len(items)))
    return [partial(loop, items[lane::lanes].copy(), *arguments) for lane in range(lanes)]


def _waited_for(calls: list[partial[Any]], meanwhile: partial[Any] | None = None) -> list[Any]:
    running = list(map(_threads(os.getpid()).submit, calls))
    _RUNNING.update(running)
    if meanwhile is not None:
        meanwhile()
    wait(running)
    _RUNNING.difference_update(running)
    return [lane.result() for lane in running]


@cache
def _threads(process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(4 * (os.cpu_count() or 1), "dcc-lane")


def cores() -> int:
    """Numba's threads. Asking starts its OpenMP, which would overrule PyTorch's own number."""
    torch = sys.modules.get("torch")
    before = torch and torch.get_num_threads()
    count = int(numba.get_num_threads())
    if torch and torch.get_num_threads() != before:
        torch.set_num_threads(before)
    return count


def available_bytes() -> int:
    """This machine's memory, or its container's if that is less."""
    total = int(psutil.virtual_memory().total)
    try:
        return min(total, int(_CONTAINER_LIMIT.read_text()))
    except (OSError, ValueError):  # no container, or no limit on it
        return total
