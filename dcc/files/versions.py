"""Stored formats say which version they are, so that a release never misreads a later one's."""

import json
from pathlib import Path
from typing import Any

from dcc.errors import InputError


class DamagedError(InputError):
    """A stored file is not as it was written."""


def check_version(stored: Any, newest: int, path: Path) -> None:
    """Refuse the contents of `path` unless their `format_version` is one from 1 to `newest`."""
    version = stored.get("format_version") if isinstance(stored, dict) else None
    if type(version) is not int or version < 1:
        raise DamagedError(f"{path} is damaged, or not DCC's: it has no format_version.")
    if version > newest:
        raise InputError(
            f"{path} has format version {version}, but this release of DCC reads up to version "
            f"{newest}. Upgrade dcc-rl to open it."
        )


def read_json(path: Path, newest: int) -> dict[str, Any]:
    """A JSON file of ours, whose `format_version` is at most `newest`."""
    try:
        stored: dict[str, Any] = json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except (ValueError, RecursionError) as error:
        raise DamagedError(f"{path} is damaged ({error}). Restore it from a copy.") from None
    check_version(stored, newest, path)
    return stored


def readable(value: Any, depth: int, margin: str = "\n") -> str:
    """JSON with one line for each entry of the first `depth` levels. Rows of numbers stay whole."""
    tables = isinstance(value, list) and any(isinstance(item, dict) for item in value)
    if not (depth and value and (tables or isinstance(value, dict))):
        return json.dumps(value)
    inner = margin + "  "
    if tables:
        return f"[{','.join(inner + readable(item, depth - 1, inner) for item in value)}{margin}]"
    lines = (f"{inner}{json.dumps(k)}: {readable(v, depth - 1, inner)}" for k, v in value.items())
    return f"{{{','.join(lines)}{margin}}}"
