"""Reads a source and has each poll decoded, holding messages back while the Schema Registry is down."""

import logging
import time
from collections.abc import Callable

from scheduler.formats.messages.registry import RegistryDownError
from scheduler.service.clocks.entries import Entries
from scheduler.transport.link import LARGEST_POLL, POLL_SIZE, Source
from scheduler.transport.messages import Messages

log = logging.getLogger(__name__)

# In seconds.
_RETRY_AFTER = 1.0
_REPEAT_LOG_AFTER = 60.0


class DecodedSource:
    def __init__(self, source: Source, decode: Callable[[Messages], Entries]) -> None:
        self._source, self._decode = source, decode
        #: Runs that have been read and wait for the registry. No more are read meanwhile.
        self.held: list[Messages] = []
        self.outage: RegistryDownError | None = None
        self._retry_at = self._log_at = 0.0

    def poll(self, wait: float, most: int) -> list[Entries] | None:
        """Runs of one partition each: what is there, until they are `most` entries or a little more.

        None while some are held: the source's positions are ahead then.
        """
        if self.held and (pause := self._retry_at - time.monotonic()) > 0:
            time.sleep(min(wait, pause))
            return None
        size = min(most, LARGEST_POLL)
        runs = list(self.held or self._source.poll(wait, size))
        count = last = sum(map(len, runs))
        while not self.held and last >= POLL_SIZE // 2 and count < most:
            runs += (more := self._source.poll(0, min(most - count, size)))
            count += (last := sum(map(len, more)))
        parts: dict[int, list[Entries]] = {}
        try:
            for run in runs:
                parts.setdefault(run[0].partition, []).append(self._decode(run))
        except RegistryDownError as error:
            self._hold(runs, error)
            return None
        if self.held:
            log.info("The Schema Registry answers again")
            self.held, self.outage, self._log_at = [], None, 0.0
        return list(map(Entries.join, parts.values()))

    def _hold(self, runs: list[Messages], error: RegistryDownError) -> None:
        now = time.monotonic()
        self.held, self.outage, self._retry_at = runs, error, now + _RETRY_AFTER
        if now >= self._log_at:
            self._log_at = now + _REPEAT_LOG_AFTER
            log.warning("The input is held up, and nothing is lost: %s", error)
