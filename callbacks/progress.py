"""Showing how far a run has come."""

import time
from datetime import timedelta

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

from dcc.compiling import seconds_compiling
from dcc.training.events import Callback, RoundEvent, StartEvent
from dcc.training.result import Result

_LINE_SECONDS = 10


class ProgressBar(Callback):
    """A bar on standard error, with the cost and the time left. A log file gets plain lines."""

    def __init__(self) -> None:
        self._bar: Progress | None = None

    def on_start(self, event: StartEvent) -> None:
        done, self._rounds = event.trainer.round, event.trainer.rounds
        self._console = Console(stderr=True)
        self._times: list[float] = []  # at which rounds ended, but for compiling
        self._printed = -float("inf")
        if self._console.is_interactive or self._console.is_jupyter:
            text = TextColumn("{task.description}", markup=False)
            self._bar = Progress(
                BarColumn(24), text, console=self._console, transient=True, redirect_stdout=False
            )
            label = f"round {done}/{self._rounds}"
            self._task = self._bar.add_task(label, total=self._rounds, completed=done)
            self._bar.start()

    def on_round(self, event: RoundEvent) -> None:
        self._times.append((now := time.monotonic()) - seconds_compiling())
        label = f"round {event.round}/{self._rounds}  estimated cost {event.estimated_cost:.5g}"
        if timed := len(self._times) - 1:  # the first round also loads code, so it sets no pace
            left = (self._times[-1] - self._times[0]) / timed * (self._rounds - event.round)
            label += f"  {timedelta(seconds=round(left))} left"
        if self._bar is not None:
            self._bar.update(self._task, completed=event.round, description=label)
        elif now - self._printed >= _LINE_SECONDS or event.round == self._rounds:
            self._console.out(label, highlight=False)
            self._printed = now

    def on_end(self, result: Result) -> None:
        self._close()

    def on_error(self, error: BaseException) -> None:
        self._close()

    def _close(self) -> None:
        if self._bar is not None:
            self._bar.stop()
            self._bar = None
