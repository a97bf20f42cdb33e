"""The report on a comparison."""

import itertools
from collections.abc import Sequence

from dcc.comparison.results import (
    Comparison,
    Outcome,
    difference_texts,
    groups,
    mean_of,
    sample_texts,
)
from dcc.errors import InputError
from dcc.report.comparison_figures import Curve, costs_figure, curves_figure
from dcc.report.page import Page, counted, number
from dcc.report.run_page import describe_run
from dcc.runs.folder import load_run
from dcc.training.views import is_exact

_MOST_FAILURES = 20  # that are listed


def describe_comparison(page: Page, comparison: Comparison) -> None:
    """Add the methods' costs, differences and learning curves."""
    cells, failed = comparison.cells, comparison.failed
    finished = [cell for cell in cells if cell.cost is not None]
    sizes = " / ".join(f"{devices:,}" for devices in comparison.devices)
    seeds = counted(len({cell.seed for cell in cells}), "seed")
    page.text(f"{counted(len(comparison.methods), 'method')} · {sizes} devices · {seeds}")
    if len(finished) < len(cells):
        page.notice(
            f"{len(finished)} of {len(cells)} runs are finished, and {len(failed)} failed. "
            "Means over different seeds do not compare; the paired differences do."
        )
    if finished:
        _costs(page, comparison)
        _differences(page, comparison)
        _learning(page, comparison, finished)
    if failed:
        page.heading("Failed runs")
        rows = ([c.method, str(c.devices), str(c.seed), str(c.error)] for c in failed)
        shown = itertools.islice(rows, _MOST_FAILURES)
        page.table(["method", "devices", "seed", "error"], shown, words=(0, 3))


def describe_first_run(page: Page, comparison: Comparison, allow_plugins: bool) -> None:
    if finished := [cell for cell in comparison.cells if cell.cost is not None]:
        first = min(finished, key=lambda c: (comparison.methods.index(c.method), -c.devices))
        page.heading(f"One run in full: {first.method}, {first.devices} devices, seed {first.seed}")
        try:
            describe_run(page, load_run(first.folder, allow_plugins=allow_plugins))
        except InputError as error:
            page.notice(str(error))


def _costs(page: Page, comparison: Comparison) -> None:
    page.heading("Final cost")
    caption = (
        "Each small dot is a seed, and each large one their mean, with a 95% t interval. "
        "The fleet may differ from seed to seed, so judge two methods by their paired difference."
    )
    page.figure(costs_figure(comparison), "methods", caption)
    columns = {
        "cost": ("cost", "#.4g"),
        "lower bound": ("lower_bound", "#.4g"),
        "gap": ("gap", ".1%"),
        "long-run cost": ("long_run_cost", "#.4g"),
        "fairness": ("fairness", ".3f"),
    }
    rows = [
        [method, f"{devices:,}", str(len(cells))]
        + [number(mean_of(cells, field), form) for field, form in columns.values()]
        + sample_texts(cells)
        for devices, method, cells in groups(comparison)
    ]
    page.table(["method", "devices", "runs", *columns, "learning steps", "evaluation steps"], rows)


def _differences(page: Page, comparison: Comparison) -> None:
    first = comparison.methods[0]
    rows = [
        [
            found.method,
            f"{found.devices:,}",
            *difference_texts(found),
            number(found.relative, "+.1%"),
            f"{found.wins} of {found.pairs}",
        ]
        for devices, method in itertools.product(comparison.devices, comparison.methods[1:])
        if (found := comparison.difference(method, first, devices))
    ]
    if rows:
        page.heading("Paired differences")
        page.text(f"Each method's cost minus that of {first}, seed by seed. Below 0 is better.")
        header = ["method", "devices", "difference", "95% interval", "relative", "seeds won"]
        page.table(header, rows)


def _learning(page: Page, comparison: Comparison, finished: Sequence[Outcome]) -> None:
    curves: dict[tuple[int, str], list[Curve]] = {}
    estimated: dict[str, None] = {}
    for cell in finished:
        try:
            rounds = [row for row in load_run(cell.folder).metrics if row.get("event") == "round"]
        except InputError as error:
            page.notice(str(error))
            continue
        if curve := {
            row["learning_steps"]: row["cost"] for row in rounds if row["cost"] is not None
        }:
            curves.setdefault((cell.devices, cell.method), []).append(curve)
        if not all(map(is_exact, rounds)):
            estimated[cell.method] = None
    if curves:
        page.heading("Learning curves")
        caption = "Means over the seeds. A method that takes no learning steps is a level line."
        if estimated:
            caption += f" The costs of {', '.join(estimated)} are estimates from samples."
        page.figure(curves_figure(comparison, curves), "learning", caption)
