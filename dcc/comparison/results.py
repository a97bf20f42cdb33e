"""What a comparison found, and its files."""

import itertools
import json
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean
from typing import TYPE_CHECKING, Any, NamedTuple

import dcc
from dcc.comparison.grid import Cell
from dcc.errors import InputError
from dcc.files.atomic import write_atomic
from dcc.files.cells import write_csv
from dcc.files.versions import DamagedError, read_json
from dcc.intervals import t_interval
from dcc.runs import layout
from dcc.runs.folder import load_run
from dcc.training.result import SUMMARY_VERSION
from dcc.training.views import as_plain_html

if TYPE_CHECKING:
    from pandas import DataFrame

VERSION = 1
INDEX, CELLS, DIFFERENCES = layout.COMPARISON, "cells.csv", "differences.csv"
_KEY = "method", "devices", "seed"


class Outcome(NamedTuple):
    """One cell: a row of `cells.csv`. Without a `cost` it failed, or has yet to finish."""

    method: str
    devices: int
    seed: int
    folder: Path
    cost: float | None = None
    cost_interval: float | None = None
    long_run_cost: float | None = None
    never_cost: float | None = None
    lower_bound: float | None = None
    gap: float | None = None
    fairness: float | None = None
    learning_steps: int | None = None
    evaluation_steps: int | None = None
    error: str | None = None
    peak_load: float | None = None  # of the resource with the highest
    overload_chance: float | None = None
    refused_share: float | None = None
    kinds: int | None = None  # under `pool`, where `learning_steps` are a kind's

    @classmethod
    def read(
        cls, method: str, devices: int, seed: int, folder: Path, error: str | None
    ) -> "Outcome":
        """The cell with the figures of its run's summary, if it has one and no `error`."""
        summary = {}
        if error is None and (folder / layout.SUMMARY).exists():
            try:
                summary = read_json(folder / layout.SUMMARY, SUMMARY_VERSION)
            except InputError as damage:
                error = str(damage)
        if isinstance(pool := summary.get("pool"), dict):
            summary["kinds"] = pool.get("kinds")
        figures = {name: summary.get(name) for name in cls._fields[4:] if name != "error"}
        figures = {name: max(x) if isinstance(x, list) else x for name, x in figures.items()}
        return cls(method, devices, seed, folder, **figures, error=error)


class Difference(NamedTuple):
    """`method`'s cost minus `reference`'s, over the seeds that both finished."""

    devices: int
    method: str
    reference: str
    pairs: int
    difference: float
    low: float | None  # the ends of a 95% t interval
    high: float | None
    relative: float | None  # as a share of the reference's cost
    wins: int  # pairs in which `method` costs less


@dataclass(frozen=True)
class Comparison:
    """The `cells` of a comparison. Printing it gives the table."""

    folder: Path
    cells: Sequence[Outcome]

    @classmethod
    def of(cls, folder: Path, cells: Iterable[Cell], errors: Mapping[Path, str]) -> "Comparison":
        read = (
            Outcome.read(c.method, c.devices, c.seed, c.folder, errors.get(c.folder)) for c in cells
        )
        return cls(folder, list(read))

    @property
    def methods(self) -> list[str]:
        """The labels, in the order given. The table compares each with the first."""
        return list(dict.fromkeys(cell.method for cell in self.cells))

    @property
    def devices(self) -> list[int]:
        return sorted({cell.devices for cell in self.cells})

    @property
    def failed(self) -> list[Outcome]:
        return [cell for cell in self.cells if cell.error is not None]

    def finished(self, method: str, devices: int) -> list[Outcome]:
        """The cells of one method at one size that have a cost."""
        return [c for c in self.cells if c[:2] == (method, devices) and c.cost is not None]

    def difference(self, method: str, reference: str, devices: int) -> Difference | None:
        """The paired difference in cost, or None if the two have no seed in common."""
        ours, theirs = (
            {cell.seed: cell.cost or 0.0 for cell in self.finished(label, devices)}
            for label in (method, reference)
        )
        if not (seeds := sorted(ours.keys() & theirs.keys())):
            return None
        changes = [ours[seed] - theirs[seed] for seed in seeds]
        estimate, scale = t_interval(changes), abs(fmean(theirs[seed] for seed in seeds))
        relative, wins = estimate.mean / scale if scale else None, sum(c < 0 for c in changes)
        return Difference(devices, method, reference, len(seeds), *estimate, relative, wins)

    @property
    def differences(self) -> list[Difference]:
        """Every method against each one before it, at every size."""
        found = (
            self.difference(method, reference, devices)
            for devices in self.devices
            for reference, method in itertools.combinations(self.methods, 2)
        )
        return [difference for difference in found if difference is not None]

    @property
    def runs(self) -> "DataFrame":
        """A row for each cell, as in `cells.csv`."""
        import pandas as pd

        return pd.DataFrame(self.cells, columns=Outcome._fields).set_index(list(_KEY))

    @property
    def history(self) -> "DataFrame":
        """The finished runs' histories, one below the other."""
        return self._stacked("history")

    @property
    def agents(self) -> "DataFrame":
        """The finished runs' tables of agents, one below the other."""
        return self._stacked("agents")

    def plot(self, name: str | None = None) -> Any:
        """The report's Matplotlib figures by name, or the one of this `name`."""
        return dcc.report.plot(self, name)

    def _stacked(self, view: str) -> "DataFrame":
        import pandas as pd

        finished = (cell for cell in self.cells if cell.cost is not None)
        frames = {cell[:3]: getattr(load_run(cell.folder), view) for cell in finished}
        return pd.concat(frames, names=_KEY) if frames else pd.DataFrame()

    def _repr_html_(self) -> str:
        import pandas as pd

        header, *rows = self._table()
        return as_plain_html(pd.DataFrame(rows, columns=header).to_html(index=False))

    def save(self) -> None:
        """Write the index and both tables. Cells' folders are relative, so all can be moved."""
        rows = [
            cell._asdict() | {"folder": Path(os.path.relpath(cell.folder, self.folder)).as_posix()}
            for cell in self.cells
        ]
        index = {
            "format_version": VERSION,
            "methods": self.methods,
            "devices": self.devices,
            "seeds": sorted({cell.seed for cell in self.cells}),
            "cells": [{key: row[key] for key in (*Outcome._fields[:4], "error")} for row in rows],
        }
        write_atomic(self.folder / INDEX, json.dumps(index, indent=1) + "\n")
        write_csv(self.folder / CELLS, Outcome._fields, (row.values() for row in rows))
        write_csv(self.folder / DIFFERENCES, Difference._fields, self.differences)

    def __str__(self) -> str:
        return aligned(self._table())

    def _table(self) -> list[list[str]]:
        first = self.methods[0]
        rows = [["devices", "method", "runs", "cost", "gap", f"minus {first}", "95% interval"]]
        rows[0] += ["learning steps", "evaluation steps"]
        for devices, method, cells in groups(self):
            paired = None if method == first else self.difference(method, first, devices)
            rows.append([str(devices), method, str(len(cells))])
            rows[-1] += _texts(cells, cost="#.4g", gap=".1%") + difference_texts(paired)
            rows[-1] += sample_texts(cells)
        return rows


def load_comparison(folder: str | os.PathLike[str]) -> Comparison:
    """Read a comparison's folder, finished or not. It imports nothing that the folder names."""
    folder = Path(folder)
    if not os.path.isfile(folder / INDEX):
        raise InputError(f"{folder} has no {INDEX}. Give the --out folder of dcc compare.")
    index = read_json(folder / INDEX, VERSION)
    try:
        cells = []
        for c in index["cells"]:
            key = str(c["method"]), int(c["devices"]), int(c["seed"])
            cells.append(Outcome.read(*key, folder / c["folder"], c["error"]))
    except (KeyError, TypeError, ValueError, OverflowError):
        cells = []
    if not cells:
        raise DamagedError(f"{folder / INDEX} is damaged. Run dcc compare again.")
    return Comparison(folder, cells)


def aligned(rows: Sequence[Sequence[str]]) -> str:
    """A table as plain text, so that a label is never styled and a row never wrapped."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def groups(comparison: Comparison) -> Iterator[tuple[int, str, list[Outcome]]]:
    """Each fleet size and method that has finished cells, with those."""
    for devices, method in itertools.product(comparison.devices, comparison.methods):
        if cells := comparison.finished(method, devices):
            yield devices, method, cells


def mean_of(cells: Sequence[Outcome], field: str) -> float | None:
    values: list[Any] = [getattr(cell, field) for cell in cells]
    return None if None in values else fmean(values)


def difference_texts(paired: Difference | None) -> list[str]:
    """The difference and its interval, as far as they are known."""
    if paired is None:
        return ["", ""]
    interval = "" if paired.low is None else f"{paired.low:+#.3g} to {paired.high:+#.3g}"
    return [f"{paired.difference:+#.3g}", interval]


def sample_texts(cells: Sequence[Outcome]) -> list[str]:
    """The learning steps and the evaluation steps, which are each agent's unless they say so."""
    learning, evaluation = _texts(cells, learning_steps=",.0f", evaluation_steps=",.0f")
    pooled = any(cell.kinds for cell in cells)
    return [f"{learning} a kind" if pooled else learning, evaluation]


def _texts(cells: Sequence[Outcome], **forms: str) -> list[str]:
    means = ((mean_of(cells, field), form) for field, form in forms.items())
    return ["" if mean is None else format(mean, form) for mean, form in means]
