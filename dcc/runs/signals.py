"""Ctrl-C and SIGTERM: finish the round, save it, and say how to go on."""

import os
import signal
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

from dcc.runs.layout import resume_hint
from dcc.training.events import Callback, RoundEvent, StartEvent


class Interrupted(KeyboardInterrupt):
    """A signal has ended training. `status` is the exit status that a shell expects."""

    def __init__(self, message: str, number: int) -> None:
        super().__init__(message)
        self.status = 128 + number


class SignalGuard(Callback):
    """Within its `with` block, holds a first signal back until the round is saved.

    As a callback, it must come after the checkpoint. A second signal acts at once.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._received: int | None = None
        self._previous: dict[int, Any] = {}
        self._saved = 0

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                if signal.getsignal(number) not in (signal.SIG_IGN, None):
                    self._previous[number] = signal.signal(number, self._receive)
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, handler)
        if self._received is None or isinstance(error, Interrupted):
            return
        if error is None:  # too late to stop this run, but whatever comes after it should stop
            raise Interrupted(f"Stopped. The run in {self._folder} is finished.", self._received)
        # Compiled code wraps an interrupt in an error of its own, and workers die of the signal.
        raise self._interrupted(self._received) from error

    def on_start(self, event: StartEvent) -> None:
        self._saved = event.trainer.round

    def on_round(self, event: RoundEvent) -> None:
        self._saved = event.round
        if self._received is not None:
            raise self._interrupted(self._received)

    def _receive(self, number: int, frame: object) -> None:
        if self._received is not None:
            raise self._interrupted(number)
        self._received = number
        again = "Press Ctrl-C again" if number == signal.SIGINT else f"Run kill {os.getpid()} again"
        with suppress(OSError):  # not print, which the signal may have interrupted
            os.write(2, f"\nFinishing this round, to save it. {again} to stop now.\n".encode())

    def _interrupted(self, number: int) -> Interrupted:
        message = f"Stopped, with the run saved up to round {self._saved}."
        return Interrupted(f"{message} {resume_hint(self._folder)}", number)
