"""Default runs on small random problems of every kind, against a search on the exact model."""

import argparse
import runpy
import warnings
from collections.abc import Sequence
from pathlib import Path

from dcc import ConstraintCoordinator

TOOLS = runpy.run_path(str(Path(__file__).parents[1] / "tests" / "random_problems.py"))


def main(argv: Sequence[str] = ()) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=120)
    parser.add_argument("--first", type=int, default=5000, help="the first problem's seed")
    parser.add_argument("--learners", nargs="+", default=["exact", "q-learning"])
    arguments = parser.parse_args(argv)
    warnings.simplefilter("ignore")  # findings are counted instead
    shares: dict[str, list[float]] = {learner: [] for learner in arguments.learners}
    warned = dict.fromkeys(shares, 0)
    for seed in range(arguments.first, arguments.first + arguments.problems):
        problem, criterion = TOOLS["random_problem"](seed, agents=(2, 5), states=(2, 4))
        best = TOOLS["searched_cost"](problem, criterion)
        for learner in shares:
            result = ConstraintCoordinator(problem, learner, criterion=criterion).fit()
            gain = result.never_cost - best
            nothing = gain < 1e-9 * abs(best) and result.cost < best + 1e-8 * abs(best)
            shares[learner].append(1.0 if nothing else (result.never_cost - result.cost) / gain)
            warned[learner] += bool(result.diagnosis)
            if shares[learner][-1] < 0.98 or result.diagnosis:
                kinds = [finding.kind for finding in result.diagnosis]
                print(f"seed {seed}, {learner}: {shares[learner][-1]:.1%} {kinds}", flush=True)
    for learner, each in shares.items():
        print(
            f"{learner}: {sum(share >= 0.98 for share in each)} of {len(each)} have 98% of the "
            f"search's gain; the least has {min(each):.1%}; {warned[learner]} had a finding"
        )
