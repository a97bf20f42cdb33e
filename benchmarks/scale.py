"""Time, memory and the gap to the bound of `dcc train --learner model-based`, by fleet size.

python -m benchmarks scale --devices 10000 --set pool=true --against ../an-earlier-checkout
"""

import argparse
import contextlib
import json
import os
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from benchmarks.checkouts import ROOT, laid_out


def measured(root: Path, *flags: str) -> tuple[float, float, dict[str, Any]]:
    """Run `dcc train` in a process of its own. Returns its seconds, peak GiB and summary."""
    with laid_out(root) as folder, contextlib.chdir(folder):
        out = Path(folder, "run")
        command = [sys.executable, "-m", "dcc", "train", *flags, "--quiet", "--out", str(out)]
        start = time.perf_counter()
        child = os.posix_spawn(sys.executable, command, {**os.environ, "WANDB_DIR": str(folder)})
        _, status, usage = os.wait4(child, 0)
        seconds = time.perf_counter() - start
        if status:
            raise SystemExit(f"Failed: {' '.join(command)}")
        peak = usage.ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)
        return seconds, peak, json.loads((out / "summary.json").read_text())


def main(argv: Sequence[str] = ()) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--devices", type=int, nargs="+", default=[10, 100, 1000, 10_000])
    parser.add_argument("--slots", type=int, nargs="+", default=[1])
    parser.add_argument("--against", type=Path, help="a checkout to run without the other flags")
    arguments, others = parser.parse_known_args(argv)  # the others go to `dcc train`
    print("devices  slots  seconds    GiB    cost   bound   never    gap  numbers sent, received")
    for slots in arguments.slots:
        for devices in arguments.devices:
            flags = f"--learner model-based --devices {devices} --slots {slots} --no-wandb"
            seconds = show(devices, slots, *measured(ROOT, *flags.split(), *others))
            if arguments.against:
                theirs = show(devices, slots, *measured(arguments.against, *flags.split()))
                print(f"{theirs / seconds:.1f} times as fast as the other checkout")


def show(devices: int, slots: int, seconds: float, peak: float, s: dict[str, Any]) -> float:
    print(
        f"{devices:7}{slots:7}{seconds:9.1f}{peak:7.2f}{s['cost']:8.3f}"
        f"{s['lower_bound']:8.3f}{s['never_cost']:8.3f}{s['gap']:7.1%}"
        f"  {s['numbers_sent']}, {s['numbers_received']}",
        flush=True,
    )
    return seconds
