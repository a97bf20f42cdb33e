"""Writes the API reference for `make docs`: a page for each public module, from its docstrings."""

from pathlib import Path

import griffe

BUILD = Path(__file__).parents[2] / "build"

# Each module, and the types that its functions take or return but that need no import.
MODULES = {
    "dcc": (
        "dcc.coordination.settings.Settings",
        "dcc.joint.controller.Controller",
        "dcc.joint.evaluation.Evaluation",
        "dcc.joint.loads.Loads",
        "dcc.runs.folder.Run",
        "dcc.comparison.results.Comparison",
    ),
    "dcc.envs": (),
    "dcc.learners": (),
    "dcc.callbacks": (),
    "dcc.exact": (),
    "dcc.joint": (),
    "dcc.report": (),
}

# Their users call what they inherit from a class that is not public.
INHERITING = {"ConstraintCoordinator", "Result", "Run", "PPOLearner", "DQNLearner"}


def main() -> None:
    package = griffe.load("dcc", search_paths=[BUILD / "unpacked"], try_relative_path=False)
    everything, folder = package.modules_collection, BUILD / "manual" / "api"
    folder.mkdir()
    for name, related in MODULES.items():
        module = everything[name]
        members = [*_public(module), *(everything[path] for path in related)]
        blocks = [f"# {name}", module.docstring.value.splitlines()[0], *map(_entry, members)]
        (folder / f"{name}.md").write_text("\n\n".join(blocks), encoding="utf-8")


def _public(module: griffe.Module) -> list[griffe.Alias]:
    """What a module's `__init__`, or its stub, takes from the rest of DCC."""
    imported = [member for member in module.members.values() if member.is_alias]
    ours = [member for member in imported if member.target_path.startswith("dcc.")]
    return sorted((each for each in ours if not each.is_module), key=lambda x: x.name.lower())


def _entry(member: griffe.Alias | griffe.Object) -> str:
    if member.docstring is None:
        raise SystemExit(f"{member.path} is public, and needs a docstring.")
    inherited = "\n    options: {inherited_members: true}" * (member.name in INHERITING)
    return f"::: {member.path}{inherited}"


if __name__ == "__main__":
    main()
