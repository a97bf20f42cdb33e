"""PPO with its defaults on `ev-charging`, where no observation repeats.

    python -m benchmarks networks --parts baselines --devices 10 50
    python -m benchmarks networks --parts sooner --against ../an-earlier-checkout

baselines: mappo and ippo at equal samples, all counted. sooner: a whole run, and one that is
stopped in half of another checkout's time, beside that one's.
Each seed has its own chargers. Costs are simulated with the same luck on all sides.
"""

import argparse
import math
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np

import dcc
from benchmarks.checkouts import ROOT, laid_out
from dcc import plugins
from dcc.envs import EVCharging
from dcc.intervals import half_width

EPISODES = 20_000  # of single chargers, for a cost

WHOLE_RUN = """
import sys, time, dcc
from dcc.envs import EVCharging
problem = EVCharging(devices=int(sys.argv[1]), seed=int(sys.argv[2]))
dcc.ConstraintCoordinator(EVCharging(devices=1, discount=0.5), steps=500, rounds=1).fit()
class Deadline(dcc.Callback):
    def on_round(self, event):  # it leaves time for a round and for the result
        return (time.perf_counter() - start) * (1 + 2 / event.round) > float(sys.argv[4])
start = time.perf_counter()
result = dcc.ConstraintCoordinator(problem, seed=problem.seed, callbacks=[Deadline()]).fit()
seconds = time.perf_counter() - start
cost = dcc.simulate(problem, result.policy, episodes=int(sys.argv[3]), seed=1).cost
print(cost, seconds, result.learning_steps + result.evaluation_steps, result.evaluation_steps)
"""


def baselines(flags: argparse.Namespace, devices: int) -> None:
    costs = []
    for seed in range(flags.seeds):
        problem = EVCharging(devices=devices, seed=seed)
        results = [ours := dcc.ConstraintCoordinator(problem, seed=seed).fit()]
        samples = ours.learning_steps + ours.evaluation_steps
        for method in flags.methods:  # which measure less than ours, and learn more
            alike = {"seed": seed, "rounds": 16, "episodes": 64}
            steps = samples - 16 * 64 * ours.clock.episode_steps
            results.append(plugins.find("method", method)(problem, steps=steps, **alike).fit())
        simulation = {"episodes": EPISODES // devices, "seed": 1}
        costs.append([dcc.simulate(problem, each.policy, **simulation).cost for each in results])
        counted = [each.learning_steps + each.evaluation_steps for each in results]
        print(f"{devices} chargers, seed {seed}: {np.round(costs[-1], 4)} in {counted}", flush=True)
    ours, *others = np.transpose(costs)
    for method, theirs in zip(flags.methods, others, strict=True):
        shares = ours / theirs - 1
        print(
            f"dcc {ours.mean():.4f}, {method} {theirs.mean():.4f}: {shares.mean():+.2%} +- "
            f"{half_width(shares):.2%}",
            flush=True,
        )


def sooner(flags: argparse.Namespace, devices: int) -> None:
    if flags.against is None:
        return print("Give another checkout as --against.")

    def run(root: Path, seed: int, seconds: float = math.inf) -> list[float]:
        command = [sys.executable, "-W", "ignore", "-c", WHOLE_RUN]
        command += map(str, (devices, seed, EPISODES // devices, seconds))
        with laid_out(root) as home:
            return [*map(float, subprocess.check_output(command, cwd=home).split())]

    figures = []
    for seed in range(flags.seeds):
        other = run(flags.against, seed)
        figures.append([other, run(ROOT, seed), run(ROOT, seed, other[1] / 2)])
        print(f"seed {seed}: {np.round(figures[-1], 4).tolist()}", flush=True)
    print(f"{'':24}{'the other':>12}{'this':>12}{'stopped':>12}")
    names = "cost", "seconds", "samples", "of those, to measure"
    for name, means in zip(names, np.mean(figures, 0).T, strict=True):
        print(f"{name:24}" + "".join(f"{mean:12.7g}" for mean in means))


PARTS = {part.__name__: part for part in (baselines, sooner)}


def main(argv: Sequence[str] = ()) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", default=list(PARTS), choices=PARTS)
    parser.add_argument("--devices", type=int, nargs="+", default=[10])
    parser.add_argument("--methods", nargs="+", default=["mappo", "ippo"])
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--against", type=Path)
    flags = parser.parse_args(argv)
    for part in flags.parts:
        print(f"-- {part}", flush=True)
        for devices in flags.devices:
            PARTS[part](flags, devices)
