"""`dcc report`."""

from pathlib import Path

from dcc.cli.flags import AllowPlugins


def report(
    folder: Path,
    /,
    *,
    out: Path | None = None,
    sessions: Path | None = None,
    allow_plugins: AllowPlugins = False,
) -> None:
    """Write one self-contained HTML page on a run or a comparison, and its figures as PNG and PDF.

    Args:
        folder: A run or a comparison, finished or not.
        out: The folder to write to. By default report/ in that folder.
        sessions: For a charging site, a log to replay in place of the fitted one.
    """
    from dcc.runs.door import require_files
    from dcc.runs.layout import is_comparison

    is_comparison(folder)  # a wrong path is refused before torch is imported
    require_files(sessions)

    from dcc.report import write_report

    print(f"Wrote {write_report(folder, out, allow_plugins=allow_plugins, sessions=sessions)}")
