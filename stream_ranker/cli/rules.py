"""`stream-ranker rules`, `pause` and `resume`: steering the workers while they run."""

import json
import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from stream_ranker.errors import SettingError, WorkerError
from stream_ranker.messages.errors import printable
from stream_ranker.settings import groups

from .options import written_time
from .settings import Settings, command
from .table import print_table

if TYPE_CHECKING:
    from stream_ranker.kafka.control import History, Version
    from stream_ranker.kafka.control_topic import ControlTopic
    from stream_ranker.kafka.heartbeats import Heartbeat

_CONFIRM_SECONDS = 5.0
_file = click.argument("file", type=click.Path(path_type=Path))
_json = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")


@click.command()
@_file
def check(file: Path) -> None:
    """Say whether FILE holds valid rules. It needs no Kafka."""
    _checked_text(file)
    click.echo("The rules are valid.")


@command(groups.Kafka)
@_file
@click.option(
    "--if-changed",
    is_flag=True,
    help="For deployments: publish only if the rules differ from the last that were applied with "
    "this flag, so that versions published since then stay.",
)
def apply(settings: Settings, file: Path, if_changed: bool) -> None:
    """Check FILE, and publish it as the next version. A pause stays."""
    text, topic = _checked_text(file), _topic(settings)
    if if_changed and _is_deployed(text, topic):
        click.echo("These rules have not changed since the last deployment: nothing was published.")
        return
    number = topic.publish(text, deployed=if_changed)
    click.echo(f"Published version {number}.")
    _confirm(topic, lambda beat: beat.rules == number)


@command(groups.Kafka)
@click.argument("version", type=click.IntRange(1), required=False)
@_json
def show(settings: Settings, version: int | None, as_json: bool) -> None:
    """Print the latest rules or an earlier VERSION, and which workers have which.

    All but the rules is a comment, so the output can be edited and applied.
    """
    topic = _topic(settings)
    history = topic.read()
    if version and version not in history.keys:
        raise _no_such_version(version, history)
    number = version or history.latest
    found = history.versions.get(number)
    fault = _fault(number, history) or history.damage
    workers, why_unknown = _workers(topic)
    if as_json:
        listed = [
            {"instance": name, "version": beat.rules, "paused": beat.paused, "digest": beat.digest}
            for name, beat in workers.items()
        ]
        state = {"rules": found.text if found else "", "paused": history.paused, "fault": fault}
        click.echo(json.dumps(_entry(number, found) | state | {"workers": listed}))
        return
    notes = [f"Version {number}, {_story(found)}" if number else "No rules have been published"]
    if fault:
        notes.append(f"Workers keep the last good version: {fault}")
    if history.pause and history.paused:
        notes.append(f"Paused since {written_time(history.pause.time_ms)}")
    notes += [f"Worker {name} {_standing(beat)}" for name, beat in workers.items()] or [why_unknown]
    for note in notes:
        click.echo(f"# {printable(note)}")
    if found:
        for line in found.text.rstrip("\n").split("\n"):
            click.echo("\t".join(map(printable, line.split("\t"))))


@command(groups.Kafka, name="history")
@_json
def list_versions(settings: Settings, as_json: bool) -> None:
    """List every version, the latest last."""
    history = _topic(settings).read()
    versions = {number: history.versions.get(number) for number in sorted(history.keys)}
    if as_json:
        entries = [_entry(*pair) for pair in versions.items()]
        click.echo(json.dumps({"versions": entries, "paused": history.paused}))
    elif versions:
        rows = [(str(number), _story(version)) for number, version in versions.items()]
        print_table(("version", "history"), rows, text_column=1)
    else:
        click.echo("No rules have been published.")


@command(groups.Kafka)
@click.option("--to", type=click.IntRange(0), metavar="N", help="This version. 0 is no rules.")
def rollback(settings: Settings, to: int | None) -> None:
    """Publish the previous version again. Each further rollback goes one further back."""
    topic = _topic(settings)
    history = topic.read()
    target = _previous(history) if to is None else to
    if target and target not in history.keys:
        raise _no_such_version(target, history)
    if fault := _fault(target, history):
        raise WorkerError(f"cannot go back to {fault}")
    number = topic.publish(history.versions[target].text if target else "", restores=target)
    click.echo(f"Published version {number}, which {_restores(target)}.")
    _confirm(topic, lambda beat: beat.rules == number)


rules = click.Group(
    "rules",
    commands=[check, apply, show, list_versions, rollback],
    help="Publish, show and undo the rules that the workers follow.",
)


@command(groups.Kafka)
def pause(settings: Settings) -> None:
    """Have all workers sort by score until `resume`.

    Every impression is answered as a holdout, and nothing is booked. It outlasts restarts.
    """
    topic = _topic(settings)
    topic.set_paused(True)
    click.echo("Paused: every impression is answered as a holdout until `stream-ranker resume`.")
    _confirm(topic, lambda beat: beat.paused)


@command(groups.Kafka)
def resume(settings: Settings) -> None:
    """End a pause. The ledgers go on from where they stood."""
    topic = _topic(settings)
    topic.set_paused(False)
    click.echo("Resumed.")
    _confirm(topic, lambda beat: not beat.paused)


def _topic(settings: Settings) -> "ControlTopic":
    from stream_ranker.kafka.control_topic import ControlTopic
    from stream_ranker.kafka.session import Session

    return ControlTopic(Session(settings.config()))


def _checked_text(file: Path) -> str:
    from stream_ranker.settings.rules import read_rules, text_of

    text = text_of(file)
    read_rules(text, str(file))
    return text


def _fault(number: int, history: "History") -> str | None:
    """Why a version cannot be read, beginning with its number."""
    from stream_ranker.kafka.rules_feed import rulebook_of

    try:
        if number:
            rulebook_of(number, history)
    except SettingError as error:
        return str(error)
    return None


def _is_deployed(text: str, topic: "ControlTopic") -> bool:
    """By meaning, so that a comment or another order of keys is no change."""
    from stream_ranker.kafka.errors import Denied
    from stream_ranker.kafka.rules_feed import rulebook_of
    from stream_ranker.messages.policy import NO_RULES
    from stream_ranker.settings.rules import read_rules

    wanted = read_rules(text)
    try:
        history = topic.read()
    except Denied:
        if wanted == NO_RULES:  # an upgrade must need no new permission
            return True
        raise
    last = max((n for n, version in history.versions.items() if version.deployed), default=0)
    if _fault(last, history):
        return False
    return wanted == (rulebook_of(last, history) if last else NO_RULES)


def _previous(history: "History") -> int:
    current = history.latest
    while (version := history.versions.get(current)) and version.restores is not None:
        current = min(version.restores, current - 1)
    if not current:
        raise WorkerError("there is no earlier version: `rules history` lists them all")
    earlier = (n for n in sorted(history.keys, reverse=True) if n < current)
    return next((number for number in earlier if not _fault(number, history)), 0)


def _no_such_version(number: int, history: "History") -> WorkerError:
    return WorkerError(f"there is no version {number}; the latest is {history.latest}")


def _workers(topic: "ControlTopic") -> tuple[dict[str, "Heartbeat"], str]:
    """The workers that report, and what to say if there are none."""
    from stream_ranker.kafka.heartbeats import latest_heartbeats

    try:
        workers = latest_heartbeats(topic.session)
    except WorkerError as error:
        return {}, f"Cannot tell what the workers have: {error}"
    return workers, "No worker reports: none runs, or none may use the market topic."


def _confirm(topic: "ControlTopic", has_it: Callable[["Heartbeat"], bool]) -> None:
    """The change is published either way, so a worker that lacks it is no failure."""
    deadline = time.monotonic() + _CONFIRM_SECONDS
    while True:
        workers, why_unknown = _workers(topic)
        behind = {name: beat for name, beat in workers.items() if not has_it(beat)}
        if not behind or time.monotonic() > deadline:
            break
        time.sleep(0.1)
    if not workers:
        click.echo(why_unknown, err=True)
        return
    click.echo(f"Workers that have it: {len(workers) - len(behind)} of {len(workers)}.")
    for name, beat in behind.items():
        click.echo(printable(f"Worker {name} {_standing(beat)}."), err=True)


def _standing(beat: "Heartbeat") -> str:
    if beat.rules is None:
        return "may not read the control topic"
    version = f"version {beat.rules}" if beat.rules else "no rules"
    return f"has {version}{', and is paused' if beat.paused else ''} (policy {beat.digest})"


def _story(version: "Version | None") -> str:
    if version is None:
        return "unreadable"
    story = f"{'deployed' if version.deployed else 'published'} {written_time(version.time_ms)}"
    return story if version.restores is None else f"{story}; {_restores(version.restores)}"


def _restores(number: int) -> str:
    return f"restores version {number}" if number else "has no rules"


def _entry(number: int, version: "Version | None") -> dict[str, Any]:
    return {
        "version": number,
        "time": written_time(version.time_ms) if version else None,
        "restores": version.restores if version else None,
        "deployed": bool(version and version.deployed),
    }
