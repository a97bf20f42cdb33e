"""Training cells: in this process, in several, or on a Ray cluster."""

import multiprocessing
import os
import signal
import sys
import tempfile
from collections.abc import Generator, Mapping, Sequence
from contextlib import closing, suppress
from multiprocessing.connection import wait
from pathlib import Path
from typing import Any, TypeAlias

import numba
import torch

from dcc.comparison.grid import SURROUNDINGS, Cell, fingerprint
from dcc.errors import InputError, TrainingError
from dcc.files.atomic import explained, write_atomic
from dcc.runs import layout
from dcc.runs.launch import resume, train
from dcc.runs.layers import Table
from dcc.runs.stored import SETTINGS, StoredSettings

_OF_THIS_PROCESS = ("WANDB_SERVICE", "WANDB_RUN_ID", "WANDB_SWEEP_")

Endings: TypeAlias = Generator[tuple[Cell, str | None], None, None]
"""Cells as they end, each with the reason why it failed, or None."""


def run_cells(
    cells: Sequence[Cell], *, jobs: int = 1, ray_address: str | None = None, quiet: bool = False
) -> dict[Path, str]:
    """Train those of `cells` that are not finished. Returns why any failed, by folder."""
    distinct = {cell.folder: cell for cell in cells}.values()
    waiting = [cell for cell in distinct if not _finished(cell)]
    if not quiet:
        print(f"{len(distinct)} runs, of which {len(distinct) - len(waiting)} are finished.")
    if waiting and ray_address is not None:
        endings = _on_ray(waiting, ray_address)
    elif min(jobs, len(waiting)) > 1:
        endings = _in_processes(waiting, jobs)
    else:
        endings = ((cell, attempt(cell.config, cell.folder)) for cell in waiting)
    errors = {}
    with closing(endings):
        for count, (cell, error) in enumerate(endings, start=1):
            if error is not None:
                errors[cell.folder] = error
            if not quiet:
                name = f"{cell.method}, {cell.devices} devices, seed {cell.seed}"
                ending = "done" if error is None else f"failed. {error}"
                print(f"[{count}/{len(waiting)}] {name}: {ending}", flush=True)
    return errors


def attempt(config: Table, folder: Path) -> str | None:
    """Train one cell, or go on with it. Returns the reason if that fails."""
    try:
        if not (folder / SETTINGS).exists():
            train(config, folder, quiet=True)
        elif _holds(folder, config):
            # The folder names the same code as the caller's own config, so it may be imported.
            where = {key: config[key] for key in config.keys() & SURROUNDINGS}
            resume(folder, quiet=True, allow_plugins=True, **where)
        else:
            return f"The settings of the run in {folder} have been changed. Move it away."
    except (InputError, TrainingError) as error:
        return str(error)
    except Exception as error:
        return f"{type(error).__name__}: {error}"
    return None


def _finished(cell: Cell) -> bool:
    with suppress(InputError):  # `attempt` will say what is wrong with it
        return (cell.folder / layout.SUMMARY).exists() and _holds(cell.folder, cell.config)
    return False


def _holds(folder: Path, config: Table) -> bool:
    return fingerprint(StoredSettings(folder).table) == fingerprint(config)


def _in_processes(cells: Sequence[Cell], jobs: int) -> Endings:
    # Not a pool from the standard library: there, one killed process fails every waiting task.
    context, waiting = multiprocessing.get_context("spawn"), list(reversed(cells))
    processes: dict[Any, Any] = {}  # by our end of the pipe to each
    busy: dict[Any, Cell] = {}
    try:
        while waiting or busy:
            while waiting and len(busy) < jobs:
                if (pipe := next((each for each in processes if each not in busy), None)) is None:
                    pipe, far = context.Pipe()
                    process = context.Process(target=_serve, args=(far,))
                    process.start()
                    processes[pipe] = process
                    far.close()
                busy[pipe] = waiting.pop()
                with suppress(OSError):  # its death shows when we read
                    pipe.send(busy[pipe])
            ready: list[Any] = wait(list(busy))
            for pipe in ready:
                try:
                    error = pipe.recv()
                except (EOFError, OSError):
                    (process := processes.pop(pipe)).join()
                    error = f"Its process ended with status {process.exitcode}."
                yield busy.pop(pipe), error
    finally:
        for pipe, process in processes.items():
            pipe.close()
            if pipe in busy:
                process.kill()  # its finished rounds are saved
        for process in processes.values():
            process.join()


def _serve(pipe: Any) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent to handle
    _use_one_thread()
    with suppress(EOFError, OSError, KeyboardInterrupt):
        while True:
            cell = pipe.recv()
            pipe.send(attempt(cell.config, cell.folder))


def _use_one_thread() -> None:
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)
    numba.set_num_threads(1)


def _on_ray(cells: Sequence[Cell], address: str) -> Endings:
    from dcc.pool.cluster import connect

    with connect(address) as ray:
        remote = ray.remote(num_cpus=1, max_retries=1)(_attempt_elsewhere)
        wandb = {
            name: value
            for name, value in os.environ.items()
            if name.startswith("WANDB_") and not name.startswith(_OF_THIS_PROCESS)
        }
        running = {remote.remote(cell.config, _pack(cell.folder), wandb): cell for cell in cells}
        try:
            while running:
                (task,), _ = ray.wait(list(running))
                cell = running.pop(task)
                try:
                    error, files = ray.get(task)
                    _unpack(files, cell.folder)
                except (ray.exceptions.RayError, InputError) as failure:
                    error = str(failure).strip().splitlines()[-1]
                yield cell, error
        finally:
            for task in running:
                ray.cancel(task, force=True)


def _attempt_elsewhere(
    config: Table, files: Mapping[str, bytes], wandb: Mapping[str, str]
) -> tuple[str | None, dict[str, bytes]]:
    """A cluster's nodes may share no disk with us, so the run folder travels both ways."""
    _use_one_thread()
    _adopt(wandb)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        _unpack(files, Path(folder))
        return attempt(config, Path(folder)), _pack(Path(folder))


def _adopt(wandb: Mapping[str, str]) -> None:
    """Take on the driver's W&B variables, but for paths that lead nowhere on this node."""
    changes = {
        name: value
        for name, value in wandb.items()
        if os.environ.get(name) != value
        and (not name.endswith(("_DIR", "_FILE")) or os.path.exists(value))
    }
    os.environ.update(changes)
    if changes and "wandb" in sys.modules:
        sys.modules["wandb"].teardown()  # it reads them only once


def _pack(folder: Path) -> dict[str, bytes]:
    paths = [path for path in folder.rglob("*") if path.is_file() and not path.is_symlink()]
    paths.sort(key=lambda path: path.name == layout.SUMMARY)  # it marks a run as finished
    return {
        path.relative_to(folder).as_posix(): path.read_bytes()
        for path in paths
        if path.name != layout.LOCK
    }


def _unpack(files: Mapping[str, bytes], folder: Path) -> None:
    with layout.locked(folder):
        for name, content in files.items():
            with explained(folder):
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
            write_atomic(folder / name, content)
