"""Brings the team's account in line with the catalogue: the feed's record, and each claim's posts.

This is the only part of the bridge that writes to the network. Its posts mention nobody and reply to nothing.
"""

import logging
import math
import re
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from hashlib import blake2b
from typing import Any, NamedTuple, TypeAlias

from msgspec import Struct

from scheduler.bluesky.names import GENERATOR, POST, record_key, record_uri
from scheduler.bluesky.network import Network, RemoteError
from scheduler.bluesky.options import SetupOptions
from scheduler.bluesky.process import now
from scheduler.bluesky.store import Store
from scheduler.console import progress
from scheduler.core.contents import Catalogue, language_key
from scheduler.core.errors import InputError
from scheduler.core.events import Content, Retract
from scheduler.formats.files.catalogue import read_catalogue
from scheduler.formats.limits import shown
from scheduler.formats.times import format_time

log = logging.getLogger(__name__)
_Record: TypeAlias = dict[str, Any]

_MAX_TEXT = 300
#: Hosted servers count an account's writes in points, and allow these many an hour and a day.
_PUT_POINTS, _DELETE_POINTS, _HOURLY_POINTS, _DAILY_POINTS = 2, 1, 5_000, 35_000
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
    title, text = content.title or "", content.text or content.verdict or ""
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


def _differs(record: _Record, before: _Record | None) -> bool:
    return before is None or record | {"createdAt": before.get("createdAt")} != before


class _Post(NamedTuple):
    claim: str
    language: str
    key: str
    record: _Record | None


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

    async def put(self, key: str, record: _Record, before: _Record | None) -> None:
        """A record keeps its first date."""
        if _differs(record, before):
            record = record | {"createdAt": (before or {}).get("createdAt") or format_time(now())}
            if (
                before and record["$type"] == POST
            ):  # Bluesky's app goes on showing an updated post's first text.
                await self.delete(POST, key)
            await self._write("putRecord", collection=record["$type"], rkey=key, record=record)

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
            store.set_fact("language", language := options.language or store.fact("language") or "")
            await _publish_posts(account, store, catalogue, language)
    return feed


async def _publish_feed(account: _Account, name: str, service: str, options: SetupOptions) -> None:
    before = (await account.records(GENERATOR)).get(name)
    usual = {"$type": GENERATOR, "displayName": "Prebunks", "description": _DESCRIPTION}
    given = {"did": service, "displayName": options.display_name, "description": options.description}
    record = usual | (before or {}) | {field: value for field, value in given.items() if value is not None}
    await account.put(name, record, before)


def _posts_of(claim: str, content: Content, language: str) -> list[_Post]:
    """One for each language. The first has the claim's own key."""
    posts: dict[str, _Post] = {}
    for version in (content, *content.translations):
        tag = language_key(version.language or language)
        record = post_record(replace(version, language=version.language or language))
        posts.setdefault(tag, _Post(claim, tag, post_key(f"{claim}\0{tag}" if posts else claim), record))
    return list(posts.values())


async def _publish_posts(account: _Account, store: Store, catalogue: Catalogue, language: str) -> None:
    existing = await account.records(POST)
    withdrawn = catalogue.rated_true.union(store.column("SELECT claim FROM claims WHERE retracted"))
    posts = [post for claim, content in catalogue.items() for post in _posts_of(claim, content, language)]
    wanted = [post for post in posts if post.claim not in withdrawn]
    known = {*map(post_key, withdrawn), *(post.key for post in posts)}
    for claim, uri in store.execute("SELECT claim, post FROM versions").fetchall():
        if claim in catalogue or claim in withdrawn:  # A claim that is only set aside keeps its posts.
            known.add(record_key(uri))
    stale = known.intersection(existing).difference(post.key for post in wanted)
    for key in stale:
        await account.delete(POST, key)
        store.execute("DELETE FROM versions WHERE post = ?", (record_uri(account.did, POST, key),))
    # Posting can take days. Corrections go first, then claims that a link can match, the latest first.
    wanted.sort(
        key=lambda post: (
            post.key not in existing,
            not catalogue[post.claim].appearances,
            -catalogue.published.get(post.claim, 0),
        )
    )
    changed = [post.key for post in wanted if post.record and _differs(post.record, existing.get(post.key))]
    _warn_of_limits(wanted, _PUT_POINTS * len(changed) + _DELETE_POINTS * len(existing.keys() & changed))
    refused = set()
    with progress("Posting", len(wanted)) as advance:
        for post in wanted:
            advance()
            if cause := await _publish_post(account, store, post, existing.get(post.key)):
                refused.add(post.claim)
                log.error("The claim %s cannot be posted: %s", shown(post.claim), cause)
    log.info("Claims: %d. Posts changed: %d. Posts deleted: %d.", len(catalogue), len(changed), len(stale))
    if refused:
        raise InputError(f"{len(refused)} of the catalogue's claims could not be posted; the others were")


async def _publish_post(account: _Account, store: Store, post: _Post, before: _Record | None) -> str | None:
    """Returns why it cannot be posted, if so."""
    if post.record is None:
        return "it has no title, text or link"
    uri, cause = record_uri(account.did, POST, post.key), None
    try:
        await account.put(post.key, post.record, before)
    except RemoteError as error:
        if error.name not in ("InvalidRequest", "InvalidRecord"):
            raise
        cause = str(error)
    query = "SELECT post FROM versions WHERE claim = ? AND language = ?"
    if not cause and store.value(query, post.claim, post.language) == uri:
        return None
    with store.transaction():
        store.execute("DELETE FROM versions WHERE claim = ? AND post = ?", (post.claim, uri))
        if not cause:
            store.execute("REPLACE INTO versions VALUES (?, ?, ?)", (post.claim, post.language, uri))
        if post.key == post_key(post.claim):
            store.execute("UPDATE claims SET post = ? WHERE claim = ?", (None if cause else uri, post.claim))
    return cause


def _warn_of_limits(posts: list[_Post], points: int) -> None:
    if unmarked := sum("langs" not in post.record for post in posts if post.record):
        log.warning(
            "%d posts name no language. Apps then guess one, often wrongly for a short text, and hide the "
            "post from those who do not read it. Give --language.",
            unmarked,
        )
    if points > _HOURLY_POINTS:
        days, rest = divmod(points - 1, _DAILY_POINTS)
        log.warning(
            "These posts cost %d write points, and a hosted server allows %d an hour and %d a day: expect "
            "about %d hours. `read` and `serve` can run meanwhile.",
            *(points, _HOURLY_POINTS, _DAILY_POINTS, 24 * days + rest // _HOURLY_POINTS),
        )
