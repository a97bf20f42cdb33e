"""A `State` on disk, without pickle.

The file is an `.npz` archive: one `.npy` member for each array or tensor, and `state.json` for
the tree that holds them. The archive's checksums show any damage.
"""

import json
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.lib.format import read_array, write_array

from dcc.arrays import Array, State
from dcc.errors import InputError, TrainingError
from dcc.files.atomic import open_atomic
from dcc.files.versions import DamagedError, check_version

VERSION = 1
_TREE = "state.json"


def write_state(path: Path, state: State) -> None:
    """Save `state` atomically. Arrays are streamed to the file, not copied."""
    arrays: list[Array] = []
    tree = {"format_version": VERSION, "state": _encode(state, arrays, "state")}
    with open_atomic(path) as file, zipfile.ZipFile(file, "w") as archive:
        # A bare ZipInfo carries no time, so equal states make equal files.
        archive.writestr(zipfile.ZipInfo(_TREE), json.dumps(tree))
        for number, array in enumerate(arrays):
            with archive.open(zipfile.ZipInfo(f"{number}.npy"), "w", force_zip64=True) as member:
                write_array(member, array, allow_pickle=False)


def read_state(path: Path) -> State:
    """Undo `write_state`. Tensors come back on the CPU. No code from the file runs."""
    try:
        with zipfile.ZipFile(path) as archive:
            if any(member.compress_type != zipfile.ZIP_STORED for member in archive.infolist()):
                raise ValueError("it is compressed")  # and could unpack to any size
            tree = json.loads(archive.read(_TREE))
            check_version(tree, VERSION, path)
            return dict(_decode(tree["state"], archive))
    except InputError:
        raise
    except (FileNotFoundError, PermissionError) as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except Exception as error:  # wrong bytes can surface as almost any error
        raise DamagedError(f"{path} is damaged ({error}).") from None


def _encode(value: Any, arrays: list[Array], where: str) -> Any:
    """`value` as JSON, where every object is a tag, such as {"dict": pairs} or {"array": 3}."""
    if isinstance(value, torch.Tensor):
        tensor = value.detach().cpu()
        foreign = tensor.dtype == torch.bfloat16  # NumPy has no such type
        arrays.append((tensor.view(torch.int16) if foreign else tensor).numpy())
        return {"bfloat16" if foreign else "tensor": len(arrays) - 1}
    if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
        arrays.append(np.asarray(value))
        return {"array" if isinstance(value, np.ndarray) else "scalar": len(arrays) - 1}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, Mapping) and all(isinstance(key, str | int) for key in value):
        pairs = [[key, _encode(item, arrays, f"{where}.{key}")] for key, item in value.items()]
        return {"dict": pairs}
    if isinstance(value, list | tuple):
        items = [_encode(item, arrays, f"{where}[{at}]") for at, item in enumerate(value)]
        return items if isinstance(value, list) else {"tuple": items}
    raise TrainingError(
        f"Cannot save {where}, of type {type(value).__name__}. A state_dict may hold only dicts, "
        "lists, tensors, arrays of numbers, numbers and text."
    )


def _decode(node: Any, archive: zipfile.ZipFile) -> Any:
    if isinstance(node, list):
        return [_decode(item, archive) for item in node]
    if not isinstance(node, dict):
        return node
    [(tag, content)] = node.items()
    if tag == "dict":
        return {key: _decode(item, archive) for key, item in content}
    if tag == "tuple":
        return tuple(_decode(content, archive))
    with archive.open(f"{content}.npy") as member:
        array = read_array(member, allow_pickle=False)
        if member.read(1):  # the checksum is compared only at the member's end
            raise ValueError("an array is shorter than its data")
    match tag:
        case "array":
            return array
        case "scalar":
            return array[()]
        case "tensor":
            return torch.from_numpy(array)
        case "bfloat16":
            return torch.from_numpy(array).view(torch.bfloat16)
    raise ValueError(f"unknown entry {tag!r}")
