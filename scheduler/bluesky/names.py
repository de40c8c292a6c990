"""The AT Protocol's names for accounts, records and methods."""

import re

from scheduler.formats.limits import MAX_ID_LENGTH

POST = "app.bsky.feed.post"
REPOST = "app.bsky.feed.repost"
LIKE = "app.bsky.feed.like"
FOLLOW = "app.bsky.graph.follow"
GENERATOR = "app.bsky.feed.generator"
GET_FEED = "app.bsky.feed.getFeedSkeleton"

_DID = re.compile(r"did:[a-z]+:[A-Za-z0-9._:%-]*[A-Za-z0-9._-]")
_KEY = re.compile(r"[A-Za-z0-9._:~-]{1,512}")


def is_did(text: object) -> bool:
    """Whether it is a DID, and short enough to be a user's id."""
    return isinstance(text, str) and len(text) <= MAX_ID_LENGTH and bool(_DID.fullmatch(text))


def is_record_key(text: str) -> bool:
    return bool(_KEY.fullmatch(text)) and text not in (".", "..")


def record_uri(did: str, collection: str, key: str) -> str:
    return f"at://{did}/{collection}/{key}"


def record_key(uri: str) -> str:
    return uri.rpartition("/")[2]


def is_feed_uri(text: str) -> bool:
    did, key = text.removeprefix("at://").partition("/")[0], record_key(text)
    return is_did(did) and is_record_key(key) and text == record_uri(did, GENERATOR, key)
