"""Reading TOML as editors save it."""

import json
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from dcc.errors import InputError

MOST_BYTES = 16 * 2**20
MOST_DEPTH = 32  # of tables and lists inside each other

# tomllib takes time and memory in the square of a key's parts.
_LONG_KEY = re.compile(r"""^[ \t\[]*+(?:[\w"'-]++[ \t]*+\.[ \t]*+){1000}""", re.MULTILINE)
_UNREADABLE = "\N{REPLACEMENT CHARACTER}"


def read_toml(path: Path) -> dict[str, Any]:
    """The tables of a file in UTF-8, UTF-16 or UTF-32, with any line ends."""
    try:
        with path.open("rb") as file:
            data = file.read(MOST_BYTES + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read {path}: {reason}. Check the path.") from None
    if len(data) > MOST_BYTES:
        raise InputError(
            f"{path} is larger than {MOST_BYTES >> 20} MiB, the limit for a settings file. "
            "Keep the devices in a fleet file."
        )
    # Like JSON, TOML begins with an ASCII character, which gives its encoding away.
    text = data.decode(json.detect_encoding(data), errors="replace")
    text = text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
    if _LONG_KEY.search(text):
        raise _too_deep(path)
    try:
        tables = tomllib.loads(text)
    except RecursionError:
        raise _too_deep(path) from None
    except ValueError as error:
        remedy = "Write `key = value`, with text in straight quotes and / in paths."
        if path.suffix.lower() in (".csv", ".tsv", ".xlsx"):
            remedy = "Give a fleet file with --fleet."
        raise InputError(f"{path} is not valid TOML: {error}. {remedy}") from None
    check_depth(tables, path)
    # An old code page does no harm in a comment, but elsewhere it would be anyone's guess which.
    if _UNREADABLE in text and _UNREADABLE in repr(tables):
        rows = ("" if row.lstrip().startswith("#") else row for row in text.split("\n"))
        line = next((number for number, row in enumerate(rows, 1) if _UNREADABLE in row), 1)
        raise InputError(f"{path}, line {line}, is not Unicode text. Save it as UTF-8.")
    return tables


def parse_value(text: str) -> Any:
    """A value typed on the command line: as TOML reads it, or else as plain text."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        return text


def check_depth(tables: Mapping[str, Any], where: object) -> None:
    """Refuse settings that are nested too deeply for the code that walks them."""
    level: list[Any] = [tables]
    for _ in range(MOST_DEPTH + 1):
        inner = (each.values() if isinstance(each, Mapping) else each for each in level)
        found = {id(x): x for each in inner for x in each if isinstance(x, dict | list | tuple)}
        if not (level := list(found.values())):
            return
    raise _too_deep(where)


def _too_deep(where: object) -> InputError:
    return InputError(f"{where}: tables and lists are nested beyond the limit of {MOST_DEPTH}.")
