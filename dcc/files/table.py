"""A table with named columns, whose every complaint gives the row and the column."""

import logging
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Sequence
from pathlib import Path

from dcc.errors import InputError, suggest
from dcc.files.numbers import interpretations
from dcc.files.sheets import TOP_ROWS, Cell, Sheet, read_sheets

log = logging.getLogger("dcc")

_UNIT = re.compile(r"\(.*?\)|\[.*?\]")
_TIME = re.compile(r"\d+[-/:]\d|\d+\.\d+\.\d")
_TOTALS = {"total", "totals", "grandtotal", "sum", "average", "mean"}
# Western text has accents here and there. Another code page, read as Western, has runs or symbols.
_NOT_WESTERN = re.compile(
    r"[^\x00-\x7f]{3}|[\ufffd\u0192\u02c6\u02dc\u2020\u2021\u2030\xa2-\xa6\xa8\xac\xaf\xb1\xb6\xb8"
    r"\xb9\xbc-\xbe\xf7]|\xb3\w"
)


def key(name: Cell, *, unit: bool = False) -> str:
    """A column's name without case, spacing or punctuation, and by default without its (unit)."""
    text = unicodedata.normalize("NFKC", str(name)).casefold()
    return re.sub(r"[\W_]", "", text if unit else _UNIT.sub("", text))


class Table:
    """The rows below the header of a CSV or xlsx file, without the empty ones.

    The header is the row that holds most `expected` names, or else the widest above the data.
    `encoding` is the code page of a text file that is not Unicode.
    `sheets` are the file's, if it has been read.
    """

    def __init__(
        self,
        path: Path,
        expected: Collection[str],
        encoding: str | None = None,
        sheets: list[Sheet] | None = None,
    ) -> None:
        self.path = path
        self._sheet, at = _find_header(path, sheets or read_sheets(path, encoding), expected)
        self._warned = False
        self.above = self._sheet.top[:at]
        self.header = [as_text(cell) for cell in self._sheet.top[at]]
        self.header_number = at + 1
        self.rows: list[list[Cell]] = []
        self.row_numbers: list[int] = []  # as a spreadsheet shows them
        for number, row in enumerate(self._sheet.rows, start=1):
            if number > self.header_number and row.count("") < len(row):
                self.rows.append(row)
                self.row_numbers.append(number)
        if not self.rows:
            raise InputError(f"{path} has no rows below its header, in row {at + 1}.")
        if self._sheet.separator:
            self._refuse_split_cells()

    def find(self, name: str) -> int | None:
        """The column of this name. A unit in brackets counts only if both sides state one."""
        exact, bare = key(name, unit=True), key(name)
        found = [at for at, title in enumerate(self.header) if key(title, unit=True) == exact] or [
            at
            for at, title in enumerate(self.header)
            if key(title) == exact or key(title, unit=True) == bare
        ]
        if len(found) > 1:
            raise InputError(
                f"{self.path}, row {self.header_number}: columns {found[0] + 1} and {found[1] + 1} "
                f"both stand for {name!r}. Rename or remove one."
            )
        return found[0] if found else None

    def require(self, name: str) -> int:
        """As `find`, for a column that must be there."""
        if (column := self.find(name)) is None:
            titles = [title[:40] for title in self.header if title]
            raise InputError(
                f"{self.path} has no column {name!r}: row {self.header_number} has "
                f"{', '.join(map(repr, titles[:12]))}{', ...' * (len(titles) > 12)}. "
                + (hint if (hint := suggest(name, titles)).startswith("Did") else "Add it.")
            )
        return column

    def cells(self, column: int | None) -> list[Cell]:
        """A column's cells. Those of a short row or of a column that is not there are empty."""
        if column is None:
            return [""] * len(self.rows)
        return [row[column] if column < len(row) else "" for row in self.rows]

    def texts(self, column: int | None) -> list[str]:
        """A column as text. If its code page had to be guessed, that is said or refused."""
        texts = [as_text(cell) for cell in self.cells(column)]
        for row, text in enumerate(texts if self._sheet.guessed_encoding else ()):
            remedy = 'Save it as "CSV UTF-8", or set the problem\'s encoding, such as "cp1250".'
            if _NOT_WESTERN.search(text):
                raise self.error(row, column, f"the file's code page is unknown. {remedy}")
            if not text.isascii() and not self._warned:
                self._warned = True
                note = f"read as {text!r}, in the Western code page. Is that wrong? {remedy}"
                log.warning("%s", self.error(row, column, note))
        return texts

    def numbers(self, column: int | None) -> list[float | None]:
        """A column as numbers, with None for an empty cell.

        Whether 1.234 or 1,234 is above a thousand is settled by the column's other cells.
        """
        cells = self.cells(column)
        options = {cell: interpretations(cell) for cell in dict.fromkeys(cells) if cell != ""}
        marks = {mark for found in options.values() if len(found) == 1 for mark in found}
        values: dict[Cell, float | None] = {"": None}
        for cell, found in options.items():
            if len(set(found.values())) == 1:
                values[cell] = next(iter(found.values()))
            elif found and len(marks) == 1:
                values[cell] = found[next(iter(marks))]
            elif found and not marks and self._sheet.separator == "," and "." in str(cell):
                values[cell] = found["."]
            else:
                problem = (
                    f"could be {min(found.values()):g} or {max(found.values()):g}. Write it "
                    "without a thousands separator, or with more or fewer decimals."
                    if found
                    else "is not a number. Write a plain number there."
                )
                raise self.error(cells.index(cell), column, f"{cell!r:.40} {problem}")
        return [values[cell] for cell in cells]

    def refuse_totals(self, columns: Sequence[Sequence[float | None]]) -> None:
        """Refuse a last row that is labelled as a total, or sums the rest in all of `columns`."""
        labelled = key(next(cell for cell in self.rows[-1] if cell != "")) in _TOTALS
        filled = [[value or 0.0 for value in column] for column in columns]
        sums = all(math.isclose(sum(column[:-1]), column[-1]) for column in filled)
        if labelled or (sums and any(sum(map(bool, column)) > 5 for column in filled)):
            problem = "this looks like a row of totals. Remove it, or if it is data, move it up."
            raise self.error(-1, None, problem)

    def error(self, row: int, column: int | None, problem: str) -> InputError:
        """A complaint about `rows[row]`, or about one of its cells."""
        place = "" if column is None else f", column {self.header[column] or column + 1!r}"
        return InputError(f"{self.path}, row {self.row_numbers[row]}{place}: {problem}")

    def _refuse_split_cells(self) -> None:
        """A separator inside a cell shifts the rest of its row into the wrong columns."""
        width = len(self.header)
        named = max(at for at, title in enumerate(self.header) if title) + 1
        usual = max(width, Counter(map(len, self.rows)).most_common(1)[0][0])
        for at, row in enumerate(self.rows):
            if len(row) > named and (
                len(row) > usual or any(row[width:]) or any(map(interpretations, row[named:]))
            ):
                raise self.error(
                    at,
                    None,
                    f"it has {len(row)} cells, but the header names {named} columns. Put quotes "
                    f"around a cell that holds {self._sheet.separator!r}, or name the column.",
                )


def _find_header(path: Path, sheets: list[Sheet], expected: Collection[str]) -> tuple[Sheet, int]:
    wanted = {key(name) for name in expected}
    candidates = []
    for sheet in sheets:
        hits = {
            at: len(wanted.intersection(map(key, _names(row))))
            for at, row in enumerate(sheet.top)
            if row.count("") < len(row) and not str(row[0]).lower().startswith("sep=")
        }
        if hits:
            at = max(hits, key=hits.__getitem__)
            if not hits[at]:
                data = next((at for at in hits if holds_data(sheet.top[at])), TOP_ROWS)
                widths = {at: len(sheet.top[at]) for at in hits if at < data}
                at = max(widths, key=widths.__getitem__, default=at)
            candidates.append((hits[at], len(sheet.top[at]), sheet, at))
    if not candidates:
        raise InputError(f"{path} is empty. It needs a header and at least one row below it.")
    most, _, best, at = max(candidates, key=lambda candidate: candidate[:2])
    rivals = [sheet.title for hits, _, sheet, _ in candidates if sheet.title and hits == most]
    if len(rivals) > 1:
        raise InputError(
            f"{path}: the sheets {rivals[0]!r} and {rivals[1]!r} fit equally well. "
            "Save the one that you mean as a file of its own."
        )
    return best, at


def holds_data(row: Sequence[Cell]) -> bool:
    """Whether a row has numbers, and either begins with one or has a time. `time,1,2` has not."""
    if list(row) == ["", "0"]:  # how pandas heads a series without a name
        return False
    cells = [as_text(cell) for cell in row if cell != ""]
    return any(map(interpretations, cells)) and (
        bool(interpretations(cells[0])) or any(map(_TIME.match, cells))
    )


def _names(row: Sequence[Cell]) -> Sequence[Cell]:
    return [cell for cell in row if not interpretations(cell)] if holds_data(row) else row


def as_text(cell: Cell) -> str:
    """A cell as a spreadsheet shows it."""
    return cell if isinstance(cell, str) else f"{cell:.15g}"
