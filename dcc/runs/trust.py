"""A run folder may come from anyone, so the code that it names is imported only on request."""

import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from dcc import plugins
from dcc.errors import InputError
from dcc.runs.layers import texts


def named_code(config: Mapping[str, Any]) -> Iterator[tuple[tuple[Any, ...], str]]:
    """Each name in `config` that could lead to an import from outside DCC, and where it stands.

    Any text with a colon counts, except in the few places that are known to hold mere labels.
    """
    for path, text in texts(config):
        match path:
            case ("wandb" | "ray_address", *_):
                foreign = False
            case ("learner", int(), "agents", int()) | ("problem", "names", int()):
                foreign = False
            case ("problem", "devices", int(), "name") | ("problem", "fitted", "sessions", *_):
                foreign = False
            case (*_, "device") if text.rpartition(":")[2].isdecimal():  # cuda:0
                foreign = False
            case ("callbacks",) | ("callbacks", int()) | ("callbacks", *_, "name"):
                foreign = True
            case (kind,) | (kind, int() | "name") | (kind, int(), 0 | "name") if (
                kind in plugins.BUILT_IN
            ):
                foreign = text not in plugins.BUILT_IN[kind]  # an entry point is code as well
            case _:
                foreign = ":" in text
        if foreign:
            yield path, text


def from_another_script(config: Mapping[str, Any]) -> Iterator[str]:
    """The keys of `config` that name code of a main script other than the one now running."""
    for path, text in named_code(config):
        module, _, name = text.partition(":")
        if module == "__main__" and name.partition(".")[0] not in vars(sys.modules[module]):
            yield path[0]


def refuse_plugins(config: Mapping[str, Any], folder: Path) -> None:
    """Raise if building `config`, read from `folder`, would import code from outside DCC."""
    if names := list(dict.fromkeys(f"{name!r:.80}" for _, name in named_code(config))):
        raise InputError(
            f"The run in {folder} names code from outside DCC: {', '.join(names[:5])}. Importing "
            "it would run it. If you trust it, add --allow-plugins (in Python, allow_plugins=True)."
        )
