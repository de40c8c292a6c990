"""Decodes messages into entries."""

import threading
from dataclasses import replace

import numpy as np

from scheduler.core.errors import InputError
from scheduler.formats.limits import END_OF_TIME
from scheduler.formats.messages.decoding import EventDecoder
from scheduler.formats.times import format_time
from scheduler.service.clocks.entries import Decoded, Entries
from scheduler.transport.messages import Message, Messages


class MessageDecoder:
    """Safe to share between threads."""

    def __init__(self, decoder: EventDecoder, *, trusts_written: bool) -> None:
        """With `trusts_written`, an event that has no time takes its message's."""
        self._decoder, self._trusts_written = decoder, trusts_written
        self._lock = threading.Lock()

    def decode(self, run: Messages) -> Entries:
        """May raise `RegistryDownError`."""
        with self._lock:
            return self._decode(run)

    def _decode(self, run: Messages) -> Entries:
        is_usual, usual = self._decoder.usual(run.values())
        if len(usual) == len(run):
            return Entries.usual(run, usual)
        rest = run[np.flatnonzero(~is_usual)]
        parts = Entries.usual(run[np.flatnonzero(is_usual)], usual), Entries.of(rest, [*map(self._one, rest)])
        return Entries.join(parts)[np.argsort(np.argsort(~is_usual, kind="stable"))]

    def _one(self, message: Message) -> Decoded:
        try:
            record = self._decoder.record(message.value, message.key)
            # The binary form of a CloudEvent has its attributes in the headers.
            if not record.time and (header := dict(message.headers).get("ce_time")):
                record = replace(record, time=header.decode(errors="replace"))
            is_dated = self._trusts_written and 0 < message.written < END_OF_TIME
            return self._decoder.event(record, written=format_time(message.written) if is_dated else None)
        except InputError as error:
            return error
