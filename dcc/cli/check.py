"""`dcc check`."""

from dataclasses import replace
from pathlib import Path

from dcc.errors import InputError
from dcc.runs.layers import layered, read_table


def check(
    config: Path | None = None, /, *, learner: str | None = None, problem: str | None = None
) -> None:
    """Test a learner, a problem or a settings file, and say in plain words what is wrong.

    Args:
        config: A TOML file, whose settings, problem and learners are checked. Flags override it.
        learner: A learner's name, or module:Class.
        problem: A problem's name, or module:Class. The learner must be able to serve it.
    """
    flags = {key: name for key, name in (("learner", learner), ("problem", problem)) if name}
    if config is None and not flags:
        raise InputError("Give a settings file, --learner or --problem.")

    from dcc.runs.config import RunConfig, check_keys
    from dcc.runs.door import check_parts

    check_keys(table := layered(read_table(config), flags))
    parsed = RunConfig.parse(table)
    check_parts(table)

    from dcc import plugins
    from dcc.checks.learner import check_learner
    from dcc.checks.problem import check_problem
    from dcc.coordination.coordinator import ConstraintCoordinator
    from dcc.runs.building import build_problem, build_trainer

    if config is None and not problem:
        check_learner(parsed.settings["learner"])
        print(f"The learner {learner} keeps the contract.")
        return
    built = build_problem(parsed.problem)
    check_problem(built)
    name = plugins.name_of("problem", type(built))
    print(f"The problem {name} passes its checks.")
    if config is None and not learner:
        return
    # Building the trainer checks every setting, and that each learner suits its agents.
    here = {key: value for key, value in parsed.settings.items() if key not in _ELSEWHERE}
    trainer = build_trainer(replace(parsed, settings=here), built)
    if isinstance(trainer, ConstraintCoordinator):
        for each in trainer.learners:
            check_learner(each, built)
            print(
                f"The learner {plugins.name_of('learner', type(each))} keeps the contract, "
                f"and can serve {name}."
            )
    if config is not None:
        print(f"The settings in {config} are valid.")


_ELSEWHERE = ("workers", "ray_address", "patience")  # a check joins no cluster
