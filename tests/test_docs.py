"""What can be checked of the manual by reading it. test_manual.py runs its commands."""

import ast
import json
import re
import runpy
import shlex
import subprocess
import tomllib

import click
import jsonschema
import pytest
import yaml

from stream_ranker.cli import main
from stream_ranker.engine import Reason
from stream_ranker.messages import Concern, Reader
from stream_ranker.settings.rules import read_rules
from stream_ranker.settings.sources import load_config
from tests.kafka.acls import documented
from tests.manual import GUIDES, PAGES, blocks_of, prose_of, text_of
from tests.support import COMMAND, ROOT

pages = pytest.mark.parametrize("name", [page.name for page in PAGES])
guides = pytest.mark.parametrize("name", [page.name for page in GUIDES])

# The packages, in the order of the table that architecture.md begins with.
_PACKAGES = re.findall(r"^\| (`[\w`, ]+`) \|", text_of("architecture.md").split("\n## ")[0], re.M)
LAYERS = re.findall(r"\w+", " ".join(_PACKAGES))

# A block may be excused from running only for one of these reasons, and only if it shows why.
EXCUSES = {
    "it installs packages": r"pip install|scripts/demo",
    "it runs the tests": r"scripts/test",
    "it needs Docker": r"^docker |^FROM ",
    "it needs your cluster": r"^helm ",
    "it needs Kafka's own tools": r"kafka-\w+\.sh",
    "it needs your schema registry": r"--schema-registry-url",
    "it needs AWS": r"msk",
}
OF_OTHER_TOOLS = {
    "--quick",
    "--faults",
    "--reuse-values",
    "--force-conflicts",
    "--build-arg",
    "--set-file",
}
HEADERS = {"stream_ranker_rules", "stream_ranker_warning"}  # they only look like metrics


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose_of(page.name), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def flags_of(command):
    flags = {flag for param in command.params for flag in param.opts + param.secondary_opts}
    return flags.union(["--help"], *map(flags_of, getattr(command, "commands", {}).values()))


def check_command(words):
    """The subcommand exists, and takes these flags."""
    command = main
    while isinstance(command, click.Group) and words and not words[0].startswith("-"):
        command, words = command.commands[words[0]], words[1:]
    assert {word for word in words if word.startswith("--")} <= flags_of(command), command.name


def merged(defaults, values):
    if not (isinstance(defaults, dict) and isinstance(values, dict)):
        return values
    return defaults | {key: merged(defaults.get(key), value) for key, value in values.items()}


def check_chart_values(values):
    chart = ROOT / "deploy/chart"
    values = merged(yaml.safe_load((chart / "values.yaml").read_text()), values)
    jsonschema.validate(values, json.loads((chart / "values.schema.json").read_text()))


def values_set_in(code):
    """What the --set flags of a helm command amount to."""
    values = {}
    for path, text in re.findall(r"--set ([\w.]+)=(\S+)", code.replace("$REGISTRY", "registry")):
        value = yaml.safe_load(text)
        for key in reversed(path.split(".")):
            value = {key: value}
        values = merged(values, value)
    return values


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    links = re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8"))
    for path, anchor in links:
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_the_readme_leads_to_every_page():
    assert [
        page.name for page in PAGES[1:] if f"(docs/{page.name})" not in text_of("README.md")
    ] == []


def test_the_pages_that_the_code_names_exist():
    for folder in ("stream_ranker", "deploy", "examples", "benchmarks"):
        for path in (ROOT / folder).rglob("*"):
            if path.suffix in (".py", ".yaml"):
                for page in re.findall(r"docs/[\w-]+\.md", path.read_text(encoding="utf-8")):
                    assert (ROOT / page).exists(), f"{path} names {page}"


@guides
def test_a_block_that_is_not_run_has_a_true_excuse_and_is_well_formed(name):
    for excuse, language, code in blocks_of(name):
        assert excuse or language in ("sh", "python", "json", "toml", "yaml", "text"), code
        if not excuse:
            continue
        assert re.search(EXCUSES[excuse], code, re.MULTILINE), code
        if language == "python":
            ast.parse(code)
        if language == "sh":
            subprocess.run(["bash", "-n"], input=code, text=True, check=True)
            for line in re.findall(
                r"^(?:\w+=\S+ )*stream-ranker (.*)", code.replace("\\\n", ""), re.M
            ):
                check_command(shlex.split(line, comments=True))


@guides
def test_the_commands_flags_and_scripts_that_a_page_names_exist(name):
    known = flags_of(main) | OF_OTHER_TOOLS
    for span in re.findall(r"`([^`]+)`", prose_of(name)):
        first, *rest = span.split()
        if first == "stream-ranker":
            check_command(rest)
        elif first in main.commands and rest:
            check_command([first, *rest])
        elif re.fullmatch(r"--[a-z-]+", first):
            assert first in known, span
    for path in re.findall(r"\b(?:scripts|tests|examples|deploy)/[\w./-]*\w", text_of(name)):
        assert (ROOT / path).exists(), path


@guides
def test_example_messages_are_read_without_a_warning(name):
    for block in blocks_of(name):
        if block.language == "json" and '"ranking"' not in block.code:
            for message in map(json.loads, block.code.splitlines()):
                message["type"] = "relevance" if "items" in message else "impression"
                line = json.dumps(message).encode()
                assert Reader(strict=True).event(line)[0].query_id == message["query_id"]


def test_the_example_ranking_fits_its_schema():
    (code,) = [block.code for block in blocks_of("messages.md") if '"ranking"' in block.code]
    schema = json.loads((ROOT / "schemas/ranking.schema.json").read_text())
    jsonschema.validate(json.loads(code), schema)


@guides
def test_example_settings_rules_and_chart_values_are_valid(name, tmp_path, monkeypatch):
    (tmp_path / "secret").write_text("hunter2")
    monkeypatch.setenv("STREAM_RANKER_CONFIG", str(tmp_path / "settings.toml"))
    for _, language, code in blocks_of(name):
        if language == "toml" and code.startswith("[default]"):
            read_rules(code, name)
        elif language == "toml":
            settings = re.sub(r"/run/secrets/[\w-]+", str(tmp_path / "secret"), code)
            (tmp_path / "settings.toml").write_text(settings)
            assert tomllib.loads(code)["kafka"].items() <= load_config().kafka.items()
        elif language == "yaml":
            check_chart_values(yaml.safe_load(code))
        elif "helm " in code:
            installed = {"kafka": {"bootstrapServers": "kafka:9092"}}
            check_chart_values(merged(installed, values_set_in(code)))


def test_the_example_acls_grant_what_the_tables_ask_for_a_worker():
    (code,) = [block.code for block in blocks_of("security.md") if "kafka-acls.sh" in block.code]
    calls = subprocess.check_output(
        ["bash", "-c", f'kafka-acls.sh() {{ echo "$@"; }}\n{code}'], text=True
    )
    granted = {
        (name.replace("stream-ranker", "<group>"), operation)
        for call in calls.splitlines()
        for name in re.findall(r"--(?:topic|group|transactional-id) (\S+)", call)
        for operation in re.findall(r"--operation (\w+)", call)
        if operation != "Create"
    }
    assert granted == {acl[1:] for acl in documented("run") | documented("run", optional=True)}


@pages
def test_the_benchmarks_metrics_extras_and_source_files_that_a_page_names_exist(name):
    text = text_of(name)
    benchmarks = re.findall(r"benchmarks\.([a-z_]+\.[a-z_]+)", text)
    if name == "performance.md":
        benchmarks += re.findall(r"`((?:worker|gateway)\.[a-z_]+)[` ]", text)
    for benchmark in benchmarks:
        assert (ROOT / "benchmarks" / f"{benchmark.replace('.', '/')}.py").exists(), benchmark
    for metric in set(re.findall(r"stream_ranker_\w+", text)) - HEADERS:
        assert re.search(rf"^\| `{metric}[`{{]", text_of("metrics.md"), re.M), metric
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"][
        "optional-dependencies"
    ]
    for listed in re.findall(r"'(?:\.|stream-ranker)\[([\w,]+)\]", text):
        assert set(listed.split(",")) <= extras.keys()
    for path in re.findall(r"`(\w+/[\w/]+\.py)`", text):
        assert (ROOT / path).exists() or list((ROOT / "stream_ranker").rglob(path)), path


def test_the_reference_is_current():
    script = runpy.run_path(str(ROOT / "scripts/write-reference"))
    for page in script["PAGES"]:
        text = page.read_text(encoding="utf-8")
        assert "<!-- scripts/write-reference: " in text
        assert script["rewritten"](text) == text, "run scripts/write-reference"


def test_every_command_is_listed():
    listed = text_of("settings.md").partition("\n## ")[0]
    assert [name for name in main.commands if f"`{name}" not in listed] == []


def test_the_plan_example_is_what_plan_prints():
    page = text_of("choosing-a-policy.md")
    command, shown = re.search(r"```sh\n(.*?)```\s+```text\n(.*?)```", page, re.DOTALL).groups()
    arguments = [*COMMAND, *shlex.split(command)[1:]]
    assert subprocess.check_output(arguments, cwd=ROOT, text=True).split() == shown.split()


def test_every_reason_for_a_dead_letter_or_a_warning_is_explained():
    page = text_of("messages.md")
    assert [reason for reason in (*Reason, *Concern) if f"| `{reason}` |" not in page] == []


def test_the_architecture_names_every_package_and_only_files_that_exist():
    source = ROOT / "stream_ranker"
    assert set(LAYERS) >= {path.parent.name for path in source.glob("*/__init__.py")}
    for path in re.findall(r"`([\w/]+\.py)`", text_of("architecture.md")):
        assert list(source.rglob(path)), path


@pytest.mark.parametrize("layer", LAYERS[1:])
def test_imports_point_down(layer):
    above = set(LAYERS[: LAYERS.index(layer)])
    for path in (ROOT / "stream_ranker" / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("stream_ranker"):
                named = node.module.split(".")[1:2] or [alias.name for alias in node.names]
                assert not above.intersection(named), path
