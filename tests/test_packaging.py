"""The wheel and a git URL, each installed in an environment of its own outside the checkout.

Ordinarily the new environment borrows this one's dependencies, which needs no download. With GRIDSHED_FULL_INSTALL=1
it has nothing but what pip fetches: the wheel goes in from a folder of wheels, as at a site without internet.
"""

import ast
import json
import os
import shutil
import subprocess
import sys
import sysconfig
import tomllib
import zipfile
from contextlib import suppress
from importlib import metadata
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

pytestmark = pytest.mark.live

CHECKOUT = Path(__file__).parents[1]
PACKAGES = {"comms", "gridshed", "controller", "grid_models", "hil"}
FULL = os.environ.get("GRIDSHED_FULL_INSTALL") == "1"
NO_DOWNLOAD = [] if FULL else ["--no-deps", "--no-build-isolation", "--no-index"]


def run(*command, cwd=None):
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("GIT_", "PYTHONPATH"))}
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """The sources as they are now, committed or not."""
    folder = tmp_path_factory.mktemp("repository")
    for name in (*PACKAGES, "systemd"):
        shutil.copytree(CHECKOUT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
    for path in filter(Path.is_file, CHECKOUT.glob("[!.]*")):
        shutil.copy(path, folder)
    run("git", "init", folder)
    run("git", "add", ".", cwd=folder)
    identity = ("-c", "user.name=test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false")
    run("git", *identity, "commit", "-m", "Test", cwd=folder)
    return folder


@pytest.fixture(scope="module")
def wheel(repository, tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheels")
    run(sys.executable, "-m", "pip", "wheel", *NO_DOWNLOAD, "--wheel-dir", folder, repository)
    return next(folder.glob("gridshed-*.whl"))


def test_the_wheel_holds_every_source_file_and_no_package_named_systemd(repository, wheel):
    names = zipfile.ZipFile(wheel).namelist()
    assert {name.split("/")[0] for name in names if not name.startswith("gridshed-")} == PACKAGES
    shipped = {name.rpartition("/share/gridshed/")[2] for name in names}
    assert set(run("git", "ls-files", "systemd", *PACKAGES, cwd=repository).splitlines()) - shipped == set()


def test_every_import_comes_with_the_declared_dependencies():
    """A borrowed environment would hide one that only the development tools bring."""
    project = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]
    extras = [each for name, listed in project["optional-dependencies"].items() if name != "dev" for each in listed]
    wanted, declared = list(map(Requirement, [*project["dependencies"], *extras])), set()
    while wanted:
        requirement = wanted.pop()
        if (name := canonicalize_name(requirement.name)) not in declared:
            declared.add(name)
            with suppress(metadata.PackageNotFoundError):
                for each in map(Requirement, metadata.requires(name) or ()):
                    if not each.marker or any(each.marker.evaluate({"extra": e}) for e in ("", *requirement.extras)):
                        wanted.append(each)
    imported = set()
    for path in (path for package in PACKAGES for path in (CHECKOUT / package).rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom) and not getattr(node, "level", 0):
                imported.add((getattr(node, "module", None) or node.names[0].name).partition(".")[0])
    providers = metadata.packages_distributions()
    foreign = imported - PACKAGES - sys.stdlib_module_names
    assert {
        name for name in foreign if declared.isdisjoint(map(canonicalize_name, providers.get(name, [name])))
    } == set()


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_runs_the_demo_and_installs_its_units(source, repository, wheel, tmp_path):
    venv, work = tmp_path / "venv", tmp_path / "some folder"
    python, gridshed = venv / "bin/python", venv / "bin/gridshed"
    work.mkdir()
    run(sys.executable, "-m", "venv", *([] if FULL else ["--without-pip"]), venv)
    if not FULL:
        next(venv.glob("lib/*/site-packages")).joinpath("borrowed.pth").write_text(sysconfig.get_path("purelib"))
    offline = ["--no-index", "--find-links", wheel.parent]
    what = [*offline, wheel] if source == "wheel" else [f"git+{repository.as_uri()}"]
    run(python, "-m", "pip", "install", "--ignore-installed", *NO_DOWNLOAD, *what, cwd=work)
    assert Path(run(python, "-c", "import gridshed; print(gridshed.__file__)", cwd=work)).is_relative_to(venv)

    demo = json.loads(run(gridshed, "demo", "--json", *([] if FULL else ["--duration", "4"]), cwd=work))
    assert demo["nadir_hz"] > 47.5
    assert demo["shed_kw"] > demo["shed_by_grade_kw"][0] == 0
    assert Path(demo["report"]).is_relative_to(work)
    assert Path(demo["report"]).is_file()

    run(gridshed, "init", cwd=work)
    run(gridshed, "install", "site.toml", "--all-buses", "--root", "image", cwd=work)
    assert f"PATH={venv}/bin:" in (work / "image/etc/systemd/system/gridshed@.service").read_text()
