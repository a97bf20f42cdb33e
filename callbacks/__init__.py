"""Callbacks: what watches a run, and the events that it sees."""

from typing import TYPE_CHECKING

from dcc.lazy import lazy_exports
from dcc.training.events import Callback, LearnEvent, MultiplierEvent, RoundEvent, StartEvent

if TYPE_CHECKING:
    from dcc.callbacks.checkpoint import Checkpoint
    from dcc.callbacks.early_stopping import EarlyStopping
    from dcc.callbacks.metrics import MetricsWriter
    from dcc.callbacks.progress import ProgressBar
    from dcc.callbacks.wandb_logger import WandbLogger

__all__ = [
    "Callback",
    "Checkpoint",
    "EarlyStopping",
    "LearnEvent",
    "MetricsWriter",
    "MultiplierEvent",
    "ProgressBar",
    "RoundEvent",
    "StartEvent",
    "WandbLogger",
]

__getattr__ = lazy_exports(
    __name__,
    {
        "Checkpoint": "checkpoint",
        "EarlyStopping": "early_stopping",
        "MetricsWriter": "metrics",
        "ProgressBar": "progress",
        "WandbLogger": "wandb_logger",
    },
)
