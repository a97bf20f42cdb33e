"""The whole default command on fleet-20, with offline W&B, beside another checkout's.

python -m benchmarks start --against ../an-earlier-checkout
"""

import argparse
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from benchmarks.checkouts import ROOT, laid_out

COMMANDS = {
    "train": (["--fleet", str(ROOT / "examples/fleets/fleet-20.csv")], 0),
    "a missing file": (["--fleet", "missing.csv"], 2),
    "a misspelt setting": (["--set", "learner.explration=0.1"], 2),
}


def seconds(home: Path, flags: list[str], status: int) -> float:
    start = time.perf_counter()
    command = [sys.executable, "-m", "dcc", "train", *flags]
    if (done := subprocess.run(command, cwd=home, capture_output=True)).returncode != status:
        raise SystemExit(done.stderr.decode())
    return time.perf_counter() - start


def main(argv: Sequence[str] = ()) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", type=Path, default=ROOT)
    parser.add_argument("--turns", type=int, default=5, help="after one that compiles")
    given = parser.parse_args(argv)
    with ExitStack() as stack:
        homes = [stack.enter_context(laid_out(root)) for root in (ROOT, given.against)]
        for name, case in COMMANDS.items():
            turns = [[seconds(home, *case) for home in homes] for _ in range(given.turns + 1)]
            this, other = np.transpose(turns[1:])
            print(
                f"{name:20}{np.median(this):.2f} s against {np.median(other):.2f} s: "
                f"{np.median(this / other):.0%}",
                flush=True,
            )
