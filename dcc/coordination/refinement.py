"""Finishing passes with a price for each single step, which lets a policy avoid the bursts."""

import numpy as np

from dcc.arrays import Array
from dcc.coordination.enforcement import EPISODE_FACTOR
from dcc.coordination.turns import accept_by_cohort, accept_in_turn
from dcc.exact.load import Load
from dcc.pool.local import AgentPool
from dcc.pool.messages import Role, StepReport
from dcc.problem.base import SharedResourceProblem

_DAMPING = (1.0, 0.5, 0.25)  # how far successive passes move toward the improved policy


def refine(
    problem: SharedResourceProblem, pool: AgentPool, report: StepReport, passes: int, seed: int
) -> tuple[StepReport, Array]:
    """Improve the final policies of `report`. Returns their new one, and who has changed, [N].

    In each pass, agents take one step of policy improvement at price_it = E[f(m_t + w_i) - f(m_t)],
    which is what their use in step t adds to the fleet's cost. Each amount has its own.
    """
    refined = np.zeros(problem.n_agents, bool)
    for damping in np.resize(_DAMPING, passes):
        price = Load.coarse(problem).crowding(report.profile, report.by_amount).price
        able = pool.improve(Role.PROPOSAL, Role.FINAL, price, damping)
        if not able.any():
            break
        able &= pool.listen()
        proposal = report.replaced(able, pool.measure_steps(Role.PROPOSAL, seed, EPISODE_FACTOR))
        if pool.cohorts.any:
            take = accept_by_cohort(problem, pool.clock, report, proposal, pool.cohorts)
        else:
            take = accept_in_turn(problem, pool.clock, report, proposal)
        pool.choose(Role.FINAL, Role.PROPOSAL, take)
        report, refined = report.replaced(take, proposal), refined | take
    return report, refined
