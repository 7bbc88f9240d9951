"""What someone meets who has only the wheel, and has never run it."""

import json
import os
import subprocess
import sys
import zipfile
from random import Random

import pytest
from click.testing import CliRunner

from stream_ranker.cli import main
from tests.support import COMMAND, ROOT


def files_in(folder):
    found = [*folder.glob("examples/**/*"), *folder.glob("schemas/**/*")]
    return {str(path.relative_to(folder)): path.read_bytes() for path in found if path.is_file()}


@pytest.mark.slow
def test_the_wheel_gives_the_examples_and_the_schemas(tmp_path):
    build = [sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", ROOT]
    subprocess.run(build, cwd=tmp_path, check=True)
    (wheel,) = tmp_path.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(tmp_path / "site")
    assert {path.name.split("-")[0] for path in (tmp_path / "site").iterdir()} == {"stream_ranker"}
    subprocess.run([*COMMAND, "examples", tmp_path / "out"], cwd=tmp_path / "site", check=True)
    given = files_in(tmp_path / "out")
    assert given == files_in(tmp_path / "site/stream_ranker")
    assert {"examples/shop.csv", "schemas/impression.schema.json"} <= given.keys()
    published = {name for name in files_in(ROOT) if name.startswith("schemas")}
    assert published <= given.keys() and given.items() <= files_in(ROOT).items()


def test_examples_leaves_a_changed_file_alone(tmp_path):
    (tmp_path / "examples").mkdir()
    (tmp_path / "examples/shop.csv").write_text("mine")
    result = CliRunner().invoke(main, ["examples", str(tmp_path)])
    assert result.exit_code == 0 and "shop.csv, which differs" in result.stderr
    assert (tmp_path / "examples/shop.csv").read_text() == "mine"
    assert (tmp_path / "examples/events.jsonl").exists()


def test_examples_names_a_folder_that_it_cannot_write(tmp_path):
    (tmp_path / "examples").write_text("a file")
    result = CliRunner().invoke(main, ["examples", str(tmp_path)])
    assert result.exit_code == 1 and "cannot write" in result.stderr


def uncached(folder):
    """The first variable is part of the cache's key, and unset by default."""
    return os.environ | {"NUMBA_BOUNDSCHECK": "0", "NUMBA_CACHE_DIR": str(folder)}


def searches():
    random = Random(2)
    for number in range(24):
        items = [
            {"id": n, "score": round(random.random(), 2), "provider": n % 3}
            | ({"groups": "new"} if n > 6 else {})
            for n in random.sample(range(9), 6)
        ]
        request = random.choice([{"items": items}, {"candidates": items}, {"exclude": [1]}, {}])
        yield json.dumps({"type": "impression", "query_id": number % 2} | request) + "\n"


@pytest.mark.parametrize(
    "arguments",
    [
        "plan examples/shop.csv --json",
        "replay examples/events.jsonl",
        "replay - --depth 3 --record-details",
        "replay - --provider-fairness meritocratic --rules examples/rules.toml --record-details",
    ],
)
def test_a_small_job_needs_no_compiler_and_gives_the_same(arguments, tmp_path):
    command, given = [*COMMAND, *arguments.split()], "".join(searches())
    cold, warm = (
        subprocess.run(command, input=given, cwd=ROOT, env=env, capture_output=True, text=True)
        for env in (uncached(tmp_path), None)
    )
    assert (cold.returncode, cold.stdout, cold.stderr) == (0, warm.stdout, warm.stderr)
    assert cold.stdout and not list(tmp_path.iterdir())


def test_a_large_job_says_that_it_compiles_before_it_does_and_only_then(tmp_path):
    (path := tmp_path / "large.csv").write_text("".join(f"q,{n},{200 - n}\n" for n in range(200)))
    plan = [*COMMAND, "plan", path, "--depth", "5"]
    assert "Compiling" not in subprocess.run(plan, capture_output=True, text=True).stderr
    pipes = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE}
    with subprocess.Popen(plan, env=uncached(tmp_path), text=True, **pipes) as process:
        first = process.stderr.readline()
        process.kill()
    assert first.startswith("Compiling the planner")
