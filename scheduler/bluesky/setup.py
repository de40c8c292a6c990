"""Brings the team's account in line with the catalogue: the feed's record, and one post for each claim.

This is the only part of the bridge that writes to the network. Its posts mention nobody and reply to nothing.
"""

import logging
import math
import re
from collections.abc import Mapping, Sequence
from contextlib import closing
from hashlib import blake2b
from typing import Any, TypeAlias

from msgspec import Struct

from scheduler.bluesky.names import GENERATOR, POST, record_key, record_uri
from scheduler.bluesky.network import Network, RemoteError
from scheduler.bluesky.options import SetupOptions
from scheduler.bluesky.process import now
from scheduler.bluesky.store import Store
from scheduler.console import progress
from scheduler.core.errors import InputError
from scheduler.core.events import Content, Retract
from scheduler.formats.files.catalogue import read_catalogue
from scheduler.formats.limits import shown
from scheduler.formats.times import format_time

log = logging.getLogger(__name__)
_Record: TypeAlias = dict[str, Any]

_MAX_TEXT = 300
_DIGITS = "234567abcdefghijklmnopqrstuvwxyz"
_DESCRIPTION = (
    "Like this feed to get fact checks of false claims that are spreading near you. To find them, we keep "
    "whom you follow and whom they follow. Take the like back to stop, and we delete it."
)


def post_key(claim: str) -> str:
    """Always the same for a claim, so that no crash or lost database can post it twice.

    A post's key must look like a timestamp. With 60 bits it is one in the past, which no real post has.
    """
    number = int.from_bytes(blake2b(claim.encode(), digest_size=8).digest()) >> 4
    return "".join(_DIGITS[number >> shift & 31] for shift in range(60, -1, -5))


def post_record(content: Content) -> _Record | None:
    """The post without its date. None if the catalogue gives nothing to show."""
    title, text = content.title or "", content.text or ""
    # A headline may quote the false claim, so it must leave room for the verdict.
    heading = _shortened(title, max(_MAX_TEXT // 2, _MAX_TEXT - len(text) - 2) if text else _MAX_TEXT)
    record: _Record = {"$type": POST, "text": _shortened(f"{heading}\n\n{text}".strip(), _MAX_TEXT)}
    if content.link and re.fullmatch(r"(?i)https?://\S+", content.link):
        card = {
            "uri": content.link,
            "title": _shortened(title, _MAX_TEXT),
            "description": _shortened(text, 1000),
        }
        record["embed"] = {"$type": "app.bsky.embed.external", "external": card}
    if tag := re.fullmatch(r"([A-Za-z]{2,3})((?:[-_][A-Za-z0-9]{2,8})*)", content.language or ""):
        record["langs"] = [tag[1].lower() + tag[2].replace("_", "-")]
    return record if record["text"] or "embed" in record else None


def _shortened(text: str, limit: int) -> str:
    return text if len(text) <= limit else f"{text[: limit - 1].rstrip()}…"


class _Session(Struct, rename="camel"):
    did: str
    access_jwt: str


class _Listed(Struct):
    uri: str
    value: _Record


class _Page(Struct):
    records: list[_Listed]
    cursor: str | None = None


class _Account:
    def __init__(self, network: Network, options: SetupOptions, password: str) -> None:
        self._network, self._methods = network, f"{options.pds}/xrpc/com.atproto"
        self._login = {"identifier": options.account.removeprefix("@"), "password": password}
        self.did = self._token = ""

    async def log_in(self) -> None:
        try:
            address = f"{self._methods}.server.createSession"
            session = await self._network.call(address, _Session, body=self._login, trusted=True)
        except RemoteError as error:
            if error.status in (400, 401):
                raise InputError(
                    f"cannot log in: {error}. Check --account, --pds and the app password"
                ) from None
            raise
        self.did, self._token = session.did, session.access_jwt

    async def records(self, collection: str) -> dict[str, _Record]:
        """By key."""
        found: dict[str, _Record] = {}
        query: dict[str, object] = {"repo": self.did, "collection": collection, "limit": 100}
        while True:
            page = await self._network.call(f"{self._methods}.repo.listRecords", _Page, query, trusted=True)
            found |= {record_key(record.uri): record.value for record in page.records}
            if not page.records or page.cursor in (None, query.get("cursor")):
                return found
            query["cursor"] = page.cursor

    async def put(self, key: str, record: _Record, before: _Record | None) -> bool:
        """Returns whether that changed anything. A record keeps its first date."""
        record = record | {"createdAt": (before or {}).get("createdAt") or format_time(now())}
        if record != before:
            await self._write("putRecord", collection=record["$type"], rkey=key, record=record)
        return record != before

    async def delete(self, collection: str, key: str) -> None:
        await self._write("deleteRecord", collection=collection, rkey=key)

    async def _write(self, method: str, **fields: object) -> None:
        address, body = f"{self._methods}.repo.{method}", {"repo": self.did, **fields}
        try:
            await self._network.call(address, _Record, body=body, token=self._token, trusted=True)
        except RemoteError as error:
            if error.name != "ExpiredToken":  # Waiting for a rate limit can outlast a session.
                raise
            await self.log_in()
            await self._network.call(address, _Record, body=body, token=self._token, trusted=True)


async def publish(options: SetupOptions, password: str, retract: Sequence[str]) -> str:
    """Returns the feed's address."""
    catalogue = read_catalogue(options.catalogue, options.reading())
    with closing(Store(options.database)) as store:
        service = store.given_or_stored("service-did", options.service_did)
        for claim in retract:
            if claim not in catalogue and not store.value("SELECT 1 FROM claims WHERE claim = ?", claim):
                raise InputError(f"--retract: {shown(claim)} is not a claim of the catalogue, and never was")
        async with Network(options.allow_local, max_wait=math.inf) as network:
            account = _Account(network, options, password)
            await account.log_in()
            name = options.feed_name or record_key(store.fact("feed") or "prebunks")
            feed = store.bind_feed(record_uri(account.did, GENERATOR, name))
            with store.transaction():
                store.list_claims(catalogue)
                for claim in retract:
                    store.retract(claim)
                    store.emit(Retract(claim, now()))
            await _publish_feed(account, name, service, options)
            store.set_fact("service-did", service)
            await _publish_posts(account, store, catalogue)
    return feed


async def _publish_feed(account: _Account, name: str, service: str, options: SetupOptions) -> None:
    before = (await account.records(GENERATOR)).get(name)
    usual = {"$type": GENERATOR, "displayName": "Prebunks", "description": _DESCRIPTION}
    given = {"did": service, "displayName": options.display_name, "description": options.description}
    record = usual | (before or {}) | {field: value for field, value in given.items() if value is not None}
    await account.put(name, record, before)


async def _publish_posts(account: _Account, store: Store, catalogue: Mapping[str, Content]) -> None:
    posts = await account.records(POST)
    retracted = set(store.column("SELECT claim FROM claims WHERE retracted"))
    stale = [key for key in map(post_key, retracted) if key in posts]
    for key in stale:
        await account.delete(POST, key)
    written, refused = 0, 0
    with progress("Posting", len(catalogue)) as advance:
        for claim, content in catalogue.items():
            advance()
            if claim in retracted:
                continue
            key, record, cause = post_key(claim), post_record(content), None
            if record is None:
                cause = "it has no title, text or link"
            else:
                try:
                    written += await account.put(key, record, posts.get(key))
                except RemoteError as error:
                    if error.name not in ("InvalidRequest", "InvalidRecord"):
                        raise
                    cause = str(error)
            if cause:
                refused += 1
                log.error("The claim %s cannot be posted: %s", shown(claim), cause)
            else:
                post = record_uri(account.did, POST, key)
                store.execute(
                    "UPDATE claims SET post = ?1 WHERE claim = ?2 AND post IS NOT ?1", (post, claim)
                )
    log.info("Claims: %d. Posts written: %d. Posts deleted: %d.", len(catalogue), written, len(stale))
    if refused:
        raise InputError(f"{refused} of the catalogue's claims could not be posted; the others were")
