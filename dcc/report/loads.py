"""The part of a run's report on the load of single steps, and on admission."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from dcc.arrays import Array
from dcc.report.figures import legend_below, literal
from dcc.report.page import WIDTH, Page, counted, number
from dcc.report.run_figures import Row
from dcc.runs.display import range_text


def describe_loads(page: Page, summary: Row, most_resources: int) -> None:
    """A summary of the first release has none of this."""
    if "peak_load" not in summary:
        return
    resources, admission = summary["resources"], summary["admission"]
    page.heading("Peak load" if admission == "none" else "Peak load and admission")
    keys = "capacity", "peak_load", "overload_chance"
    columns = (summary[key] if len(resources) > 1 else [summary[key]] for key in keys)
    rows = [
        [
            name,
            "none"
            if most is None
            else range_text(np.nan_to_num(np.array(most, float), nan=np.inf)),
            f"{peak:g}",
            f"{chance:.2%}",
        ]
        for name, most, peak, chance in zip(resources, *columns, strict=True)
    ]
    page.table(["resource", "capacity", "peak load", "chance of overload"], rows)
    page.text(
        "The chance is that of the worst step. The peak is the highest load that was simulated "
        "or, where the cost is exact, that has a chance of 1 in 1,000 in some step."
    )
    if admission == "none":
        return
    sent, received = summary["numbers_sent_per_step"], summary["numbers_received_per_step"]
    page.text(
        f"The server refuses {number(summary['refused_share'], '.1%')} of the {admission}. In a "
        f"step, an agent sends at most {counted(sent, 'number')} and receives {received}."
    )
    if summary["clearing_price"] is not None:
        prices = np.reshape(summary["clearing_price"], (-1, len(resources)))
        caption = (
            "The mean price at which each step clears: the best bid that was refused, for a unit "
            "of load, or what the last unit cost the fleet if that is more."
        )
        page.figure(_price_figure(prices, resources[:most_resources]), "clearing-price", caption)


def _price_figure(prices: Array, resources: Sequence[str]) -> Figure:
    figure = Figure(figsize=(WIDTH, 2.8))
    axes = figure.subplots()
    for name, line in zip(resources, prices.T, strict=False):
        axes.plot(line, label=literal(name, 20))
    axes.set(title="Clearing price", xlabel="step")
    axes.set_ylim(bottom=min(0.0, prices.min()))
    legend_below(figure, axes)
    return figure
