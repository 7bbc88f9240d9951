"""What `audit` prints for a terminal."""

import click

from stream_ranker.audit import text
from stream_ranker.audit.findings import Account, Findings

from ..table import print_table

_LISTED = 10  # accounts
_PLACES = 30


def print_summary(found: Findings) -> None:
    click.secho(text.verdict(found), bold=True)
    for line in (*text.outcomes(found), "", f"Period: {text.period(found)}.", *text.tallies(found)):
        click.echo(line)
    for warning in found.warnings:
        click.secho(f"Warning: {warning}.", fg="yellow")
    click.echo()
    for profile in found.profiles:
        click.secho(text.profile_title(profile), bold=True)
        if profile.attention:
            print_table(text.ATTENTION_HEADINGS, text.attention_rows(profile)[:_PLACES], 3)
        for note in text.profile_notes(found, profile):
            click.echo(note)
        if profile.attention:
            click.echo(f"To rank by it, put this in the rules file:\n\n{text.rule(profile)}")
        click.echo()
    _print_accounts(found, found.providers, "provider")
    _print_accounts(found, found.groups, "group")
    for note in text.group_notes(found)[:_LISTED]:
        click.echo(note)


def print_statement(found: Findings) -> None:
    [account] = found.providers
    click.secho(f"Statement for {text.name_of(account)}: {text.period(found)}", bold=True)
    print_table(("day", *text.SHARE_HEADINGS), text.statement_rows(account), 0)
    click.echo(f"{text.UNIT.format(found.exposure_by)} {text.NOT_BOOKED}")
    for caveat in text.caveats(found):
        click.echo(f"{caveat}.")


def _print_accounts(found: Findings, accounts: list[Account], noun: str) -> None:
    if not accounts:
        return
    some = f": the largest {_LISTED} of {len(accounts):,}" if len(accounts) > _LISTED else ""
    click.secho(f"{noun.title()}s{some}", bold=True)
    click.echo(text.UNIT.format(found.exposure_by))
    rows = [(*text.share_cells(account), text.name_of(account)) for account in accounts[:_LISTED]]
    print_table((*text.SHARE_HEADINGS, noun), rows, len(text.SHARE_HEADINGS))
