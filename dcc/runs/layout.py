"""The files of a run folder, and who may write them."""

import itertools
import json
import os
import shlex
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from dcc.callbacks.checkpoint import Checkpoint
from dcc.errors import InputError
from dcc.files.atomic import PARTIAL, explained, write_atomic
from dcc.files.versions import DamagedError, read_json

SETTINGS = "settings.json"  # its presence makes a folder a run
METRICS = "metrics.jsonl"
CHECKPOINTS = "checkpoints"
POLICY = "policy.npz"
SUMMARY = "summary.json"  # written last: its presence makes a run finished
WANDB = "wandb.json"
LOCK = ".lock"

VERSION = 1


def read_settings(folder: Path) -> dict[str, Any]:
    """The contents of `settings.json`."""
    if not os.path.isfile(folder / SETTINGS):
        cause = f"it has no {SETTINGS}" if os.path.isdir(folder) else "there is no such folder"
        raise InputError(f"{folder} is not a run: {cause}. Give the --out folder of dcc train.")
    stored = read_json(folder / SETTINGS, VERSION)
    for key, kind in (("config", dict), ("objects", list), ("shape", list)):
        if not isinstance(stored.get(key), kind):
            raise DamagedError(f"{folder / SETTINGS} is damaged, or not DCC's: it has no {key}.")
    return stored


def settings_text(stored: Mapping[str, Any]) -> str:
    """`stored` as the text of `settings.json`."""
    text = readable({"format_version": VERSION, **stored}, depth=4) + "\n"
    key = os.environ.get("WANDB_API_KEY", "")
    if len(key) >= 20 and key in text:
        raise InputError(
            "A setting holds your W&B key, and settings are saved with the run. Remove it: "
            "W&B reads the key from WANDB_API_KEY or from `wandb login`."
        )
    return text


def readable(value: Any, depth: int, margin: str = "\n") -> str:
    """JSON with one line for each entry of the first `depth` levels. Rows of numbers stay whole."""
    tables = isinstance(value, list) and any(isinstance(item, dict) for item in value)
    if not (depth and value and (tables or isinstance(value, dict))):
        return json.dumps(value)
    inner = margin + "  "
    if tables:
        return f"[{','.join(inner + readable(item, depth - 1, inner) for item in value)}{margin}]"
    lines = (f"{inner}{json.dumps(k)}: {readable(v, depth - 1, inner)}" for k, v in value.items())
    return f"{{{','.join(lines)}{margin}}}"


def write_summary(folder: Path, summary: Mapping[str, Any]) -> None:
    write_atomic(folder / SUMMARY, readable(summary, depth=2) + "\n")


def fresh_folder(label: str) -> Path:
    """Make a folder under runs/ that no other run has, even one started in the same second."""
    stem = f"{label}-{time.strftime('%Y%m%d-%H%M%S')}"
    with explained(Path("runs")):
        Path("runs").mkdir(exist_ok=True)
        for number in itertools.count(1):
            folder = Path("runs", stem if number == 1 else f"{stem}-{number}")
            try:
                folder.mkdir()
            except FileExistsError:
                continue
            break
    return folder


def check_free(folder: Path, overwrite: bool) -> None:
    """Refuse a folder in which a new run would replace anything that was not offered."""
    if os.path.lexists(folder) and not os.path.isdir(folder):
        raise InputError(f"{folder} is a file, but a run needs a folder. Choose another --out.")
    try:
        read_settings(folder)
    except InputError:
        names = SETTINGS, METRICS, POLICY, SUMMARY, WANDB
        taken = [folder / name for name in names if os.path.lexists(folder / name)]
        # Round 0 is saved before the settings are, so it may be left of a start that failed.
        with explained(folder):
            taken += [path for at, path in Checkpoint(folder / CHECKPOINTS).files().items() if at]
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
    checkpoints = reversed(Checkpoint(folder / CHECKPOINTS).files().values())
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
