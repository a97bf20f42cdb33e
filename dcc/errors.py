"""The two ways in which DCC refuses to go on."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """A file, flag or setting is wrong. The message names it and gives the remedy."""


class TrainingError(RuntimeError):
    """Training cannot go on, for example because a loss is no longer a number."""


def suggest(word: str, known: Iterable[str]) -> str:
    """The sentence that follows "unknown name": the nearest known name, or else all of them."""
    names = sorted(known)
    if nearest := get_close_matches(word.lower(), names, n=1):
        return f"Did you mean {nearest[0]!r}?"
    return f"Choose from: {', '.join(names)}." if names else "There are none to choose from."
