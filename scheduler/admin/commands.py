"""The commands that ask or steer a running daemon."""

import json
import logging
import sys
from typing import Annotated

import typer

from scheduler.admin import text
from scheduler.admin.answers import MAX_CLAIMS, SORTS, Answer
from scheduler.admin.client import Group
from scheduler.admin.options import ChangeOptions, GroupAccessOptions
from scheduler.core.errors import InputError
from scheduler.core.units import SECOND
from scheduler.logs import printable
from scheduler.options import with_options

log = logging.getLogger(__name__)

Json = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
Yes = Annotated[bool, typer.Option("--yes", "-y", help="Do not ask first.")]
Claim = Annotated[str, typer.Argument(help="A claim's id.", show_default=False)]
AnyClaim = Annotated[str | None, typer.Argument(help="A claim's id. Without it, all.", show_default=False)]
User = Annotated[str, typer.Argument(metavar="ID", help="Any user's id.", show_default=False)]


@with_options
def claims(
    access: GroupAccessOptions,
    search: Annotated[str, typer.Option(help="Only claims with this in their id or title.")] = "",
    sort: Annotated[str, typer.Option(help=f"One of {', '.join(SORTS)}.")] = "rising",
    limit: Annotated[int, typer.Option(min=1, max=MAX_CLAIMS, help="How many claims to list.")] = 100,
    as_json: Json = False,
) -> None:
    """List claims, rising first, with sharers, recent shares, users prebunked and pending, and status."""
    answer = _group(access).claims(search=search, sort=sort, limit=limit)
    _warn_if_partial(answer, "prebunked and pending count only their users")
    print(json.dumps(answer) if as_json else "\n".join(text.claims(answer)))


@with_options
def recipients(claim: Claim, access: GroupAccessOptions, as_json: Json = False) -> None:
    """List the users who were sent a claim's prebunk, one a line, also after its retraction."""
    group = _group(access)
    group.claim(claim)
    _warn_if_partial(covered := group.covering(), "the other shards' recipients are missing")
    uncertain, comma = [], ""
    if as_json:
        print(json.dumps({"claim": claim} | covered)[:-1], end=', "recipients": [')
    for page in group.recipients(claim):
        uncertain += page["uncertain"]
        if page["users"] and as_json:
            print(comma, json.dumps(page["users"])[1:-1], sep="", end="")
            comma = ", "
        elif page["users"]:
            print("\n".join(map(printable, page["users"])))
    if as_json:
        print(f'], "uncertain": {json.dumps(uncertain)}}}')
    elif uncertain:
        print("\n".join(f"{printable(user)}\tuncertain" for user in uncertain))


@with_options
def user(user: User, access: GroupAccessOptions, as_json: Json = False) -> None:
    """Show everything that the daemon holds about an id, guarded or not."""
    answer = _group(access).user(user)
    _warn_if_partial(answer, f"this user's prebunks are in shard {answer['shard']}, and are missing")
    print(json.dumps(answer) if as_json else "\n".join(text.user(answer)))


@with_options
def pause(access: ChangeOptions, claim: AnyClaim = None, as_json: Json = False) -> None:
    """Send nothing for a claim, or for any, until `resume`. Nobody's prebunk is lost."""
    _change(_group(access), "pause", {"claim": claim}, access, as_json)


@with_options
def resume(access: ChangeOptions, claim: AnyClaim = None, as_json: Json = False) -> None:
    """End a pause. Those who were exposed meanwhile get their prebunk, with no push."""
    group = _group(access)
    _change(group, "resume", {"claim": claim}, access, as_json)
    if claim and group.status["paused"]:
        log.warning("all claims are still paused, and so is this one: run resume without a claim")
    elif not claim and (count := group.status["paused_claims"]):
        log.warning("claims that keep a pause of their own: %d. List them with claims --sort status", count)


@with_options
def retract(claim: Claim, access: ChangeOptions, yes: Yes = False, as_json: Json = False) -> None:
    """Never send a claim's prebunk again. This cannot be undone."""
    group = _group(access)
    if not yes:
        _confirm(text.before_retracting(group.claim(claim)))
    _change(group, "retract", {"claim": claim}, access, as_json)


@with_options
def erase(user: User, access: ChangeOptions, yes: Yes = False, as_json: Json = False) -> None:
    """Opt a user out, and forget their id, shares, follows and prebunks. This cannot be undone."""
    group = _group(access)
    if not yes:
        _confirm(text.before_erasing(group.user(user)))
    _change(group, "erase", {"user": user}, access, as_json)


COMMANDS = claims, recipients, user, pause, resume, retract, erase


def _group(access: GroupAccessOptions) -> Group:
    return Group(access.addresses(), access.required_admin_token())


def _confirm(warning: str) -> None:
    print(f"{warning} This cannot be undone.\nGo ahead? [y/N] ", end="", file=sys.stderr, flush=True)
    if not (reply := sys.stdin.readline()):
        print(file=sys.stderr)
        raise InputError("no answer came, so nothing was changed. Give --yes to skip the question")
    if reply.strip().lower() not in ("y", "yes"):
        print("Nothing was changed.", file=sys.stderr)
        raise typer.Exit(1)


def _change(group: Group, kind: str, fields: Answer, access: ChangeOptions, as_json: bool) -> None:
    answer = group.change(kind, fields, access.wait / SECOND)
    _warn_if_partial(answer, "the others will apply the change too, but were not asked whether they have")
    print(json.dumps(answer) if as_json else text.change(answer))
    if not answer["applied"]:
        raise typer.Exit(1)


def _warn_if_partial(answer: Answer, consequence: str) -> None:
    if not answer["complete"]:
        log.warning(
            "this answer covers only %d of the group's %d shards: %s. Repeat --http for each process",
            *(len(answer["shards"]["answered"]), answer["shards"]["total"], consequence),
        )
