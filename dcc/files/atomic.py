"""Writing files so that a reader, or a crash, never meets half of one."""

import errno
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from dcc.errors import InputError

PARTIAL = ".dcc-partial"
"""The suffix of a file that is still being written."""


class WriteError(InputError):
    """A file could not be written. What stood under its name is untouched."""


def write_atomic(path: str | os.PathLike[str], data: bytes | str) -> None:
    """Put `data` at `path` whole, or not at all. Text is written as UTF-8."""
    with open_atomic(path) as file:
        file.write(data.encode() if isinstance(data, str) else data)


@contextmanager
def open_atomic(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` once the block has ended without an error."""
    path = Path(path)
    partial = path.parent / f".{uuid.uuid4().hex[:12]}{PARTIAL}"
    try:
        with explained(path):
            with partial.open("xb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())  # or a power cut could leave the new name on no data
            partial.replace(path)
    finally:
        with suppress(OSError):
            partial.unlink()


@contextmanager
def explained(path: Path) -> Iterator[None]:
    """Turn the system's refusal to write `path` into a `WriteError` with a remedy."""
    try:
        yield
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        remedy = "Free some space." if full else "Choose a place where you may write."
        raise WriteError(f"Cannot write {path}: {error.strerror or error}. {remedy}") from error
