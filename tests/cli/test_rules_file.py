"""The rules document, and the records of the control topic."""

import re

import msgspec
import pytest
from click.testing import CliRunner

from stream_ranker.cli import main
from stream_ranker.errors import SettingError
from stream_ranker.kafka.control import PAUSE_KEY, History, Pause, Version, version_key
from stream_ranker.kafka.erasures import Erasure, erasure_of
from stream_ranker.messages.policy import MAX_GROUPS, NO_RULES, Policy, Rulebook
from stream_ranker.settings.rules import MAX_BYTES, read_rules
from tests.support import ROOT

WHOLE = """
[default]
min_ndcg = 1
max_per_provider = 2

[profiles."café"]
depth = 3
exposure = [0.85, 1, 0.9]

[minimum_shares]
new = 0.10
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_document_sets_only_the_keys_that_it_names(encoding):
    assert read_rules(WHOLE.replace("\n", "\r\n").encode(encoding)) == Rulebook(
        default=Policy(min_ndcg=1.0, max_per_provider=2),
        profiles={"café": Policy(depth=3, exposure="0.85,1,0.9")},
        minimum_shares={"new": 0.1},
    )


@pytest.mark.parametrize("text", ["", b"", "# nothing yet\n", "[default]\n[profiles]\n"])
def test_a_document_may_be_empty(text):
    assert read_rules(text) == NO_RULES


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("[default]\nmin_ndgc = 0.9", "unknown key default.min_ndgc (did you mean min_ndcg?)"),
        ("[default]\nmin_ndcg = 95", "default.min_ndcg must be a number from 0 to 1, not 95"),
        ("[default]\nmin_page_ndcg = nan", "default.min_page_ndcg must be a number"),
        ("[default]\ndepth = true", "default.depth must be 'all' or a whole number from 1"),
        ("[default]\nmax_per_provider = 0", "default.max_per_provider must be a whole number"),
        ("[default]\nalpha = 0.5\nmin_ndcg = 0.9", "min_ndcg and alpha each choose the trade-off"),
        ("[default]\nprovider_fairness = 'off'", "a worker's setting: --provider-fairness"),
        ("depth = 3", "unknown key depth (it belongs under [default] or a profile)"),
        ("[profile.app]", "unknown key profile (did you mean profiles?)"),
        ("[profiles]\ndepth = 3", "profiles.depth must be a table"),
        ("[profiles.app]\nexposure = '1,x'", "[profiles.app]: exposure must be"),
        ("[profiles.app]\nprofile = 'web'", "unknown key profiles.app.profile"),
        ('[profiles."\\u001b[2J"]\ndepth = 0', "profiles.'\\x1b[2J'.depth must be"),
        ("[minimum_shares]\nnew = 10", "minimum_shares.new must be a number from 0 to 1"),
        ("[minimum_shares]\n'' = 0.1", "a name in [minimum_shares] must have"),
        ("minimum_shares = 0.1", "minimum_shares must be a table"),
        ("[minimum_shares]\n" + "".join(f"g{n}=0\n" for n in range(MAX_GROUPS + 1)), "at most"),
        ("[default", "not valid TOML"),
        (b"# caf\xe9\n[default]", "not UTF-8"),
        ("#" * (MAX_BYTES + 1), "larger than 256 KiB"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_wrong_document_is_refused_with_its_key_named(text, said):
    with pytest.raises(SettingError, match=f"^shop.toml: .*{re.escape(said)}"):
        read_rules(text, "shop.toml")


def test_the_manuals_example_is_valid(tmp_path):
    manual = (ROOT / "docs/rules.md").read_text(encoding="utf-8")
    (tmp_path / "rules.toml").write_text(re.search(r"```toml\n(.*?)```", manual, re.DOTALL)[1])
    assert CliRunner().invoke(main, ["rules", "check", str(tmp_path / "rules.toml")]).exit_code == 0
    missing = CliRunner().invoke(main, ["rules", "check", str(tmp_path / "other.toml")])
    assert missing.exit_code == 2 and "other.toml: No such file" in missing.output


def test_the_first_claim_to_a_number_has_it_also_after_compaction():
    def version(text):
        return msgspec.json.encode(Version(text, 0))

    records = [
        (version_key(1, "a"), version("first")),
        (PAUSE_KEY, msgspec.json.encode(Pause(False, 0))),
        (version_key(1, "b"), version("too late")),
        (version_key(2, "b"), version("second")),
        (PAUSE_KEY, msgspec.json.encode(Pause(True, 0))),
    ]
    for kept in (records, records[:1] + records[2:]):
        history = History()
        for record in kept:
            history.take(*record)
        assert {n: v.text for n, v in history.versions.items()} == {1: "first", 2: "second"}
        assert history.paused and history.damage is None


@pytest.mark.parametrize("key", [PAUSE_KEY, version_key(1, "a"), b"rules", b"\xff", None])
@pytest.mark.parametrize("value", [b"", b"\xff", b"{}", b"[" * 5000])
def test_a_strangers_record_changes_nothing(key, value):
    history = History()
    history.take(version_key(1, "a"), msgspec.json.encode(Version("good", 0)))
    history.take(PAUSE_KEY, msgspec.json.encode(Pause(True, 0)))
    history.take(key, value)
    assert history.damage and history.paused and history.versions[1].text == "good"


def test_only_a_last_header_asks_to_forget():
    erasure = Erasure("provider", "café")
    assert erasure_of("café".encode(), erasure.headers) == erasure
    assert erasure_of(b"acme", [*erasure.headers, ("stream-ranker-origin", b"{}")]) is None
    assert erasure_of(b"\xff", erasure.headers) is None
