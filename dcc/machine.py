"""This machine's cores and memory."""

import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numba
import numpy as np
import psutil

from dcc.arrays import Array

_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")


def in_lanes(loop: Callable[..., None], items: int | Array, *arguments: Any) -> None:
    """Deal `items`, or as many numbers, out to numba's cores, as `loop(share, *arguments)`.

    The loop releases the GIL. This compiles in a third of the time of `prange`, and leaves no
    threads spinning against PyTorch's.
    """
    items = np.arange(items) if isinstance(items, int) else items
    lanes = max(1, min(_cores(), len(items)))
    first, *shares = (items[lane::lanes].copy() for lane in range(lanes))
    with ThreadPoolExecutor(lanes) as pool:
        others = [pool.submit(loop, share, *arguments) for share in shares]
        loop(first, *arguments)
        for other in others:
            other.result()


def _cores() -> int:
    """Numba's threads. Asking starts its OpenMP, which would overrule PyTorch's own number."""
    torch = sys.modules.get("torch")
    before = torch and torch.get_num_threads()
    cores = int(numba.get_num_threads())
    if torch and torch.get_num_threads() != before:
        torch.set_num_threads(before)
    return cores


def available_bytes() -> int:
    """This machine's memory, or its container's if that is less."""
    total = int(psutil.virtual_memory().total)
    try:
        return min(total, int(_CONTAINER_LIMIT.read_text()))
    except (OSError, ValueError):  # no container, or no limit on it
        return total
