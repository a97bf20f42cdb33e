"""Metrics as JSON Lines."""

import json
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from dcc.arrays import Array
from dcc.files.atomic import explained
from dcc.files.versions import DamagedError, check_version
from dcc.training import figures
from dcc.training.events import Callback, LearnEvent, MultiplierEvent, RoundEvent, StartEvent

VERSION = 1


class MetricsWriter(Callback):
    """Writes one line for each event to `path`, a round at a time.

    A run first drops the rows of rounds that it has yet to do, so resuming repeats none.
    Only round rows list every agent, to six digits, which keeps the file of a large fleet small.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)

    def on_start(self, event: StartEvent) -> None:
        self._clock = event.trainer.clock
        self._lines: list[str] = []
        with explained(self.path):
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with self.path.open("a+b") as file:
                file.seek(0)
                rows = _rows(file, self.path) if event.trainer.round else ()
                kept = [end for row, end in rows if row["round"] <= event.trainer.round]
                file.truncate(max(kept, default=0))

    def on_learn(self, event: LearnEvent) -> None:
        self._lines.append(line_of(figures.learn_row(event)))

    def on_multipliers(self, event: MultiplierEvent) -> None:
        self._lines.append(line_of(figures.multiplier_row(event, self._clock)))

    def on_round(self, event: RoundEvent) -> None:
        self._lines.append(line_of(figures.round_row(event, self._clock)))
        with explained(self.path), self.path.open("ab") as file:
            file.write("".join(self._lines).encode())
            file.flush()
            os.fsync(file.fileno())  # the checkpoint that follows vouches for these rows
        self._lines.clear()


def line_of(row: Mapping[str, Any]) -> str:
    lists = {name: _short(each) for name, each in row.items() if isinstance(each, np.ndarray)}
    return json.dumps({"format_version": VERSION, **row, **lists}, separators=(",", ":")) + "\n"


def read_metrics(path: Path) -> list[dict[str, Any]]:
    """The rows of a metrics file, which may be growing, or not yet there."""
    if not path.exists():
        return []
    with path.open("rb") as file:
        return [row for row, _ in _rows(file, path)]


def _rows(file: BinaryIO, path: Path) -> Iterator[tuple[dict[str, Any], int]]:
    """Each row, and the offset at which it ends. A last line that was cut short is no row."""
    end = 0
    for number, line in enumerate(file, start=1):
        if not line.endswith(b"\n"):
            return
        end += len(line)
        try:
            row = json.loads(line)
        except (ValueError, RecursionError):
            row = None
        if not isinstance(row, dict) or not isinstance(row.get("round"), int):
            raise DamagedError(f"{path}, line {number}, is damaged. Delete that line.")
        check_version(row, VERSION, path)
        yield row, end


def _short(values: Array) -> list[list[float | None]]:
    distinct, index = np.unique(values, return_inverse=True)  # a large fleet repeats most
    short = [figures.finite(float(f"{value:.6g}")) for value in distinct.tolist()]
    return list(np.array(short, object)[index].reshape(values.shape).tolist())
