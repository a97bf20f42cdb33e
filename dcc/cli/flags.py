"""Kinds of flag that several commands take."""

from collections.abc import Sequence
from typing import Annotated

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
