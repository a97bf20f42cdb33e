"""Reading a session log: our columns, SustainGym's, or ACN-Data's JSON download."""

import datetime as dt
import gzip
import itertools
import json
import re
import tempfile
import zlib
from collections.abc import Callable
from contextlib import suppress
from difflib import get_close_matches
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dcc.envs.charging.sessions import Sessions
from dcc.envs.charging.times import Complaint, change_of_clocks, day_orders, read_times, zone_named
from dcc.errors import InputError, warn
from dcc.files.sheets import MOST_BYTES
from dcc.files.table import Table, key
from dcc.names import composed

_NAMES = {
    "station": ("station", "station_id"),
    "arrival": ("arrival", "connectionTime"),
    "departure": ("departure", "disconnectTime"),
    "delivered": ("delivered_kwh", "delivered_energy", "kWhDelivered"),
    "stated": ("stated_departure", "estimated_departure", "requestedDeparture"),
    "requested": ("requested_kwh", "requested_energy", "kWhRequested"),
}
_TIMES, _OPTIONAL = ("arrival", "departure", "stated"), ("stated", "requested")
_MOST_KWH, _MOST_DAYS = 2000, 366
_NO, _YES = ("false", "no", "0", "0.0"), ("true", "yes", "1", "1.0", "")
_MISSING = ("na", "n/a", "nan", "nat", "null", "none")
_SET_ZONE = "train with --set problem.timezone=Area/City"


class _Columns(NamedTuple):
    cells: dict[str, list[Any]]  # energies are numbers or None
    error: Callable[[int, str, str], InputError]  # from an entry, a column and the problem
    place: Callable[[int], str]
    zone: str | None


def read_log(path: Path, timezone: str | None = None, encoding: str | None = None) -> Sessions:
    """In the file's order. A `timezone` is the site's, for times in UTC or without an offset."""
    columns = _columns(path, encoding)
    for name in _NAMES.keys() - _OPTIONAL:
        for row, cell in enumerate(columns.cells[name]):
            if cell in ("", None):
                raise columns.error(row, name, "it is empty. Fill it in, or remove the session.")
    for name in ("delivered", "requested"):
        for row, kwh in enumerate(columns.cells[name]):
            if kwh is not None and not 0 <= kwh <= _MOST_KWH:
                raise columns.error(row, name, f"{kwh:g} should be kWh, from 0 to {_MOST_KWH:,}.")
    zone, readings, faults = zone_named(timezone) or zone_named(columns.zone, f"{path}: "), [], []
    for day_first in day_orders([cell for name in _TIMES for cell in columns.cells[name]]):
        try:
            readings.append(_sessions(columns, zone, day_first))
        except InputError as fault:
            faults.append(fault)
    if not readings:
        raise faults[0]
    if len(readings) > 1 and not np.array_equal(readings[0].time, readings[1].time):
        doubt = f"in {columns.cells['arrival'][0]!r:.40}, the day or the month could come first"
        raise columns.error(0, "arrival", f"{doubt}. Write dates like 2024-03-01.")
    return readings[0]


def _sessions(columns: _Columns, zone: dt.tzinfo | None, day_first: bool) -> Sessions:
    arrivals, departures, stated = (
        read_times(columns.cells[name], day_first, _about(columns, name)) for name in _TIMES
    )
    zoned, rows = zone is not None or getattr(arrivals[0], "tzinfo", None) is not None, []
    for row, times in enumerate(zip(arrivals, departures, stated, strict=True)):
        for name, time in zip(_TIMES, times, strict=True):
            if time is not None and zone is None and (time.tzinfo is not None) != zoned:
                mixed = f"some times have an offset and some have none. Add it, or {_SET_ZONE}."
                raise columns.error(row, name, mixed)
        arrival, departure, said = (_placed(time, zone) for time in times)
        if departure.timestamp() < arrival.timestamp():
            departure = departure.replace(fold=1)
        start, end = arrival.timestamp(), departure.timestamp()
        if not 0 <= end - start <= 86_400 * _MOST_DAYS:
            how = "before" if end < start else "over a year after"
            hint = "" if zoned else f" If the clocks changed, {_SET_ZONE}."
            raise columns.error(row, "departure", f"it is {how} the arrival. Correct it.{hint}")
        stay = np.nan if said is None else said.timestamp() - start
        offsets = (time.utcoffset().total_seconds() for time in (arrival, departure))
        change = change_of_clocks(arrival, departure)
        rows.append((start, stay if stay > 0 else np.nan, end, change, *offsets))
    time, stay, end, change, offset, last_offset = np.array(rows).T
    requested, delivered = (
        np.array(columns.cells[name], float) for name in ("requested", "delivered")
    )
    station = np.array([*map(composed, columns.cells["station"])], str)
    requested[requested == 0] = np.nan
    future = end, delivered, np.full(len(time), 1.0 * zoned), change, last_offset
    sessions = Sessions(station, time, offset, stay, requested, *future)
    _refuse_overlaps(sessions, columns)
    return sessions


def _about(columns: _Columns, name: str) -> Complaint:
    return lambda row, problem: columns.error(row, name, problem)


def _placed(time: dt.datetime | None, zone: dt.tzinfo | None) -> Any:
    if time is None or (time.tzinfo is not None and zone is None):
        return time
    return time.replace(tzinfo=zone or dt.UTC) if time.tzinfo is None else time.astimezone(zone)


def _refuse_overlaps(sessions: Sessions, columns: _Columns) -> None:
    order = np.lexsort((sessions.departure, sessions.time, sessions.station))
    before, after = sessions[order[:-1]], sessions[order[1:]]
    if (overlap := (before.station == after.station) & (after.time < before.departure)).any():
        at = np.flatnonzero(overlap)[order[1:][overlap].argmin()]
        raise columns.error(
            order[at + 1],
            "arrival",
            f"this session overlaps the one in {columns.place(order[at])}, at the station "
            f"{str(after.station[at])!r:.40}. Correct one, or give each plug a name of its own. "
            "In an hour that the clocks repeat, give times their offset.",
        )


def _columns(path: Path, encoding: str | None) -> _Columns:
    head = b""
    with suppress(OSError, ValueError), path.open("rb") as file:  # `Table` says why not
        head = file.read(MOST_BYTES + 1)
    if not head.startswith(b"\x1f\x8b"):
        return _from_json(path, head) or _from_table(Table(path, _every_name(), encoding))
    try:
        with gzip.open(path) as packed:
            data = packed.read(MOST_BYTES + 1)
    except (OSError, EOFError, zlib.error):
        raise InputError(f"{path} is a damaged gzip file. Copy it again.") from None
    with tempfile.TemporaryDirectory() as folder:
        (plain := Path(folder, path.name)).write_bytes(data)
        try:
            columns = _from_json(path, data) or _from_table(
                Table(plain, _every_name(), encoding), path
            )
        except InputError as error:
            raise InputError(str(error).replace(str(plain), str(path))) from None
    return columns


def _every_name() -> list[str]:
    return [name for names in _NAMES.values() for name in names]


def _from_table(table: Table, path: Path | None = None) -> _Columns:
    table.path = path or table.path
    at: dict[str, int | None] = {}
    for name, spellings in _NAMES.items():
        at[name] = next((x for x in map(table.find, spellings) if x is not None), None)
        at[name] = (
            table.require(spellings[0]) if at[name] is None and name not in _OPTIONAL else at[name]
        )
    _refuse_near_misses(
        table, [_NAMES[name][0] for name in _OPTIONAL if at[name] is None], set(at.values())
    )
    if at["stated"] is None and at["requested"] is None:
        _mention_unused(table, {*at.values(), table.find("timezone")})
    for line, column in itertools.product(table.rows, map(at.get, _OPTIONAL)):
        if column is not None and column < len(line) and str(line[column]).casefold() in _MISSING:
            line[column] = ""
    cells: dict[str, list[Any]] = {name: table.cells(at[name]) for name in _TIMES}
    cells |= {name: table.numbers(at[name]) for name in ("delivered", "requested")}
    cells["station"] = table.texts(at["station"])
    # SustainGym fills in what a driver did not state, from what really happened.
    for row, claimed in enumerate(table.texts(table.find("claimed"))):
        if claimed.casefold() in _NO:
            cells["stated"][row], cells["requested"][row] = "", None
        elif claimed.casefold() not in _YES:
            raise table.error(row, table.find("claimed"), f"{claimed!r:.40} is not true or false.")
    zones = set(table.texts(table.find("timezone"))) - {""}
    return _Columns(
        cells,
        lambda row, name, problem: table.error(row, at[name], problem),
        lambda row: f"row {table.row_numbers[row]}",
        zones.pop() if len(zones) == 1 else None,
    )


def _refuse_near_misses(table: Table, absent: list[str], taken: set[int | None]) -> None:
    """A misspelt column of stated values would otherwise count as none."""
    for column, title in enumerate(table.header):
        near = get_close_matches(key(title), {key(name): name for name in absent}, 1, 0.8)
        if near and column not in taken:
            meant = next(name for name in absent if key(name) == near[0])
            raise InputError(
                f"{table.path}, row {table.header_number}, column {title!r:.40}: did you mean "
                f"{meant!r}? Correct the name, or make it less alike to be ignored."
            )


def _mention_unused(table: Table, taken: set[int | None]) -> None:
    if unused := [
        title for column, title in enumerate(table.header) if title and column not in taken
    ]:
        warn(
            f"{table.path} is read as having no stated values, and the columns {unused!r:.120} are "
            "ignored. If they hold any, name them stated_departure and requested_kwh."
        )


def _from_json(path: Path, data: bytes) -> _Columns | None:
    text = data[: MOST_BYTES + 1].decode(json.detect_encoding(data), "replace").strip()
    if not re.match(r'\{\s*["}]|\[\s*[{\]]', text):
        return None
    items = _items(path, text)

    def error(row: int, name: str, problem: str) -> InputError:
        field = "stationID" if name == "station" else _NAMES[name][-1]
        return InputError(f"{path}, session {row + 1}, {field}: {problem}")

    cells: dict[str, list[Any]] = {name: [] for name in _NAMES}
    for row, item in enumerate(items):
        # A driver may change the inputs later. Only the first were known at the arrival.
        given = item.get("userInputs")
        inputs = [x for x in (given if isinstance(given, list) else [given]) if isinstance(x, dict)]
        entry = (inputs[0] if inputs else {}) | item | {"station_id": item.get("stationID")}
        for name, spellings in _NAMES.items():
            value = next((entry[each] for each in spellings if entry.get(each) is not None), None)
            if name in ("delivered", "requested"):
                if not isinstance(value, int | float | None):
                    raise error(row, name, f"{value!r:.40} is not a number.")
                cells[name].append(value)
            else:
                cells[name].append("" if value is None else str(value))
    zone = items[0].get("timezone")
    return _Columns(cells, error, lambda row: f"session {row + 1}", zone)


def _items(path: Path, text: str) -> list[dict[str, Any]]:
    """The site's download often breaks off after its last session, before the closing brackets."""
    for ending in ("", "]}"):
        with suppress(ValueError, RecursionError):
            found = json.loads(text.removesuffix(",") + ending)
            items = found.get("_items") if isinstance(found, dict) else found
            if isinstance(items, list) and items and all(isinstance(each, dict) for each in items):
                return items
    raise InputError(
        f'{path} is not ACN-Data\'s JSON, with sessions under "_items". Download it again.'
    )
