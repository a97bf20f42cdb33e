"""`settings.json`: what a run was trained with, and which of it may be used again."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from dcc.errors import InputError
from dcc.files.versions import DamagedError, read_json, readable
from dcc.runs.layers import Table, layered
from dcc.runs.trust import from_another_script, refuse_plugins

SETTINGS = "settings.json"  # its presence makes a folder a run
VERSION = 1

_GPUS = ("cuda", "mps", "xpu")
_SURROUNDINGS = {"workers", "ray_address", "patience", "wandb", "callbacks"}
"""Settings that say where a run trains and who watches it."""


class StoredSettings:
    """The file in `folder`. Objects that are `given` stand in for the settings of their names."""

    def __init__(self, folder: Path, allow_plugins: bool = False, /, **given: Any) -> None:
        self.folder, self._allow_plugins, self._given = folder, allow_plugins, given
        if not os.path.isfile(path := folder / SETTINGS):
            cause = f"it has no {SETTINGS}" if os.path.isdir(folder) else "there is no such folder"
            raise InputError(f"{folder} is not a run: {cause}. Give the --out folder of dcc train.")
        self.contents = read_json(path, VERSION)
        for key, kind in (("config", dict), ("objects", list), ("shape", list)):
            if not isinstance(self.contents.get(key), kind):
                raise DamagedError(f"{path} is damaged, or not DCC's: it has no {key}.")
        self.table: Table = self.contents["config"]
        for key in given.keys() - self.table.keys() - {"wandb", "ray_address"}:
            raise InputError(f"The run in {folder} has no {key!r} to replace.")

    def trusted(self, keys: Iterable[str]) -> Table:
        """These settings, once it is sure that they can and may be built."""
        keys = set(keys)
        stored = {k: v for k, v in self.table.items() if k in keys and k not in self._given}
        if lost := [key for key in self._out_of_reach if key in stored]:
            arguments = ", ".join(f"{key}=..." for key in self._out_of_reach)
            raise InputError(
                f"The {' and '.join(lost)} of the run in {self.folder} cannot be rebuilt from its "
                f"settings. In Python, pass it again: dcc.resume(folder, {arguments}) or "
                f"dcc.load_run(folder, {arguments})."
            )
        if not self._allow_plugins:
            refuse_plugins(stored, self.folder)
        return stored | {key: value for key, value in self._given.items() if key in keys}

    def for_resuming(self, *, new_callbacks: bool) -> Table:
        """All settings. With `new_callbacks`, those that cannot be rebuilt are not missed."""
        if self.table.get("ray_address") and "ray_address" not in self._given:
            raise InputError(
                f"The run in {self.folder} used the Ray cluster at {self.table['ray_address']!r}, "
                "and a cluster can run code here. Name it again with --ray-address, or use "
                "--workers 0."
            )
        passed_again = {"callbacks"} & {*self._out_of_reach} if new_callbacks else set()
        table = self.trusted((self.table.keys() | self._given.keys()) - passed_again)
        logging = layered(self.table, {"wandb": self._given.get("wandb", {})})
        return table | {"wandb": logging["wandb"]}

    def for_this_cpu(self) -> Table:
        """The settings of a trainer in this process, wherever the run itself was."""
        table = _on_cpu(self.trusted(self.table.keys() - _SURROUNDINGS))
        return {key: _on_cpu(value) if key == "learner" else value for key, value in table.items()}

    def defaults_for(self, table: Table) -> Table:
        """What a new run with the settings `table` takes over, if it starts from this one."""
        if table.get("method", self.table["method"]) != self.table["method"]:
            return self.trusted(["problem"])
        # Fixed budgets decide who may learn together, before anything is inherited.
        pooled = table.get("pool", self.table.get("pool")) and self.table.get("theta_step") == 0
        return self.trusted(self.table.keys() - _SURROUNDINGS - (set() if pooled else {"theta"}))

    @property
    def _out_of_reach(self) -> list[str]:
        return list(dict.fromkeys([*self.contents["objects"], *from_another_script(self.table)]))


def settings_text(stored: Mapping[str, Any]) -> str:
    """`stored` as the text of `settings.json`."""
    text = readable({"format_version": VERSION, **stored}, depth=4) + "\n"
    key = os.environ.get("WANDB_API_KEY", "")
    if len(key) >= 20 and key in text:
        raise InputError(
            "A setting holds your W&B key, and settings are saved with the run. Remove it: "
            "W&B reads the key from WANDB_API_KEY or from `wandb login`."
        )
    return text


def _on_cpu(settings: Any) -> Any:
    if isinstance(settings, list):
        return [_on_cpu(group) for group in settings]
    on_gpu = isinstance(settings, dict) and str(settings.get("device")).startswith(_GPUS)
    return settings | {"device": "cpu"} if on_gpu else settings
