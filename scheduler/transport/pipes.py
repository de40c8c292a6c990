"""JSON Lines in and out, as one partition. No state is stored, and dead letters go to the log."""

import codecs
import logging
import queue
import select
import threading
import time
from bisect import bisect_left
from collections import deque
from collections.abc import Callable, Collection, Iterable, Mapping
from concurrent import futures
from concurrent.futures import Future
from typing import BinaryIO

from scheduler.core.arrays import batches
from scheduler.formats.limits import MAX_MESSAGE_BYTES
from scheduler.formats.messages.deliveries import encode_columns
from scheduler.transport.interfaces import POLL_SIZE, Commit
from scheduler.transport.messages import Message, Messages

log = logging.getLogger(__name__)

_WAIT_SECONDS, _INJECT_WITHIN = 0.1, 10.0
#: A pipe takes this much whole or not at all, so neither a kill nor giving up on a reader leaves half a line.
_ATOMIC_BYTES = 4096


class OutputError(OSError):
    """The output takes no more. The text says why."""


class PipeSource:
    """A thread reads ahead. Offsets count lines and injected messages, from 0."""

    partitions = (0,)
    finite = True

    def __init__(self, stream: BinaryIO, lines_per_poll: int = POLL_SIZE) -> None:
        self.exhausted, self._lines_per_poll = False, lines_per_poll
        #: Messages, then None at the end of the input, or the error that ended it.
        self._chunks: queue.Queue[Messages | Exception | None] = queue.Queue(maxsize=8)
        self._finishing = False
        self._position = self._end = self._next_offset = 0
        self._to_inject: deque[tuple[bytes, Future[int]]] = deque()
        self._injected_offsets: list[int] = []
        # A thread left waiting inside a buffered stream holds its lock, which makes Python abort on exit.
        raw = getattr(stream, "raw", stream)
        threading.Thread(target=self._read, args=(raw,), name="input", daemon=True).start()

    def poll(self, wait: float, size: int = POLL_SIZE) -> list[Messages]:
        try:
            chunk = None if self.exhausted else self._chunks.get(timeout=wait)
        except queue.Empty:
            return []
        if isinstance(chunk, Exception):
            raise chunk
        if chunk is None:
            self.exhausted = True
            return []
        self._position = chunk[-1].offset + 1
        return [chunk]

    def set_paused(self, partitions: Collection[int]) -> None:
        """Does nothing: a single partition cannot run ahead of another."""

    def positions(self) -> Mapping[int, int]:
        return {0: self._position}

    def end_offsets(self) -> Mapping[int, int]:
        return {0: self._end}

    def lag(self) -> int:
        return self._end - self._position

    def finish(self) -> None:
        """Read no further. What has been read is still returned, and then the source is exhausted."""
        self._finishing = True

    def inject(self, value: bytes) -> int:
        """Add a message after the lines that have been read, and return its offset. Safe in any thread."""
        offset: Future[int] = Future()
        self._to_inject.append((value, offset))
        if not futures.wait([offset], _INJECT_WITHIN).done and offset.cancel():
            raise ConnectionError("nothing was changed: the input has ended, or waits for a blocked output")
        return offset.result()

    def line_of(self, offset: int) -> int:
        """The number, from 1, of the line that had this offset."""
        return offset + 1 - bisect_left(self._injected_offsets, offset)

    def _read(self, stream: BinaryIO) -> None:
        rest = b""
        try:
            while True:
                data = self._next_bytes(stream, is_mid_line=0 < len(rest) <= MAX_MESSAGE_BYTES)
                *lines, rest = (rest + (data or b"\n")).split(b"\n")
                # Keep just enough of an endless line for it to be refused as too long.
                rest = rest[: MAX_MESSAGE_BYTES + 1]
                self._enqueue(lines)
                if not data:
                    break
        except Exception as error:
            self._chunks.put(error)
        self._chunks.put(None)

    def _next_bytes(self, stream: BinaryIO, is_mid_line: bool) -> bytes:
        """Empty at the end of the input, or after `finish` once the line that was begun is complete."""
        while is_mid_line or not self._finishing:
            self._enqueue_injected()
            if stream.seekable() or select.select([stream], [], [], _WAIT_SECONDS)[0]:
                return stream.read(1 if self._finishing else 1 << 16)
            if self._finishing:
                break
        return b""

    def _enqueue_injected(self) -> None:
        while self._to_inject:
            value, offset = self._to_inject.popleft()
            if offset.set_running_or_notify_cancel():
                self._injected_offsets.append(self._next_offset)
                offset.set_result(self._next_offset)
                self._enqueue([value])

    def _enqueue(self, lines: list[bytes]) -> None:
        first, self._next_offset = self._next_offset, self._next_offset + len(lines)
        if lines and self.line_of(first) == 1:
            lines[0] = lines[0].removeprefix(codecs.BOM_UTF8)
        now = time.time_ns() // 1000
        messages = [Message(0, offset, now, line) for offset, line in enumerate(lines, first) if line.strip()]
        for some in batches(messages, self._lines_per_poll):
            self._end = messages[-1].offset + 1
            self._chunks.put(Messages.of(some))


class PipeWriter:
    """Its public members may be read from any thread."""

    def __init__(self, stream: BinaryIO, line_of: Callable[[int], int], *, shadow: bool = False) -> None:
        self._stream, self._line_of, self._shadow = stream, line_of, shadow
        #: The deliveries written so far, and those of the present commit that are not.
        self.written = self.unwritten = 0
        self._progressed_at = 0.0

    @property
    def stalled_for(self) -> float:
        """The seconds for which the reader has taken nothing, although there is something to write."""
        return time.monotonic() - self._progressed_at if self.unwritten else 0

    def commit(self, commit: Commit) -> None:
        for message, cause in commit.dead_letters:
            log.warning("Skipped line %d of the input: %s", self._line_of(message.offset), cause)
        self._progressed_at, self.unwritten = time.monotonic(), sum(map(len, commit.deliveries))
        for part in commit.deliveries:
            for _, values in encode_columns(part, shadow=self._shadow):
                try:
                    write_whole_lines(self._stream, values, self._count_written)
                except OSError as error:
                    is_closed = isinstance(error, BrokenPipeError)
                    raise OutputError("its reader has closed it" if is_closed else error.strerror) from None

    def _count_written(self, count: int) -> None:
        self.written, self.unwritten = self.written + count, self.unwritten - count
        self._progressed_at = time.monotonic()


def write_whole_lines(
    stream: BinaryIO, values: Iterable[bytes], on_written: Callable[[int], None] = lambda _: None
) -> None:
    """Write each value as a line, past any buffer. `on_written` is told how many lines each write ended."""
    # Python flushes a buffered stream on exit, which would wait for a stalled reader.
    raw: BinaryIO = getattr(stream, "raw", stream)
    lines, start = b"\n".join([*values, b""]), 0
    while start < len(lines):
        end = 1 + max(lines.rfind(b"\n", start, start + _ATOMIC_BYTES), lines.index(b"\n", start))
        if taken := raw.write(lines[start:end]):
            on_written(lines.count(b"\n", start, start + taken))
            start += taken
        else:  # The pipe is full, and whoever made it has set it not to block.
            select.select([], [raw], [])
