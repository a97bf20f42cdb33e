"""Methods against each other, over fleet sizes and seeds."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from dcc.comparison.execution import run_cells
from dcc.comparison.grid import Cell, plan
from dcc.comparison.results import CELLS, DIFFERENCES, INDEX, VERSION, Comparison, load_comparison
from dcc.errors import InputError
from dcc.files.versions import read_json
from dcc.runs import layout
from dcc.runs.config import RunConfig
from dcc.runs.layers import Source, read_table
from dcc.runs.stored import SETTINGS
from dcc.settings import whole

__all__ = ["Comparison", "compare", "load_comparison"]


def compare(
    config: Source = None,
    out: str | os.PathLike[str] = "runs/comparison",
    *,
    jobs: int = 1,
    ray_address: str | None = None,
    quiet: bool = False,
) -> Comparison:
    """Train every method at every fleet size and seed, on equal `steps`, as `dcc compare` does.

    Called again, it skips the finished cells and resumes the others. A cell that fails does not
    stop the rest: it is listed in the result's `failed`.

    Args:
        config: A run's config, as a dict or a TOML file, with `methods`, `devices` and `seeds`.
        out: The comparison's folder.
        jobs: Processes that train cells side by side, on one thread each. With more than one,
            a script must call this under `if __name__ == "__main__":`.
        ray_address: A Ray cluster to train the cells on instead.
        quiet: Whether to leave out the progress lines and the table.
    """
    folder = Path(out)
    cells = plan(read_table(config), folder / "cells", group=folder.resolve().name)
    comparison = carry_out(cells, folder, jobs=jobs, ray_address=ray_address, quiet=quiet)
    if not quiet:
        print(f"\n{comparison}\n\nfiles  {folder}")
        if (logged := RunConfig.parse(cells[0].config).wandb) is not None:
            print(f"W&B    group {logged['group']}. If offline, upload with: wandb sync")
    return comparison


def carry_out(cells: Sequence[Cell], folder: Path, *, jobs: int, **how: Any) -> Comparison:
    """Train `cells` as `run_cells` does, and keep `folder`'s tables true whatever happens."""
    jobs = whole("jobs", jobs, least=1)
    _check_free(folder)
    with layout.locked(folder):
        errors: Mapping[Path, str] = {}
        Comparison.of(folder, cells, errors).save()
        try:
            errors = run_cells(cells, jobs=jobs, **how)
        except KeyboardInterrupt as stop:
            stop.args = ("Stopped. All finished rounds are saved: run the same command to go on.",)
            raise
        finally:
            comparison = Comparison.of(folder, cells, errors)
            comparison.save()
    return comparison


def _check_free(folder: Path) -> None:
    if os.path.lexists(folder) and not os.path.isdir(folder):
        raise InputError(f"{folder} is a file, but needs to be a folder. Choose another --out.")
    if os.path.lexists(folder / INDEX):
        read_json(folder / INDEX, VERSION)
        return
    for name in (SETTINGS, CELLS, DIFFERENCES):
        if os.path.lexists(folder / name):
            raise InputError(f"{folder} has a {name}, and is no comparison. Choose another --out.")
