"""The report's figures as Matplotlib objects, which show themselves in a notebook."""

import base64
import io
from collections.abc import Iterable, Sequence
from functools import partial
from html import escape
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from matplotlib.figure import Figure

from dcc.comparison.results import Comparison
from dcc.errors import InputError, suggest
from dcc.report.comparison_page import describe_comparison
from dcc.report.figures import plot_style
from dcc.report.page import Page
from dcc.report.run_page import describe_run
from dcc.training.result import Result


class Figures(dict[str, Figure]):
    """By name, in the report's order."""

    def _repr_html_(self) -> str:
        images = {name: base64.b64encode(_png(figure)).decode() for name, figure in self.items()}
        return "".join(
            f'<img alt="{escape(name)}" src="data:image/png;base64,{image}">'
            for name, image in images.items()
        )


def plot(source: Any, name: str | None = None) -> Any:
    """The figures of a result, a run or a comparison by name, or the one of this `name`."""
    page = _Gallery()
    with plot_style():
        if isinstance(source, Comparison):
            describe_comparison(page, source)
        else:
            describe_run(page, _as_run(source) if isinstance(source, Result) else source)
    if name is not None and name not in page.figures:
        raise InputError(f"There is no figure {name!r}. {suggest(str(name), page.figures)}")
    return page.figures if name is None else page.figures[name]


class _Gallery(Page):
    """A page that keeps only its figures, and writes nothing."""

    def __init__(self) -> None:
        super().__init__("", Path())
        self.figures = Figures()

    def figure(self, figure: Figure, name: str, caption: str) -> None:
        vars(figure)["_repr_png_"] = partial(_png, figure)  # which otherwise takes pyplot
        self.figures[name] = figure

    def attach(self, name: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
        pass


def _as_run(result: Result) -> Any:
    config = {"problem": {"name": ""}, "admission": result.admission}
    parts = {"summary": result.summary(), "metrics": result._metrics()}
    return SimpleNamespace(config=config, problem=result.problem, policy=result.policy, **parts)


@plot_style()
def _png(figure: Figure) -> bytes:
    figure.savefig(image := io.BytesIO(), format="png", dpi=110)
    return image.getvalue()
