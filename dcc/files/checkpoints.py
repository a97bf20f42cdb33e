"""The names of checkpoints."""

import re
from pathlib import Path


def checkpoint_path(folder: Path, round: int) -> Path:
    return folder / f"round-{round:06}.npz"


def checkpoints_in(folder: Path) -> dict[int, Path]:
    """By their round, oldest first."""
    matches = (re.fullmatch(r"round-(\d{6,})\.npz", path.name) for path in folder.glob("*.npz"))
    return dict(sorted((int(match[1]), folder / match[0]) for match in matches if match))
