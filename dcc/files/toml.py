"""Reading TOML as editors save it."""

import json
import tomllib
from pathlib import Path
from typing import Any

from dcc.errors import InputError

MOST_BYTES = 16 * 2**20

_UNREADABLE = "\N{REPLACEMENT CHARACTER}"


def read_toml(path: Path) -> dict[str, Any]:
    """The tables of a file in UTF-8, UTF-16 or UTF-32, with any line ends."""
    try:
        with path.open("rb") as file:
            data = file.read(MOST_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if len(data) > MOST_BYTES:
        raise InputError(
            f"{path} is larger than {MOST_BYTES >> 20} MiB, the limit for a settings file. "
            "Keep the devices in a fleet file."
        )
    # Like JSON, TOML begins with an ASCII character, which gives its encoding away.
    text = data.decode(json.detect_encoding(data), errors="replace")
    text = text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
    try:
        tables = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        remedy = "Write `key = value`, with text in straight quotes and / in paths."
        if path.suffix.lower() in (".csv", ".tsv", ".xlsx"):
            remedy = "Give a fleet file with --fleet."
        raise InputError(f"{path} is not valid TOML: {error}. {remedy}") from None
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
