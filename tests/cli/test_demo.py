"""The demo, from the checkout and from each kind of install."""

import json
import os
import re
import subprocess
import sys
import sysconfig
import urllib.request

import numpy as np
import pytest

from tests.support import COMMAND, ROOT, missing


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_the_demo_answers_every_impression_and_its_drift_falls():
    command = [*COMMAND, "demo", "--seconds", "3", "--depth", "4", "--metrics-port", "0"]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as demo:
        opening = "".join(demo.stdout.readline() for _ in range(3))
        url = re.search(r"Broker: +127\.0\.0\.1:\d+\nMetrics: (http://127\.0\.0\.1\S+)", opening)[1]
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url) as response:
            assert b"stream_ranker_ready 1" in response.read()
        output, errors = demo.stdout.read(), demo.stderr.read()
    assert (demo.returncode, errors) == (0, "")
    assert "3,000 impressions in, 3,000 rankings out." in output
    samples = re.findall(r"^  \d  ((?:[a-z]+ ){3}[a-z]+)$", output, re.MULTILINE)
    assert len(samples) == 6 and len(set(samples)) > 1
    drift = [
        float(row) for row in re.findall(r"^ +\d+ +\d\.\d\d +(0\.\d{6})$", output, re.MULTILINE)
    ]
    assert drift[-1] < drift[0] / 10

    rows = re.findall(r"^ +([\d.]+)% +([\d.]+)% +([\d.]+)% +[a-z-]+$", output, re.MULTILINE)
    target, sorting, fair = np.array(rows, float).T
    assert [column.sum() for column in (target, sorting, fair)] == pytest.approx([100] * 3, abs=0.3)
    said = [float(share) for share in re.findall(r"([\d.]+)% of the exposure went", output)]
    assert said == pytest.approx([abs(c - target).sum() / 2 for c in (sorting, fair)], abs=0.4)
    assert said[1] < said[0] / 3


@pytest.mark.slow
def test_a_port_without_serve_is_not_ignored_in_silence():
    command = [*COMMAND, "demo", "--seconds=1", "--metrics-port=0", "--port=0"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "Warning: --port has no effect without --serve.\n")


@pytest.mark.slow
def test_the_demo_follows_rules_and_labels_its_visitors(tmp_path):
    rules = tmp_path / "rules.toml"
    rules.write_text(
        "[default]\ndepth = 3\nmax_per_provider = 1\nmin_ndcg = 0.9\n[minimum_shares]\nnew = 0.3\n"
    )
    output = run(
        *COMMAND, "demo", "--seconds=6", "--metrics-port=0", "--visitors", "--rules", rules
    )
    assert len(re.findall(r"^  \d  (?:[a-z]+ ){2}[a-z]+$", output, re.MULTILINE)) == 6
    assert "The most items of one seller on a page: 1," in output
    share = re.search(r"The group 'new' got ([\d.]+)% of all exposure", output)[1]
    assert float(share) == pytest.approx(30, abs=1)  # it is 23 with no minimum
    assert re.search(r"Simulated visitors made [\d,]{3,} clicks", output)


@pytest.mark.slow
def test_the_curl_line_of_the_served_demo_works():
    command = [*COMMAND, "demo", "--serve", "--port=0", "--metrics-port=0"]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as demo:
        try:
            curl = next(line for line in demo.stdout if line.startswith("  curl "))
            env = os.environ | {"no_proxy": "127.0.0.1"}
            answers = [json.loads(run("sh", "-c", curl, env=env)) for _ in range(4)]
        finally:
            demo.terminate()
        assert (demo.stderr.read(), demo.wait()) == ("", 0)
    assert {answer["status"] for answer in answers} == {"ranked"}
    assert len({answer["ranking"][0] for answer in answers}) > 1


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_install_runs_the_demo_outside_the_checkout(tmp_path, source):
    """Dependencies come from this environment; the package itself must come from the install."""
    pip = [tmp_path / "venv/bin/python", "-m", "pip", "--disable-pip-version-check"]
    run(sys.executable, "-m", "venv", tmp_path / "venv")
    if source == "wheel":
        run(*pip, "wheel", "--no-deps", "--wheel-dir", tmp_path, ROOT)
        (package,) = tmp_path.glob("*.whl")
    elif (ROOT / ".git").exists():
        package = f"git+{ROOT.as_uri()}"
    else:
        missing("this test installs from git: run it in a clone")
    run(*pip, "install", "--no-deps", package)

    outside = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": sysconfig.get_path("purelib")}}
    where = run(pip[0], "-c", "import stream_ranker; print(stream_ranker.__file__)", **outside)
    assert where.startswith(str(tmp_path))
    demo = [tmp_path / "venv/bin/stream-ranker", "demo", "--seconds=1", "--metrics-port=0"]
    assert "1,000 impressions in, 1,000 rankings out." in run(*demo, **outside)
