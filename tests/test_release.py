"""The package as users get it: its names, its layers, its wheel, and an install from git."""

import ast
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

from dcc import InputError, plugins
from dcc.extras import require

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


def test_the_core_imports_nothing_that_is_built_on_it():
    core = {"coordination", "exact", "files", "joint", "learner", "problem", "training"}
    above = {"baselines", "callbacks", "cli", "envs", "experiments", "learners", "report", "runs"}
    checked = [path for name, path in MODULES.items() if name.split("/")[1] in core]
    assert len(checked) > 30
    for path in checked:
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("dcc."):
                assert node.module.split(".")[1] not in above, f"{path} imports {node.module}"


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
    assert packed == {*MODULES, "dcc/py.typed"}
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
