"""Run benchmarks by name. Flags after a single name go to that benchmark."""

import argparse
import importlib
import os
import sys

USUAL = ("tabular", "deep", "race", "scale", "workers")
OTHERS = ("quality", "deep_quality", "drift", "problems", "heuristics", "any_problem", "bids")
OTHERS += ("amounts", "charging", "networks", "start", "parts")


def main() -> None:
    os.environ.update(WANDB_MODE="offline", WANDB_ERROR_REPORTING="false")
    names, flags = list(USUAL), []
    if sys.argv[1:2] and sys.argv[1] in USUAL + OTHERS:
        names, flags = sys.argv[1:2], sys.argv[2:]
    else:
        parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
        parser.add_argument("name", nargs="?", choices=USUAL + OTHERS, help=f"by default {USUAL}")
        parser.parse_args()
    for name in names:
        print(f"\n== {name}", flush=True)
        importlib.import_module(f"benchmarks.{name}").main(flags)


main()
