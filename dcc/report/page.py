"""A self-contained HTML page. It takes only plain text, and escapes all of it."""

import base64
from collections.abc import Container, Iterable, Mapping, Sequence
from html import escape
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from dcc.files.atomic import write_atomic
from dcc.files.cells import write_csv
from dcc.report.figures import save_figure

WIDTH = 10.0
"""Of every figure, in inches, so that their text has one size on the page."""

_NOTHING_FETCHED = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"

_CSS = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1f2933; background: #fff;
  max-width: 1040px; margin: 2.5rem auto; padding: 0 1.2rem; }
h1 { font-size: 1.7rem; margin: 0 0 .2rem; }
h2 { font-size: 1.2rem; margin: 2.4rem 0 .6rem; padding-top: 1rem; border-top: 1px solid #e4e7eb; }
h1, p, td { overflow-wrap: anywhere; }
p, figcaption, dt, small { color: #52606d; }
p { margin: .4rem 0; }
p.notice { color: #6b4700; background: #fff6e0; border-radius: 6px; padding: .6rem .9rem; }
dl { display: grid; grid-template-columns: repeat(auto-fit, minmax(10.5rem, 1fr)); gap: .7rem; }
dl div { background: #f5f7fa; border-radius: 8px; padding: .7rem .9rem; }
dd { margin: 0; font-size: 1.55rem; font-weight: 600; }
dd small { display: block; font-size: .8rem; font-weight: 400; }
figure { margin: 1rem 0; break-inside: avoid; }
img { width: 100%; }
figcaption { font-size: .88rem; }
.table { overflow-x: auto; margin: .8rem 0; }
table { border-collapse: collapse; width: 100%; font-size: .9rem; }
th, td { padding: .25rem .7rem; border-bottom: 1px solid #e4e7eb; text-align: right; }
th { background: #f5f7fa; vertical-align: bottom; }
td { font-variant-numeric: tabular-nums; white-space: nowrap; }
.text { text-align: left; white-space: normal; min-width: 7rem; }
summary { cursor: pointer; color: #0072b2; }
"""


class Page:
    """Collects parts in order. Its figures are saved into `folder` as they are added."""

    def __init__(self, title: str, folder: Path) -> None:
        self.folder = folder
        self._title = title
        self._parts = [_tag("h1", title)]

    def heading(self, text: str) -> None:
        self._parts.append(_tag("h2", text))

    def text(self, text: str) -> None:
        self._parts.append(_tag("p", text))

    def notice(self, text: str) -> None:
        """Something that the reader should not miss."""
        self._parts.append(_tag("p", text, "notice"))

    def tiles(self, tiles: Mapping[str, tuple[str, str]]) -> None:
        """Headline figures: a value and a remark for each label. An empty value is left out."""
        shown = (
            f"<div>{_tag('dt', label)}<dd>{escape(value)}{_tag('small', remark)}</dd></div>"
            for label, (value, remark) in tiles.items()
            if value
        )
        self._parts.append(f"<dl>{''.join(shown)}</dl>")

    def figure(self, figure: Figure, name: str, caption: str) -> None:
        image = base64.b64encode(save_figure(figure, self.folder, name).read_bytes()).decode()
        self._parts.append(
            f'<figure><img alt="{escape(name)}" src="data:image/png;base64,{image}">'
            f"{_tag('figcaption', caption)}</figure>"
        )

    def table(
        self,
        header: Sequence[str],
        rows: Iterable[Sequence[str]],
        *,
        words: Container[int] = (0,),
        folded: str | None = None,
    ) -> None:
        """Numbers, but for the columns `words`. With `folded`, it opens by a click on that text."""

        def line(tag: str, cells: Sequence[str]) -> str:
            tags = (_tag(tag, cell, "text" * (at in words)) for at, cell in enumerate(cells))
            return f"<tr>{''.join(tags)}</tr>"

        lines = "\n".join([line("th", header), *(line("td", row) for row in rows)])
        table = f'<div class="table"><table>{lines}</table></div>'
        if folded is not None:
            table = f"<details>{_tag('summary', folded)}{table}</details>"
        self._parts.append(table)

    def attach(self, name: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
        """A whole table, as a CSV file beside the page."""
        write_csv(self.folder / name, header, rows)

    def save(self) -> Path:
        head = [
            '<!doctype html><html lang="en"><head><meta charset="utf-8">',
            f'<meta http-equiv="Content-Security-Policy" content="{_NOTHING_FETCHED}">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"{_tag('title', self._title)}<style>{_CSS}</style></head><body>",
        ]
        text = "\n".join([*head, *self._parts, "</body></html>\n"])
        write_atomic(path := self.folder / "report.html", text.encode(errors="replace"))
        return path


def number(value: float | None, form: str = "#.4g") -> str:
    """`value` for a table, or nothing where there is none."""
    return "" if value is None else format(value, form).removesuffix(".")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _tag(name: str, text: str, kind: str = "") -> str:
    opening = f'{name} class="{kind}"' if kind else name
    return f"<{opening}>{escape(text)}</{name}>"
