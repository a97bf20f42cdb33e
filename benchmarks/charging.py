"""A charging site, trained on one log and replayed on another.

    python -m benchmarks charging --parts limits tariff
    python -m benchmarks charging --parts limits --fit LOG --replay OTHER --limits 13.2 19.8

limits: beside the rules. tariff: the bill at the energy of least laxity.
"""

import argparse
import time
from collections.abc import Sequence
from typing import Any

import numpy as np

import dcc
from benchmarks.quality import ROOT
from dcc.envs import ChargingSite
from dcc.envs.charging.replay import FORESIGHT, OURS
from dcc.runs.display import show_columns

DATA = ROOT / "examples/charging"


def replays(flags: argparse.Namespace, cases: Sequence[dict[str, Any]]) -> Any:
    start = time.perf_counter()
    fitted = ChargingSite.create(sessions=flags.fit, capacity=100, levels=flags.levels).options()
    print(f"fitted in {time.perf_counter() - start:.0f} s")
    for options in cases:
        start, site = time.perf_counter(), ChargingSite.create(**fitted | options)
        result = dcc.ConstraintCoordinator(site, seed=flags.seed).fit()
        print(f"{options}: trained in {time.perf_counter() - start:.0f} s", flush=True)
        yield site.replay_log(result.policy, flags.replay)


def limits(flags: argparse.Namespace) -> None:
    for replay in replays(flags, [{"capacity": limit} for limit in flags.limits]):
        show_columns(replay.table())
        shares = {name: outcome.share for name, outcome in replay.outcomes.items()}
        ours, optimum, _ = (shares.pop(name) for name in (OURS, FORESIGHT, "uncontrolled"))
        for rule in dict.fromkeys(["least laxity", max(shares, key=shares.__getitem__)]):
            closed = (ours - shares[rule]) / (optimum - shares[rule])
            print(f"closes {closed:.0%} of the way from {rule} to the optimum", flush=True)


def tariff(flags: argparse.Namespace) -> None:
    """A lower value of a kWh trades energy for money, so some value matches the rule's energy."""
    shared = {"capacity": flags.limits[-1], "tariff_file": DATA / "tariff.csv"}
    points = []
    for replay in replays(flags, [shared | {"value": value} for value in flags.values]):
        ours, rule = replay.outcomes[OURS], replay.outcomes["least laxity"]
        points.append((ours.energy, ours.bill))
        print(
            f"{ours.share:.2%} for {ours.bill:,.0f}; "
            f"least laxity {rule.share:.2%} for {rule.bill:,.0f}"
        )
    bill = np.interp(rule.energy, *np.transpose(sorted(points)), left=np.nan, right=np.nan)
    print(f"at its energy, by interpolation: {bill:,.0f}, {bill / rule.bill - 1:+.1%}")


PARTS = {part.__name__: part for part in (limits, tariff)}


def main(argv: Sequence[str] = ()) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", default=list(PARTS), choices=PARTS)
    parser.add_argument("--fit", default=DATA / "jpl-summer-2019.csv.gz")
    parser.add_argument("--replay", default=DATA / "jpl-autumn-2019.csv.gz")
    parser.add_argument("--limits", type=float, nargs="+", default=[52.8, 79.2, 99.0])
    parser.add_argument("--values", type=float, nargs="+", default=[0.4, 1.0, 3.0])
    parser.add_argument("--levels", type=int, default=4)
    parser.add_argument("--seed", type=int, default=0)
    flags = parser.parse_args(argv)
    for part in flags.parts:
        print(f"-- {part}", flush=True)
        PARTS[part](flags)
