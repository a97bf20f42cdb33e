"""`--key=value` for any setting, which is how a W&B sweep's agent passes its parameters."""

import ast
import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from difflib import get_close_matches
from typing import Any

from dcc.files.toml import parse_value

FLAG = "--assigned"  # hidden, and collects them

_ASSIGNMENT = re.compile(r"--(\w[\w.-]*)=(.*)", re.DOTALL)
_MAY_BE_TABLES = ("problem", "learner", "theta", "cap", "wandb")  # unlike their flags


def gathered(arguments: Sequence[str], flags: Collection[str]) -> list[str]:
    """`arguments`, with each assignment that none of the `flags` takes handed to `FLAG`."""
    end = arguments.index("--") if "--" in arguments else len(arguments)
    return [
        f"{FLAG}={argument[2:]}" if at < end and _is_setting(argument, flags) else argument
        for at, argument in enumerate(arguments)
    ]


def values(assignments: Sequence[str] | None) -> dict[str, Any]:
    """By dotted key. An agent spells a value as Python does: True, None, [1, 2] or {'a': 1}."""
    found = {}
    for key, _, text in (assignment.partition("=") for assignment in assignments or ()):
        value = parse_value(text)
        if value == text and re.match(r"(True|False|None)$|[\[{]", text):
            with suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
                value = ast.literal_eval(text)
        found[key.replace("-", "_")] = value
    return found


def _is_setting(argument: str, flags: Collection[str]) -> bool:
    if not (match := _ASSIGNMENT.fullmatch(argument)):
        return False
    key, text = match[1].replace("-", "_"), match[2]
    if key in flags:
        return key in _MAY_BE_TABLES and text.startswith(("[", "{", "None"))
    return "." in key or not get_close_matches(key, flags, n=1, cutoff=0.85)  # else a flag's slip
