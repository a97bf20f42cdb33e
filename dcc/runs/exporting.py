"""A policy in a form that needs no DCC."""

import copy
import io
import logging
import os
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from dcc.agents.admitted import AdmittedPolicy
from dcc.agents.continuous import candidates
from dcc.agents.fit import check_table
from dcc.agents.local_env import Batch, LocalEnv, with_slot
from dcc.agents.policy import Policy, TablePolicy
from dcc.agents.policy_file import admission_json, policy_json, table_of
from dcc.errors import InputError
from dcc.files.atomic import explained, open_atomic, write_atomic
from dcc.problem.base import history_of
from dcc.runs import layout
from dcc.runs.bidding_program import Bidders
from dcc.runs.folder import Run, load_run
from dcc.runs.stored import SETTINGS
from dcc.training.result import Result


def export(
    source: Result | Run | str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    raw: bool = False,
    allow_plugins: bool = False,
) -> None:
    """Write the policy of a result or of a finished run to `out`, whose suffix is the format.

    `.json` is a table for each agent of a finite problem. `.pt2` is a `torch.export` program for
    any problem, from a dict of tensors [N, B, ...] to probabilities [N, B, A], for any B.
    Under admission it gives a dict with the `bids`, and holds the rest as `admission.json`.
    Continuous actions are `actions` [N, B, P, A], of which an agent draws one by `weights` [N, P].

    With `raw`, the program takes Gymnasium's own observations, flattened, as `raw_observation`.
    They stand in for `observation`, which is rescaled.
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
    rescales = hasattr(problem, "_scaling") and not problem.is_finite
    if raw and not rescales:
        raise InputError("Only a Gymnasium problem without a finite model has raw observations.")
    with explained(out):
        out.parent.mkdir(parents=True, exist_ok=True)
    own = policy.asking if isinstance(policy, AdmittedPolicy) else policy
    if out.suffix.lower() == ".pt2":
        program: nn.Module = policy
        if env.box is not None:
            program = _Candidates(own)
        elif isinstance(policy, AdmittedPolicy):
            program = Bidders(policy, env)
        batch = _example(env, bids=isinstance(program, Bidders))
        if raw:
            program = from_raw = _FromRaw(program, problem, env.slots)
            unscaled = batch.pop("observation")[..., : from_raw.width].contiguous()
            batch = {"raw_observation": unscaled, **batch}
        elif rescales:
            logging.getLogger("dcc").warning(
                "%s takes rescaled observations. For the environment's own, export with --raw, "
                "or raw=True.",
                out,
            )
        inside = {}
        if isinstance(policy, AdmittedPolicy):
            inside["admission.json"] = admission_json(problem, policy, env.slots)
        write_atomic(out, _program(program, batch, inside))
        return
    if (table := table_of(policy)) is None:
        policy = TablePolicy(table := own.tabulate(env))  # which a central policy refuses
    check_table(problem, table)
    with open_atomic(out) as file:
        file.writelines(text.encode() for text in policy_json(problem, policy))


class _Candidates(nn.Module):
    def __init__(self, policy: Policy) -> None:
        super().__init__()
        self.policy = policy

    def forward(self, batch: Batch) -> dict[str, Tensor]:
        actions, weights = candidates(self.policy, batch)
        return {"actions": actions, "weights": weights}


class _FromRaw(nn.Module):
    """`policy`, behind the rescaling and the slots' indicators that it was trained with."""

    centre: Tensor
    radius: Tensor

    def __init__(self, policy: nn.Module, problem: Any, slots: int) -> None:
        super().__init__()
        self.policy, self._slots = policy, slots
        for name, values in zip(("centre", "radius"), problem._scaling(), strict=True):
            self.register_buffer(name, torch.from_numpy(values).repeat(1, 1, history_of(problem)))
        self.width = self.centre.shape[-1]

    def forward(self, batch: dict[str, Tensor]) -> Any:
        seen = {key: value for key, value in batch.items() if key != "raw_observation"}
        seen["observation"] = ((batch["raw_observation"] - self.centre) / self.radius).float()
        return self.policy(with_slot(seen, batch["slot"], self._slots))


def _example(env: LocalEnv, bids: bool) -> dict[str, Tensor]:
    # The tracer takes a size of 0 or 1 for a constant, so the example has more copies.
    batch = env.start(copies=7, seed=0).batch
    if bids and "uses" in (batch := env.with_uses(batch)):
        batch["uses"] = batch["uses"].double()  # or loads that just fit would be rounded past that
    return {key: value.contiguous() for key, value in batch.items() if key != "raw"}


def _program(policy: nn.Module, batch: dict[str, Tensor], inside: dict[str, str]) -> bytes:
    policy = copy.deepcopy(policy)
    for tensor in (*policy.parameters(), *policy.buffers()):  # views of one block save badly
        tensor.data = tensor.data.clone(memory_format=torch.contiguous_format)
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
    torch.export.save(program, buffer := io.BytesIO(), extra_files=inside)
    return buffer.getvalue()
