"""Decides what shard 0 writes to `--claims-topic`: each claim's status and present words, when they change.

What is in the topic is not stored or read back. A shard that starts writes every claim again, a part in each
commit, because its catalogue may have changed.
"""

from collections.abc import Iterator
from itertools import chain, islice

from scheduler.core.engine_view import EngineView
from scheduler.core.events import ALL_CLAIMS, size_of
from scheduler.core.ledger.saved import SavedLedger
from scheduler.formats.messages.claims import ClaimStatus

#: One commit looks at this many claims at most, and takes no more once it has this many bytes of words.
_CLAIMS_PER_COMMIT, _BYTES_PER_COMMIT = 2_000, 4 << 20


class ClaimsFeed:
    def __init__(self, view: EngineView) -> None:
        self._view, self._are_all_paused = view, ALL_CLAIMS in view.pauses
        #: By claim, a hash of what was last written, so that an unchanged claim is not written again.
        self._written: dict[str, int] = {}
        #: The claims to look at, in order: those that events have named, and then the rest of all claims.
        self._named: dict[str, None] = {}
        self._rest = view.known_claims()[::-1]

    @property
    def has_work(self) -> bool:
        return bool(self._named or self._rest)

    def changes(self, saved: SavedLedger) -> list[tuple[str, ClaimStatus | None]]:
        """What to commit together with this checkpoint. None deletes a claim that is no longer known."""
        started = (claim.name for claim in saved.claims if claim.name not in self._written)
        self._named |= dict.fromkeys(filter(None, chain(saved.pauses, saved.notes, saved.forgotten, started)))
        if self._are_all_paused != (ALL_CLAIMS in self._view.pauses):
            self._are_all_paused, self._rest = not self._are_all_paused, self._view.known_claims()[::-1]
        changes, size = [], 0
        for name in islice(self._take_names(), _CLAIMS_PER_COMMIT):
            status = self._status(name)
            if self._written.get(name) != (digest := status and hash(status)):
                changes.append((name, status))
                size += sum(map(size_of, status.contents)) if status else 0
            if digest is None:
                self._written.pop(name, None)
            else:
                self._written[name] = digest
            if size > _BYTES_PER_COMMIT:
                break
        return changes

    def _take_names(self) -> Iterator[str]:
        while self._named:
            del self._named[name := next(iter(self._named))]
            yield name
        while self._rest:
            yield self._rest.pop()

    def _status(self, name: str) -> ClaimStatus | None:
        status = self._view.claims.status(name)
        return status and ClaimStatus(
            status, () if status == "retracted" else tuple(self._view.present_contents(name))
        )
