"""A `Sink` in a process of its own, so that W&B starts on another core while torch is imported."""

import gc
import os
import pickle
import queue
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partialmethod
from typing import Any

from dcc.tracking.sink import Sink, say_failed

_WAITING: list["SinkProcess"] = []


class SinkProcess:
    """Has the methods of a `Sink`. Only `close` waits for it."""

    def __init__(self) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()", *sys.argv],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
            start_new_session=True,  # Ctrl-C is for the run to handle
        )
        self._pipe: Any = self._process.stdin
        self.is_open = True

    def _ask(self, method: str, *arguments: Any) -> None:
        try:
            if self.is_open:
                self._pipe.write(pickle.dumps((method, arguments)))
                self._pipe.flush()
        except OSError as error:
            self.is_open = False
            say_failed(error)

    open = partialmethod(_ask, "open")
    log_round = partialmethod(_ask, "log_round")
    log_result = partialmethod(_ask, "log_result")

    def close(self, status: int) -> None:
        self._ask("close", status)
        self.hang_up()
        self._process.wait()

    def hang_up(self) -> None:
        self.is_open = False
        with suppress(OSError):
            self._pipe.close()


@contextmanager
def started_early() -> Iterator[None]:
    """The first `new_sink` in this block is a process that has been starting since its top."""
    with suppress(OSError):
        _WAITING.append(SinkProcess())
    try:
        yield
    finally:
        while _WAITING:
            _WAITING.pop().hang_up()


def new_sink() -> Sink | SinkProcess:
    return _WAITING.pop() if _WAITING else Sink()


def serve() -> None:
    """The process. If the run is killed, it logs what it has been sent, and ends W&B's run."""
    gc.set_threshold(100_000)
    if hasattr(os, "nice"):
        os.nice(10)  # training's threads wait for each other, so none should wait for this
    del sys.argv[0]  # W&B records the run's command line
    calls: queue.SimpleQueue[tuple[str, tuple[Any, ...]]] = queue.SimpleQueue()

    def listen() -> None:
        with suppress(EOFError, pickle.UnpicklingError), open(os.dup(0), "rb") as pipe:
            while True:
                calls.put(pickle.load(pipe))
        calls.put(("close", (1,)))

    threading.Thread(target=listen, daemon=True).start()
    with suppress(Exception):  # what it would import later. The sink will say what is wrong.
        import pandas  # noqa: F401
        import wandb.sdk.launch.inputs.internal

        wandb.setup()
    sink, method = Sink(program=sys.argv[0], x_stats_pid=os.getppid()), ""
    while method != "close":
        method, arguments = calls.get()
        getattr(sink, method)(*arguments)
    gc.freeze()  # or the exit would first search all of it for garbage
