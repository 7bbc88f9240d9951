"""The kernel cache, through real processes that import a small copy of the package."""

import math
import os
import shutil
import subprocess
import sys
from typing import NamedTuple

import numpy as np
import pytest
from numba.core import event

import stream_ranker.expohedron as ex
from stream_ranker.expohedron import interpreter, jit

CALLEE = "from kernels.jit import kernel\n@kernel\ndef base(): return {}\n"
CALLER = """
from kernels.callee import base
from kernels.jit import kernel
@kernel
def answer(): return base() + 1
"""
REPORT = """
from kernels.caller import answer
print(answer(), "loaded" if answer.stats.cache_hits else "compiled")
"""
# Permissions do not stop root, so refuse writes the way a read-only file system does.
READ_ONLY = """
import errno, os, sys
def refuse(event, args):
    if event == "os.mkdir" or (event == "open" and args[2] & (os.O_WRONLY | os.O_RDWR)):
        raise OSError(errno.EROFS, "Read-only file system")
sys.addaudithook(refuse)
"""


@pytest.fixture
def package(tmp_path):
    folder = tmp_path / "kernels"
    folder.mkdir()
    shutil.copy(jit.__file__, folder)
    shutil.copy(interpreter.__file__, folder)
    (folder / "callee.py").write_text(CALLEE.format(1))
    (folder / "caller.py").write_text(CALLER)
    return folder


def run(package, prelude="", **variables):
    inherited = {name: value for name, value in os.environ.items() if "NUMBA" not in name}
    environment = inherited | {"XDG_CACHE_HOME": str(package.parent / "home")} | variables
    command = [sys.executable, "-B", "-c", prelude + REPORT]
    done = subprocess.run(command, cwd=package.parent, env=environment, capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")
    return done.stdout.decode().strip()


def test_a_read_only_install_works_and_loads_a_cache_made_for_its_cpu(package):
    assert run(package, READ_ONLY) == "2 compiled"
    assert run(package) == "2 compiled"
    assert run(package, READ_ONLY) == "2 loaded"
    assert run(package, READ_ONLY, NUMBA_CPU_NAME="generic") == "2 compiled"


def test_a_changed_callee_or_a_damaged_file_compiles_again(package):
    assert run(package) == "2 compiled"
    (package / "callee.py").write_text(CALLEE.format(5))
    assert run(package) == "6 compiled"
    for path in package.glob("__pycache__/*.nbc"):
        path.write_bytes(path.read_bytes()[:100])
    assert run(package) == "6 compiled"
    assert run(package) == "6 loaded"


@pytest.mark.parametrize(
    ("imported", "used"),
    [
        ("from far.away import STEP", "STEP"),
        ("from far import away", "away.STEP"),
        ("import far.away", "far.away.STEP"),
        ("from far.away import step", "step()"),
    ],
)
def test_a_change_in_any_other_package_compiles_again(package, imported, used):
    (far := package.parent / "far").mkdir()
    source = "from kernels.jit import kernel\nSTEP = {}\n@kernel\ndef step(): return STEP\n"
    (package / "callee.py").write_text(f"{imported}\n" + CALLEE.format(used))
    for step, printed in [(1, "2 compiled"), (7, "8 compiled"), (7, "8 loaded")]:
        (far / "away.py").write_text(source.format(step))
        assert run(package) == printed


@pytest.mark.parametrize("variable", ["NUMBA_CACHE_DIR", "XDG_CACHE_HOME"])
def test_another_folder_holds_the_cache_when_the_package_cannot(package, variable):
    (package / "__pycache__").write_text("a file, so nothing can be written inside")
    elsewhere = {variable: str(package.parent / "elsewhere")}
    assert run(package, **elsewhere) == "2 compiled"
    assert run(package, **elsewhere) == "2 loaded"
    assert list(package.parent.glob("elsewhere/**/*.nbc"))


def test_numba_can_be_switched_off(package):
    prelude = "from kernels.caller import answer; print(answer()); raise SystemExit"
    assert run(package, prelude, NUMBA_DISABLE_JIT="1") == "2"


SMALL_JOB = """
from kernels import caller, jit
with jit.interpreting({}):
    print(caller.answer(), caller.answer(), len(caller.answer.signatures), end=" ")
"""


def test_a_small_job_is_interpreted_only_while_there_is_no_cache_and_time_is_left(package):
    assert run(package, SMALL_JOB.format(60)) == "2 2 0 2 compiled"
    assert run(package, SMALL_JOB.format(60)) == "2 2 1 2 loaded"
    shutil.rmtree(package / "__pycache__")
    assert run(package, SMALL_JOB.format(1e-9)) == "2 2 1 2 compiled"


class Columns(NamedTuple):
    hashes: np.ndarray
    values: np.ndarray


@jit.kernel
def mixed(value):
    return (value ^ (value >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9)


@jit.kernel
def edges(columns, x, n):
    columns.hashes[0] = mixed(columns.hashes[0])
    ratio = x
    ratio /= n
    results = (ratio, 1 / x, n / n, math.exp(x), math.log(x), math.sqrt(x), x**2, x**0.5)
    for at, result in enumerate(results):
        columns.values[at] = result
    return columns.values[0], columns.hashes[0], columns.values[0] > 0


@pytest.mark.parametrize("x", [0.0, -1.0, 0.3, 1000.0, 1e200])
@pytest.mark.parametrize("n", [0, 3])
def test_interpreted_arithmetic_is_that_of_compiled_code(x, n):
    ours, theirs = (Columns(np.array([2**63 + 5], np.uint64), np.zeros(8)) for _ in range(2))
    assert repr(interpreter.call(edges.py_func, ours, x, n)) == repr(edges(theirs, x, n))
    np.testing.assert_array_equal(ours.values, theirs.values)


def read_only(values):
    return np.frombuffer(np.array(values, float).tobytes())


def strided(values):
    return np.repeat(np.array(values, float), 2)[::2]


def unaligned(values):
    return np.frombuffer(bytearray(b"\0" + np.array(values, float).tobytes()), offset=1)


@pytest.mark.parametrize("form", [list, np.float32, np.int64, read_only, strided, unaligned])
def test_nothing_compiles_after_warm_up(form):
    ex.warm_up()
    relevance, point, exposure = form([3, 1, 2]), form([2, 2, 2]), form([3, 2, 1])
    with event.install_recorder("numba:compiler_lock") as recorder:
        ex.meritocratic_target(relevance, exposure)
        ex.demographic_target(ex.measured(exposure, 3))
        front = ex.pareto_front(relevance, point, exposure)
        for level in (0, 1, np.float32(0.5)):
            for rule in (front.at_alpha, front.at_min_ndcg, front.at_max_unfairness):
                ex.is_majorized(rule(level), exposure)
        ex.ndcg(ex.project(point, exposure), relevance, exposure)
        ex.unfairness(point, point, exposure)
        ex.decompose(point, relevance, exposure, length=np.int8(3), vertex="paper")
        ex.decompose(form([1]), form([1]), form([1])).exposure(form([1]))
        ex.balanced_word(relevance, np.uint64(10**12), np.int32(4))
        ex.letter_counts(relevance, 7)
    assert not recorder.buffer
