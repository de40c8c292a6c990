"""Reads a source and has each poll decoded, holding messages back while the Schema Registry is down."""

import logging
import time
from collections.abc import Callable, Sequence
from itertools import chain

from scheduler.formats.messages.registry import RegistryDownError
from scheduler.service.clocks.entries import Entries
from scheduler.transport.link import POLL_SIZE, Message, Source, runs_of

log = logging.getLogger(__name__)

# In seconds.
_RETRY_AFTER = 1.0
_REPEAT_LOG_AFTER = 60.0


class DecodedSource:
    def __init__(self, source: Source, decode: Callable[[Sequence[Message]], Entries]) -> None:
        self._source, self._decode = source, decode
        #: Messages that have been read and wait for the registry. No more are read meanwhile.
        self.held: list[Message] = []
        self.outage: RegistryDownError | None = None
        self._retry_at = self._log_at = 0.0

    def poll(self, wait: float, most: int) -> list[Entries] | None:
        """Runs of one partition each: what is there, until they are `most` entries or a little more.

        None while some are held: the source's positions are ahead then.
        """
        if self.held and (pause := self._retry_at - time.monotonic()) > 0:
            time.sleep(min(wait, pause))
            return None
        polls = [self.held or self._source.poll(wait)]
        while not self.held and len(polls[-1]) >= POLL_SIZE // 2 and sum(map(len, polls)) < most:
            polls.append(self._source.poll(0))
        parts: dict[int, list[Entries]] = {}
        try:
            for run in chain.from_iterable(map(runs_of, polls)):
                parts.setdefault(run[0].partition, []).append(self._decode(run))
        except RegistryDownError as error:
            self._hold(list(chain.from_iterable(polls)), error)
            return None
        if self.held:
            log.info("The Schema Registry answers again")
            self.held, self.outage, self._log_at = [], None, 0.0
        return list(map(Entries.join, parts.values()))

    def _hold(self, messages: list[Message], error: RegistryDownError) -> None:
        now = time.monotonic()
        self.held, self.outage, self._retry_at = messages, error, now + _RETRY_AFTER
        if now >= self._log_at:
            self._log_at = now + _REPEAT_LOG_AFTER
            log.warning("The input is held up, and nothing is lost: %s", error)
