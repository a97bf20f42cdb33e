"""What each heuristic of the coordinator gains, on fleets that none was tuned on."""

import argparse
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any
from unittest import mock

import numpy as np

from dcc import ConstraintCoordinator
from dcc.coordination import (
    incumbent,
    mixture,
    pricing,
    refinement,
    schedule,
    theta,
)
from dcc.envs import EVCharging, MultiServer, TaskOffloading
from dcc.intervals import half_width

FIRST_SEED = 1000


def run(problem: Any, learner: Any, seed: int, change: Callable[[Any], None], **more: Any) -> float:
    trainer = ConstraintCoordinator(problem, learner, seed=seed, **more)
    change(trainer)
    return trainer.fit().cost


def alike(seed: int) -> TaskOffloading:
    (kind,) = TaskOffloading.random(1, seed).devices
    return TaskOffloading([dataclasses.replace(kind, name=f"d{i}") for i in range(12)], alpha=2)


def steep(load: Any) -> Any:
    return (load / 3) ** 6


CASES: dict[str, Callable[..., float]] = {
    "q-learning": lambda s, c: run(TaskOffloading.random(15, s), "q-learning", s, c),
    "alpha 2": lambda s, c: run(TaskOffloading.random(40, s, alpha=2), "model-based", s, c),
    "flat foot": lambda s, c: run(TaskOffloading.random(15, s, congestion=steep), "exact", s, c),
    "6 slots": lambda s, c: run(
        TaskOffloading.random(12, s, alpha=2), "model-based", s, c, slots=6
    ),
    "multi-server": lambda s, c: run(MultiServer.create(devices=12, seed=s), "model-based", s, c),
    "alike, 8 slots": lambda s, c: run(alike(s), "model-based", s, c, slots=8),
    "cap": lambda s, c: run(TaskOffloading.random(15, s), "model-based", s, c, cap=1.0),
    "mean-field": lambda s, c: run(
        TaskOffloading.random(15, s), "q-learning", s, c, pricing="mean-field"
    ),
    "fixed budgets": lambda s, c: run(
        TaskOffloading.random(10, s), "model-based", s, c, theta=0.1, theta_step=0, keep="last"
    ),
    "200 devices": lambda s, c: run(TaskOffloading.random(200, s, alpha=2), "exact", s, c),
    "chargers": lambda s, c: run(
        EVCharging(devices=6, seed=s), "dqn", s, c, steps=40_000, rounds=12, episodes=32
    ),
}
PLAIN, SORTING = ("q-learning", "alpha 2"), ("6 slots", "multi-server", "alike, 8 slots")


def patched(owner: Any, name: str, value: Any) -> Callable[[Any], None]:
    return lambda trainer: mock.patch.object(owner, name, value).start()


def priced(change: Callable[..., Any]) -> Callable[[Any], None]:
    return setting("_admission", pricing=change)


def untimed(problem: Any, clock: Any, budgets: Any, report: Any) -> Any:
    steady = report._replace(profile=np.ones_like(report.profile))
    return pricing.expected(problem, clock, budgets, steady)


def uncorrected(*arguments: Any) -> Any:
    return dataclasses.replace(pricing.expected(*arguments), correction=0.0)


def even_shares(trainer: Any) -> None:
    plan = trainer._schedule
    plan._opening_steps = plan._later_steps = plan._round_steps // 4


def timid(trainer: Any) -> None:
    plan, real = trainer._schedule, trainer._schedule.steps_after

    def steps_after(*arguments: Any) -> Any:
        with mock.patch.object(plan, "_sorting", False):
            return real(*arguments)

    plan.steps_after = steps_after


def setting(part: str, **values: Any) -> Callable[[Any], None]:
    return lambda trainer: vars(getattr(trainer, part)).update(values)


WITHOUT: dict[str, tuple[Callable[[Any], None], Sequence[str]]] = {
    "implicit step": (
        patched(theta.Descent, "target", lambda d, t, g: t - d.rate * g),
        (*PLAIN, "200 devices", "cap"),
    ),
    "timing": (priced(untimed), PLAIN),
    "correction": (priced(uncorrected), (*PLAIN, "flat foot", "cap")),
    "calibration": (
        patched(schedule.Schedule, "calibrate", mock.Mock()),
        ("flat foot",),
    ),
    "long opening": (even_shares, ("q-learning", "mean-field", "chargers")),
    "last mixture": (
        setting("_selection", _mixes_last=False),
        (*PLAIN, "6 slots", "cap", "fixed budgets"),
    ),
    "agent by agent": (
        setting("_selection", _accept=incumbent.if_cheaper),
        (*PLAIN, *SORTING, "mean-field"),
    ),
    "damping": (patched(refinement, "_DAMPING", (1.0,)), (*PLAIN, "6 slots")),
    "jitter": (patched(schedule, "_JITTER", 0.0), SORTING),
    "bold steps": (timid, SORTING),
    "slot penalty": (patched(mixture, "_SLOT_PENALTY", 0.0), ("6 slots", "alike, 8 slots")),
    "unmixed offer": (setting("_selection", _offers_unmixed=False), ("chargers",)),
}


def main(argv: Sequence[str] = ()) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fleets", type=int, default=8)
    parser.add_argument("--without", nargs="+", default=list(WITHOUT), choices=WITHOUT)
    parser.add_argument("--cases", nargs="+", default=list(CASES), choices=CASES)
    arguments = parser.parse_args(argv)
    seeds, usual = range(FIRST_SEED, FIRST_SEED + arguments.fleets), {}
    print(f"{'without':20}{'case':14}change in cost, with its 95% interval")
    for name in arguments.without:
        change, cases = WITHOUT[name]
        for case in (case for case in cases if case in arguments.cases):
            if case not in usual:
                usual[case] = np.array([CASES[case](seed, lambda _: None) for seed in seeds])
            costs = []
            for seed in seeds:
                costs.append(CASES[case](seed, change))
                mock.patch.stopall()
            rise = costs / usual[case] - 1
            print(f"{name:20}{case:14}{rise.mean():+7.2%} +/- {half_width(rise):.2%}", flush=True)
