"""What the tabular learners reach with their defaults. On one seed; the benchmark has five."""

import pytest
from reference import CASES, figures, fleet

from dcc import ConstraintCoordinator
from dcc.envs import Device, TaskOffloading, Uniform

pytestmark = pytest.mark.slow


def cost(problem, learner, **settings):
    result = ConstraintCoordinator(problem, learner, seed=11, **settings).fit()
    if settings.get("pricing") == "mean-field":  # otherwise a budget may be the policy's own usage
        assert result.clock.overall(result.usage - result.theta).max() <= 0.01
    if learner == "model-based":
        assert result.learning_steps + result.evaluation_steps <= 160_000
    return result.cost


@pytest.mark.parametrize("gradient", ["spsa", "multiplier"])
@pytest.mark.parametrize("name", ["fleet-10", "fleet-20", "fleet-50"])
def test_q_learning_reaches_the_papers_optimum(name, gradient):
    reached = cost(fleet(name), "q-learning", pricing="mean-field", gradient=gradient)
    assert reached <= 1.02 * figures(name)["mean_field_cost"]


@pytest.mark.parametrize(("name", "alpha"), CASES)
def test_expected_pricing_and_slots_reach_the_reference(name, alpha):
    problem, best = fleet(name, alpha), figures(name, alpha)
    assert cost(problem, "q-learning") <= 1.02 * best["expected_cost"]
    assert cost(problem, "model-based") <= 1.01 * best["expected_cost"]
    assert cost(problem, "model-based", slots=12) <= 1.01 * best["slots_12_cost"]


def test_identical_devices_do_as_well_as_exact_planning():
    devices = [Device(f"d{i}", Uniform(0, 2), Uniform(1, 7)) for i in range(16)]
    problem = TaskOffloading(devices, alpha=2)
    planned, slotted = cost(problem, "exact"), cost(problem, "exact", slots=12)
    assert slotted < 0.97 * planned
    assert cost(problem, "q-learning") <= 1.02 * planned
    assert cost(problem, "model-based") <= 1.01 * planned
    assert cost(problem, "model-based", slots=12) <= 1.01 * slotted


@pytest.mark.parametrize("learner", ["q-learning", "model-based"])
def test_the_average_criterion_is_learned(learner):
    planned = cost(fleet(), "exact", criterion="average")
    assert cost(fleet(), learner, criterion="average") <= 1.02 * planned
    assert cost(fleet(), learner, criterion="average", slots=12) <= 1.01 * planned
