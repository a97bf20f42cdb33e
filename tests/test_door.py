"""Slips are refused before torch is imported."""

import inspect
import json
import os
import subprocess
import sys

import pydantic
from run_tools import train

from dcc import plugins
from dcc.baselines.independent_dqn import IndependentDQNSettings
from dcc.callbacks import EarlyStopping, WandbLogger
from dcc.problem.base import COMMON_OPTIONS, SharedResourceProblem
from dcc.runs.door import ANY_OTHER, KNOWN

LIMITS = {"minimum": "ge", "maximum": "le", "exclusiveMinimum": "gt", "exclusiveMaximum": "lt"}


def rule(hint):
    """The range or the choices of a type that has nothing else to it, but for None."""
    try:
        schema = pydantic.TypeAdapter(hint).json_schema()
    except (pydantic.PydanticUserError, pydantic.PydanticSchemaGenerationError):
        return {}
    only, *more = [part for part in schema.get("anyOf", [schema]) if part.get("type") != "null"]
    if not more and only.get("type") == "string" and only.keys() & {"enum", "const"}:
        return {"choices": only.get("enum") or [only["const"]]}
    return {} if more else {LIMITS[key]: value for key, value in only.items() if key in LIMITS}


def settings(factory):
    found = {}
    for name, each in inspect.signature(factory, eval_str=True).parameters.items():
        hinted = each.annotation is not each.empty and each.kind != each.VAR_KEYWORD
        if not name.startswith("_") and each.kind != each.VAR_POSITIONAL:
            name = ANY_OTHER if each.kind == each.VAR_KEYWORD else name
            found[name] = rule(each.annotation) if hinted else {}
    return found


def of_problem(cls):
    inherited = cls.create.__func__ is vars(SharedResourceProblem)["create"].__func__
    return {name: {} for name in COMMON_OPTIONS} | settings(cls if inherited else cls.create)


def of_method(cls):
    own = settings(cls.Settings)
    if cls.__module__ != "dcc.baselines.iql":
        return own
    deep = settings(IndependentDQNSettings)  # which it becomes without a finite model
    return {
        key: x if own.get(key, x) == deep.get(key, x) else {} for key, x in (own | deep).items()
    }


def test_the_known_settings_are_those_of_the_classes():
    readers = {"learner": settings, "problem": of_problem, "method": of_method}
    known = {
        kind: {n: read(plugins.find(kind, n)) for n in plugins.BUILT_IN[kind] if n != "dcc"}
        for kind, read in readers.items()
    }
    known["section"] = {"wandb": settings(WandbLogger), "early_stopping": settings(EarlyStopping)}
    if os.environ.get("WRITE_KNOWN_SETTINGS"):
        from dcc.files.versions import readable

        KNOWN.write_text(readable(known, depth=3) + "\n")
    assert json.loads(KNOWN.read_text()) == known, "Run this test with WRITE_KNOWN_SETTINGS=1."


SLIPS = {
    "train nowhere.toml": "nowhere.toml",
    "train --fleet nowhere.csv": "nowhere.csv",
    "train --problem charging-site --sessions nowhere.csv --capacity 9": "nowhere.csv",
    "train --from nowhere": "nowhere",
    "train --out run": "already holds a run",
    "train --stpes 3": "--steps",
    "train --steps -3": "steps is -3",
    "train --set iteratons=3": "'iterations'",
    "train --learner dqm": "'dqn'",
    "train --method ipo": "'ippo'",
    "train --problem spectrom": "'spectrum'",
    "train --set learner.explration=0.1": "'exploration'",
    "train --set learner.exploration=7": "exploration is 7",
    "train --learner ppo --set learner.precision=half": "precision is 'half'",
    "train --set problem.alhpa=2": "'alpha'",
    "train --method iql --slots 0": "slots is 0",
    "train --set wandb.projet=x": "'project'",
    "resume nowhere": "nowhere",
    "evaluate nowhere": "nowhere",
    "evaluate run --policy nowhere.json": "nowhere.json",
    "export nowhere": "nowhere",
    "report nowhere": "nowhere",
    "compare --fleet nowhere.csv": "nowhere.csv",
    "compare --learner dqm": "'dqn'",
    "check --learner dqm": "'dqn'",
}
ASK = """
import contextlib, io, json, sys
from dcc.cli import main
for line in sys.argv[1:]:
    with contextlib.redirect_stderr(io.StringIO()) as said:
        status = main(line.split())
    print(json.dumps([status, "torch" in sys.modules, said.getvalue()]))
"""


def test_slips_are_refused_before_torch_is_imported(tmp_path):
    train(tmp_path / "run")
    lines = subprocess.check_output([sys.executable, "-c", ASK, *SLIPS], cwd=tmp_path).splitlines()
    for (slip, named), line in zip(SLIPS.items(), lines, strict=True):
        status, imported, said = json.loads(line)
        assert (status, imported, named in said) == (2, False, True), (slip, said)
