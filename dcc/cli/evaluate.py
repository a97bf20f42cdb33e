"""`dcc evaluate`."""

from pathlib import Path
from typing import Any, Literal, cast

from dcc.cli.flags import AllowPlugins, Json, Whole, printed_as_json
from dcc.errors import InputError


def evaluate(
    folder: Path,
    /,
    *,
    simulate: bool = False,
    episodes: Whole = None,
    criterion: Literal["discounted", "average"] | None = None,
    replay: bool = False,
    drift: float | None = None,
    lost_bids: float = 0.0,
    lost_answers: float = 0.0,
    policy: Path | None = None,
    sessions: Path | None = None,
    schedule: Path | None = None,
    seed: Whole = 0,
    json: Json = False,
    allow_plugins: AllowPlugins = False,
) -> None:
    """Give the true cost of a run's policy: exact on a finite problem, and otherwise simulated.

    Args:
        folder: A finished run.
        simulate: Simulate even where the exact cost is known.
        episodes: Simulate this many episodes.
        criterion: By default the one that the run was trained for.
        replay: Also run the fleet on its measured harvest traces.
        drift: The share of devices, from 0 to 1, whose counter is one slot early or late.
        lost_bids: Under admission, the chance that a bid or a request is lost.
        lost_answers: And the chance that the server's answer is.
        policy: An exported policy.json, to evaluate in place of the run's own.
        sessions: For a charging site, a log to replay beside the usual rules.
        schedule: A CSV file for that replay's charging.
        seed: Decides the simulation, the replay and which devices drift.
    """
    if drift is not None and not 0 <= drift <= 1:
        raise InputError(f"--drift is {drift:g}, but it should be a share from 0 to 1.")
    if seed is None or seed < 0:
        raise InputError(f"--seed is {seed}, but it should be at least 0.")
    if schedule is not None and sessions is None:
        raise InputError("--schedule writes a replay. Name the log to replay as --sessions.")
    if sessions is not None and (
        simulate or replay or criterion or (drift, episodes) != (None, None)
    ):
        raise InputError(
            "--sessions replays a log as it is. Leave out --simulate, --episodes, --criterion, "
            "--replay and --drift."
        )

    from dcc.runs.door import require_files
    from dcc.runs.stored import StoredSettings

    StoredSettings(folder)  # a wrong path is refused before torch is imported
    require_files(policy, sessions)

    import numpy as np

    from dcc.agents.policy_file import read_policy_json, table_of
    from dcc.joint import evaluation
    from dcc.joint.controller import served_by
    from dcc.runs.display import bound_rows, cost_text, fairness_text, load_rows, show
    from dcc.runs.folder import load_run

    with printed_as_json(json) as figures:
        run = load_run(folder, allow_plugins=allow_plugins)
        problem, slots = run.problem, run.config["slots"]
        criterion = criterion or run.config["criterion"]
        if replay and not hasattr(problem, "replay"):
            raise InputError(f"{type(problem).__name__} has no measured trace. Leave out --replay.")
        acting = run.policy if policy is None else read_policy_json(policy, problem)
        acting = served_by(problem, acting, lost_bids, lost_answers)
        if sessions is not None:
            figures |= _replay_log(problem, acting, sessions, schedule, run.folder)
            return
        if drift is not None:
            from dcc.joint.drift import with_drift

            if (table := table_of(acting)) is None or table.shape[1] == 1:
                raise InputError("--drift needs a run on a finite problem, trained with --slots.")
            acting = with_drift(acting, drift, seed)
        replayed = cast(Any, problem).replay(acting, seed=seed) if replay else None
        if simulate or episodes is not None or not problem.is_finite:
            found = evaluation.simulate(
                problem, acting, slots=slots, criterion=criterion, episodes=episodes, seed=seed
            )
        else:
            found = evaluation.evaluate(problem, acting, slots=slots, criterion=criterion)
        known = run.summary if run.summary and run.summary["criterion"] == criterion else {}
        if (
            found.loads
            and (found.loads.overload > np.add(known.get("overload_chance", 0), 0.05)).any()
        ):
            known = {}  # the bound is for policies that keep to the capacity
        show(
            {
                "cost": cost_text(found, criterion),
                "replayed cost": None
                if replayed is None
                else cost_text(replayed, "measured trace"),
                **bound_rows(found.cost, known.get("lower_bound")),
                **load_rows(problem, acting, found.loads),
                "fairness": fairness_text(found),
            }
        )
        figures |= {"criterion": criterion, **_figures(found, known.get("lower_bound"))}
        if replayed is not None:
            figures |= {"replayed_cost": replayed.cost, "replayed_cost_interval": replayed.interval}


def _figures(found: Any, bound: float | None) -> dict[str, Any]:
    """Under the keys that `summary.json` has for them."""
    from dcc.training.result import gap

    figures = {"cost": found.cost, "cost_interval": found.interval, "lower_bound": bound}
    figures |= {"gap": gap(found.cost, bound), "fairness": found.fairness}
    if (loads := found.loads) is not None:
        figures |= {"peak_load": loads.peak.squeeze(), "overload_chance": loads.overload.squeeze()}
        figures["refused_share"] = loads.refused
    return figures | {"agent_costs": found.agent_costs}


def _replay_log(
    problem: Any, policy: Any, sessions: Path, schedule: Path | None, folder: Path
) -> dict[str, Any]:
    from dcc.runs.display import show_columns

    if not hasattr(problem, "replay_log"):
        raise InputError(f"--sessions is for charging-site, but this is {type(problem).__name__}.")
    if schedule is not None and schedule.exists():
        own = schedule.resolve().parent == folder.resolve() and schedule.suffix != ".csv"
        if own or (sessions.exists() and schedule.samefile(sessions)):
            raise InputError(f"--schedule would replace {schedule}. Choose another file.")
    replay = problem.replay_log(policy, sessions)
    show_columns(replay.table())
    if set(replay.log.time) <= set(problem.fitted.past.time):
        print("These sessions were fitted. Other months are a fairer test.")
    if schedule is not None:
        replay.write_schedule(schedule)
    return {"outcomes": {name: each._asdict() for name, each in replay.outcomes.items()}}
