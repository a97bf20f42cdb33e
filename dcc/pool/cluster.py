"""Reaching Ray."""

import contextlib
import logging
import math
import os
import signal
import socket
import threading
from collections.abc import Iterator
from typing import Any
from urllib.parse import urlsplit

from dcc.errors import InputError
from dcc.plugins import require

_AUTOSCALER_SECONDS = 15  # in which one has noticed a demand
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
        with _own_signals():
            ray.init(address or "local", logging_level=logging.ERROR, **({} if address else local))
    except (ConnectionError, ValueError) as error:
        raise InputError(f"Cannot reach a Ray cluster at {address!r}: {error}") from None
    try:
        yield ray
    finally:
        with _own_signals():
            ray.shutdown()


def claim(ray: Any, actors: int, gpu: bool, elsewhere: bool) -> dict[str, Any]:
    """The options of each of so many new `actors`: what it asks for, and its threads.

    Each asks for a core, and a GPU if it needs one. On this machine, more cores are dealt out. A
    cluster `elsewhere` gets time to grow. What is still lacking is shared, so none waits for ever.
    """
    free, threads = ray.available_resources(), 1
    if not elsewhere:
        threads = max(1, int(free.get("CPU", 0)) // actors)
        cpus, gpus = threads * _share(free, "CPU", actors), _share(free, "GPU", actors)
    elif _makes_room(ray, [{"CPU": 1} | ({"GPU": 1} if gpu else {})] * actors):
        cpus = gpus = 1
    else:  # what is free may lie in pieces on several nodes, so no CPU is asked for
        cpus, gpus = 0, _share(free, "GPU", actors)
        logging.getLogger("dcc").warning(
            "The Ray cluster has too little free for %d more worker(s), so they share it.", actors
        )
    if gpu and not gpus:
        raise InputError('Ray has no free GPU for the workers. Free one, or set device = "cpu".')
    variables = dict.fromkeys(("OMP_NUM_THREADS", "NUMBA_NUM_THREADS"), str(threads))
    return {
        "num_cpus": cpus,
        "num_gpus": gpus * gpu,
        "scheduling_strategy": "SPREAD",
        "runtime_env": {"env_vars": variables},
    }


def _share(free: dict[str, float], name: str, actors: int) -> float:
    """Up to one whole unit, and such that a whole number of actors fills a unit."""
    units = int(free.get(name, 0))
    return units and 1000 // math.ceil(actors / units) / 1000


def _makes_room(ray: Any, bundles: list[dict[str, int]]) -> bool:
    """Show an autoscaler the demand, and wait for as long as it has nodes on their way."""
    group = ray.util.placement_group(bundles, strategy="SPREAD")
    try:
        while not (placed := group.wait(_AUTOSCALER_SECONDS)) and _is_growing(ray):
            pass
        return bool(placed)
    finally:
        ray.util.remove_placement_group(group)


def _is_growing(ray: Any) -> bool:
    with contextlib.suppress(Exception):  # an older autoscaler, or a Ray Client, cannot tell
        from ray.autoscaler.v2.sdk import get_cluster_status

        status = get_cluster_status(ray.get_runtime_context().gcs_address, timeout=5)
        return bool(status.pending_launches or status.pending_nodes)
    return False


@contextlib.contextmanager
def _own_signals() -> Iterator[None]:
    """Ray would answer SIGTERM by ending the process in the middle of a round."""
    handler = signal.getsignal(signal.SIGTERM)
    try:
        yield
    finally:
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, handler)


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
