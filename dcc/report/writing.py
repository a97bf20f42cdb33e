"""From a folder to its report."""

import os
from pathlib import Path

from dcc.comparison.results import load_comparison
from dcc.files.atomic import explained
from dcc.report.comparison_page import describe_comparison, describe_first_run
from dcc.report.figures import plot_style
from dcc.report.page import Page
from dcc.report.run_page import describe_run
from dcc.runs.folder import load_run
from dcc.runs.layout import is_comparison


def write_report(
    folder: str | os.PathLike[str],
    out: str | os.PathLike[str] | None = None,
    *,
    allow_plugins: bool = False,
    sessions: str | os.PathLike[str] | None = None,
) -> Path:
    """Write `report.html` on a run or a comparison, finished or not, and return its path.

    Args:
        out: The folder for the page and its figures. By default report/ in `folder`.
        allow_plugins: Whether code that a run names may be imported. Without it, the page on
            a user's own problem has no policy maps.
        sessions: For a charging site, a log to replay in place of the fitted one.
    """
    folder = Path(folder)
    compared = is_comparison(folder)
    page = Page(folder.resolve().name, folder / "report" if out is None else Path(out))
    with explained(page.folder):
        page.folder.mkdir(parents=True, exist_ok=True)
    with plot_style():
        if compared:
            describe_comparison(page, comparison := load_comparison(folder))
            describe_first_run(page, comparison, allow_plugins)
        else:
            log = None if sessions is None else Path(sessions)
            describe_run(page, load_run(folder, allow_plugins=allow_plugins), log)
    return page.save()
