"""`dcc export`."""

from pathlib import Path

from dcc.cli.flags import AllowPlugins
from dcc.runs.stored import StoredSettings


def export(
    folder: Path,
    /,
    *,
    out: Path | None = None,
    raw: bool = False,
    allow_plugins: AllowPlugins = False,
) -> None:
    """Write a run's policy in a form that needs no DCC.

    Args:
        folder: A finished run.
        out: A .json file for a table (finite problems), or a .pt2 file for a torch.export
            program. By default policy.json, or else policy.pt2, in the run's folder.
        raw: Let the program take a Gymnasium environment's own observations, as raw_observation.
    """
    StoredSettings(folder)  # a wrong path is refused before torch is imported

    from dcc.runs import exporting
    from dcc.runs.folder import load_run

    run = load_run(folder, allow_plugins=allow_plugins)
    if out is None:
        out = folder / ("policy.json" if run.problem.is_finite else "policy.pt2")
    exporting.export(run, out, raw=raw)
    print(f"Wrote {out}")
