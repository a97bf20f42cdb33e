"""Logging to Weights & Biases."""

import json
import logging
import os
import shlex
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from dcc.callbacks import wandb_records as records
from dcc.files.atomic import write_atomic
from dcc.files.versions import read_json
from dcc.settings import configurable
from dcc.training.events import Callback, LearnEvent, MultiplierEvent, RoundEvent, StartEvent
from dcc.training.result import Result

VERSION = 1

_log = logging.getLogger("dcc")


@configurable
class WandbLogger(Callback):
    """Logs settings, all three timescales, a table of the agents and the final policy.

    It joins the run that is open, or else opens one: online if the user is logged in, and
    otherwise offline, unless `WANDB_MODE` decides. It never prompts, and never ends training.
    """

    project: str | None = None
    """By default `WANDB_PROJECT`, or else "dcc"."""

    entity: str | None = None
    """The user or team that owns the project."""

    group: str | None = None
    """A label shared by runs that belong together."""

    name: str | None = None
    """The run's name. By default W&B makes one up."""

    tags: Sequence[str] = ()
    """Labels to filter runs by."""

    quiet: bool = False
    """Whether to silence W&B's own messages, and the sync command."""

    state_file: Path | None = None
    """Where to note the W&B run and its last round, so that a resumed run continues it."""

    def __post_init__(self) -> None:
        self._run: Any = None
        self._own = False
        self._rows: list[dict[str, Any]] = []

    def on_start(self, event: StartEvent) -> None:
        self.__post_init__()
        if os.environ.get("WANDB_MODE") == "disabled":
            return
        with self._forgiving():
            self._records = records.Records(event.trainer)
            self._noted: dict[str, Any] = {"id": None, "round": 0, "rows": 0}
            if self.state_file is not None and self.state_file.exists():
                self._noted |= read_json(self.state_file, VERSION)
            self._open(records.config(event))
            self._note()
            for prefix, axis in records.AXES.items():
                self._run.define_metric(axis)
                self._run.define_metric(f"{prefix}/*", step_metric=axis)

    def on_learn(self, event: LearnEvent) -> None:
        if self._wants(event.round):
            with self._forgiving():
                self._rows.append(self._records.learn(event))

    def on_multipliers(self, event: MultiplierEvent) -> None:
        if self._wants(event.round):
            with self._forgiving():
                self._rows.append(self._records.multipliers(event))

    def on_round(self, event: RoundEvent) -> None:
        if self._wants(event.round):
            with self._forgiving():
                self._send([*self._rows, self._records.round(event)], event.round)
                self._rows = []

    def on_end(self, result: Result) -> None:
        if self._run is not None:
            with self._forgiving():
                self._run.summary.update(records.summary(result))
                self._send([{"agents": records.agent_table(result)}], result.rounds)
                records.log_policy(self._run, result)
        self._close(0)

    def on_error(self, error: BaseException) -> None:
        self._close(1)

    def _wants(self, round: int) -> bool:
        return self._run is not None and round > self._noted["round"]

    def _open(self, config: dict[str, Any]) -> None:
        import wandb

        if wandb.run is not None:
            self._run = wandb.run
            self._run.config.update(config, allow_val_change=True)
        else:
            settings = wandb.setup().settings
            mode = _mode(settings)
            try:
                self._run = self._init(settings, mode, config)
            except Exception as error:
                if mode != "online":
                    raise
                _log.warning("W&B cannot be reached (%s), so this run is logged offline.", error)
                self._run = self._init(settings, "offline", config)
            self._own = True
        if self._run.id != self._noted["id"]:
            self._noted = {"id": self._run.id, "round": 0, "rows": 0}

    def _init(self, settings: Any, mode: Any, config: dict[str, Any]) -> Any:
        import wandb

        # A sweep names the project and the run itself, and complains if anyone else does.
        swept = bool(settings.sweep_id)
        return wandb.init(
            mode=mode,
            id=None if swept else self._noted["id"],
            resume="allow" if self._noted["id"] and mode in ("online", "offline") else None,
            project=None if swept else self.project or settings.project or "dcc",
            entity=None if swept else self.entity,
            group=self.group,
            name=self.name,
            tags=list(self.tags) or None,
            config=config,
            dir=self._elsewhere(Path(settings.root_dir)),
            settings=wandb.Settings(
                console="off",  # it would fight the progress bar for the terminal
                silent=self.quiet or mode == "offline" or settings.silent,
                quiet=True,
                init_timeout=float(os.environ.get("WANDB_INIT_TIMEOUT", 30)),
                finish_timeout=settings.finish_timeout or 300,  # by default it waits for ever
            ),
        )

    def _elsewhere(self, root: Path) -> Path | None:
        """Another place for W&B's files, if `root` is in the run folder: they may hold the key."""
        if self.state_file is None:
            return None
        folder = self.state_file.parent.resolve()
        return folder.parent if (root.resolve() / "wandb").is_relative_to(folder) else None

    def _send(self, rows: list[dict[str, Any]], round: int) -> None:
        numbered = self._own and self._run.settings.mode != "shared"  # else others log to it too
        first = max(self._noted["rows"], self._run.step) if numbered else 0
        # Noted first: a kill in between may cost W&B one round, but cannot make it see one twice.
        self._noted |= {"round": max(round, self._noted["round"]), "rows": first + len(rows)}
        self._note()
        for step, row in enumerate(rows, start=first):
            # Offline, W&B would count a resumed run's steps from 0 again.
            self._run.log(row, step=step if numbered else None, commit=True)

    def _note(self) -> None:
        if self.state_file is not None:
            write_atomic(self.state_file, json.dumps(self._noted | {"format_version": VERSION}))

    def _close(self, status: int) -> None:
        run, self._run = self._run, None
        if run is None or not self._own:
            return
        with self._forgiving():
            offline, home = run.offline, Path(run.dir).parent
            run.finish(exit_code=status)
            if offline and not self.quiet:
                parts = sorted(home.parent.glob(f"offline-run-*-{run.id}*"))
                command = shlex.join(["wandb", "sync", *map(str, parts)])
                print(f"W&B logged offline. To upload the run: {command}", file=sys.stderr)

    @contextmanager
    def _forgiving(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            _log.warning(
                "W&B failed (%s: %s). Training goes on without it.", type(error).__name__, error
            )
            run, self._run = self._run, None
            if run is not None and self._own:
                with suppress(Exception):
                    run.finish(exit_code=1)


def _mode(settings: Any) -> str:
    """W&B's own mode, but offline where going online would ask for a login."""
    import wandb

    if settings.mode in ("offline", "dryrun", "disabled"):
        return str(settings.mode)
    return str(settings.mode) if wandb.login(prompt=False, verify=False) else "offline"
