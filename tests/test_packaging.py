"""What the package imports, it declares, and the locks hold."""

import ast
import os
import re
import subprocess
import sys
import tomllib
from importlib import metadata

import pytest
from packaging.requirements import Requirement
from packaging.version import Version

from stream_ranker import __version__
from tests.support import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
REQUIRED = [*map(Requirement, PROJECT["dependencies"])]
EXTRAS = {
    name: [*map(Requirement, lines)] for name, lines in PROJECT["optional-dependencies"].items()
}
DECLARED = [*REQUIRED, *(requirement for extra in EXTRAS.values() for requirement in extra)]
DISTRIBUTIONS = {"backports": "backports-zstd", "google": "protobuf"}
LOADED_BY_UVICORN = {"httptools", "uvloop"}
ALSO_STANDARD = {"compression", "_typeshed"}  # from Python 3.14, and for type checkers


def names(requirements):
    return {requirement.name for requirement in requirements}


def locked(name):
    lock = (ROOT / "requirements" / f"{name}.txt").read_text(encoding="utf-8")
    assert "://" not in lock, "a lock names no index"
    return dict(re.findall(r"^([\w-]+)==(\S+)", lock, re.MULTILINE))


def test_the_dependencies_are_exactly_what_the_source_imports():
    imported = set()
    for path in (ROOT / "stream_ranker").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                imported.update(alias.name.split(".")[0] for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and not node.level:
                imported.add(node.module.split(".")[0])
    outside = imported - sys.stdlib_module_names - ALSO_STANDARD - {"stream_ranker"}
    used = {DISTRIBUTIONS.get(name, name.replace("_", "-")) for name in outside}
    assert used | LOADED_BY_UVICORN == names(DECLARED)


def test_the_commands_need_no_extra(tmp_path):
    modules = {distribution: module for module, distribution in DISTRIBUTIONS.items()}
    absent = [modules.get(n, n.replace("-", "_")) for n in names(DECLARED) - names(REQUIRED)]
    code = (
        f"import sys; sys.modules.update(dict.fromkeys({absent}))\n"
        "import stream_ranker.client, stream_ranker.worker.service\n"
        "import stream_ranker.cli.load.publisher\n"
        "from stream_ranker.cli import main\n"
        "main(['plan', 'examples/shop.csv'])"
    )
    done = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_the_image_has_the_extras_of_a_deployment_and_the_tests_have_every_extra():
    deployed = [*REQUIRED, *EXTRAS["registry"], *EXTRAS["http"], *EXTRAS["audit"]]
    assert locked("runtime").keys() >= names(deployed)
    assert locked("dev").keys() >= names(DECLARED)


@pytest.mark.parametrize("requirement", DECLARED, ids=str)
def test_the_lowest_lock_holds_the_declared_bound(requirement):
    (bound,) = [part.version for part in requirement.specifier if part.operator == ">="]
    assert Version(locked("lowest")[requirement.name]) == Version(bound), "run scripts/lock"


def test_the_command_enters_where_the_image_expects_sigterm_to_be_unblocked():
    assert PROJECT["scripts"] == {"stream-ranker": "stream_ranker.__main__:main"}


def test_there_is_one_version():
    assert "version" not in PROJECT and metadata.version("stream-ranker") == __version__


@pytest.mark.parametrize(
    ("system", "machine", "libc", "refusal"),
    [
        ("Darwin", "x86_64", ("", ""), "Darwin on x86_64, which"),
        ("Linux", "x86_64", ("", ""), "with no glibc, which"),
        ("Linux", "x86_64", ("glibc", "2.17"), "with glibc 2.17, which"),
        ("Windows", "AMD64", ("", ""), "Windows on AMD64, which"),
        ("Linux", "aarch64", ("glibc", "2.36"), None),
        ("Darwin", "arm64", ("", ""), None),
    ],
)
def test_setup_refuses_only_unsupported_platforms(tmp_path, system, machine, libc, refusal):
    (tmp_path / "sitecustomize.py").write_text(
        "import platform\n"
        f"platform.system, platform.machine = lambda: {system!r}, lambda: {machine!r}\n"
        f"platform.libc_ver = lambda: {libc!r}\n"
    )
    (tmp_path / "bin").mkdir()
    for tool in ("pip", "python"):  # an environment in which installing does nothing
        (tmp_path / "bin" / tool).write_text("#!/bin/sh\n")
        (tmp_path / "bin" / tool).chmod(0o755)
    variables = {"PYTHON": sys.executable, "PYTHONPATH": str(tmp_path), "VENV": str(tmp_path)}
    done = subprocess.run(
        [ROOT / "scripts/setup"], env=os.environ | variables, capture_output=True, text=True
    )
    assert done.returncode == bool(refusal)
    assert (refusal or "Installing") in done.stderr
