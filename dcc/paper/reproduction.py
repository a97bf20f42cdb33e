"""Running the paper's experiments by name, and saving what they find."""

from collections.abc import Callable, Sequence
from pathlib import Path

from dcc.comparison.results import aligned
from dcc.errors import TrainingError
from dcc.files.atomic import explained
from dcc.files.cells import write_csv
from dcc.paper import learning, programs
from dcc.paper.study import Finding, Row, Study
from dcc.report.figures import plot_style, save_figure

EXPERIMENTS: dict[str, Callable[[Study], Finding]] = {
    "cost": learning.cost,
    "frequency": learning.frequency,
    "warm-start": learning.warm_start,
    "alpha": learning.alpha,
    "gradient": programs.gradient,
    "surrogate-error": programs.surrogate_error,
    "long-mappo": learning.long_mappo,
    "estimators": learning.estimators,
    "improvements": learning.improvements,
}


def run_experiments(names: Sequence[str], study: Study) -> None:
    """Write NAME.png, NAME.pdf and NAME.csv for each experiment, into the study's folder."""
    with explained(study.out):
        study.out.mkdir(parents=True, exist_ok=True)
    for name in names:
        if not study.quiet:
            print(f"{name}: {EXPERIMENTS[name].__doc__}".splitlines()[0], flush=True)
        with plot_style():
            finding = EXPERIMENTS[name](study)
        figure = save_figure(finding.figure, study.out, name)
        _write(study.out / f"{name}.csv", finding.table)
        _write(study.out / f"{name}-details.csv", finding.details)
        if finding.table and not study.quiet:
            shown = [key for key in finding.table[0] if not key.endswith(("_low", "_high"))]
            rows = [[_text(row[key]) for key in shown] for row in finding.table]
            print(f"\n{aligned([shown, *rows])}\n\nfiles  {figure.with_suffix('.*')}\n")
    if failures := list(dict.fromkeys(study.failures)):
        raise TrainingError(
            f"The figures lack {len(failures)} failed runs, first {failures[0]} "
            "Run the command again to retry."
        )


def _write(path: Path, rows: Sequence[Row]) -> None:
    if rows:
        write_csv(path, list(rows[0]), (row.values() for row in rows))


def _text(value: object) -> str:
    return "" if value is None else f"{value:.4g}" if isinstance(value, float) else str(value)
