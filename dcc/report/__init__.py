"""A run or a comparison as one HTML page, with its figures as PNG and PDF."""

from typing import TYPE_CHECKING

from dcc.lazy import lazy_exports

if TYPE_CHECKING:
    from dcc.report.writing import write_report

__all__ = ["write_report"]

__getattr__ = lazy_exports(__name__, {"write_report": "writing"})
