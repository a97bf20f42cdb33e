"""One W&B run, which is told everything as plain data. It never prompts, and never raises."""

import json
import logging
import os
import shlex
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from dcc.files.atomic import write_atomic
from dcc.files.versions import read_json

VERSION = 1

_log = logging.getLogger("dcc")


class Options(NamedTuple):
    """The arguments of `WandbLogger`."""

    project: str | None
    entity: str | None
    group: str | None
    name: str | None
    tags: Sequence[str]
    quiet: bool
    state_file: Path | None


class Sink:
    """`settings` are W&B's own, beyond ours."""

    def __init__(self, **settings: Any) -> None:
        self._settings = settings
        self._run: Any = None
        self._own = False

    @property
    def is_open(self) -> bool:
        return self._run is not None

    def open(self, options: Options, config: dict[str, Any], axes: Mapping[str, str]) -> None:
        """Join the run that is open, or else open one. `axes` are by their figures' prefix."""
        self._options = options
        with self._forgiving():
            self._noted: dict[str, Any] = {"id": None, "round": 0, "rows": 0}
            if options.state_file is not None and options.state_file.exists():
                self._noted |= read_json(options.state_file, VERSION)
            self._open(config)
            self._note()
            for prefix, axis in axes.items():
                self._run.define_metric(axis)
                self._run.define_metric(f"{prefix}/*", step_metric=axis)

    def log_round(self, rows: Iterable[Mapping[str, Any]], round: int) -> None:
        """Unless it has been logged before. A list becomes a histogram."""
        if self.is_open and round > self._noted["round"]:
            with self._forgiving():
                self._send([{k: _drawn(v) for k, v in row.items()} for row in rows], round)

    def log_result(
        self, summary: dict[str, Any], agents: Mapping[str, list[Any]], policy: Path
    ) -> None:
        """`agents` is a table by column, and `policy` a folder of files."""
        if not self.is_open:
            return
        import wandb

        with self._forgiving():
            self._run.summary.update(summary)
            rows = [list(row) for row in zip(*agents.values(), strict=True)]
            table = wandb.Table(columns=list(agents), data=rows)
            self._send([{"agents": table}], summary["rounds"])
            artifact = wandb.Artifact(f"policy-{self._run.id}", type="model", metadata=summary)
            for path in policy.iterdir():
                artifact.add_file(str(path))  # which copies it
            self._run.log_artifact(artifact)

    def close(self, status: int) -> None:
        run, self._run = self._run, None
        if run is None or not self._own:
            return
        with self._forgiving():
            offline, home = run.offline, Path(run.dir).parent
            run.finish(exit_code=status)
            if offline and not self._options.quiet:
                parts = sorted(home.parent.glob(f"offline-run-*-{run.id}*"))
                command = shlex.join(["wandb", "sync", *map(str, parts)])
                print(f"W&B logged offline. To upload the run: {command}", file=sys.stderr)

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
            project=None if swept else self._options.project or settings.project or "dcc",
            entity=None if swept else self._options.entity,
            group=self._options.group,
            name=self._options.name,
            tags=list(self._options.tags) or None,
            config=config,
            dir=self._elsewhere(Path(settings.root_dir)),
            settings=wandb.Settings(
                console="off",  # it would fight the progress bar for the terminal
                silent=self._options.quiet or mode == "offline" or settings.silent,
                quiet=True,
                init_timeout=float(os.environ.get("WANDB_INIT_TIMEOUT", 30)),
                finish_timeout=settings.finish_timeout or 300,  # by default it waits for ever
                **self._settings,
            ),
        )

    def _elsewhere(self, root: Path) -> Path | None:
        """Another place for W&B's files, if `root` is in the run folder: they may hold the key."""
        if self._options.state_file is None:
            return None
        folder = self._options.state_file.parent.resolve()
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
        if self._options.state_file is not None:
            write_atomic(
                self._options.state_file, json.dumps(self._noted | {"format_version": VERSION})
            )

    @contextmanager
    def _forgiving(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            say_failed(error)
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


def say_failed(error: Exception) -> None:
    _log.warning("W&B failed (%s: %s). Training goes on without it.", type(error).__name__, error)


def _drawn(value: Any) -> Any:
    import wandb

    return wandb.Histogram(value, num_bins=32) if isinstance(value, list) else value
