"""Follows the firehose from the stored cursor, and connects again whenever it ends.

By the specification, a relay says so when a cursor is too old or too new. Bluesky's own does not: it starts
at its oldest frame, or sends live frames with lower numbers. So gaps are also told by the frames' numbers.
"""

import asyncio
import logging
import time
from contextlib import AbstractAsyncContextManager, suppress
from typing import NoReturn

import aiohttp
from yarl import URL

from scheduler.bluesky.network import USER_AGENT
from scheduler.bluesky.process import Monitor, now
from scheduler.bluesky.read.frames import Decoder, Frame
from scheduler.bluesky.read.tracker import Tracker
from scheduler.bluesky.store import Store
from scheduler.core.units import SECOND

log = logging.getLogger(__name__)

#: A transaction takes in the frames of this many seconds, and at most this many.
_BATCH_SECONDS, _BATCH_FRAMES = 0.05, 2_000
_FIRST_WAIT, _LONGEST_WAIT = 0.25, 30
#: The public network has hundreds of frames a second. A relay with none for this many seconds is a small one.
_QUIET_SECONDS = 2


class Relay:
    def __init__(
        self, address: str, lookback: int, store: Store, decoder: Decoder, tracker: Tracker, monitor: Monitor
    ) -> None:
        """With no cursor, reading starts `lookback` frames before the newest."""
        self._lookback = lookback
        self._address, self._decoder, self._tracker, self._monitor = address, decoder, tracker, monitor
        self._batch: list[Frame] = []
        self._next_warning = 0.0
        self._frames = monitor.counter("frames", "Frames read.")
        self._unreadable = monitor.counter("unreadable_frames", "Frames that were skipped, or read in part.")
        self._gaps = monitor.counter("gaps", "Times that the relay could not go on from the cursor.")
        self._disconnects = monitor.counter("disconnects", "Connections to the relay that failed or ended.")
        monitor.gauge(
            "lag_seconds",
            "The age of the latest frame.",
            lambda: (now() - tracker.reached) / SECOND if tracker.reached else 0,
        )
        monitor.blocked("relay", "connecting")
        # Each relay numbers its frames in its own way.
        host, before = URL(address).host or "", store.fact("relay")
        if before not in (None, host) and tracker.cursor:
            self._gap(f"the cursor is from {before}, and means nothing to {host}", start_over=True)
        store.set_fact("relay", host)

    async def follow(self) -> NoReturn:
        wait = _FIRST_WAIT
        timeout = aiohttp.ClientTimeout(connect=20, sock_read=60)
        async with aiohttp.ClientSession(headers={"User-Agent": USER_AGENT}, timeout=timeout) as session:
            while True:
                cursor = self._tracker.cursor
                try:
                    cause = await self._listen(session, cursor)
                except (aiohttp.ClientError, OSError) as error:
                    cause = str(error) or type(error).__name__
                self._apply()
                wait = _FIRST_WAIT if self._tracker.cursor != cursor else min(2 * wait, _LONGEST_WAIT)
                self._disconnects.inc()
                self._monitor.blocked("relay", "not connected")
                log.warning("No stream from %s: %s. Connecting again in %g s.", self._address, cause, wait)
                await asyncio.sleep(wait)

    async def apply_periodically(self) -> NoReturn:
        while True:
            await asyncio.sleep(_BATCH_SECONDS)
            self._apply()

    async def _listen(self, session: aiohttp.ClientSession, cursor: int) -> str:
        """Returns why the stream ended."""
        last = cursor or max((await self._first_seq(session, None) or 0) - 1 - self._lookback, 0)
        may_have_gap = bool(cursor)
        async with self._connect(session, last) as stream:
            log.info("Reading %s from %s.", self._address, f"frame {last}" if last else "its oldest frame")
            self._monitor.clear("relay")
            cause = "it closed the connection"
            async for message in stream:
                if message.type is aiohttp.WSMsgType.ERROR:
                    return str(message.data)
                is_binary = message.type is aiohttp.WSMsgType.BINARY
                frame = self._decoder.decode(message.data) if is_binary else Frame(fault="it is text")
                if frame.notice == "FutureCursor" or (frame.seq or cursor) < cursor:
                    self._gap(f"the relay has not got to frame {cursor}, so it was reset", start_over=True)
                    return "it does not know the cursor"
                if may_have_gap and (frame.seq or frame.notice == "OutdatedCursor"):
                    may_have_gap = False
                    if not frame.seq or await self._has_dropped(session, cursor, frame.seq):
                        self._gap(f"the relay has dropped the frames after {cursor}", start_over=False)
                if frame.notice:
                    cause = cause if frame.notice == "OutdatedCursor" else f"it said {frame.notice[:100]}"
                elif frame.seq is None or frame.seq > last:
                    last = frame.seq or last
                    self._take(frame)
            return cause

    def _connect(
        self, session: aiohttp.ClientSession, cursor: int | None
    ) -> AbstractAsyncContextManager[aiohttp.ClientWebSocketResponse]:
        """Without a cursor, only live frames come."""
        address = f"{self._address}/xrpc/com.atproto.sync.subscribeRepos"
        query, timeout = {} if cursor is None else {"cursor": cursor}, aiohttp.ClientWSTimeout(ws_close=1)
        # A size limit would end the connection at a large frame, and at the same one after each new start.
        return session.ws_connect(address, params=query, timeout=timeout, heartbeat=30, max_msg_size=0)

    async def _first_seq(self, session: aiohttp.ClientSession, cursor: int | None) -> int | None:
        """The number of the first frame on a connection of its own. None if the relay is quiet."""
        async with self._connect(session, cursor) as stream:
            with suppress(TimeoutError):
                async with asyncio.timeout(_QUIET_SECONDS):
                    async for message in stream:
                        if isinstance(message.data, bytes) and (
                            seq := self._decoder.decode(message.data).seq
                        ):
                            return seq
                raise ConnectionError("it closed the connection")
        return None

    async def _has_dropped(self, session: aiohttp.ClientSession, cursor: int, first: int) -> bool:
        """Numbers also jump where an account was taken down. Then the relay still has the cursor's frame."""
        return first > cursor + 1 and (await self._first_seq(session, cursor - 1) or first) > cursor

    def _take(self, frame: Frame) -> None:
        if frame.fault:
            self._unreadable.inc()
            if time.monotonic() >= self._next_warning:
                self._next_warning = time.monotonic() + 1
                name = f"Frame {frame.seq}" if frame.seq else "A frame"
                log.warning("%s is unreadable, and reading goes on: %s", name, frame.fault)
        self._batch.append(frame)
        if len(self._batch) >= _BATCH_FRAMES:
            self._apply()

    def _apply(self) -> None:
        if self._batch:
            self._tracker.apply(self._batch)
            self._frames.inc(len(self._batch))
            self._batch = []

    def _gap(self, cause: str, *, start_over: bool) -> None:
        self._apply()
        self._tracker.missed(start_over=start_over)
        self._gaps.inc()
        log.error(
            "INPUT LOST: there is a gap in the firehose: %s. Shares and new likes of the feed in it are "
            "missed. Follows and known likes are being fetched again.",
            cause,
        )
