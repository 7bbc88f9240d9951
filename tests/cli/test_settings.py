"""Flags, environment and the TOML file."""

import os
import re
import subprocess
import sys

import click
import pytest
from click.testing import CliRunner

from stream_ranker.cli import main
from stream_ranker.cli.settings import command
from stream_ranker.engine import Limits, PlanCache, Policy
from stream_ranker.messages.policy import DEFAULT_MIN_NDCG
from stream_ranker.settings import ALL, GROUPS, Config, groups
from stream_ranker.settings.sources import load_config
from tests.support import COMMAND, ROOT, free_port


@pytest.fixture
def resolve(tmp_path):
    def resolve(*flags, env=None, toml=None):
        seen = []

        @command(*GROUPS)
        def probe(settings):
            seen.append(settings)

        if toml is not None:
            (tmp_path / "c.toml").write_text(toml)
            flags += ("--config", str(tmp_path / "c.toml"))
        env = {f"STREAM_RANKER_{name}": value for name, value in (env or {}).items()}
        result = CliRunner().invoke(probe, flags, env=env, catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return seen[0]

    return resolve


def test_a_flag_beats_the_environment_which_beats_the_file(resolve):
    config = resolve(
        "--group-id=flag",
        "--no-static-membership",
        env={"GROUP_ID": "env", "PARTITIONS": "5", "STATIC_MEMBERSHIP": "true", "METRICS_PORT": ""},
        toml='group_id="file"\npartitions=3\nmetrics-port=1\nbootstrap_servers=["a:1", "b:2"]',
    ).config()
    assert (config.group_id, config.partitions, config.metrics_port) == ("flag", 5, 1)
    assert (config.static_membership, config.bootstrap_servers) == (False, "a:1,b:2")
    assert (config.state_topic, config.dead_letters) == ("flag-state", "flag-dead-letters")


def test_a_trade_off_displaces_those_of_lower_precedence(resolve):
    settings = resolve("--alpha=0", env={"MIN_NDCG": "0.9"}, toml="max_unfairness = 0.1")
    assert settings.policy() == Policy(alpha=0)


def test_kafka_properties_merge_across_sources(resolve, tmp_path):
    (tmp_path / "secret").write_text("p=w d\n")
    settings = resolve(
        "--kafka=linger.ms=3",
        f"--kafka-file=sasl.password={tmp_path / 'secret'}",
        env={"KAFKA": "linger.ms=2\nssl.cipher.suites=a,b client.rack=r debug=cgrp\nacks=all"},
        toml='[kafka]\nlinger.ms = 1\n"socket.nagle.disable" = true',
    )
    assert settings.config().kafka == {
        "linger.ms": "3",
        "sasl.password": "p=w d",
        "ssl.cipher.suites": "a,b",
        "client.rack": "r",
        "debug": "cgrp",
        "acks": "all",
        "socket.nagle.disable": "true",
    }
    assert "p=w d" not in repr(settings) + repr(settings.config())
    assert resolve(env={"KAFKA": '{"a.b": "c d.e=f"}'}).config().kafka == {"a.b": "c d.e=f"}


def test_only_variables_in_capitals_count(resolve):
    assert resolve(env={"depth": "3"}).given == {}


def test_kubernetes_service_links_are_ignored(resolve):
    links = dict.fromkeys(["PORT", "METRICS_PORT", "PORT_9464_TCP"], "tcp://10.0.0.1:9464")
    settings = resolve(env=links | {"SERVICE_HOST": "10.0.0.1"}, toml="metrics_port = 8000")
    assert settings.config().metrics_port == 8000


@pytest.mark.parametrize(
    ("flags", "env", "toml", "named"),
    [
        (["--min-ndcg=1.5"], {}, "", "--min-ndcg"),
        (["--min-dcg=1"], {}, "", "--min-dcg"),
        (["--alpha=0.5", "--min-ndcg=0.9"], {}, "", "--alpha"),
        (["--max-unfairness=nan"], {}, "", "--max-unfairness"),
        (["--ledger-ttl=1y"], {}, "", "--ledger-ttl (ledger_ttl) must be a duration"),
        (["--reply-topics=a/b"], {}, "", "--reply-topics"),
        (["--exposure=1,-0.5"], {}, "", "exposure"),
        (["--rankings-topic=impressions"], {}, "", "rankings_topic"),
        (["--relevance-topic=a b"], {}, "", "--relevance-topic"),
        (["--kafka=hunter2"], {}, "", "--kafka"),
        (["--kafka", "sasl.password", "hunter2"], {}, "", "--kafka"),
        (["--kafka", "sasl.password=", "hunter2"], {}, "", "1 more argument"),
        (["--kafka-file=sasl.password=hunter2"], {}, "", "sasl.password"),
        (["--bootstrap-servers=me:hunter2@host:1"], {}, "", "--bootstrap-servers"),
        ([], {"STREAM_RANKER_KAFKA": "sasl.password=a;hunter2.b=c"}, "", "divide pairs by blanks"),
        ([], {"STREAM_RANKER_KAFKA": "sasl.password=hunter2,\nacks=all"}, "", "divide pairs"),
        ([], {"STREAM_RANKER_DEPTH": "0"}, "", "STREAM_RANKER_DEPTH"),
        ([], {}, "min_dcg = 0.9", "'min_dcg'; did you mean min_ndcg"),
        (["--depth=1"], {}, "depth = 0", "depth in"),
        ([], {}, "depth = true", "depth in"),
        ([], {}, "depth =", "not valid TOML"),
    ],
)
def test_a_wrong_setting_exits_with_2_and_is_named(tmp_path, flags, env, toml, named):
    (tmp_path / "c.toml").write_text(toml)
    arguments = ["run", "--metrics-host=127.0.0.1", f"--config={tmp_path / 'c.toml'}", *flags]
    # If the setting were taken after all, the worker must not find a developer's own broker.
    env = env | {"STREAM_RANKER_BOOTSTRAP_SERVERS": f"127.0.0.1:{free_port()}"}
    result = subprocess.run(
        [*COMMAND, *arguments], env=os.environ | env, capture_output=True, text=True, timeout=60
    )
    assert result.returncode == 2
    assert named in result.stderr
    assert "hunter2" not in result.stdout + result.stderr


def test_a_stop_during_the_imports_is_clean():
    code = (
        "import os, signal, sys\n"
        "sys.addaudithook(lambda event, details: event == 'import' and details[0] == 'numpy'"
        " and os.kill(os.getpid(), signal.SIGTERM))\n"
        "from stream_ranker.cli import main\n"
        "main(['run', '--exposure=never read'])"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_help_is_complete_and_imports_nothing_heavy():
    code = (
        "import sys; sys.modules.update(numpy=None, numba=None, confluent_kafka=None)\n"
        "sys.modules.update(pydantic_settings=None)\n"
        "from stream_ranker.cli import main\n"
        "for name in main.commands: main([name, '--help'], standalone_mode=False)"
    )
    text = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert all(setting.flag in text.stdout for setting in ALL.values())
    for subcommand in main.commands.values():
        options = [param for param in subcommand.params if param.param_type_name == "option"]
        assert subcommand.help and all(option.help for option in options)


def test_the_help_gives_a_commands_own_default():
    [option] = [each for each in main.commands["demo"].params if each.name == "provider_fairness"]
    assert option.help.endswith("Default: meritocratic.")


@pytest.mark.parametrize("flag", ["--candidates", "--holdout", "--seconds"])
def test_nan_is_in_no_range(flag):
    with pytest.raises(click.BadParameter, match="not a finite number"):
        main.commands["traffic"].make_context("traffic", [flag, "nan"])


def test_reading_dead_letters_needs_no_numba():
    code = "import sys, stream_ranker.cli.dead_letters.topic; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"numpy", "numba"} & set(loaded)


def test_the_help_of_a_command_cites_only_flags_that_it_takes():
    for name, subcommand in main.commands.items():
        taken = {flag for param in subcommand.params for flag in param.opts + param.secondary_opts}
        text = CliRunner().invoke(main, [name, "--help"], terminal_width=10_000).output
        assert set(re.findall(r"--[a-z][a-z-]*", text)) <= taken | {"--help"}, name


def test_the_manual_states_every_setting_with_its_default():
    manual = (ROOT / "docs/settings.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| `(--[\w-]+).*?` \|(.*?)\|", manual, re.MULTILINE)
    stated = {flag: default.strip(" `") for flag, default in rows}
    assert stated == {setting.flag: setting.default for setting in ALL.values()}


def test_the_defaults_are_those_of_the_library():
    assert PlanCache().max_bytes == Config().plan_cache_bytes
    assert Limits(**groups.Limits().model_dump()) == Limits()
    assert groups.Policy.model_fields.keys() <= set(Policy.__struct_fields__)
    assert groups.Policy().min_ndcg == DEFAULT_MIN_NDCG
    assert Config().ledger_ttl == 7 * 86_400


def test_a_config_made_in_code_ignores_the_environment(monkeypatch):
    monkeypatch.setenv("STREAM_RANKER_GROUP_ID", "other")
    assert Config(partitions=3).group_id == "stream-ranker"


def test_a_program_can_load_the_workers_config_and_override_it(monkeypatch, tmp_path):
    (tmp_path / "secret").write_text("hunter2\n")
    (tmp_path / "c.toml").write_text('group_id = "file"\npartitions = 3\nkafka = ["a.b=1"]')
    monkeypatch.setenv("STREAM_RANKER_CONFIG", str(tmp_path / "c.toml"))
    monkeypatch.setenv("STREAM_RANKER_KAFKA_FILE", f"sasl.password={tmp_path / 'secret'}")
    config = load_config(partitions=5, kafka={"c.d": "2"})
    assert (config.group_id, config.partitions) == ("file", 5)
    assert config.kafka == {"a.b": "1", "sasl.password": "hunter2", "c.d": "2"}
    assert config.kafka_from_files == {"sasl.password"}


def test_a_command_can_tell_where_each_setting_came_from(resolve):
    settings = resolve("--depth=ALL", env={"ALPHA": "1"}, toml="min_ndcg = 0.9\npartitions = 12")
    assert settings.given == {"depth": "all", "alpha": 1, "partitions": 12}
    sources = {name: origin.source for name, origin in settings.origins.items()}
    assert sources == {"depth": "flag", "alpha": "environment", "partitions": "file"}


@pytest.mark.parametrize(
    ("text", "seconds"), [("90s", 90), ("30m", 1800), ("1.5H", 5400), ("7d", 604_800), ("45", 45)]
)
def test_durations(resolve, text, seconds):
    config = resolve(f"--ledger-ttl={text}", env={"QUERY_TTL": text}).config()
    assert (config.ledger_ttl, config.query_ttl) == (seconds, seconds)


def test_a_flag_undoes_the_file_with_none(resolve):
    toml = 'query_ttl = "1d"\ndeadline_ms = 100'
    config = resolve("--query-ttl=none", "--deadline-ms=None", toml=toml).config()
    assert (config.query_ttl, config.deadline_ms) == (None, None)


def test_a_list_can_be_written_in_each_source(resolve):
    for settings in (
        resolve("--reply-topics=a", "--reply-topics=b-*", toml='reply_topics = ["c"]'),
        resolve(env={"REPLY_TOPICS": "a, b-*"}),
        resolve(toml='reply_topics = ["a", "b-*"]'),
    ):
        assert settings.config().reply_topics == ("a", "b-*")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"])
def test_the_file_is_read_as_editors_save_it(resolve, tmp_path, encoding):
    (tmp_path / "saved.toml").write_bytes("# café\r\ndepth = 4\r\n".encode(encoding))
    assert resolve(f"--config={tmp_path / 'saved.toml'}").policy() == Policy(depth=4)


@pytest.mark.parametrize(
    "in_file",
    [
        '[field]\nid = "sku"\nscore = "Score, %"',
        'field = ["id=sku", "score=Score, %"]',
        'field = "id=sku,score=Score, %"',
    ],
)
@pytest.mark.parametrize(
    "variable", ["id=key provider=Seller Name", '{"id": "key", "provider": "Seller Name"}']
)
def test_fields_are_merged_name_by_name(monkeypatch, tmp_path, in_file, variable):
    @command(groups.Reading)
    def show(settings):
        click.echo(sorted(settings.group(groups.Reading).field))

    (tmp_path / "ranker.toml").write_text(in_file)
    monkeypatch.setenv("STREAM_RANKER_FIELD", variable)
    flags = ["--field=id=objectID", "--field=query_id=q", f"--config={tmp_path / 'ranker.toml'}"]
    merged = ["id=objectID", "provider=Seller Name", "query_id=q", "score=Score, %"]
    assert CliRunner().invoke(show, flags).output == f"{merged}\n"


@pytest.mark.parametrize(
    ("given", "said"), [(["id"], "takes OURS=THEIRS"), (["id=a", "id=b"], "two names for 'id'")]
)
def test_a_wrong_field_is_named(given, said):
    result = CliRunner().invoke(main, ["run", *(f"--field={each}" for each in given)])
    assert result.exit_code == 2 and said in result.output
