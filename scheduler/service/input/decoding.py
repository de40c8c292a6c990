"""Decodes messages into *entries*: each is a message with its event, producer's watermark or error."""

import logging
import threading
import time
from dataclasses import replace

import numpy as np

from scheduler.core.errors import InputError
from scheduler.formats.limits import END_OF_TIME
from scheduler.formats.messages.decoding import EventDecoder
from scheduler.formats.messages.registry import RegistryDownError, with_schema_header
from scheduler.formats.times import format_time
from scheduler.service.clocks.entries import Decoded, Entries
from scheduler.transport.interfaces import POLL_BYTES, POLL_SIZE, Source
from scheduler.transport.messages import Message, Messages

log = logging.getLogger(__name__)

#: While the Schema Registry is down, the seconds between two attempts, and between two warnings.
_RETRY_AFTER, _REPEAT_LOG_AFTER = 1.0, 60.0


class MessageDecoder:
    """Decodes a batch at a time: common events in bulk, the others one by one. Thread-safe."""

    def __init__(self, decoder: EventDecoder, *, dates_by_timestamp: bool) -> None:
        """With `dates_by_timestamp`, an event that has no time takes its record's timestamp."""
        self._decoder, self._dates_by_timestamp = decoder, dates_by_timestamp
        self._lock = threading.Lock()

    def decode(self, batch: Messages) -> Entries:
        """One entry per message, in order. Bad messages give error entries. May raise `RegistryDownError`."""
        with self._lock:
            return self._decode(batch)

    def _decode(self, batch: Messages) -> Entries:
        is_usual, usual = self._decoder.usual(batch.values())
        if len(usual) == len(batch):
            return Entries.of_activity(batch, usual)
        fast, slow = batch[np.flatnonzero(is_usual)], batch[np.flatnonzero(~is_usual)]
        parts = Entries.of_activity(fast, usual), Entries.of(slow, [*map(self._decode_one, slow)])
        return Entries.join(parts)[np.argsort(np.argsort(~is_usual, kind="stable"))]  # Back in batch order.

    def _decode_one(self, message: Message) -> Decoded:
        try:
            record = self._decoder.record(with_schema_header(message.value, message.headers), message.key)
            # The binary form of a CloudEvent has its attributes in the headers.
            if not record.time and (header := dict(message.headers).get("ce_time")):
                record = replace(record, time=header.decode(errors="replace"))
            if header := dict(message.headers).get("ce_type"):
                record = replace(record, cloud_type=header.decode(errors="replace"))
            is_dated = self._dates_by_timestamp and 0 < message.timestamp < END_OF_TIME
            return self._decoder.event(record, written=format_time(message.timestamp) if is_dated else None)
        except InputError as error:
            return error


class DecodedSource:
    """Polls a source and decodes the result. It holds messages back while the Schema Registry is down."""

    def __init__(self, source: Source, decoder: MessageDecoder) -> None:
        self._source, self._decoder = source, decoder
        #: Batches that were read but cannot be decoded until the registry is back. Reading pauses meanwhile.
        self.undecoded: list[Messages] = []
        self.outage: RegistryDownError | None = None
        self._retry_at = self._log_at = 0.0

    def poll(self, wait: float, most: int) -> list[Entries] | None:
        """Read up to about `most` messages or `POLL_BYTES`, within `wait` seconds: a batch per partition.

        None while the registry is down. The source's positions are then ahead of what has been returned.
        """
        if self.undecoded and (pause := self._retry_at - time.monotonic()) > 0:
            time.sleep(min(wait, pause))
            return None
        batches = list(self.undecoded or self._source.poll(wait, most))
        count = last_poll_size = sum(map(len, batches))
        while not self.undecoded and last_poll_size >= POLL_SIZE // 2 and count < most:
            if sum(batch.nbytes for batch in batches) >= POLL_BYTES:
                break
            batches += (more := self._source.poll(0, most - count))
            count += (last_poll_size := sum(map(len, more)))
        parts: dict[int, list[Entries]] = {}
        try:
            for batch in batches:
                parts.setdefault(batch[0].partition, []).append(self._decoder.decode(batch))
        except RegistryDownError as error:
            self._retry_later(batches, error)
            return None
        if self.undecoded:
            log.info("The Schema Registry answers again")
            self.undecoded, self.outage, self._log_at = [], None, 0.0
        return list(map(Entries.join, parts.values()))

    def _retry_later(self, batches: list[Messages], error: RegistryDownError) -> None:
        now = time.monotonic()
        self.undecoded, self.outage, self._retry_at = batches, error, now + _RETRY_AFTER
        if now >= self._log_at:
            self._log_at = now + _REPEAT_LOG_AFTER
            log.warning("The input is held up, and nothing is lost: %s", error)
