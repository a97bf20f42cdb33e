"""Whatever bytes a reader is handed, it gives a result or an InputError."""

import contextlib
import io
import json
import random
import re

import openpyxl
import pytest
from run_tools import command
from weather_files import LAYOUTS, hours

import dcc
from dcc.envs.charging.log import read_log
from dcc.envs.offloading.fleet_file import read_fleet
from dcc.files.trace import read_trace
from dcc.runs.config import load_config

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

ODD = [b"", b"\xff\xfe", b"9" * 400, b"9" * 5000, *(bytes([each]) for each in b'\0\n\r\t",;.:[{=')]
ODD += "\ufeff -1 0 1e308 -1e308 1e-320 nan inf true [] {} ٣²é time ghi day".encode().split()
ODD += b"24:00 99:99 +99:99 0000-00-00 9999-12-31 20230230".split()
TIMES = {
    "time,ghi": "%Y-%m-%dT%H:%M:%S+01:00",
    "date,clock,sun": "%d.%m.%y,%I:%M %p",
    "Year,Month,Day,Hour,ghi": "%Y,%m,%d,%H",
    "DOY,MST,ghi": "%j,%H%M",
    "stamp,ghi": "%Y%m%d%H%M",
    "epoch,ghi": "17000000%H",
}
FLEET = "name,harvest_min,harvest_max,cost_min,cost_max,battery\na,0,1,1,5,9\nb,1,3,1,7,\n"
SETTINGS = """steps = 1e6
theta = [0.1, 0.2]
learner = { name = "ppo", hidden = [8, 8], precision = "float32" }
[problem]
name = "offloading"
devices = 2
[wandb]
tags = ["a"]
"""
SESSION = {
    "station": "a",
    "arrival": "2024-03-01 08:30",
    "departure": "2024-03-01 17:00",
    "stated_departure": "2024-03-01 16:00",
    "requested_kwh": 12.5,
    "delivered_kwh": 9,
}


def workbook(text):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for line in text.splitlines():
        book.active.append(line.split(","))
    book.save(file)
    return file.getvalue()


def samples():
    rows = hours(count=6)
    for header, form in TIMES.items():
        yield read_trace, "\n".join([header, *(f"{time:{form}},{ghi}" for time, ghi in rows)])
    yield from ((read_trace, layout(rows)) for layout in LAYOUTS)
    yield from ((read_fleet, FLEET), (read_fleet, workbook(FLEET)))
    sessions = [SESSION | {"station": name} for name in "abc"]
    lines = [SESSION, *(map(str, session.values()) for session in sessions)]
    yield read_log, "\n".join(map(",".join, lines))
    yield read_log, json.dumps(sessions)
    yield load_config, SETTINGS


def mutated(data, rng):
    for _ in range(rng.choice([1, 1, 2, 5])):
        words = [word.span() for word in re.finditer(rb"[\w.]+|\n", data)] or [(0, 0)]
        start, end = rng.choice(words)
        data = rng.choice(
            [
                *[data[:start] + rng.choice(ODD) + data[end:]] * 3,
                data[:start] + rng.choice(ODD) + data[start:],
                data[:start] + data[slice(*rng.choice(words))] + data[end:],
                data[:start] + rng.randbytes(3) + data[end:],
                data[:start] + data[rng.choice(words)[0] :],
                data[:end],
            ]
        )
    return data


def fuzz(reader, sample, path, seeds):
    sample = sample if isinstance(sample, bytes) else sample.encode()
    path.write_bytes(sample)
    assert reader(path)
    for seed in seeds:
        path.write_bytes(mutated(sample, random.Random(seed)))
        with contextlib.suppress(dcc.InputError):
            reader(path)


@pytest.mark.parametrize(
    ("reader", "sample"), [*samples()], ids=lambda x: getattr(x, "__name__", "")
)
def test_damage_gives_a_result_or_an_input_error(reader, sample, tmp_path):
    fuzz(reader, sample, tmp_path / "file", range(60))


@pytest.mark.parametrize(
    "text",
    [".".join("a" * 3000) + " = 1", f"[{'.'.join('a' * 33)}]", "a = " + "[" * 3000 + "]" * 3000],
    ids=["keys", "tables", "lists"],
)
def test_settings_may_be_nested_only_so_far(text, tmp_path, capsys):
    (tmp_path / "deep.toml").write_text(text)
    assert command("train", tmp_path / "deep.toml") == 2
    assert "limit of 32" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--steps", "1e23"], "1000000000000000"),
        (["--rounds", "1e23"], "1000000000000000"),
        (["--method", "iql", "--steps", "1e23"], "1000000000000000"),
        (["--set", ".".join("a" * 3000) + "=1"], "limit of 32"),
        (["--set", "called=1"], "has no setting 'called'"),
        (["--set", "zzz=1"], "has no setting 'zzz'"),
    ],
)
def test_absurd_flags_get_a_plain_message(flags, message, capsys):
    assert command("train", *flags) == 2
    said = capsys.readouterr().err
    assert message in said
    assert not re.search("dcc: dcc|_called", said)
