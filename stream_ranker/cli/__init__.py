"""The `stream-ranker` command. Each subcommand imports what is heavy only when it runs."""

import logging
from typing import Any

import click

from stream_ranker import __version__, log
from stream_ranker.errors import SettingError, WorkerError

from .audit import audit
from .dead_letters import dead_letters
from .demo import demo
from .examples import examples
from .explain import explain
from .forget import forget
from .inspect import inspect
from .load import load
from .plan import plan
from .repartition import repartition
from .replay import replay
from .rules import pause, resume, rules
from .run import run
from .serve import serve
from .traffic import traffic

__all__ = ["main"]


class _Commands(click.Group):
    """Turns the failures that users can mend into one line and an exit status."""

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except SettingError as error:
            raise click.UsageError(log.redacted(str(error))) from None
        except WorkerError as error:
            raise click.ClickException(log.redacted(str(error))) from None


class _Notices(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        click.echo(record.getMessage(), err=True)


_NOTICES = _Notices()


@click.group(
    "stream-ranker",
    cls=_Commands,
    commands=[
        run,
        serve,
        demo,
        traffic,
        plan,
        load,
        replay,
        audit,
        explain,
        examples,
        rules,
        pause,
        resume,
        forget,
        dead_letters,
        inspect,
        repartition,
    ],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="stream-ranker")
@click.pass_context
def main(context: click.Context) -> None:
    """Fair exposure for repeated rankings, as a Kafka worker. Try `stream-ranker demo`."""
    if context.invoked_subcommand != "run":  # the worker's log has the notice, as JSON
        compiler = logging.getLogger("stream_ranker.expohedron.jit")
        compiler.setLevel(logging.INFO)
        compiler.addHandler(_NOTICES)
