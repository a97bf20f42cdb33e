"""Amounts, time of day and continuous actions.

    python -m benchmarks amounts --parts solar pendulum
    python -m benchmarks amounts --parts speed --against ../an-earlier-checkout

solar: fitted by the hour, and not. pendulum: against ippo, at equal samples. toy: toy text, with
its bound. day: a background and a capacity by slot. speed: one unit a use, beside another checkout.
"""

import argparse
import os
import subprocess
import sys
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

import dcc
from benchmarks.checkouts import laid_out
from benchmarks.quality import ROOT
from dcc import plugins
from dcc.envs import GymProblem, TaskOffloading
from dcc.envs.offloading.replay import Replay
from dcc.intervals import half_width

TIMED = """
import os, sys, time, dcc
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
from dcc import plugins
from dcc.envs import EVCharging, TaskOffloading
fleet = lambda n, **more: TaskOffloading.random(n, 0, **more)
fit = lambda *given, **more: dcc.ConstraintCoordinator(*given, **more).fit()
works = {
    "q-learning": lambda: fit(fleet(20)),
    "model-based, 6 slots": lambda: fit(fleet(10), "model-based", slots=6),
    "bids": lambda: fit(fleet(20, capacity=3), "exact"),
    "iql": lambda: plugins.find("method", "iql")(fleet(20)).fit(),
    "ppo": lambda: fit(fleet(10), "ppo", steps=100_000, rounds=5),
    "dqn, no model": lambda: fit(EVCharging(devices=6), "dqn", steps=20_000, rounds=4, episodes=32),
}
print(*works, sep=";", flush=True)
for name in sys.stdin:
    start = time.process_time()
    print(works[name.strip()]().cost, time.process_time() - start, flush=True)
"""


def solar(flags: argparse.Namespace) -> None:
    path = ROOT / "examples/fleets/solar.csv"
    plain, hourly = (TaskOffloading.from_csv(path, hourly=each) for each in (False, True))
    midnight = Replay(plain, hourly.devices)  # the same states, and episodes that begin alike
    midnight.devices = plain.devices
    for admission in ("none", "bids"):
        for name, problem in (("by the hour", hourly), ("one chain", plain)):
            result = dcc.ConstraintCoordinator(problem, "model-based", admission=admission).fit()
            replayed = problem.replay(result.policy, episodes=4000)
            night = (
                dcc.simulate(midnight, result.policy, episodes=4000)
                if problem is plain
                else replayed
            )
            long_run = problem.replay(result.policy, criterion="average", episodes=400)
            print(
                f"{name}, {admission}: bound {result.lower_bound:.3f}, predicted "
                f"{result.cost:.3f}, replayed {replayed.cost:.3f} +- {replayed.interval:.3f}, from "
                f"midnight {night.cost:.3f}; long run {result.long_run_cost:.3f}, replayed "
                f"{long_run.cost:.3f} +- {long_run.interval:.3f}",
                flush=True,
            )


def torque(observation: Any, action: Any) -> float:
    return abs(action[0])


def pendulum(flags: argparse.Namespace) -> None:
    """`ippo` gets for learning all that DCC spends on learning and measuring, less its own."""
    supply = dcc.PowerCongestion(flags.alpha, flags.scale)
    problem = GymProblem("Pendulum-v1", uses=torque, devices=8, congestion=supply)
    costs = []
    for seed in range(flags.first_seed, flags.first_seed + flags.seeds):
        trainer = dcc.ConstraintCoordinator(
            problem, steps=flags.steps, rounds=flags.rounds, seed=seed
        )
        ours, alike = trainer.fit(), {"rounds": flags.rounds, "episodes": trainer.settings.episodes}
        samples = ours.learning_steps + ours.evaluation_steps
        steps = samples - flags.rounds * alike["episodes"] * ours.clock.episode_steps
        theirs = plugins.find("method", "ippo")(problem, steps=steps, seed=seed, **alike).fit()
        costs.append([dcc.simulate(problem, r.policy, episodes=200).cost for r in (ours, theirs)])
        print(
            f"seed {seed}: dcc {costs[-1][0]:.3f} in {samples:,} steps, ippo {costs[-1][1]:.3f} in "
            f"{theirs.learning_steps + theirs.evaluation_steps:,}; usage {ours.usage.mean():.2f} "
            f"and {theirs.usage.mean():.2f}",
            flush=True,
        )
    shares = np.divide(*np.transpose(costs)) - 1
    print(f"{np.mean(costs, 0).round(3)}: {shares.mean():+.1%} +- {half_width(shares):.1%}")


def toy(flags: argparse.Namespace) -> None:
    for name, using, scale in (("Taxi-v4", [0, 1, 2, 3], 0.2), ("FrozenLake-v1", [1, 2], 0.002)):
        problem = GymProblem(name, using, devices=8, congestion={"scale": scale}, finite=True)
        for learner in ("exact", "model-based", "q-learning"):
            print(name, learner, dcc.ConstraintCoordinator(problem, learner).fit(), flush=True)


def day(flags: argparse.Namespace) -> None:
    path, evening = ROOT / "examples/fleets/fleet-20.csv", [0, 0, 1, 3, 4, 2]
    for name, options in {
        "background": {"background": evening},
        "background, capacity 5": {"background": evening, "capacity": 5, "congestion": "none"},
    }.items():
        problem = TaskOffloading.from_csv(path, **options)
        for admission in ("none", "requests", "bids")[:: 1 if "capacity" in options else 2]:
            result = dcc.ConstraintCoordinator(problem, "model-based", admission=admission).fit()
            print(f"{name}, {admission}: {result.cost:.3f}, gap {result.gap:.1%}", flush=True)
        print(f"{name}, iql: {plugins.find('method', 'iql')(problem).fit().cost:.3f}", flush=True)


def speed(flags: argparse.Namespace) -> None:
    """CPU time of two processes that share one core, so that noise hits both alike."""
    if flags.against is None:
        return print("Give another checkout as --against.")
    quiet = {"PYTHONWARNINGS": "ignore", "OMP_NUM_THREADS": "1", "NUMBA_NUM_THREADS": "1"}
    pipes: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with ExitStack() as stack:
        sides: list[Any] = []
        for root in (ROOT, flags.against):
            home = stack.enter_context(laid_out(root))
            side = subprocess.Popen(
                [sys.executable, "-c", TIMED], cwd=home, env=os.environ | quiet, **pipes
            )
            sides.append(stack.enter_context(side))

        def run(name: str) -> list[list[float]]:
            for side in sides:
                print(name, file=side.stdin, flush=True)
            return [list(map(float, side.stdout.readline().split())) for side in sides]

        names, _ = (side.stdout.readline() for side in sides)
        for name in names.strip().split(";"):
            if flags.only and not name.startswith(tuple(flags.only)):
                continue
            costs, seconds = np.array([run(name) for _ in range(1 + flags.turns)][1:]).T
            ratios, same = seconds[0] / seconds[1], np.allclose(*costs, 1e-9)
            print(
                f"{name:22}{np.median(seconds[0]):.2f} s, {np.median(ratios):.3f} of the other's "
                f"({ratios.min():.3f} to {ratios.max():.3f}); same cost: {same}",
                flush=True,
            )


PARTS = {part.__name__: part for part in (solar, pendulum, toy, day, speed)}


def main(argv: Sequence[str] = ()) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", default=list(PARTS), choices=PARTS)
    parser.add_argument("--seeds", type=int, default=3, help="of pendulum")
    parser.add_argument("--turns", type=int, default=5, help="of speed, after one that compiles")
    parser.add_argument("--only", nargs="+", help="of speed: the cases that begin so")
    parser.add_argument("--against", type=Path)
    numbers = {
        "first-seed": 0,
        "steps": 100_000,
        "rounds": 10,
        "alpha": 1.0,
        "scale": 0.1,
    }
    for name, default in numbers.items():
        parser.add_argument(f"--{name}", type=type(default), default=default, help="of pendulum")
    flags = parser.parse_args(argv)
    for part in flags.parts:
        print(f"-- {part}", flush=True)
        PARTS[part](flags)
