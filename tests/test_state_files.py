import io
import json
import os
import tracemalloc
import zipfile

import numpy as np
import pytest
import torch

from dcc import InputError, TrainingError
from dcc.files.atomic import open_atomic, write_atomic
from dcc.files.state import read_state, write_state
from dcc.files.versions import DamagedError

STATE = {
    "tensors": [torch.arange(6.0).reshape(2, 3).T, torch.tensor(True), torch.zeros(0, 2).long()],
    "half": torch.tensor([1.5, -2.25], dtype=torch.bfloat16),
    "arrays": (np.arange(3, dtype=np.uint64), np.array(2.5), np.broadcast_to(1.0, (2, 2))),
    "scalars": [np.float32(0.1), np.float64(0.1), 2**80, 0.1, float("inf"), True, None, "é"],
    "optimizer": {0: {"step": 3}, "0": {}},
    "looks like a tag": {"tensor": 0},
}


def same(a, b):
    if type(a) is not type(b):
        return False
    if isinstance(a, dict):
        return list(a) == list(b) and all(same(a[key], b[key]) for key in a)
    if isinstance(a, list | tuple):
        return len(a) == len(b) and all(map(same, a, b))
    if isinstance(a, np.ndarray | torch.Tensor):
        return a.dtype == b.dtype and a.shape == b.shape and bool((a == b).all())
    return a == b


def test_everything_comes_back_as_its_own_type(tmp_path):
    write_state(tmp_path / "s.npz", STATE)
    restored = read_state(tmp_path / "s.npz")
    assert same(restored, STATE)
    assert restored["arrays"][0].flags.writeable


def test_no_damage_is_misread(tmp_path):
    path = tmp_path / "s.npz"
    write_state(path, STATE)
    sound, rng, noticed = path.read_bytes(), np.random.default_rng(0), 0
    for at in rng.integers(len(sound), size=300):
        flipped = bytearray(sound)
        flipped[at] ^= 1 << rng.integers(8)
        for damaged in (flipped, sound[:at]):
            path.write_bytes(damaged)
            try:
                assert same(read_state(path), STATE)  # the bit was in a field that nobody reads
            except DamagedError:
                noticed += 1
    assert noticed > 450


class MakesFolder:
    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return os.mkdir, (self.path,)


def test_a_pickle_is_never_loaded(tmp_path):
    np.save(pickled := io.BytesIO(), np.array([MakesFolder(tmp_path / "ran")]), allow_pickle=True)
    with zipfile.ZipFile(tmp_path / "s.npz", "w") as archive:
        tree = {"format_version": 1, "state": {"dict": [["x", {"array": 0}]]}}
        archive.writestr("state.json", json.dumps(tree))
        archive.writestr("0.npy", pickled.getvalue())
    with pytest.raises(DamagedError, match="allow_pickle"):
        read_state(tmp_path / "s.npz")
    assert not (tmp_path / "ran").exists()


def test_what_cannot_be_saved_is_named(tmp_path):
    with pytest.raises(TrainingError, match=r"state\.learner\[1\], of type object"):
        write_state(tmp_path / "s.npz", {"learner": [1, object()]})
    assert not list(tmp_path.iterdir())


def test_saving_makes_no_copy_of_a_large_array(tmp_path):
    table = np.zeros(64 * 2**20, np.uint8)
    tracemalloc.start()
    write_state(tmp_path / "s.npz", {"table": table})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    (tmp_path / "s.npz").unlink()
    assert peak < 0.6 * table.nbytes


def test_a_failed_write_leaves_the_old_file(tmp_path):
    def fail_halfway():
        with open_atomic(tmp_path / "f") as file:
            file.write(b"half")
            raise KeyboardInterrupt

    write_atomic(tmp_path / "f", "old é")
    with pytest.raises(KeyboardInterrupt):
        fail_halfway()
    assert {p.name: p.read_text("utf-8") for p in tmp_path.iterdir()} == {"f": "old é"}
    with pytest.raises(InputError, match=r"Cannot write .*No such file"):
        write_atomic(tmp_path / "missing" / "f", b"")
