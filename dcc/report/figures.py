"""The look that all figures share, and how they are saved.

Figures are made without pyplot, so they need no screen and leave the user's own plots alone.
"""

import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dcc.files.atomic import write_atomic

COLOURS = (
    *("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00"),
    *("#56b4e9", "#6a3d9a", "#8c6d31", "#7f7f7f", "#9aa800"),
)
"""Ten colours. The first six are Okabe and Ito's, which colour-blind readers can tell apart."""

INK, GREY = "#1f2933", "#7b8794"

_STYLE: dict[Any, Any] = {
    "axes.axisbelow": True,
    "axes.edgecolor": GREY,
    "axes.formatter.useoffset": False,
    "axes.grid": True,
    "axes.labelcolor": INK,
    "axes.prop_cycle": f"cycler(color={COLOURS})",
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 10,
    "figure.constrained_layout.use": True,
    "figure.constrained_layout.wspace": 0.05,
    "font.size": 9,
    "grid.color": "#e4e7eb",
    "legend.frameon": False,
    "lines.linewidth": 1.6,
    "pdf.fonttype": 42,  # publishers refuse the default, Type 3
    "text.color": INK,
    "xtick.color": GREY,
    "xtick.labelcolor": INK,
    "ytick.color": GREY,
    "ytick.labelcolor": INK,
}


@contextmanager
def plot_style() -> Iterator[None]:
    """Our style, for a `with` block or as a decorator: `@plot_style()`. Make figures inside it."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        # A name in a script that the font lacks is drawn as boxes; the page's tables show it.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def literal(text: str, most: int = 28) -> str:
    """A user's `text` as a label of at most `most` characters, which is never read as math."""
    shown = "".join(letter if letter.isprintable() else " " for letter in text)
    if len(shown) > most:  # names often differ only at their ends
        shown = f"{shown[: most - 9]}…{shown[-8:]}"
    return shown.replace("$", r"\$")


@plot_style()
def save_figure(figure: Figure, folder: str | PathLike[str], name: str) -> Path:
    """Write `name`.png and `name`.pdf into `folder`, and return the path of the first."""
    Path(folder).mkdir(parents=True, exist_ok=True)
    # Without a date in it, the same figure is the same file.
    for kind, metadata in (("png", {}), ("pdf", {"CreationDate": None})):
        content = io.BytesIO()
        figure.savefig(content, format=kind, dpi=170, metadata=metadata)
        write_atomic(Path(folder, f"{name}.{kind}"), content.getvalue())
    return Path(folder, f"{name}.png")


def legend_below(figure: Figure, axes: Axes) -> None:
    """One legend for the figure, of all that has a label in `axes`, in as few rows as fit."""
    # Matplotlib's own search would skip a user's name that begins with an underscore.
    artists: list[Any] = [*axes.containers, *axes.collections, *axes.lines]
    drawn = [
        artist
        for artist in artists
        if not re.fullmatch(r"_(child\d+|container\d+|nolegend_)", str(artist.get_label()))
    ]
    labels = [str(artist.get_label()) for artist in drawn]
    columns = int(13 * figure.get_figwidth()) // (8 + max(map(len, labels), default=0))
    if sum(8 + len(label) for label in labels) < 15 * figure.get_figwidth():
        columns = len(labels)
    if drawn:
        figure.legend(drawn, labels, loc="outside lower center", ncols=max(1, columns))
