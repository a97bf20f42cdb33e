"""Saving a run after every round."""

import logging
import os
from collections import Counter
from pathlib import Path

from dcc.errors import InputError
from dcc.files.atomic import explained
from dcc.files.checkpoints import checkpoint_path, checkpoints_in
from dcc.files.state import read_state, write_state
from dcc.files.versions import DamagedError
from dcc.training.events import Callback, RoundEvent, StartEvent, TrainerView

_log = logging.getLogger("dcc")


class Checkpoint(Callback):
    """Saves the trainer and its callbacks in `folder` after each round, and keeps the last two.

    List it last, so that it saves what the other callbacks made of the round.
    """

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder)

    def on_start(self, event: StartEvent) -> None:
        self._trainer = event.trainer

    def on_round(self, event: RoundEvent) -> None:
        self.save(self._trainer)

    def files(self) -> dict[int, Path]:
        """The checkpoints by their round, oldest first."""
        return checkpoints_in(self.folder)

    def save(self, trainer: TrainerView) -> None:
        """Save `trainer`, which must be between rounds."""
        state = {
            "trainer": trainer.state_dict(),
            "callbacks": {key: each.state_dict() for key, each in _by_key(trainer).items()},
            "rounds": trainer.rounds,
            "stopped": trainer.stopped,
        }
        with explained(self.folder):
            self.folder.mkdir(parents=True, exist_ok=True)
            write_state(checkpoint_path(self.folder, trainer.round), state)
            earlier = [path for at, path in self.files().items() if at < trainer.round]
            for path in earlier[:-1]:
                path.unlink()

    def restore(self, trainer: TrainerView) -> bool:
        """Put a new `trainer` in the state of the last sound checkpoint. False if there is none."""
        damage = []
        for path in reversed(self.files().values()):
            try:
                state = read_state(path)
            except DamagedError as error:
                damage.append(str(error))
                continue
            try:
                trainer.load_state_dict(state["trainer"])
                for key, callback in _by_key(trainer).items():
                    if state["callbacks"].get(key):
                        callback.load_state_dict(state["callbacks"][key])
                # Giving a run more rounds overrules an earlier wish to stop.
                trainer.stopped = state["stopped"] and state["rounds"] == trainer.rounds
            except (LookupError, RuntimeError, TypeError, ValueError) as error:
                raise InputError(
                    f"{path} does not fit this problem and these settings ({error!r}). "
                    "Use the ones that the run began with."
                ) from error
            if damage:
                _log.warning("%s Going on from %s instead.", " ".join(damage), path.name)
            return True
        if damage:
            raise InputError(
                f"{' '.join(damage)} No sound checkpoint is left. Restore one from a copy, or "
                f"delete {self.folder} to train again from the first round."
            )
        return False


def _by_key(trainer: TrainerView) -> dict[str, Callback]:
    """Keys that stay the same when a resumed run adds or drops callbacks of other classes."""
    seen: Counter[str] = Counter()
    keyed = {}
    for callback in trainer.callbacks:
        name = type(callback).__name__
        seen[name] += 1
        keyed[f"{name}-{seen[name]}"] = callback
    return keyed
