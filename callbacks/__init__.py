"""Callbacks: what watches a run, and the events that it sees."""

from dcc.callbacks.checkpoint import Checkpoint
from dcc.callbacks.early_stopping import EarlyStopping
from dcc.callbacks.metrics import MetricsWriter
from dcc.callbacks.progress import ProgressBar
from dcc.callbacks.wandb_logger import WandbLogger
from dcc.training.events import Callback, LearnEvent, MultiplierEvent, RoundEvent, StartEvent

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
