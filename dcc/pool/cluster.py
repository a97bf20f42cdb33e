"""Reaching Ray."""

import contextlib
import logging
import os
import socket
from collections.abc import Iterator
from typing import Any
from urllib.parse import urlsplit

from dcc.errors import InputError
from dcc.plugins import require

_LOCAL_STORE_BYTES = 2**31  # Ray would otherwise claim a third of the machine's memory


@contextlib.contextmanager
def connect(address: str | None) -> Iterator[Any]:
    """The `ray` module, connected to the cluster at `address` or to a new one on this machine.

    A connection that the caller already has is used, and left open.
    """
    os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
    ray = require("ray", "ray", "Running on Ray")
    if ray.is_initialized():
        yield ray
        return
    if address is None or address.startswith(("127.", "localhost")):
        # Else Ray swaps 127.0.0.1 for the machine's outside address, and listens there. It reads
        # the variable when it is imported, which for this process has happened already.
        os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"
        ray._private.ray_constants.ENABLE_RAY_CLUSTER = False
    if address is not None:
        _knock(address)
    local = {
        "include_dashboard": False,
        "_node_ip_address": "127.0.0.1",
        "object_store_memory": _LOCAL_STORE_BYTES,
    }
    try:
        ray.init(address or "local", logging_level=logging.ERROR, **({} if address else local))
    except (ConnectionError, ValueError) as error:
        raise InputError(f"Cannot reach a Ray cluster at {address!r}: {error}") from None
    try:
        yield ray
    finally:
        ray.shutdown()


def _knock(address: str) -> None:
    """Fail at once where nothing listens. Ray itself would keep trying for minutes."""
    try:
        place = urlsplit(address if "://" in address else f"//{address}")
        if place.port is not None:  # else a word such as "auto", which Ray looks up
            socket.create_connection((place.hostname, place.port), timeout=10).close()
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot reach a Ray cluster at {address!r}: {error}. Give the host:port that "
            "`ray start --head` printed."
        ) from None
