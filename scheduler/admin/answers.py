"""What the admin routes and their clients agree on, and how the answers of several shards become one."""

from collections.abc import Iterable
from typing import Any, TypeAlias

#: A JSON object. Each has `shards`: the list of those that `answered`, and the group's `total`.
Answer: TypeAlias = dict[str, Any]

MAX_CLAIMS = 1_000
_BY_NAME = [("claim", "ascending")]
_BY_SHARES = [("recent_shares", "descending"), ("sharers", "descending"), *_BY_NAME]
#: Each order of a list of claims, as its columns and their directions.
SORTS = {
    "rising": [("rise", "descending"), *_BY_SHARES],
    "recent": _BY_SHARES,
    "sharers": [("sharers", "descending"), *_BY_NAME],
    "reach": [("reach", "descending"), *_BY_NAME],
    "harm": [("harm", "descending"), *_BY_SHARES],
    "status": [("status", "descending"), *_BY_SHARES],
    "name": _BY_NAME,
}


def add_counts(rows: list[Answer], others: Iterable[Answer]) -> None:
    """Add other shards' users to these claims' rows. The rest is the same in every shard."""
    by_name = {row["claim"]: row for row in rows}
    for other in others:
        for key in ("prebunked", "pending", "held"):
            if other[key]:
                by_name[other["claim"]][key] += other[key]


def sort_by_reach(rows: list[Answer]) -> None:
    """Claims are picked by one shard's users, which are a random sample, and ordered by all shards'."""
    rows.sort(key=lambda row: -row["prebunked"] - (row["pending"] or 0))
