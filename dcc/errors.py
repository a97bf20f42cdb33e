"""The two ways in which DCC refuses to go on, and the way in which it warns."""

import inspect
import warnings
from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from dcc.arrays import Array


class InputError(ValueError):
    """A file, flag or setting is wrong. The message names it and gives the remedy."""


class TrainingError(RuntimeError):
    """Training cannot go on, for example because a loss is no longer a number."""


def warn(message: str) -> None:
    """Raise a `UserWarning`, at the line of the user's code that led to it."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(
        ("dcc.", "functools", "torch.utils._contextlib")
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def suggest(word: str, known: Iterable[str]) -> str:
    """The sentence that follows "unknown name": the nearest known name, or else all of them."""
    names = sorted(known)
    folded = {name.lower(): name for name in names}
    if nearest := get_close_matches(word.lower(), folded, n=1):
        return f"Did you mean {folded[nearest[0]]!r}?"
    if len(names) > 30:
        return f"The first of the {len(names):,} are: {', '.join(names[:5])}."
    return f"Choose from: {', '.join(names)}." if names else "There are none to choose from."


def require_finite(values: "Array", what: str, names: Sequence[str]) -> None:
    """Stop training, naming the first agent whose `values` [N, ...] are NaN or infinite."""
    sound = (abs(values) < float("inf")).reshape(len(values), -1).all(1)
    if not sound.all():
        name = names[int(sound.argmin())]
        raise TrainingError(f"The {what} of agent {name!r} is NaN or infinite")
