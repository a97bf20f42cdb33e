"""DCC against independent learning and against never using the resources, on the other problems.

    python -m benchmarks problems --problems multi-server spectrum --seeds 5 --scales 100 0.01

All methods of one seed get the same fleet. Each of `--scales` trains DCC again with every cost
multiplied by it.
"""

import argparse
import json
import time
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.stats import sem, t

from dcc import plugins

PROBLEMS = ("multi-server", "spectrum", "ev-charging")


def train(name: str, method: str, seed: int, scale: float, flags: argparse.Namespace) -> Any:
    options = {"devices": flags.devices, "seed": seed, "cost_scale": scale} | flags.options
    problem = plugins.find("problem", name).create(**options)
    settings: dict[str, Any] = {"seed": seed}
    if method != "never" and flags.steps:
        settings["steps"] = flags.steps
    if method == "dcc":
        settings |= {"learner": flags.learner} | flags.settings
    started = time.process_time()
    result = plugins.find("method", method)(problem, **settings).fit()
    seconds = time.process_time() - started
    print(f"  seed {seed}, {method} x{scale:g}: {result.cost:.5g} in {seconds:.0f} s", flush=True)
    return result


def percent(shares: Any) -> str:
    """The mean over seeds, with the half-width of its 95% interval."""
    if len(shares) == 1:
        return f"{shares[0]:+.2%}"
    return f"{np.mean(shares):+.2%} +- {t.ppf(0.975, len(shares) - 1) * sem(shares):.2%}"


def measure(name: str, flags: argparse.Namespace) -> None:
    print(f"{name}, {flags.devices} agents")
    seeds = range(flags.seeds)
    results = [train(name, "dcc", seed, 1.0, flags) for seed in seeds]
    ours = np.array([result.cost for result in results])
    lines = [f"dcc {ours.mean():.4f}"]
    for method in flags.against:
        theirs = np.array([train(name, method, seed, 1.0, flags).cost for seed in seeds])
        lines.append(
            f"{method} {theirs.mean():.4f}: dcc {percent(ours / theirs - 1)}, "
            f"lower in {(ours < theirs).sum()} of {len(seeds)} seeds"
        )
    if results[0].lower_bound is not None:
        bound = np.mean([result.lower_bound for result in results])
        lines.append(f"bound {bound:.4f}: dcc {percent([result.gap for result in results])}")
    few = seeds[: flags.scale_seeds]
    for scale in flags.scales:
        again = np.array([train(name, "dcc", seed, scale, flags).cost for seed in few])
        change = again / scale / ours[: len(few)] - 1
        lines.append(f"costs x{scale:g}: {percent(change)}, at most {np.abs(change).max():.2%}")
    print(*lines, sep="\n", flush=True)


def main(argv: Sequence[str] = ()) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=PROBLEMS)
    parser.add_argument("--seeds", type=int, default=5, help="how many")
    parser.add_argument("--devices", type=int, default=20)
    parser.add_argument("--learner", help="of DCC; by default q-learning, or ppo without a model")
    parser.add_argument("--settings", type=json.loads, default={}, help="of DCC, as JSON")
    parser.add_argument("--steps", type=int, help="of DCC and iql; by default their own")
    parser.add_argument("--against", nargs="*", default=["iql", "never"], help="other methods")
    parser.add_argument("--scales", nargs="*", type=float, default=[], help="factors on all costs")
    parser.add_argument("--scale-seeds", type=int, help="for --scales; by default all")
    parser.add_argument("--options", type=json.loads, default={}, help="of the problems, as JSON")
    flags = parser.parse_args(argv)
    for name in flags.problems:
        measure(name, flags)
