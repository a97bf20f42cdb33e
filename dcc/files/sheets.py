"""The cells of a text or xlsx file, however it was saved."""

import codecs
import csv
import datetime as dt
import io
import itertools
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

from dcc.errors import InputError

MOST_BYTES = 128 * 2**20
MOST_UNPACKED_BYTES = 4 * MOST_BYTES
MOST_ROWS = 2_500_000
TOP_ROWS = 200  # in which the header is sought

Cell: TypeAlias = str | float
"""Text without spaces around it, or a number that a workbook stores as such."""

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # it begins like the mark of UTF-16
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_SEPARATORS = ";\t,|"  # the first wins in a file of one column, which keeps decimal commas whole


@dataclass(frozen=True)
class Sheet:
    """One way to read a file: a workbook's sheet, or its text split at one separator."""

    top: list[list[Cell]]
    rows: Iterator[list[Cell]]  # from the first again, read only on demand
    title: str = ""
    separator: str = ""
    guessed_encoding: bool = False
    text: str = ""  # of the whole file, unless it is a workbook


def read_sheets(path: Path, encoding: str | None) -> list[Sheet]:
    """Every way to read the file. Its content decides the format, not its name."""
    try:
        with path.open("rb") as file:
            too_large = path.stat().st_size > MOST_BYTES
            data = b"" if too_large else file.read(MOST_BYTES + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read {path}: {reason}. Check the path.") from None
    if too_large or len(data) > MOST_BYTES:
        raise _too_large(path, f"{MOST_BYTES >> 20} MiB")
    if data.startswith(b"PK\x03\x04"):
        return _workbook(path, data)
    text, guessed = _decode(path, data, encoding)
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    if text.count("\n") > MOST_ROWS:
        raise _too_large(path, f"{MOST_ROWS:,} rows")
    return [
        Sheet(_top(text, mark), _split(path, text, mark), "", mark, guessed, text)
        for mark in _SEPARATORS
    ]


def _decode(path: Path, data: bytes, encoding: str | None) -> tuple[str, bool]:
    """The text, and whether its encoding is a guess."""
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if not marked and data[:2].count(0) == 1:  # UTF-16 without its mark
        marked = "utf-16-le" if data[0] else "utf-16-be"
    try:
        text, guessed = data.decode(marked or "utf-8"), False
    except UnicodeDecodeError as error:
        if marked:
            raise InputError(f"{path} is damaged at byte {error.start}. Save it again.") from None
        try:
            text, guessed = data.decode(encoding or "cp1252", "replace"), not encoding
        except LookupError:
            raise InputError(f"There is no encoding {encoding!r}. Try one like cp1251.") from None
    if "\0" in text:
        raise InputError(f"{path} is neither text nor an xlsx workbook. Save it as CSV or xlsx.")
    return text, guessed


def _top(text: str, separator: str) -> list[list[Cell]]:
    reader = csv.reader(io.StringIO(text[:100_000]), delimiter=separator, skipinitialspace=True)
    return [[cell.strip() for cell in row] for row in itertools.islice(reader, TOP_ROWS)]


def _split(path: Path, text: str, separator: str) -> Iterator[list[Cell]]:
    ended = False

    def lines() -> Iterator[str]:
        nonlocal ended
        yield from io.StringIO(text)
        ended = True

    number = 0
    try:
        for row in csv.reader(lines(), delimiter=separator, skipinitialspace=True):
            if ended:  # the reader asks past the last line only from inside quotes
                raise csv.Error
            number += 1
            yield [cell.strip() for cell in row]
    except csv.Error:
        raise InputError(
            f'{path}, row {number + 1}: a quote (") is never closed. Close it or remove it.'
        ) from None


def _workbook(path: Path, data: bytes) -> list[Sheet]:
    import openpyxl

    def rows(title: str) -> Iterator[list[Cell]]:
        sheets = values[title], formulas[title]
        for sheet in sheets:
            sheet.reset_dimensions()  # some programs state them wrongly
        try:
            for number, pair in enumerate(zip(*(sheet.values for sheet in sheets), strict=True)):
                if number == MOST_ROWS:
                    raise _too_large(path, f"{MOST_ROWS:,} rows")
                # A formula that was never computed must not pass for an empty cell.
                yield [_cell(f if v is None else v) for v, f in zip(*pair, strict=True)]
        except InputError:
            raise
        except Exception as error:
            raise unreadable from error

    unreadable = InputError(f"{path} is not a readable xlsx workbook. Save it as CSV or xlsx.")
    try:
        unpacked = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist())
        if unpacked > MOST_UNPACKED_BYTES:
            raise _too_large(path, f"{MOST_UNPACKED_BYTES >> 20} MiB when unpacked")
        with warnings.catch_warnings(action="ignore"):  # about styles, which don't matter here
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=computed)
                for computed in (True, False)
            )
    except InputError:
        raise
    except Exception as error:  # openpyxl lets through whatever its parsers raise
        raise unreadable from error
    return [
        Sheet(list(itertools.islice(rows(sheet.title), TOP_ROWS)), rows(sheet.title), sheet.title)
        for sheet in values.worksheets
    ]


def _cell(value: object) -> Cell:
    match value:
        case None:
            return ""
        case int() | float() if not isinstance(value, bool):
            return float(value)
        case dt.datetime() if value.year <= 1900:  # how a time of 24:00 comes back
            return f"{value.hour + 24}:{value:%M:%S}"
        case dt.datetime() if value.time() == dt.time():
            return str(value.date())
        case dt.timedelta():
            minutes, seconds = divmod(round(value.total_seconds()), 60)
            return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    return str(value).strip()


def _too_large(path: Path, limit: str) -> InputError:
    return InputError(f"{path} is over the limit of {limit}. Leave out unneeded rows or columns.")
