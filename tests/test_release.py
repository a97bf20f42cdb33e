"""The package as users get it: its names, its layers, its wheel, and an install from git."""

import ast
import graphlib
import importlib
import json
import os
import shutil
import site
import subprocess
import sys
import tomllib
import venv
import zipfile

import pytest
from reference import FLEETS, ROOT

import dcc
from dcc import InputError, moved, plugins
from dcc.plugins import require

SETUP = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]
FOLDERS = SETUP["package-dir"]
MODULES = {
    f"{package.replace('.', '/')}/{path.relative_to(ROOT / folder).as_posix()}": path
    for package, folder in FOLDERS.items()
    for path in (ROOT / folder).rglob("*.py")
}
PUBLIC = json.loads((ROOT / "tests" / "data" / "public-names.json").read_text())


@pytest.mark.parametrize("package", PUBLIC)
def test_the_public_names_are_the_promised_ones(package):
    module = importlib.import_module(package)
    assert sorted(module.__all__) == PUBLIC[package]
    assert all(getattr(module, name) is not None for name in PUBLIC[package])


def test_every_built_in_name_is_found():
    for kind, homes in plugins.BUILT_IN.items():
        for name in homes:
            assert plugins.name_of(kind, plugins.find(kind, name)) == name


def test_every_folder_is_a_listed_package():
    assert {name.rpartition("/")[0].replace("/", ".") for name in MODULES} == set(SETUP["packages"])


LAYERS = [
    {"arrays", "compiling", "errors", "intervals", "machine", "moved", "names"},
    {"alike", "seeding", "settings"},
    {"files", "plugins"},
    {"tracking"},
    *({name} for name in ("problem", "exact", "admission", "agents", "joint", "training", "pool")),
    {"coordination"},
    {"callbacks", "envs", "learners"},
    {"baselines", "checks"},
    *({name} for name in ("runs", "comparison", "report", "paper", "cli", "__main__")),
]


def imports():
    """The modules of ours that each imports, also inside functions or for types alone."""
    paths = {
        name[:-3].removesuffix("/__init__").replace("/", "."): p for name, p in MODULES.items()
    }
    graph = {module: set() for module in paths if module != "dcc"}
    for module, needs in graph.items():
        for node in ast.walk(ast.parse(paths[module].read_text())):
            for alias in node.names if isinstance(node, ast.ImportFrom) else ():
                inner = f"{node.module}.{alias.name}"
                needs |= {inner if inner in paths else node.module} & graph.keys()
    return graph


def test_imports_point_down_and_make_no_circle():
    graph = imports()
    assert "dcc.exact.load" in graph["dcc.exact.cost"]
    graphlib.TopologicalSorter(graph).prepare()
    height = {name: at for at, layer in enumerate(LAYERS) for name in layer}
    for module, needs in graph.items():
        for needed in needs:
            above, below = (height[name.split(".")[1]] for name in (module, needed))
            assert below <= above, f"{module} imports {needed}"


def test_classes_are_still_found_where_the_first_release_had_them():
    from dcc.envs.device import Device
    from dcc.envs.offloading import TaskOffloading
    from dcc.learner.measurement import Measurement
    from dcc.learner.policy import TablePolicy

    assert (Device, TaskOffloading) == (dcc.envs.Device, dcc.envs.TaskOffloading)
    assert TablePolicy is dcc.TablePolicy
    assert Measurement(cost=1, profile=2).occupancy is None
    assert all(importlib.import_module(name) for name in moved.HOMES)


def test_a_missing_extra_names_its_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "ray", None)
    with pytest.raises(InputError, match=r'pip install "\.\[ray\]"'):
        require("ray", "ray", "Running on Ray")


def run(*command, cwd):
    done = subprocess.run(list(map(str, command)), cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture
def source(tmp_path):
    """A copy of what the package is built from, so that a build leaves nothing in the checkout."""
    copy = tmp_path / "source"
    for folder in FOLDERS.values():
        shutil.copytree(ROOT / folder, copy / folder, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, copy)
    return copy


@pytest.fixture
def installer(tmp_path):
    """Installs into a new environment, which borrows this one's dependencies but not its dcc."""
    home = tmp_path / "environment"
    venv.create(home, symlinks=True)
    python = home / "bin" / "python"
    packages = run(python, "-c", "import site; print(site.getsitepackages()[0])", cwd=home).strip()
    with open(os.path.join(packages, "borrowed.pth"), "w") as file:
        file.write("\n".join(site.getsitepackages()))

    def install(what):
        options = "--no-deps", "--no-index", "--no-build-isolation", "--ignore-installed"
        run(python, "-m", "pip", "install", *options, what, cwd=home)
        found = run(python, "-c", "import dcc.envs; print(dcc.envs.__file__)", cwd=home)
        assert found.startswith(packages)
        return home / "bin"

    return install


@pytest.mark.slow
def test_the_main_job_runs_from_the_wheel_beside_the_users_own_folders(source, installer, tmp_path):
    run(sys.executable, "-m", "build", "--wheel", "--no-isolation", cwd=source)
    (wheel,) = (source / "dist").glob("*.whl")
    packed = {name for name in zipfile.ZipFile(wheel).namelist() if ".dist-info/" not in name}
    stubs = {f"{name}i" for name, path in MODULES.items() if path.with_suffix(".pyi").exists()}
    assert packed == {*MODULES, *stubs, "dcc/py.typed", "dcc/runs/known_settings.json"}
    commands, work = installer(wheel), tmp_path / "work"
    for folder in ("envs", "callbacks", "learners"):
        (work / folder).mkdir(parents=True)
        (work / folder / "__init__.py").write_text("raise SystemExit('the wrong package')")
    shutil.copy(FLEETS / "fleet-10.csv", work)
    train = "-m", "dcc", "train", "--fleet", "fleet-10.csv", "--out", "run"
    assert "lower bound" in run(commands / "python", *train, cwd=work)
    run(commands / "dcc", "export", "run", "--out", "policy.json", cwd=work)
    summary = json.loads((work / "run" / "summary.json").read_text())
    assert summary["lower_bound"] < summary["cost"] < 1.1 * summary["lower_bound"]
    assert len(json.loads((work / "policy.json").read_text())["agents"]) == 10


@pytest.mark.slow
def test_it_installs_from_a_git_url(source, installer, tmp_path):
    author = "-c", "user.name=test", "-c", "user.email=test@example.invalid"
    for command in (["init"], ["add", "."], [*author, "commit", "-m", "All"]):
        run("git", *command, cwd=source)
    commands = installer(f"git+{source.as_uri()}")
    assert "train" in run(commands / "dcc", "--help", cwd=commands)


@pytest.mark.slow
def test_compiled_loops_leave_pytorchs_threads_as_the_user_set_them(tmp_path):
    program = (
        "import torch; from dcc.machine import in_lanes; torch.set_num_threads(1); "
        "in_lanes(len, 4); print(torch.get_num_threads())"
    )
    assert run(sys.executable, "-c", program, cwd=tmp_path) == "1\n"
