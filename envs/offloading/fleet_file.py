"""Fleet files: one row for each device."""

import os
import re
import unicodedata
from difflib import get_close_matches
from functools import cache
from pathlib import Path

from dcc.envs.offloading.device import Device
from dcc.envs.offloading.energy import Energy, MarkovChain, Uniform
from dcc.envs.sizes import MOST_DEVICES
from dcc.errors import InputError
from dcc.files.numbers import interpretations
from dcc.files.table import Table, key, log
from dcc.files.trace import read_timed
from dcc.names import composed

_RANGES = ("harvest_min", "harvest_max", "cost_min", "cost_max")
_LEAST = dict.fromkeys(_RANGES, 0) | {"battery": 0, "max_age": 1}  # of each whole number
COLUMNS = ("name", *_LEAST, "harvest_trace", "harvest_column", "harvest_unit")


def read_fleet(
    path: Path, encoding: str | None = None, hourly: bool = False, **sizes: int
) -> list[Device]:
    """The devices in a fleet file. `sizes` holds the battery and max_age for empty cells."""
    return _FleetFile(path, encoding, hourly).devices(sizes)


class _FleetFile:
    def __init__(self, path: Path, encoding: str | None, hourly: bool) -> None:
        self._hourly = hourly
        self.table = table = Table(path, COLUMNS, encoding)
        if len(table.rows) > MOST_DEVICES:
            raise InputError(f"{path} is over the limit of {MOST_DEVICES:,} devices.")
        self.at = {name: table.find(name) for name in COLUMNS}
        self._check_header()
        self.whole = {name: self._whole_numbers(name) for name in _LEAST}
        table.refuse_totals([self.whole[name] for name in _RANGES])
        self.traces = table.texts(self.at["harvest_trace"])
        self.trace_columns = table.texts(self.at["harvest_column"])
        self.units = table.numbers(self.at["harvest_unit"])
        # Many devices share few ranges and traces, so each is made once.
        self._uniform = cache(Uniform)
        self._readings = cache(
            lambda file, column: read_timed(self._beside(file), column, encoding)
        )
        self._chain = cache(self._fitted)
        if hourly and not any(self.traces):
            raise InputError(f"hourly fits traces, but no device in {path} has a harvest_trace.")

    def devices(self, sizes: dict[str, int]) -> list[Device]:
        rows: dict[str, int] = {}
        devices = []
        for row, name in enumerate(self.table.texts(self.at["name"])):
            if not name:
                raise self._error(row, "name", "the cell is empty. Give the device a name.")
            if (earlier := rows.setdefault(composed(name), row)) != row:
                first = self.table.row_numbers[earlier]
                raise self._error(row, "name", f"{name!r:.40} is in row {first} too. Rename one.")
            own = {
                size: value
                for size in ("battery", "max_age")
                if (value := self.whole[size][row]) is not None
            }
            devices.append(
                Device(name, self._harvest(row), self._range(row, "cost"), **sizes | own)
            )
        return devices

    def _check_header(self) -> None:
        table = self.table
        absent = {key(name): name for name, column in self.at.items() if column is None}
        others = [t for at, t in enumerate(table.header) if t and at not in self.at.values()]
        for title in others:
            words = re.findall(r"[^\W_]+", title.casefold())
            spellings = ["".join(order) for order in (words, words[::-1])]
            near = [name for s in spellings for name in get_close_matches(s, absent, 1, 0.8)]
            if near and near[0] not in words:  # battery_id is no slip of the pen
                raise InputError(
                    f"{table.path}, row {table.header_number}, column {title!r:.40}: did you mean "
                    f"{absent[near[0]]!r}? Correct the name, or make it less alike to be ignored."
                )
        traced = self.at["harvest_trace"] is not None
        for name in ("name", *(_RANGES[2:] if traced else _RANGES)):
            table.require(name)
        for number, row in enumerate(table.above, start=1):
            costs = [table.require(name) for name in _RANGES[2:]]
            if all(at < len(row) and interpretations(row[at]) for at in costs):
                raise InputError(
                    f"{table.path}, row {number}: this looks like a device, but stands above the "
                    f"header in row {table.header_number}. Move the header to the top."
                )
        if others:
            log.warning(
                "%s: ignoring the columns %.200s.", table.path, ", ".join(map(repr, others))
            )

    def _whole_numbers(self, name: str) -> list[int | None]:
        values = self.table.numbers(self.at[name])
        for value in dict.fromkeys(values):
            if value is not None and (value % 1 or value < _LEAST[name]):
                problem = f"{value:g} should be a whole number, {_LEAST[name]} or more."
                raise self._error(values.index(value), name, problem)
        return [None if value is None else int(value) for value in values]

    def _range(self, row: int, amount: str) -> Uniform:
        ends = {name: self.whole[name][row] for name in (f"{amount}_min", f"{amount}_max")}
        for name, end in ends.items():
            if end is None:
                column = name if self.at[name] is not None else "harvest_trace"
                raise self._error(row, column, "the cell is empty. Fill it in.")
        try:
            return self._uniform(*ends.values())
        except InputError as error:
            raise self._error(row, f"{amount}_max", str(error)) from None

    def _harvest(self, row: int) -> Energy:
        if not (file := self.traces[row]):
            return self._range(row, "harvest")
        for name in _RANGES[:2]:
            if self.whole[name][row] is not None:
                raise self._error(row, name, "the device has a range and a trace. Empty one.")
        if (unit := self.units[row]) is None or unit <= 0:
            problem = "a trace needs a harvest_unit above 0: the reading that makes one unit."
            raise self._error(row, "harvest_unit", problem)
        try:
            self._day(file, self.trace_columns[row])
        except InputError as error:
            raise self._error(row, "harvest_trace", str(error)) from None
        try:
            return self._chain(file, self.trace_columns[row], unit)
        except InputError as error:
            raise self._error(row, "harvest_unit", str(error)) from None

    def _fitted(self, file: str, column: str, unit: float) -> MarkovChain:
        slots, first = self._day(file, column)
        return MarkovChain.from_trace(self._readings(file, column)[0], unit, slots, first)

    def _day(self, file: str, column: str) -> tuple[int, int]:
        """The slots by which a trace is fitted, and that of its first row."""
        spacing = self._readings(file, column)[1]
        if not self._hourly:
            return 1, 0
        if (day := spacing and spacing.slots()) is None:
            raise InputError(
                f"hourly needs the time of day of the readings in {file}, at a step that divides "
                "a day. Add a column of times, or use MarkovChain.from_trace(..., slots=24)."
            )
        return day

    def _beside(self, file: str) -> Path:
        """A trace's path is relative to the fleet file, and may come from another system."""
        file = os.path.expanduser(file.replace("\\", "/"))
        spellings = [file, *(unicodedata.normalize(form, file) for form in ("NFC", "NFD"))]
        paths = [self.table.path.parent / spelling for spelling in spellings]
        return next(filter(os.path.exists, paths), paths[0])

    def _error(self, row: int, name: str, problem: str) -> InputError:
        return self.table.error(row, self.at[name], problem)
