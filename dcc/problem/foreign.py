"""What to tell someone who hands us another library's environment."""

from typing import Any

from dcc.errors import InputError

_MARKS = ("possible_agents", "parallel_env", "group_map", "n_agents", "num_agents")


def refuse_multi_agent(env: Any, name: str) -> None:
    """Of an object that we cannot use as it is."""
    if isinstance(env, type):
        return
    inner = getattr(env, "unwrapped", env)
    if any(mark in dir(each) for mark in _MARKS for each in (env, inner)):
        raise InputError(
            f"{name} is a multi-agent environment, in which one agent's action moves the others. "
            "DCC lets each agent learn alone, which is right only if they meet in nothing but the "
            "load on shared resources. If yours do, write one agent as a gymnasium.Env: its own "
            "state, actions and reward, without congestion. Then pass a function that makes it, "
            "as GymProblem(make_one, using=[actions that use the resource], devices=N)."
        )


def refuse_as_problem(given: Any) -> InputError:
    """For a `problem` that is none."""
    refuse_multi_agent(given, type(given).__name__)
    remedy = "Subclass it, or use dcc.FiniteProblem."
    if hasattr(given, "action_space") or isinstance(given, str):
        remedy = "For a Gymnasium environment, use dcc.envs.GymProblem(its id or maker, using=...)."
    return InputError(f"{given!r:.60} is not an instance of dcc.SharedResourceProblem. {remedy}")
