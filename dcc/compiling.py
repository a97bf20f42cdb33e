"""Compiled loops, and their cache on disk."""

import hashlib
import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

from numba import njit
from numba.core import event
from numba.core.caching import NullCache
from numba.extending import is_jitted


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """`numba.njit`, cached where there is a folder to write to.

    Numba would keep a loop until its own file changes. But the loop holds copies of the functions
    and constants that it takes from other files, so those count too.
    """

    def decorate(function: Callable[..., Any]) -> Any:
        loop = njit(**options)(function)
        if is_jitted(loop):  # unless NUMBA_DISABLE_JIT is set
            try:
                loop.enable_caching()
                loop._cache._cache_file._source_stamp = _stamp(function.__module__)
            except (RuntimeError, OSError):
                _say_uncached()
        return loop

    return decorate


class _Watch(event.Listener):
    """Hears of each function that numba compiles, and not of those that it finds in its cache."""

    def __init__(self) -> None:
        self.seconds, self._depth = 0.0, 0
        self.aloud = self._said = False

    def on_start(self, event: Any) -> None:
        if not self._depth:
            self._since = time.monotonic()
        self._depth += 1
        kept = not isinstance(event.data["dispatcher"]._cache, NullCache)
        if self.aloud and kept and not self._said:
            self._said = True
            print("Compiling loops. Later runs will find them ready.", file=sys.stderr, flush=True)

    def on_end(self, event: Any) -> None:
        self._depth -= 1
        if not self._depth:
            self.seconds += time.monotonic() - self._since


_WATCH = _Watch()
event.register("numba:compile", _WATCH)


def seconds_compiling() -> float:
    """So far, in this process."""
    return _WATCH.seconds


@contextmanager
def announced(aloud: bool = True) -> Iterator[None]:
    """If loops are compiled in this block, say so, once for the process."""
    _WATCH.aloud = aloud
    try:
        yield
    finally:
        _WATCH.aloud = False


@cache
def _stamp(name: str) -> str:
    """A digest of a module's source, and of what it has imported for its loops."""
    module = sys.modules[name]
    values = vars(module).values()
    homes = {value.py_func.__module__ for value in values if is_jitted(value)} - {name}
    constants = [value for value in values if type(value) in (int, float)]
    borrowed = repr([*map(_stamp, sorted(homes)), *constants])
    return hashlib.sha256(Path(str(module.__file__)).read_bytes() + borrowed.encode()).hexdigest()


@cache
def _say_uncached() -> None:
    logging.getLogger("dcc").warning(
        "There is no folder in which to keep compiled loops, so each run compiles them again. "
        "Set NUMBA_CACHE_DIR to one that you can write to."
    )
