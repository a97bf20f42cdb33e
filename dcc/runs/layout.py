"""The files of a run folder, and who may write them."""

import itertools
import os
import re
import shlex
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from dcc.errors import InputError
from dcc.files.atomic import PARTIAL, explained, write_atomic
from dcc.files.checkpoints import checkpoints_in
from dcc.files.versions import readable
from dcc.runs.stored import SETTINGS, StoredSettings

METRICS = "metrics.jsonl"
CHECKPOINTS = "checkpoints"
POLICY = "policy.npz"
SUMMARY = "summary.json"  # written last: its presence makes a run finished
WANDB = "wandb.json"
LOCK = ".lock"
COMPARISON = "comparison.json"  # its presence makes a folder a comparison


def is_comparison(folder: Path) -> bool:
    """False for a run. Any other folder is refused."""
    if not any(os.path.isfile(folder / name) for name in (COMPARISON, SETTINGS)):
        raise InputError(
            f"{folder} is neither a run nor a comparison: it has no {SETTINGS} and no "
            f"{COMPARISON}. Give the --out folder of dcc train or dcc compare."
        )
    return os.path.isfile(folder / COMPARISON)


def write_summary(folder: Path, summary: Mapping[str, Any]) -> None:
    write_atomic(folder / SUMMARY, readable(summary, depth=2) + "\n")


def label_of(name: str) -> str:
    """A learner's or a method's name, as a word for a folder's."""
    return re.sub(r"[^\w-]+", "-", name.rpartition(":")[2])[:40]


def fresh_folder(name: str) -> Path:
    """Make a folder under runs/ that no other run has, even one started in the same second."""
    stem = f"{label_of(name)}-{time.strftime('%Y%m%d-%H%M%S')}"
    with explained(Path("runs")):
        Path("runs").mkdir(exist_ok=True)
        for number in itertools.count(1):
            folder = Path("runs", stem if number == 1 else f"{stem}-{number}")
            with suppress(FileExistsError):
                folder.mkdir()
                break
    return folder


def check_free(folder: Path, overwrite: bool) -> None:
    """Refuse a folder in which a new run would replace anything that was not offered."""
    if os.path.lexists(folder) and not os.path.isdir(folder):
        raise InputError(f"{folder} is a file, but a run needs a folder. Choose another --out.")
    try:
        StoredSettings(folder)
    except InputError:
        names = SETTINGS, METRICS, POLICY, SUMMARY, WANDB
        taken = [folder / name for name in names if os.path.lexists(folder / name)]
        # Round 0 is saved before the settings are, so it may be left of a start that failed.
        with explained(folder):
            taken += [path for at, path in checkpoints_in(folder / CHECKPOINTS).items() if at]
        if taken:
            raise InputError(
                f"{folder} is not a run that this release of DCC can read, and a run would "
                f"replace {taken[0]}. Move that file away, or choose another --out."
            ) from None
        return
    if not overwrite:
        raise InputError(
            f"{folder} already holds a run. Choose another --out, or add --overwrite to replace "
            f"it. {resume_hint(folder)}"
        )


def clear(folder: Path) -> None:
    """Delete a run's own files. At any point in between, what is left is an earlier state of it."""
    checkpoints = reversed(checkpoints_in(folder / CHECKPOINTS).values())
    late = [folder / name for name in (METRICS, WANDB, SETTINGS)]
    with explained(folder):
        for path in (folder / SUMMARY, folder / POLICY, *checkpoints, *late):
            path.unlink(missing_ok=True)


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Be the folder's only writer. The system frees the lock when a process dies."""
    lock = FileLock(folder / LOCK, blocking=False)
    with explained(folder):
        folder.mkdir(parents=True, exist_ok=True)
        try:
            lock.acquire()
        except Timeout:
            raise InputError(
                f"Another process is writing the run in {folder}. Wait for it, or stop it."
            ) from None
    try:
        for leftover in (*folder.glob(f".*{PARTIAL}"), *folder.glob(f"{CHECKPOINTS}/.*{PARTIAL}")):
            leftover.unlink(missing_ok=True)
        yield
    finally:
        lock.release()


def resume_hint(folder: Path) -> str:
    return f"To go on with it, run: dcc resume {shlex.quote(str(folder))}"
