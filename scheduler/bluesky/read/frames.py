"""From a frame of the firehose to the little in it that concerns us. It needs no stored state."""

from dataclasses import dataclass, field
from typing import Any, TypeAlias

import libipld
from msgspec import Struct, ValidationError, convert

from scheduler.bluesky.names import FOLLOW, LIKE, POST, REPOST, is_did
from scheduler.formats.links import Appearances, links_in

#: What libipld and msgspec raise for bytes that are not what they should be.
_MALFORMED = (ValueError, RecursionError, ValidationError)
#: The most characters in a valid post.
_MAX_TEXT = 3_000


class Posted(Struct):
    key: str
    claims: set[str]
    #: The post that it quotes, if any.
    quoted: str | None


class Reposted(Struct):
    post: str


class Followed(Struct):
    key: str
    followee: str


class Liked(Struct):
    """The account liked our feed."""

    key: str


class Removed(Struct):
    collection: str
    key: str


class Deleted(Struct):
    """The account is gone."""


class Unknown(Struct):
    """The account changed in a way that the frame does not tell."""


Action: TypeAlias = Posted | Reposted | Followed | Liked | Removed | Deleted | Unknown


@dataclass(slots=True)
class Frame:
    seq: int | None = None
    user: str = ""
    #: The time as the relay wrote it. Few frames need theirs parsed.
    time: Any = None
    actions: list[Action] = field(default_factory=list)
    #: The name of an `#info` or an error, such as OutdatedCursor.
    notice: str | None = None
    #: Why the frame could not be read, in whole or in part.
    fault: str | None = None


class _Header(Struct):
    op: int
    t: str = ""


class _Operation(Struct):
    action: str
    path: str
    cid: bytes | None = None


class _Commit(Struct, rename="camel"):
    ops: list[_Operation]
    blocks: bytes = b""
    too_big: bool = False


def _at(value: Any, *path: str) -> Any:
    """Records are whatever their authors wrote, so any step may be missing or of another type."""
    for step in path:
        value = value.get(step) if isinstance(value, dict) else None
    return value


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else []


class Decoder:
    def __init__(self, feed: str, appearances: Appearances) -> None:
        self._feed, self._feed_bytes = feed, feed.encode()
        self.appearances = appearances

    def decode(self, data: bytes) -> Frame:
        """Never raises. What can be read of a damaged frame is kept, above all its `seq`."""
        frame = Frame()
        try:
            first, body = libipld.decode_dag_cbor_multi(data)
            header = convert(first, _Header)
            if not isinstance(body, dict):
                raise ValueError("its body is not a map")
            if type(seq := body.get("seq")) is int and 0 < seq < 2**63:
                frame.seq = seq
            if header.op == -1 or header.t == "#info":
                frame.notice = str(body.get("error") or body.get("name"))
            elif header.t in ("#commit", "#account", "#sync"):
                user = body.get("repo" if header.t == "#commit" else "did")
                if not is_did(user):
                    raise ValueError("it names no account")
                frame.user, frame.time = str(user), body.get("time")
                if header.t == "#commit":
                    self._commit(convert(body, _Commit), frame)
                elif header.t == "#sync" or body.get("active"):
                    frame.actions.append(Unknown())
                elif body.get("status") == "deleted":
                    frame.actions.append(Deleted())
        except _MALFORMED as error:
            frame.fault = str(error)[:200]
        if frame.fault and frame.user:
            frame.actions.append(Unknown())
        return frame

    def _commit(self, commit: _Commit, frame: Frame) -> None:
        records: dict[bytes, Any] | None = None
        removed: list[Action] = []
        for operation in commit.ops:
            collection, _, key = operation.path.partition("/")
            if collection not in (LIKE, POST, REPOST, FOLLOW):
                continue
            # Most frames are likes of other things, and a search of the bytes saves opening them.
            if operation.action == "delete" or (collection == LIKE and self._feed_bytes not in commit.blocks):
                if operation.action != "create":
                    removed.append(Removed(collection, key))
                continue
            if records is None:
                try:
                    records = libipld.decode_car(commit.blocks)[1]
                except _MALFORMED as error:
                    records, frame.fault = {}, str(error)[:200]
            if (record := records.get(operation.cid or b"")) is None:
                frame.fault = frame.fault or "a record is missing from it"
            elif action := self._action(collection, key, record):
                frame.actions.append(action)
            elif operation.action == "update":
                removed.append(Removed(collection, key))
        # A server replaces a repeated like or follow in one commit. With the new one first, nothing lapses.
        frame.actions += removed
        if commit.too_big:
            frame.actions.append(Unknown())

    def _action(self, collection: str, key: str, record: Any) -> Action | None:
        if collection == POST:
            return self._post(key, record)
        if collection == FOLLOW:
            return Followed(key, followee) if is_did(followee := _at(record, "subject")) else None
        subject = _at(record, "subject", "uri")
        if collection == LIKE:
            return Liked(key) if subject == self._feed else None
        return Reposted(subject) if isinstance(subject, str) else None

    def _post(self, key: str, record: Any) -> Posted | None:
        """Replies and quotes often dispute a claim, so their links are not counted.

        The exception is a link card that a quote has of its own, which followers see as in any post.
        """
        if _at(record, "reply"):
            return None
        embed = _at(record, "embed")
        links = [_at(embed, "external", "uri"), _at(embed, "media", "external", "uri")]
        quoted = _at(embed, "record", "uri") or _at(embed, "record", "record", "uri")
        if not (isinstance(quoted, str) and f"/{POST}/" in quoted):  # A feed or a list is embedded alike.
            quoted = None
            for facet in _listed(_at(record, "facets")):
                links += (_at(feature, "uri") for feature in _listed(_at(facet, "features")))
            if isinstance(text := _at(record, "text"), str) and "." in text:
                # A program may post a link with no facet. One that an app has cut short is whole in a facet.
                words = (word for word in text[:_MAX_TEXT].split() if not word.endswith(("...", "…")))
                links += links_in(" ".join(words))
        claims = {claim for link in links if isinstance(link, str) for claim in self.appearances.claims(link)}
        return Posted(key, claims, quoted) if claims else None
