"""Follows the firehose from the stored cursor, and connects again whenever it ends."""

import asyncio
import logging
import time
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


class Relay:
    def __init__(
        self, address: str, store: Store, decoder: Decoder, tracker: Tracker, monitor: Monitor
    ) -> None:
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
        address = f"{self._address}/xrpc/com.atproto.sync.subscribeRepos?cursor={cursor}"
        # A size limit would end the connection at a large frame, and at the same one after each new start.
        async with session.ws_connect(address, heartbeat=30, max_msg_size=0) as stream:
            start = f"frame {cursor}" if cursor else "its oldest frame"
            log.info("Reading %s from %s.", self._address, start)
            self._monitor.clear("relay")
            cause = "it closed the connection"
            async for message in stream:
                if message.type is aiohttp.WSMsgType.ERROR:
                    return str(message.data)
                is_binary = message.type is aiohttp.WSMsgType.BINARY
                frame = self._decoder.decode(message.data) if is_binary else Frame(fault="it is text")
                if frame.notice == "FutureCursor":
                    self._gap(f"the relay has not got to frame {cursor}, so it was reset", start_over=True)
                    return "it refused the cursor"
                if frame.notice == "OutdatedCursor":
                    if cursor:
                        self._gap(f"the relay has dropped the frames after {cursor}", start_over=False)
                elif frame.notice:
                    cause = f"it said {frame.notice[:100]}"
                elif frame.seq is None or frame.seq > cursor:
                    self._take(frame)
            return cause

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
