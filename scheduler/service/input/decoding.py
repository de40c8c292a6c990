"""Reads a source and decodes each poll's messages, holding them back while the Schema Registry is down."""

import logging
import time
from collections.abc import Sequence
from dataclasses import replace

from scheduler.core.errors import InputError
from scheduler.core.events import Share
from scheduler.formats.limits import END_OF_TIME
from scheduler.formats.messages.decoding import EventDecoder, usual_share
from scheduler.formats.messages.registry import RegistryDownError
from scheduler.formats.times import format_time
from scheduler.service.clocks.merge import Decoded
from scheduler.transport.link import Message, Source

log = logging.getLogger(__name__)

# In seconds.
_RETRY_AFTER = 1.0
_REPEAT_LOG_AFTER = 60.0


class DecodedSource:
    def __init__(self, source: Source, decoder: EventDecoder, *, trusts_written: bool) -> None:
        """With `trusts_written`, an event that has no time takes its message's."""
        self._source, self._decoder, self._trusts_written = source, decoder, trusts_written
        #: Messages that have been read and wait for the registry. No more are read meanwhile.
        self.held: Sequence[Message] = ()
        self.outage: RegistryDownError | None = None
        self._retry_at = self._log_at = 0.0

    def poll(self, wait: float) -> tuple[Sequence[Message], list[Decoded]] | None:
        """Messages, and what each is. None while some are held: the source's positions are ahead then."""
        if self.held and (pause := self._retry_at - time.monotonic()) > 0:
            time.sleep(min(wait, pause))
            return None
        messages = self.held or self._source.poll(wait)
        try:
            events = self.decode(messages)
        except RegistryDownError as error:
            self._hold(messages, error)
            return None
        if self.held:
            log.info("The Schema Registry answers again")
            self.held, self.outage, self._log_at = (), None, 0.0
        return messages, events

    def decode(self, messages: Sequence[Message]) -> list[Decoded]:
        events: list[Decoded] = []
        has_short_cut = self._decoder.has_short_cut
        for message in messages:
            raw = message.value
            try:
                usual = usual_share(raw) if raw and has_short_cut else None
                events.append(Share(*usual) if usual else self._unusual(message))
            except InputError as error:
                events.append(error)
        return events

    def _unusual(self, message: Message) -> Decoded:
        record = self._decoder.record(message.value, message.key)
        # The binary form of a CloudEvent has its attributes in the headers.
        if not record.time and (header := dict(message.headers).get("ce_time")):
            record = replace(record, time=header.decode(errors="replace"))
        is_dated = self._trusts_written and 0 < message.written < END_OF_TIME
        return self._decoder.event(record, written=format_time(message.written) if is_dated else None)

    def _hold(self, messages: Sequence[Message], error: RegistryDownError) -> None:
        now = time.monotonic()
        self.held, self.outage, self._retry_at = messages, error, now + _RETRY_AFTER
        if now >= self._log_at:
            self._log_at = now + _REPEAT_LOG_AFTER
            log.warning("The input is held up, and nothing is lost: %s", error)
