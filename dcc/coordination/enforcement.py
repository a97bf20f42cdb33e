"""The last check of a run: each agent's usage over all slots, against its budget."""

import numpy as np

from dcc.arrays import Array
from dcc.pool.local import AgentPool
from dcc.pool.messages import Role, StepReport

EPISODE_FACTOR = 8  # the last measurements of a run have this many times the episodes


def enforce_budgets(
    pool: AgentPool,
    report: StepReport,
    abstention: StepReport,
    theta: Array,
    slack: float,
    seed: int,
) -> StepReport:
    """Mix abstention into the final policies of `report` that are over budget, in the share

    (usage - budget) / (usage - usage when abstaining).
    """
    clock, margin = pool.clock, slack * pool.env.usage.most
    least = clock.weights @ abstention.profile
    budget = np.maximum(clock.overall(theta), least) + margin
    for _ in range(4):  # once is enough for tables; a blend of networks is not linear
        usage = clock.overall(clock.by_slot(report.profile))
        if (usage <= budget + margin / 2).all():
            break
        pool.measure_slots(Role.FINAL, seed, EPISODE_FACTOR)
        share = ((usage - budget) / np.maximum(usage - least, 1e-12)).max(1).clip(0, 1)
        pool.mix(Role.FINAL, [Role.FINAL, Role.ABSTAINING], np.column_stack([1 - share, share]))
        report = pool.measure_steps(Role.FINAL, seed, EPISODE_FACTOR)
    return report
