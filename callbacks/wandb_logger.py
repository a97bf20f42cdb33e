"""Logging to Weights & Biases."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from dcc.callbacks import wandb_records as records
from dcc.settings import configurable
from dcc.tracking.process import SinkProcess, new_sink
from dcc.tracking.sink import Options, Sink, say_failed
from dcc.training.events import Callback, LearnEvent, MultiplierEvent, RoundEvent, StartEvent
from dcc.training.result import Result


@configurable
class WandbLogger(Callback):
    """Logs settings, all three timescales, a table of the agents and the final policy.

    It joins the run that is open, or else opens one: online if the user is logged in, and
    otherwise offline, unless `WANDB_MODE` decides. It never prompts, and never ends training.
    """

    project: str | None = None
    """By default `WANDB_PROJECT`, or else "dcc"."""

    entity: str | None = None
    """The user or team that owns the project."""

    group: str | None = None
    """A label shared by runs that belong together."""

    name: str | None = None
    """The run's name. By default W&B makes one up."""

    tags: Sequence[str] = ()
    """Labels to filter runs by."""

    quiet: bool = False
    """Whether to silence W&B's own messages, and the sync command."""

    state_file: Path | None = None
    """Where to note the W&B run and its last round, so that a resumed run continues it."""

    def __post_init__(self) -> None:
        self._sink: Sink | SinkProcess = Sink()
        self._rows: list[dict[str, Any]] = []

    def on_start(self, event: StartEvent) -> None:
        self.__post_init__()
        if os.environ.get("WANDB_MODE") == "disabled":
            return
        with self._forgiving():
            self._records, config = records.Records(event.trainer), records.config(event)
            self._sink = new_sink()
            options = Options(*(getattr(self, name) for name in Options._fields))
            self._sink.open(options, config, records.AXES)

    def on_learn(self, event: LearnEvent) -> None:
        if self._sink.is_open:
            with self._forgiving():
                self._rows.append(self._records.learn(event))

    def on_multipliers(self, event: MultiplierEvent) -> None:
        if self._sink.is_open:
            with self._forgiving():
                self._rows.append(self._records.multipliers(event))

    def on_round(self, event: RoundEvent) -> None:
        rows, self._rows = self._rows, []
        if self._sink.is_open:
            with self._forgiving():
                self._sink.log_round([*rows, self._records.round(event)], event.round)

    def on_end(self, result: Result) -> None:
        if self._sink.is_open:
            with self._forgiving(), records.policy_files(result) as folder:
                self._sink.log_result(records.summary(result), records.agent_table(result), folder)
                self._close(0)  # while the folder is still there
        self._close(0)

    def on_error(self, error: BaseException) -> None:
        self._close(1)

    def _close(self, status: int) -> None:
        sink, self._sink = self._sink, Sink()
        sink.close(status)

    @contextmanager
    def _forgiving(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            say_failed(error)
            self._close(1)
