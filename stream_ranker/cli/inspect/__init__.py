"""`stream-ranker inspect`."""

import click

from stream_ranker.settings import groups

from ..options import require_utf8
from ..settings import Settings, command


@command(groups.Kafka)
@click.argument("query_id", required=False)
@click.option("--providers", is_flag=True, help="Show the providers, added up over all queries.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object instead of a table.")
def inspect(settings: Settings, query_id: str | None, providers: bool, as_json: bool) -> None:
    """Show the committed state of one query, or of all providers.

    Per item: its relevance, and its target, planned and delivered exposure, summed over its
    impressions. With --providers: who is short, and by how much. Reads the state topic and never
    joins the group.
    """
    if providers == (query_id is not None):
        raise click.UsageError("Give either QUERY_ID or --providers.")

    from stream_ranker.messages.errors import printable

    from . import output
    from .state import look_up, look_up_providers

    if query_id is None:
        accounts = look_up_providers(settings.config())
        show_providers = output.providers_json if as_json else output.providers_text
        show_providers(accounts)
        return
    require_utf8(query_id, "QUERY_ID")
    account = look_up(settings.config(), query_id)
    if account is None:
        raise click.ClickException(
            f"no relevance is stored for the query {printable(query_id)}, and no ledger: "
            "it was never ranked, or has been deleted or forgotten"
        )
    show_query = output.query_json if as_json else output.query_text
    show_query(account)
