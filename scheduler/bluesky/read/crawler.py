"""Fetches the follows that accounts had before they came within the horizon, a page at a time.

The firehose goes on meanwhile. How far each account has got is stored with each page, so a restart goes on
from there, and a server that fails or is at its limit holds up only its own accounts.
"""

import asyncio
import logging
import time
from http import HTTPStatus
from typing import Any, NamedTuple, NoReturn, TypeVar

from msgspec import Struct

from scheduler.bluesky.identity import Directory, NoIdentityError
from scheduler.bluesky.names import FOLLOW, LIKE, is_did, is_record_key, record_key
from scheduler.bluesky.network import BusyError, Network, RemoteError
from scheduler.bluesky.process import Monitor, now
from scheduler.bluesky.read.graph import Graph
from scheduler.bluesky.store import Store

log = logging.getLogger(__name__)
_Answer = TypeVar("_Answer")

_BATCH_SIZE = 16
_PAGE_SIZE = 100
_LONGEST_WAIT = 6 * 3600


class _Account(NamedTuple):
    user: str
    round: int
    failures: int
    server: str | None
    page: str | None
    pages: int


class _Record(Struct):
    uri: str
    value: Any = None


class _Page(Struct):
    records: list[_Record]
    cursor: str | None = None


class Crawler:
    def __init__(
        self, store: Store, graph: Graph, network: Network, plc: str, max_follows: int, monitor: Monitor
    ) -> None:
        self._store, self._graph, self._network, self._max_follows = store, graph, network, max_follows
        self._directory = Directory(network, plc)
        self._fetches = monitor.counter(
            "fetches", "Pages of follows asked for.", outcome=("ok", "cut_short", "deferred", "failed")
        )
        monitor.gauge(
            "waiting_accounts",
            "Accounts whose follows are not all fetched yet.",
            lambda: store.value("SELECT count(*) FROM accounts WHERE due IS NOT NULL"),
        )

    async def run(self) -> NoReturn:
        running: dict[str, asyncio.Task[None]] = {}
        query = (
            f"SELECT {', '.join(_Account._fields)} FROM accounts WHERE due <= ? ORDER BY hops, due LIMIT ?"
        )
        try:
            while True:
                for row in self._store.execute(query, (time.time(), _BATCH_SIZE)).fetchall():
                    account = _Account(*row)
                    if account.user not in running and len(running) < _BATCH_SIZE:
                        self._graph.changed_during_fetch[account.user] = set()
                        running[account.user] = asyncio.create_task(self._step(account))
                if running:
                    await asyncio.wait(running.values(), timeout=0.1, return_when=asyncio.FIRST_COMPLETED)
                else:
                    await asyncio.sleep(0.1)
                for user in [user for user, task in running.items() if task.done()]:
                    running.pop(user).result()
        finally:
            for task in running.values():
                task.cancel()

    async def _step(self, account: _Account) -> None:
        """Fetch one page, and store what came of it unless the account has left or started over."""
        user, changed_during_fetch = account.user, self._graph.changed_during_fetch
        try:
            if account.server is None:
                account = account._replace(server=(await self._directory.resolve(user)).server())
            if account.round and not account.pages:
                await self._check_likes(account)
            page = await self._get(
                account, "listRecords", _Page, FOLLOW, limit=_PAGE_SIZE, cursor=account.page
            )
        except RemoteError as error:
            # The firehose tells of a deletion, unless frames were missed.
            is_deleted = account.round and await self._is_deleted(account, error)
            if changed_during_fetch.pop(user, None) is not None:
                with self._store.transaction():
                    if is_deleted:
                        self._graph.delete(user, now())
                    else:
                        self._retry_later(account, error)
        else:
            if (keys := changed_during_fetch.pop(user, None)) is not None:
                with self._store.transaction():
                    self._apply(account, page, keys)

    async def _get(
        self, account: _Account, method: str, answer: type[_Answer], collection: str, **query: object
    ) -> _Answer:
        address = f"{account.server}/xrpc/com.atproto.repo.{method}"
        query = {"repo": account.user, "collection": collection} | query
        return await self._network.call(address, answer, query)

    async def _check_likes(self, account: _Account) -> None:
        """Frames were missed, and one of them may have taken a like back."""
        for key in self._store.column("SELECT key FROM likes WHERE user = ?", account.user):
            try:
                await self._get(account, "getRecord", _Record, LIKE, rkey=key)
            except RemoteError as error:
                if error.name != "RecordNotFound":
                    raise
                with self._store.transaction():
                    self._graph.unlike(account.user, key, now())

    async def _is_deleted(self, account: _Account, error: RemoteError) -> bool:
        """A server fails alike to read a deleted account and a paused one. Its status tells them apart."""
        if account.server is None or error.status is None:
            return isinstance(error, NoIdentityError) and error.status == HTTPStatus.GONE
        address = f"{account.server}/xrpc/com.atproto.sync.getRepoStatus"
        try:
            status = await self._network.call(address, dict[str, Any], {"did": account.user})
        except RemoteError as refusal:
            return refusal.name == "RepoNotFound"
        return status.get("status") == "deleted"

    def _apply(self, account: _Account, page: _Page, changed_during_fetch: set[str]) -> None:
        store, graph, user, moment = self._store, self._graph, account.user, now()
        for record in page.records:
            key = record_key(record.uri)
            followee = record.value.get("subject") if isinstance(record.value, dict) else None
            if is_did(followee) and is_record_key(key) and key not in changed_during_fetch:
                graph.follow(user, key, str(followee), moment)
        # Pages are counted, and not follows, so that a server cannot keep us going with useless records.
        pages = account.pages + max(1, len(page.records) // _PAGE_SIZE)
        has_more = page.cursor not in (None, "", account.page)
        is_cut = has_more and pages * _PAGE_SIZE > self._max_follows
        if is_cut:
            log.warning(
                "An account has over %d follows; raise --max-follows to fetch all.", self._max_follows
            )
        elif not has_more:
            stale = "SELECT key FROM follows WHERE user = ? AND round < ?"
            for key in store.column(stale, user, account.round):
                graph.unfollow(user, key, moment)
        due = time.time() if has_more and not is_cut else None
        store.execute(
            "UPDATE accounts SET due = ?, failures = 0, server = ?, page = ?, pages = ? WHERE user = ?",
            (due, account.server, page.cursor, pages, user),
        )
        self._fetches.labels("cut_short" if is_cut else "ok").inc()

    def _retry_later(self, account: _Account, error: RemoteError) -> None:
        if isinstance(error, BusyError):
            due, failures, server = error.until, account.failures, account.server
        else:
            # The account may have moved, so its server is looked up again.
            wait = min(2 ** min(account.failures, 20), _LONGEST_WAIT)
            due, failures, server = time.time() + wait, account.failures + 1, None
            level = logging.DEBUG if account.failures else logging.WARNING
            log.log(level, "An account's follows could not be fetched, and will be tried again: %s", error)
        self._store.execute(
            "UPDATE accounts SET due = ?, failures = ?, server = ? WHERE user = ?",
            (due, failures, server, account.user),
        )
        self._fetches.labels("deferred" if isinstance(error, BusyError) else "failed").inc()
