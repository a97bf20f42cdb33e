"""Kinds of flag that several commands take."""

import json
import math
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from typing import Annotated, Any

from cyclopts import Parameter, Token


def _whole(kind: object, tokens: Sequence[Token]) -> int:
    """Take 1.6e6 and 1_600_000, but refuse 2.5, which cyclopts would round."""
    text = tokens[0].value
    try:
        if text.isdecimal():
            return int(text)
        if float(text).is_integer():
            return int(float(text))
    except ValueError:
        pass
    raise ValueError(f"{text!r} is not a whole number.")


Whole = Annotated[int | None, Parameter(converter=_whole)]

AllowPlugins = Annotated[
    bool, Parameter(help="Import the module:Name code that the run folder names. This runs it.")
]

Json = Annotated[
    bool, Parameter(help="Print the result as one JSON object, and all else to standard error.")
]


@contextmanager
def printed_as_json(wanted: bool) -> Iterator[dict[str, Any]]:
    """If `wanted`, standard output gets only the dict, as the block has filled it."""
    figures: dict[str, Any] = {}
    with redirect_stdout(sys.stderr if wanted else sys.stdout):
        yield figures
    if wanted:
        from dcc.settings import as_json

        print(json.dumps(_finite(as_json(figures))))


def _finite(value: Any) -> Any:
    """JSON has no infinity."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_finite, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value
