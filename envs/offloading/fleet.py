"""Fleets of devices: drawn at random, read from a file, or written as tables of settings."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, cast

import numpy as np

from dcc.envs.offloading.device import Device
from dcc.envs.offloading.energy import Energy, MarkovChain, Uniform
from dcc.envs.offloading.fleet_file import read_fleet
from dcc.envs.sizes import check_count, check_fleet
from dcc.errors import InputError, suggest
from dcc.names import speller
from dcc.plugins import checked_options
from dcc.problem.model import LocalModel
from dcc.problem.slots import common_period
from dcc.settings import as_json, plain, whole

_KEYS = ("name", "harvest", "cost", "battery", "max_age")


def chosen_devices(
    fleet: str | Path | None,
    devices: int | Sequence[Any] | None,
    chains: Mapping[str, Any] | None,
    *,
    encoding: str | None,
    seed: int,
    usual: int = 10,
    hourly: bool = False,
    **sizes: int,
) -> list[Device]:
    """The devices that a problem's options ask for; the `usual` count if they don't say."""
    if fleet is not None and devices is not None:
        raise InputError("Both fleet and devices are set. Give a fleet file or devices.")
    if hourly and fleet is None:
        raise InputError("hourly fits the traces of a fleet file. Give one, or remove hourly.")
    if isinstance(devices := plain(devices), Sequence):
        return devices_from_tables(devices, chains or {}, **sizes)
    if chains:
        raise InputError("chains serve a list of devices. Add the list, or remove chains.")
    if fleet is not None:
        return read_fleet(Path(fleet), encoding, hourly, **sizes)
    return random_devices(usual if devices is None else devices, seed, **sizes)


def random_devices(count: int, seed: int, **sizes: int) -> list[Device]:
    """Devices drawn as in the paper. With one seed, a larger fleet begins with a smaller one."""
    count, seed = whole("devices", count), whole("seed", seed)
    check_count(count)
    harvests = [[Uniform(low, high) for high in (1, 2, 3)] for low in (0, 1)]
    costs = [Uniform(1, high) for high in (5, 7, 10)]
    draws = np.random.default_rng(seed).integers([2, 3, 3], size=(count, 3)).tolist()
    return [
        Device(f"d{number:02}", harvests[low][high], costs[cost], **sizes)
        for number, (low, high, cost) in enumerate(draws, start=1)
    ]


def device_models(devices: Sequence[Device]) -> list[list[LocalModel]]:
    """Each device's model in each slot of its chains, built once for all that are alike."""
    check_count(len(devices))
    kinds = dict.fromkeys(devices)
    for kind in kinds:
        kind.check_size()
    period = common_period({f"the harvest or cost of {kind.name!r}": kind.period for kind in kinds})
    check_fleet(period * len(kinds), max(kind.n_transitions for kind in kinds))
    models = {kind: list(map(kind.model, range(kind.period))) for kind in kinds}
    return [models[device] for device in devices]


def devices_from_tables(
    tables: Sequence[Device | Mapping[str, Any]], chains: Mapping[str, Any], **sizes: int
) -> list[Device]:
    """Devices from tables of `name`, `harvest`, `cost`, `battery` and `max_age`.

    A harvest or cost is `[low, high]`, a table of a `MarkovChain`, or a name in `chains`.
    """
    check_count(len(tables))
    named = {name: _energy(table, f"chains.{name}", {}) for name, table in chains.items()}
    devices = []
    for number, table in enumerate(tables, start=1):
        if isinstance(table, Device):
            devices.append(table)
            continue
        where = f"Device {number} of devices"
        if not isinstance(table, Mapping) or not table.keys() >= {"harvest", "cost"}:
            raise InputError(f"{where} should be a table with a harvest and a cost.")
        if unknown := [key for key in table if key not in _KEYS]:
            raise InputError(f"{where} has no setting {unknown[0]!r}. {suggest(unknown[0], _KEYS)}")
        devices.append(
            Device(
                str(table.get("name", f"d{number:02}")),
                _energy(table["harvest"], f"{where}, harvest", named),
                _energy(table["cost"], f"{where}, cost", named),
                **sizes | {key: table[key] for key in ("battery", "max_age") if key in table},
            )
        )
    return devices


def devices_as_tables(devices: Sequence[Device]) -> dict[str, Any]:
    """The `devices` and `chains` that `devices_from_tables` reads. Each chain stands once."""
    names: dict[MarkovChain, str] = {}

    def stored(source: Energy) -> Any:
        if isinstance(source, Uniform):
            return [source.low, source.high]
        return names.setdefault(source, f"chain-{len(names) + 1}")

    tables = [
        {
            "name": device.name,
            "harvest": stored(device.harvest),
            "cost": stored(device.cost),
            "battery": device.battery,
            "max_age": device.max_age,
        }
        for device in devices
    ]
    chains = {
        name: {
            "levels": list(chain.levels),
            "transitions": [list(row) for row in chain.transitions],
            "start": list(chain.start),
            "trace": list(chain.trace),
        }
        | (
            {"by_slot": as_json(chain.by_slot), "first_slot": chain.first_slot}
            if chain.by_slot
            else {}
        )
        for chain, name in names.items()
    }
    return {"devices": tables} | ({"chains": chains} if chains else {})


def _energy(spec: Any, where: str, named: Mapping[str, Energy]) -> Energy:
    try:
        match plain(spec):
            case Uniform() | MarkovChain():
                return cast(Energy, spec)
            case [int() | float() as low, int() | float() as high]:
                return Uniform(low, high)  # type: ignore[arg-type]  # it takes 3.0 for 3
            case str() if (name := speller(named)(spec)) in named:
                return named[name]
            case str():
                raise InputError(f"There is no chain named {spec!r}. {suggest(spec, named)}")
            case {}:
                return MarkovChain(**checked_options(MarkovChain, spec, "A Markov chain"))
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
    raise InputError(
        f"{where} is {spec!r:.60}, but it should be [low, high], a table of levels and "
        "transitions, or the name of one in chains."
    )
