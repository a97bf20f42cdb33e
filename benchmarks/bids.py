"""The true cost under admission, against the lower bound.

    python -m benchmarks bids --parts cases fleets --learners exact dqn

cases: the reference fleets. fleets: random ones. problems: spectrum and multi-server. bandits: the
published instances. capacity: each admission and baseline. lost: lost messages. speed: ratios.
"""

import argparse
import json
import time
import timeit
from collections.abc import Sequence
from typing import Any

import numpy as np

import dcc
from benchmarks.quality import ROOT
from dcc import plugins
from dcc.admission.server import Server
from dcc.envs import MultiServer, RestlessBandit, Spectrum, TaskOffloading

LEARNERS = ("exact", "model-based", "q-learning", "ppo", "dqn")
PUBLISHED = {"three-state": 0.962, "conveyor": 0.91, "non-sa": 0.892, "circular": 0.999}


def bidding(problem: Any, learner: str, seed: int = 0) -> dcc.Result:
    return dcc.ConstraintCoordinator(problem, learner, admission="bids", seed=seed).fit()


def fleet(size: int, **options: Any) -> TaskOffloading:
    return TaskOffloading.from_csv(ROOT / f"examples/fleets/fleet-{size}.csv", **options)


def cases(flags: argparse.Namespace) -> None:
    for case in json.loads((ROOT / "tests/data/reference.json").read_text())["fleets"]:
        path, known = ROOT / "examples/fleets" / case["fleet"], case["best_found"]
        problem = TaskOffloading.from_csv(path, alpha=case["alpha"])
        for learner in flags.learners:
            results = [bidding(problem, learner, seed) for seed in range(flags.seeds)]
            cost, bound = np.mean([r.cost for r in results]), results[0].lower_bound
            print(
                f"{path.stem}, alpha {case['alpha']}, {learner:12}{cost:.4f}, "
                f"{cost / known['bids_cost'] - 1:+.2%} on the reference, {cost / bound - 1:.2%} "
                f"above {bound:.4f} ({bound / known['step_price_bound'] - 1:+.3%})",
                flush=True,
            )


def fleets(flags: argparse.Namespace) -> None:
    for learner in flags.learners:
        for size in flags.devices:
            seeds = range(flags.fleets)
            results = [bidding(TaskOffloading.random(size, seed), learner, seed) for seed in seeds]
            cost, gaps = np.mean([r.cost for r in results]), [r.gap for r in results]
            findings = sum(bool(r.diagnosis) for r in results)
            print(
                f"{size} devices, {learner:12}{cost:.4f}, gap {np.mean(gaps):.2%}, "
                f"at most {max(gaps):.2%}; {findings} runs with a finding",
                flush=True,
            )


def problems(flags: argparse.Namespace) -> None:
    for make in (Spectrum, MultiServer.create):
        for learner in flags.learners:
            results = [bidding(make(seed=seed), learner, seed) for seed in range(flags.seeds)]
            cost, gaps = np.mean([r.cost for r in results]), [r.gap for r in results]
            name = type(results[0].problem).__name__
            print(
                f"{name}, {learner}: {cost:.4f}, gap {np.mean(gaps):.2%}, at most {max(gaps):.2%}"
            )


def bandits(flags: argparse.Namespace) -> None:
    for name in (*PUBLISHED, "deadline"):
        problem, shares = RestlessBandit(name), []
        for method in (*flags.learners, "whittle", "lp-index"):
            try:
                if method in LEARNERS:
                    result = dcc.ConstraintCoordinator(problem, method).fit()
                else:
                    result = plugins.find("method", method)(problem).fit()
                error = result.evaluation.interval / abs(result.lower_bound)
                shares.append(f"{method} {1 - result.gap:.4f} +- {error:.4f}")
            except dcc.InputError:
                shares.append(f"{method} refuses")
        print(f"{name} (published {PUBLISHED.get(name, 0.992)}):", ", ".join(shares), flush=True)


def capacity(flags: argparse.Namespace) -> None:
    for problem in (fleet(20, capacity=3), fleet(20, capacity=3, congestion="none")):
        trainers = {
            admission: dcc.ConstraintCoordinator(problem, admission=admission)
            for admission in ("none", "requests", "bids")
        }
        for name, trainer in (trainers | {"iql": plugins.find("method", "iql")(problem)}).items():
            result = trainer.fit()
            print(
                f"{problem.options().get('congestion', 'alpha 1')}, {name}: {result.cost:.4f}, gap "
                f"{result.gap:.1%}, peak {result.loads.peak[0]:g}, overload "
                f"{result.loads.overload[0]:.2%}, refused {result.loads.refused or 0:.0%}",
                flush=True,
            )


def lost(flags: argparse.Namespace) -> None:
    for problem in (fleet(20), fleet(20, alpha=2)):
        result = bidding(problem, "model-based")
        for kinds in (["lost_bids"], ["lost_answers"], ["lost_bids", "lost_answers"]):
            costs = [
                dcc.evaluate(problem, result.policy, **dict.fromkeys(kinds, chance)).cost
                for chance in (0.1, 0.3)
            ]
            rises = " ".join(f"{cost / result.cost - 1:+.1%}" for cost in costs)
            print(f"alpha {problem.alpha}, {result.cost:.4f}, {' and '.join(kinds)}: {rises}")


def speed(flags: argparse.Namespace) -> None:
    result = bidding(problem := fleet(50), "exact")
    start = time.perf_counter()
    found = dcc.evaluate(problem, result.policy)
    seconds = time.perf_counter() - start
    print(f"50 devices: +-{found.interval / found.cost:.3%} in {seconds:.2f} s")
    agents, rng = 100_000, np.random.default_rng(0)
    bids, forced = rng.exponential(size=(1, agents, 1)), np.zeros((1, agents), bool)
    for name, options in {
        "a capacity of a quarter": {"capacity": agents / 4},
        "a curve": {"congestion": dcc.PowerCongestion(1, 1 / agents)},
        "three weights": {"capacity": agents / 2, "weights": rng.choice([1, 2, 3.5], agents)},
        "room for all": {"capacity": agents},
    }.items():
        many = dcc.SharedResourceProblem(agents=agents, actions="ab", uses=[0, 1], **options)
        works = lambda s=Server.of(many): s.admit(bids, forced), lambda: np.sort(bids.ravel())  # noqa: B008
        admit, sort = (min(timeit.repeat(work, number=1, repeat=100)) for work in works)
        print(f"100,000 agents, {name}: {admit * 1e3:.2f} ms, {admit / sort:.2f} sorts")


PARTS = {part.__name__: part for part in (cases, fleets, problems, bandits, capacity, lost, speed)}


def main(argv: Sequence[str] = ()) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", default=list(PARTS), choices=PARTS)
    parser.add_argument("--learners", nargs="+", default=LEARNERS[:3], choices=LEARNERS)
    parser.add_argument("--seeds", type=int, default=3, help="of cases and problems")
    parser.add_argument("--fleets", type=int, default=15, help="of each size")
    parser.add_argument("--devices", type=int, nargs="+", default=[10, 20, 50])
    flags = parser.parse_args(argv)
    for part in flags.parts:
        print(f"-- {part}", flush=True)
        PARTS[part](flags)
