"""This machine's cores and memory."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numba
import psutil

_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")


def in_lanes(loop: Callable[..., None], count: int, *arguments: Any) -> None:
    """Call `loop(lane, lanes, *arguments)` on one thread for each of numba's cores.

    The loop releases the GIL and works on the items `range(lane, count, lanes)`. This compiles in
    a third of the time of `prange`, and leaves no threads spinning against PyTorch's.
    """
    lanes = min(numba.get_num_threads(), count)
    if lanes <= 1:
        loop(0, 1, *arguments)
        return
    with ThreadPoolExecutor(lanes - 1) as pool:
        others = [pool.submit(loop, lane, lanes, *arguments) for lane in range(1, lanes)]
        loop(0, lanes, *arguments)
        for other in others:
            other.result()


def available_bytes() -> int:
    """This machine's memory, or its container's if that is less."""
    total = int(psutil.virtual_memory().total)
    try:
        return min(total, int(_CONTAINER_LIMIT.read_text()))
    except (OSError, ValueError):  # no container, or no limit on it
        return total
