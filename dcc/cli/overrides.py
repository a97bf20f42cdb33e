"""Laying a command's flags over its settings file."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from dcc.errors import InputError
from dcc.files.toml import parse_value
from dcc.runs.config import layered, nested, read_config


def merged_config(
    path: Path | None, flags: Mapping[str, Any], settings: Sequence[str] | None, *, example: str
) -> dict[str, Any]:
    """The file's config, under the `flags` that were given and each `--set key=value`."""

    given = {key: value for key, value in flags.items() if value is not None}
    for setting in settings or ():
        key, equals, value = setting.partition("=")
        if not equals:
            raise InputError(f"--set takes key=value, as in --set {example}, not {setting!r}.")
        given[key.strip()] = parse_value(value.strip())
    return layered(read_config(path), nested(given))
