"""Searches and sorts all claims, on a copy of their figures and away from the shard's thread."""

import time
from concurrent.futures import Future
from contextlib import suppress
from difflib import SequenceMatcher
from typing import cast

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from scheduler.admin.answers import SORTS
from scheduler.core.slices import Sliced
from scheduler.service.shard.served import ServedShard

#: A copy is used for this many times the CPU time that it took, so that copying takes 1/50 of a core.
_REUSE_FACTOR = 50
#: While a new copy is being made, one that is up to this many seconds old may be used.
_OLDEST = 120.0
#: The seconds for which a request waits for a new copy, if it has a usable old one, and if not.
_SHORT_WAIT, _LONG_WAIT = 1.0, 40.0
_LISTS_KEPT, _CANDIDATES, _MOST_FRAGMENTS = 32, 100, 16


class Ranking:
    def __init__(self, table: pa.Table) -> None:
        self._table = table
        #: Every open console asks again and again for the same list.
        self._lists: dict[tuple[str, str, int], tuple[list[str], int]] = {}

    def first(self, search: str, sort: str, limit: int) -> tuple[list[str], int]:
        """The first claims whose name or title contains `search`, and how many there are in all."""
        if found := self._lists.get((search, sort, limit)):
            return found
        table = self._table = self._table.combine_chunks()
        if search:
            has = (pc.match_substring(table[key], search, ignore_case=True) for key in ("claim", "titles"))
            table = table.filter(pc.or_(*has))
        rows = pc.select_k_unstable(table, limit, SORTS[sort]) if len(table) else np.zeros(0, np.int64)
        found = table["claim"].take(rows).to_pylist(), len(table)
        if len(self._lists) < _LISTS_KEPT:
            self._lists[search, sort, limit] = found
        return found

    def nearest(self, name: str) -> list[str]:
        """Up to three similar names. Comparing with each is slow, so common fragments pick candidates."""
        names, size = self._table["claim"], max(min(3, len(name) // 2), 1)
        scores = -pc.abs(pc.subtract(pc.utf8_length(names), len(name))).to_numpy() / 1000
        starts = range(len(name) - size + 1)
        for start in starts[:: len(starts) // _MOST_FRAGMENTS + 1]:
            scores += pc.match_substring(names, name[start : start + size], ignore_case=True).to_numpy()
        candidates = names.take(np.argsort(-scores, kind="stable")[:_CANDIDATES]).to_pylist()
        matchers = {
            each: SequenceMatcher(None, name.lower()[:100], each.lower()[:100]) for each in candidates
        }
        return sorted(candidates, key=lambda each: -matchers[each].ratio())[:3]


class Rankings:
    """Keeps a recent `Ranking`. With few claims a copy is so cheap that every request gets a new one."""

    def __init__(self) -> None:
        self._latest: Ranking | None = None
        self._made_at = self._expires_at = 0.0
        self._making: tuple[ServedShard, Future[None]] | None = None

    def get(self, shard: ServedShard) -> Ranking:
        """Raises `TimeoutError` if there is no recent copy yet. The work on one then goes on."""
        if self._latest and time.monotonic() < self._expires_at:
            return self._latest
        making = self._making
        if not making or making[0] is not shard or making[1].done():
            making = self._making = shard, shard.queries.ask(self._copy(shard), within=_OLDEST)
        if self._latest and time.monotonic() < self._made_at + _OLDEST:
            with suppress(TimeoutError):
                making[1].result(_SHORT_WAIT)
        else:
            making[1].result(_LONG_WAIT)
        return cast(Ranking, self._latest)

    def _copy(self, shard: ServedShard) -> Sliced[None]:
        query, used = shard.state.engine.view.claims.table(shard.present), 0.0
        while True:
            before = time.thread_time()
            try:
                next(query)
            except StopIteration as done:
                self._latest, self._made_at = Ranking(done.value), time.monotonic()
                self._expires_at = self._made_at + min(_REUSE_FACTOR * used, _OLDEST / 2)
                return
            used += time.thread_time() - before
            yield
