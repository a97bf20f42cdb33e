"""Writing tables that are safe to open in a spreadsheet."""

import csv
import io
from collections.abc import Iterable, Sequence
from os import PathLike
from pathlib import Path

from dcc.files.atomic import write_atomic

_FORMULA_STARTS = ("=", "+", "-", "@")


def write_csv(
    path: str | PathLike[str], header: Sequence[str], rows: Iterable[Iterable[object]]
) -> None:
    """Write a UTF-8 CSV file. `None` gives an empty cell.

    Text that a spreadsheet would run as a formula gets an apostrophe in front. Numbers don't.
    """
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(_inert, header))
    writer.writerows(map(_inert, row) for row in rows)
    write_atomic(Path(path), text.getvalue().encode())


def _inert(cell: object) -> object:
    if isinstance(cell, str) and (
        cell.lstrip().startswith(_FORMULA_STARTS) or cell.startswith(("\t", "\r"))
    ):
        return f"'{cell}"
    return cell
