"""The `dcc` command. Its modules import torch only once a command runs, so help is instant."""

import gc
import importlib
import logging
import os
import shlex
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib.metadata import version

from cyclopts import App, CycloptsError, Parameter

from dcc.errors import InputError, TrainingError

_COMMANDS = ("train", "resume", "evaluate", "export", "report", "compare", "reproduce", "check")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status: 2 for bad input, 1 if training failed."""
    if arguments is None:  # the process is ours. Imports make millions of objects and no garbage.
        gc.set_threshold(100_000)
    try:
        with _plain_warnings(), _notes("--quiet" in (arguments or sys.argv)):
            status = _app()(_with_assignments(arguments), print_error=False, exit_on_error=False)
    except CycloptsError as error:
        return _fail(f"{str(error).strip()} See --help.", 2)
    except InputError as error:
        return _fail(str(error), 2)
    except TrainingError as error:
        return _fail(str(error), 1)
    except MemoryError:
        return _fail("Out of memory. Use fewer devices, states or slots.", 1)
    except KeyboardInterrupt as stop:
        print(str(stop) or "Stopped.", file=sys.stderr, flush=True)
        status = getattr(stop, "status", 130)
        machine = sys.modules.get("dcc.machine")
        if arguments is None and machine and machine.has_abandoned_loops():
            os._exit(status)
    return status if type(status) is int else 0


def _app() -> App:
    app = App(
        name="dcc",
        help="Train many agents that share a congestible resource.",
        version=lambda: version("dcc-rl"),
        default_parameter=Parameter(negative=()),
        result_action="return_value",
        suppress_keyboard_interrupt=False,
    )
    for position, name in enumerate(_COMMANDS):
        module = importlib.import_module(f"dcc.cli.{name}")
        app.command(getattr(module, name), sort_key=position)
    return app


def _with_assignments(arguments: Sequence[str] | None) -> list[str]:
    from dcc.cli.assignments import gathered
    from dcc.cli.train import FLAGS

    given = sys.argv[1:] if arguments is None else arguments
    listed = shlex.split(given) if isinstance(given, str) else list(given)
    return gathered(listed, FLAGS) if listed[:1] == ["train"] else listed


@contextmanager
def _notes(quiet: bool) -> Iterator[None]:
    """Show what the library has to say, and not only its warnings."""
    log, handler = logging.getLogger("dcc"), logging.StreamHandler()
    level, unheard = log.level, not log.hasHandlers()
    log.setLevel(level if quiet else logging.INFO)
    if unheard:
        log.addHandler(handler)
    try:
        yield
    finally:
        log.setLevel(level)
        log.removeHandler(handler)


@contextmanager
def _plain_warnings() -> Iterator[None]:
    """Show warnings without the line of Python that raised them."""
    usual = warnings.formatwarning
    warnings.formatwarning = lambda message, *_, **__: f"dcc: warning: {message}\n"
    try:
        yield
    finally:
        warnings.formatwarning = usual


def _fail(message: str, status: int) -> int:
    print(f"dcc: {message}", file=sys.stderr)
    return status
