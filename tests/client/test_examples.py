"""The guide's two services, as a user runs them."""

import json
import re
import shutil
import subprocess
import sys
import urllib.parse
import urllib.request

import pytest

from tests.client.support import prepare, records_of
from tests.kafka.harness import wait_for
from tests.kafka.process import PATIENCE, clean_environment
from tests.support import ROOT, free_port, missing

IN_STOCK = (
    "scarlet-runner cherry-loafer ruby-pump coral-sandal maroon-slipper pink-trainer red-laces"
)
_direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))


@pytest.fixture
def env(stack):
    prepare(stack).start("--depth", 4, "--reply-topics", stack.replies)
    return clean_environment() | stack.env | {"STREAM_RANKER_REPLY_TOPIC": stack.replies}


@pytest.fixture
def search(env):
    port = free_port()
    command = [sys.executable, "-m", "uvicorn", "examples.shop:app", "--port", str(port)]

    def get(**parameters):
        url = f"http://127.0.0.1:{port}/search?{urllib.parse.urlencode(parameters)}"
        with _direct.open(url, timeout=PATIENCE) as response:
            return json.load(response)

    def is_up():
        assert server.poll() is None
        try:
            return get(q=" ", visitor="ann")
        except OSError:
            return None

    with subprocess.Popen(command, cwd=ROOT, env=env | {"SHOP_TIMEOUT": "60"}) as server:
        try:
            assert wait_for(is_up, "the shop")["status"] == "invalid"
            yield get
        finally:
            server.terminate()


def test_the_fastapi_shop(stack, search):
    first = search(q="Red  Shoes", visitor="ann")
    assert first["status"] == "ranked"
    assert search(q="red shoes", visitor="ann") == first
    second = search(q="red shoes", visitor="ann", page=2)
    assert sorted(first["items"] + second["items"]) == sorted(IN_STOCK.split())
    assert search(q="desk lamp", visitor="ann")["items"][0] == "ad-smart-bulb"

    pages = [search(q="red shoes", visitor=number) for number in range(40)]
    control = [page["items"] for page in pages if page["status"] == "holdout"]
    assert control and all(items == IN_STOCK.split()[:4] for items in control)
    assert len({page["items"][0] for page in pages if page["status"] == "ranked"}) > 1
    records = records_of(stack, "red shoes", 41)
    assert len(records) == 41
    assert all(records[page["impression_id"]]["ranking"][:4] == page["items"] for page in pages)


@pytest.mark.slow
def test_the_spring_service(stack, env, tmp_path):
    if not shutil.which("mvn"):
        missing("This test builds the Spring example: install Java 17 and Maven 3.8.")
    project = shutil.copytree(ROOT / "examples/spring", tmp_path / "spring")
    subprocess.run(["mvn", "-B", "-q", "package"], cwd=project, check=True)
    patient = ["--ranker.timeout=60s", "--spring.kafka.producer.properties.max.block.ms=60000"]
    command = ["java", "-XX:TieredStopAtLevel=1", "-jar", project / "target/search.jar", *patient]
    printed = subprocess.check_output(command, env=env, text=True, timeout=PATIENCE)

    pages = [line.split()[1:] for line in printed.splitlines() if line.startswith("ranked: ")]
    assert pages == [record["ranking"] for record in records_of(stack, "red shoes", 5).values()]
    assert len({page[0] for page in pages}) > 1


def test_the_guide_begins_with_code_that_runs(stack, env):
    guide = (ROOT / "docs/search-service.md").read_text(encoding="utf-8")
    code = re.search(r"```python\n(.*?)```", guide, re.DOTALL)[1]
    code = code.replace("stream-ranker-replies", stack.replies).replace("timeout=0.1", "timeout=60")
    printed = subprocess.check_output([sys.executable, "-c", code], env=env, text=True)
    (record,) = records_of(stack, "red shoes", 1).values()
    assert printed == f"ranked {record['ranking']}\n"
