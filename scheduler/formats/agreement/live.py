"""Checks that a stream's ids match its graph, guarded users and catalogue. It only warns.

A stream has no end at which to count, so it is judged by windows: the first soon after the start, and then
one every ten minutes. Ids are sampled from the start of each window, which bounds the work and the memory.
"""

import math
import time
from collections.abc import Callable, Iterable
from typing import cast

from scheduler.core.arrays import Texts, texts
from scheduler.core.events import FOLLOW, SHARE, Activity, Share, Step, dates_of
from scheduler.core.network.ids import UNKNOWN
from scheduler.core.network.loaded_graph import LoadedGraph
from scheduler.formats.agreement import findings
from scheduler.formats.agreement.findings import SAME_CLAIMS, SAME_IDS, SAME_LINKS, Overlap
from scheduler.formats.links import Appearances

_FIRST_WINDOW_SECONDS, _WINDOW_SECONDS = 5.0, 600.0
_SAMPLE_SIZE = 1_000
#: How many claims' last shares are remembered, to notice one that comes back after its TTL.
_CLAIMS_REMEMBERED = 100_000


def guarded_against(graph: LoadedGraph, guarded: Texts | None) -> str | None:
    """A warning if few guarded users are in the graph. An empty graph is yet to be learned, so passes."""
    if guarded is None or not graph.user_count:
        return None
    found = findings.in_graph("guarded users", guarded, graph)
    return str(found) if found.is_few or found.remedy != SAME_IDS else None


class Watch:
    def __init__(
        self,
        graph: LoadedGraph,
        guarded: Texts | None,
        appearances: Appearances,
        claim_ttl: int,
        strangers: Callable[[], int],
        warn: Callable[[str], None],
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        """`strangers` gives the engine's running count of shares by users whom it does not know."""
        self._graph, self._guarded, self._appearances, self._ttl = graph, guarded, appearances, claim_ttl
        self._unknown_user_shares, self._warn, self._clock = strangers, warn, clock
        self._last_shared: dict[str, int] = {}
        self._followee: str | None = None
        self._is_first = True
        #: By kind of warning, when it may be given again.
        self._quiet_until: dict[str, float] = {}
        self._start_window()

    def _start_window(self) -> None:
        self._window_end: float | None = None
        self._shares = self._links = self._matched = 0
        self._unknown_before = self._unknown_user_shares()
        self._sample: list[Share] = []
        self._followed: set[str] = set()
        self._unmatched: str | None = None

    def link(self, link: str, is_matched: bool) -> None:
        self._start_timer()
        self._links += 1
        self._matched += is_matched
        self._unmatched = self._unmatched or (None if is_matched else link)

    def step(self, step: Step, applied_at: int | None = None) -> None:
        """Call it before the events are applied. `applied_at` is the time that they get, if not their own."""
        self._start_timer()
        times = dates_of(step)
        earliest, latest = int(times.min()), int(times.max())
        if text := findings.time_warning(earliest, latest):
            self._warn_throttled("time", text)
        if not isinstance(step, Activity):
            return
        shares = step.of_kind(SHARE)
        self._shares += len(shares)
        if len(self._sample) < _SAMPLE_SIZE:
            self._sample += cast(Iterable[Share], shares[: _SAMPLE_SIZE - len(self._sample)])
        wants_follows = len(shares) < len(step) and len(self._followed) < _SAMPLE_SIZE
        if wants_follows and (follows := step.of_kind(FOLLOW)):
            self._followed.update(follows.users.to_pylist(), follows.objects.to_pylist())
            self._followee = follows.objects[-1].as_py()
        if applied_at is not None:
            earliest = latest = applied_at
        if latest - earliest > self._ttl:
            for claim, at in zip(shares.objects.to_pylist(), shares.times.tolist(), strict=True):
                self._track_last_share(claim, at, at)
        else:
            for claim in shares.objects.unique().to_pylist():
                self._track_last_share(claim, earliest, latest)

    def review(self, *, is_over: bool = False) -> None:
        """Warn of the window's mismatches, if it has ended. Call it often, after applying events."""
        is_full = self._is_first and max(self._shares, self._links) >= _SAMPLE_SIZE
        if self._window_end is None or not (is_over or is_full or self._clock() >= self._window_end):
            return
        checks = self._check_sharers(), self._check_followers(), self._check_claims(), self._check_links()
        for found in filter(None, checks):
            self._warn_throttled(found.what, str(found))
        self._is_first = self._is_first and not (self._shares or self._links)
        self._start_window()

    def _start_timer(self) -> None:
        if self._window_end is None:
            self._window_end = self._clock() + (_FIRST_WINDOW_SECONDS if self._is_first else _WINDOW_SECONDS)

    def _warn_throttled(self, kind: str, text: str) -> None:
        if self._clock() >= self._quiet_until.get(kind, -math.inf):
            self._quiet_until[kind] = self._clock() + _WINDOW_SECONDS
            self._warn(text)

    def _track_last_share(self, claim: str, first: int, last: int) -> None:
        before = self._last_shared.get(claim, first)
        if first - before > self._ttl:
            self._warn_throttled("ttl", findings.ttl_warning(claim, first - before, self._ttl))
        self._last_shared[claim] = max(before, last)
        if len(self._last_shared) > 2 * _CLAIMS_REMEMBERED:
            latest = sorted(self._last_shared.items(), key=lambda item: item[1])[-_CLAIMS_REMEMBERED:]
            self._last_shared = dict(latest)

    def _check_sharers(self) -> Overlap | None:
        graph = self._graph
        known = max(self._shares - (self._unknown_user_shares() - self._unknown_before), 0)
        # A graph that is learned from follows holds only those near its users, and most sharers are not.
        if not self._shares or (2 * known >= self._shares if graph.user_count else known > 0):
            return None
        users = texts(dict.fromkeys(share.user for share in self._sample if share.user not in self._followed))
        unknown = users.filter(graph.names.find(users) == UNKNOWN)
        remedy = findings.node_attribute_hint(graph, users, len(users) - len(unknown)) or SAME_IDS
        other = findings.first_of(graph.ids) or self._followee
        if other is None:
            remedy = "It has only the users of follow events, and none has come since the start; see --graph"
        return Overlap(
            "shares' users", "the graph", known, self._shares, findings.first_of(unknown), other, remedy
        )

    def _check_followers(self) -> Overlap | None:
        """Without a graph, the guarded users could not be checked at the start."""
        if self._graph.user_count or self._guarded is None or not len(self._guarded) or not self._is_first:
            return None
        ids = texts(sorted(self._followed))
        found = findings.overlap("users of follow events", ids, "the guarded list", self._guarded, SAME_IDS)
        return found if found.is_none else None

    def _check_claims(self) -> Overlap | None:
        catalogue = self._appearances.catalogue
        claims = dict.fromkeys(share.claim for share in self._sample)
        missing = [claim for claim in claims if not self._appearances.has_content(claim)]
        known, other = len(claims) - len(missing), next(iter(catalogue), None)
        if not missing or 2 * known >= min(len(claims), len(catalogue)):
            return None
        return Overlap("shared claims", "the catalogue", known, len(claims), missing[0], other, SAME_CLAIMS)

    def _check_links(self) -> Overlap | None:
        """Most links that people share are not in any fact check, so warn only if none at all matched."""
        if self._matched or not self._links:
            return None
        example = self._appearances.example()
        return Overlap("shared links", "the catalogue", 0, self._links, self._unmatched, example, SAME_LINKS)
