"""A policy in a form that needs no DCC."""

import copy
import io
import os
from pathlib import Path

import torch

from dcc.agents.fit import check_table
from dcc.agents.local_env import LocalEnv
from dcc.agents.policy import Policy
from dcc.agents.policy_file import policy_json
from dcc.errors import InputError
from dcc.files.atomic import explained, open_atomic, write_atomic
from dcc.runs import layout
from dcc.runs.folder import Run, load_run
from dcc.runs.stored import SETTINGS
from dcc.training.result import Result


def export(
    source: Result | Run | str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    allow_plugins: bool = False,
) -> None:
    """Write the policy of a result or of a finished run to `out`, whose suffix is the format.

    `.json` is a table for each agent of a finite problem. `.pt2` is a `torch.export` program for
    any problem, from a dict of tensors [N, B, ...] to probabilities [N, B, A], for any B.
    """
    out = Path(out)
    if out.suffix.lower() not in (".json", ".pt2"):
        raise InputError(f"Cannot tell the format of {out}. End its name with .json or .pt2.")
    reserved = out.name in (SETTINGS, layout.SUMMARY, layout.WANDB)
    if reserved and (out.parent / SETTINGS).exists():
        raise InputError(f"{out} is one of a run's own files. Choose another --out.")
    if not isinstance(source, Result | Run):
        source = load_run(source, allow_plugins=allow_plugins)
    problem, policy = source.problem, source.policy
    slots = source.clock.slots if isinstance(source, Result) else source.config["slots"]
    env = LocalEnv(problem, slots=slots)
    if out.suffix.lower() == ".json" and not problem.is_finite:
        raise InputError(
            f"{type(problem).__name__} has no finite list of states to make a table of. "
            f"Export the policy as {out.with_suffix('.pt2')}."
        )
    with explained(out):
        out.parent.mkdir(parents=True, exist_ok=True)
    if out.suffix.lower() == ".pt2":
        write_atomic(out, _program(policy, env))
        return
    check_table(problem, table := policy.tabulate(env))
    with open_atomic(out) as file:
        file.writelines(text.encode() for text in policy_json(problem, table))


def _program(policy: Policy, env: LocalEnv) -> bytes:
    policy = copy.deepcopy(policy)
    for tensor in (*policy.parameters(), *policy.buffers()):  # views of one block save badly
        tensor.data = tensor.data.clone(memory_format=torch.contiguous_format)
    # The tracer takes a size of 0 or 1 for a constant, so the example has more copies.
    batch = {key: value.contiguous() for key, value in env.start(copies=7, seed=0).batch.items()}
    copies = torch.export.Dim("copies")
    try:
        with torch.no_grad():
            program = torch.export.export(
                policy, (batch,), dynamic_shapes=({key: {1: copies} for key in batch},)
            )
    except Exception as error:
        raise InputError(
            f"torch.export cannot trace this {type(policy).__name__}: "
            f"{str(error).strip().partition(chr(10))[0]} Its forward must use only torch "
            "operations, for any number of copies. dcc.load_policy gives the policy as it is."
        ) from error
    program.example_inputs = None  # they would be stored as a pickle
    torch.export.save(program, buffer := io.BytesIO())
    return buffer.getvalue()
