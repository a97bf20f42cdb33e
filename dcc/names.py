"""Names that users write. Unicode has two spellings of é: one letter, or e and an accent."""

import unicodedata
from collections.abc import Callable, Iterable, Mapping
from functools import cache
from typing import Any, TypeVar

T = TypeVar("T")


def composed(name: Any) -> Any:
    """The spelling in single letters. What is not text stays as it is."""
    return unicodedata.normalize("NFC", name) if isinstance(name, str) else name


def speller(known: Iterable[str]) -> Callable[[T], T]:
    """What gives a name the spelling that it has among `known`, if it is there."""
    exact = set(known)
    others: Any = cache(lambda: {composed(name): name for name in sorted(exact)})
    return lambda name: name if name in exact else others().get(composed(name), name)


def respelt(table: Mapping[str, T], known: Iterable[str]) -> dict[str, T]:
    """`table`, with its keys spelt as among `known`."""
    spell = speller(known)
    return {spell(name): value for name, value in table.items()}
