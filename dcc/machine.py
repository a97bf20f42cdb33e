"""This machine's cores and memory."""

import os
import sys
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


def in_lanes(loop: Callable[..., None], items: int | Array, *arguments: Any) -> None:
    """Deal `items`, or as many numbers, out to numba's cores, as `loop(share, *arguments)`.

    The loop releases the GIL. This compiles in a third of the time of `prange`, and leaves no
    threads spinning against PyTorch's. The caller only waits, so that it hears signals at once.
    """
    items = np.arange(items) if isinstance(items, int) else items
    lanes = max(1, min(cores(), len(items)))
    _waited_for([partial(loop, items[lane::lanes].copy(), *arguments) for lane in range(lanes)])


def in_one_lane(loop: Callable[..., Any], *arguments: Any) -> Any:
    """As `in_lanes`, for a long loop that cannot be dealt out."""
    return _waited_for([partial(loop, *arguments)])[0]


def has_abandoned_loops() -> bool:
    """Whether an interrupt has left loops running, for which Python would wait at its exit."""
    return not all(lane.done() for lane in _RUNNING)


def _waited_for(calls: list[partial[Any]]) -> list[Any]:
    running = list(map(_threads(os.getpid()).submit, calls))
    _RUNNING.update(running)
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
