"""Optional dependencies."""

import importlib
from types import ModuleType

from dcc.errors import InputError


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import `module`, or say how to install the `extra` that brings it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        if error.name != module.partition(".")[0]:
            raise
        raise InputError(
            f"{purpose} needs {error.name}, which is not installed. In a clone of DCC, run: "
            f'pip install ".[{extra}]"'
        ) from None
