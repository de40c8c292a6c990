"""The admin routes' answers as text for a terminal. Ids come from strangers, so each is made printable."""

from collections.abc import Iterator

from scheduler.admin.answers import Answer
from scheduler.logs import printable

_DONE = {"pause": "Paused", "resume": "Resumed", "retract": "Retracted", "erase": "Erased"}
_USER_FIELDS = (
    *("guarded", "held_out", "choice", "opted_in_at", "opted_out_at", "time_zone", "language"),
    *("last_delivery", "load", "peak_load", "pushes_today", "pushes_yesterday"),
)


def claims(answer: Answer) -> Iterator[str]:
    if not (rows := answer["claims"]):
        yield "No claims."
        return
    yield "status     trend   sharers  last hour  hour before  prebunked    pending  claim"
    for row in rows:
        pending = "-" if row["pending"] is None else row["pending"]
        yield (
            f"{row['status']:9}  {'rising' if row['rising'] else '':6}  {row['sharers']:7}  "
            f"{row['recent_shares']:9}  {row['earlier_shares']:11}  {row['prebunked']:9}  {pending:>9}  "
            f"{printable(row['claim'])}"
        )
    if answer["total"] > len(rows):
        yield f"{len(rows)} of {answer['total']} claims. See others with --search, --sort or --limit."


def user(answer: Answer) -> Iterator[str]:
    yield f"user              {printable(answer['user'])}"
    if answer["erased_at"]:
        yield f"erased at         {answer['erased_at']}; only this date and a hash of the id are held"
    elif not answer["known"]:
        yield "Nothing is held about this id."
    else:
        for key in _USER_FIELDS:
            value = ("no", "yes")[answer[key]] if isinstance(answer[key], bool) else answer[key]
            yield f"{key.replace('_', ' '):16}  {'-' if value is None else value}"
        for key, items in _lists(answer).items():
            yield f"\n{key}: {'unknown' if answer[key] is None else len(items)}"
            yield from (f"  {printable(item)}" for item in items)


def _lists(answer: Answer) -> dict[str, list[str]]:
    return {
        "prebunks": [f"{row['state']:9}  {row['claim']}" for row in answer["prebunks"] or ()],
        "pending": [
            f"risk {row['risk']:4.0%}  planned {row['planned'] or 'not yet':20}  {row['claim']}"
            for row in answer["pending"] or ()
        ],
        "shares": [f"{row['time']}  {row['claim']}" for row in answer["shares"]],
        **{key: answer[key] for key in ("follows", "followers", "unfollowed")},
    }


def before_retracting(claim: Answer) -> str:
    return (
        f"This retracts the claim {printable(claim['claim'])}: its prebunk is never sent again, even if the "
        f"claim is shared again. Users who have had it: {claim['prebunked']}. "
        "A pause would stop it for a while."
    )


def before_erasing(user: Answer) -> str:
    held = (
        f"shares: {len(user['shares'])}, follows: {user['follow_count']}, followers: {user['follower_count']}"
    )
    return (
        f"This erases the user {printable(user['user'])} ({held if user['known'] else 'nothing is held'}): "
        "they are opted out, and their id, shares, follows and prebunks are forgotten."
    )


def change(answer: Answer) -> str:
    event = answer["event"]
    if answer["applied"]:
        return f"{_DONE[event['type']]} {printable(event.get('claim') or event.get('user') or 'all claims')}."
    behind = answer["behind"]
    cause = f"the daemon is about {behind} messages behind" if behind else "a shard is not being served"
    return f"The {event['type']} is written to the input, but not applied yet: {cause}. Do not repeat it."
