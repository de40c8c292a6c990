"""What a live `match` does on a pipe and on Kafka alike: watch the catalogue, and match batches of posts."""

import logging
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from threading import Event

from scheduler.core.errors import InputError
from scheduler.core.events import Share
from scheduler.formats.files.catalogue import read_reviews
from scheduler.formats.reading import Reading
from scheduler.formats.records.unpacking import part_files
from scheduler.match.claims import Claim, Claims, Revision, by_source
from scheduler.match.metrics import Metrics
from scheduler.match.posts import Matcher, links_of
from scheduler.service.monitoring.health import Health
from scheduler.transport.messages import Messages

log = logging.getLogger(__name__)

#: The seconds between two looks at the catalogue's file.
WATCH_EVERY = 0.5
_WARN_EVERY = 10.0
_WARNINGS = {
    "too_old": "A post of a reviewed link is from over --lookback before the review was loaded, "
    "and is skipped. To match a recording, give it as --posts",
    "no_link": "No post so far has a link. If they are in another field, give --field link=NAME",
}


@dataclass(frozen=True)
class Live:
    """One process's settings, and the objects that outlive a change of its partitions."""

    catalogue: Path
    reading: Reading
    lookback: int
    metrics: Metrics = field(default_factory=Metrics)
    health: Health = field(default_factory=Health)
    stop: Event = field(default_factory=Event)


class CatalogueWatch:
    def __init__(self, live: Live, stored: Mapping[str, Claim], latest: int = 0) -> None:
        self._live, self._claims = live, Claims(stored, live.reading.verdicts)
        #: When a catalogue was last taken up. It always rises, even if the clock is set back.
        self.moment = latest
        self._seen = self._signature()
        self._read: object = None
        self._is_first = True

    def revisions(self) -> list[Revision]:
        """What the file changes, once it has changed and then stayed the same since the last call."""
        previous, self._seen = self._seen, self._signature()
        if self._seen != previous or self._seen == self._read:
            return []
        path, is_start, self._read = self._live.catalogue, self._read is None, self._seen
        try:
            reviews = read_reviews(path, self._live.reading)
        except InputError as error:
            if is_start and not self._claims.by_name:
                raise
            log.error("%s", error)
            reviews = []
        if path.is_file() and self._signature() != self._read:
            return []  # It is still being written.
        self._live.metrics.refused.set(not reviews)
        if not reviews:
            log.warning("%s is empty or faulty, and is not taken up. The reviews so far stay in use", path)
            return []
        self.moment = max(time.time_ns() // 1000, self.moment + 1)
        # Another process may have had a newer file. A file that changes under our eyes is meant as it is.
        revisions = list(self._claims.revise(by_source(reviews), self.moment, may_be_old=self._is_first))
        self._is_first = False
        log.info("Took up %s. Reviews: %d. Claims that change: %d", path, len(reviews), len(revisions))
        return revisions

    def _signature(self) -> object:
        try:
            found = [file.stat() for file in part_files(self._live.catalogue)]
        except (OSError, InputError) as error:
            return str(error)
        return [(each.st_ino, each.st_size, each.st_mtime_ns) for each in found]


class LiveMatcher(Matcher):
    """Skips a post that cannot be read, and keeps the metrics."""

    def __init__(self, live: Live) -> None:
        super().__init__(live.reading, live.lookback)
        self._metrics, self._warnings, self._warn_at = live.metrics, dict(_WARNINGS), 0.0
        self._count = 0

    def match(self, batch: Messages, after: int | None = None) -> list[Share]:
        """`after` makes it a look back: only the links that became known after that time count."""
        shares, known_after = [], -1 if after is None else after
        for row, (raw, written) in enumerate(zip(batch.values(), batch.timestamps.tolist(), strict=True)):
            try:
                post = self.decode(raw)
                shares += self.shares(post, links_of(post), written, known_after)
            except InputError as error:
                self.outcomes["invalid"] += 1
                if after is None and time.monotonic() >= self._warn_at:
                    self._warn_at = time.monotonic() + _WARN_EVERY
                    log.warning("Skipped the post at partition %d, offset %d: %s", *batch[row][:2], error)
        if after is None:
            self._report(len(batch))
        else:
            self._metrics.reread.inc(len(batch))
        self.outcomes.clear()
        self._metrics.events.labels("share").inc(len(shares))
        return shares

    def _report(self, count: int) -> None:
        self._count += count
        for outcome, number in self.outcomes.items():
            self._metrics.posts.labels(outcome).inc(number)
        if self.outcomes.keys() - {"no_link", "invalid"}:
            self._warnings.pop("no_link", None)
        if is_fair_sample := self._count >= 1_000:
            self.warn_of_unseen_fields()
        for outcome, is_due in (("too_old", self.outcomes["too_old"]), ("no_link", is_fair_sample)):
            if is_due and (text := self._warnings.pop(outcome, None)):
                log.warning("%s", text)
