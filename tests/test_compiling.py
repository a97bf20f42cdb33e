"""The cache of compiled loops."""

import os
import subprocess
import sys

INNER = "from dcc.compiling import compiled\nSTEP = {}\n@compiled()\ndef inner(): return {}\n"
OUTER = """
from dcc.compiling import compiled
from inner import STEP, inner
@compiled()
def outer(): return inner() + STEP
"""
ASK = "from outer import outer; print(outer(), len(outer.stats.cache_hits))"


def run(folder, code=ASK, **variables):
    done = subprocess.run(
        [sys.executable, "-B", "-c", code],
        cwd=folder,
        env=os.environ | variables,
        capture_output=True,
        text=True,
        check=True,
    )
    return done.stdout.strip(), done.stderr


def test_a_loop_is_kept_until_what_it_calls_changes(tmp_path):
    (tmp_path / "outer.py").write_text(OUTER)
    (tmp_path / "inner.py").write_text(INNER.format(10, 1))
    assert [run(tmp_path)[0] for _ in range(2)] == ["11 0", "11 1"]
    (tmp_path / "inner.py").write_text(INNER.format(10, 2))
    assert run(tmp_path)[0] == "12 0"


def test_compiling_is_announced_and_timed(tmp_path):
    (tmp_path / "outer.py").write_text(OUTER)
    (tmp_path / "inner.py").write_text(INNER.format(10, 1))
    code = "from outer import outer; from dcc.compiling import *\nwith announced(): outer()\n"
    (first, said), (second, silence) = (
        run(tmp_path, code + "print(seconds_compiling() > 0)") for _ in range(2)
    )
    assert (first, said.count("Compiling loops"), second, silence) == ("True", 1, "False", "")


def test_loops_run_where_nothing_can_be_written(tmp_path):
    (tmp_path / "outer.py").write_text(OUTER)
    (tmp_path / "inner.py").write_text(INNER.format(10, 1))
    (blocked := tmp_path / "__pycache__").write_text("")  # unlike permissions, this stops root too
    places = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(blocked))
    printed, said = run(tmp_path, **places)
    assert (printed, said.count("Set NUMBA_CACHE_DIR")) == ("11 0", 1)


def test_no_loop_is_cached_past_the_stamp():
    from test_release import MODULES

    assert not [name for name, path in MODULES.items() if "cache=True" in path.read_text()]
